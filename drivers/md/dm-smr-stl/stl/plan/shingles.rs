// SPDX-License-Identifier: GPL-2.0

//! How the layouts without homes share out a *write-anywhere* disk, or `strict-append` a zoned one.
//!
//! Such a disk reports no zones, so its geometry comes from the table line. The area is its
//! unshingled start. Homes are only a way to count the volume there: no zone is ever theirs.

use super::tracks::Tracks;
use super::{agree, too_few, too_small, Plan, BLANK_AREA, MIN_SPARE_ZONES};
use crate::stl::base::{DiskSector, Error, Sectors, Value, BLOCK};
use crate::stl::config::{Amount, Config, LayoutKind, Promotion, TrackCount, WearLimit};

const DEFAULT_DID: Sectors = Sectors::mib(3);
const DEFAULT_DPID: Sectors = Sectors::mib(1);
const DEFAULT_BAND: Sectors = Sectors::mib(32);
const DEFAULT_BAND_TRACKS: u32 = 20;
const DEFAULT_SCRATCH: Sectors = Sectors::from_bytes(15_000_000);
const DEFAULT_SPARE: Amount = Amount::Share(1000);
const DEFAULT_CACHE: Amount = Amount::Share(50);
const MAX_BLOCK: Sectors = Sectors::mib(1);
const MAX_BAND: Sectors = Sectors::mib(1024);
const MAX_SCRATCH: Sectors = Sectors::mib(64);
/// DID and DPID are at most this many blocks, since each write looks at them all.
const MAX_DISTANCE: u64 = 1024;
/// A home has at most this many units, and is at most 1/`HOME_UNITS` of the disk.
const HOME_UNITS: u64 = 256;

/// What a table line says of a write-anywhere disk, and of the room that is kept from the volume.
/// What a layout has no use for is zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shingles {
    /// How far a write does damage downstream, and how far a second one does upstream.
    pub did: Sectors,
    /// See above.
    pub dpid: Sectors,
    /// The length of the innermost tracks. That of the outermost is the unit.
    pub inner_track: Sectors,
    /// The tracks between two guard tracks.
    pub band_tracks: u32,
    /// How often a track may be written beside live data upstream, or 0 for any number of times.
    pub wear: u32,
    /// How much one stage of cleaning takes.
    pub scratch: Sectors,
    /// The cache or the spare room, as it was asked for.
    pub reserve: Sectors,
}

/// What a write-anywhere disk of some size has unshingled, unless it is said otherwise.
pub fn default_unshingled(size: Sectors) -> Sectors {
    Sectors(size.0 / 100)
        .round_up(BLANK_AREA)
        .max(BLANK_AREA.times(4))
}

impl Plan {
    pub(super) fn plan_shingles(mut self, config: &Config, zones: u32) -> Result<Self, Error> {
        let (size, unit) = (self.shape.size, config.unit);
        if self.shape.unshingled.is_some() {
            let unshingled = config.unshingled.unwrap_or(default_unshingled(size));
            if unshingled >= size {
                return Err(too_small(
                    "disk for its unshingled start and any data",
                    size,
                    unshingled + unit,
                ));
            }
            if !unshingled.remainder(BLOCK).is_zero() {
                return Err(Error::Unsuitable(
                    "its unshingled start is not a multiple of 4 KiB",
                ));
            }
            let home = self.nominal_home();
            self.shape.unshingled = Some(unshingled);
            (self.shape.zone_size, self.shape.zone_capacity) = (home, home);
        } else if config
            .unshingled
            .or(config.did)
            .or(config.dpid)
            .or(config.band)
            .is_some()
        {
            return Err(Error::Unsuitable(
                "it is zoned, and tells its own geometry: leave out unshingled, did, dpid and band",
            ));
        }
        if self.params.layout == LayoutKind::VGuard {
            self.shingles = Shingles {
                inner_track: config
                    .inner_track
                    .unwrap_or(Sectors(unit.0 / 2).round_up(BLOCK)),
                band_tracks: config
                    .band_tracks
                    .map_or(DEFAULT_BAND_TRACKS, |TrackCount(count)| count),
                wear: config.wear.map_or(0, |WearLimit(count)| count),
                scratch: config.scratch_size.unwrap_or(DEFAULT_SCRATCH),
                reserve: config.cache_size.unwrap_or(DEFAULT_CACHE).of(size),
                ..Shingles::default()
            };
        } else {
            self.shingles.reserve = config.spare_size.unwrap_or(DEFAULT_SPARE).of(size);
            if self.shape.unshingled.is_some() {
                self.shingles.did = config.did.unwrap_or(DEFAULT_DID);
                self.shingles.dpid = config.dpid.unwrap_or(DEFAULT_DPID);
            }
        }
        if self.params.layout == LayoutKind::StrictAppend && self.shape.unshingled.is_some() {
            self.rings.segment = config.band.unwrap_or(DEFAULT_BAND);
        }
        self.check_shingles()?;
        // The journal is sized for a volume as large as the disk.
        self.homes = u32::try_from(size.count(self.home_size())).unwrap_or(u32::MAX);
        self = self.with_slots();
        let mut plan = self.with_journal_in_area();
        if plan.area_need() > plan.shape.area_size() {
            if plan.shape.unshingled.is_some() {
                let what = "unshingled start for the metadata";
                return Err(too_small(what, plan.shape.area_size(), plan.area_need()));
            }
            plan = self.with_journal_in_zones();
        }
        plan.homes = plan.homes_for(zones.saturating_sub(plan.journal_zones()));
        if plan.homes == 0 {
            let blocks = size.count(unit).min(u32::MAX.into()) as u32;
            return Err(too_few(
                "units of the disk, for this geometry and so much spare room",
                blocks,
                u64::from(blocks) * 2,
            ));
        }
        Ok(plan)
    }

    fn nominal_home(&self) -> Sectors {
        let unit = self.params.unit;
        unit.times((self.shape.size.count(unit) / HOME_UNITS).clamp(1, HOME_UNITS))
    }

    /// Fails unless the layout can work with this geometry.
    fn check_shingles(&self) -> Result<(), Error> {
        let (
            Shingles {
                did,
                dpid,
                inner_track,
                band_tracks,
                wear,
                scratch,
                ..
            },
            unit,
        ) = (self.shingles, self.params.unit);
        let (band, ordinary) = (self.rings.segment, self.shape.unshingled.is_some());
        let is_whole = |len: Sectors| len.remainder(BLOCK).is_zero();
        let why = match self.params.layout {
            _ if self.shape.size.count(self.params.unit) >= (u32::MAX / 4).into() => {
                "it has too many units of this size: make them larger"
            }
            _ if self.home_size().is_zero() => "its zones are smaller than the unit",
            LayoutKind::VGuard
                if !(BLOCK.times(2)..=unit).contains(&inner_track) || !is_whole(inner_track) =>
            {
                "inner_track must be a multiple of 4 KiB, from 8k up to the outer track"
            }
            LayoutKind::VGuard if scratch > MAX_SCRATCH => "scratch_size must be at most 64m",
            LayoutKind::VGuard
                if !TrackCount::RANGE.contains(&band_tracks)
                    || !WearLimit::RANGE.contains(&wear) =>
            {
                "band_tracks or wear is out of range"
            }
            LayoutKind::VGuard => return Ok(()),
            _ if unit > MAX_BLOCK => "the allocation block must be at most 1m",
            _ if ordinary && (did.is_zero() || did.max(dpid) > unit.times(MAX_DISTANCE)) => {
                "did must not be 0, and neither it nor dpid more than 1024 allocation blocks"
            }
            LayoutKind::StrictAppend
                if ordinary
                    && !((unit..=MAX_BAND).contains(&band) && band.remainder(unit).is_zero()) =>
            {
                "band must be a multiple of the allocation block, and at most 1g"
            }
            _ if !ordinary && !is_whole(self.shape.zone_capacity) => {
                "its zone capacity is not a multiple of 4 KiB"
            }
            _ => return Ok(()),
        };
        Err(Error::Unsuitable(why))
    }

    /// Where the shingled part of the disk starts.
    pub(crate) fn shingled_start(&self) -> DiskSector {
        DiskSector(0) + self.shape.unshingled.unwrap_or_default()
    }

    pub(crate) fn shingled_size(&self) -> Sectors {
        self.shape.size - self.shingled_start().offset()
    }

    /// DID and DPID, in allocation blocks.
    pub(crate) fn distances(&self) -> (u32, u32) {
        let blocks = |len: Sectors| len.round_up(self.params.unit).count(self.params.unit) as u32;
        (blocks(self.shingles.did), blocks(self.shingles.dpid))
    }

    /// What keeps two runs from harming each other, in allocation blocks.
    pub(crate) fn gap(&self) -> u32 {
        let (did, dpid) = self.distances();
        did.max(dpid)
    }

    /// The slots that `caveat` keeps free, beside its reserve. A gap between runs may waste DID and
    /// DPID.
    pub(crate) fn spare_slots(&self) -> u32 {
        let (did, dpid) = self.distances();
        // With less, the reserve would grow by more than that saves.
        let asked = self
            .shingles
            .reserve
            .max(Sectors(self.shape.size.0 / 100))
            .min(self.shape.size)
            .count(self.params.unit) as u32;
        asked.max(did.saturating_add(dpid).saturating_add(1).saturating_mul(4))
    }

    /// The size of `caveat`'s reserve, in slots. There is always a stretch that has two gaps, and
    /// whose live blocks fit in it.
    pub(crate) fn reserve_slots(&self) -> u32 {
        let (did, dpid) = self.distances();
        let all = self
            .shingled_size()
            .count(self.params.unit)
            .saturating_sub(self.gap().into());
        let wasted = (u64::from(did) + u64::from(dpid) + 1) * 2;
        let stretch = wasted
            .saturating_mul(all)
            .checked_div(self.spare_slots().into());
        stretch.unwrap_or(0).saturating_add(1).min(all / 2) as u32
    }

    /// Works out what follows from the geometry: the slots or the bands.
    fn with_slots(mut self) -> Self {
        let (unit, shingled) = (self.params.unit, self.shingled_size());
        match self.params.layout {
            LayoutKind::VGuard => {
                let asked = self.shingles.reserve.min(shingled).count(unit) as u32;
                self.slots = asked.max(Tracks::MIN_SLOTS);
            }
            LayoutKind::Caveat => {
                let taken = self.gap().saturating_add(self.reserve_slots());
                self.slots = (shingled.count(unit) as u32).saturating_sub(taken);
            }
            _ if self.has_segments() => {
                self.rings.cache_zones = shingled.count(self.band_stride()) as u32;
            }
            _ => {}
        }
        self
    }

    pub(super) fn band_stride(&self) -> Sectors {
        self.rings.segment + self.params.unit.times(self.gap().into())
    }

    /// How many allocation blocks a band holds.
    pub(crate) fn band_blocks(&self) -> u32 {
        self.segment_size().count(self.params.unit) as u32
    }

    /// The homes that the layout can hold, if the pool has `zones` zones.
    fn homes_for(&self, zones: u32) -> u32 {
        let unit = self.params.unit;
        let room = match self.params.layout {
            LayoutKind::VGuard => Tracks::new(self).capacity(),
            LayoutKind::Caveat => unit.times(self.slots.saturating_sub(self.spare_slots()).into()),
            _ => {
                let band = unit.times(self.band_blocks().into());
                let bands = if self.has_segments() {
                    self.area_segments()
                } else {
                    zones
                };
                let least = band.times(u64::from(MIN_SPARE_ZONES) + 1);
                band.times(bands.into()) - self.shingles.reserve.max(least)
            }
        };
        u32::try_from(room.count(self.home_size())).unwrap_or(u32::MAX)
    }

    /// How many entries the block map has, or has at most while the homes are not yet known.
    pub(super) fn mapped_units(&self) -> u32 {
        match self.params.layout {
            LayoutKind::VGuard => Tracks::new(self).count(),
            _ => self.capacity().count(self.params.unit).min(u32::MAX.into()) as u32,
        }
    }

    pub(super) fn are_shingles_sound(&self, zones: u32) -> bool {
        let ordinary = self.shape.unshingled.is_some();
        let banded = self.params.layout == LayoutKind::StrictAppend;
        let bare = Self {
            slots: 0,
            rings: super::Rings {
                segment: self.rings.segment,
                ..Default::default()
            },
            ..*self
        };
        (ordinary || banded)
            && self.has_segments() == (ordinary && banded)
            && self.shape.cache_dev.is_none()
            && self.params.promotion == Promotion::default()
            && !self.in_pieces
            && self.shape.unshingled.is_none_or(|start| {
                start < self.shape.size
                    && self.shape.zone_size == self.shape.zone_capacity
                    && self.shape.zone_size == self.nominal_home()
            })
            && self.check_shingles().is_ok()
            && bare.with_slots() == *self
            && (1..=self.homes_for(zones)).contains(&self.homes)
    }

    pub(super) fn check_shingle_options(&self, config: &Config) -> Result<(), Error> {
        let (shingles, size) = (&self.shingles, self.shape.size);
        for (what, table, disk) in [
            (
                "unshingled",
                config.unshingled,
                self.shingled_start().offset(),
            ),
            ("did", config.did, shingles.did),
            ("dpid", config.dpid, shingles.dpid),
            ("band", config.band, self.rings.segment),
            ("inner_track", config.inner_track, shingles.inner_track),
            ("scratch_size", config.scratch_size, shingles.scratch),
            (
                "cache_size",
                config.cache_size.map(|it| it.of(size)),
                shingles.reserve,
            ),
            (
                "spare_size",
                config.spare_size.map(|it| it.of(size)),
                shingles.reserve,
            ),
        ] {
            agree(what, Value::Size(table.unwrap_or(disk)), Value::Size(disk))?;
        }
        for (what, table, disk) in [
            (
                "band_tracks",
                config.band_tracks.map(|it| it.0),
                shingles.band_tracks,
            ),
            ("wear", config.wear.map(|it| it.0), shingles.wear),
        ] {
            agree(
                what,
                Value::Number(table.unwrap_or(disk).into()),
                Value::Number(disk.into()),
            )?;
        }
        Ok(())
    }
}
