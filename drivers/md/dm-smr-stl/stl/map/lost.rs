// SPDX-License-Identifier: GPL-2.0

//! The list of lost sectors: those of the volume whose data the disk could not give back.
//!
//! They read as errors whatever the other maps say, until the host writes them. So cleaning may put
//! zeros in their place, and go on. The list is short, and a transaction that changes it holds all
//! of it.

use super::commits::{Change, CommitState, Stamp};
use crate::stl::base::{Extent, HostSector, Memory, NoMemory, Sectors, Table};
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::record::Record;
use crate::stl::plan::sizes::{lost_blocks, LOST_RUNS_PER_RECORD, LOST_RUN_BYTES};
use crate::stl::plan::Plan;
use core::ops::Range;

/// The last 1/`SPLIT_SHARE` of the list is kept for recovery, and for writes to the middle of a run.
const SPLIT_SHARE: usize = 4;

pub(crate) struct LostList<M: Memory> {
    /// The first `count` are in order, and no two of them touch.
    runs: Table<M, usize, Extent>,
    count: usize,
    /// How many the journal has room for.
    most: usize,
    /// The first run that the next transaction has yet to write, if it is to write any.
    cursor: Option<usize>,
    /// It has changed since the shadow last took it.
    unshadowed: bool,
    /// The transaction that last took anything out.
    healed: Option<Stamp>,
    /// How much has been added since the start.
    added: Sectors,
    /// How often zeros have been put in the place of lost sectors.
    substitutions: u64,
    /// The block that a task is trying to read, and whether the host has written it meanwhile.
    suspect: Option<Extent>,
    rewritten: bool,
}

impl<M: Memory> LostList<M> {
    pub(crate) fn new(memory: &M, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            runs: Table::new(memory, plan.wanted_lost_runs() as usize)?,
            count: 0,
            most: 0,
            cursor: None,
            unshadowed: false,
            healed: None,
            added: Sectors::ZERO,
            substitutions: 0,
            suspect: None,
            rewritten: false,
        })
    }

    /// Empties the list, ahead of replay.
    pub(crate) fn clear(&mut self, plan: &Plan) {
        self.most = plan.most_lost_runs() as usize;
        (self.count, self.cursor, self.added) = (0, None, Sectors::ZERO);
        self.healed = None;
        self.end_watch();
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// How many runs it has, and how many sectors.
    pub(crate) fn totals(&self) -> (u32, Sectors) {
        let runs = self.runs.iter().take(self.count);
        let sectors = runs.fold(Sectors::ZERO, |sum, run| sum + run.len);
        (self.count as u32, sectors)
    }

    /// How many more runs it can take.
    pub(crate) fn room(&self) -> u32 {
        self.most.saturating_sub(self.count) as u32
    }

    /// The index of the first run that `is_past`, as all after it must be.
    fn search(&self, is_past: impl Fn(Extent) -> bool) -> usize {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.wrapping_add(high) / 2;
            if is_past(self.runs.at(middle)) {
                high = middle;
            } else {
                low = middle.wrapping_add(1);
            }
        }
        low
    }

    /// The first run that ends after a sector.
    #[inline(never)]
    pub(crate) fn next(&self, from: HostSector) -> Option<Extent> {
        let index = self.search(|run| run.end() > from);
        (index < self.count).then(|| self.runs.at(index))
    }

    /// The first part of an extent that is lost.
    #[inline]
    pub(crate) fn first_in(&self, extent: Extent) -> Option<Extent> {
        let run = (!self.is_empty()).then(|| self.next(extent.start))??;
        let part = Extent::between(run.start.max(extent.start), run.end().min(extent.end()));
        (!part.is_empty()).then_some(part)
    }

    /// The runs that an extent overlaps or adjoins.
    #[inline(never)]
    fn touched_by(&self, extent: Extent) -> Range<usize> {
        self.search(|run| run.end() >= extent.start)..self.search(|run| run.start > extent.end())
    }

    /// Like [`LostList::insert`], but leaves the reserve alone.
    pub(crate) fn add(&mut self, extent: Extent, change: Change) -> bool {
        let fits = self.room() as usize > self.most / SPLIT_SHARE;
        (fits || !self.touched_by(extent).is_empty()) && self.insert(extent, change)
    }

    /// Adds an extent. False if there is no room.
    #[inline(never)]
    pub(crate) fn insert(&mut self, extent: Extent, _: Change) -> bool {
        let touched = self.touched_by(extent);
        let joined = touched.clone().fold(extent, |sum, index| {
            let run = self.runs.at(index);
            Extent::between(sum.start.min(run.start), sum.end().max(run.end()))
        });
        self.note_substitution();
        self.added += extent.len;
        self.splice(touched, [joined, Extent::default()])
    }

    /// Takes an extent out. False if that splits a run, and there is no room.
    #[inline(never)]
    pub(crate) fn remove(&mut self, extent: Extent, change: Change) -> bool {
        let hit = self.search(|run| run.end() > extent.start)
            ..self.search(|run| run.start >= extent.end());
        let (first, last) = (hit.start, hit.end.saturating_sub(1));
        let before = Extent::between(self.runs.at(first).start, extent.start);
        let after = Extent::between(extent.end(), self.runs.at(last).end());
        if hit.is_empty() {
            return true;
        }
        self.healed = Some(change.stamp());
        self.splice(hit, [before, after])
    }

    /// Whether a crash could bring back anything that has been taken out.
    pub(crate) fn may_relapse(&self, commits: &CommitState) -> bool {
        self.healed.is_some_and(|it| !commits.is_settled(it))
    }

    /// Replaces the `old` runs by those of the `new` that are not empty, if there is room.
    fn splice(&mut self, old: Range<usize>, new: [Extent; 2]) -> bool {
        let new = || new.into_iter().filter(|run| !run.is_empty());
        // A range's own `len` can panic.
        let replaced = old.end.saturating_sub(old.start);
        let mut count = self.count.saturating_sub(replaced);
        if count.saturating_add(new().count()) > self.most {
            return false;
        }
        for index in old.start..count {
            let later = self.runs.at(index.wrapping_add(replaced));
            self.runs.set(index, later);
        }
        for mut carried in new().rev() {
            count = count.wrapping_add(1);
            for run in self.runs.range_mut(old.start..count) {
                core::mem::swap(run, &mut carried);
            }
        }
        (self.count, self.cursor, self.unshadowed) = (count, Some(0), true);
        true
    }

    pub(crate) fn added(&self) -> Sectors {
        self.added
    }

    /// A count that changes whenever a copy gets zeros for a lost sector.
    pub(crate) fn substitutions(&self) -> u64 {
        self.substitutions
    }

    pub(crate) fn note_substitution(&mut self) {
        self.substitutions = self.substitutions.wrapping_add(1);
    }

    /// Begins to watch a block for writes. False if another is being watched.
    pub(crate) fn watch(&mut self, block: Extent) -> bool {
        let free = self.suspect.is_none();
        self.suspect.get_or_insert(block);
        free
    }

    pub(crate) fn watched(&self) -> Option<Extent> {
        self.suspect
    }

    /// Notes that the host has replaced an extent.
    pub(crate) fn note_replaced(&mut self, extent: Extent) {
        self.rewritten |= self.suspect.is_some_and(|it| it.overlaps(extent));
    }

    /// Ends the watch. Returns whether the block was left alone.
    pub(crate) fn end_watch(&mut self) -> bool {
        self.suspect = None;
        !core::mem::take(&mut self.rewritten)
    }

    /// How many blocks it takes in the next transaction.
    pub(crate) fn changed_blocks(&self) -> u32 {
        self.cursor.map_or(0, |_| lost_blocks(self.count as u32))
    }

    /// Whether it has changed since the last call.
    pub(crate) fn take_unshadowed(&mut self) -> bool {
        core::mem::take(&mut self.unshadowed)
    }

    /// Has the list written in a checkpoint, unless it is empty.
    pub(crate) fn include(&mut self) {
        self.cursor = (!self.is_empty()).then_some(0);
    }

    /// Writes more of the list, if it has changed. Returns whether that was all.
    #[inline(never)]
    pub(crate) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(first) = self.cursor {
            let end = first.saturating_add(LOST_RUNS_PER_RECORD).min(self.count);
            let mut bytes = [0; LOST_RUNS_PER_RECORD * LOST_RUN_BYTES];
            let mut runs = Writer(&mut bytes);
            for run in self.runs.range_mut(first..end) {
                runs.u64(run.start.0).u64(run.len.0);
            }
            let len = (LOST_RUNS_PER_RECORD * LOST_RUN_BYTES).saturating_sub(runs.room());
            let record = Record::Lost {
                first: first as u32,
                runs: bytes.get(..len).unwrap_or_default(),
            };
            if !record.encode(out) {
                return false;
            }
            self.cursor = (end < self.count).then_some(end);
        }
        true
    }

    /// Applies a record, which replaces the runs from `first` on, unless it is impossible.
    pub(crate) fn replay(&mut self, plan: &Plan, first: u32, runs: &[u8]) -> Option<()> {
        self.count = Some(first as usize).filter(|&first| first <= self.count)?;
        let mut fields = Reader(runs);
        while !fields.0.is_empty() {
            let (start, len) = (HostSector(fields.u64()?), Sectors(fields.u64()?));
            let last = self.count.checked_sub(1).map(|last| self.runs.at(last));
            let sound = !len.is_zero()
                && len <= plan.capacity() - start.offset()
                && Sectors(start.0 | len.0)
                    .remainder(plan.shape.block)
                    .is_zero()
                && last.is_none_or(|last| last.end() < start);
            *self.runs.get_mut(self.count).filter(|_| sound)? = Extent { start, len };
            self.count = self.count.wrapping_add(1);
        }
        Some(())
    }
}
