// SPDX-License-Identifier: GPL-2.0

//! Where the time and the disk's bytes go.
//!
//! The time up to the end of each command is charged to whoever sent it, so the parts add up to the
//! whole. What a write cache puts off is thus charged to the command that has to wait for it.

use super::{bytes, seconds};
use serde::Serialize;
use stl::{Counters, Task};

/// Nanoseconds, and sectors of the disk.
#[derive(Clone, Copy, Default)]
struct Account {
    time: u64,
    sectors: u64,
}

impl Account {
    fn add(&mut self, other: Self) {
        self.time += other.time;
        self.sectors += other.sectors;
    }

    fn since(self, earlier: Self) -> Share {
        Share {
            seconds: seconds(self.time - earlier.time),
            bytes: bytes(self.sectors - earlier.sectors),
        }
    }
}

/// What one kind of work took.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Share {
    pub seconds: f64,
    pub bytes: u64,
}

/// The work of a part of a replay. Documentation/smrsim.rst defines each.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Profile {
    pub host: Share,
    pub merges: Share,
    pub compaction: Share,
    pub journal: Share,
    /// What the conventional disk took for the same requests.
    pub conventional: Share,
    pub cleaning_cycles: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Ledger {
    host: Account,
    merges: Account,
    compaction: Account,
    journal: Account,
    /// The cleaner's, until the counters tell what it was for.
    cleaner: Account,
    seen: Counters,
    charged_until: u64,
}

impl Ledger {
    /// A command that was remapped has no task.
    fn account(&mut self, task: Option<Task>) -> &mut Account {
        match task {
            Some(Task::CLEANER) => &mut self.cleaner,
            Some(Task::COMMITTER) => &mut self.journal,
            _ => &mut self.host,
        }
    }

    pub(super) fn note_transfer(&mut self, task: Option<Task>, sectors: u64) {
        self.account(task).sectors += sectors;
    }

    pub(super) fn note_end(&mut self, task: Option<Task>, now: u64) {
        self.account(task).time += now - std::mem::replace(&mut self.charged_until, now);
    }

    /// Books what the cleaner has done, if that has ended a merge or moved data within the cache.
    pub(super) fn settle(&mut self, counters: Counters) {
        let seen = std::mem::replace(&mut self.seen, counters);
        if counters.cleaning_cycles != seen.cleaning_cycles {
            self.merges.add(std::mem::take(&mut self.cleaner));
        } else if counters.defragged != seen.defragged {
            self.compaction.add(std::mem::take(&mut self.cleaner));
        }
    }

    pub(super) fn since(&self, earlier: &Self, conventional: Share) -> Profile {
        Profile {
            host: self.host.since(earlier.host),
            merges: self.merges.since(earlier.merges),
            compaction: self.compaction.since(earlier.compaction),
            journal: self.journal.since(earlier.journal),
            conventional,
            cleaning_cycles: (self.seen.cleaning_cycles - earlier.seen.cleaning_cycles).0,
        }
    }
}
