// SPDX-License-Identifier: GPL-2.0

//! What each sector of a volume may hold. It knows requests and crashes, and nothing of layouts.
//!
//! A change *hides* another if it succeeded, and began after the other had ended. A read may return
//! any change that was not hidden when the read began. Changes that overlap in time hide neither,
//! and one that failed hides nothing, though it may have happened. A discard stands for zeros or
//! anything ever written to the address.
//!
//! At a crash, each change that no flush or FUA had made durable is taken to have failed. What a
//! writable start then recovers is [`Oracle::settle`]d: nothing that it lost may come back.
//!
//! A read may fail if it could have returned a value that a bad sector held.

use crate::drive::Sector;
use crate::testbed::{unstamp, Completion, RequestId};
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;
use stl::platform::{Command, Op};
use stl::units::Extent;

/// The sectors that are settled together.
pub const PAGE: u64 = 32;

/// Counts the beginnings and ends of requests.
type Time = u64;

struct Record {
    op: Op,
    sectors: Range<u64>,
    began: Time,
    ended: Time,
    succeeded: bool,
    fua: bool,
}

#[derive(Default)]
struct Page {
    /// What it held when it was last settled. Empty means zeros.
    settled: Vec<Sector>,
    /// The changes since then.
    changes: Vec<RequestId>,
}

/// The history of a volume, which starts as zeros.
#[derive(Default)]
pub struct Oracle {
    records: Vec<Record>,
    pages: FxHashMap<u64, Page>,
    now: Time,
    /// What had ended by this time is durable.
    flushed: Time,
    /// How many of the records are from before the last crash.
    crashed: usize,
    /// The values that have been in bad sectors, by the address that each names.
    condemned: BTreeMap<u64, Vec<Sector>>,
}

fn sectors(extent: Extent) -> Range<u64> {
    extent.start.0..extent.end().0
}

fn pages(sectors: &Range<u64>) -> Range<u64> {
    sectors.start / PAGE..sectors.end.div_ceil(PAGE)
}

impl Oracle {
    fn tick(&mut self) -> Time {
        self.now += 1;
        self.now
    }

    fn record(&self, id: RequestId) -> &Record {
        &self.records[id as usize - 1]
    }

    /// Notes that a request begins, and names it.
    pub fn begin(&mut self, Command { op, extent, fua }: Command) -> RequestId {
        let id = self.records.len() as RequestId + 1;
        let sectors = sectors(extent);
        if matches!(op, Op::Write | Op::Discard | Op::WriteZeroes) {
            for page in pages(&sectors) {
                self.pages.entry(page).or_default().changes.push(id);
            }
        }
        let began = self.tick();
        self.records.push(Record {
            op,
            sectors,
            began,
            ended: Time::MAX,
            succeeded: false,
            fua,
        });
        id
    }

    /// Notes that a request has ended. Fails if it read what it must not have.
    pub fn end(&mut self, completion: &Completion) -> Result<(), String> {
        let now = self.tick();
        let record = &mut self.records[completion.id as usize - 1];
        (record.ended, record.succeeded) = (now, completion.result.is_ok());
        match record.op {
            Op::Flush if record.succeeded => self.flushed = self.flushed.max(record.began),
            Op::Read if record.succeeded => return self.check(completion),
            _ => {}
        }
        Ok(())
    }

    /// Notes that all that has ended is durable.
    pub fn flush(&mut self) {
        self.flushed = self.tick();
    }

    /// Notes that the host has lost its memory, and perhaps the drive its cache.
    pub fn crash(&mut self) {
        let now = self.tick();
        for record in &mut self.records[self.crashed..] {
            record.succeeded &= record.fua || record.ended < self.flushed;
            record.ended = record.ended.min(now);
        }
        self.crashed = self.records.len();
    }

    /// Takes whole pages that were read, with nothing written since a start, as durable.
    pub fn settle(&mut self, read: &Completion) {
        let pages = pages(&sectors(read.command.extent));
        for (page, data) in pages.zip(read.data.chunks_exact(PAGE as usize)) {
            if let Some(page) = self.pages.get_mut(&page).filter(|p| !p.changes.is_empty()) {
                page.changes.clear();
                data.clone_into(&mut page.settled);
            }
        }
    }

    /// The present moment.
    pub fn now(&self) -> u64 {
        self.now
    }

    /// Notes that any change since a moment may be gone, flushed or not.
    pub fn doubt(&mut self, since: u64) {
        let later = self.records.iter_mut().filter(|it| it.ended > since);
        later.for_each(|record| record.succeeded = false);
    }

    /// Notes that a bad sector of the drive holds this.
    pub fn condemn(&mut self, value: &Sector) {
        if let Some((_, address)) = unstamp(value) {
            let values = self.condemned.entry(address).or_default();
            if !values.contains(value) {
                values.push(value.clone());
            }
        }
    }

    /// Whether a bad sector gives a read that has just ended a reason to fail.
    pub fn may_fail(&self, id: RequestId) -> bool {
        let (read, untouched) = (self.record(id), Page::default());
        let mut condemned = self.condemned.range(read.sectors.clone());
        condemned.any(|(&address, values)| {
            let page = self.pages.get(&(address / PAGE)).unwrap_or(&untouched);
            let settled = page.settled.get((address % PAGE) as usize);
            let settled = settled.unwrap_or(&Sector::ZERO);
            let mut values = values.iter();
            values.any(|value| self.allows(page, address, read.began, settled, value))
        })
    }

    fn check(&self, completion: &Completion) -> Result<(), String> {
        let read = self.record(completion.id);
        let untouched = Page::default();
        for number in pages(&read.sectors) {
            let page = self.pages.get(&number).unwrap_or(&untouched);
            let base = number * PAGE;
            for address in read.sectors.start.max(base)..read.sectors.end.min(base + PAGE) {
                let found = &completion.data[(address - read.sectors.start) as usize];
                let settled = page.settled.get((address - base) as usize);
                let settled = settled.unwrap_or(&Sector::ZERO);
                let plain = page.changes.is_empty() && found == settled;
                if !plain && !self.allows(page, address, read.began, settled, found) {
                    return Err(self.explain(page, address, read, settled, found));
                }
            }
        }
        Ok(())
    }

    /// The changes to a sector, the latest first.
    fn history<'a>(
        &'a self,
        page: &'a Page,
        address: u64,
    ) -> impl Iterator<Item = (RequestId, &'a Record)> {
        let records = page.changes.iter().rev().map(|&id| (id, self.record(id)));
        records.filter(move |(_, record)| record.sectors.contains(&address))
    }

    fn allows(
        &self,
        page: &Page,
        address: u64,
        at: Time,
        settled: &Sector,
        found: &Sector,
    ) -> bool {
        let zeros = *found == Sector::ZERO;
        let writer = unstamp(found).and_then(|(id, to)| (to == address).then_some(id));
        // Whatever had ended before this time is hidden.
        let mut horizon = None;
        for (id, change) in self.history(page, address) {
            let matches = match change.op {
                Op::Write => writer == Some(id),
                Op::Discard => zeros || writer.is_some(),
                _ => zeros,
            };
            if matches && horizon.is_none_or(|horizon| change.ended > horizon) {
                return true;
            }
            if change.succeeded && change.ended < at {
                horizon.get_or_insert(change.began);
            }
        }
        horizon.is_none() && found == settled
    }

    fn explain(
        &self,
        page: &Page,
        address: u64,
        read: &Record,
        settled: &Sector,
        found: &Sector,
    ) -> String {
        let name = |sector: &Sector| match unstamp(sector) {
            Some((id, to)) if to == address => format!("write {id}"),
            Some((id, to)) => format!("the data of sector {to}, from write {id}"),
            None if *sector == Sector::ZERO => "zeros".into(),
            None => "garbage".into(),
        };
        let (found, began) = (name(found), read.began);
        let mut text = format!("wrong data: sector {address} gave {found} to a read at {began}");
        for (id, change) in self.history(page, address).take(6) {
            let fate = if change.succeeded { "binds" } else { "may be" };
            let Record { op, began, .. } = change;
            let ended = change.ended.min(self.now);
            text += &format!("\n  {op:?} {id}, from {began} to {ended}, {fate}");
        }
        text + &format!("\n  at the last start it held {}", name(settled))
    }
}
