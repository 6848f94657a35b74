// SPDX-License-Identifier: GPL-2.0

//! The engine's fixed pool of tasks.

/// One of the engine's threads of control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Task(u8);

impl Task {
    /// Whoever awaits a probe, a start, a drain or a stop.
    pub const CONTROL: Self = Self(0);
    /// Serves flushes and writes the journal.
    pub const COMMITTER: Self = Self(1);
    /// Makes room in the cache.
    pub const CLEANER: Self = Self(2);
    /// Resets the zones that are no longer needed.
    pub const RECLAIMER: Self = Self(3);
    /// Keeps time.
    pub const MONITOR: Self = Self(4);
    /// Ends the wait of writes that came ahead of their stream, or stores those that were gathered.
    pub const SORTER: Self = Self(5);
    /// Serves the reads that are not remapped.
    pub const READER: Self = Self(6);
    /// Reads the data for a scrub.
    pub const SCRUBBER: Self = Self(7);
    const FIRST_WORKER: u8 = 8;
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

/// Takes note of wake-ups, which are delivered when the lock is dropped.
///
/// An operation that can end another task's wait takes one: `runtime` has the whole rule.
pub(crate) trait Wake {
    /// Wakes one task.
    fn wake(&mut self, task: Task);
    /// Wakes every task that waits for a condition, so that it tests the condition again.
    fn wake_waiting(&mut self);
}
