// SPDX-License-Identifier: GPL-2.0

//! Finds the long runs among the host's writes.
//!
//! A run earns *credit* by its length, and loses it for gaps and for flushes, each of which would
//! cost it a commit. With enough credit it is a *stream*, for which copying part of a home pays.
//!
//! All of this is advice. A wrong guess costs copying, and never data.

use crate::stl::base::{Extent, HostSector, Memory, NoMemory, Sectors, Table};
use crate::stl::plan::Plan;

const RUNS: usize = 32;
/// How far ahead of its run a write may lie.
const WINDOW: Sectors = Sectors::mib(16);
/// A gap costs `RATE` times its length in credit, and credit pays for copying `RATE` times as much.
const RATE: u64 = 4;
/// What a flush costs. With fewer bytes than this between flushes, the cache is the faster way.
const FLUSH_COST: Sectors = Sectors::kib(256);
/// A run outlives one more stray write for each `CREDIT_PER_STRAY` of its credit.
const CREDIT_PER_STRAY: Sectors = Sectors::kib(64);

/// What is known of the stream that a write is part of.
#[derive(Clone, Copy)]
pub(crate) struct Stream {
    /// Where it began.
    pub(crate) start: HostSector,
    /// How many sectors of old data may be copied for its sake.
    pub(crate) reach: Sectors,
    /// It has just left a gap, and has filled one late before.
    pub(crate) may_come_back: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct WriteRun {
    start: HostSector,
    /// Where it is to go on.
    pub(super) next: HostSector,
    credit: Sectors,
    /// What is left of the last gap.
    gap: Extent,
    came_back: bool,
    /// The clock at which it may be forgotten.
    expiry: u64,
    pub(super) wait: Patience,
}

/// How a run waits for writes that are late.
#[derive(Clone, Copy, Default)]
pub(super) struct Patience {
    /// How many of its writes are parked. It is not forgotten while any is.
    pub(super) parked: u8,
    /// How often in a row it has waited in vain.
    pub(super) misses: u8,
    /// Parked writes that start before this sector wait no longer.
    pub(super) given_up: HostSector,
    /// It does not wait again until it has got here.
    pub(super) resumes: HostSector,
}

/// How a write belongs to a run, from the surest way on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    Late,
    Next,
    Early,
}

pub(super) struct WriteRuns<M: Memory> {
    runs: Table<M, usize, WriteRun>,
    /// Counts the writes that have been matched to a run.
    clock: u64,
    threshold: Sectors,
    overtaking: Sectors,
    home: Sectors,
}

impl<M: Memory> WriteRuns<M> {
    /// Unless streams are `wanted`, it tracks no run and finds none.
    pub(super) fn new(memory: &M, plan: &Plan, wanted: bool) -> Result<Self, NoMemory> {
        let home = plan.home_size();
        Ok(Self {
            runs: Table::new(memory, if wanted { RUNS } else { 0 })?,
            clock: 0,
            threshold: Sectors(home.0 / 32).max(plan.params.unit.times(4)),
            overtaking: plan.params.unit.times(2),
            home,
        })
    }

    pub(super) fn at(&self, index: usize) -> WriteRun {
        self.runs.at(index)
    }

    pub(super) fn edit_wait(&mut self, index: usize, edit: impl FnOnce(&mut Patience)) {
        self.runs.edit(index, |run| edit(&mut run.wait));
    }

    fn numbered(&self) -> impl Iterator<Item = (usize, &WriteRun)> {
        (0..RUNS).map_while(|index| Some((index, self.runs.get(index)?)))
    }

    fn find(&self, is: impl Fn(&WriteRun) -> bool) -> Option<usize> {
        self.runs.iter().position(is)
    }

    /// Whether a sector lies a little ahead of a stream.
    pub(super) fn is_early(&self, run: &WriteRun, at: HostSector) -> bool {
        run.next < at && at - run.next <= WINDOW.min(self.home) && run.credit >= self.threshold
    }

    /// Charges every run for a flush.
    pub(super) fn note_flush(&mut self) {
        for run in self.runs.range_mut(0..RUNS) {
            run.credit = run.credit - FLUSH_COST;
        }
    }

    /// The run that a write goes on with, or else `known`, or else a new one. There is none for a
    /// write that comes back to a gap.
    pub(super) fn assign(
        &mut self,
        extent: Extent,
        known: impl FnOnce() -> Option<usize>,
    ) -> Option<usize> {
        self.clock = self.clock.wrapping_add(1);
        match self.fit(extent) {
            Some((Fit::Late, index)) => self.come_back(index, extent),
            Some((_, index)) => return Some(index),
            None => return known().or_else(|| self.begin(extent.start)),
        }
        None
    }

    /// Notes a write that the fast path has served. It begins no run. It may have overtaken some
    /// that are queued, so a short gap before it costs nothing.
    pub(super) fn note_hit(&mut self, extent: Extent) {
        if let Some(index) = self.find(|run| run.gap.covers(extent)) {
            return self.come_back(index, extent);
        }
        let is_close = |run: &WriteRun| {
            !run.credit.is_zero()
                && run.next <= extent.start
                && extent.start - run.next <= self.overtaking
        };
        let close = self.numbered().filter(|(_, run)| is_close(run));
        if let Some((index, _)) = close.max_by_key(|(_, run)| run.credit) {
            self.runs.edit(index, |run| run.next = extent.start);
            self.extend(index, extent);
        }
    }

    /// The run that a write fits best, if any.
    fn fit(&self, extent: Extent) -> Option<(Fit, usize)> {
        let at = extent.start;
        let fit = |run: &WriteRun| {
            if at < run.next {
                run.gap.covers(extent).then_some(Fit::Late)
            } else if at - run.next > WINDOW.min(self.home)
                || (at - run.next).times(RATE) >= run.credit
            {
                None
            } else {
                Some(if at == run.next {
                    Fit::Next
                } else {
                    Fit::Early
                })
            }
        };
        self.numbered()
            .filter_map(|(index, run)| Some((fit(run)?, index)))
            .min()
    }

    fn come_back(&mut self, index: usize, extent: Extent) {
        self.runs.edit(index, |run| {
            run.gap = Extent::between(extent.end(), run.gap.end());
            run.credit = (run.credit + extent.len.times(RATE + 1)).min(self.home);
            run.came_back = true;
        });
    }

    fn begin(&mut self, start: HostSector) -> Option<usize> {
        let free = self.numbered().filter(|(_, run)| run.wait.parked == 0);
        let (index, _) = free.min_by_key(|(_, run)| run.expiry)?;
        self.runs.set(
            index,
            WriteRun {
                start,
                next: start,
                ..WriteRun::default()
            },
        );
        Some(index)
    }

    /// Adds a write to a run. Returns the stream, if the run is now one.
    pub(super) fn extend(&mut self, index: usize, extent: Extent) -> Option<Stream> {
        let mut run = self.at(index);
        let gap = Extent::between(run.next, extent.start);
        if !gap.is_empty() {
            run.gap = gap;
        }
        run.credit = run.credit - gap.len.times(RATE) + extent.len;
        run.next = run.next.max(extent.end());
        // It may have reached a short run, which began with a write that came early.
        let is_early = |it: &WriteRun| {
            it.start == run.next
                && it.wait.parked == 0
                && !it.credit.is_zero()
                && it.next - it.start <= self.threshold
        };
        if let Some(other) = self.find(is_early) {
            (run.next, run.credit) = (self.at(other).next, run.credit + self.at(other).credit);
            self.runs.set(other, WriteRun::default());
        }
        run.credit = run.credit.min(self.home);
        run.expiry = self
            .clock
            .saturating_add(run.credit.count(CREDIT_PER_STRAY));
        self.runs.set(index, run);
        let is_fresh = !run.gap.is_empty() && extent.start - run.gap.end() < self.threshold;
        (run.credit >= self.threshold).then_some(Stream {
            start: run.start,
            reach: run.credit.times(RATE),
            may_come_back: run.came_back && is_fresh,
        })
    }

    /// Takes a stream's credit away, since copying for it has failed.
    pub(super) fn discredit(&mut self, stream: Stream) {
        let runs = self.runs.range_mut(0..RUNS).iter_mut();
        for run in runs.filter(|run| run.start == stream.start) {
            (run.start, run.credit) = (run.next, Sectors::ZERO);
        }
    }
}
