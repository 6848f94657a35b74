// SPDX-License-Identifier: GPL-2.0

//! The requests that wait for a worker, with each stream put back in order.
//!
//! A write that is a little ahead of its stream is *parked* until those before it have come. If they
//! do not come soon, the gap is taken to be real.

use super::layout::Layout;
use super::plan::Plan;
use super::platform::{Command, NoMemory, Op, Platform, Request};
use super::queues::Queues;
use super::runs::{Runs, Stream};
use super::task::{Cx, Sleepers, Task};
use super::units::{Extent, HostSector, Sectors};
use core::future::poll_fn;
use core::task::Poll;

/// One place is kept for a write that does not wait, but must follow those that do.
const PARKED: usize = 128;
const TICK_MS: u64 = 5;
/// How many ticks a write waits while its stream stands still: if the last wait paid, and if not.
const TICKS: (u8, u8) = (10, 2);
/// A stream that keeps waiting in vain does so only once in so much.
const PATIENCE: Sectors = Sectors::mib(8);

struct Parked<P: Platform> {
    request: P::Request,
    extent: Extent,
    run: usize,
    ticks_left: u8,
    /// Where its run was at the last tick.
    seen: HostSector,
}

pub(super) struct Intake<P: Platform> {
    pub(super) queue: Queues<P>,
    pub(super) runs: Runs<P>,
    parked: P::Array<Option<Parked<P>>>,
    parked_count: usize,
    /// The queue has moved since the last tick.
    moved: bool,
    granule: Sectors,
}

impl<P: Platform> Intake<P> {
    pub(super) fn new(platform: &P, plan: &Plan, streams: bool) -> Result<Self, NoMemory> {
        Ok(Self {
            queue: Queues::default(),
            runs: Runs::new(platform, plan, streams)?,
            parked: platform.array(if streams { PARKED } else { 0 })?,
            parked_count: 0,
            moved: false,
            granule: platform.geometry().write_granule,
        })
    }

    /// Whether a zone could take an extent as it is.
    fn is_aligned(&self, extent: Extent) -> bool {
        extent.widen(self.granule) == extent
    }

    /// Has a worker look whether the turn of a parked write has come.
    fn stir(&self, sleepers: &mut Sleepers) {
        if self.parked_count > 0 {
            sleepers.wake_one_worker();
        }
    }

    /// Notes a write that the fast path has served.
    pub(super) fn note_hit(&mut self, extent: Extent, sleepers: &mut Sleepers) {
        if self.is_aligned(extent) {
            self.runs.note_hit(extent);
            self.stir(sleepers);
        }
    }

    pub(super) fn push(&mut self, request: P::Request, sleepers: &mut Sleepers) {
        self.queue.push(request);
        sleepers.wake_one_worker();
    }

    /// Takes the next request, and tells of any stream that it is part of.
    pub(super) fn pop(&mut self, sleepers: &mut Sleepers) -> Option<(P::Request, Option<Stream>)> {
        let (request, run) = loop {
            if let Some(due) = self.take_due() {
                break (due.request, Some(due.run));
            }
            let request = self.queue.pop()?;
            self.moved = true;
            let Some(run) = self.place(request.command()) else {
                break (request, None);
            };
            match self.park(request, run) {
                Some(request) => break (request, Some(run)),
                None => sleepers.wake(Task::SORTER),
            }
        };
        self.stir(sleepers);
        let stream = run.and_then(|run| self.runs.extend(run, request.command().extent));
        Some((request, stream))
    }

    fn place(&mut self, Command { op, extent, .. }: Command) -> Option<usize> {
        (op == Op::Write && !extent.is_empty() && self.is_aligned(extent)).then_some(())?;
        self.runs.place(extent, || {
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
        let place = wanted.then(|| self.parked.iter_mut().find(|place| place.is_none()));
        let Some(place) = place.flatten() else {
            return Some(request);
        };
        *place = Some(Parked {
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

    /// Takes the lowest parked write whose turn has come.
    fn take_due(&mut self) -> Option<Parked<P>> {
        (self.parked_count > 0).then_some(())?;
        let due_at = |place: &Option<Parked<P>>| {
            let (start, run) = place
                .as_ref()
                .filter(|it| self.queue.has_worker_for(it.request.urgency()))
                .map(|it| (it.extent.start, self.runs.at(it.run)))?;
            (start <= run.next || start < run.wait.given_up).then_some(start)
        };
        let places = self
            .parked
            .iter_mut()
            .filter_map(|place| Some((due_at(place)?, place)));
        let due = places.min_by_key(|(start, _)| *start)?.1.take()?;
        self.parked_count = self.parked_count.saturating_sub(1);
        let was_gap = due.extent.start > self.runs.at(due.run).next;
        self.runs.edit_wait(due.run, |wait| {
            wait.parked = wait.parked.saturating_sub(1);
            if was_gap && due.ticks_left == 0 {
                wait.misses = wait.misses.saturating_add(1);
                if wait.misses > 1 {
                    wait.resumes = due.extent.end() + PATIENCE;
                }
            } else if due.extent.start >= wait.given_up {
                wait.misses = 0;
            }
        });
        Some(due)
    }

    /// Counts a tick against each parked write whose stream has stood still. While the workers take
    /// nothing from the queue, what it waits for may be there.
    fn tick(&mut self, sleepers: &mut Sleepers) {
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

    fn give_up(&mut self, sleepers: &mut Sleepers) {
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

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// The sorter: ends the wait of parked writes.
    pub(super) async fn run_sorter(self) {
        let has_work = |_: &mut core::task::Context<'_>| {
            self.with(|s| match s.core.intake.parked_count {
                0 if s.core.stopping() => Poll::Ready(false),
                0 => Poll::Pending,
                _ if s.core.halted() => {
                    s.core.intake.give_up(&mut s.core.sleepers);
                    Poll::Pending
                }
                _ => Poll::Ready(true),
            })
        };
        while poll_fn(has_work).await {
            self.sleep(TICK_MS).await;
            self.with(|s| s.core.intake.tick(&mut s.core.sleepers));
        }
    }
}
