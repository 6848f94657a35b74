// SPDX-License-Identifier: GPL-2.0

//! Lengths, addresses and numbers, each a type of its own.
//!
//! Arithmetic on them saturates, so that no number read from a disk can overflow. It is marked
//! `inline` for user space, where the engine is compiled in the crate that hosts it.

use core::fmt;
use core::ops::{Add, AddAssign, Sub};

const SECTOR_SHIFT: u32 = 9;

/// The size of a superblock, of a block of the journal, and of a bucket header.
pub const BLOCK: Sectors = Sectors::kib(4);

/// A length, in sectors of 512 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sectors(pub u64);

impl Sectors {
    /// No sectors.
    pub const ZERO: Self = Self(0);

    /// `count` KiB.
    pub const fn kib(count: u64) -> Self {
        Self(count.saturating_mul(2))
    }

    /// `count` MiB.
    pub const fn mib(count: u64) -> Self {
        Self(count.saturating_mul(2048))
    }

    /// The whole sectors in `bytes`.
    #[inline]
    pub const fn from_bytes(bytes: u64) -> Self {
        Self(bytes >> SECTOR_SHIFT)
    }

    /// The length in bytes.
    #[inline]
    pub const fn bytes(self) -> u64 {
        self.0.saturating_mul(1 << SECTOR_SHIFT)
    }

    /// The length in bytes, of something that lies in memory.
    #[inline]
    pub const fn size(self) -> usize {
        self.bytes() as usize
    }

    /// Whether there are none.
    #[inline]
    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// `count` times this length.
    #[inline]
    pub const fn times(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count))
    }

    /// How many whole `unit`s fit.
    #[inline]
    pub fn count(self, unit: Self) -> u64 {
        self.0.checked_div(unit.0).unwrap_or(0)
    }

    /// What is left after the whole `unit`s.
    #[inline]
    pub fn remainder(self, unit: Self) -> Self {
        Self(self.0.checked_rem(unit.0).unwrap_or(0))
    }

    /// The multiple of `unit` at or below.
    #[inline]
    pub fn round_down(self, unit: Self) -> Self {
        self - self.remainder(unit)
    }

    /// The multiple of `unit` at or above.
    #[inline]
    pub fn round_up(self, unit: Self) -> Self {
        (self + (unit - Self(1))).round_down(unit)
    }
}

impl Sub for Sectors {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// Prints a size as a table line takes it: `4m`, `256k` or a count of sectors.
impl fmt::Display for Sectors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            0 => f.write_str("0"),
            n if n % 2048 == 0 => write!(f, "{}m", n / 2048),
            n if n % 2 == 0 => write!(f, "{}k", n / 2),
            n => write!(f, "{n}"),
        }
    }
}

macro_rules! add_sectors {
    ($($name:ident),*) => {$(
        impl Add<Sectors> for $name {
            type Output = Self;

            #[inline]
            fn add(self, len: Sectors) -> Self {
                Self(self.0.saturating_add(len.0))
            }
        }

        impl AddAssign<Sectors> for $name {
            #[inline]
            fn add_assign(&mut self, len: Sectors) {
                *self = *self + len;
            }
        }
    )*};
}

add_sectors!(Sectors, HostSector, DiskSector);

macro_rules! address {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// The distance from sector 0.
            #[inline]
            pub const fn offset(self) -> Sectors {
                Sectors(self.0)
            }

            /// The distance to the next multiple of `unit` above.
            #[inline]
            pub fn left_in(self, unit: Sectors) -> Sectors {
                unit - self.offset().remainder(unit)
            }
        }

        impl Sub for $name {
            type Output = Sectors;

            #[inline]
            fn sub(self, other: Self) -> Sectors {
                Sectors(self.0.saturating_sub(other.0))
            }
        }
    };
}

address!(
    /// An address on the volume.
    HostSector
);
address!(
    /// An address on the zoned disk or, from [`DiskSector::CACHE_DEV`] on, on the cache device.
    DiskSector
);

/// One of a volume's devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    /// The zoned disk.
    Disk,
    /// The one that the option `cache_dev` names.
    Cache,
}

impl DiskSector {
    /// The first sector of the cache device.
    pub const CACHE_DEV: Self = Self(1 << 62);

    /// The device, and the sector of it.
    #[inline]
    pub fn locate(self) -> (Device, u64) {
        match self.0.checked_sub(Self::CACHE_DEV.0) {
            Some(sector) => (Device::Cache, sector),
            None => (Device::Disk, self.0),
        }
    }
}

/// A run of the volume's sectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// The first sector.
    pub start: HostSector,
    /// How many there are.
    pub len: Sectors,
}

impl Extent {
    /// The sectors from `start` up to `end`.
    #[inline]
    pub fn between(start: HostSector, end: HostSector) -> Self {
        let len = end - start;
        Self { start, len }
    }

    /// The sector after the last.
    #[inline]
    pub fn end(self) -> HostSector {
        self.start + self.len
    }

    /// Whether there are no sectors.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len.is_zero()
    }

    /// The first `len` sectors, or all if there are fewer.
    #[inline]
    pub fn first(self, len: Sectors) -> Self {
        let len = self.len.min(len);
        Self { len, ..self }
    }

    /// What follows the first `len` sectors.
    #[inline]
    pub fn after(self, len: Sectors) -> Self {
        Self::between(self.start + len, self.end())
    }

    /// The part that lies in the same `unit` as the first sector.
    #[inline]
    pub fn within(self, unit: Sectors) -> Self {
        self.first(self.start.left_in(unit))
    }

    /// The whole `unit`s that this touches.
    #[inline(never)]
    pub fn widen(self, unit: Sectors) -> Self {
        Self::between(
            HostSector(self.start.offset().round_down(unit).0),
            HostSector(self.end().offset().round_up(unit).0),
        )
    }

    /// Whether the two share a sector.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end() && other.start < self.end()
    }

    /// Whether every sector of `other` is in this.
    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }
}

/// Part of a home, counted from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) start: Sectors,
    pub(crate) len: Sectors,
}

impl Span {
    #[inline]
    pub(crate) fn between(start: Sectors, end: Sectors) -> Self {
        let len = end - start;
        Self { start, len }
    }

    #[inline]
    pub(crate) fn end(self) -> Sectors {
        self.start + self.len
    }
}

/// A number that picks one entry of a table.
pub trait Id: Copy {
    /// The entry's position.
    fn index(self) -> usize;
    /// The number of the entry at this position.
    fn from_index(index: usize) -> Self;
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl Id for $name {
            #[inline]
            fn index(self) -> usize {
                self.0 as usize
            }

            #[inline]
            fn from_index(index: usize) -> Self {
                Self(index as u32)
            }
        }
    };
}

id!(
    /// A zone of the disk.
    ZoneId
);
id!(
    /// A zone-sized part of the volume. Its data lies in whichever zone the zone map gives it.
    HomeId
);
id!(
    /// Room on the disk for one unit: a bucket of `mucache`, or a block of `caveat` or
    /// `strict-append`.
    SlotId
);
id!(
    /// A circular buffer of segments. A set's or section's cache has its number.
    RingId
);
id!(
    /// An entry of the extent map.
    EntryId
);
id!(
    /// An S-block, allocation block or track of the volume.
    BlockId
);
id!(
    /// A track of a write-anywhere disk.
    TrackId
);
id!(
    /// What a log grows and shrinks by: a zone, a part of the area, or a band of a write-anywhere
    /// disk.
    SegmentId
);
id!(
    /// A write in place that `adaptive` has in flight.
    OverwriteId
);

/// Another name for [`SlotId`].
pub use SlotId as PlaceId;

impl Id for usize {
    fn index(self) -> usize {
        self
    }

    fn from_index(index: usize) -> Self {
        index
    }
}
