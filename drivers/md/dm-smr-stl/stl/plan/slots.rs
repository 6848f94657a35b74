// SPDX-License-Identifier: GPL-2.0

//! The size of μCache's slots, and how many there are.

use super::sizes::BASE_BYTES;
use super::Plan;
use super::{too_small, Rings};
use crate::stl::base::{DiskSector, Error, Sectors, Value, BLOCK};
use crate::stl::config::{Config, Promotion};

/// One slot is always kept for the next link of the chain.
const MIN_SLOTS: u32 = 2;
/// The cache's map may take this much memory by default, or 1/4096 of the cache if that is more.
const MAP_MEMORY: u64 = 32 << 20;
/// Streams have their memory out of that: this many bytes for each home, and at most three eighths.
const STREAM_MEMORY: u64 = 240;

/// The memory of one slot: its entry, its head of a hash chain, and its bits in the sets.
///
/// It sets the default size of a new cache, so it is a fixed figure rather than a `size_of`.
pub(crate) const SLOT_MEMORY: usize = 29;

/// What one slot of μCache takes.
#[derive(Clone, Copy, Debug)]
pub struct SlotCost {
    /// On the disk.
    pub disk: Sectors,
    /// In memory, in bytes.
    pub memory: usize,
    /// In the journal, in bytes.
    pub record: usize,
    /// How many slots hold no data even when the cache is full.
    pub idle: u64,
}

impl Plan {
    pub(super) fn plan_slots(&mut self, config: &Config) -> Result<(), Error> {
        let shape = self.shape;
        if shape.conventional == 0 && shape.cache_dev.is_none() {
            return Err(Error::Unsuitable(
                "it does not begin with conventional zones, which mucache needs for its cache: \
                 give it a cache_dev, or use adaptive, eregion or sblock",
            ));
        }
        if shape.zone_capacity < config.unit {
            let what = "zone capacity for one bucket";
            return Err(too_small(what, shape.zone_capacity, config.unit));
        }
        self.slots = match config.cache_size.map(|amount| amount.of(shape.size)) {
            None => self.default_slots(),
            Some(size) if size < config.unit => {
                return Err(too_small("cache_size", size, config.unit));
            }
            Some(size) => self.slots_for(size),
        };
        *self = self.with_journal_in_area();
        if self.area_need() > shape.area_size() {
            let what = match shape.cache_dev {
                None => "conventional zones for the cache and the metadata",
                Some(_) => "cache device for the cache and the metadata",
            };
            return Err(too_small(what, shape.area_size(), self.area_need()));
        }
        Ok(())
    }

    /// The slots of a cache that holds `size`.
    fn slots_for(&self, size: Sectors) -> u32 {
        let slots = size
            .count(self.params.unit)
            .saturating_add(self.cost().idle);
        u32::try_from(slots).unwrap_or(u32::MAX).max(MIN_SLOTS)
    }

    /// As many slots as the area and the memory budget allow.
    fn default_slots(&self) -> u32 {
        let space = self.shape.area_size();
        let budget = MAP_MEMORY.max(space.bytes() / 4096);
        let streams = u64::from(self.homes) * STREAM_MEMORY * u64::from(self.in_pieces);
        let budget = budget.saturating_sub(streams.min(budget / 8 * 3));
        let most = budget.checked_div(self.cost().memory as u64).unwrap_or(0);
        let (mut fits, mut limit) = (MIN_SLOTS, most.min(u32::MAX.into()) as u32);
        if self.shape.cache_dev.is_some() {
            limit = limit.min(self.slots_for(self.capacity()));
        }
        while fits < limit {
            let slots = limit.saturating_sub(limit.abs_diff(fits) / 2);
            if (Self { slots, ..*self }).with_journal_in_area().area_need() <= space {
                fits = slots;
            } else {
                limit = slots.saturating_sub(1);
            }
        }
        fits
    }

    pub(super) fn are_slots_sound(&self) -> bool {
        (MIN_SLOTS..u32::MAX).contains(&self.slots)
            && self.rings == Rings::default()
            && !self.is_log_zoned()
    }

    pub(super) fn check_slot_options(&self, config: &Config) -> Result<(), Error> {
        match config.cache_size.map(|amount| amount.of(self.shape.size)) {
            Some(size) if self.slots_for(size) != self.slots => Err(Error::Mismatch {
                what: "cache_size",
                table: Value::Size(size),
                disk: Value::Size(self.params.unit.times(self.cache_units().into())),
            }),
            _ => Ok(()),
        }
    }

    /// What one slot takes.
    pub fn cost(&self) -> SlotCost {
        SlotCost {
            disk: self.slot_header() + self.params.unit,
            memory: SLOT_MEMORY.saturating_add(self.bitmap_bytes()),
            record: BASE_BYTES.saturating_add(self.bitmap_bytes()),
            idle: (self.params.promotion == Promotion::Copy).into(),
        }
    }

    /// The length of the header in front of each slot's bucket.
    pub(crate) fn slot_header(&self) -> Sectors {
        match self.params.promotion {
            Promotion::Copy => BLOCK,
            Promotion::Map => Sectors::ZERO,
        }
    }

    /// The size of each slot's bitmap of the logical blocks that it holds.
    pub(crate) fn bitmap_bytes(&self) -> usize {
        match self.params.promotion {
            Promotion::Copy => 0,
            Promotion::Map => self.params.unit.count(self.shape.block).div_ceil(8) as usize,
        }
    }

    pub(super) fn cache_end(&self) -> DiskSector {
        if self.has_slots() {
            self.cache_start + self.cost().disk.times(self.slots.into())
        } else if self.has_rings() {
            self.cache_start + self.rings.segment.times(self.area_segments().into())
        } else {
            self.cache_start
        }
    }
}
