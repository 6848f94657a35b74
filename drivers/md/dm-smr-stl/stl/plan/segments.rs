// SPDX-License-Identifier: GPL-2.0

//! Where a log's segments lie: in the area, or one in each sequential zone.
//!
//! Those in the area are numbered from the area's end. The lowest free one is taken first, so a log
//! that is little used stays beside the first homes.

use super::{too_small, Plan};
use crate::stl::base::{DiskSector, Error, Sectors, SegmentId};
use crate::stl::config::Config;

/// The cache has about this many segments, unless that would make them longer than `MAX_SEGMENT`.
const USUAL_SEGMENTS: u64 = 32;
const MAX_SEGMENT: Sectors = Sectors::mib(256);
/// Conventional zones that are less than 1/`LEAST_SHARE` of the disk are too few for the cache.
const LEAST_SHARE: u64 = 1024;
/// How often a cache is cut down to make it fit its device.
const MAX_CUTS: u32 = 4;

impl Plan {
    /// Whether the segments are parts of the area or bands, rather than whole zones.
    pub fn has_segments(&self) -> bool {
        !self.rings.segment.is_zero()
    }

    /// How many segments there are that are not zones.
    pub(crate) fn area_segments(&self) -> u32 {
        self.cache_quota()
            .saturating_mul(self.has_segments().into())
    }

    /// How much of a segment can be written.
    pub(crate) fn segment_size(&self) -> Sectors {
        if self.has_segments() {
            self.rings.segment
        } else {
            self.shape.zone_capacity
        }
    }

    /// How many segments there are.
    pub(crate) fn segment_count(&self) -> u32 {
        if self.has_segments() {
            self.area_segments()
        } else {
            self.shape.size.count(self.shape.zone_size) as u32
        }
    }

    /// Where a segment starts.
    #[inline(never)]
    pub(crate) fn segment_start(&self, SegmentId(segment): SegmentId) -> DiskSector {
        if self.shape.unshingled.is_some() {
            self.shingled_start() + self.band_stride().times(segment.into())
        } else if self.has_segments() {
            let before = self
                .area_segments()
                .saturating_sub(segment)
                .saturating_sub(1);
            self.cache_start + self.rings.segment.times(before.into())
        } else {
            DiskSector(0) + self.shape.zone_size.times(segment.into())
        }
    }

    fn segment_range(&self) -> (Sectors, Sectors) {
        (self.params.unit.times(2), MAX_SEGMENT)
    }

    pub(super) fn are_segments_sound(&self) -> bool {
        let (segment, (least, most)) = (self.rings.segment, self.segment_range());
        segment.0.is_power_of_two() && (least..=most).contains(&segment) && !self.is_log_zoned()
    }

    /// Puts the cache in the area. False, with no change, if it is to take sequential zones instead.
    pub(super) fn plan_segments(&mut self, config: &Config) -> Result<bool, Error> {
        let (shape, area) = (&self.shape, self.shape.area_size());
        let asked = config.cache_size.map(|amount| amount.of(shape.size));
        let size = asked.unwrap_or(area.min(shape.size));
        let (least, most) = self.segment_range();
        let bits = (size.0 / USUAL_SEGMENTS).checked_ilog2().unwrap_or(0);
        let segment = Sectors(1u64.wrapping_shl(bits)).max(least).min(most);
        let mut plan = *self;
        plan.size_segments(config, segment, size)?;
        // A smaller cache has shorter entries, so its map has more and its journal may grow. A disk
        // has sequential zones to fall back on, and `smradm repair` counts on its plan.
        let cuts = match (asked, shape.cache_dev) {
            (Some(_), _) => 0,
            (None, None) => 1,
            (None, Some(_)) => MAX_CUTS,
        };
        for _ in 0..cuts {
            let size = plan.ring_cache_size() - (plan.area_need() - area).round_up(segment);
            plan = *self;
            plan.size_segments(config, segment, size)?;
        }
        let fits = plan.area_need() <= area;
        if !fits && shape.cache_dev.is_some() {
            let what = "cache device for the cache and the metadata";
            return Err(too_small(what, area, plan.area_need()));
        }
        let suits =
            asked.is_some() || shape.cache_dev.is_some() || area.0 >= shape.size.0 / LEAST_SHARE;
        if fits && suits {
            *self = plan;
        }
        Ok(fits && suits)
    }

    /// Gives the cache `size` in segments of a length, with the map and the journal that it needs.
    fn size_segments(
        &mut self,
        config: &Config,
        segment: Sectors,
        size: Sectors,
    ) -> Result<(), Error> {
        self.rings.segment = segment;
        self.rings.cache_zones = self.zones_each(size);
        self.size_map(config)?;
        *self = self.with_journal_in_area();
        Ok(())
    }
}
