// SPDX-License-Identifier: GPL-2.0

//! What the volume tells its operator: counters, health and events.

use super::config::LayoutKind;
use super::error::Whereabouts;
use super::layout::Space;
use super::units::{HomeId, RingId, Sectors, ZoneId};
use core::fmt;
use core::num::Wrapping;

/// Counts since the table was loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Host reads.
    pub reads: Wrapping<u64>,
    /// Host reads whose last sector came from the cache.
    pub read_hits: Wrapping<u64>,
    /// Host writes.
    pub writes: Wrapping<u64>,
    /// Host writes that touched only what was already in the cache.
    pub write_hits: Wrapping<u64>,
    /// Buckets brought into the cache.
    pub promotions: Wrapping<u64>,
    /// How much of the cache promotions and records have taken.
    pub cached: Sectors,
    /// Writes made straight at a home zone's write pointer.
    pub appends: Wrapping<u64>,
    /// What was copied to a write pointer, so that a stream could go on there.
    pub caught_up: Sectors,
    /// Home zones rewritten.
    pub cleaning_cycles: Wrapping<u64>,
    /// Records written to an E-region for the host.
    pub log_records: Wrapping<u64>,
    /// What was moved from the tail of a ring to its head.
    pub defragged: Sectors,
    /// Transactions written to the log, checkpoints included.
    pub commits: Wrapping<u64>,
    /// Checkpoints written.
    pub checkpoints: Wrapping<u64>,
    /// What the host read.
    pub host_read: Sectors,
    /// What the host wrote.
    pub host_written: Sectors,
    /// What was read from the disk, metadata included.
    pub disk_read: Sectors,
    /// What was written to the disk, metadata included.
    pub disk_written: Sectors,
    /// Requests that the disk failed.
    pub disk_errors: Wrapping<u64>,
}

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
    /// The disk failed a write to the log.
    Log,
    /// Cleaning has no zone to write to.
    NoZones,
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
    /// So many home zones hold less than the metadata says.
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
    /// The start went on without the records that it could not read in this zone, or on the cache device.
    Salvaged(Whereabouts),
    /// The volume refuses writes from now on.
    Failed(Failure),
}

impl Event {
    /// Whether something is wrong.
    pub fn is_trouble(self) -> bool {
        !matches!(self, Self::Formatted | Self::Recovered)
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Formatted => f.write_str("formatted a blank disk"),
            Self::Recovered => f.write_str("recovered from an unclean stop"),
            Self::BadCopy(what) => write!(f, "one copy of the {what} is bad: using the other"),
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
            Self::Salvaged(place) => write!(
                f,
                "cannot read the latest records {place}: starting without them"
            ),
            Self::Failed(failure) => {
                f.write_str(match failure {
                    Failure::Flush => "the disk failed a flush",
                    Failure::Log => "the disk failed a metadata write",
                    Failure::NoZones => "no spare zone is left to clean into",
                })?;
                f.write_str(": the volume is now read-only")
            }
        }
    }
}

/// The volume at one moment. It prints as the status line.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// The layout.
    pub layout: LayoutKind,
    /// How well the volume is.
    pub health: Health,
    /// Whether writes are taken.
    pub writable: bool,
    /// Units in the cache.
    pub cache_used: u32,
    /// Units that the cache can hold.
    pub cache_total: u32,
    /// How many entries of the extent map are used, and how many it has, if there is one.
    pub entries: Option<(u32, u32)>,
    /// The state of the disk's places, if the layout has allocation blocks.
    pub space: Option<Space>,
    /// Whether a home zone is being rewritten.
    pub cleaning: bool,
    /// Homes that a stream has partly overwritten.
    pub fronts: u32,
    /// Zones that are some home's.
    pub zones_used: u32,
    /// Zones that are empty, or soon will be.
    pub zones_free: u32,
    /// Zones that will not be written again.
    pub zones_failed: u32,
    /// The longest table that the disk allows.
    pub capacity: Sectors,
    /// See [`Counters`].
    pub counters: Counters,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = if self.writable { "rw" } else { "ro" };
        let (layout, health) = (self.layout.word(), self.health.word());
        write!(f, "{layout} health={health} mode={mode}")?;
        let counters = &self.counters;
        for (key, value) in [
            ("cache_used", self.cache_used.into()),
            ("cache_total", self.cache_total.into()),
            ("cleaning", self.cleaning.into()),
            ("cleaning_cycles", counters.cleaning_cycles.0),
            ("promotions", counters.promotions.0),
            ("appends", counters.appends.0),
            ("reads", counters.reads.0),
            ("read_hits", counters.read_hits.0),
            ("writes", counters.writes.0),
            ("write_hits", counters.write_hits.0),
            ("host_read_bytes", counters.host_read.bytes()),
            ("host_written_bytes", counters.host_written.bytes()),
            ("disk_read_bytes", counters.disk_read.bytes()),
            ("disk_written_bytes", counters.disk_written.bytes()),
            ("commits", counters.commits.0),
            ("checkpoints", counters.checkpoints.0),
            ("zones_used", self.zones_used.into()),
            ("zones_free", self.zones_free.into()),
            ("zones_failed", self.zones_failed.into()),
            ("disk_errors", counters.disk_errors.0),
            ("capacity_sectors", self.capacity.0),
        ] {
            write!(f, " {key}={value}")?;
        }
        if let Some((used, total)) = self.entries {
            let (records, defragged) = (counters.log_records.0, counters.defragged.bytes());
            write!(f, " map_used={used} map_total={total}")?;
            write!(f, " log_records={records} defrag_bytes={defragged}")?;
        }
        if let Some(Space {
            readable,
            writable,
            write_once,
            not_writable,
        }) = self.space
        {
            write!(f, " readable={readable} writable={writable}")?;
            write!(f, " write_once={write_once} not_writable={not_writable}")?;
            write!(f, " defrag_bytes={}", counters.defragged.bytes())?;
        }
        let (fronts, caught_up) = (self.fronts, counters.caught_up.bytes());
        write!(f, " fronts={fronts} catch_up_bytes={caught_up}")
    }
}
