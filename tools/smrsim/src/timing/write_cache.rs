// SPDX-License-Identifier: GPL-2.0

//! The write cache of the model `queued`: runs of sectors that are not yet on the platters.
//!
//! Writes that touch or overlap join into one run, and a run is written out from its start. So
//! writes to a sequential zone keep their order.

use super::platter::{Platter, Spot, View};
use std::ops::Range;

const MOST_RUNS: usize = 512;
/// 64 MiB.
const MOST_SECTORS: u64 = 64 << 11;
/// A run is written out in pieces of at most 1 MiB, between which the drive chooses again.
const PIECE: u64 = 1 << 11;

#[derive(Clone, Copy)]
struct Run {
    spot: Spot,
    end: u64,
    /// A flush waits for what lies before this sector.
    owed: u64,
}

impl Run {
    fn is_owed(&self) -> bool {
        self.owed > self.spot.sector
    }
}

/// The piece that is being written out. It takes up room until it has been.
struct Leaving {
    sectors: Range<u64>,
    /// It was all of its run.
    whole: bool,
    owed: bool,
}

#[derive(Default)]
pub(super) struct WriteCache {
    /// In the order of the disk. No two touch.
    runs: Vec<Run>,
    leaving: Option<Leaving>,
    sectors: u64,
}

impl WriteCache {
    /// Whether it holds more than it has room for. The write that made it so must wait.
    pub(super) fn is_overfull(&self) -> bool {
        let leaving = self.leaving.as_ref().is_some_and(|it| it.whole);
        self.runs.len() + usize::from(leaving) > MOST_RUNS || self.sectors > MOST_SECTORS
    }

    /// The place of the run that holds a sector, or else of the next.
    pub(super) fn place_of(&self, sector: u64) -> usize {
        self.runs.partition_point(|run| run.end <= sector)
    }

    /// Whether a read can be served from it.
    pub(super) fn holds(&self, wanted: &Range<u64>) -> bool {
        let leaving = self.leaving.as_ref().map(|it| &it.sectors);
        let start = leaving
            .filter(|it| it.contains(&wanted.start))
            .map_or(wanted.start, |it| it.end);
        let run = self.runs.get(self.place_of(start));
        start >= wanted.end || run.is_some_and(|it| it.spot.sector <= start && wanted.end <= it.end)
    }

    /// Takes in a write from `spot` up to `end`.
    pub(super) fn add(&mut self, spot: Spot, end: u64) {
        let first = self.runs.partition_point(|run| run.end < spot.sector);
        let mut joined = Run { spot, end, owed: 0 };
        let mut count = 0;
        for run in self.runs[first..]
            .iter()
            .take_while(|run| run.spot.sector <= end)
        {
            if run.spot.sector <= spot.sector {
                joined.spot = run.spot;
            }
            if run.is_owed() {
                joined.owed = run.owed;
            }
            joined.end = joined.end.max(run.end);
            self.sectors -= run.end - run.spot.sector;
            count += 1;
        }
        self.sectors += joined.end - joined.spot.sector;
        if count == 0 {
            return self.runs.insert(first, joined);
        }
        self.runs[first] = joined;
        self.runs.drain(first + 1..first + count);
    }

    /// Marks all that it holds as owed to a flush.
    pub(super) fn owe_all(&mut self) {
        self.runs.iter_mut().for_each(|run| run.owed = run.end);
        self.leaving.iter_mut().for_each(|it| it.owed = true);
    }

    /// Whether a flush still has to wait.
    pub(super) fn owes(&self) -> bool {
        self.leaving.as_ref().is_some_and(|it| it.owed) || self.runs.iter().any(Run::is_owed)
    }

    /// The time to reach the run at a place.
    pub(super) fn reach(&self, view: &View, place: usize) -> u64 {
        view.reach(&self.runs[place].spot)
    }

    /// The time to reach the run that can be reached soonest, and its place.
    pub(super) fn nearest(&self, view: &View, head: u64, only_owed: bool) -> Option<(u64, usize)> {
        /// The seek to a run bounds those to all beyond it, but costs more than looking at one.
        const STRIDE: usize = 8;
        let middle = self.runs.partition_point(|run| run.spot.sector < head);
        let mut best = (u64::MAX, 0);
        let mut weigh = |step: usize, place: usize| {
            let run = &self.runs[place];
            if view.rotation(&run.spot) < best.0 && (!only_owed || run.is_owed()) {
                best = best.min((view.reach(&run.spot), place));
            }
            step % STRIDE != 0 || view.seek(run.spot.sector) < best.0
        };
        (middle..self.runs.len())
            .enumerate()
            .all(|(step, place)| weigh(step, place));
        (0..middle)
            .rev()
            .enumerate()
            .all(|(step, place)| weigh(step, place));
        (best.0 != u64::MAX).then_some(best)
    }

    /// Starts to write out the first piece of the run at a place, until [`Self::end_piece`].
    /// Returns where it starts and ends.
    pub(super) fn begin_piece(&mut self, platter: &Platter, place: usize) -> [Spot; 2] {
        let run = &mut self.runs[place];
        let sectors = run.spot.sector..run.end.min(run.spot.sector + PIECE);
        let piece = [run.spot, platter.spot(sectors.end)];
        let (whole, owed) = (sectors.end == run.end, run.is_owed());
        if whole {
            self.runs.remove(place);
        } else {
            run.spot = piece[1];
        }
        self.leaving = Some(Leaving {
            sectors,
            whole,
            owed,
        });
        piece
    }

    pub(super) fn end_piece(&mut self) {
        if let Some(Leaving { sectors, .. }) = self.leaving.take() {
            self.sectors -= sectors.end - sectors.start;
        }
    }
}
