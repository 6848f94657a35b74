// SPDX-License-Identifier: GPL-2.0

//! Which deferred requests must wait for which.
//!
//! A worker claims the units or blocks that its request touches as it takes it from the queue, and
//! goes ahead when no earlier claim conflicts. Claims are thus granted in the order of arrival, and
//! cannot deadlock. The fast path takes none.
//!
//! A claim covers its worker's backlog too. It grows only over units that no other claim has, so
//! that cannot overturn the order.

use crate::stl::base::{Extent, Memory, NoMemory, Sectors, Table};
use crate::stl::platform::{Command, Op, Task, Wake};

#[derive(Clone, Copy)]
struct Claim {
    arrival: u64,
    extent: Extent,
    units: Extent,
    /// It may go to a write pointer, so it also waits for the requests that lie here.
    follows: Extent,
    writes: bool,
}

pub(crate) struct Claims<M: Memory> {
    claims: Table<M, usize, Option<Claim>>,
    arrivals: u64,
}

impl<M: Memory> Claims<M> {
    pub(crate) fn new(memory: &M) -> Result<Self, NoMemory> {
        Ok(Self {
            claims: Table::new(memory, Task::COUNT)?,
            arrivals: 0,
        })
    }

    /// Claims the multiples of `unit` that a command touches. The task also waits for the requests
    /// that lie in `follows`.
    pub(crate) fn stake(&mut self, task: Task, command: Command, unit: Sectors, follows: Extent) {
        let Command { op, extent, .. } = command;
        self.arrivals = self.arrivals.wrapping_add(1);
        let claim = Claim {
            arrival: self.arrivals,
            extent,
            units: extent.widen(unit),
            follows,
            writes: op == Op::Write,
        };
        self.claims.set(task.index(), Some(claim));
    }

    /// Adds a write to the claim of the worker whose writes end where it starts, and returns that
    /// worker. `None` if there is none, if another claim has any of its units, or if a later one
    /// would then have to wait for it too.
    pub(crate) fn lengthen(&mut self, extent: Extent, unit: Sectors) -> Option<Task> {
        let (units, mut found) = (extent.widen(unit), None);
        for task in Task::background() {
            match self.claims.at(task.index()) {
                Some(it) if found.is_none() && it.writes && it.extent.end() == extent.start => {
                    found = Some((task, it));
                }
                Some(other) if other.units.overlaps(units) => return None,
                _ => {}
            }
        }
        let (task, mut claim) = found?;
        let waits = |it: &Claim| it.arrival > claim.arrival && it.follows.overlaps(extent);
        if self.claims.iter().flatten().any(waits) {
            return None;
        }
        claim.extent.len += extent.len;
        claim.units = claim.extent.widen(unit);
        self.claims.set(task.index(), Some(claim));
        Some(task)
    }

    /// Lets go of what lies before a worker's `next` write.
    pub(crate) fn advance(
        &mut self,
        task: Task,
        next: Extent,
        unit: Sectors,
        wake: &mut impl Wake,
    ) {
        wake.wake_waiting();
        if let Some(Some(claim)) = self.claims.get_mut(task.index()) {
            claim.extent = Extent::between(next.start, claim.extent.end());
            claim.units = claim.extent.widen(unit);
        }
    }

    /// Whether no earlier claim conflicts with this task's.
    pub(crate) fn granted(&self, task: Task) -> bool {
        let Some(mine) = self.claims.at(task.index()) else {
            return true;
        };
        !self.claims.iter().flatten().any(|other| {
            other.arrival < mine.arrival
                && (other.units.overlaps(mine.units) || other.extent.overlaps(mine.follows))
        })
    }

    pub(crate) fn release(&mut self, task: Task, wake: &mut impl Wake) {
        wake.wake_waiting();
        self.claims.set(task.index(), None);
    }
}
