// SPDX-License-Identifier: GPL-2.0

//! Overwrites an entry where it lies, on the fast path. On a disk that seeks, an append is faster.
//!
//! The entry must be in a durable transaction. Recovery then never looks at its record's checksum,
//! and finds the new data with no change to any map. Nothing may be copying it: a write to the home
//! or segment that is being cleaned goes to the log, and the cleaner waits for those that were in
//! flight when it came.

use super::Adaptive;
use crate::stl::base::{Extent, NoMemory, OverwriteId, SegmentId, Set, SlotId, Table};
use crate::stl::config::Media;
use crate::stl::map::Hit;
use crate::stl::plan::Plan;
use crate::stl::platform::{Pinned, Platform, Wake};
use crate::stl::region::Entry;
use crate::stl::runtime::Env;

/// How many overwrites may be in flight. Further writes go to the log.
const IN_FLIGHT: u32 = 64;

pub(super) struct Overwrites<P: Platform> {
    /// An empty entry stands for none.
    flights: Table<P, OverwriteId, Entry>,
    free: Set<P, OverwriteId>,
    /// A task waits for one to end.
    awaited: bool,
    /// Entries older than these are in the last durable transaction, and in the latest.
    durable: u64,
    latest: u64,
    barred: Option<SegmentId>,
}

impl<P: Platform> Overwrites<P> {
    pub(super) fn new(platform: &P, plan: &Plan, media: Media) -> Result<Self, NoMemory> {
        let count = if media == Media::Solid && plan.has_segments() {
            IN_FLIGHT
        } else {
            0
        };
        let mut free = Set::new(platform, count as usize)?;
        (0..count).for_each(|id| free.insert(OverwriteId(id)));
        Ok(Self {
            flights: Table::new(platform, count as usize)?,
            free,
            awaited: false,
            durable: 0,
            latest: 0,
            barred: None,
        })
    }

    /// Keeps overwrites out of a segment while it is compacted.
    pub(super) fn bar(&mut self, segment: Option<SegmentId>) {
        self.barred = segment;
    }

    pub(super) fn clear(&mut self) {
        (self.durable, self.latest, self.barred) = (0, 0, None);
    }

    pub(super) fn begin_commit(&mut self, age: u64) {
        self.latest = age;
    }

    pub(super) fn committed(&mut self) {
        self.durable = self.latest;
    }

    /// Whether no overwrite in flight is `such`. If one is, the waiting tasks are woken when any
    /// ends.
    pub(super) fn await_none(&mut self, such: impl Fn(&Entry) -> bool) -> bool {
        let found = self
            .flights
            .iter()
            .any(|it| !it.extent.is_empty() && such(it));
        self.awaited |= found;
        !found
    }

    pub(super) fn end(&mut self, env: &mut Env<P>, id: OverwriteId) {
        env.pool
            .unpin_area(self.flights.at(id).at.segment, &mut env.sleepers);
        self.flights.set(id, Entry::default());
        self.free.insert(id);
        if core::mem::take(&mut self.awaited) {
            env.sleepers.wake_waiting();
        }
    }
}

impl<P: Platform> Adaptive<P> {
    pub(super) fn begin_overwrite(&mut self, env: &mut Env<P>, extent: Extent) -> Option<Hit> {
        let (overwrites, region) = (&mut self.overwrites, &mut self.region);
        let id = overwrites.free.next(OverwriteId(0))?;
        let (entry, part) = region
            .find(extent)
            .ok()
            .filter(|(_, part)| part.extent == extent && !part.is_zeros())?;
        let home = region.extents.home_of(extent.start);
        if env.cleaner.is_marking(home)
            || env.appends.is_appending(home)
            || overwrites.barred == Some(part.at.segment)
        {
            return None;
        }
        // A move may have joined the end of the entry to a start that is older.
        if region.rings.age(part.at + extent.len) > overwrites.durable {
            env.want_commit();
            return None;
        }
        let hit = region.pin(env, part.at, extent.len)?;
        region.unmark(entry);
        overwrites.free.remove(id);
        overwrites.flights.set(id, part);
        let pinned = Pinned::Write(SlotId(id.0));
        Some(Hit { pinned, ..hit })
    }
}
