// SPDX-License-Identifier: GPL-2.0

//! The write lock, for layouts that must know what lies around each write.
//!
//! Its holder is the only task that writes data. It must not wait for room, since the cleaner needs
//! the lock to make any.

use crate::stl::base::IoResult;
use crate::stl::runtime::{Core, Cx, Runtime};

/// Waits for the lock. Fails if the volume halts first.
pub(crate) async fn lock<R: Runtime>(cx: &Cx<'_, R>) -> IoResult {
    let ticket = cx.with(|core, _| core.env.write_lock.ask());
    cx.try_wait(|core, _| core.env.write_lock.is_granted(ticket).then_some(()))
        .await
}

pub(crate) fn unlock<R: Runtime>(cx: &Cx<'_, R>) {
    cx.with(|Core { env, .. }, _| env.write_lock.release(&mut env.sleepers));
}

/// Waits for the reads that have been routed so far. The caller has the lock.
pub(crate) async fn await_readers<R: Runtime>(cx: &Cx<'_, R>) -> IoResult {
    let period = cx.with(|core, _| core.env.readers.advance());
    cx.try_wait(|core, _| core.env.readers.has_ended(period).then_some(()))
        .await
}
