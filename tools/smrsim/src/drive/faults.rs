// SPDX-License-Identifier: GPL-2.0

//! The faults that a drive can be given.

use super::command::Kind;
use super::sector::Sector;
use super::zones::Condition;
use super::Drive;
use std::ops::Range;

/// Something wrong with a drive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Some commands of one kind fail.
    Fail {
        /// Which kind.
        kind: Kind,
        /// How many succeed first.
        after: u32,
        /// How many then fail.
        count: u32,
    },
    /// Reads that touch these sectors fail, until the sectors are written again.
    Unreadable(Range<u64>),
    /// Writes that touch these sectors fail, and land at most up to them. They keep what they held.
    Unwritable(Range<u64>),
    /// These sectors turn to garbage, and the drive does not notice.
    Corrupt(Range<u64>),
    /// A zone's write pointer moves to so many sectors from its start, with no write.
    Pointer(u32, u64),
    /// A zone fails every write from now on.
    ReadOnly(u32),
    /// A zone fails every read and write from now on.
    Offline(u32),
    /// Every command fails.
    Dead,
}

/// The faults that [`Drive::heal`] ends.
#[derive(Clone, Default)]
pub(super) struct Faults {
    /// Which of the next commands of a kind fail.
    failing: Vec<(Kind, Range<u32>)>,
    pub(super) unreadable: Vec<Range<u64>>,
    pub(super) dead: bool,
}

impl Faults {
    /// Counts a command, and says whether it is one that fails.
    pub(super) fn strikes(&mut self, kind: Kind) -> bool {
        let mut strikes = false;
        for (_, turns) in self.failing.iter_mut().filter(|(of, _)| *of == kind) {
            strikes |= turns.contains(&0);
            *turns = turns.start.saturating_sub(1)..turns.end.saturating_sub(1);
        }
        self.failing.retain(|(_, turns)| !turns.is_empty());
        strikes
    }

    pub(super) fn is_unreadable(&self, read: Range<u64>) -> bool {
        let mut bad = self.unreadable.iter();
        bad.any(|bad| bad.start < read.end && read.start < bad.end)
    }

    pub(super) fn mend(&mut self, written: Range<u64>) {
        if self.is_unreadable(written.clone()) {
            let around = |bad: &Range<u64>| {
                let before = bad.start..bad.end.min(written.start);
                [before, bad.start.max(written.end)..bad.end]
            };
            let left = self.unreadable.iter().flat_map(around);
            self.unreadable = left.filter(|bad| !bad.is_empty()).collect();
        }
    }
}

impl Drive {
    /// Gives the drive a fault.
    ///
    /// # Panics
    ///
    /// If the fault names a zone that the drive does not have.
    pub fn inject(&mut self, fault: Fault) {
        match fault {
            Fault::Fail { kind, after, count } => {
                let turns = after..after.saturating_add(count);
                self.faults.failing.push((kind, turns));
            }
            Fault::Unreadable(sectors) => self.faults.unreadable.push(sectors),
            Fault::Unwritable(sectors) => self.unwritable.push(sectors),
            Fault::Corrupt(sectors) => {
                let start = sectors.start;
                let garbage: Vec<_> = sectors.map(|_| Sector::garbage(self.rng.u64(..))).collect();
                self.media.write(start, &garbage);
            }
            Fault::Pointer(zone, written) => {
                let written = written.min(self.spec.capacity_of(zone));
                self.zones.set_pointer(zone, written);
            }
            Fault::ReadOnly(zone) => self.zones.fail(zone, Condition::ReadOnly),
            Fault::Offline(zone) => self.zones.fail(zone, Condition::Offline),
            Fault::Dead => self.faults.dead = true,
        }
    }

    /// Ends [`Fault::Fail`], [`Fault::Unreadable`] and [`Fault::Dead`]. The others are for good.
    pub fn heal(&mut self) {
        self.faults = Faults::default();
    }

    /// Ends [`Fault::Unwritable`], as a drive does that finds spare sectors after all.
    pub fn reallocate(&mut self) {
        self.unwritable.clear();
    }

    /// How much of a write comes before its first unwritable sector, if it has one.
    pub(super) fn writable_part(&self, write: Range<u64>) -> Option<u64> {
        let bad = self.unwritable.iter();
        let bad = bad.filter(|bad| bad.start < write.end && write.start < bad.end);
        bad.map(|bad| bad.start.saturating_sub(write.start)).min()
    }
}
