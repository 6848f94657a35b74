// SPDX-License-Identifier: GPL-2.0

//! The volume's health, and what it tells its operator.

use super::error::Whereabouts;
use super::units::{HomeId, HostSector, RingId, Sectors, ZoneId};
use core::fmt;

/// How well the volume is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    /// Nothing has gone wrong.
    #[default]
    Ok,
    /// The disk has failed a request or lost a zone, but the volume works.
    Degraded,
    /// The volume refuses writes.
    Failed,
}

impl Health {
    /// The word in the status line.
    pub fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
        }
    }
}

/// Why the volume refuses writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The disk failed a flush, so what it had completed may be gone.
    Flush,
    /// A block of the journal could be written to neither mirror, or its floor to no superblock.
    Log,
    /// Cleaning has no zone to write to.
    NoZones,
    /// A stop could not store writes that no flush had covered.
    Unstored,
}

/// Something that the operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A blank disk became a volume.
    Formatted,
    /// The volume had not been stopped cleanly.
    Recovered,
    /// One copy of this was bad, and the other was used.
    BadCopy(&'static str),
    /// One copy of this could not be written, and the other was.
    UnwritableCopy(&'static str),
    /// A mirror of the journal was bad, and both are whole again.
    Mended,
    /// This many home zones hold less than the metadata says.
    DataLost(u32),
    /// The disk has begun to fail requests.
    DiskErrors,
    /// This zone will not be written again.
    ZoneFailed(ZoneId),
    /// Nor will this segment of the cache, until the next start.
    SegmentFailed(ZoneId),
    /// This home could not be read for cleaning.
    Uncleanable(HomeId),
    /// An S-block in this zone could not be read for defrag.
    Unmovable(ZoneId),
    /// Defrag cannot make room among this section's S-blocks.
    NoRoom(RingId),
    /// The start went on without the records that it could not read in this zone, or on the cache
    /// device.
    Salvaged(Whereabouts),
    /// The volume refuses writes from now on.
    Failed(Failure),
    /// So many sectors of the volume, from this one on, are listed as lost.
    Lost(HostSector, Sectors),
}

impl Event {
    /// Whether something is wrong.
    pub fn is_trouble(self) -> bool {
        !matches!(self, Self::Formatted | Self::Recovered | Self::Mended)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Formatted => f.write_str("formatted a blank disk"),
            Self::Recovered => f.write_str("recovered from an unclean stop"),
            Self::BadCopy(what) => write!(f, "one copy of the {what} is bad: using the other"),
            Self::UnwritableCopy(what) => write!(
                f,
                "one copy of the {what} cannot be written: going on with the other"
            ),
            Self::Mended => f.write_str("both mirrors of the journal are whole again"),
            Self::DataLost(zones) => write!(
                f,
                "{zones} home zones are offline or shorter than recorded: \
                 what they lost reads as errors until it is overwritten or discarded"
            ),
            Self::DiskErrors => f.write_str("the disk is failing requests"),
            Self::ZoneFailed(zone) => write!(f, "zone {} has failed and is retired", zone.0),
            Self::SegmentFailed(segment) => write!(
                f,
                "segment {} cannot be written, and is left out until the next start",
                segment.0
            ),
            Self::Uncleanable(home) => write!(
                f,
                "read error while cleaning home {}: its data stays in the cache",
                home.0
            ),
            Self::Unmovable(zone) => write!(
                f,
                "read error in zone {}: its S-blocks stay where they are",
                zone.0
            ),
            Self::NoRoom(section) => write!(
                f,
                "unreadable zones leave section {} no room for an S-block",
                section.0
            ),
            Self::Salvaged(whereabouts) => write!(
                f,
                "cannot read the latest records {whereabouts}: starting without them"
            ),
            Self::Lost(first, count) => write!(
                f,
                "{} sectors of the volume are lost, the first at {}: \
                 they read as errors until they are written",
                count.0, first.0
            ),
            Self::Failed(failure) => {
                f.write_str(match failure {
                    Failure::Flush => "the disk failed a flush",
                    Failure::Log => "the disk failed a metadata write",
                    Failure::NoZones => "no spare zone is left to clean into",
                    Failure::Unstored => "writes that were not flushed could not be stored",
                })?;
                f.write_str(": the volume is now read-only")
            }
        }
    }
}
