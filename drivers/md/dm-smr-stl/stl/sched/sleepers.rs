// SPDX-License-Identifier: GPL-2.0

//! Which tasks are asleep, and which are to be woken when the lock is dropped.
//!
//! A task waits for a condition on the shared state. A change that may meet one wakes every waiting
//! task to test its own again, so no change needs to know who cares about it.

use crate::stl::platform::{Task, TaskSet, Wake};

#[derive(Default)]
pub(crate) struct Sleepers {
    /// Tasks that wait for a condition.
    waiting: TaskSet,
    /// Workers that have no request.
    idle: TaskSet,
    woken: TaskSet,
}

impl Wake for Sleepers {
    fn wake(&mut self, task: Task) {
        self.woken.insert(task);
    }

    fn wake_waiting(&mut self) {
        self.woken.0 |= core::mem::take(&mut self.waiting).0;
    }
}

impl Sleepers {
    /// Notes that a task waits for a condition.
    pub(crate) fn add_waiting(&mut self, task: Task) {
        self.waiting.insert(task);
    }

    /// Notes that a worker has nothing to do.
    pub(crate) fn set_idle(&mut self, worker: Task) {
        self.idle.insert(worker);
    }

    /// Notes that a worker has found work.
    pub(crate) fn set_busy(&mut self, worker: Task) {
        self.idle.remove(worker);
    }

    pub(crate) fn is_any_worker_busy(&self) -> bool {
        (self.idle.0.count_ones() as usize) < Task::WORKERS
    }

    pub(crate) fn wake_one_worker(&mut self) {
        if let Some(worker) = self.idle.pop() {
            self.wake(worker);
        }
    }

    pub(crate) fn wake_all_workers(&mut self) {
        self.woken.0 |= core::mem::take(&mut self.idle).0;
    }

    pub(crate) fn take_woken(&mut self) -> TaskSet {
        core::mem::take(&mut self.woken)
    }
}
