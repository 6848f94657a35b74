// SPDX-License-Identifier: GPL-2.0

//! For layouts that must know what lies around each write: tasks write in turn, and can wait for the
//! reads that an earlier map routed.

use super::engine::Pinned;
use super::layout::Layout;
use super::platform::{IoError, IoResult, Platform};
use super::task::Cx;

#[derive(Default)]
pub(super) struct Turn {
    tickets: u64,
    serving: u64,
    /// Reads in flight, by the period in which they were routed. Only the holder starts another.
    readers: [u32; 2],
    period: bool,
}

impl Turn {
    /// Whether any task has the turn, or waits for it.
    pub(super) fn is_taken(&self) -> bool {
        self.tickets != self.serving
    }

    fn readers(&mut self, period: bool) -> &mut u32 {
        let [even, odd] = &mut self.readers;
        if period {
            odd
        } else {
            even
        }
    }

    pub(super) fn pin(&mut self) -> Pinned {
        let readers = self.readers(self.period);
        *readers = readers.saturating_add(1);
        Pinned::Period(self.period)
    }

    /// Returns whether the holder may be waiting for that.
    pub(super) fn unpin(&mut self, period: bool) -> bool {
        let readers = self.readers(period);
        *readers = readers.saturating_sub(1);
        *readers == 0 && period != self.period
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Waits for the turn. If the volume halts first, later tickets are void as well.
    pub(super) async fn take_turn(self) -> IoResult {
        let ticket = self.with(|s| {
            let next = s.core.turn.tickets.wrapping_add(1);
            core::mem::replace(&mut s.core.turn.tickets, next)
        });
        self.try_wait(|s| (s.core.turn.serving == ticket).then_some(()))
            .await
    }

    pub(super) fn leave_turn(self) {
        self.update(|s| s.core.turn.serving = s.core.turn.serving.wrapping_add(1));
    }

    /// Waits, holding the turn, for the reads that have been routed so far.
    pub(super) async fn await_readers(self) -> IoResult {
        let old = self.with(|s| {
            s.core.turn.period ^= true;
            !s.core.turn.period
        });
        self.try_wait(|s| (*s.core.turn.readers(old) == 0).then_some(()))
            .await
    }

    /// Waits, without the turn, until cleaning has made room. Fails if it gives up.
    pub(super) async fn await_room(self, has_room: impl Fn(&L) -> bool) -> IoResult {
        let stalls = self.with(|s| s.core.cleaner.stalls());
        self.try_wait(|s| match has_room(&s.layout) {
            true => Some(Ok(())),
            false => (!s.core.demand_cleaning(stalls)).then_some(Err(IoError)),
        })
        .await?
    }
}
