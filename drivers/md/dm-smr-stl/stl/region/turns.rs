// SPDX-License-Identifier: GPL-2.0

//! Keeps the writers of a log in order, for a layout that has no admission of its own.
//!
//! Tasks are polled by their numbers. While room comes a record at a time, the first would otherwise
//! get all of it.

use crate::stl::platform::{Task, TaskSet, Wake};

/// The workers that wait to open a batch, which they do in rotation.
#[derive(Default)]
pub(super) struct Rotation {
    waiting: TaskSet,
    /// The number from which on the next is looked for.
    from: u32,
}

impl Rotation {
    /// Whether it is a worker's turn. It waits from now until it leaves.
    pub(super) fn ask(&mut self, task: Task) -> bool {
        self.waiting.insert(task);
        let distance = |set: TaskSet| set.0.rotate_right(self.from).trailing_zeros();
        distance(TaskSet::of(task)) == distance(self.waiting)
    }

    /// Ends a worker's wait, in which it may have `opened` a batch.
    pub(super) fn leave(&mut self, task: Task, opened: bool, wake: &mut impl Wake) {
        self.waiting.remove(task);
        if opened {
            self.from = (task.index() as u32).wrapping_add(1);
        }
        if !self.waiting.is_empty() {
            wake.wake_waiting();
        }
    }
}
