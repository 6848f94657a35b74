// SPDX-License-Identifier: GPL-2.0

//! Writers and the cleaner take turns at the disk.
//!
//! A write between two steps of cleaning would cost two long seeks, and a burst of them costs no more.
//! So writers earn their share of a job's budget as it goes on, and spend it a few times a second while
//! the cleaner waits. It goes on waiting for as long as the host is busy and has not spent it all, so
//! readers and streams have the disk to themselves.
//!
//! The budget is what the job will free, times a factor that falls with the room that is left. Writers
//! thus slow down until they match the cleaner, with the cache all but full. There is one for entries
//! and one for space, and a write counts against whichever it takes more of. Space is not freed by
//! one job alone, so while that is short, writers are also held to their [`Debt`].

use super::debt::{Debt, Yield};
use super::{Adaptive, Context, RING};
use crate::stl::cleaner::BUSY_SHARE;
use crate::stl::copy::CHUNK;
use crate::stl::platform::{IoResult, Platform};
use crate::stl::region::ENTRY_RESERVE;
use crate::stl::state::{Core, State};
use crate::stl::units::{HomeId, Sectors};

/// Work is counted in fragments read. Copying a chunk takes as long as so many.
pub(super) const CHUNK_WORK: u64 = 12;
/// The factor where cleaning starts.
const GAIN: u64 = 8;
/// The factor for space does not fall below one part in so many.
const LEAST_FACTOR: u64 = 2;
/// However much earlier jobs have freed, one gives writers at most one part in so many of the room.
const MOST_SHARE: u64 = 8;
/// No write is let off its debt with less than one part in so many of the log as room.
const LAST_ROOM: u64 = 160;
/// A job that frees no entries still gives writers one part in so many of those that are left.
const LEAST_SHARE: u64 = 64;
/// A whole budget, in the parts that a write costs.
const WHOLE: u64 = 1 << 32;
const CLEANING_MS: u64 = 400;
/// The host loses its turn when it has been quiet for so long.
const QUIET_MS: u64 = 100;

/// What writers are short of.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Scarce {
    #[default]
    Entries,
    Space,
}

#[derive(Default)]
pub(super) struct Turns {
    /// The job's budgets of entries and of sectors.
    budgets: (u64, u64),
    /// The job's work, and how much of it is done. Unless it is paced, there is none.
    total: u64,
    done: u64,
    /// When the last turn ended.
    ended_ms: u64,
    /// The host's activity at that time.
    seen: u64,
    /// Writes that have been admitted, and have yet to end.
    writing: u32,
    pub(super) debt: Debt,
    /// When the cleaner last went on with its job.
    resumed_ms: Option<u64>,
    /// How long it has worked since the last turn.
    unpaid_ms: u64,
}

impl Turns {
    pub(super) fn end_write(&mut self) {
        self.writing = self.writing.saturating_sub(1);
    }
}

/// What writers may take for what a job frees, of something that is short.
fn earnings(freed: u64, (room, total): (u64, u64)) -> u64 {
    let earned = freed
        .saturating_mul(room)
        .saturating_mul(GAIN * u64::from(BUSY_SHARE));
    earned.checked_div(total).unwrap_or(room)
}

impl<P: Platform> Adaptive<P> {
    /// How much writers may still take of something, and how much there is in all.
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

    /// What is nearer to running out.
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

    /// Starts a job of so much work, which stands for so many entries and so much space. While there is
    /// no shortage, writers get the `spare` entries, or else are not held back at all.
    pub(super) fn pace(
        &mut self,
        core: &mut Core<P>,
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
            self.turns.debt.forgive();
        } else if spare.is_none() {
            self.turns.debt.begin_job(work.max(1), frees.1, |freed| {
                let earned = earnings(freed, log).max(freed / LEAST_FACTOR);
                earned.min(log.0 / MOST_SHARE)
            });
        }
        let short = entries || space;
        if let Some(spare) = spare.filter(|_| !short) {
            budgets.0 = spare.max(1).into();
        }
        core.cleaner.pacing.end();
        (self.turns.resumed_ms, self.turns.unpaid_ms) = (None, 0);
        (self.turns.budgets, self.turns.done, self.turns.total) = (budgets, 0, 0);
        if short || spare.is_some() {
            core.cleaner.pacing.begin(WHOLE);
            self.turns.total = work.max(1);
        }
    }

    pub(super) fn pace_merge(&mut self, core: &mut Core<P>, home: HomeId) {
        let tally = self.region.extents.tally(home);
        let chunks = self.plan.home_size().round_up(CHUNK).count(CHUNK);
        let work = chunks
            .saturating_mul(CHUNK_WORK)
            .saturating_add(tally.entries.into());
        let frees = Yield {
            dead: tally.len(),
            ..Yield::default()
        };
        self.pace(core, work, (tally.entries, frees), None);
    }
}

/// Waits until a write may go to the log. [`Turns::end_write`] follows, unless this fails.
pub(super) async fn admit<P: Platform>(cx: Context<'_, P>, len: Sectors) -> IoResult {
    let header = cx.plan().rings.header;
    cx.admit(|State { core, layout }| {
        let turns = &mut layout.turns;
        turns.debt.allows(core.counters.writes.0).then_some(())?;
        turns.writing = turns.writing.saturating_add(1);
        let ((entries, sectors), record) = (turns.budgets, header + len.round_up(header));
        turns.debt.charge(record, core.counters.writes.0);
        let space = record.times(WHOLE).0.checked_div(sectors);
        let cost = WHOLE.checked_div(entries).max(space).unwrap_or(0);
        Some(((), cost))
    })
    .await
}

/// Notes some of the cleaner's work, and gives the host a turn if one is due or this is the job's `last`.
pub(super) async fn step<P: Platform>(cx: Context<'_, P>, work: u64, last: bool) {
    // A reader would wait for a step of cleaning between each two of its fragments.
    cx.wait(|s| (!s.layout.is_reading_ahead()).then_some(()))
        .await;
    let now = cx.platform().now_ms();
    let mut wanted = cx.with(|s| {
        let activity = s.activity();
        let overdue = watch_writers(s, now);
        let (turns, pacing) = (&mut s.layout.turns, &mut s.core.cleaner.pacing);
        let worked_ms = now.saturating_sub(turns.resumed_ms.replace(now).unwrap_or(now));
        turns.unpaid_ms = turns.unpaid_ms.saturating_add(worked_ms);
        turns.done = if last {
            turns.total
        } else {
            turns.done.saturating_add(work).min(turns.total)
        };
        let due = last || overdue || now.saturating_sub(turns.ended_ms) >= CLEANING_MS;
        if turns.total == 0 || !due {
            return false;
        }
        pacing.advance(turns.done, turns.total);
        pacing.allow_one();
        turns.debt.pay(core::mem::take(&mut turns.unpaid_ms));
        s.core.sleepers.wake_waiting();
        turns.ended_ms = now;
        core::mem::replace(&mut turns.seen, activity) != activity || pacing.is_awaited()
    });
    while wanted {
        let writes = cx.with(|s| s.core.counters.writes);
        cx.sleep_until(QUIET_MS, is_turn_over).await;
        let now = cx.platform().now_ms();
        wanted = cx.with(|s| {
            let activity = s.activity();
            watch_writers(s, now);
            let busy = core::mem::replace(&mut s.layout.turns.seen, activity) != activity;
            (s.layout.turns.ended_ms, s.layout.turns.resumed_ms) = (now, Some(now));
            // A write may be waiting for the zone that the cleaner has open.
            let stuck = s.core.sleepers.is_any_worker_busy() && s.core.counters.writes == writes;
            let awaited =
                stuck || s.core.cleaner.has_drain() || !s.core.homes.fronts.wanted.is_zero();
            (busy || s.layout.is_reading_ahead())
                && !(awaited || s.core.halted() || is_turn_over(s))
        });
    }
}

/// Returns whether a write has waited for too long.
fn watch_writers<P: Platform>(
    State { core, layout }: &mut State<P, Adaptive<P>>,
    now: u64,
) -> bool {
    let (room, size) = layout.stock(Scarce::Space);
    let waiting = core.sleepers.is_any_worker_busy() && room > size / LAST_ROOM;
    layout
        .turns
        .debt
        .watch(now, core.counters.writes.0, waiting)
}

fn is_turn_over<P: Platform>(s: &mut State<P, Adaptive<P>>) -> bool {
    let turns = &s.layout.turns;
    let allowed = s.core.cleaner.pacing.allows() && turns.debt.allows(s.core.counters.writes.0);
    let spent = !allowed && turns.writing == 0;
    spent || !s.layout.region.can_store(RING)
}
