// SPDX-License-Identifier: GPL-2.0

//! The fixed pool of tasks, and how one waits for another.
//!
//! A task waits for a condition on the shared state. Whenever a task changes that state, all that
//! are waiting look at their conditions again, so no change needs to know who cares about it.

use super::engine::Engine;
use super::layout::Layout;
use super::plan::Plan;
use super::platform::{IoError, IoResult, Platform};
use super::state::State;
use core::future::{poll_fn, Future};
use core::pin::pin;
use core::task::Poll;

/// One of the engine's threads of control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Task(u8);

impl Task {
    /// Whoever awaits [`super::probe`], [`Engine::open`], [`Engine::drain`] or [`Engine::stop`].
    pub const CONTROL: Self = Self(0);
    /// Serves flushes and writes the log.
    pub const COMMITTER: Self = Self(1);
    /// Makes room in the cache.
    pub const CLEANER: Self = Self(2);
    /// Resets the zones that are no longer needed.
    pub const RECLAIMER: Self = Self(3);
    /// Keeps time.
    pub const MONITOR: Self = Self(4);
    /// Ends the wait of writes that came ahead of their stream.
    pub const SORTER: Self = Self(5);
    /// Serves the reads that are not remapped.
    pub const READER: Self = Self(6);
    const FIRST_WORKER: u8 = 7;
    /// How many deferred requests are served at once.
    pub const WORKERS: usize = 32;
    /// How many tasks there are.
    pub const COUNT: usize = Self::FIRST_WORKER as usize + Self::WORKERS;

    /// All but [`Task::CONTROL`].
    pub fn background() -> impl Iterator<Item = Self> {
        (1..Self::COUNT as u8).map(Self)
    }

    /// A number below [`Task::COUNT`].
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A set of tasks, as a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TaskSet(pub u64);

impl TaskSet {
    /// All of [`Task::background`].
    pub const BACKGROUND: Self = Self((1 << Task::COUNT) - 2);

    /// The set of one task.
    pub fn of(task: Task) -> Self {
        Self(1u64.wrapping_shl(task.0.into()))
    }

    /// Whether it holds none.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether it holds this one.
    pub fn contains(self, task: Task) -> bool {
        self.0 & Self::of(task).0 != 0
    }

    /// Adds a task.
    pub fn insert(&mut self, task: Task) {
        self.0 |= Self::of(task).0;
    }

    /// Takes a task out.
    pub fn remove(&mut self, task: Task) {
        self.0 &= !Self::of(task).0;
    }

    /// Takes the lowest task out.
    pub fn pop(&mut self) -> Option<Task> {
        let task = (!self.is_empty()).then(|| Task(self.0.trailing_zeros() as u8))?;
        self.remove(task);
        Some(task)
    }
}

/// Which tasks are asleep, and which are to be woken when the lock is dropped.
#[derive(Default)]
pub(super) struct Sleepers {
    waiting: TaskSet,
    idle: TaskSet,
    woken: TaskSet,
}

impl Sleepers {
    /// Has every waiting task look at its condition again.
    pub(super) fn wake_waiting(&mut self) {
        self.woken.0 |= core::mem::take(&mut self.waiting).0;
    }

    pub(super) fn wake(&mut self, task: Task) {
        self.woken.insert(task);
    }

    /// Notes that a worker has nothing to do.
    pub(super) fn rest(&mut self, worker: Task) {
        self.idle.insert(worker);
    }

    /// Notes that a worker has found work.
    pub(super) fn rise(&mut self, worker: Task) {
        self.idle.remove(worker);
    }

    pub(super) fn is_any_worker_busy(&self) -> bool {
        (self.idle.0.count_ones() as usize) < Task::WORKERS
    }

    pub(super) fn wake_one_worker(&mut self) {
        if let Some(worker) = self.idle.pop() {
            self.wake(worker);
        }
    }

    pub(super) fn wake_all_workers(&mut self) {
        self.woken.0 |= core::mem::take(&mut self.idle).0;
    }

    pub(super) fn take_woken(&mut self) -> TaskSet {
        core::mem::take(&mut self.woken)
    }
}

/// A task's handle on its engine.
pub struct Cx<'a, P: Platform, L: Layout<P>> {
    pub(super) engine: &'a Engine<P, L>,
    pub(super) task: Task,
}

impl<P: Platform, L: Layout<P>> Clone for Cx<'_, P, L> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform, L: Layout<P>> Copy for Cx<'_, P, L> {}

impl<'a, P: Platform, L: Layout<P>> Cx<'a, P, L> {
    pub(super) fn platform(self) -> &'a P {
        self.engine.platform()
    }

    pub(super) fn plan(self) -> &'a Plan {
        self.engine.plan()
    }

    /// Uses the state in a way that no other task waits for.
    pub(super) fn with<R>(self, f: impl FnOnce(&mut State<P, L>) -> R) -> R {
        self.engine.with(f)
    }

    /// Changes state that is not kept on the disk.
    pub(super) fn update<R>(self, f: impl FnOnce(&mut State<P, L>) -> R) -> R {
        self.with(|s| {
            s.core.sleepers.wake_waiting();
            f(s)
        })
    }

    /// Waits until `attempt` gives a value. It may change the state when it does.
    pub(super) fn wait<R, F>(self, mut attempt: F) -> impl Future<Output = R> + use<'a, P, L, R, F>
    where
        F: FnMut(&mut State<P, L>) -> Option<R>,
    {
        poll_fn(move |_| {
            self.with(|s| match attempt(s) {
                Some(value) => {
                    s.core.sleepers.wake_waiting();
                    Poll::Ready(value)
                }
                None => {
                    s.core.sleepers.waiting.insert(self.task);
                    Poll::Pending
                }
            })
        })
    }

    /// Lets the other tasks have a turn.
    pub(super) async fn pause(self) {
        let mut paused = false;
        poll_fn(|_| {
            if core::mem::replace(&mut paused, true) {
                return Poll::Ready(());
            }
            self.platform().wake(TaskSet::of(self.task));
            Poll::Pending
        })
        .await;
    }

    /// Lets time pass. Ends early if the volume halts.
    pub(super) async fn sleep(self, ms: u64) {
        self.sleep_until(ms, |_| false).await;
    }

    /// The same, but it also ends once something is so.
    pub(super) async fn sleep_until(self, ms: u64, is_so: impl Fn(&mut State<P, L>) -> bool) {
        let platform = self.platform();
        let deadline = platform.now_ms().saturating_add(ms);
        let mut halt = pin!(self.wait(|s| (s.core.halted() || is_so(s)).then_some(())));
        poll_fn(|context| match deadline.saturating_sub(platform.now_ms()) {
            0 => Poll::Ready(()),
            left => {
                platform.set_alarm(self.task, left);
                halt.as_mut().poll(context)
            }
        })
        .await;
    }

    /// Like [`Cx::wait`], but gives up once the volume has failed or is stopping.
    pub(super) async fn try_wait<R>(
        self,
        mut attempt: impl FnMut(&mut State<P, L>) -> Option<R>,
    ) -> IoResult<R> {
        self.wait(|s| {
            if s.core.halted() {
                return Some(Err(IoError));
            }
            attempt(s).map(Ok)
        })
        .await
    }

    /// Changes state that the log keeps, once no transaction is being encoded from it.
    ///
    /// Only a background task starts a transaction, so until the caller next awaits, it may go on
    /// making such changes.
    pub(super) async fn change<R>(self, mut f: impl FnMut(&mut State<P, L>) -> R) -> IoResult<R> {
        self.try_wait(|s| (!s.core.ledger.frozen()).then(|| f(s)))
            .await
    }
}
