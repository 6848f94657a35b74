// SPDX-License-Identifier: GPL-2.0

//! What any kind of cleaning does when it cannot read a home, or has nothing left to try.

use crate::stl::base::{Event, Extent, HomeId, IoResult};
use crate::stl::runtime::{Core, Cx, Runtime};

/// Passes on the result of reading an extent for cleaning, and remembers the extent if it failed.
pub(crate) fn note_read<R: Runtime, T>(
    cx: &Cx<'_, R>,
    extent: Extent,
    result: IoResult<T>,
) -> IoResult<T> {
    let (home, _) = cx.plan().home_of(extent.start);
    result.inspect_err(|_| cx.with(|core, _| core.env.cleaner.note_failed_read(home, extent)))
}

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
