// SPDX-License-Identifier: GPL-2.0

//! The map of S-blocks: four bytes for each, which give its address in its section's buffer.
//!
//! There is no map the other way, which would double that. What lies at a buffer's tail is found by
//! a pass over its section.

use crate::stl::base::{BlockId, Extent, HostSector, NoMemory, RingId, Sectors, SegmentId};
use crate::stl::map::{BlockMap, Change};
use crate::stl::plan::Plan;
use crate::stl::platform::Platform;
use crate::stl::region::LogAddress;
use core::ops::Range;

pub(super) struct SBlockMap<P: Platform> {
    /// An address counts S-blocks from the first segment on.
    pub(super) map: BlockMap<P>,
    unit: Sectors,
    per_segment: u32,
    per_section: u32,
}

impl<P: Platform> SBlockMap<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let unit = plan.params.unit;
        let per_segment = plan.home_size().count(unit) as u32;
        Ok(Self {
            map: BlockMap::new(platform, plan.blocks())?,
            unit,
            per_segment,
            per_section: per_segment.saturating_mul(plan.section_homes()),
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

    pub(super) fn at(&self, block: BlockId) -> Option<LogAddress> {
        let number = self.map.at(block)?;
        Some(LogAddress {
            segment: SegmentId(number.checked_div(self.per_segment)?),
            offset: self
                .unit
                .times(number.checked_rem(self.per_segment)?.into()),
        })
    }

    pub(super) fn set(&mut self, block: BlockId, at: Option<LogAddress>, change: Change) {
        let number = at.map(|LogAddress { segment, offset }| {
            let before = segment.0.saturating_mul(self.per_segment);
            before.saturating_add(offset.count(self.unit) as u32)
        });
        self.map.set(block, number, change);
    }
}
