// SPDX-License-Identifier: GPL-2.0

//! What the devices say of themselves and of their zones.

use crate::stl::base::{Device, DiskSector, Sectors, ZoneId};

/// What a zoned disk says of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Geometry {
    /// The whole disk's size.
    pub size: Sectors,
    /// The distance between the starts of two zones. The last zone may be shorter. Zero if it has
    /// none.
    pub zone_size: Sectors,
    /// The logical block size.
    pub block: Sectors,
    /// What a write to a sequential zone must be a multiple of.
    pub write_granule: Sectors,
    /// How many zones may be open at once, or 0 for any number.
    pub max_open: u32,
    /// How many zones may be partly written at once, or 0 for any number.
    pub max_active: u32,
    /// Whether it seeks.
    pub rotates: bool,
    /// The cache device, if the table has one.
    pub cache_dev: Option<CacheGeometry>,
}

/// What a cache device says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheGeometry {
    /// Its size.
    pub size: Sectors,
    /// Its logical block size.
    pub block: Sectors,
    /// Whether it is zoned, which it must not be.
    pub zoned: bool,
    /// Whether it seeks.
    pub rotates: bool,
}

impl Geometry {
    /// The number of zones, a runt included.
    pub fn zones(&self) -> u32 {
        let count = self.size.round_up(self.zone_size).count(self.zone_size);
        u32::try_from(count).unwrap_or(u32::MAX)
    }

    /// How many zones may be partly written at once, if that is limited. At both of its limits, a
    /// drive may refuse to close one zone to open another.
    pub fn active_limit(&self) -> Option<u32> {
        match (self.max_active, self.max_open) {
            (0, _) => None,
            (active, 0) => Some(active),
            (active, open) => Some(active.saturating_sub((open < active).into())),
        }
    }

    /// How many of the `len` sectors from `start` on lie in the same zone as the first.
    pub(crate) fn part_in_zone(&self, start: DiskSector, len: Sectors) -> Sectors {
        match start.locate() {
            (Device::Disk, _) if !self.zone_size.is_zero() => {
                len.min(start.left_in(self.zone_size))
            }
            _ => len,
        }
    }

    /// The first sector of a zone.
    pub fn zone_start(&self, zone: ZoneId) -> DiskSector {
        DiskSector(0) + self.zone_size.times(zone.0.into())
    }
}

/// The state of a zone. Only a partly written zone has a write pointer that means anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// Not sequential: it may be written anywhere.
    Conventional,
    /// Nothing is written.
    Empty,
    /// Open or closed, with this many sectors written.
    Partial(Sectors),
    /// Written to its end, or finished.
    Full,
    /// The drive will not write it again.
    ReadOnly,
    /// The drive will neither read nor write it.
    #[default]
    Offline,
}

/// One line of a zone report.
#[derive(Clone, Copy, Debug, Default)]
pub struct ZoneReport {
    /// The zone's state.
    pub condition: Condition,
    /// How much of the zone can be written.
    pub capacity: Sectors,
}
