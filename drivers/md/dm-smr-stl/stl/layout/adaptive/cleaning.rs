// SPDX-License-Identifier: GPL-2.0

//! Chooses each step of cleaning.
//!
//! A *merge* frees entries and leaves dead space, at the price of rewriting a zone. *Compaction*
//! turns dead space into room, and is the dearer the less of it there is. A *gather* frees
//! nothing, but brings a home's fragments together: that spares a sequential reader, and its merge,
//! a seek for each.

use super::fragments::Fragments;
use super::slices::Scarce;
use super::{moving, Adaptive, Context, RING};
use crate::stl::base::{successor, Extent, HomeId, NoMemory, Sectors, SegmentId, Set, Table};
use crate::stl::config::Media;
use crate::stl::gc;
use crate::stl::plan::Plan;
use crate::stl::platform::Platform;
use crate::stl::region::{Candidate, Shortlists};
use crate::stl::runtime::{BufferOf, Job, Runtime, CHUNK};

/// One pass over the homes serves this many merges.
const VICTIMS: usize = 16;
/// A home is gathered for no fewer fragments, however small it is.
const MIN_LOOSE: u64 = 4;
/// Once less than 1/`LOW_ROOM` of the log is room, compaction is done even if it does not pay.
pub(super) const LOW_ROOM: u64 = 80;
/// A few long writes use up less room than this. A log whose 1/`LOW_ROOM` is less therefore compacts
/// at half the dead space, and so keeps more in hand.
const AMPLE_ROOM: Sectors = Sectors::mib(64);
/// A home is cold once it has had no write for 1/`COLD` of its time in the log.
const COLD: u32 = 4;
/// Compaction puts off the merge of a cold home only if dead / live is so many times the share of
/// it that is cached.
const COLD_FACTOR: u64 = 12;
/// That holds if the share is at least 1/`WELL_CACHED`. Lesser merges free too little to keep
/// writers going.
const WELL_CACHED: u64 = 8;
/// A segment with so many times as much dead as live is always worth compacting.
const NEARLY_DEAD: u64 = 8;

#[derive(Clone, Copy, Default)]
struct History {
    /// The clock when the home was last empty or merged.
    since: u32,
    /// The clock at its last write.
    last: u32,
    /// Writes since it was last gathered or merged.
    loose: u32,
}

pub(super) struct Policy<P: Platform> {
    /// Counts the writes to the log. A home that is older than it can tell looks younger.
    clock: u32,
    histories: Table<P, HomeId, History>,
    /// The homes that are due to be gathered, and the last one that was.
    scattered: Set<P, HomeId>,
    cursor: HomeId,
    /// How many fragments may be gathered in a shortage. A merge earns twice its own.
    credit: u32,
    victims: Shortlists<P>,
    listed_for: Scarce,
    /// The last compaction made no room, so a merge comes next.
    futile: bool,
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
        })
    }

    pub(super) fn clear(&mut self) {
        self.scattered.clear();
        self.victims.clear(RING);
    }

    fn is_cold(&self, home: HomeId) -> bool {
        let History { since, last, .. } = self.histories.at(home);
        self.clock.wrapping_sub(last) >= self.clock.wrapping_sub(since) / COLD
    }

    /// Notes that a home is being gathered or merged. Returns how many loose fragments it had.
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
            (history.since, history.loose) = (policy.clock, 0);
        }
        history.last = policy.clock;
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

    /// What a merge frees, times the root of the time that took to build up. A home that fills
    /// slowly is thus merged with less in it, which keeps the number of merges lowest.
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
fn victim<R: Runtime>(cx: Context<'_, R>, scarce: Scarce) -> Option<HomeId> {
    let listed = || {
        cx.with(|layout, env| {
            let (extents, policy) = (&layout.region.extents, &mut layout.policy);
            (policy.listed_for == scarce).then_some(())?;
            let is_open = |home| extents.tally(home).entries > 0 && !env.cleaner.is_stuck(home);
            policy
                .victims
                .best(RING, |it| is_open(HomeId(it.id)))
                .map(HomeId)
        })
    };
    listed().or_else(|| {
        cx.with(|layout, _| {
            layout.policy.victims.clear(RING);
            layout.policy.listed_for = scarce;
        });
        let mut from = HomeId(0);
        cx.repeat(|layout, env| {
            let Some(home) = layout.region.next_cached_home(from) else {
                return false;
            };
            if !env.cleaner.is_stuck(home) {
                let rank = u64::MAX.saturating_sub(layout.benefit(home, scarce));
                layout
                    .policy
                    .victims
                    .offer(RING, Candidate { rank, id: home.0 });
            }
            from = successor(home);
            true
        });
        cx.with(|layout, _| layout.policy.victims.sort(RING));
        listed()
    })
}

/// The segment of the log with the least that is live, and how much that is.
fn emptiest<R: Runtime>(cx: Context<'_, R>) -> Option<(Sectors, SegmentId)> {
    let (mut from, mut best) = (SegmentId(0), None);
    cx.repeat(|layout, _| {
        let rings = &layout.region.rings;
        let Some(segment) = rings.next_member(from) else {
            return false;
        };
        let found = (rings.live_in(segment), segment);
        if rings.at(RING).head != Some(segment)
            && !rings.is_stuck(segment)
            && best.is_none_or(|best| found < best)
        {
            best = Some(found);
        }
        from = successor(segment);
        true
    });
    best
}

/// Whether to compact a segment with `live` sectors, rather than merge a home with `cached`
/// sectors.
///
/// A fuller log makes merges cheaper by the byte, and compaction dearer. Their sum is least where
/// (dead / live)² is twice the share of a home that a merge frees, since the emptiest segment has
/// about twice the log's mean of dead space. But the merge of a `cold` home gets no cheaper by
/// waiting, and its data would be compacted again and again meanwhile.
///
/// A log that has just filled has no dead space, and merges take hours to make so much. So once the
/// `room` is nearly used up, ever less will do: only compaction gives writers any.
fn compaction_pays(
    plan: &Plan,
    live: Sectors,
    cached: Sectors,
    cold: bool,
    (room, size): (u64, u64),
) -> bool {
    const ONE: u64 = 1 << 10;
    let ratio = (plan.segment_size() - live).times(ONE).count(live);
    let ease = Sectors(room).times(LOW_ROOM * ONE).count(Sectors(size));
    let ease = ease.min(ONE);
    let wanted = match Sectors(size / LOW_ROOM) >= AMPLE_ROOM {
        true => Sectors(ease.saturating_mul(ease) / ONE).times(2).0,
        false => ease,
    };
    let enough = ratio.min(2 * ONE);
    let saved = plan.home_size().times(enough).times(enough).times(2);
    let goes_first = cold
        && ease == ONE
        && cached.times(WELL_CACHED) >= plan.home_size()
        && ratio < NEARLY_DEAD * ONE
        && plan.home_size().times(ratio) < cached.times(COLD_FACTOR * ONE);
    ratio > 0 && !goes_first && saved >= cached.times(wanted).times(wanted)
}

pub(super) async fn step<R: Runtime>(cx: Context<'_, R>, job: Job, buffer: &mut BufferOf<R>) {
    let share = match job {
        Job::MakeRoom { share } => share,
        Job::Drain(home) => return gc::merge_home(cx, home, false, buffer).await,
    };
    let (short, scarce) =
        cx.with(|layout, _| (layout.region.is_short(share), layout.scarcer(share)));
    if gather(cx, short, buffer).await || !short {
        return;
    }
    if cx.with(|_, env| env.cleaner.take_healed()) {
        retry_segments(cx);
    }
    let home = victim(cx, scarce);
    let tally = cx.with(|layout, _| {
        home.map(|home| layout.region.extents.tally(home))
            .unwrap_or_default()
    });
    if scarce == Scarce::Space && !cx.with(|layout, _| layout.policy.futile) {
        let (stock, cold) = cx.with(|layout, _| {
            let cold = home.is_some_and(|home| layout.policy.is_cold(home));
            (layout.stock(Scarce::Space), cold)
        });
        let pays = |&(live, _): &_| compaction_pays(cx.plan(), live, tally.len(), cold, stock);
        if let Some((_, segment)) = emptiest(cx).filter(pays) {
            let gained = moving::compact(cx, segment, buffer).await;
            let futile = !gained && !gc::is_interrupted(cx);
            return cx.with(|layout, _| layout.policy.futile = futile);
        }
    }
    cx.with(|layout, _| {
        let policy = &mut layout.policy;
        policy.futile = false;
        policy.credit = policy
            .credit
            .saturating_add(tally.entries.saturating_mul(2))
            .min(Fragments::<R::P>::most(cx.plan()));
        if let Some(home) = home {
            policy.settle(home);
            policy
                .histories
                .edit(home, |history| history.since = policy.clock);
        }
    });
    if home.is_none() {
        // The next writer that has no room has them tried again.
        retry_segments(cx);
    }
    cx.with(|layout, _| layout.policy.victims.drop_best(RING));
    match home {
        Some(home) => gc::merge_home(cx, home, true, buffer).await,
        None => gc::stall(cx),
    }
}

/// Lets compaction try the segments that it could not read.
fn retry_segments<R: Runtime>(cx: Context<'_, R>) {
    cx.for_each(cx.with(|_, env| env.pool.len()), |layout, _, segment| {
        layout
            .region
            .rings
            .set_stuck(SegmentId(segment as u32), false);
    });
}

/// Gathers a home that is due, if any, and returns whether there was one. A home whose
/// fragments do not fit a single move is passed over.
async fn gather<R: Runtime>(cx: Context<'_, R>, short: bool, buffer: &mut BufferOf<R>) -> bool {
    let found = cx.with(|layout, _| {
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
