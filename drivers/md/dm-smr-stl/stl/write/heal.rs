// SPDX-License-Identifier: GPL-2.0

//! Takes what the host has written off the list of lost sectors. `gc/salvage.rs` has the rules.

use crate::stl::base::{Extent, IoError, IoResult};
use crate::stl::runtime::{Core, Cx, Runtime};

/// Ends a write that overlaps the list, and that began at this count of `substitutions`. Returns
/// false, with the present count there, if it must be made again.
///
/// Fails if it splits a run and the list is full. Its sectors then stay lost.
pub(super) async fn heal<R: Runtime>(
    cx: &Cx<'_, R>,
    written: Extent,
    substitutions: &mut u64,
) -> IoResult<bool> {
    let healed = cx.change(|Core { env, .. }, _, thawed| {
        let now = env.lost.substitutions();
        if core::mem::replace(substitutions, now) != now {
            return Ok(false);
        }
        let change = env.transaction(thawed).record();
        env.lost
            .remove(written, change)
            .then_some(true)
            .ok_or(IoError)
    });
    healed.await?
}
