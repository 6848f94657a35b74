// SPDX-License-Identifier: GPL-2.0

//! Which deferred requests must wait for which.
//!
//! A worker claims the units or blocks that its request touches as it takes it from the queue, and
//! goes ahead when no earlier claim conflicts. Claims are thus granted in the order of arrival, and
//! cannot deadlock. The fast path takes none.

use super::platform::{NoMemory, Platform};
use super::tables::Table;
use super::task::Task;
use super::units::{Extent, Sectors};

#[derive(Clone, Copy)]
struct Claim {
    ticket: u64,
    extent: Extent,
    units: Extent,
    /// It may go to a write pointer, so it also waits for the requests that lie here.
    follows: Extent,
}

pub(super) struct Claims<P: Platform> {
    claims: Table<P, usize, Option<Claim>>,
    tickets: u64,
}

impl<P: Platform> Claims<P> {
    pub(super) fn new(platform: &P) -> Result<Self, NoMemory> {
        Ok(Self {
            claims: Table::new(platform, Task::COUNT)?,
            tickets: 0,
        })
    }

    pub(super) fn stake(&mut self, task: Task, extent: Extent, unit: Sectors, follows: Extent) {
        self.tickets = self.tickets.wrapping_add(1);
        let claim = Claim {
            ticket: self.tickets,
            extent,
            units: extent.widen(unit),
            follows,
        };
        self.claims.set(task.index(), Some(claim));
    }

    pub(super) fn granted(&self, task: Task) -> bool {
        let Some(mine) = self.claims.at(task.index()) else {
            return true;
        };
        !self.claims.iter().flatten().any(|other| {
            other.ticket < mine.ticket
                && (other.units.overlaps(mine.units) || other.extent.overlaps(mine.follows))
        })
    }

    pub(super) fn release(&mut self, task: Task) {
        self.claims.set(task.index(), None);
    }
}
