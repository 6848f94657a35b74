// SPDX-License-Identifier: GPL-2.0

//! When the cleaner may do *idle work*, which nobody waits for, and how much of it.
//!
//! The host must be quiet, and the disk must have been used of late, so that it still spins. Only a
//! request makes the monitor *watch* for that, and it stops once there is nothing to do. So neither
//! a new day's budget nor a home that has cooled wakes a volume at rest.

use crate::stl::base::Sectors;
use crate::stl::platform::{Task, Wake};

/// 137 TB a year. That leaves most of a drive's rated 550 to the host.
pub(crate) const DEFAULT_BUDGET: Sectors = Sectors::mib(350 << 10);
const DAY_MS: u64 = 24 * 60 * 60 * 1000;
/// A disk that has not been used for this long may have spun down.
const AWAKE_MS: u64 = 120_000;
/// How long the host must be quiet. Each job that it interrupts in a row doubles that.
const QUIET_MS: u64 = 2000;
const MAX_DOUBLINGS: u32 = 5;

#[derive(Default)]
pub(crate) struct IdleTime {
    /// What may be moved in a day. `None` if the layout has no idle work of this kind.
    budget: Option<Sectors>,
    /// The most that one job moves.
    job_cost: Sectors,
    /// When the day began, and what has been moved since.
    day_ms: Option<u64>,
    spent: Sectors,
    /// The disk has been used since the last tick, and the last tick at which it had been.
    disk_used: bool,
    disk_used_ms: u64,
    /// The count of host requests at the last tick, and since when it has stood still.
    requests: Option<u64>,
    quiet_since_ms: u64,
    /// The ticks in a row at which a write was being served.
    busy_ticks: u8,
    interruptions: u32,
    watching: bool,
    /// The last tick allowed work.
    due: bool,
    working: bool,
}

impl IdleTime {
    /// A job rewrites at most `home_size`.
    pub(crate) fn new(budget: Option<Sectors>, home_size: Sectors) -> Self {
        Self {
            budget,
            job_cost: home_size.times(2),
            ..Self::default()
        }
    }

    /// Begins a start. What the day has cost is kept.
    pub(crate) fn clear(&mut self) {
        (self.requests, self.interruptions, self.busy_ticks) = (None, 0, 0);
        (self.due, self.working) = (false, false);
    }

    /// What may be moved in a day, if the layout has a budget.
    pub(crate) fn budget(&self) -> Option<Sectors> {
        self.budget
    }

    /// What may still be moved in the day that holds `now_ms`.
    pub(crate) fn left(&self, now_ms: u64) -> Sectors {
        let budget = self.budget.unwrap_or_default();
        if self.is_new_day(now_ms) {
            budget
        } else {
            budget - self.spent
        }
    }

    fn is_new_day(&self, now_ms: u64) -> bool {
        self.day_ms
            .is_none_or(|began| now_ms.saturating_sub(began) >= DAY_MS)
    }

    /// Has the monitor look out for a chance to work.
    pub(crate) fn watch(&mut self, wake: &mut impl Wake) {
        if !self.watching && self.budget.is_some_and(|it| it >= self.job_cost) {
            self.watching = true;
            wake.wake(Task::MONITOR);
        }
    }

    pub(crate) fn is_watching(&self) -> bool {
        self.watching
    }

    pub(crate) fn note_disk_use(&mut self, wake: &mut impl Wake) {
        self.disk_used = true;
        self.watch(wake);
    }

    /// Notes a tick of the monitor, with the count of host `requests` unless one is being served.
    pub(crate) fn tick(&mut self, now_ms: u64, requests: Option<u64>, wake: &mut impl Wake) {
        if core::mem::take(&mut self.disk_used) {
            self.disk_used_ms = now_ms;
        }
        self.busy_ticks = requests.map_or(self.busy_ticks.saturating_add(1), |_| 0);
        // A job compares with the count at which it began.
        if self.working {
            return;
        }
        if core::mem::replace(&mut self.requests, requests) != requests || requests.is_none() {
            self.quiet_since_ms = now_ms;
        }
        self.watching &= now_ms.saturating_sub(self.disk_used_ms) < AWAKE_MS;
        let wait_ms = QUIET_MS.wrapping_shl(self.interruptions);
        self.due = self.watching && now_ms.saturating_sub(self.quiet_since_ms) >= wait_ms;
        if self.due {
            wake.wake(Task::CLEANER);
        }
    }

    /// Whether the last two ticks both found a write being served.
    pub(crate) fn found_writers_busy(&self) -> bool {
        self.busy_ticks >= 2
    }

    /// Whether a job may begin, now that the host has made so many `requests`.
    pub(crate) fn is_due(&self, requests: u64) -> bool {
        self.due && self.requests == Some(requests)
    }

    /// Begins a job, unless it might overrun the budget.
    pub(crate) fn begin_job(&mut self, now_ms: u64) -> bool {
        if self.is_new_day(now_ms) {
            (self.day_ms, self.spent) = (Some(now_ms), Sectors::ZERO);
        }
        self.working = self.left(now_ms) >= self.job_cost;
        self.working
    }

    pub(crate) fn is_working(&self) -> bool {
        self.working
    }

    /// Whether there is a job, and the host has made more `requests` since it began.
    pub(crate) fn is_interrupted(&self, requests: u64) -> bool {
        self.working && self.requests != Some(requests)
    }

    pub(crate) fn charge(&mut self, len: Sectors) {
        self.spent += len;
    }

    /// Ends a job that had something to do. Returns whether it was interrupted.
    pub(crate) fn end_job(&mut self, requests: u64) -> bool {
        let interrupted = self.is_interrupted(requests);
        self.interruptions = if interrupted {
            self.interruptions.saturating_add(1).min(MAX_DOUBLINGS)
        } else {
            0
        };
        self.working = false;
        interrupted
    }

    /// Begins no more jobs until the volume is used again.
    pub(crate) fn give_up(&mut self) {
        (self.watching, self.due) = (false, false);
    }

    /// Ends a job that had nothing to do. There is another at the next tick if there will be `soon`.
    pub(crate) fn pass(&mut self, requests: u64, soon: bool) {
        self.watching &= soon || self.requests != Some(requests);
        (self.due, self.working) = (false, false);
    }
}
