// SPDX-License-Identifier: GPL-2.0

//! The running totals behind the status line.

use super::units::Sectors;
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
    /// Records written to the log for the host.
    pub log_records: Wrapping<u64>,
    /// What was moved from the tail of a ring to its head.
    pub defragged: Sectors,
    /// What idle work read and wrote on the zoned disk.
    pub idle_moved: Sectors,
    /// Transactions written to the journal, checkpoints included.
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
