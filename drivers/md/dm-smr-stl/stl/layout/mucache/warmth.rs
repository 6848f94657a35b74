// SPDX-License-Identifier: GPL-2.0

//! How many buckets each home has in the cache and how cold they are, and so which to clean.
//!
//! The clock ticks once for each promotion, since that is what brings eviction nearer. A slot keeps
//! its low 32 bits; a bucket older than that looks younger than it is, which is harmless.

use super::MuCache;
use crate::stl::config::Cleaning;
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::state::State;
use crate::stl::tables::{successor, Set, Table};
use crate::stl::task::Cx;
use crate::stl::units::{HomeId, Id};

#[derive(Clone, Copy, Default)]
struct Tally {
    buckets: u32,
    /// The sum of the times at which they were last written, modulo 2^64.
    times: u64,
}

pub(super) struct Warmth<P: Platform> {
    tallies: Table<P, HomeId, Tally>,
    /// Those with any buckets.
    pub(super) homes: Set<P, HomeId>,
    now: u64,
}

impl<P: Platform> Warmth<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            tallies: Table::new(platform, plan.homes as usize)?,
            homes: Set::new(platform, plan.homes as usize)?,
            now: 0,
        })
    }

    pub(super) fn clear(&mut self, home: HomeId) {
        self.tallies.set(home, Tally::default());
        self.homes.remove(home);
    }

    fn age(&self, written_at: u32) -> u64 {
        (self.now as u32).wrapping_sub(written_at).into()
    }

    /// Counts a new bucket, and gives its time.
    pub(super) fn add(&mut self, home: HomeId) -> u32 {
        self.now = self.now.wrapping_add(1);
        self.tallies.edit(home, |tally| {
            tally.buckets = tally.buckets.saturating_add(1);
            tally.times = tally.times.wrapping_add(self.now);
        });
        self.homes.insert(home);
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
        self.tallies.edit(home, |tally| {
            tally.buckets = tally.buckets.saturating_sub(1);
            tally.times = tally.times.wrapping_sub(then);
        });
        if self.tallies.at(home).buckets == 0 {
            self.clear(home);
        }
    }

    /// The square of: the slots freed, times the root of their mean age. Every merge costs about
    /// the same, so space counts for more than coldness.
    fn benefit(&self, home: HomeId) -> u64 {
        let Tally { buckets, times } = self.tallies.at(home);
        let buckets = u64::from(buckets);
        let ages = buckets.wrapping_mul(self.now).wrapping_sub(times);
        buckets.saturating_mul(ages.saturating_add(buckets))
    }
}

pub(super) fn victim<P: Platform>(cx: Cx<'_, P, MuCache<P>>) -> Option<HomeId> {
    match cx.with(|s| s.layout.cleaning) {
        Cleaning::Benefit => best(cx, |layout, from| {
            let home = layout.cache.warmth.homes.next(from)?;
            Some((home, home, layout.cache.warmth.benefit(home)))
        }),
        Cleaning::Lru => best(cx, |layout, from| {
            let slot = layout.cache.live.next(from)?;
            let entry = layout.cache.slots.at(slot);
            let age = layout.cache.warmth.age(entry.written_at);
            Some((slot, layout.shape.home_of(entry.bucket), age))
        }),
    }
}

/// The home with the highest score. `next` gives the first candidate from a position on: its own
/// position, its home and its score.
fn best<P: Platform, I: Id>(
    cx: Cx<'_, P, MuCache<P>>,
    next: impl Fn(&MuCache<P>, I) -> Option<(I, HomeId, u64)>,
) -> Option<HomeId> {
    let mut from = I::from_index(0);
    let mut best = None;
    cx.repeat(|State { core, layout }| {
        let Some((position, home, score)) = next(layout, from) else {
            return false;
        };
        if !core.cleaner.is_stuck(home) && best.is_none_or(|(_, high)| score > high) {
            best = Some((home, score));
        }
        from = successor(position);
        true
    });
    best.map(|(home, _)| home)
}
