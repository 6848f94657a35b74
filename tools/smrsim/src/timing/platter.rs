// SPDX-License-Identifier: GPL-2.0

//! The mechanics of the model `queued`: a head over platters that turn.
//!
//! The sectors lie on one spiral. A sector's *passage* is the time that a read from sector 0 takes
//! to reach it, and its angle is what is left of that after whole turns. The platters are at angle 0
//! at time 0.

use super::SECOND;
use crate::drive::{Spec, Timing};

/// A sector, and when it passes the head.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spot {
    pub(super) sector: u64,
    passage: u64,
    angle: u64,
    /// When the drive is first ready to transfer there.
    ready: u64,
}

pub(super) struct Platter {
    timing: Timing,
    size: u64,
    turn: u64,
    /// The shortest seek.
    settle: u64,
    pub(super) head: u64,
    /// The sectors from the head up to here pass it in one turn.
    track_end: u64,
    /// The last transfer was a read, so the drive has read on.
    reads_ahead: bool,
}

/// The platters at one moment, for asking how soon a spot can be reached.
pub(super) struct View<'a> {
    platter: &'a Platter,
    now: u64,
    angle: u64,
}

fn nanoseconds(seconds: f64) -> u64 {
    (seconds * SECOND as f64) as u64
}

impl Platter {
    pub(super) fn new(&Spec { timing, size, .. }: &Spec) -> Self {
        Self {
            timing,
            size,
            turn: nanoseconds(timing.turn),
            settle: nanoseconds(Timing::seek(size, 0)),
            head: 0,
            track_end: timing.track(size, 0),
            reads_ahead: false,
        }
    }

    /// Where a transfer starts or ends.
    pub(super) fn spot(&self, sector: u64) -> Spot {
        let passage = nanoseconds(self.timing.passage(self.size, sector));
        Spot {
            sector,
            passage,
            angle: passage % self.turn,
            ready: 0,
        }
    }

    /// The start of data that arrives `now`. It takes as long as the shortest seek to set up its
    /// write, so it misses a sector that is just coming under the head.
    pub(super) fn spot_to_write(&self, sector: u64, now: u64) -> Spot {
        Spot {
            ready: now + self.settle,
            ..self.spot(sector)
        }
    }

    pub(super) fn at(&self, now: u64) -> View<'_> {
        View {
            platter: self,
            now,
            angle: now % self.turn,
        }
    }

    /// Moves the head on to `end`. Returns how long the sectors from `start` take to pass it.
    pub(super) fn transfer(&mut self, start: Spot, end: Spot, is_read: bool) -> u64 {
        self.place_head(end.sector);
        self.reads_ahead = is_read;
        end.passage.saturating_sub(start.passage)
    }

    pub(super) fn place_head(&mut self, sector: u64) {
        self.head = sector;
        self.track_end = sector + self.timing.track(self.size, sector);
        self.reads_ahead = false;
    }
}

impl View<'_> {
    /// The time to bring the head to a sector's track.
    pub(super) fn seek(&self, sector: u64) -> u64 {
        let platter = self.platter;
        if (platter.head..platter.track_end).contains(&sector) {
            return 0;
        }
        nanoseconds(Timing::seek(platter.size, sector.abs_diff(platter.head)))
    }

    /// The time until a spot's angle next passes the head. It cannot be reached sooner.
    pub(super) fn rotation(&self, spot: &Spot) -> u64 {
        let ahead = spot.angle.checked_sub(self.angle);
        ahead.unwrap_or_else(|| spot.angle + self.platter.turn - self.angle)
    }

    /// The time until a transfer can start.
    pub(super) fn reach(&self, spot: &Spot) -> u64 {
        let least = self
            .seek(spot.sector)
            .max(spot.ready.saturating_sub(self.now));
        let mut time = self.rotation(spot);
        while time < least {
            time += self.platter.turn;
        }
        time
    }

    /// The same for a read, which need not wait if it continues the last.
    pub(super) fn reach_to_read(&self, spot: &Spot) -> u64 {
        if self.platter.reads_ahead && spot.sector == self.platter.head {
            return 0;
        }
        self.reach(spot)
    }
}
