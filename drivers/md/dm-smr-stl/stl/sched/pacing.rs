// SPDX-License-Identifier: GPL-2.0

//! Admits writers to the cache, in order within each urgency, at the pace of cleaning.
//!
//! A merge frees its slots all at once, seconds after it starts. Writers have a budget for that
//! time, such as half of the room at its start, and get a share of it for each chunk that is
//! copied. While the budget is more than a merge frees, the room shrinks and writers slow down,
//! until the two rates meet.

use super::lanes::Lanes;
use super::locks::{Ticket, TicketLock};
use crate::stl::platform::{Urgency, Wake};

#[derive(Clone, Copy)]
struct Budget {
    total: u64,
    granted: u64,
    taken: u64,
}

#[derive(Default)]
pub(crate) struct Pacing {
    queues: Lanes<TicketLock>,
    /// Of the last writer that was let in.
    last: Urgency,
    /// Writers are held back only while there is one.
    budget: Option<Budget>,
}

impl Pacing {
    /// Starts a job of the cleaner's, during which writers may take `total`.
    pub(crate) fn begin(&mut self, total: u64) {
        self.budget = Some(Budget {
            total,
            granted: 0,
            taken: 0,
        });
    }

    /// Starts a job during which writers are not held back.
    pub(crate) fn begin_unpaced(&mut self) {
        self.budget = None;
    }

    /// Grants writers `done`/`total` of their budget. The cleaner's next wait wakes them.
    pub(crate) fn advance(&mut self, done: u64, total: u64) {
        if let Some(budget) = &mut self.budget {
            budget.granted = done
                .saturating_mul(budget.total)
                .checked_div(total)
                .unwrap_or(0);
        }
    }

    /// Lets one more writer in, whatever those before it have taken.
    pub(crate) fn allow_one(&mut self, wake: &mut impl Wake) {
        if let Some(budget) = &mut self.budget {
            budget.granted = budget.granted.max(budget.taken);
        }
        wake.wake_waiting();
    }

    /// Ends the job.
    pub(crate) fn end(&mut self, wake: &mut impl Wake) {
        self.budget = None;
        wake.wake_waiting();
    }

    /// Whether a writer is waiting.
    pub(crate) fn is_awaited(&self) -> bool {
        self.queues.any(TicketLock::is_taken)
    }

    /// Whether writers have taken no more than they were granted.
    pub(crate) fn allows(&self) -> bool {
        self.budget.is_none_or(|it| it.taken <= it.granted)
    }

    /// Joins the queue for an urgency.
    pub(crate) fn ask(&mut self, urgency: Urgency) -> Ticket {
        self.queues.get_mut(urgency).ask()
    }

    /// Whether the writer with this ticket may go now.
    pub(crate) fn admits(&self, urgency: Urgency, ticket: Ticket) -> bool {
        let mut turns = self.last.turns_after().into_iter();
        self.queues.get(urgency).is_granted(ticket)
            && turns.find(|&it| self.queues.get(it).is_taken()) == Some(urgency)
            && self.allows()
    }

    /// Charges `cost` for the writer that was admitted, and lets the next one go.
    pub(crate) fn charge(&mut self, urgency: Urgency, cost: u64, wake: &mut impl Wake) {
        self.queues.get_mut(urgency).release(wake);
        self.last = urgency;
        if let Some(budget) = &mut self.budget {
            budget.taken = budget.taken.saturating_add(cost);
        }
    }
}
