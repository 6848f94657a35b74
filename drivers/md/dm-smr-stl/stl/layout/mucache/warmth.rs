// SPDX-License-Identifier: GPL-2.0

//! How many buckets each home has in the cache and how cold they are, and so which to clean.
//!
//! The clock ticks once for each promotion, since that is what brings eviction nearer. A slot keeps
//! its low 32 bits; a bucket older than that looks younger than it is, which is harmless.
//!
//! Homes are sorted into *classes* by the logarithm of their buckets. A choice looks at a few of
//! each class, in turn, so that it takes no longer on a larger disk.

use super::Context;
use crate::stl::base::{successor, HomeId, Id, NoMemory, Set, SlotId, Table};
use crate::stl::config::Cleaning;
use crate::stl::plan::Plan;
use crate::stl::platform::Platform;
use crate::stl::runtime::Runtime;

const CLASSES: usize = 12;
/// How many homes of each class a choice looks at.
const SAMPLE: usize = 256;

#[derive(Clone, Copy, Default)]
struct BucketTally {
    buckets: u32,
    /// The sum of the times at which they were last written, modulo 2^64.
    times: u64,
}

pub(super) struct Warmth<P: Platform> {
    tallies: Table<P, HomeId, BucketTally>,
    homes: Set<P, HomeId>,
    /// The same, with all of one class before the next.
    classes: Set<P, usize>,
    /// Where the last choice ended in each class.
    cursors: [usize; CLASSES],
    now: u64,
}

impl<P: Platform> Warmth<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            tallies: Table::new(platform, plan.homes as usize)?,
            homes: Set::new(platform, plan.homes as usize)?,
            classes: Set::new(platform, (plan.homes as usize).saturating_mul(CLASSES))?,
            cursors: [0; CLASSES],
            now: 0,
        })
    }

    /// The homes that have any buckets.
    pub(super) fn homes(&self) -> &Set<P, HomeId> {
        &self.homes
    }

    pub(super) fn clear(&mut self, home: HomeId) {
        self.count(home, |tally| *tally = BucketTally::default());
    }

    fn class_start(&self, class: usize) -> usize {
        class.saturating_mul(self.tallies.len())
    }

    /// Where a home belongs among the classes, if it has any buckets.
    fn position(&self, home: HomeId) -> Option<usize> {
        let class = self.tallies.at(home).buckets.checked_ilog2()? as usize;
        Some(
            self.class_start(class.min(CLASSES - 1))
                .saturating_add(home.index()),
        )
    }

    /// Changes how many buckets a home has.
    fn count(&mut self, home: HomeId, change: impl FnOnce(&mut BucketTally)) {
        if let Some(position) = self.position(home) {
            self.classes.remove(position);
        }
        self.tallies.edit(home, change);
        if let Some(position) = self.position(home) {
            self.classes.insert(position);
            self.homes.insert(home);
        } else {
            self.tallies.set(home, BucketTally::default());
            self.homes.remove(home);
        }
    }

    /// The best of the next few homes of a class that are `eligible`, and its score.
    pub(super) fn sample(
        &mut self,
        class: usize,
        eligible: impl Fn(HomeId) -> bool,
    ) -> Option<(u64, HomeId)> {
        let (start, end) = (
            self.class_start(class),
            self.class_start(class.saturating_add(1)),
        );
        let from = start.saturating_add(*self.cursors.get(class)?);
        let later = self.classes.iter_from(from).take_while(|&at| at < end);
        let earlier = self.classes.iter_from(start).take_while(|&at| at < from);
        let homes = later
            .chain(earlier)
            .map(|at| HomeId::from_index(at.saturating_sub(start)));
        let (mut best, mut last) = (None, HomeId(0));
        for (_, home) in (0..SAMPLE).zip(homes.filter(|&home| eligible(home))) {
            (best, last) = (best.max(Some((self.benefit(home), home))), home);
        }
        *self.cursors.get_mut(class)? = successor(last).index();
        best
    }

    fn age(&self, written_at: u32) -> u64 {
        (self.now as u32).wrapping_sub(written_at).into()
    }

    /// Counts a new bucket, and gives its time.
    pub(super) fn add(&mut self, home: HomeId) -> u32 {
        self.now = self.now.wrapping_add(1);
        let now = self.now;
        self.count(home, |tally| {
            tally.buckets = tally.buckets.saturating_add(1);
            tally.times = tally.times.wrapping_add(now);
        });
        self.now as u32
    }

    /// Counts a write to a bucket, and gives its new time.
    pub(super) fn touch(&mut self, home: HomeId, written_at: u32) -> u32 {
        let age = self.age(written_at);
        self.tallies
            .edit(home, |tally| tally.times = tally.times.wrapping_add(age));
        self.now as u32
    }

    pub(super) fn remove(&mut self, home: HomeId, written_at: u32) {
        let then = self.now.wrapping_sub(self.age(written_at));
        self.count(home, |tally| {
            tally.buckets = tally.buckets.saturating_sub(1);
            tally.times = tally.times.wrapping_sub(then);
        });
    }

    /// The square of: the slots freed, times the root of their mean age. Every merge costs about
    /// the same, so space counts for more than coldness.
    fn benefit(&self, home: HomeId) -> u64 {
        let BucketTally { buckets, times } = self.tallies.at(home);
        let buckets = u64::from(buckets);
        let ages = buckets.wrapping_mul(self.now).wrapping_sub(times);
        buckets.saturating_mul(ages.saturating_add(buckets))
    }
}

pub(super) fn victim<R: Runtime>(cx: Context<'_, R>) -> Option<HomeId> {
    match cx.with(|layout, _| layout.cleaning) {
        Cleaning::Benefit => most_beneficial(cx),
        Cleaning::Lru => least_recent(cx),
    }
}

fn most_beneficial<R: Runtime>(cx: Context<'_, R>) -> Option<HomeId> {
    let samples = (0..CLASSES).filter_map(|class| {
        cx.with(|layout, env| {
            layout
                .cache
                .sample(class, |home| !env.cleaner.is_stuck(home))
        })
    });
    samples.max().map(|(_, home)| home)
}

/// The home of the bucket that was written longest ago. It looks at every one.
fn least_recent<R: Runtime>(cx: Context<'_, R>) -> Option<HomeId> {
    let (mut from, mut best) = (SlotId(0), None);
    cx.repeat(|layout, env| {
        let Some(slot) = layout.cache.live().next(from) else {
            return false;
        };
        let entry = layout.cache.at(slot);
        let (home, age) = (
            layout.shape.home_of(entry.bucket),
            layout.cache.warmth().age(entry.written_at),
        );
        if !env.cleaner.is_stuck(home) && best.is_none_or(|(_, oldest)| age > oldest) {
            best = Some((home, age));
        }
        from = successor(slot);
        true
    });
    best.map(|(home, _)| home)
}
