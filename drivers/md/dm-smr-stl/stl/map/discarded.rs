// SPDX-License-Identifier: GPL-2.0

//! The latest runs of sectors that were discarded and have not been written since.
//!
//! RAID5 hands down a trim as 4 KiB discards, none of which frees anything alone. Here they add up.
//! A run may be forgotten at any time: that only leaves its data in place.

use crate::stl::base::{Extent, HostSector, Memory, NoMemory};

const RUNS: usize = 128;

#[derive(Clone, Copy, Default)]
struct DiscardedRun {
    extent: Extent,
    /// When it last grew, or 0 if the entry is unused.
    age: u64,
}

pub(crate) struct Discarded<M: Memory> {
    runs: M::Array<DiscardedRun>,
    /// No entry from here on has been used, so a write need not look at it.
    used: usize,
    clock: u64,
}

impl<M: Memory> Discarded<M> {
    pub(crate) fn new(memory: &M) -> Result<Self, NoMemory> {
        Ok(Self {
            runs: memory.array(RUNS)?,
            used: 0,
            clock: 0,
        })
    }

    pub(crate) fn clear(&mut self) {
        self.runs.fill(DiscardedRun::default());
        self.used = 0;
    }

    /// Adds an extent, joined with every run that it touches.
    pub(crate) fn add(&mut self, extent: Extent) {
        let (mut start, mut end) = (extent.start, extent.end());
        for run in self.runs.iter_mut().take(self.used) {
            let touches = run.extent.start <= extent.end() && extent.start <= run.extent.end();
            if touches && !run.extent.is_empty() {
                start = start.min(run.extent.start);
                end = end.max(run.extent.end());
                *run = DiscardedRun::default();
            }
        }
        self.insert(Extent::between(start, end));
    }

    fn insert(&mut self, extent: Extent) {
        if extent.is_empty() {
            return;
        }
        self.clock = self.clock.wrapping_add(1);
        let entries = (1..=RUNS).zip(self.runs.iter_mut());
        if let Some((reach, run)) = entries.min_by_key(|(_, run)| run.age) {
            let age = self.clock;
            *run = DiscardedRun { extent, age };
            self.used = self.used.max(reach);
        }
    }

    /// Takes out an extent that is about to be written.
    pub(crate) fn remove(&mut self, written: Extent) {
        let (mut before, mut after) = (Extent::default(), Extent::default());
        for run in self.runs.iter_mut().take(self.used) {
            if run.extent.overlaps(written) {
                if run.extent.start < written.start {
                    before = Extent::between(run.extent.start, written.start);
                }
                if written.end() < run.extent.end() {
                    after = Extent::between(written.end(), run.extent.end());
                }
                *run = DiscardedRun::default();
            }
        }
        self.insert(before);
        self.insert(after);
    }

    /// The run that holds a sector, or an empty one.
    pub(crate) fn run_at(&self, sector: HostSector) -> Extent {
        let mut extents = self.runs.iter().take(self.used).map(|run| run.extent);
        let found = extents.find(|run| run.start <= sector && sector < run.end());
        found.unwrap_or_default()
    }
}
