// SPDX-License-Identifier: GPL-2.0

//! The map of S-blocks: four bytes for each, which give its place in its section's buffer.
//!
//! There is no map the other way, which would double that. What lies at a buffer's tail is found by
//! a pass over its section.

use crate::stl::format::block::blocks_for;
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::record::{Record, PAGE_BLOCKS, PAGE_BYTES};
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::region::Spot;
use crate::stl::tables::{Set, Table};
use crate::stl::units::{BlockId, Extent, HostSector, Id, RingId, Sectors, ZoneId};
use core::ops::Range;

pub(super) struct Blocks<P: Platform> {
    /// Zero for none, or else one more than the place's number on the whole disk.
    places: Table<P, BlockId, u32>,
    unit: Sectors,
    per_zone: u32,
    per_section: u32,
    /// Pages of the map: those that were ever set, and those for the next transaction.
    used: Set<P, usize>,
    changed: Set<P, usize>,
    cursor: usize,
}

impl<P: Platform> Blocks<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let (unit, count) = (plan.params.unit, plan.blocks() as usize);
        let per_zone = plan.home_size().count(unit) as u32;
        Ok(Self {
            places: Table::new(platform, count)?,
            unit,
            per_zone,
            per_section: per_zone.saturating_mul(plan.section_homes()),
            used: Set::new(platform, count.div_ceil(PAGE_BLOCKS))?,
            changed: Set::new(platform, count.div_ceil(PAGE_BLOCKS))?,
            cursor: 0,
        })
    }

    pub(super) fn of(&self, sector: HostSector) -> BlockId {
        BlockId(sector.offset().count(self.unit) as u32)
    }

    pub(super) fn extent(&self, block: BlockId) -> Extent {
        Extent {
            start: HostSector(0) + self.unit.times(block.0.into()),
            len: self.unit,
        }
    }

    pub(super) fn section_of(&self, block: BlockId) -> RingId {
        RingId(block.0.checked_div(self.per_section).unwrap_or(0))
    }

    pub(super) fn in_section(&self, section: RingId) -> Range<u32> {
        let first = section.0.saturating_mul(self.per_section);
        first..first.saturating_add(self.per_section)
    }

    pub(super) fn at(&self, block: BlockId) -> Option<Spot> {
        let place = self.places.at(block).checked_sub(1)?;
        Some(Spot {
            zone: ZoneId(place.checked_div(self.per_zone)?),
            offset: self.unit.times(place.checked_rem(self.per_zone)?.into()),
        })
    }

    pub(super) fn set(&mut self, block: BlockId, spot: Option<Spot>) {
        let place = spot.map_or(0, |Spot { zone, offset }| {
            let before = zone.0.saturating_mul(self.per_zone);
            before
                .saturating_add(offset.count(self.unit) as u32)
                .saturating_add(1)
        });
        self.places.set(block, place);
        self.used.insert(block.index() / PAGE_BLOCKS);
        self.changed.insert(block.index() / PAGE_BLOCKS);
    }

    fn page(&mut self, page: usize) -> &mut [u32] {
        let first = page.saturating_mul(PAGE_BLOCKS);
        let end = first.saturating_add(PAGE_BLOCKS).min(self.places.len());
        self.places.range_mut(first..end)
    }

    pub(super) fn pages(&self) -> usize {
        self.places.len().div_ceil(PAGE_BLOCKS)
    }

    /// Empties a page, ahead of replay.
    pub(super) fn clear(&mut self, page: usize) {
        if self.used.contains(page) {
            self.page(page).fill(0);
            self.used.remove(page);
            self.changed.remove(page);
        }
    }

    /// The first S-block from `from` on whose page was ever set.
    pub(super) fn next_used(&self, from: BlockId) -> Option<BlockId> {
        let page = self.used.next(from.index() / PAGE_BLOCKS)?;
        let block = from.index().max(page.saturating_mul(PAGE_BLOCKS));
        (block < self.places.len()).then(|| BlockId::from_index(block))
    }

    pub(super) fn changed_blocks(&self) -> u32 {
        blocks_for(self.changed.len(), PAGE_BYTES)
    }

    pub(super) fn begin_commit(&mut self, checkpoint: bool) {
        if checkpoint {
            self.changed.extend(&self.used);
        }
        self.cursor = 0;
    }

    pub(super) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(page) = self.changed.next(self.cursor) {
            let mut places = [0; 4 * PAGE_BLOCKS];
            let mut writer = Writer(&mut places);
            for place in self.page(page) {
                writer.u32(*place);
            }
            let (number, places) = (page as u32, &places);
            if !(Record::Page { number, places }).encode(out) {
                return false;
            }
            self.changed.remove(page);
            self.cursor = page;
        }
        true
    }

    pub(super) fn replay(&mut self, page: usize, places: &[u8]) -> Option<()> {
        (page < self.pages()).then(|| self.used.insert(page))?;
        let mut reader = Reader(places);
        for place in self.page(page) {
            *place = reader.u32()?;
        }
        Some(())
    }
}
