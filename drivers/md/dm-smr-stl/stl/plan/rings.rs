// SPDX-License-Identifier: GPL-2.0

//! How the layouts with a log share out the sequential zones.

use super::entries::ENTRY_RESERVE;
use super::sizes::{ADDRESS_BITS, ENTRY_ADDRESS_BITS};
use super::spare_zones;
use super::{agree, too_few, too_small, Plan};
use crate::stl::base::{Error, HomeId, RingId, Sectors, Value, BLOCK};
use crate::stl::config::{Amount, Config, Count, LayoutKind, Promotion, MAX_RINGS, MIN_UNIT};
use crate::stl::platform::Geometry;

const DEFAULT_SHARE: Amount = Amount::Share(100);
/// By default the extent map has an entry for each block of the cache, in no more than this.
const MAP_MEMORY: Sectors = Sectors::mib(64);
/// For `adaptive` it is 1/`MAP_SHARE` of the disk, within `MAP_RANGE`.
const MAP_SHARE: u64 = 140_000;
const MAP_RANGE: (Sectors, Sectors) = (Sectors::mib(16), Sectors::mib(256));
/// What `eregion` and `sblock` count for an entry, which is more than it takes.
const ENTRY_BITS: u64 = 200;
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
    /// The length of a segment, or zero if the rings lie in sequential zones.
    pub segment: Sectors,
}

impl Plan {
    pub(super) fn plan_rings(
        &mut self,
        config: &Config,
        geometry: &Geometry,
        zones: u32,
        streams: u32,
    ) -> Result<(), Error> {
        let (shape, twice) = (self.shape, config.unit.times(2));
        if shape.zone_capacity < twice {
            return Err(too_small(
                "zone capacity for two units",
                shape.zone_capacity,
                twice,
            ));
        }
        if self.is_adaptive()
            && config
                .cache_size
                .is_some_and(|size| size.of(shape.size).is_zero())
        {
            return Err(too_small("cache_size", Sectors::ZERO, config.unit));
        }
        let total = config.disk_size.unwrap_or(shape.size);
        if total > shape.size {
            return Err(too_small("disk for this disk_size", shape.size, total));
        }
        let zones = u64::from(zones).min(total.count(shape.zone_size)) as u32;
        let spare = spare_zones(zones, config, streams);
        self.rings.count = config
            .sets
            .or(config.sections)
            .map_or_else(|| self.default_count(geometry, zones), |Count(count)| count);
        self.rings.header = geometry.write_granule.max(shape.block);
        self.rings.total = total;
        if self.is_adaptive() && self.plan_segments(config)? {
            return self.share_out(zones, spare);
        }
        self.rings.cache_zones = match config.cache_size {
            Some(amount) => self.zones_each(amount.of(total)),
            None => self
                .zones_each(DEFAULT_SHARE.of(total))
                .max(if self.has_sblocks() { 1 } else { 2 }),
        };
        if self.has_sblocks() {
            self.rings.spare_zones =
                self.zones_each(config.spare_size.unwrap_or(DEFAULT_SHARE).of(total));
            for (what, zones) in [
                ("cache_size", self.rings.cache_zones),
                ("spare_size", self.rings.spare_zones),
            ] {
                if zones == 0 {
                    return Err(too_small(what, Sectors::ZERO, shape.zone_capacity));
                }
            }
        }
        self.size_map(config)?;
        let in_area = self.with_journal_in_area();
        *self = if in_area.area_need() > shape.area_size() {
            self.with_journal_in_zones()
        } else {
            in_area
        };
        self.share_out(zones, spare)
    }

    /// Gives the homes whatever the rest leaves.
    #[inline(never)]
    fn share_out(&mut self, zones: u32, spare: u32) -> Result<(), Error> {
        let each = if self.has_sblocks() {
            self.rings.count
        } else {
            1
        };
        let taken = self.ring_overhead() + u64::from(self.journal_zones()) + u64::from(spare);
        let left = u64::from(zones).saturating_sub(taken) as u32;
        self.homes = left.saturating_sub(left.checked_rem(each).unwrap_or(0));
        if self.homes == 0 {
            let what = "usable sequential zones for the caches, the spares and the data";
            return Err(too_few(what, zones, taken + u64::from(each)));
        }
        if !self.is_addressable() {
            return Err(Error::Unsuitable(if self.has_sblocks() {
                "it has too many S-blocks of this size: make them larger"
            } else {
                "it is too large for this layout: use mucache"
            }));
        }
        if self.is_log_zoned() && !self.shape.zone_capacity.remainder(BLOCK).is_zero() {
            return Err(Error::Unsuitable(
                "its zone capacity is not a multiple of 4 KiB",
            ));
        }
        Ok(())
    }

    /// How many entries of the extent map fit in `memory`, up to one for each `grain` of the cache.
    fn entries_in(&self, memory: Sectors, grain: Sectors) -> u32 {
        if self.rings.cache_zones == 0 {
            return 0;
        }
        let fitting = |entries: u64| {
            let bits = memory
                .bytes()
                .saturating_mul(8)
                .checked_div(self.bits_of_each(entries));
            bits.unwrap_or(0).min(self.ring_cache_size().count(grain))
        };
        // The more there are, the wider are their links.
        let entries = fitting(fitting(fitting(u32::MAX.into())));
        entries.clamp(MIN_ENTRIES.into(), (u32::MAX / 2).into()) as u32
    }

    fn bits_of_each(&self, entries: u64) -> u64 {
        if self.is_adaptive() {
            self.entry_bits(entries).into()
        } else {
            ENTRY_BITS
        }
    }

    /// Sizes the extent map for the cache.
    #[inline(never)]
    pub(super) fn size_map(&mut self, config: &Config) -> Result<(), Error> {
        let share = Sectors(self.shape.size.0 / MAP_SHARE)
            .max(MAP_RANGE.0)
            .min(MAP_RANGE.1);
        self.slots = match config.map_size {
            Some(size) if size < BLOCK => return Err(too_small("map_size", size, BLOCK)),
            Some(size) => self.entries_in(size, self.shape.block),
            None if self.is_adaptive() => self.entries_in(share, BLOCK),
            None => self.entries_in(MAP_MEMORY, BLOCK),
        };
        Ok(())
    }

    fn default_count(&self, geometry: &Geometry, zones: u32) -> u32 {
        let most = match geometry.active_limit() {
            _ if !self.has_sblocks() => 1,
            Some(limit) => (limit.saturating_sub(3) / 2).min(MAX_DEFAULT_SECTIONS),
            None => MAX_DEFAULT_SECTIONS,
        };
        (zones / ZONES_PER_SECTION).min(most).max(1)
    }

    /// Each ring's part of a size, in whole zones.
    #[inline(never)]
    pub(super) fn zones_each(&self, size: Sectors) -> u32 {
        let across = self.segment_size().times(self.rings.count.into());
        let least = if self.is_adaptive() { 2 } else { 0 };
        let zones = size.round_up(across).count(across).max(least);
        u32::try_from(zones).unwrap_or(u32::MAX)
    }

    fn size_of_each(&self, zones: u32) -> Sectors {
        let each = self.segment_size().times(zones.into());
        each.times(self.rings.count.into())
    }

    #[inline(never)]
    pub(crate) fn ring_cache_size(&self) -> Sectors {
        self.size_of_each(self.rings.cache_zones)
    }

    /// The zones that the rings may take, beyond one for each home.
    pub(super) fn ring_overhead(&self) -> u64 {
        if self.has_segments() {
            return 0;
        }
        let guards = if self.has_sblocks() {
            2
        } else {
            self.is_adaptive().into()
        };
        let each = u64::from(self.rings.cache_zones) + u64::from(self.rings.spare_zones) + guards;
        each.saturating_mul(self.rings.count.into())
            .min(u32::MAX.into())
    }

    fn is_addressable(&self) -> bool {
        let blocks = self.shape.size.count(self.params.unit);
        let extent = self.shape.size.max(self.ring_cache_size().times(2));
        self.capacity().0 < 1 << ADDRESS_BITS
            && (!self.is_adaptive() || extent.0 < 1 << ENTRY_ADDRESS_BITS)
            && (!self.has_sblocks() || blocks < u32::MAX.into())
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
            && entries.contains(&self.entries())
            && header.0.is_power_of_two()
            && (self.shape.block..=MIN_UNIT).contains(&header)
            && self.shape.zone_capacity >= self.params.unit.times(2)
            && if self.has_segments() {
                self.is_adaptive() && self.are_segments_sound()
            } else {
                self.shape.cache_dev.is_none()
            }
            && (!self.is_adaptive() || (count == 1 && cache_zones > 0))
            && self.params.promotion == Promotion::default()
            && self.ring_overhead().saturating_add(self.homes.into()) < zones.into()
            && self.is_addressable()
            && if self.has_sblocks() {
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
            if let Some(amount) =
                amount.filter(|&amount| self.zones_each(amount.of(total)) != zones)
            {
                agree(
                    what,
                    Value::Size(amount.of(total)),
                    Value::Size(self.size_of_each(zones)),
                )?;
            }
        }
        match config.map_size {
            Some(size) if self.entries_in(size, self.shape.block) != self.entries() => {
                let bits = self
                    .bits_of_each(self.entries().into())
                    .saturating_mul(self.entries().into());
                agree(
                    "map_size",
                    Value::Size(size),
                    Value::Size(Sectors(bits.div_ceil(Sectors(8).bytes()))),
                )
            }
            _ => Ok(()),
        }
    }

    /// How many zones of the drive's limits the journal takes: open ones, and active ones.
    pub(crate) fn journal_share(&self) -> (u32, u32) {
        if self.is_log_zoned() {
            (1, 2)
        } else {
            (0, 0)
        }
    }

    /// How many rings there are: the caches, then any buffers of S-blocks.
    pub(crate) fn ring_count(&self) -> u32 {
        self.rings
            .count
            .saturating_mul(if self.has_sblocks() { 2 } else { 1 })
    }

    /// How many sequential zones the rings keep active.
    pub(crate) fn heads(&self) -> u32 {
        if self.has_segments() {
            0
        } else {
            self.ring_count()
        }
    }

    /// Fails unless the drive can have every head active, the journal's too, and one zone more.
    pub fn check_limits(&self, geometry: &Geometry) -> Result<(), Error> {
        let heads = match self.rings.cache_zones {
            0 => 0,
            _ => self.heads(),
        };
        let (open, active) = self.journal_share();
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
    fn has_sblocks(&self) -> bool {
        self.params.layout == LayoutKind::SBlock
    }

    pub(super) fn is_adaptive(&self) -> bool {
        self.params.layout == LayoutKind::Adaptive
    }

    /// Whether each ring keeps a segment empty, so that live data can always be moved.
    pub(crate) fn is_guarded(&self) -> bool {
        self.has_sblocks() || self.is_adaptive()
    }

    /// How many entries a block map has: S-blocks, allocation blocks or tracks.
    pub(crate) fn blocks(&self) -> u32 {
        if self.has_sblocks() || self.has_shingles() {
            self.mapped_units()
        } else {
            0
        }
    }

    pub(crate) fn longest_record(&self) -> Sectors {
        self.rings.header + self.params.unit
    }

    pub(crate) fn section_homes(&self) -> u32 {
        self.homes.checked_div(self.rings.count).unwrap_or(0)
    }

    /// The ring that caches a home. Sets take the homes in turn, and sections take them in runs.
    #[inline(never)]
    pub(crate) fn cache_of(&self, HomeId(home): HomeId) -> RingId {
        let ring = if self.has_sblocks() {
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
            .saturating_add(self.is_guarded().into())
    }

    pub(crate) fn block_quota(&self) -> u32 {
        let spare = self.rings.spare_zones.saturating_add(1);
        self.section_homes().saturating_add(spare)
    }

    /// How far into the pool the homes start. `adaptive` has its ring before them, where the disk
    /// is fastest.
    pub(crate) fn first_home_position(&self) -> u32 {
        (self.ring_overhead() as u32).saturating_mul(self.is_adaptive().into())
    }

    /// How far into the pool a ring looks for a zone: at its section, or beside the homes.
    pub(crate) fn ring_position(&self, RingId(ring): RingId) -> u32 {
        match ring.checked_rem(self.rings.count) {
            Some(section) if self.has_sblocks() => {
                section.saturating_mul(self.block_quota().saturating_add(self.cache_quota()))
            }
            _ if self.is_adaptive() => 0,
            _ => self.homes,
        }
    }
}
