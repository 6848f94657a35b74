// SPDX-License-Identifier: GPL-2.0

//! Where a volume's parts lie on its disk.
//!
//! The *area* is the cache device or, without one, the leading conventional zones. It holds, in
//! order: a superblock alone in the first MiB, a mirror of the journal, any slots or segments, the
//! journal's other mirror, and the other superblock. The sequential zones are the pool, for homes,
//! rings and a few spares. A layout without slots can do without an area: its journal then takes
//! the first sequential zones.
//!
//! A plan is pure arithmetic, fixed when the disk is formatted and kept in the superblock. One that
//! is read from a disk passes [`Plan::check`] before anything else uses it. Each layout is planned
//! here, so that the folders below can ask what a volume has and need not ask which layout it is.

mod entries;
mod journal;
mod rings;
mod segments;
mod shadow;
mod shape;
mod shingles;
pub(crate) mod sizes;
mod slots;
mod tracks;

pub(crate) use entries::{EntryFields, ENTRY_RESERVE};
pub use rings::Rings;
pub use shape::Shape;
pub use shingles::{default_unshingled, Shingles};
pub use slots::SlotCost;
pub(crate) use slots::SLOT_MEMORY;
pub(crate) use tracks::Tracks;

use crate::stl::base::{
    Device, DiskSector, Error, Extent, HomeId, HostSector, Sectors, Span, Value, ZoneId,
};
use crate::stl::config::{Config, LayoutKind, Promotion, MAX_STREAMS};
use crate::stl::platform::Geometry;

/// What must be zeros on a blank disk. Only the superblock is ever written here.
pub const BLANK_AREA: Sectors = Sectors::mib(1);

/// One for cleaning to write to, and one so that it need not wait for a reset.
pub(crate) const MIN_SPARE_ZONES: u32 = 2;
/// One more spare, to stand in for a failed zone, for each this many zones.
pub(crate) const ZONES_PER_SPARE: u32 = 512;
/// By default `USUAL_STREAMS` get a spare zone each, if that takes at most one zone in
/// `ZONES_PER_STREAM`.
const USUAL_STREAMS: u32 = 6;
const ZONES_PER_STREAM: u32 = 8;

/// What formatting fixes of a table line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Params {
    /// The layout.
    pub layout: LayoutKind,
    /// Its unit.
    pub unit: Sectors,
    /// How buckets are promoted.
    pub promotion: Promotion,
}

/// Where a volume's parts lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// See [`Params`].
    pub params: Params,
    /// See [`Shape`].
    pub shape: Shape,
    /// How many homes the volume has.
    pub homes: u32,
    /// Whether homes may have fronts, and lie in several pieces. Streams need that.
    pub in_pieces: bool,
    /// Where each mirror of the journal starts. A mirror is two halves, one after the other.
    pub mirrors: [DiskSector; 2],
    /// The length of a half.
    pub log_blocks: u32,
    /// Where the first slot starts.
    pub cache_start: DiskSector,
    /// How many slots there are. A layout with rings has none, and the superblock keeps the size of
    /// its extent map in their place.
    pub slots: u32,
    /// See [`Rings`].
    pub rings: Rings,
    /// See [`Shingles`].
    pub shingles: Shingles,
}

fn too_few(what: &'static str, found: u32, needed: u64) -> Error {
    let (found, needed) = (Value::Number(found.into()), Value::Number(needed));
    Error::TooSmall {
        what,
        found,
        needed,
    }
}

fn too_small(what: &'static str, found: Sectors, needed: Sectors) -> Error {
    let (found, needed) = (Value::Size(found), Value::Size(needed));
    Error::TooSmall {
        what,
        found,
        needed,
    }
}

/// Fails unless the table and the disk agree.
fn agree(what: &'static str, table: Value, disk: Value) -> Result<(), Error> {
    (table == disk)
        .then_some(())
        .ok_or(Error::Mismatch { what, table, disk })
}

/// Streams borrow the spares that stand in for failed zones, so only a small disk has any more.
/// Unless the table line counts its streams, they get no more than `most`.
fn spare_zones(zones: u32, config: &Config, most: u32) -> u32 {
    let streams = config.streams(
        (zones / ZONES_PER_STREAM)
            .saturating_sub(MIN_SPARE_ZONES)
            .min(most),
    );
    MIN_SPARE_ZONES.saturating_add(streams.max(zones / ZONES_PER_SPARE))
}

impl Plan {
    /// Lays out a new volume on a disk with `zones` usable sequential zones.
    pub fn new(
        config: &Config,
        geometry: &Geometry,
        shape: Shape,
        zones: u32,
    ) -> Result<Self, Error> {
        Self::with_streams(config, geometry, shape, zones, USUAL_STREAMS)
    }

    /// Like [`Plan::new`], but gives up the spares for streams, one by one, if a table of `length`
    /// then fits. If it still does not, this is the usual plan.
    #[inline(never)]
    pub(crate) fn for_length(
        config: &Config,
        geometry: &Geometry,
        shape: Shape,
        zones: u32,
        length: Sectors,
    ) -> Result<Self, Error> {
        let with = |streams| Self::with_streams(config, geometry, shape, zones, streams);
        let fits = |&streams: &u32| with(streams).is_ok_and(|plan| plan.capacity() >= length);
        let streams = (0..USUAL_STREAMS + 1).rev().find(fits);
        with(streams.unwrap_or(USUAL_STREAMS))
    }

    #[inline(never)]
    fn with_streams(
        config: &Config,
        geometry: &Geometry,
        shape: Shape,
        zones: u32,
        streams: u32,
    ) -> Result<Self, Error> {
        let spare = spare_zones(zones, config, streams);
        if zones <= spare && !config.layout.suits_write_anywhere() {
            return Err(too_few(
                "usable sequential zones",
                zones,
                u64::from(spare) + 1,
            ));
        }
        let mut plan = Self {
            params: Params {
                layout: config.layout,
                unit: config.unit,
                promotion: config.promotion.unwrap_or_default(),
            },
            shape,
            homes: zones.saturating_sub(spare),
            in_pieces: config.streams(MAX_STREAMS) > 0,
            mirrors: [DiskSector(0); 2],
            log_blocks: 0,
            cache_start: DiskSector(0),
            slots: 0,
            rings: Rings::default(),
            shingles: Shingles::default(),
        };
        if plan.has_rings() {
            plan.plan_rings(config, geometry, zones, streams)?;
        } else if plan.has_shingles() {
            plan = plan.plan_shingles(config, zones)?;
        } else {
            plan.plan_slots(config)?;
        }
        plan.check_limits(geometry).map(|()| plan)
    }

    /// Whether the cache is a log, rather than slots.
    pub fn has_rings(&self) -> bool {
        !self.has_slots() && !self.has_shingles()
    }

    fn has_slots(&self) -> bool {
        self.params.layout == LayoutKind::MuCache
    }

    /// Whether the layout takes a whole unit far more cheaply than its parts.
    pub fn rewrites_units(&self) -> bool {
        use LayoutKind::{Caveat, SBlock, StrictAppend};
        matches!(self.params.layout, SBlock | Caveat | StrictAppend)
    }

    /// Whether the layout is one for write-anywhere disks.
    pub fn has_shingles(&self) -> bool {
        self.params.layout.suits_write_anywhere()
    }

    /// Fails unless a plan read from a disk with `zones` sequential zones could have been made.
    pub fn check(&self, zones: u32) -> Result<(), Error> {
        let zones = zones.saturating_sub(self.journal_zones());
        let sound = self.params.layout.allows_unit(self.params.unit)
            && !self.home_size().is_zero()
            && if self.has_shingles() {
                self.are_shingles_sound(zones)
            } else {
                (1..zones).contains(&self.homes)
                    && self.shingles == Shingles::default()
                    && if self.has_rings() {
                        self.are_rings_sound(zones)
                    } else {
                        self.are_slots_sound()
                    }
            }
            && self.is_journal_sound();
        sound.then_some(()).ok_or(Error::Damaged(
            "the superblock's regions do not fit the disk",
        ))
    }

    /// Fails unless the table line describes this volume.
    pub fn check_table(&self, config: &Config) -> Result<(), Error> {
        let Params {
            layout,
            unit,
            promotion,
        } = self.params;
        agree(
            "layout",
            Value::Word(config.layout.word()),
            Value::Word(layout.word()),
        )?;
        agree(
            layout.unit_name(),
            Value::Size(config.unit),
            Value::Size(unit),
        )?;
        let table = config.promotion.unwrap_or(promotion);
        agree(
            "promotion",
            Value::Word(table.word()),
            Value::Word(promotion.word()),
        )?;
        if self.has_rings() {
            self.check_ring_options(config)
        } else if self.has_shingles() {
            self.check_shingle_options(config)
        } else {
            self.check_slot_options(config)
        }
    }

    /// Where each copy of the superblock lies: the disk's two, then any cache device's.
    pub fn superblocks(&self) -> impl Iterator<Item = DiskSector> + Clone {
        let cache = self.shape.cache_superblocks().into_iter().flatten();
        self.shape.superblocks().into_iter().chain(cache)
    }

    /// The zone that the superblock `at` an address has to itself, if it has one.
    pub(crate) fn superblock_zone(&self, at: DiskSector) -> Option<ZoneId> {
        (at.locate().0 == Device::Disk && self.shape.has_zoned_superblocks())
            .then(|| self.zone_of(at).0)
    }

    /// Where formatting must leave its mark before it writes anything else, if anywhere.
    pub(crate) fn mark(&self) -> Option<DiskSector> {
        let [start, _] = self.shape.area();
        (start.locate().0 == Device::Cache || self.is_log_zoned()).then_some(start)
    }

    /// How many units the cache can hold.
    pub fn cache_units(&self) -> u32 {
        match self.params.layout {
            LayoutKind::MuCache => self.slots.saturating_sub(self.cost().idle as u32),
            LayoutKind::VGuard => self.slots,
            LayoutKind::Caveat | LayoutKind::StrictAppend => 0,
            _ => u32::try_from(self.ring_cache_size().count(self.params.unit)).unwrap_or(u32::MAX),
        }
    }

    /// The most zones that homes without fronts and the rings can take.
    pub(crate) fn promised_zones(&self) -> u32 {
        self.homes.saturating_add(self.ring_overhead() as u32)
    }

    /// The length of a home: as many whole units as a zone holds.
    pub fn home_size(&self) -> Sectors {
        self.shape.zone_capacity.round_down(self.params.unit)
    }

    /// The longest table that this volume allows.
    pub fn capacity(&self) -> Sectors {
        self.home_size().times(self.homes.into())
    }

    /// The home that holds a sector, and how far into it the sector lies.
    pub fn home_of(&self, sector: HostSector) -> (HomeId, Sectors) {
        let (offset, size) = (sector.offset(), self.home_size());
        (HomeId(offset.count(size) as u32), offset.remainder(size))
    }

    #[inline(never)]
    pub(crate) fn extent_of(&self, home: HomeId, span: Span) -> Extent {
        self.home_extent(home).after(span.start).first(span.len)
    }

    /// The sectors of a home.
    #[inline(never)]
    pub fn home_extent(&self, home: HomeId) -> Extent {
        Extent {
            start: HostSector(0) + self.home_size().times(home.0.into()),
            len: self.home_size(),
        }
    }
}
