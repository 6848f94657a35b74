// SPDX-License-Identifier: GPL-2.0

//! The status line.

use crate::stl::base::{Counters, Health, Sectors};
use crate::stl::config::LayoutKind;
use crate::stl::runtime::{Scrub, Space};
use core::fmt;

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
    /// The state of the disk's slots, if the layout has allocation blocks.
    pub space: Option<Space>,
    /// Whether a home zone is being rewritten.
    pub cleaning: bool,
    /// What idle work may still move today, and in a whole day, if it has a budget.
    pub idle_budget: Option<(Sectors, Sectors)>,
    /// Homes that a stream has partly overwritten.
    pub fronts: u32,
    /// Zones that are some home's.
    pub zones_used: u32,
    /// Zones that are empty, or soon will be.
    pub zones_free: u32,
    /// Zones that will not be written again.
    pub zones_failed: u32,
    /// Sectors of the volume that read as errors until they are written.
    pub lost_sectors: Sectors,
    /// The runs that those make.
    pub lost_runs: u32,
    /// The longest table that the disk allows.
    pub capacity: Sectors,
    /// See [`Counters`].
    pub counters: Counters,
    /// Mirrors of the journal that are known to lack some of it.
    pub bad_mirrors: u32,
    /// Copies of the superblock that are known to be bad or out of date.
    pub bad_superblocks: u32,
    /// See [`Scrub`].
    pub scrub: Scrub,
}

impl Status {
    /// Whether the cache holds nothing, not even entries of zeros.
    pub fn is_drained(&self) -> bool {
        self.cache_used == 0 && self.entries.is_none_or(|(used, _)| used == 0)
    }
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
        let scrub = &self.scrub;
        write!(f, " scrub={}", scrub.stage.word())?;
        for (key, value) in [
            ("scrubs", scrub.number.into()),
            ("scrub_done_bytes", scrub.done.bytes()),
            ("scrub_total_bytes", scrub.total.bytes()),
            ("scrub_bad_copies", scrub.bad_copies.into()),
            ("scrub_unread_bytes", scrub.unread.bytes()),
            ("bad_mirrors", self.bad_mirrors.into()),
            ("bad_superblocks", self.bad_superblocks.into()),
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
        write!(f, " fronts={fronts} catch_up_bytes={caught_up}")?;
        if let Some((left, budget)) = self.idle_budget {
            let [moved, left, budget] = [counters.idle_moved, left, budget].map(Sectors::bytes);
            write!(f, " idle_bytes={moved} idle_left_bytes={left}")?;
            write!(f, " idle_budget_bytes={budget}")?;
        }
        let (sectors, runs) = (self.lost_sectors.0, self.lost_runs);
        write!(f, " lost_sectors={sectors} lost_runs={runs}")
    }
}
