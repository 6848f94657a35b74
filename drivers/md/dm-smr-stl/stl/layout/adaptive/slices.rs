// SPDX-License-Identifier: GPL-2.0

//! Writers and the cleaner share the disk in slices of time.
//!
//! A write between two steps of cleaning would cost two long seeks, and a burst of them costs no
//! more. So writers earn their share of a job's budget as it goes on, and spend it a few times a
//! second while the cleaner waits. It goes on waiting for as long as the host is busy and has not
//! spent it all, so readers and streams have the disk to themselves.
//!
//! The budget is what the job will free, times a factor that falls with the room that is left.
//! Writers thus slow down until they match the cleaner, with the log all but full. There is one
//! budget for entries and one for space, and a write counts against whichever it takes more of.
//! Space is not freed by one job alone, so while that is short, writers are also held to their
//! [`Debt`].

use super::debt::{Debt, Yield};
use super::{Adaptive, Context, RING};
use crate::stl::base::{Extent, HomeId, IoResult};
use crate::stl::plan::ENTRY_RESERVE;
use crate::stl::platform::{Platform, Wake};
use crate::stl::runtime::{Env, Runtime, CHUNK};
use crate::stl::sched::BUSY_SHARE;
use crate::stl::write;

/// Work is counted in fragments read. Copying a chunk takes as long as this many.
pub(super) const CHUNK_WORK: u64 = 12;
/// The factor of the budget, at the moment when cleaning starts.
const GAIN: u64 = 8;
/// The factor for space does not fall below 1/`LEAST_FACTOR`.
const LEAST_FACTOR: u64 = 2;
/// However much earlier jobs have freed, one gives writers at most 1/`MOST_SHARE` of the room.
const MOST_SHARE: u64 = 8;
/// No write is let off its debt with less than 1/`LAST_ROOM` of the log as room.
const LAST_ROOM: u64 = 160;
/// A job that frees no entries still gives writers 1/`LEAST_SHARE` of those that are left.
const LEAST_SHARE: u64 = 64;
/// A whole budget, in the parts that a write costs.
const WHOLE: u64 = 1 << 32;
/// The length of the cleaner's slice.
const CLEANING_MS: u64 = 400;
/// The host loses its slice when it has been quiet for this long.
const QUIET_MS: u64 = 100;

/// What writers are short of.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Scarce {
    #[default]
    Entries,
    Space,
}

#[derive(Default)]
pub(super) struct Slices {
    /// The job's budgets of entries and of sectors.
    budgets: (u64, u64),
    /// The job's work, and how much of it is done. Unless it is paced, there is none.
    total: u64,
    done: u64,
    /// When the host's last slice ended.
    ended_ms: u64,
    /// The host's activity at that time.
    seen: u64,
    /// Writes that have been admitted, and have yet to end.
    writing: u32,
    debt: Debt,
    /// When the cleaner last went on with its job.
    resumed_ms: Option<u64>,
    /// How long it has worked since the host's last slice.
    unpaid_ms: u64,
}

impl Slices {
    /// Ends a write that was admitted, which may end the host's slice.
    pub(super) fn end_write(&mut self, wake: &mut impl Wake) {
        self.writing = self.writing.saturating_sub(1);
        wake.wake_waiting();
    }

    /// Ends a step of cleaning, and with it the writers' debt for that.
    pub(super) fn end_job(&mut self, wake: &mut impl Wake) {
        self.debt.end_job();
        wake.wake_waiting();
    }
}

/// What writers may take for a job that has `freed` some of a resource, of which `room` is left.
fn earnings(freed: u64, (room, total): (u64, u64)) -> u64 {
    let earned = freed
        .saturating_mul(room)
        .saturating_mul(GAIN * u64::from(BUSY_SHARE));
    earned.checked_div(total).unwrap_or(room)
}

impl<P: Platform> Adaptive<P> {
    /// How much writers may still take of a resource, and how much there is in all.
    pub(super) fn stock(&self, what: Scarce) -> (u64, u64) {
        let (extents, rings) = (&self.region.extents, &self.region.rings);
        match what {
            Scarce::Entries => (
                extents.room().saturating_sub(ENTRY_RESERVE).into(),
                extents.total().into(),
            ),
            Scarce::Space => (
                (rings.room(RING) - self.plan.longest_record()).0,
                rings.at(RING).size().0,
            ),
        }
    }

    /// The resource that is nearer to running out.
    pub(super) fn scarcer(&self, share: u32) -> Scarce {
        let left = |what| {
            let (room, total) = self.stock(what);
            room.saturating_mul(1 << 16).checked_div(total)
        };
        match (
            self.region.is_map_short(share),
            self.region.is_ring_short(RING, share),
        ) {
            (true, true) if left(Scarce::Entries) < left(Scarce::Space) => Scarce::Entries,
            (_, true) => Scarce::Space,
            _ => Scarce::Entries,
        }
    }

    /// Starts a job of `work` units, which `frees` a number of entries and some space. While there
    /// is no shortage, writers get the `spare` entries, or else are not held back at all.
    pub(super) fn pace(
        &mut self,
        env: &mut Env<P>,
        work: u64,
        frees: (u32, Yield),
        spare: Option<u32>,
    ) {
        let (entries, space) = (
            self.region.is_map_short(BUSY_SHARE),
            self.region.is_ring_short(RING, BUSY_SHARE),
        );
        let (map, log) = (self.stock(Scarce::Entries), self.stock(Scarce::Space));
        let mut budgets = ((map.0 / 2).max(1), (log.0 / 2).max(1));
        if entries {
            let earned = earnings(frees.0.into(), map).max(map.0 / LEAST_SHARE);
            budgets.0 = earned.min(budgets.0).max(1);
        }
        if !space {
            self.slices.debt.forgive();
        } else if spare.is_none() {
            self.slices.debt.begin_job(work.max(1), frees.1, |freed| {
                let earned = earnings(freed, log).max(freed / LEAST_FACTOR);
                earned.min(log.0 / MOST_SHARE)
            });
        }
        let short = entries || space;
        if let Some(spare) = spare.filter(|_| !short) {
            budgets.0 = spare.max(1).into();
        }
        env.pacing.begin_unpaced();
        (self.slices.resumed_ms, self.slices.unpaid_ms) = (None, 0);
        (self.slices.budgets, self.slices.done, self.slices.total) = (budgets, 0, 0);
        if short || spare.is_some() {
            env.pacing.begin(WHOLE);
            self.slices.total = work.max(1);
        }
    }

    pub(super) fn pace_merge(&mut self, env: &mut Env<P>, home: HomeId) {
        let tally = self.region.extents.tally(home);
        let chunks = self.plan.home_size().round_up(CHUNK).count(CHUNK);
        let work = chunks
            .saturating_mul(CHUNK_WORK)
            .saturating_add(tally.entries.into());
        let frees = Yield {
            dead: tally.len(),
            ..Yield::default()
        };
        self.pace(env, work, (tally.entries, frees), None);
    }
}

/// Waits until a write may go to the log, where it takes only entries unless it `has_data`.
/// [`Slices::end_write`] follows, unless this fails.
pub(super) async fn admit<R: Runtime>(
    cx: Context<'_, R>,
    extent: Extent,
    has_data: bool,
) -> IoResult {
    let (grain, unit, len) = (cx.plan().rings.header, cx.plan().params.unit, extent.len);
    let units = extent.widen(unit).len.count(unit);
    write::admit(cx, |layout, env| {
        let overhead = layout.region.next_overhead(env.flushes.count());
        let slices = &mut layout.slices;
        slices.debt.allows(env.counters.writes.0).then_some(())?;
        slices.writing = slices.writing.saturating_add(1);
        let (entries, sectors) = slices.budgets;
        let record = (overhead + len.round_up(grain)).times(has_data.into());
        slices.debt.charge(record, env.counters.writes.0);
        let space = record.times(WHOLE).0.checked_div(sectors);
        let cost = WHOLE
            .saturating_mul(units)
            .checked_div(entries)
            .max(space)
            .unwrap_or(0);
        Some(((), cost))
    })
    .await
}

/// Notes `work` more of the cleaner's job, and gives the host a slice if one is due or this is the
/// job's `last`.
pub(super) async fn step<R: Runtime>(cx: Context<'_, R>, work: u64, last: bool) {
    // A reader would wait for a step of cleaning between each two of its fragments.
    cx.wait(|layout, _| (!layout.is_reading_ahead()).then_some(()))
        .await;
    let now = cx.platform().now_ms();
    let mut wanted = cx.with(|layout, env| {
        let activity = env.activity();
        let overdue = watch_writers(layout, env, now);
        let (slices, pacing) = (&mut layout.slices, &mut env.pacing);
        let worked_ms = now.saturating_sub(slices.resumed_ms.replace(now).unwrap_or(now));
        slices.unpaid_ms = slices.unpaid_ms.saturating_add(worked_ms);
        slices.done = if last {
            slices.total
        } else {
            slices.done.saturating_add(work).min(slices.total)
        };
        let due = last || overdue || now.saturating_sub(slices.ended_ms) >= CLEANING_MS;
        if slices.total == 0 || !due {
            return false;
        }
        pacing.advance(slices.done, slices.total);
        pacing.allow_one(&mut env.sleepers);
        slices.debt.pay(core::mem::take(&mut slices.unpaid_ms));
        slices.ended_ms = now;
        core::mem::replace(&mut slices.seen, activity) != activity || pacing.is_awaited()
    });
    while wanted {
        let writes = cx.with(|_, env| env.counters.writes);
        let over = cx.try_wait(|layout, env| is_slice_over(layout, env).then_some(()));
        cx.timeout(QUIET_MS, over).await;
        let now = cx.platform().now_ms();
        wanted = cx.with(|layout, env| {
            let activity = env.activity();
            watch_writers(layout, env, now);
            let busy = core::mem::replace(&mut layout.slices.seen, activity) != activity;
            (layout.slices.ended_ms, layout.slices.resumed_ms) = (now, Some(now));
            // A write may be waiting for the zone that the cleaner has open.
            let stuck = env.sleepers.is_any_worker_busy() && env.counters.writes == writes;
            let awaited =
                stuck || env.cleaner.drain_cursor().is_some() || env.appends.is_front_wanted();
            (busy || layout.is_reading_ahead())
                && !(awaited || env.is_halted() || is_slice_over(layout, env))
        });
    }
}

/// Returns whether a write has waited for too long.
fn watch_writers<P: Platform>(layout: &mut Adaptive<P>, env: &Env<P>, now: u64) -> bool {
    let (room, size) = layout.stock(Scarce::Space);
    let waiting = env.sleepers.is_any_worker_busy() && room > size / LAST_ROOM;
    layout
        .slices
        .debt
        .watch(now, env.counters.writes.0, waiting)
}

/// Whether writers have spent what they earned, or the log is full.
fn is_slice_over<P: Platform>(layout: &Adaptive<P>, env: &Env<P>) -> bool {
    let slices = &layout.slices;
    let allowed = env.pacing.allows() && slices.debt.allows(env.counters.writes.0);
    let spent = !allowed && slices.writing == 0;
    spent || !layout.region.can_store(RING)
}
