// SPDX-License-Identifier: GPL-2.0

//! The homes that could not be read for cleaning.
//!
//! The cleaner passes over them while there are others, since a drive takes seconds to give up on a
//! sector. A home is tried again once the host has written or discarded any of what was unreadable.

use crate::stl::base::{Extent, HomeId, Memory, NoMemory, Set};
use crate::stl::plan::Plan;

/// This many failed reads are remembered. A home without one is tried again after any write to it.
const REMEMBERED: usize = 16;

pub(super) struct Stuck<M: Memory> {
    homes: Set<M, HomeId>,
    /// The latest failed read of some homes.
    failures: M::Array<Option<(HomeId, Extent)>>,
    /// Some read has failed since the volume was opened.
    any_failed: bool,
    /// A home has been rewritten since [`Stuck::take_healed`].
    healed: bool,
}

impl<M: Memory> Stuck<M> {
    pub(super) fn new(memory: &M, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            homes: Set::new(memory, plan.homes as usize)?,
            failures: memory.array(REMEMBERED)?,
            any_failed: false,
            healed: false,
        })
    }

    pub(super) fn contains(&self, home: HomeId) -> bool {
        self.homes.contains(home)
    }

    pub(super) fn next(&self, from: HomeId) -> Option<HomeId> {
        self.homes.next(from)
    }

    pub(super) fn insert(&mut self, home: HomeId) {
        self.homes.insert(home);
        self.any_failed = true;
    }

    pub(super) fn remove(&mut self, home: HomeId) {
        self.homes.remove(home);
        for failure in self.failures.iter_mut() {
            failure.take_if(|(of, _)| *of == home);
        }
    }

    /// Has every home tried again.
    pub(super) fn retry_all(&mut self) {
        self.homes.clear();
    }

    pub(super) fn clear(&mut self) {
        self.retry_all();
        self.failures.fill(None);
        (self.any_failed, self.healed) = (false, false);
    }

    /// Notes which part of a home could not be read.
    pub(super) fn note_failure(&mut self, home: HomeId, extent: Extent) {
        let entries = &mut *self.failures;
        let own = entries
            .iter()
            .position(|it| it.is_some_and(|(of, _)| of == home));
        let index = own.or_else(|| entries.iter().position(Option::is_none));
        if let Some(entry) = entries.get_mut(index.unwrap_or(0)) {
            *entry = Some((home, extent));
        }
    }

    /// Notes that the host has replaced an extent within one home. Returns whether the home is now
    /// worth trying again.
    pub(super) fn note_write(&mut self, plan: &Plan, extent: Extent) -> bool {
        if !self.any_failed {
            return false;
        }
        let (home, _) = plan.home_of(extent.start);
        let failure = self.failures.iter().flatten().find(|(of, _)| *of == home);
        let healed = failure.map_or(self.contains(home), |(_, bad)| bad.overlaps(extent));
        if healed {
            self.remove(home);
            self.healed = true;
        }
        healed
    }

    /// Whether [`Stuck::note_write`] has freed a home since the last call.
    pub(super) fn take_healed(&mut self) -> bool {
        core::mem::take(&mut self.healed)
    }
}
