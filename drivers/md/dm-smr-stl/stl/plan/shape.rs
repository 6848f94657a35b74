// SPDX-License-Identifier: GPL-2.0

//! The devices under a volume, and the addresses on them that no option moves.

use super::BLANK_AREA;
use crate::stl::base::{DiskSector, Error, Sectors, Value, ZoneId, BLOCK};

/// The devices as they were when the volume was formatted. A copy may lie on larger ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    /// The whole disk's size.
    pub size: Sectors,
    /// The distance between the starts of two zones.
    pub zone_size: Sectors,
    /// How much of a sequential zone can be written.
    pub zone_capacity: Sectors,
    /// The volume's logical block size: the larger of its devices'.
    pub block: Sectors,
    /// How many conventional zones the disk begins with.
    pub conventional: u32,
    /// How much of the cache device is the volume's, if it has one.
    pub cache_dev: Option<Sectors>,
    /// On a write-anywhere disk, the length of its unshingled start. Its "zones" only measure
    /// homes.
    pub unshingled: Option<Sectors>,
}

impl Shape {
    /// The length of the leading conventional zones.
    pub fn conventional_size(&self) -> Sectors {
        self.zone_size.times(self.conventional.into())
    }

    /// Where the disk's two superblocks lie. Without conventional zones, each has a zone to itself.
    pub fn superblocks(&self) -> [DiskSector; 2] {
        let second = match self.conventional {
            _ if self.unshingled.is_some() => BLANK_AREA,
            0 => self.zone_size,
            _ => self.conventional_size() - BLOCK,
        };
        [DiskSector(0), DiskSector(second.0)]
    }

    /// Whether they lie in sequential zones.
    pub fn has_zoned_superblocks(&self) -> bool {
        self.conventional == 0 && self.unshingled.is_none()
    }

    /// How far into the area the journal may start.
    pub(super) fn journal_offset(&self) -> Sectors {
        BLANK_AREA + self.unshingled.map_or(Sectors::ZERO, |_| BLOCK)
    }

    /// Where the cache device's lie.
    pub fn cache_superblocks(&self) -> Option<[DiskSector; 2]> {
        self.cache_dev.map(|_| self.area())
    }

    /// The area's first block and its last.
    #[inline(never)]
    pub(super) fn area(&self) -> [DiskSector; 2] {
        let start = self
            .cache_dev
            .map_or(DiskSector(0), |_| DiskSector::CACHE_DEV);
        [start, start + (self.area_size() - BLOCK)]
    }

    pub(super) fn area_size(&self) -> Sectors {
        self.cache_dev
            .or(self.unshingled)
            .unwrap_or(self.conventional_size())
    }

    /// The first zone that is neither conventional nor a superblock's.
    pub fn first_plain_zone(&self) -> ZoneId {
        ZoneId(if self.has_zoned_superblocks() {
            2
        } else {
            self.conventional
        })
    }

    /// How many whole zones the disk has.
    pub(crate) fn whole_zones(&self) -> u32 {
        u32::try_from(self.size.count(self.zone_size)).unwrap_or(u32::MAX)
    }

    /// Fails unless a volume of the `recorded` shape can lie on devices of this one, with every
    /// sector at its address.
    pub fn check(&self, recorded: &Self) -> Result<(), Error> {
        if self.unshingled.is_some() != recorded.unshingled.is_some() {
            return Err(Error::Unsuitable(
                "it holds a copy of a volume from another kind of disk: zoned, or write-anywhere",
            ));
        }
        // The tracks of a write-anywhere disk follow from its size.
        let may_grow = self.unshingled.is_none();
        let sizes = |what, found: Sectors, recorded: Sectors, may_grow: bool| {
            let fits = found == recorded || (may_grow && found > recorded);
            fits.then_some(()).ok_or(Error::Reshaped {
                what,
                found: Value::Size(found),
                recorded: Value::Size(recorded),
            })
        };
        let numbers = |what, found: u64, recorded: u64, fits: bool| {
            fits.then_some(()).ok_or(Error::Reshaped {
                what,
                found: Value::Number(found),
                recorded: Value::Number(recorded),
            })
        };
        sizes("zone size", self.zone_size, recorded.zone_size, false)?;
        sizes("size", self.size, recorded.size, may_grow)?;
        let (found, least) = (self.zone_capacity, recorded.zone_capacity);
        sizes("zone capacity", found, least, may_grow)?;
        let (found, block) = (self.block.bytes(), recorded.block.bytes());
        numbers(
            "logical block size",
            found,
            block,
            self.block == recorded.block,
        )?;
        let (found, least) = (self.conventional.into(), recorded.conventional.into());
        numbers("count of conventional zones", found, least, found >= least)?;
        match (self.cache_dev, recorded.cache_dev) {
            (Some(found), Some(recorded)) => sizes("cache device's size", found, recorded, true),
            _ => Ok(()),
        }
    }
}
