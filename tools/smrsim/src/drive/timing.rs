// SPDX-License-Identifier: GPL-2.0

//! A drive's speeds, and how long a request takes in the model `simple`.
//!
//! There, requests are served one at a time, with no help from the cache. One that starts where the
//! last ended pays for its transfer alone. Any other also pays a seek and half a turn; or, for a
//! forward gap, the gap's transfer time if that is less. A flush or a report is free, and any other
//! command costs 1 ms.

use super::sector::SECTOR_BYTES;
use std::time::Duration;

/// How long a reset takes, or a finish.
pub const ZONE_COMMAND: Duration = Duration::from_millis(1);

/// The speed of a drive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timing {
    /// Bytes a second at the first sector.
    pub outer_rate: f64,
    /// Bytes a second at the last. The rate falls linearly between them.
    pub inner_rate: f64,
    /// Half a turn of the platters, in seconds.
    pub half_turn: f64,
    /// A whole turn. Each of the two is rounded to 10 µs.
    pub turn: f64,
}

impl Timing {
    /// 7,200 rpm.
    pub const HC620: Self = Self {
        outer_rate: 233e6,
        inner_rate: 116e6,
        half_turn: 4.17e-3,
        turn: 8.33e-3,
    };
    /// 5,900 rpm. The inner rate is taken to be half of the outer.
    pub const ST8000: Self = Self {
        outer_rate: 190e6,
        inner_rate: 95e6,
        half_turn: 5.08e-3,
        turn: 10.17e-3,
    };

    /// The seconds for a seek over `distance` sectors of a drive of `size`.
    pub fn seek(size: u64, distance: u64) -> f64 {
        0.3e-3 + 14.5e-3 * (distance as f64 / size as f64).sqrt()
    }

    /// Bytes a second at a sector.
    fn rate(&self, size: u64, sector: u64) -> f64 {
        self.outer_rate + (self.inner_rate - self.outer_rate) * (sector as f64 / size as f64)
    }

    /// How many sectors pass in one turn, at a sector.
    pub fn track(&self, size: u64, sector: u64) -> u64 {
        (self.rate(size, sector) * self.turn) as u64 / SECTOR_BYTES as u64
    }

    /// The seconds that a read from the first sector takes to reach this one.
    pub fn passage(&self, size: u64, sector: u64) -> f64 {
        let at_outer_rate = sector as f64 * SECTOR_BYTES as f64 / self.outer_rate;
        let loss = (1.0 - self.inner_rate / self.outer_rate) * (sector as f64 / size as f64);
        if loss == 0.0 {
            return at_outer_rate;
        }
        at_outer_rate * -(-loss).ln_1p() / loss
    }

    /// The time for `len` sectors at `start` of a drive of `size`, whose head is at `head`.
    pub fn access(&self, size: u64, head: u64, start: u64, len: u64) -> Duration {
        let transfer =
            |from: u64, len: u64| len as f64 * SECTOR_BYTES as f64 / self.rate(size, from);
        let distance = start.abs_diff(head);
        let mut reach = Self::seek(size, distance) + self.half_turn;
        if start >= head {
            reach = reach.min(transfer(head, distance));
        }
        Duration::from_nanos(((reach + transfer(start, len)) * 1e9) as u64)
    }
}
