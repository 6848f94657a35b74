// SPDX-License-Identifier: GPL-2.0

//! The requests that wait for a worker, with each stream put back in order.
//!
//! A write that is a little ahead of its stream is *parked* until those before it have come. If
//! they do not come soon, the gap is taken to be real.

use super::queues::Queues;
use super::sleepers::Sleepers;
use super::streams::{Stream, WriteRuns};
use crate::stl::base::{Extent, HostSector, NoMemory, Sectors};
use crate::stl::plan::Plan;
use crate::stl::platform::{Command, Op, Platform, Request, Task, Urgency, Wake};

/// One entry is kept for a write that does not wait, but must follow those that do.
const PARKED: usize = 128;
/// How many ticks a write waits while its stream stands still: if the last wait paid, and if not.
const TICKS: (u8, u8) = (10, 2);
/// A stream that keeps waiting in vain does so only once in this many sectors.
const WAIT_INTERVAL: Sectors = Sectors::mib(8);

struct Parked<P: Platform> {
    request: P::Request,
    extent: Extent,
    run: usize,
    ticks_left: u8,
    /// Where its run was at the last tick.
    seen: HostSector,
}

pub(crate) struct Intake<P: Platform> {
    queue: Queues<P>,
    runs: WriteRuns<P>,
    parked: P::Array<Option<Parked<P>>>,
    parked_count: usize,
    /// The queue has moved since the last tick.
    moved: bool,
    granule: Sectors,
}

impl<P: Platform> Intake<P> {
    pub(crate) fn new(platform: &P, plan: &Plan, streams: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            queue: Queues::default(),
            runs: WriteRuns::new(platform, plan, streams)?,
            parked: platform.array(if streams > 0 { PARKED } else { 0 })?,
            parked_count: 0,
            moved: false,
            granule: platform.geometry().write_granule,
        })
    }

    pub(crate) fn has_parked(&self) -> bool {
        self.parked_count > 0
    }

    /// The urgency of the request that a task serves.
    pub(crate) fn urgency_of(&self, task: Task) -> Urgency {
        self.queue.urgency_of(task)
    }

    /// Notes the urgency of the request that a worker now serves, if any. A request that was held
    /// back may then get a worker too.
    pub(crate) fn assign(
        &mut self,
        worker: Task,
        urgency: Option<Urgency>,
        sleepers: &mut Sleepers,
    ) {
        self.queue.assign(worker, urgency);
        if urgency.is_some() && self.queue.has_buffered() {
            sleepers.wake_one_worker();
        }
    }

    /// Charges every run for a flush.
    pub(crate) fn note_flush(&mut self) {
        self.runs.note_flush();
    }

    /// Takes a stream's credit away, since copying for it has failed.
    pub(crate) fn discredit(&mut self, stream: Stream) {
        self.runs.discredit(stream);
    }

    /// Whether a zone could take an extent as it is.
    fn is_aligned(&self, extent: Extent) -> bool {
        extent.widen(self.granule) == extent
    }

    /// Wakes a worker to look whether a parked write is due.
    fn poll_parked(&self, sleepers: &mut Sleepers) {
        if self.parked_count > 0 {
            sleepers.wake_one_worker();
        }
    }

    /// Notes a write that the fast path has served.
    pub(crate) fn note_hit(&mut self, extent: Extent, sleepers: &mut Sleepers) {
        if self.is_aligned(extent) {
            self.runs.note_hit(extent);
            self.poll_parked(sleepers);
        }
    }

    pub(crate) fn push(&mut self, request: P::Request, sleepers: &mut Sleepers) {
        self.queue.push(request);
        sleepers.wake_one_worker();
    }

    /// Takes the next request, and tells of any stream that it is part of.
    pub(crate) fn pop(&mut self, sleepers: &mut Sleepers) -> Option<(P::Request, Option<Stream>)> {
        let (request, run) = loop {
            if let Some(due) = self.take_due() {
                break (due.request, Some(due.run));
            }
            let request = self.queue.pop()?;
            self.moved = true;
            let Some(run) = self.run_of(request.command()) else {
                break (request, None);
            };
            match self.park(request, run) {
                Some(request) => break (request, Some(run)),
                None => sleepers.wake(Task::SORTER),
            }
        };
        self.poll_parked(sleepers);
        let Command { op, extent, .. } = request.command();
        let mut stream = run.and_then(|run| self.runs.extend(run, extent));
        if op == Op::WriteZeroes && run.is_some() {
            stream = self.runs.for_zeros(extent, stream);
        }
        Some((request, stream))
    }

    fn run_of(&mut self, Command { op, extent, .. }: Command) -> Option<usize> {
        let writes = matches!(op, Op::Write | Op::WriteZeroes);
        (writes && !extent.is_empty() && self.is_aligned(extent)).then_some(())?;
        self.runs.assign(extent, || {
            let mut parked = (0..self.parked_count).zip(self.parked.iter().flatten());
            parked
                .find(|(_, it)| it.extent.end() == extent.start)
                .map(|(_, it)| it.run)
        })
    }

    /// Gives the request back, unless it is to wait or to follow others that do.
    fn park(&mut self, request: P::Request, index: usize) -> Option<P::Request> {
        let (Command { extent, fua, .. }, run) = (request.command(), self.runs.at(index));
        let waits = !fua
            && self.runs.is_early(&run, extent.start)
            && run.next >= run.wait.resumes
            && self.parked_count < PARKED - 1;
        let wanted = waits || (run.wait.parked > 0 && extent.start > run.next);
        let entry = wanted.then(|| self.parked.iter_mut().find(|entry| entry.is_none()));
        let Some(entry) = entry.flatten() else {
            return Some(request);
        };
        *entry = Some(Parked {
            request,
            extent,
            run: index,
            ticks_left: if run.wait.misses == 0 {
                TICKS.0
            } else {
                TICKS.1
            },
            seen: run.next,
        });
        self.parked_count = self.parked_count.saturating_add(1);
        self.runs.edit_wait(index, |wait| {
            wait.parked = wait.parked.saturating_add(1);
            if !waits {
                wait.given_up = wait.given_up.max(extent.end());
            }
        });
        None
    }

    /// Takes the lowest parked write that is due.
    fn take_due(&mut self) -> Option<Parked<P>> {
        (self.parked_count > 0).then_some(())?;
        let due_at = |entry: &Option<Parked<P>>| {
            let (start, run) = entry
                .as_ref()
                .filter(|it| self.queue.has_worker_for(it.request.urgency()))
                .map(|it| (it.extent.start, self.runs.at(it.run)))?;
            (start <= run.next || start < run.wait.given_up).then_some(start)
        };
        let entries = self
            .parked
            .iter_mut()
            .filter_map(|entry| Some((due_at(entry)?, entry)));
        let due = entries.min_by_key(|(start, _)| *start)?.1.take()?;
        self.parked_count = self.parked_count.saturating_sub(1);
        let was_gap = due.extent.start > self.runs.at(due.run).next;
        self.runs.edit_wait(due.run, |wait| {
            wait.parked = wait.parked.saturating_sub(1);
            if was_gap && due.ticks_left == 0 {
                wait.misses = wait.misses.saturating_add(1);
                if wait.misses > 1 {
                    wait.resumes = due.extent.end() + WAIT_INTERVAL;
                }
            } else if due.extent.start >= wait.given_up {
                wait.misses = 0;
            }
        });
        Some(due)
    }

    /// Counts a tick against each parked write whose stream has stood still. While the workers take
    /// nothing from the queue, what it waits for may be there.
    pub(crate) fn tick(&mut self, sleepers: &mut Sleepers) {
        if !core::mem::take(&mut self.moved) && !self.queue.is_empty() {
            return;
        }
        for parked in self.parked.iter_mut().flatten() {
            let next = self.runs.at(parked.run).next;
            if core::mem::replace(&mut parked.seen, next) == next {
                parked.ticks_left = parked.ticks_left.saturating_sub(1);
            }
        }
        self.release(sleepers);
    }

    /// Ends the wait of every parked write.
    pub(crate) fn give_up(&mut self, sleepers: &mut Sleepers) {
        self.parked
            .iter_mut()
            .flatten()
            .for_each(|parked| parked.ticks_left = 0);
        self.release(sleepers);
    }

    /// Ends the wait of each write that has no ticks left, and of those before it.
    fn release(&mut self, sleepers: &mut Sleepers) {
        for parked in self.parked.iter().flatten().filter(|it| it.ticks_left == 0) {
            let end = parked.extent.end();
            self.runs
                .edit_wait(parked.run, |wait| wait.given_up = wait.given_up.max(end));
            sleepers.wake_one_worker();
        }
    }
}
