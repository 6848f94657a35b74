// SPDX-License-Identifier: GPL-2.0

//! The engine's own reads and writes, and the commands that open, finish and reset zones.
//!
//! Every command is counted here, and every error is reported to the monitor. The rules of order:
//!
//! - A zone is written only by the task that has made it busy, and only at its write pointer.
//! - After a failed write, nothing is written to that zone until the drive has reported it again.
//! - A failed flush fails the volume, since the drive may have dropped completed writes.

mod disk;
mod fixed_zones;
mod retry;
mod segments;
mod zones;

pub(crate) use disk::{fetch, flush, flush_disk, read, read_home, reset, write};
pub(crate) use fixed_zones::{
    check_fixed_zones, close_fixed_zone, close_fixed_zones, empty_fixed_zone, make_way,
};
pub(crate) use retry::read_or_condemn;
pub(crate) use segments::{abandon_segment, open_segment, write_segment};
pub(crate) use zones::{open_home_zone, with_zones, write_zone};
