// SPDX-License-Identifier: GPL-2.0

//! Bounds the buffered writes that wait in the engine.
//!
//! An ordinary disk makes writeback wait for one of its few requests. Without such a bound, all the
//! dirty pages of a machine would queue here at once, ahead of the next commit of a file system.
//! Direct writes are not held back: their submitter chooses how many it has in flight.

use crate::stl::units::Sectors;
use crate::sys::bio::{Bio, Operation, Origin};
use crate::sys::window::Window;

/// How much may wait: of background writeback, and as much again for `fsync`.
const WINDOW: Sectors = Sectors::mib(8);
/// What a short write counts as. A window so holds 256, as a disk's queue does.
const LEAST_COST: Sectors = Sectors::kib(32);

/// A bio's share of a window.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    sync: bool,
    cost: u32,
}

impl Share {
    fn of(bio: &Bio) -> Option<Self> {
        let origin = bio.origin();
        (bio.operation() == Operation::Write && origin != Origin::Direct).then(|| Self {
            sync: origin == Origin::Sync,
            cost: bio.sectors().max(LEAST_COST.0) as u32,
        })
    }
}

pub(crate) struct Throttle {
    sync: Window,
    writeback: Window,
}

impl Throttle {
    pub(crate) fn new() -> Self {
        Self {
            sync: Window::new(WINDOW.0 as u32),
            writeback: Window::new(WINDOW.0 as u32),
        }
    }

    fn window(&self, share: Share) -> &Window {
        if share.sync {
            &self.sync
        } else {
            &self.writeback
        }
    }

    /// Sleeps until a bio may be deferred. Any share is for [`Throttle::release`], when it ends.
    pub(crate) fn admit(&self, bio: &Bio) -> Option<Share> {
        Share::of(bio).inspect(|&share| self.window(share).wait())
    }

    /// Counts a bio as it enters the engine. One that a plug still holds must not count: its
    /// submitter may be asleep in [`Throttle::admit`], within another callback of that plug.
    pub(crate) fn count(&self, bio: &Bio) {
        if let Some(share) = Share::of(bio) {
            self.window(share).enter(share.cost);
        }
    }

    pub(crate) fn release(&self, share: Share) {
        self.window(share).leave(share.cost);
    }
}
