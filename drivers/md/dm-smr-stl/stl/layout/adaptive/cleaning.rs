// SPDX-License-Identifier: GPL-2.0

//! Chooses each step of cleaning.
//!
//! A *merge* frees entries and leaves dead space, at the price of rewriting a zone. *Compaction* turns
//! dead space into room, and is the dearer the less of it there is. A *gather* frees nothing, but brings
//! a home's fragments together: that spares a sequential reader, and its merge, a seek for each.

use super::stage::Pieces;
use super::turns::Scarce;
use super::{moving, Adaptive, Context, RING};
use crate::stl::cleaner::Job;
use crate::stl::config::Media;
use crate::stl::copy::CHUNK;
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::region::{Candidate, Shortlists};
use crate::stl::state::State;
use crate::stl::tables::{successor, Set, Table};
use crate::stl::units::{Extent, HomeId, Sectors, ZoneId};

/// One pass over the homes serves so many merges.
const VICTIMS: usize = 16;
/// A home is gathered for no fewer fragments, however small it is.
const MIN_LOOSE: u64 = 4;
/// With less than one part in so many of the log as room, compaction is done sooner than it pays.
pub(super) const LOW_ROOM: u64 = 80;

#[derive(Clone, Copy, Default)]
struct History {
    /// The clock when it was last empty or merged.
    since: u32,
    /// Writes since it was last gathered or merged.
    loose: u32,
}

pub(super) struct Policy<P: Platform> {
    /// Counts the writes to the log. A home that is older than it can tell looks younger.
    clock: u32,
    histories: Table<P, HomeId, History>,
    /// Those that are due to be gathered, and where the last was.
    scattered: Set<P, HomeId>,
    cursor: HomeId,
    /// How many fragments may be gathered in a shortage. A merge earns twice its own.
    credit: u32,
    victims: Shortlists<P>,
    listed_for: Scarce,
    /// The last compaction made no room, so a merge comes next.
    futile: bool,
    /// The home that is to be merged.
    pub(super) chosen: Option<HomeId>,
}

impl<P: Platform> Policy<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let homes = plan.homes as usize;
        Ok(Self {
            clock: 0,
            histories: Table::new(platform, homes)?,
            scattered: Set::new(platform, homes)?,
            cursor: HomeId(0),
            credit: 0,
            victims: Shortlists::with_length(platform, 1, (homes / 256).clamp(1, VICTIMS))?,
            listed_for: Scarce::default(),
            futile: false,
            chosen: None,
        })
    }

    pub(super) fn clear(&mut self) {
        self.scattered.clear();
        self.victims.clear(RING);
    }

    fn settle(&mut self, home: HomeId) -> u32 {
        let loose = self.histories.at(home).loose;
        self.histories.edit(home, |history| history.loose = 0);
        self.scattered.remove(home);
        loose
    }
}

impl<P: Platform> Adaptive<P> {
    pub(super) fn note_write(&mut self, extent: Extent) {
        let (extents, policy) = (&self.region.extents, &mut self.policy);
        let home = extents.home_of(extent.start);
        let mut history = policy.histories.at(home);
        if extents.tally(home).entries == 0 {
            history = History {
                since: policy.clock,
                loose: 0,
            };
        }
        history.loose = history.loose.saturating_add(1);
        policy.histories.set(home, history);
        policy.clock = policy.clock.wrapping_add(1);
        // Their seeks then take a quarter as long as reading the home does.
        let due = self.plan.home_size().count(CHUNK).max(MIN_LOOSE);
        if self.media == Media::Rotating && u64::from(history.loose) >= due {
            policy.scattered.insert(home);
        }
    }

    /// Gathering starts when two thirds of the map are used, and so keeps ahead of the merges.
    pub(super) fn home_to_gather(&self) -> Option<HomeId> {
        let (extents, policy) = (&self.region.extents, &self.policy);
        (extents.room() < extents.total() / 3).then_some(())?;
        policy.scattered.next_around(policy.cursor)
    }

    /// What a merge frees, times the root of the time that took to build up. A home that fills slowly is thus merged
    /// with less in it, which keeps the number of merges lowest.
    fn benefit(&self, home: HomeId, scarce: Scarce) -> u64 {
        let (tally, policy) = (self.region.extents.tally(home), &self.policy);
        let freed = match scarce {
            Scarce::Entries => tally.entries.into(),
            Scarce::Space => tally.len().0,
        };
        let age = u64::from(policy.clock.wrapping_sub(policy.histories.at(home).since));
        // One step of Newton's method is near enough to the root.
        let guess = 1u64.wrapping_shl(age.checked_ilog2().unwrap_or(0) / 2);
        freed.saturating_mul(guess.saturating_add(age.checked_div(guess).unwrap_or(0)))
    }
}

/// The home that is most worth merging, of those that are not stuck.
fn victim<P: Platform>(cx: Context<'_, P>, scarce: Scarce) -> Option<HomeId> {
    let listed = || {
        cx.with(|State { core, layout }| {
            let (extents, policy) = (&layout.region.extents, &mut layout.policy);
            (policy.listed_for == scarce).then_some(())?;
            let is_open = |home| extents.tally(home).entries > 0 && !core.cleaner.is_stuck(home);
            policy
                .victims
                .best(RING, |it| is_open(HomeId(it.id)))
                .map(HomeId)
        })
    };
    listed().or_else(|| {
        cx.with(|s| {
            s.layout.policy.victims.clear(RING);
            s.layout.policy.listed_for = scarce;
        });
        let mut from = HomeId(0);
        cx.repeat(|State { core, layout }| {
            let Some(home) = layout.region.next_cached_home(from) else {
                return false;
            };
            if !core.cleaner.is_stuck(home) {
                let rank = u64::MAX.saturating_sub(layout.benefit(home, scarce));
                layout
                    .policy
                    .victims
                    .offer(RING, Candidate { rank, id: home.0 });
            }
            from = successor(home);
            true
        });
        cx.with(|s| s.layout.policy.victims.sort(RING));
        listed()
    })
}

/// The zone of the log with the least that is live, and how much that is.
fn emptiest<P: Platform>(cx: Context<'_, P>) -> Option<(Sectors, ZoneId)> {
    let (mut from, mut best) = (ZoneId(0), None);
    cx.repeat(|s| {
        let rings = &s.layout.region.rings;
        let Some(zone) = rings.next_member(from) else {
            return false;
        };
        let found = (rings.live_in(zone), zone);
        if rings.at(RING).head != Some(zone)
            && !rings.is_stuck(zone)
            && best.is_none_or(|best| found < best)
        {
            best = Some(found);
        }
        from = successor(zone);
        true
    });
    best
}

/// Whether to compact a zone of which so much is `live`, rather than merge a home that has `cached`.
///
/// A fuller log makes merges cheaper by the byte, and compaction dearer. Their sum is least where
/// (dead / live)² is half of the share of a home that a merge frees.
///
/// A log that has just filled has no dead space, and merges take hours to make so much. So once the
/// `room` is nearly used up, ever less will do: only compaction gives writers any.
fn compaction_pays(plan: &Plan, live: Sectors, cached: Sectors, (room, size): (u64, u64)) -> bool {
    const ONE: u64 = 1 << 10;
    let ratio = (plan.ground_capacity() - live)
        .times(ONE)
        .count(live)
        .min(ONE);
    let ease = Sectors(room).times(LOW_ROOM * ONE).count(Sectors(size));
    let ease = ease.min(ONE);
    let saved = plan.home_size().times(ratio).times(ratio).times(2);
    ratio > 0 && saved >= cached.times(ease).times(ease)
}

pub(super) async fn step<P: Platform>(cx: Context<'_, P>, job: Job, buffer: &mut P::Buffer) {
    let Job::MakeRoom(share) = job else {
        return cx.merge_for(job, buffer).await;
    };
    let (short, scarce) = cx.with(|s| (s.layout.region.is_short(share), s.layout.scarcer(share)));
    if gather(cx, short, buffer).await || !short {
        return;
    }
    if cx.with(|s| s.core.cleaner.stuck.take_healed()) {
        retry_zones(cx);
    }
    let home = victim(cx, scarce);
    let tally = cx.with(|s| {
        home.map(|home| s.layout.region.extents.tally(home))
            .unwrap_or_default()
    });
    if scarce == Scarce::Space && !cx.with(|s| s.layout.policy.futile) {
        let stock = cx.with(|s| s.layout.stock(Scarce::Space));
        let pays = |&(live, _): &_| compaction_pays(cx.plan(), live, tally.len(), stock);
        if let Some((_, zone)) = emptiest(cx).filter(pays) {
            let gained = moving::compact(cx, zone, buffer).await;
            return cx.with(|s| s.layout.policy.futile = !gained);
        }
    }
    cx.with(|State { layout, .. }| {
        let policy = &mut layout.policy;
        (policy.chosen, policy.futile) = (home, false);
        policy.credit = policy
            .credit
            .saturating_add(tally.entries.saturating_mul(2))
            .min(Pieces::<P>::most(cx.plan()));
        policy.victims.drop_best(RING);
        if let Some(home) = home {
            policy.settle(home);
            policy
                .histories
                .edit(home, |history| history.since = policy.clock);
        }
    });
    if home.is_none() {
        // The next writer that has no room has them tried again.
        retry_zones(cx);
    }
    cx.merge_for(job, buffer).await;
}

/// Lets compaction try the zones that it could not read.
fn retry_zones<P: Platform>(cx: Context<'_, P>) {
    cx.for_each(cx.with(|s| s.core.ground().len()), |s, zone| {
        s.layout.region.rings.set_stuck(ZoneId(zone as u32), false);
    });
}

/// Returns whether it dealt with a home. One whose fragments do not fit a single move is passed over.
async fn gather<P: Platform>(cx: Context<'_, P>, short: bool, buffer: &mut P::Buffer) -> bool {
    let found = cx.with(|State { layout, .. }| {
        let home = layout
            .home_to_gather()
            .filter(|_| !short || layout.policy.credit > 0)?;
        let loose = layout.policy.settle(home);
        layout.policy.cursor = home;
        layout.policy.credit = layout.policy.credit.saturating_sub(loose);
        Some((home, loose))
    });
    if let Some((home, loose)) = found {
        moving::gather(cx, home, loose, buffer).await;
        cx.pause().await;
    }
    found.is_some()
}
