// SPDX-License-Identifier: GPL-2.0

//! Lets a writer wait for the reads that an earlier map routed, without a count for each block.
//!
//! Reads are counted by the period in which they were routed. The holder of the write lock begins a
//! new period and waits for the old one's reads to end, so two periods are enough.

use crate::stl::platform::{Pinned, Wake};

#[derive(Default)]
pub(crate) struct ReadPeriods {
    /// Reads in flight from the even period and from the odd one.
    readers: [u32; 2],
    current: bool,
}

impl ReadPeriods {
    fn readers(&mut self, period: bool) -> &mut u32 {
        let [even, odd] = &mut self.readers;
        if period {
            odd
        } else {
            even
        }
    }

    /// Counts a read in the current period.
    pub(crate) fn pin(&mut self) -> Pinned {
        let readers = self.readers(self.current);
        *readers = readers.saturating_add(1);
        Pinned::Period(self.current)
    }

    pub(crate) fn unpin(&mut self, period: bool, wake: &mut impl Wake) {
        let readers = self.readers(period);
        *readers = readers.saturating_sub(1);
        if *readers == 0 && period != self.current {
            wake.wake_waiting();
        }
    }

    /// Begins a new period, and returns the old one.
    pub(crate) fn advance(&mut self) -> bool {
        self.current ^= true;
        !self.current
    }

    /// Whether every read of an earlier period has ended.
    pub(crate) fn has_ended(&mut self, period: bool) -> bool {
        *self.readers(period) == 0
    }
}
