// SPDX-License-Identifier: GPL-2.0

//! How the layouts with an E-region share out the sequential zones.

use super::{agree, spare_zones, too_few, too_small, Plan};
use crate::stl::config::{Amount, Config, Count, LayoutKind, Promotion, MAX_RINGS, MIN_UNIT};
use crate::stl::error::{Error, Value};
use crate::stl::format::record::ADDRESS_BITS;
use crate::stl::format::BLOCK;
use crate::stl::platform::Geometry;
use crate::stl::region::{ENTRY_MEMORY, ENTRY_RESERVE};
use crate::stl::units::{HomeId, RingId, Sectors};

const DEFAULT_SHARE: Amount = Amount::Share(100);
/// By default the extent map has an entry for each block of the cache, in no more than this.
const MAP_MEMORY: Sectors = Sectors::mib(64);
const MIN_ENTRIES: u32 = 2 * ENTRY_RESERVE;
const ZONES_PER_SECTION: u32 = 1024;
const MAX_DEFAULT_SECTIONS: u32 = 32;

/// The circular buffers of a layout that has them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rings {
    /// The sets, or the sections.
    pub count: u32,
    /// The size of each one's cache, without any guard.
    pub cache_zones: u32,
    /// How much larger than its section each buffer of S-blocks is, without its guard.
    pub spare_zones: u32,
    /// The length of a record's header, and what its data is padded to.
    pub header: Sectors,
    /// What a percentage is of.
    pub total: Sectors,
}

impl Rings {
    /// How many rings there are: the caches, then any buffers of S-blocks.
    pub(crate) fn all(&self, layout: LayoutKind) -> u32 {
        self.count
            .saturating_mul(if layout == LayoutKind::SBlock { 2 } else { 1 })
    }
}

impl Plan {
    pub(super) fn plan_rings(
        mut self,
        config: &Config,
        geometry: &Geometry,
        zones: u32,
    ) -> Result<Self, Error> {
        let (shape, twice) = (self.shape, config.unit.times(2));
        if shape.zone_capacity < twice {
            return Err(too_small(
                "zone capacity for two units",
                shape.zone_capacity,
                twice,
            ));
        }
        let total = config.disk_size.unwrap_or(shape.size);
        if total > shape.size {
            return Err(too_small("disk for this disk_size", shape.size, total));
        }
        let zones = u64::from(zones).min(total.count(shape.zone_size)) as u32;
        self.rings.count = config
            .sets
            .or(config.sections)
            .map_or_else(|| self.default_count(geometry, zones), |Count(count)| count);
        self.rings.header = geometry.write_granule.max(shape.block);
        self.rings.total = total;
        self.rings.cache_zones = match config.cache_size {
            Some(amount) => self.zones_each(amount),
            None => self
                .zones_each(DEFAULT_SHARE)
                .max(if self.is_blocked() { 1 } else { 2 }),
        };
        if self.is_blocked() {
            self.rings.spare_zones = self.zones_each(config.spare_size.unwrap_or(DEFAULT_SHARE));
            for (what, zones) in [
                ("cache_size", self.rings.cache_zones),
                ("spare_size", self.rings.spare_zones),
            ] {
                if zones == 0 {
                    return Err(too_small(what, Sectors::ZERO, shape.zone_capacity));
                }
            }
        }
        self.slots = match config.map_size {
            Some(size) if size < BLOCK => return Err(too_small("map_size", size, BLOCK)),
            Some(size) => self.entries_in(size, shape.block),
            None => self.entries_in(MAP_MEMORY, BLOCK),
        };
        let mut plan = self.with_log_in_area();
        if plan.area_need() > shape.area_size() {
            plan = self.with_log_in_zones();
        }
        plan.share_out(zones, spare_zones(zones, config))
    }

    /// Gives the homes whatever the rest leaves.
    fn share_out(mut self, zones: u32, spare: u32) -> Result<Self, Error> {
        let each = if self.is_blocked() {
            self.rings.count
        } else {
            1
        };
        let taken = self.ring_overhead() + u64::from(self.log_zones()) + u64::from(spare);
        let left = u64::from(zones).saturating_sub(taken) as u32;
        self.homes = left.saturating_sub(left.checked_rem(each).unwrap_or(0));
        if self.homes == 0 {
            let what = "usable sequential zones for the caches, the spares and the data";
            return Err(too_few(what, zones, taken + u64::from(each)));
        }
        if !self.is_addressable() {
            return Err(Error::Unsuitable(
                "it has too many S-blocks of this size: make them larger",
            ));
        }
        if self.is_log_zoned() && !self.shape.zone_capacity.remainder(BLOCK).is_zero() {
            return Err(Error::Unsuitable(
                "its zone capacity is not a multiple of 4 KiB",
            ));
        }
        Ok(self)
    }

    /// The entries of a map in so much memory, but no more than the cache has `grain`s.
    fn entries_in(&self, memory: Sectors, grain: Sectors) -> u32 {
        if self.rings.cache_zones == 0 {
            return 0;
        }
        let entries = (memory.bytes() / ENTRY_MEMORY).min(self.ring_cache_size().count(grain));
        entries.clamp(MIN_ENTRIES.into(), (u32::MAX / 2).into()) as u32
    }

    fn default_count(&self, geometry: &Geometry, zones: u32) -> u32 {
        let most = match geometry.active_limit() {
            _ if !self.is_blocked() => 1,
            Some(limit) => (limit.saturating_sub(3) / 2).min(MAX_DEFAULT_SECTIONS),
            None => MAX_DEFAULT_SECTIONS,
        };
        (zones / ZONES_PER_SECTION).min(most).max(1)
    }

    /// Each ring's part of an amount, in whole zones.
    fn zones_each(&self, amount: Amount) -> u32 {
        let across = self.shape.zone_capacity.times(self.rings.count.into());
        let zones = amount.of(self.rings.total).round_up(across).count(across);
        u32::try_from(zones).unwrap_or(u32::MAX)
    }

    fn size_of_each(&self, zones: u32) -> Sectors {
        let each = self.shape.zone_capacity.times(zones.into());
        each.times(self.rings.count.into())
    }

    pub(super) fn ring_cache_size(&self) -> Sectors {
        self.size_of_each(self.rings.cache_zones)
    }

    /// The zones that the rings may take, beyond one for each home.
    pub(super) fn ring_overhead(&self) -> u64 {
        let guards = if self.is_blocked() { 2 } else { 0 };
        let each = u64::from(self.rings.cache_zones) + u64::from(self.rings.spare_zones) + guards;
        each.saturating_mul(self.rings.count.into())
            .min(u32::MAX.into())
    }

    fn is_addressable(&self) -> bool {
        let places = self.shape.size.count(self.params.unit);
        self.capacity().0 < 1 << ADDRESS_BITS && (!self.is_blocked() || places < u32::MAX.into())
    }

    pub(super) fn are_rings_sound(&self, zones: u32) -> bool {
        let Rings {
            count,
            cache_zones,
            spare_zones,
            header,
            ..
        } = self.rings;
        let entries =
            self.entries_in(Sectors::ZERO, BLOCK)..=self.entries_in(Sectors(u64::MAX), Sectors(1));
        (1..=MAX_RINGS).contains(&count)
            && entries.contains(&self.slots)
            && header.0.is_power_of_two()
            && (self.shape.block..=MIN_UNIT).contains(&header)
            && self.shape.zone_capacity >= self.params.unit.times(2)
            && self.shape.cache_dev.is_none()
            && self.params.promotion == Promotion::default()
            && self.ring_overhead() + u64::from(self.homes) < zones.into()
            && self.is_addressable()
            && if self.is_blocked() {
                cache_zones > 0 && spare_zones > 0 && self.homes.checked_rem(count) == Some(0)
            } else {
                spare_zones == 0
            }
    }

    pub(super) fn check_ring_options(&self, config: &Config) -> Result<(), Error> {
        let rings = &self.rings;
        for (what, count) in [("sets", config.sets), ("sections", config.sections)] {
            let Count(table) = count.unwrap_or(Count(rings.count));
            agree(
                what,
                Value::Number(table.into()),
                Value::Number(rings.count.into()),
            )?;
        }
        let total = config.disk_size.unwrap_or(rings.total);
        agree("disk_size", Value::Size(total), Value::Size(rings.total))?;
        for (what, amount, zones) in [
            ("cache_size", config.cache_size, rings.cache_zones),
            ("spare_size", config.spare_size, rings.spare_zones),
        ] {
            if let Some(amount) = amount.filter(|&amount| self.zones_each(amount) != zones) {
                agree(
                    what,
                    Value::Size(amount.of(total)),
                    Value::Size(self.size_of_each(zones)),
                )?;
            }
        }
        match config.map_size {
            Some(size) if self.entries_in(size, self.shape.block) != self.slots => {
                let bytes = u64::from(self.slots) * ENTRY_MEMORY + (Sectors(1).bytes() - 1);
                agree(
                    "map_size",
                    Value::Size(size),
                    Value::Size(Sectors::from_bytes(bytes)),
                )
            }
            _ => Ok(()),
        }
    }

    /// How many zones of the drive's limits the log takes: open ones, and active ones.
    pub(crate) fn log_share(&self) -> (u32, u32) {
        if self.is_log_zoned() {
            (1, 2)
        } else {
            (0, 0)
        }
    }

    /// Fails unless the drive can have every head active, the log's too, and one zone more.
    pub fn check_limits(&self, geometry: &Geometry) -> Result<(), Error> {
        let heads = match self.rings.cache_zones {
            0 => 0,
            _ => self.rings.all(self.params.layout),
        };
        let (open, active) = self.log_share();
        let needed = u64::from(heads) + u64::from(active) + 1;
        if let Some(limit) = geometry
            .active_limit()
            .filter(|&limit| u64::from(limit) < needed)
        {
            let what = "the disk's limit on active zones, for so many sets or sections";
            return Err(too_few(what, limit, needed));
        }
        if (1..=open).contains(&geometry.max_open) {
            let what = "the disk's limit on open zones, with metadata in sequential ones";
            return Err(too_few(what, geometry.max_open, u64::from(open) + 1));
        }
        let granule = geometry.write_granule;
        if self.is_log_zoned() && granule > BLOCK {
            return Err(Error::Unsuitable(
                "it lacks conventional zones for the metadata, and writes the others in blocks larger than 4 KiB",
            ));
        }
        if self.has_rings() && granule > self.rings.header {
            return Err(Error::Reshaped {
                what: "write granularity",
                found: Value::Size(granule),
                recorded: Value::Size(self.rings.header),
            });
        }
        Ok(())
    }

    /// Whether the data lies in S-blocks, rather than in homes.
    fn is_blocked(&self) -> bool {
        self.params.layout == LayoutKind::SBlock
    }

    /// How many S-blocks there are.
    pub(crate) fn blocks(&self) -> u32 {
        let blocks = self.capacity().count(self.params.unit) * u64::from(self.is_blocked());
        u32::try_from(blocks).unwrap_or(u32::MAX)
    }

    pub(crate) fn longest_record(&self) -> Sectors {
        self.rings.header + self.params.unit
    }

    pub(crate) fn section_homes(&self) -> u32 {
        self.homes.checked_div(self.rings.count).unwrap_or(0)
    }

    /// Sets take the homes in turn, and sections in runs.
    pub(crate) fn cache_of(&self, HomeId(home): HomeId) -> RingId {
        let ring = if self.is_blocked() {
            home.checked_div(self.section_homes())
        } else {
            home.checked_rem(self.rings.count)
        };
        RingId(ring.unwrap_or(0))
    }

    pub(crate) fn buffer_of(&self, section: RingId) -> RingId {
        RingId(section.0.saturating_add(self.rings.count))
    }

    pub(crate) fn cache_quota(&self) -> u32 {
        self.rings
            .cache_zones
            .saturating_add(self.is_blocked().into())
    }

    pub(crate) fn block_quota(&self) -> u32 {
        let spare = self.rings.spare_zones.saturating_add(1);
        self.section_homes().saturating_add(spare)
    }

    /// How far into the pool a ring looks for a zone: at its section, or beyond the homes.
    pub(crate) fn ring_position(&self, RingId(ring): RingId) -> u32 {
        match ring.checked_rem(self.rings.count) {
            Some(section) if self.is_blocked() => {
                section.saturating_mul(self.block_quota().saturating_add(self.cache_quota()))
            }
            _ => self.homes,
        }
    }
}
