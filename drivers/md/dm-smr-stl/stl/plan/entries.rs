// SPDX-License-Identifier: GPL-2.0

//! The size of the extent map, and of its entries.

use super::Plan;
use crate::stl::base::{bits_for, Field, Sectors};
use crate::stl::platform::Task;

/// A write takes two entries at most, so with this many free, every worker's write can be mapped.
pub(crate) const ENTRY_RESERVE: u32 = 2 * Task::WORKERS as u32;
/// How many sets have a bit for each entry.
const SETS: u32 = 3;

/// The bit fields of an entry in memory. A link is one more than an entry's number, or zero.
#[derive(Clone, Copy)]
pub(crate) struct EntryFields {
    pub(crate) start: Field,
    pub(crate) len: Field,
    pub(crate) left: Field,
    pub(crate) right: Field,
    pub(crate) segment: Field,
    pub(crate) offset: Field,
}

impl Plan {
    /// How many entries the extent map has.
    pub(crate) fn entries(&self) -> u32 {
        self.slots
    }

    /// Whether the journal holds entries in their short form, and checkpoints write them ahead.
    pub(crate) fn packs_entries(&self) -> bool {
        self.is_adaptive()
    }

    /// Whether an entry may stand for zeros, which then take no room in the log.
    pub(crate) fn maps_zeros(&self) -> bool {
        self.is_adaptive()
    }

    /// The narrowest fields that serve a map of `entries` entries.
    pub(crate) fn entry_fields(&self, entries: u64) -> EntryFields {
        let start = Field::default().then(bits_for(self.shape.size.0));
        let len = start.then(bits_for(self.params.unit.0));
        let left = len.then(bits_for(entries));
        let right = left.then(bits_for(entries));
        let segment = right.then(bits_for(self.segment_count().saturating_sub(1).into()));
        let offset = segment.then(bits_for((self.segment_size() - Sectors(1)).0));
        EntryFields {
            start,
            len,
            left,
            right,
            segment,
            offset,
        }
    }

    /// The bits of memory that each entry of such a map takes.
    pub(super) fn entry_bits(&self, entries: u64) -> u32 {
        self.entry_fields(entries).offset.end().saturating_add(SETS)
    }
}
