// SPDX-License-Identifier: GPL-2.0

//! Who polls the engine's tasks, keeps its time and hears its events.

use crate::{Event, Task, TaskSet};
use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

const NS_PER_MS: u64 = 1_000_000;

/// The part of a [`Platform`](crate::Platform) that runs the tasks.
pub trait Scheduler {
    /// Has these tasks polled again.
    fn wake(&self, tasks: TaskSet);
    /// Has a task polled again after a delay, or sooner.
    fn set_alarm(&self, task: Task, delay_ms: u64);
    /// A clock that never goes back.
    fn now_ms(&self) -> u64;
    /// Tells the operator.
    fn notify(&self, event: Event);
}

/// A scheduler that only takes notes, for a loop that polls the tasks itself. Its clock counts
/// nanoseconds, and moves only when it is told to.
#[derive(Default)]
pub struct Simple {
    woken: Cell<TaskSet>,
    now: Cell<u64>,
    /// When the earliest alarm rings, and all who have set one.
    alarm: Cell<Option<(u64, TaskSet)>>,
    events: RefCell<Vec<Event>>,
}

impl Simple {
    /// The tasks that have been woken since the last call.
    pub fn take_woken(&self) -> TaskSet {
        self.woken.take()
    }

    /// What the engine has told the operator since the last call.
    pub fn take_events(&self) -> Vec<Event> {
        self.events.take()
    }

    /// The time, in nanoseconds.
    pub fn now(&self) -> u64 {
        self.now.get()
    }

    /// Moves the clock on to `time`.
    pub fn advance_to(&self, time: u64) {
        self.now.set(time.max(self.now()));
    }

    /// The time for which the alarm is set.
    pub fn alarm(&self) -> Option<u64> {
        self.alarm.get().map(|(at, _)| at)
    }

    /// Moves the clock on to the alarm and wakes its tasks, if it is set for a time that `is_due`.
    pub fn ring(&self, is_due: impl FnOnce(u64) -> bool) -> bool {
        let Some((at, tasks)) = self.alarm.get().filter(|&(at, _)| is_due(at)) else {
            return false;
        };
        self.alarm.set(None);
        self.advance_to(at);
        self.wake(tasks);
        true
    }
}

impl Scheduler for Simple {
    fn wake(&self, tasks: TaskSet) {
        self.woken.set(TaskSet(self.woken.get().0 | tasks.0));
    }

    fn set_alarm(&self, task: Task, delay_ms: u64) {
        let (at, mut tasks) = self.alarm.get().unwrap_or((u64::MAX, TaskSet::default()));
        tasks.insert(task);
        self.alarm
            .set(Some((at.min(self.now() + delay_ms * NS_PER_MS), tasks)));
    }

    fn now_ms(&self) -> u64 {
        self.now() / NS_PER_MS
    }

    fn notify(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }
}
