// SPDX-License-Identifier: GPL-2.0

//! Why a request fails, and why a disk or a message is refused.

use super::memory::NoMemory;
use super::units::Device;
use super::units::{DiskSector, Sectors, ZoneId};
use super::uuid::Uuid;
use core::fmt;

/// A request failed, on the disk or on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoError;

/// The outcome of a request.
pub type IoResult<T = ()> = Result<T, IoError>;

/// One side of a disagreement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value {
    /// A word of the table line.
    Word(&'static str),
    /// A size.
    Size(Sectors),
    /// A plain number.
    Number(u64),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Word(word) => f.write_str(word),
            Self::Size(size) => write!(f, "{size} ({} sectors)", size.0),
            Self::Number(number) => write!(f, "{number}"),
        }
    }
}

/// Why a volume does not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// Its tables and buffers could not be allocated.
    NoMemory,
    /// The disk lacks something that the layout needs.
    Unsuitable(&'static str),
    /// The disk has less of something than the layout needs.
    TooSmall {
        /// Of what.
        what: &'static str,
        /// How much it has.
        found: Value,
        /// How much it needs.
        needed: Value,
    },
    /// The disk bears another program's signature.
    Foreign(&'static str),
    /// There is no superblock, but data at this sector of the first MiB.
    HasData(DiskSector),
    /// There is no superblock, but this sequential zone is not empty.
    HasWrittenZone(ZoneId),
    /// The disk is blank, and the table does not allow formatting it.
    BlankReadOnly,
    /// The superblock is of a later format.
    Unsupported {
        /// The field that says so.
        what: &'static str,
        /// Its value.
        found: u64,
    },
    /// The metadata makes no sense, in either copy.
    Damaged(&'static str),
    /// The table disagrees with the superblock.
    Mismatch {
        /// About what.
        what: &'static str,
        /// What the table says.
        table: Value,
        /// What the superblock says.
        disk: Value,
    },
    /// The disk is not the shape that it was formatted in.
    Reshaped {
        /// In what.
        what: &'static str,
        /// What it is now.
        found: Value,
        /// What the superblock says.
        recorded: Value,
    },
    /// The cache device is not the disk's partner, or cannot become it.
    CacheDev(PartnerError),
    /// The disk was formatted otherwise between the table's load and its resume.
    Replaced,
    /// The table is longer than the volume.
    TooLong {
        /// The table's length.
        wanted: Sectors,
        /// The volume's.
        capacity: Sectors,
    },
    /// The slot at this sector, which may hold a flushed promotion, cannot be read.
    UnreadableLink(DiskSector),
    /// This zone, in which the journal must be written, is read-only or offline.
    WornLog(ZoneId),
    /// The latest records, which may have been flushed, cannot be read.
    UnreadableRecords(Whereabouts),
    /// The disk failed a request that was needed to do this.
    Io(&'static str),
    /// Another mapped device has this volume.
    InUse(Uuid),
    /// The module was built without the layout of this name.
    #[cfg(not(CONFIG_DM_SMR_STL_WRITE_ANYWHERE))]
    NotBuilt(&'static str),
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NOT_BLANK: &str = "disk has no smr-stl superblock and is not blank";
        const WIPE: &str = "if it held a volume, run 'smradm repair' on it; \
                            if its data is not wanted, reset its zones and zero its first MiB";
        match self {
            Self::NoMemory => f.write_str("not enough memory for the volume's tables and buffers"),
            Self::Unsuitable(why) => write!(f, "unsuitable disk: {why}"),
            Self::TooSmall {
                what,
                found,
                needed,
            } => write!(f, "too small: {what}: found {found}, need {needed}"),
            Self::Foreign(what) => write!(f, "{NOT_BLANK}: it holds {what}; {WIPE}"),
            Self::HasData(at) => write!(f, "{NOT_BLANK}: sector {} holds data; {WIPE}", at.0),
            Self::HasWrittenZone(zone) => write!(
                f,
                "{NOT_BLANK}: sequential zone {} is not empty; {WIPE}",
                zone.0
            ),
            Self::BlankReadOnly => f.write_str(
                "disk is blank, and a read-only table cannot format it: load it writable first",
            ),
            Self::Unsupported { what, found } => write!(
                f,
                "superblock has unsupported {what} {found:#x}: use a newer release of smr-stl"
            ),
            Self::Damaged(what) => write!(f, "damaged metadata: {what}; the disk is untouched"),
            Self::Mismatch { what, table, disk } => write!(
                f,
                "table gives {what} {table}, but the disk was formatted with {disk}"
            ),
            Self::Reshaped {
                what,
                found,
                recorded,
            } => write!(
                f,
                "disk's {what} is {found}, but was {recorded} when it was formatted"
            ),
            Self::CacheDev(error) => error.fmt(f),
            Self::Replaced => {
                f.write_str("disk was formatted anew after this table was loaded: load it again")
            }
            Self::TooLong { wanted, capacity } => write!(
                f,
                "table length {} exceeds the capacity of {} sectors",
                wanted.0, capacity.0
            ),
            Self::UnreadableLink(at) => write!(
                f,
                "disk I/O error while reading the latest promotions at sector {}: if it persists, \
                 zero 4 KiB there{} to start without the writes of the last seconds before the crash",
                at.locate().1,
                match at.locate().0 {
                    Device::Disk => "",
                    Device::Cache => ", on the cache device,",
                }
            ),
            Self::WornLog(zone) => write!(
                f,
                "zone {}, which is needed for the metadata, can no longer be written: \
                 load a read-only table, and copy any data to another disk",
                zone.0
            ),
            Self::UnreadableRecords(whereabouts) => write!(
                f,
                "disk I/O error while reading the latest records {whereabouts}: if it persists, add the \
                 option 'recovery salvage' to start without the writes of the last seconds before the crash"
            ),
            Self::InUse(uuid) => write!(
                f,
                "volume {uuid} is in use by another smr-stl table: this device is a second path \
                 to its disk, or a copy of that"
            ),
#[cfg(not(CONFIG_DM_SMR_STL_WRITE_ANYWHERE))]
            Self::NotBuilt(layout) => write!(
                f,
                "this module lacks the layout {layout}: build it with CONFIG_DM_SMR_STL_WRITE_ANYWHERE=y"
            ),
            Self::Io(doing) => write!(f, "disk I/O error while {doing}"),
        }
    }
}

/// Where the latest records lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// In a zone of the disk.
    Zone(ZoneId),
    /// On the cache device.
    CacheDevice,
    /// In the cache of `vguard`.
    Frontier,
}

impl fmt::Display for Whereabouts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Zone(ZoneId(zone)) => write!(f, "in zone {zone}"),
            Self::CacheDevice => f.write_str("on the cache device"),
            Self::Frontier => f.write_str("at the write frontier"),
        }
    }
}

/// Why a disk and a cache device do not go together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartnerError {
    /// This volume has a cache device, and the table names none.
    Missing(Uuid),
    /// The volume has none, and the table names one.
    Unexpected,
    /// The device is another volume's.
    Wrong {
        /// Whose it is.
        found: Uuid,
        /// The disk's volume, unless the disk is blank.
        expected: Option<Uuid>,
    },
    /// The device is a copy from before the volume was last started or stopped.
    Stale,
    /// The disk is such a copy.
    StaleDisk,
    /// The two come from copies of the volume, each of which has run since.
    Parted,
    /// The device has no good superblock of this volume.
    Unmarked(Uuid),
    /// The device holds this instead.
    Foreign(&'static str),
    /// A new cache device has data at this sector of its first MiB.
    HasData(u64),
    /// Something else has written this sector, which a volume leaves empty.
    Overwritten(u64),
    /// The device is of the wrong kind.
    Unsuitable(&'static str),
}

impl From<PartnerError> for Error {
    fn from(error: PartnerError) -> Self {
        Self::CacheDev(error)
    }
}

impl fmt::Display for PartnerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const WIPE: &str = "if its data is not wanted, zero its first MiB";
        match self {
            Self::Missing(uuid) => write!(
                f,
                "the cache device of volume {uuid} is missing: name it with the option cache_dev"
            ),
            Self::Unexpected => f.write_str(
                "table gives cache_dev, but the disk was formatted without a cache device",
            ),
            Self::Wrong { found, expected } => {
                write!(
                    f,
                    "wrong cache device: it belongs to volume {found}, and the disk "
                )?;
                match expected {
                    Some(uuid) => write!(f, "to {uuid}"),
                    None => write!(f, "is blank; {WIPE}"),
                }
            }
            Self::Stale => f.write_str(
                "wrong cache device: it is a copy from before the volume was last started or \
                 stopped, and older than the disk; both are untouched",
            ),
            Self::StaleDisk => f.write_str(
                "wrong disk: it is a copy from before the volume was last started or stopped, \
                 and older than the cache device; both are untouched",
            ),
            Self::Parted => f.write_str(
                "the disk and the cache device belong to different copies of the volume, \
                 each of which has run since it was copied; both are untouched",
            ),
            Self::Unmarked(uuid) => write!(
                f,
                "wrong cache device: it has no superblock of volume {uuid}, or both are damaged; \
                 if it is the right one, run 'smradm repair' on the disk with --cache-dev"
            ),
            Self::Foreign(what) => write!(f, "wrong cache device: it holds {what}"),
            Self::HasData(at) => {
                write!(
                    f,
                    "cache device is not blank: sector {at} holds data; {WIPE}"
                )
            }
            Self::Overwritten(at) => write!(
                f,
                "cache device has been used for something else: sector {at} holds data, where smr-stl writes none"
            ),
            Self::Unsuitable(why) => write!(f, "unsuitable cache device: {why}"),
        }
    }
}

/// Why the cache was not emptied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DrainError {
    /// The volume is read-only.
    ReadOnly,
    /// The volume is not running, or the drain was called off.
    Interrupted,
    /// The disk failed.
    Io,
}

impl fmt::Display for DrainError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadOnly => "the volume is read-only",
            Self::Interrupted => "interrupted by a suspend or a signal",
            Self::Io => "disk errors kept some data in the cache",
        })
    }
}

impl core::error::Error for Error {}
impl core::error::Error for DrainError {}
