// SPDX-License-Identifier: GPL-2.0

//! Which homes are worth merging in idle time: those that are slow to read, and will stay merged.
//!
//! A home is *hot* for a short while after each write. If it is written again soon after it was
//! merged, that merge was wasted, and the home stays hot until it has been left alone for hours.
//! Reads that have lost as much time to its fragments as a merge takes earn it one all the same.

use crate::stl::base::{HomeId, Memory, NoMemory, Sectors, Table};
use crate::stl::plan::Plan;

/// For how many seconds a write makes a home hot: at first, and after a wasted merge.
const HOT_S: u32 = 30;
const WARY_S: u32 = 2 * 60 * 60;
/// A fragment in so much of a home slows a sequential reader by about a tenth.
const SPAN_PER_FRAGMENT: Sectors = Sectors::mib(32);
const MIN_FRAGMENTS: u64 = 4;
/// A seek takes as long as merging this much.
const SPAN_PER_SEEK: Sectors = Sectors::mib(1);
const MIN_SEEKS: u64 = 16;

#[derive(Clone, Copy, Default)]
struct HomeHeat {
    /// The second from which it is cold.
    cold_at: u32,
    /// Reads that its fragments have split since it was merged.
    seeks: u16,
    /// It has not been cold since it was merged.
    wary: bool,
}

/// Whether to merge a home, from the least reason on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Worth {
    Nothing,
    /// Unless it is written again first.
    Soon,
    /// For sparing about so many seeks.
    Now(u64),
}

pub(crate) struct Heat<M: Memory> {
    homes: Table<M, HomeId, HomeHeat>,
    least_fragments: u64,
    least_seeks: u64,
}

fn seconds(ms: u64) -> u32 {
    u32::try_from(ms / 1000).unwrap_or(u32::MAX)
}

impl<M: Memory> Heat<M> {
    /// Unless it is `wanted`, it remembers nothing.
    pub(crate) fn new(memory: &M, plan: &Plan, wanted: bool) -> Result<Self, NoMemory> {
        let size = plan.home_size();
        Ok(Self {
            homes: Table::new(memory, if wanted { plan.homes as usize } else { 0 })?,
            least_fragments: size.count(SPAN_PER_FRAGMENT).max(MIN_FRAGMENTS),
            least_seeks: size.count(SPAN_PER_SEEK).clamp(MIN_SEEKS, u16::MAX.into()),
        })
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.homes.len() > 0
    }

    pub(crate) fn note_write(&mut self, home: HomeId, now_ms: u64) {
        let now = seconds(now_ms);
        self.homes.edit(home, |heat| {
            heat.wary &= now < heat.cold_at;
            heat.cold_at = now.saturating_add(if heat.wary { WARY_S } else { HOT_S });
        });
    }

    pub(crate) fn note_split_read(&mut self, home: HomeId) {
        self.homes
            .edit(home, |heat| heat.seeks = heat.seeks.saturating_add(1));
    }

    /// Notes a merge in idle time.
    pub(crate) fn note_merge(&mut self, home: HomeId, now_ms: u64) {
        let merged = HomeHeat {
            cold_at: seconds(now_ms).saturating_add(WARY_S),
            seeks: 0,
            wary: true,
        };
        self.homes.set(home, merged);
    }

    /// What it is worth to merge a home that has so many `fragments`.
    pub(crate) fn worth(&self, home: HomeId, fragments: u32, now_ms: u64) -> Worth {
        let heat = self.homes.at(home);
        let (fragments, seeks) = (u64::from(fragments), u64::from(heat.seeks));
        let now = Worth::Now(fragments.saturating_add(seeks));
        match heat.cold_at.saturating_sub(seconds(now_ms)) {
            _ if fragments > 0 && seeks >= self.least_seeks => now,
            _ if fragments < self.least_fragments => Worth::Nothing,
            0 => now,
            1..=HOT_S => Worth::Soon,
            _ => Worth::Nothing,
        }
    }
}
