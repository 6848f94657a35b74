// SPDX-License-Identifier: GPL-2.0

//! Overwrites an entry where it lies, on the fast path. On a disk that seeks, an append is faster.
//!
//! The entry must be in a durable transaction. Recovery then never looks at its record's checksum, and
//! finds the new data with no change to any map. Nothing may be copying it: a write to what the cleaner
//! is at goes to the log, and the cleaner waits for those that were in flight when it came.

use super::Adaptive;
use crate::stl::config::Media;
use crate::stl::engine::Pinned;
use crate::stl::layout::Hit;
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::region::Entry;
use crate::stl::state::Core;
use crate::stl::tables::{Set, Table};
use crate::stl::units::{Extent, SlotId, ZoneId};

/// Any more go to the log.
const IN_FLIGHT: u32 = 64;

pub(super) struct Overwrites<P: Platform> {
    /// An empty entry stands for none.
    flights: Table<P, SlotId, Entry>,
    free: Set<P, SlotId>,
    /// A task waits for one to end.
    awaited: bool,
    /// Entries older than these are in the last durable transaction, and in the latest.
    durable: u64,
    latest: u64,
    /// The segment that is being compacted.
    pub(super) barred: Option<ZoneId>,
}

impl<P: Platform> Overwrites<P> {
    pub(super) fn new(platform: &P, plan: &Plan, media: Media) -> Result<Self, NoMemory> {
        let count = if media == Media::Solid && plan.has_segments() {
            IN_FLIGHT
        } else {
            0
        };
        let mut free = Set::new(platform, count as usize)?;
        (0..count).for_each(|slot| free.insert(SlotId(slot)));
        Ok(Self {
            flights: Table::new(platform, count as usize)?,
            free,
            awaited: false,
            durable: 0,
            latest: 0,
            barred: None,
        })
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

    /// Whether none such is in flight. If one is, the waiting tasks are woken when any ends.
    pub(super) fn await_none(&mut self, such: impl Fn(&Entry) -> bool) -> bool {
        let found = self
            .flights
            .iter()
            .any(|it| !it.extent.is_empty() && such(it));
        self.awaited |= found;
        !found
    }

    /// Returns whether a task may be waiting for that.
    pub(super) fn end(&mut self, core: &mut Core<P>, slot: SlotId) -> bool {
        let freed = core.segments.unpin(self.flights.at(slot).spot.zone);
        self.flights.set(slot, Entry::default());
        self.free.insert(slot);
        core::mem::take(&mut self.awaited) || freed
    }
}

impl<P: Platform> Adaptive<P> {
    pub(super) fn begin_overwrite(&mut self, core: &mut Core<P>, extent: Extent) -> Option<Hit> {
        let (overwrites, region) = (&mut self.overwrites, &mut self.region);
        let slot = overwrites.free.next(SlotId(0))?;
        let (id, part) = region
            .find(extent)
            .ok()
            .filter(|(_, part)| part.extent == extent)?;
        let home = region.extents.home_of(extent.start);
        if core.cleaner.is_marking(home)
            || core.homes.appending.contains(home)
            || overwrites.barred == Some(part.spot.zone)
        {
            return None;
        }
        // A move may have joined the end of the entry to a start that is older.
        if region.rings.age(part.spot + extent.len) > overwrites.durable {
            core.want_commit();
            return None;
        }
        let hit = region.pin(core, part.spot, extent.len)?;
        region.unmark(id);
        overwrites.free.remove(slot);
        overwrites.flights.set(slot, part);
        let pinned = Pinned::Write(slot);
        Some(Hit { pinned, ..hit })
    }
}
