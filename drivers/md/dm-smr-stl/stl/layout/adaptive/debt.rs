// SPDX-License-Identifier: GPL-2.0

//! Paces writers by the log's space, once that is short.
//!
//! Space comes back in two steps: a merge leaves it dead, and compaction makes room of it. Each
//! byte that is written owes both, and the cleaner pays that debt off as time passes. The jobs
//! differ a lot in what they free, and a merge in the inner zones takes twice as long as one in the
//! outer. So the rate is that of the last few dozen jobs together, and the room that is left evens
//! out the difference. Each write then waits about as long as the one before. One that still waits
//! too long is let off the rest, while there is room to spare.

use crate::stl::base::Sectors;

/// A job's weight in the averages shrinks by 1/`MEMORY` with each later job.
const MEMORY: u64 = 32;
/// The time of a unit of work on a disk, until one has been measured.
const USUAL_MS: u64 = 4;
/// No write is to wait 5 s. This leaves time for the cleaner's next step, and for the write itself.
const DEADLINE_MS: u64 = 4600;

/// What a job does for the log's space.
#[derive(Clone, Copy, Default)]
pub(super) struct Yield {
    /// Made dead by a merge.
    pub(super) dead: Sectors,
    /// Made free by compaction.
    pub(super) room: Sectors,
}

/// A ratio of two sums, in which the past fades.
#[derive(Default)]
struct Ratio {
    over: u64,
    under: u64,
}

impl Ratio {
    fn add(&mut self, over: u64, under: u64) {
        // Scaled, so that small terms fade too.
        let fade = |sum: u64, term: u64| {
            sum.saturating_sub(sum / MEMORY)
                .saturating_add(term.saturating_mul(MEMORY))
        };
        (self.over, self.under) = (fade(self.over, over), fade(self.under, under));
    }

    /// `value` times the ratio, unless nothing has been added yet.
    fn of(&self, value: u64) -> Option<u64> {
        value.saturating_mul(self.over).checked_div(self.under)
    }
}

struct PaidJob {
    work: u64,
    /// What writers earn, if it takes as long as expected.
    earnings: u64,
    expected_ms: u64,
    taken_ms: u64,
    paid: u64,
}

#[derive(Default)]
pub(super) struct Debt {
    dead_by_work: Ratio,
    room_by_work: Ratio,
    ms_by_work: Ratio,
    /// Writers are held back only while there is one.
    job: Option<PaidJob>,
    /// In sectors. It is negative while they are in debt.
    balance: i64,
    /// How many writes had ended, and since when writers have waited with no more ending.
    progress: (u64, u64),
    overdue: bool,
}

impl Debt {
    /// Starts a job of `work` units. `earn` gives what writers may take for what such a job frees
    /// on average. That is the larger of the two yields: merges come first in a log that has just
    /// filled, and hot data needs none.
    pub(super) fn begin_job(&mut self, work: u64, frees: Yield, earn: impl FnOnce(u64) -> u64) {
        self.end_job();
        self.dead_by_work.add(frees.dead.0, work);
        self.room_by_work.add(frees.room.0, work);
        let freed = self.dead_by_work.of(work).max(self.room_by_work.of(work));
        let expected_ms = self.ms_by_work.of(work);
        self.balance = self.balance.min(0);
        self.job = Some(PaidJob {
            work,
            earnings: earn(freed.unwrap_or(0)),
            expected_ms: expected_ms.unwrap_or(work.saturating_mul(USUAL_MS)).max(1),
            taken_ms: 0,
            paid: 0,
        });
    }

    /// Pays writers for `ms` more of the cleaner's time. A clock may be too coarse to show any.
    pub(super) fn pay(&mut self, ms: u64) {
        if let Some(job) = &mut self.job {
            job.taken_ms = job.taken_ms.saturating_add(ms);
            let earned = job.earnings.saturating_mul(job.taken_ms.max(1));
            let earned = earned.checked_div(job.expected_ms).unwrap_or(0);
            let due = earned.saturating_sub(core::mem::replace(&mut job.paid, earned));
            self.balance = self.balance.saturating_add_unsigned(due);
        }
    }

    pub(super) fn end_job(&mut self) {
        if let Some(job) = self.job.take() {
            self.ms_by_work.add(job.taken_ms.max(1), job.work);
        }
    }

    /// Ends any job, and writes the debt off, since space is no longer short.
    pub(super) fn forgive(&mut self) {
        self.end_job();
        (self.balance, self.overdue) = (0, false);
    }

    /// Notes how many host writes have `ended`, and whether one is `waiting` while the log has room
    /// to spare. Returns whether that one is overdue.
    pub(super) fn watch(&mut self, now_ms: u64, ended: u64, waiting: bool) -> bool {
        if !waiting || self.job.is_none() || ended != self.progress.0 {
            self.progress = (ended, now_ms);
        }
        self.overdue = now_ms.saturating_sub(self.progress.1) >= DEADLINE_MS;
        self.overdue
    }

    /// Whether a write may go to the log, now that `ended` host writes have ended.
    pub(super) fn allows(&self, ended: u64) -> bool {
        self.balance >= 0 || self.is_let_off(ended)
    }

    fn is_let_off(&self, ended: u64) -> bool {
        self.job.is_none() || (self.overdue && ended == self.progress.0)
    }

    pub(super) fn charge(&mut self, len: Sectors, ended: u64) {
        if !self.is_let_off(ended) {
            self.balance = self.balance.saturating_sub_unsigned(len.0);
        }
    }
}
