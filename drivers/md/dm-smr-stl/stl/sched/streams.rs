// SPDX-License-Identifier: GPL-2.0

//! Finds the long runs among the host's writes.
//!
//! A run earns *credit* by its length, and loses it for gaps and for flushes, each of which would
//! cost it a commit. With enough credit it is a *stream*, for which copying part of a home pays.
//!
//! All of this is advice. A wrong guess costs copying, and never data.

use super::flushes::FLUSH_COST;
use crate::stl::base::{Extent, HostSector, Memory, NoMemory, Sectors, Table};
use crate::stl::plan::Plan;

/// The least number of runs that are followed. A volume that allows more streams follows as many.
const MIN_RUNS: u32 = 32;
/// How far ahead of its run a write may lie.
const WINDOW: Sectors = Sectors::mib(16);
/// A gap costs `RATE` times its length in credit, and credit pays for copying `RATE` times as much.
const RATE: u64 = 4;
/// A run is no stream while it may be one small file, and opens no front until it is twice as long.
/// The rule is for a cache that is a log, and so takes such a file at no further cost. Zones that
/// hold under eight of them are cheap to copy, and do without it.
const SMALL_FILE: Sectors = Sectors::mib(16);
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
    /// It is likely to go on for long enough to pay for a front.
    pub(crate) may_open_front: bool,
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
    /// The gaps that it has left before it was a stream, and not come back to.
    early_gaps: u8,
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
    /// No run has ever been begun from this one on.
    used: usize,
    /// Counts the writes that have been matched to a run.
    clock: u64,
    /// The least that any stream has.
    shortest: Sectors,
    threshold: Sectors,
    /// [`SMALL_FILE`], or nothing where that rule does not hold.
    small_file: Sectors,
    overtaking: Sectors,
    home: Sectors,
}

impl<M: Memory> WriteRuns<M> {
    /// For a volume that allows so many `streams`. Without any, it tracks no run and finds none.
    pub(super) fn new(memory: &M, plan: &Plan, streams: u32) -> Result<Self, NoMemory> {
        let (home, shortest) = (plan.home_size(), plan.params.unit.times(4));
        let small_file = SMALL_FILE.times((plan.has_rings() && home >= SMALL_FILE.times(8)).into());
        let count = match streams {
            0 => 0,
            _ => streams.min(plan.homes).max(MIN_RUNS),
        };
        Ok(Self {
            runs: Table::new(memory, count as usize)?,
            used: 0,
            clock: 0,
            shortest,
            threshold: Sectors(home.0 / 32).max(shortest).max(small_file),
            small_file,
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
        (0..self.used).map_while(|index| Some((index, self.runs.get(index)?)))
    }

    /// The runs whose gap holds a sector, or that it lies at most `ahead` of. Nearly every run fails
    /// this test, so the processor can predict it.
    fn near(&self, at: HostSector, ahead: Sectors) -> impl Iterator<Item = (usize, &WriteRun)> {
        self.numbered().filter(move |(_, run)| {
            at.0.wrapping_sub(run.next.0) <= ahead.0
                || at.0.wrapping_sub(run.gap.start.0) < run.gap.len.0
        })
    }

    fn find(&self, is: impl Fn(&WriteRun) -> bool) -> Option<usize> {
        self.numbered().find(|(_, run)| is(run)).map(|(at, _)| at)
    }

    /// Whether a sector lies a little ahead of a stream.
    pub(super) fn is_early(&self, run: &WriteRun, at: HostSector) -> bool {
        run.next < at && at - run.next <= WINDOW.min(self.home) && run.credit >= self.threshold
    }

    /// Charges every run for a flush.
    pub(super) fn note_flush(&mut self) {
        for run in self.runs.range_mut(0..self.used) {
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
        let is_close = |run: &WriteRun| {
            !run.credit.is_zero()
                && run.next <= extent.start
                && extent.start - run.next <= self.overtaking
        };
        let (mut late, mut closest) = (None, None::<(usize, Sectors)>);
        for (index, run) in self.near(extent.start, self.overtaking) {
            late = late.or(run.gap.covers(extent).then_some(index));
            if is_close(run) && closest.is_none_or(|(_, credit)| credit <= run.credit) {
                closest = Some((index, run.credit));
            }
        }
        if let Some(index) = late {
            self.come_back(index, extent);
        } else if let Some((index, _)) = closest {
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
        self.near(at, WINDOW)
            .filter_map(|(index, run)| Some((fit(run)?, index)))
            .min()
    }

    fn come_back(&mut self, index: usize, extent: Extent) {
        self.runs.edit(index, |run| {
            run.gap = Extent::between(extent.end(), run.gap.end());
            run.credit = (run.credit + extent.len.times(RATE + 1)).min(self.home);
            run.came_back = true;
            run.early_gaps = run.early_gaps.saturating_sub(run.gap.is_empty().into());
        });
    }

    fn begin(&mut self, start: HostSector) -> Option<usize> {
        let all = (0..self.runs.len()).map_while(|index| Some((index, self.runs.get(index)?)));
        let free = all.filter(|(_, run)| run.wait.parked == 0);
        let (index, _) = free.min_by_key(|(_, run)| run.expiry)?;
        self.used = self.used.max(index.saturating_add(1));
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

    /// The credit that makes a run a stream. One with gaps is most likely small files, which do not
    /// go on for long, and each gap would cost it a piece or a copy.
    fn needed(&self, run: &WriteRun) -> Sectors {
        let raised = self
            .threshold
            .times(u64::from(run.early_gaps).saturating_add(1));
        raised.min(Sectors(self.home.0 / 2)).max(self.threshold)
    }

    /// Adds a write to a run. Returns the stream, if the run is now one.
    pub(super) fn extend(&mut self, index: usize, extent: Extent) -> Option<Stream> {
        let mut run = self.at(index);
        let gap = Extent::between(run.next, extent.start);
        if !gap.is_empty() {
            run.gap = gap;
            let counts = run.credit < self.needed(&run);
            run.early_gaps = run.early_gaps.saturating_add(counts.into());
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
        (run.credit >= self.needed(&run)).then_some(Stream {
            start: run.start,
            reach: run.credit.times(RATE),
            may_come_back: run.came_back && is_fresh,
            may_open_front: run.credit >= self.small_file.times(2),
        })
    }

    /// What a write-zeroes is part of, if its run makes it part of `stream`. A long one need not
    /// earn its front: in the cache it would cost a merge all the same, and room besides.
    pub(super) fn for_zeros(&self, extent: Extent, stream: Option<Stream>) -> Option<Stream> {
        let alone = (extent.len >= self.shortest).then_some(extent.start);
        Some(Stream {
            start: stream.map(|it| it.start).or(alone)?,
            reach: self.home.times(RATE),
            may_come_back: false,
            may_open_front: true,
        })
    }

    /// Takes a stream's credit away, since copying for it has failed.
    pub(super) fn discredit(&mut self, stream: Stream) {
        let runs = self.runs.range_mut(0..self.runs.len()).iter_mut();
        for run in runs.filter(|run| run.start == stream.start) {
            (run.start, run.credit) = (run.next, Sectors::ZERO);
        }
    }
}
