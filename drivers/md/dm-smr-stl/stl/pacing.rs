// SPDX-License-Identifier: GPL-2.0

//! Admits writers to the cache, in order within each urgency, at the pace of cleaning.
//!
//! A merge frees its slots all at once, seconds after it starts. Writers have a budget for it, such as
//! half of the room at its start, and get a share for each chunk that it copies. While that is more than the
//! merge frees, the room shrinks and writers slow down, until the two rates meet.

use super::layout::Layout;
use super::platform::{IoError, IoResult, Platform};
use super::state::State;
use super::task::Cx;
use super::urgency::{Lanes, Urgency};

#[derive(Clone, Copy)]
struct Allowance {
    budget: u64,
    granted: u64,
    taken: u64,
}

#[derive(Default)]
struct Line {
    tickets: u64,
    serving: u64,
}

impl Line {
    fn has_waiters(&self) -> bool {
        self.tickets != self.serving
    }
}

#[derive(Default)]
pub(super) struct Pacing {
    lines: Lanes<Line>,
    /// Of the last writer that was let in.
    last: Urgency,
    allowance: Option<Allowance>,
}

impl Pacing {
    pub(super) fn begin(&mut self, budget: u64) {
        self.allowance = Some(Allowance {
            budget,
            granted: 0,
            taken: 0,
        });
    }

    /// Grants the share of a job of which so much is `done`.
    pub(super) fn advance(&mut self, done: u64, total: u64) {
        if let Some(allowance) = &mut self.allowance {
            allowance.granted = done
                .saturating_mul(allowance.budget)
                .checked_div(total)
                .unwrap_or(0);
        }
    }

    /// Lets one more writer in, whatever those before it have taken.
    pub(super) fn allow_one(&mut self) {
        if let Some(allowance) = &mut self.allowance {
            allowance.granted = allowance.granted.max(allowance.taken);
        }
    }

    /// Whether a writer is waiting.
    pub(super) fn is_awaited(&self) -> bool {
        self.lines.any(Line::has_waiters)
    }

    pub(super) fn end(&mut self) {
        self.allowance = None;
    }

    pub(super) fn allows(&self) -> bool {
        self.allowance.is_none_or(|a| a.taken <= a.granted)
    }

    fn take_ticket(&mut self, urgency: Urgency) -> u64 {
        let line = self.lines.get_mut(urgency);
        let ticket = line.tickets;
        line.tickets = ticket.wrapping_add(1);
        ticket
    }

    fn is_next(&self, urgency: Urgency, ticket: u64) -> bool {
        let mut turns = self.last.turns_after().into_iter();
        self.lines.get(urgency).serving == ticket
            && turns.find(|&it| self.lines.get(it).has_waiters()) == Some(urgency)
    }

    fn serve(&mut self, urgency: Urgency, cost: u64) {
        let line = self.lines.get_mut(urgency);
        (line.serving, self.last) = (line.serving.wrapping_add(1), urgency);
        if let Some(allowance) = &mut self.allowance {
            allowance.taken = allowance.taken.saturating_add(cost);
        }
    }
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// Sets going whatever will free a slot. False if cleaning has given up since `stalls`.
    fn seek_room(&mut self, stalls: u64) -> bool {
        let usage = self.layout.usage();
        if usage.free == 0 && usage.releasing > 0 {
            self.core.want_commit();
        }
        usage.room() > 0 || self.core.demand_cleaning(stalls)
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Waits for this task's turn, then until `take` gets a slot, and says what that costs.
    ///
    /// Fails rather than waits if the cache is full of buckets that cannot be cleaned.
    pub(super) async fn admit<R>(
        self,
        mut take: impl FnMut(&mut State<P, L>) -> Option<(R, u64)>,
    ) -> IoResult<R> {
        let (urgency, ticket, stalls) = self.with(|s| {
            let urgency = s.core.intake.queue.urgency_of(self.task);
            let cleaner = &mut s.core.cleaner;
            (
                urgency,
                cleaner.pacing.take_ticket(urgency),
                cleaner.stalls(),
            )
        });
        self.try_wait(|s| {
            let pacing = &s.core.cleaner.pacing;
            if !pacing.is_next(urgency, ticket) || !pacing.allows() {
                return None;
            }
            let taken = take(s);
            if taken.is_none() && s.seek_room(stalls) {
                return None;
            }
            s.core
                .cleaner
                .pacing
                .serve(urgency, taken.as_ref().map_or(0, |&(_, cost)| cost));
            Some(taken.map(|(taken, _)| taken).ok_or(IoError))
        })
        .await?
    }
}
