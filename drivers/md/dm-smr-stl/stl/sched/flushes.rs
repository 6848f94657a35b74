// SPDX-License-Identifier: GPL-2.0

//! How much the host writes between its flushes.
//!
//! A write to a zone changes the zone map, so the next flush costs a transaction. One to the cache
//! does not. A host that flushes after every few sectors is therefore better served by the cache.

use crate::stl::base::Sectors;

/// What a transaction costs. With fewer bytes than this between flushes, the cache is faster.
pub(crate) const FLUSH_COST: Sectors = Sectors::kib(256);
/// So many flushes in a row, each after less than that, make a habit.
const HABIT: u8 = 2;

#[derive(Default)]
pub(crate) struct FlushRate {
    count: u64,
    /// Since the last flush.
    written: Sectors,
    early_in_a_row: u8,
}

impl FlushRate {
    /// How many flushes and writes with FUA there have been.
    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn note_write(&mut self, len: Sectors) {
        self.written += len;
        if self.written >= FLUSH_COST {
            self.early_in_a_row = 0;
        }
    }

    pub(crate) fn note_flush(&mut self) {
        self.count = self.count.wrapping_add(1);
        let written = core::mem::take(&mut self.written);
        if !written.is_zero() && written < FLUSH_COST {
            self.early_in_a_row = self.early_in_a_row.saturating_add(1);
        }
    }

    /// Whether another flush is likely before [`FLUSH_COST`] has been written.
    pub(crate) fn is_high(&self) -> bool {
        self.early_in_a_row >= HABIT
    }
}
