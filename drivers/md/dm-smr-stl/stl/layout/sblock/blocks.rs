// SPDX-License-Identifier: GPL-2.0

//! The map of S-blocks: four bytes for each, which give its place in its section's buffer.
//!
//! There is no map the other way, which would double that. What lies at a buffer's tail is found by
//! a pass over its section.

use crate::stl::places::Places;
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::region::Spot;
use crate::stl::state::Core;
use crate::stl::units::{BlockId, Extent, HostSector, RingId, Sectors, ZoneId};
use core::ops::Range;

pub(super) struct Blocks<P: Platform> {
    /// A place has a number on the whole disk.
    pub(super) places: Places<P>,
    unit: Sectors,
    per_zone: u32,
    per_section: u32,
}

impl<P: Platform> Blocks<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let unit = plan.params.unit;
        let per_zone = plan.home_size().count(unit) as u32;
        Ok(Self {
            places: Places::new(platform, plan.blocks())?,
            unit,
            per_zone,
            per_section: per_zone.saturating_mul(plan.section_homes()),
        })
    }

    pub(super) fn of(&self, sector: HostSector) -> BlockId {
        BlockId::of(sector, self.unit)
    }

    pub(super) fn extent(&self, block: BlockId) -> Extent {
        block.extent(self.unit)
    }

    pub(super) fn section_of(&self, block: BlockId) -> RingId {
        RingId(block.0.checked_div(self.per_section).unwrap_or(0))
    }

    pub(super) fn in_section(&self, section: RingId) -> Range<u32> {
        let first = section.0.saturating_mul(self.per_section);
        first..first.saturating_add(self.per_section)
    }

    pub(super) fn at(&self, block: BlockId) -> Option<Spot> {
        let place = self.places.at(block)?;
        Some(Spot {
            zone: ZoneId(place.checked_div(self.per_zone)?),
            offset: self.unit.times(place.checked_rem(self.per_zone)?.into()),
        })
    }

    pub(super) fn set(&mut self, core: &Core<P>, block: BlockId, spot: Option<Spot>) {
        let place = spot.map(|Spot { zone, offset }| {
            let before = zone.0.saturating_mul(self.per_zone);
            before.saturating_add(offset.count(self.unit) as u32)
        });
        self.places.set(core, block, place);
    }
}
