// SPDX-License-Identifier: GPL-2.0

//! The shape of a drive, and those of some real ones.

use super::shingles::Shingles;
use super::timing::Timing;
use stl::platform::{CacheGeometry, Geometry};
use stl::units::Sectors;

const MIB: u64 = 2048;

/// What a drive is. Lengths are in sectors of 512 bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spec {
    /// The whole drive. Unless it is a multiple of the zone size, the last zone is a runt.
    pub size: u64,
    /// The distance between the starts of two zones.
    pub zone_size: u64,
    /// How much of a sequential zone can be written.
    pub zone_capacity: u64,
    /// How many conventional zones come first.
    pub conventional: u32,
    /// The logical block size.
    pub block: u64,
    /// What a write to a sequential zone must be a multiple of.
    pub write_granule: u64,
    /// How many zones may be open at once, or 0 for any number.
    pub max_open: u32,
    /// How many zones may be open or partly written at once, or 0 for any number.
    pub max_active: u32,
    /// Whether it has FUA. If not, such a write is followed by a flush, as the block layer does.
    pub fua: bool,
    /// How much its volatile cache holds. The oldest write makes way by becoming durable.
    pub cache: u64,
    /// Whether all that was never written, but for the first MiB, is garbage rather than zeros.
    pub used: bool,
    /// How fast it is.
    pub timing: Timing,
    /// What its writes destroy, if it is a write-anywhere drive.
    pub shingles: Option<Shingles>,
}

impl Spec {
    /// The names that [`Spec::preset`] knows.
    pub const PRESETS: [&str; 5] = ["hc620", "hc620-4kn", "hc670", "hc680", "st8000"];

    /// A used drive with 512-byte sectors and no limits, as fast as `hc620`.
    pub fn new(zone_size: u64, conventional: u32, sequential: u32) -> Self {
        Self {
            size: zone_size * (u64::from(conventional) + u64::from(sequential)),
            zone_size,
            zone_capacity: zone_size,
            conventional,
            block: 1,
            write_granule: 1,
            max_open: 0,
            max_active: 0,
            fua: true,
            cache: 256 * MIB,
            used: true,
            timing: Timing::HC620,
            shingles: None,
        }
    }

    /// A used drive that is not zoned.
    pub fn ordinary(size: u64) -> Self {
        Self::new(size, 1, 0)
    }

    /// A write-anywhere drive that is otherwise like this one.
    pub fn write_anywhere(self, shingles: Shingles) -> Self {
        Self {
            zone_size: self.size,
            zone_capacity: self.size,
            conventional: 1,
            write_granule: self.block,
            max_open: 0,
            max_active: 0,
            shingles: Some(shingles),
            ..self
        }
    }

    /// The geometry of a real drive.
    pub fn preset(name: &str) -> Option<Self> {
        let western_digital = |zone_size, zones: u32, conventional, block| Self {
            block,
            write_granule: 8,
            max_open: 128,
            fua: !name.starts_with("hc620"),
            ..Self::new(zone_size, conventional, zones - conventional)
        };
        Some(match name {
            "hc620" => western_digital(256 * MIB, 52_156, 524, 1),
            "hc620-4kn" => western_digital(256 * MIB, 52_156, 524, 8),
            "hc670" => western_digital(128 * MIB, 191_776, 0, 8),
            "hc680" => western_digital(256 * MIB, 100_584, 1_006, 1),
            "st8000" => Self {
                size: 29_808 * 256 * MIB + 76_464,
                timing: Timing::ST8000,
                ..Self::new(256 * MIB, 64, 0)
            },
            _ => return None,
        })
    }

    /// What it says of itself to the engine.
    pub fn geometry(&self) -> Geometry {
        Geometry {
            size: Sectors(self.size),
            zone_size: Sectors(self.shingles.map_or(self.zone_size, |_| 0)),
            block: Sectors(self.block),
            write_granule: Sectors(self.write_granule),
            max_open: self.max_open,
            max_active: self.max_active,
            rotates: true,
            cache_dev: None,
        }
    }

    /// The same, beside any cache device, which is taken to be an SSD.
    pub fn geometry_with(&self, cache: Option<&Self>) -> Geometry {
        Geometry {
            cache_dev: cache.map(|cache| CacheGeometry {
                size: Sectors(cache.size),
                block: Sectors(cache.block),
                zoned: cache.zones() > 1,
                rotates: false,
            }),
            ..self.geometry()
        }
    }

    /// The number of zones, a runt included.
    pub fn zones(&self) -> u32 {
        self.size.div_ceil(self.zone_size) as u32
    }

    /// The zone that holds a sector.
    pub fn zone_of(&self, sector: u64) -> u32 {
        (sector / self.zone_size) as u32
    }

    /// The first sector of a zone.
    pub fn zone_start(&self, zone: u32) -> u64 {
        self.zone_size * u64::from(zone)
    }

    /// The length of a zone.
    pub fn zone_len(&self, zone: u32) -> u64 {
        self.zone_size.min(self.size - self.zone_start(zone))
    }

    /// Whether a zone has a write pointer.
    pub fn is_sequential(&self, zone: u32) -> bool {
        zone >= self.conventional
    }

    /// How much of a zone can be written.
    pub fn capacity_of(&self, zone: u32) -> u64 {
        if self.is_sequential(zone) {
            self.zone_len(zone).min(self.zone_capacity)
        } else {
            self.zone_len(zone)
        }
    }

    /// The least that can be written to a zone, and so where a write to it can tear.
    pub fn granule_of(&self, zone: u32) -> u64 {
        if self.is_sequential(zone) {
            self.write_granule
        } else {
            self.block
        }
    }
}
