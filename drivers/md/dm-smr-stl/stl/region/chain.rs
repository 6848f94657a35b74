// SPDX-License-Identifier: GPL-2.0

//! The records beyond the length that the journal gives a head segment. They need no transaction to
//! be durable.
//!
//! A ring has one write in flight, so its records land in order and a flush covers them all.
//! Recovery reads on from that length for as long as a header is marked *chained*, bears the id of
//! that start and its own address, and has the right checksum. Records are never rewritten.
//!
//! A header only spares the next flush a transaction. So a layout may do without them once those
//! since the last flush have cost as much. Recovery stops at such a *bare* record.
//!
//! A transaction allows only a limited number of chained records. That bounds recovery's time, and
//! sees to it that the map which it replays has room for them all, in any order.

use super::head::{Head, Reservation};
use super::rings::LogAddress;
use super::{with_region, HasRegion, Region};
use crate::stl::base::{Device, Error, Extent, IoError, IoResult, RingId, Sectors, Whereabouts};
use crate::stl::format::entry_list::{EntryList, RecordHeader};
use crate::stl::map::Thawed;
use crate::stl::plan::ENTRY_RESERVE;
use crate::stl::platform::{Buffer, Platform};
use crate::stl::runtime::{BufferOf, LayoutCx, Runtime};
use crate::stl::{io, journal};

const MAX_RECORDS: u32 = 4096;
const MAX_DATA: Sectors = Sectors::mib(128);
/// This much of headers takes about as long to write as a transaction does.
const HEADERS_PER_COMMIT: Sectors = Sectors::mib(4);
/// Nor may those between two flushes take more than 1/`HEADER_SHARE` of a small log.
const HEADER_SHARE: u64 = 16;
/// Data counts as well, at 1/`DATA_PER_HEADER`, since headers cut it into units.
const DATA_PER_HEADER: u64 = 8;

#[derive(Clone, Copy, Default)]
struct Allowance {
    records: u32,
    data: Sectors,
    entries: u32,
}

impl Allowance {
    fn less(self, list: &EntryList) -> Option<Self> {
        Some(Self {
            records: self.records.checked_sub(1)?,
            data: Sectors(self.data.0.checked_sub(list.len().0)?),
            entries: self.entries.checked_sub(list.count().saturating_mul(2))?,
        })
    }
}

#[derive(Default)]
pub(super) struct RecordChain {
    /// Random at each start.
    pub(super) id: u64,
    /// What is left of the last durable transaction's allowance, and of the latest's.
    durable: Allowance,
    latest: Allowance,
    /// The count of the host's flushes at the last record, and the headers since that changed.
    flushes: u64,
    unflushed: Sectors,
}

impl RecordChain {
    /// Renews the allowance, for a map with `free_entries`. The reserve is for the records in
    /// flight, which an earlier allowance admitted.
    pub(super) fn begin_commit(&mut self, free_entries: u32) {
        self.latest = Allowance {
            records: MAX_RECORDS,
            data: MAX_DATA,
            entries: free_entries.saturating_sub(ENTRY_RESERVE),
        };
    }

    pub(super) fn committed(&mut self) {
        self.durable = self.latest;
    }

    /// Whether a record may be chained. If so, it is charged to both allowances.
    pub(super) fn admit(&mut self, list: &EntryList) -> bool {
        let left = self.durable.less(list).zip(self.latest.less(list));
        left.map(|left| (self.durable, self.latest) = left)
            .is_some()
    }
}

impl<R: Runtime, L: HasRegion<R::P>> Head<'_, R, L> {
    /// Completes a record whose data is in the buffer.
    pub(super) fn seal(
        &self,
        reserved: Reservation,
        list: &EntryList,
        chained: bool,
        buffer: &mut BufferOf<R>,
    ) {
        let (header, len) = (self.cx.plan().rings.header, list.len());
        let (uuid, chain) =
            with_region(self.cx, |region, env| (env.commits.uuid(), region.chain.id));
        buffer.zero(header + len, len.round_up(header) - len);
        let record = RecordHeader {
            uuid,
            chain,
            born: reserved.born,
            offset: reserved.at.offset,
            chained,
            checksum: buffer.checksum(header, len),
            list: *list,
        };
        record.encode(buffer.head());
    }
}

impl<P: Platform> Region<P> {
    /// The length of the next record's header, now that the host has asked for so many `flushes`.
    pub(crate) fn next_header(&self, flushes: u64) -> Sectors {
        let chain = &self.chain;
        match self.header_budget {
            Some(budget) if flushes == chain.flushes && chain.unflushed >= budget => Sectors::ZERO,
            _ => self.plan.rings.header,
        }
    }

    /// The same, for a record with `len` sectors of data that is about to be written.
    pub(super) fn take_header(&mut self, flushes: u64, len: Sectors) -> Sectors {
        let header = self.next_header(flushes);
        if core::mem::replace(&mut self.chain.flushes, flushes) != flushes {
            self.chain.unflushed = Sectors::ZERO;
        }
        self.chain.unflushed += header + Sectors(len.0 / DATA_PER_HEADER);
        header
    }

    /// Lets records be bare while the host does not flush.
    pub(crate) fn with_bare_records(mut self) -> Self {
        let share = Sectors(self.plan.ring_cache_size().0 / HEADER_SHARE);
        self.header_budget = Some(HEADERS_PER_COMMIT.min(share));
        self
    }

    /// Whether a ring can hold this extent.
    pub(super) fn is_sound(&self, ring: RingId, extent: Extent) -> bool {
        let plan = &self.plan;
        let aligned = |len: Sectors| len.remainder(plan.shape.block).is_zero();
        !extent.is_empty()
            && extent.within(plan.params.unit) == extent
            && extent.end().offset() <= plan.capacity()
            && aligned(extent.start.offset())
            && aligned(extent.len)
            && plan.cache_of(plan.home_of(extent.start).0) == ring
    }
}

/// Adds to the replayed map the chained records at a ring's head.
pub(super) async fn follow<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    buffer: &mut BufferOf<R>,
) -> Result<(), Error> {
    while let Some(head) = with_region(cx, |region, _| region.rings.head(ring)) {
        let at = head.sector(cx.plan());
        let whereabouts = match at.locate().0 {
            Device::Disk => Whereabouts::Zone(cx.plan().zone_of(at).0),
            Device::Cache => Whereabouts::CacheDevice,
        };
        match adopt_next(cx, ring, head, buffer).await {
            Ok(true) => {}
            Ok(false) => break,
            Err(_) => return journal::salvage(cx, whereabouts),
        }
    }
    Ok(())
}

/// Returns whether there was a record to adopt.
async fn adopt_next<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    head: LogAddress,
    buffer: &mut BufferOf<R>,
) -> IoResult<bool> {
    let (plan, header) = (cx.plan(), cx.plan().rings.header);
    let (written, offline) = cx.with(|_, env| {
        (
            env.pool.written(head.segment),
            env.pool.is_offline(head.segment),
        )
    });
    // No record can follow in a segment that is full.
    if offline && head.offset + header < plan.segment_size() {
        return Err(IoError);
    }
    if head.offset + header > written {
        return Ok(false);
    }
    io::read(cx, head.sector(plan), header, buffer, Sectors::ZERO).await?;
    let Some(record) = RecordHeader::decode(buffer.head()) else {
        return Ok(false);
    };
    let (data, len) = (head + header, record.list.len());
    let end = data + len.round_up(header);
    let expected = with_region(cx, |region, env| {
        let born = region.rings.born(head.segment);
        (record.uuid, record.chain) == (env.commits.uuid(), region.chain.id)
            && (record.born, record.offset, record.chained) == (born, head.offset, true)
            && record
                .list
                .iter()
                .all(|extent| region.is_sound(ring, extent))
            && record.list.count().saturating_mul(2) <= region.extents.room()
    });
    if !expected || len.is_zero() || len > plan.params.unit || end.offset > written {
        return Ok(false);
    }
    io::read(cx, data.sector(plan), len, buffer, header).await?;
    let whole = buffer.checksum(header, len) == record.checksum;
    if whole {
        with_region(cx, |region, env| {
            let txn = &mut env.transaction(Thawed::at_start());
            let change = txn.commits.change_at_start();
            region.rings.extend(end, change);
            region.put_all(txn, data, &record.list, change);
        });
    }
    Ok(whole)
}
