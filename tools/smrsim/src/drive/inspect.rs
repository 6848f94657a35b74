// SPDX-License-Identifier: GPL-2.0

//! What a test may learn of a drive without a command, to aim a fault or to judge its cost.

use super::sector::Sector;
use super::Drive;
use std::ops::Range;

/// How many writes [`Drive::recent_writes`] goes back.
const RECENT: usize = 12;

impl Drive {
    /// What the platters hold, readable or not.
    pub fn peek(&self, sectors: Range<u64>) -> Vec<Sector> {
        let end = sectors.end.min(self.spec.size);
        self.media
            .read(sectors.start, end.saturating_sub(sectors.start))
    }

    /// The sectors that [`super::Fault::Unreadable`] has struck, and that nothing has mended.
    pub fn bad_sectors(&self) -> Vec<Range<u64>> {
        self.faults.unreadable.clone()
    }

    /// Makes sectors readable again, with what they held.
    pub fn mend(&mut self, sectors: Range<u64>) {
        self.faults.mend(sectors);
    }

    /// The start and the data of each write that has taken effect, and is not yet durable.
    pub fn volatile_writes(&self) -> Vec<(u64, Vec<Sector>)> {
        let writes = self.cache.volatile().filter(|it| !it.new.is_empty());
        writes.map(|it| (it.start, it.new.clone())).collect()
    }

    /// Where the last few writes went.
    pub fn recent_writes(&self) -> Vec<Range<u64>> {
        self.recent.iter().cloned().collect()
    }

    pub(super) fn note_recent(&mut self, written: Range<u64>) {
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(written);
    }
}
