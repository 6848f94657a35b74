// SPDX-License-Identifier: GPL-2.0

//! What any kind of cleaning does when it cannot read a home, or has nothing left to try.

use crate::stl::base::{Event, HomeId};
use crate::stl::runtime::{Core, Cx, Runtime};

/// Notes whether a home was `readable` for cleaning. The operator hears of the first that is not.
pub(crate) fn note_cleaning<R: Runtime>(cx: &Cx<'_, R>, home: HomeId, readable: bool) {
    if cx.with(|Core { env, .. }, _| env.cleaner.note_attempt(home, readable, &mut env.sleepers)) {
        cx.degrade(Event::Uncleanable(home));
    }
}

/// Gives up until a writer has no room. Writers that already wait for room then fail.
pub(crate) fn stall<R: Runtime>(cx: &Cx<'_, R>) {
    cx.with(|Core { env, .. }, _| env.cleaner.stall(&mut env.sleepers));
}
