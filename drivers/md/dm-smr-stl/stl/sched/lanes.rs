// SPDX-License-Identifier: GPL-2.0

//! Keeps the three kinds of urgency apart, so that each has its own queue.

use crate::stl::platform::Urgency;

/// One `T` for each [`Urgency`].
#[derive(Default)]
pub(super) struct Lanes<T> {
    direct: T,
    sync: T,
    writeback: T,
}

impl<T> Lanes<T> {
    pub(super) fn get(&self, urgency: Urgency) -> &T {
        match urgency {
            Urgency::Direct => &self.direct,
            Urgency::Sync => &self.sync,
            Urgency::Writeback => &self.writeback,
        }
    }

    pub(super) fn get_mut(&mut self, urgency: Urgency) -> &mut T {
        match urgency {
            Urgency::Direct => &mut self.direct,
            Urgency::Sync => &mut self.sync,
            Urgency::Writeback => &mut self.writeback,
        }
    }

    pub(super) fn any(&self, is: impl Fn(&T) -> bool) -> bool {
        is(&self.direct) || is(&self.sync) || is(&self.writeback)
    }
}
