// SPDX-License-Identifier: GPL-2.0

//! The deferred requests that no worker has looked at yet, by their urgency.
//!
//! The queues take turns, and the less urgent ones get only some of the workers. So however much
//! writeback waits, a synchronous write finds a worker at once.

use super::lanes::Lanes;
use crate::stl::platform::{Platform, Queue, Request, Task, TaskSet, Urgency};

/// The most workers for [`Urgency::Writeback`], and for that and [`Urgency::Sync`] together.
const WRITEBACK_WORKERS: usize = Task::WORKERS / 2;
const BUFFERED_WORKERS: usize = Task::WORKERS * 3 / 4;

pub(super) struct Queues<P: Platform> {
    queues: Lanes<P::Queue>,
    /// The workers that serve each.
    workers: Lanes<TaskSet>,
    last: Urgency,
}

impl<P: Platform> Default for Queues<P> {
    fn default() -> Self {
        Self {
            queues: Lanes::default(),
            workers: Lanes::default(),
            last: Urgency::default(),
        }
    }
}

impl<P: Platform> Queues<P> {
    pub(super) fn is_empty(&self) -> bool {
        !self.queues.any(|queue| !queue.is_empty())
    }

    pub(super) fn push(&mut self, request: P::Request) {
        self.queues.get_mut(request.urgency()).push(request);
    }

    /// Whether a request of this kind may have another worker.
    pub(super) fn has_worker_for(&self, urgency: Urgency) -> bool {
        let busy = |urgency| self.workers.get(urgency).0;
        let writeback = busy(Urgency::Writeback);
        let buffered = writeback | busy(Urgency::Sync);
        match urgency {
            Urgency::Direct => true,
            Urgency::Writeback if writeback.count_ones() as usize >= WRITEBACK_WORKERS => false,
            _ => (buffered.count_ones() as usize) < BUFFERED_WORKERS,
        }
    }

    fn is_ready(&self, urgency: Urgency) -> bool {
        !self.queues.get(urgency).is_empty() && self.has_worker_for(urgency)
    }

    /// Whether a request that may have been held back can now have a worker.
    pub(super) fn has_buffered(&self) -> bool {
        self.is_ready(Urgency::Sync) || self.is_ready(Urgency::Writeback)
    }

    pub(super) fn pop(&mut self) -> Option<P::Request> {
        let mut turns = self.last.turns_after().into_iter();
        self.last = turns.find(|&urgency| self.is_ready(urgency))?;
        self.queues.get_mut(self.last).pop()
    }

    /// Notes what kind of request a worker serves, if any.
    pub(super) fn assign(&mut self, worker: Task, urgency: Option<Urgency>) {
        self.workers.get_mut(self.urgency_of(worker)).remove(worker);
        if let Some(urgency) = urgency {
            self.workers.get_mut(urgency).insert(worker);
        }
    }

    pub(super) fn urgency_of(&self, task: Task) -> Urgency {
        let mut kinds = [Urgency::Sync, Urgency::Writeback].into_iter();
        let found = kinds.find(|&urgency| self.workers.get(urgency).contains(task));
        found.unwrap_or_default()
    }
}
