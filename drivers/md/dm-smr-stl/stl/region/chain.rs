// SPDX-License-Identifier: GPL-2.0

//! The records beyond a head zone's logged length, which need no transaction to be durable.
//!
//! A ring has one write in flight, so its records land in order and a flush covers them all.
//! Recovery reads on from each logged length for as long as a header is marked *chained*, bears the
//! id of that start and its own place, and has the right checksum. Records are never rewritten.
//!
//! A transaction allows only so many chained records. That bounds recovery's time, and sees to it
//! that the map which it replays has room for them all, in any order.

use super::head::{Head, Place};
use super::{HasRegion, Region, Spot, ENTRY_RESERVE};
use crate::stl::error::{Error, Whereabouts};
use crate::stl::format::entry_list::{EntryList, RecordHeader};
use crate::stl::platform::{Buffer, IoError, IoResult, Platform};
use crate::stl::state::State;
use crate::stl::task::Cx;
use crate::stl::units::{Device, Extent, RingId, Sectors};

const MAX_RECORDS: u32 = 4096;
const MAX_DATA: Sectors = Sectors::mib(128);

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
pub(super) struct Chain {
    /// Random at each start.
    pub(super) id: u64,
    /// What is left of the last durable transaction's allowance, and of the latest's.
    durable: Allowance,
    latest: Allowance,
}

impl Chain {
    /// The reserve is for the records in flight, which an earlier allowance admitted.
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

    /// Whether a record may be chained.
    pub(super) fn admit(&mut self, list: &EntryList) -> bool {
        let left = self.durable.less(list).zip(self.latest.less(list));
        left.map(|left| (self.durable, self.latest) = left)
            .is_some()
    }
}

impl<P: Platform, L: HasRegion<P>> Head<'_, P, L> {
    /// Completes a record whose data is in the buffer.
    pub(crate) fn seal(
        &self,
        place: Place,
        list: &EntryList,
        chained: bool,
        buffer: &mut P::Buffer,
    ) {
        let (cx, header, len) = (self.cx, self.cx.plan().rings.header, list.len());
        let (uuid, chain) = cx.with(|s| (s.core.ledger.position.uuid, s.layout.region().chain.id));
        buffer.zero(header + len, len.round_up(header) - len);
        let record = RecordHeader {
            uuid,
            chain,
            born: place.born,
            offset: place.spot.offset,
            chained,
            checksum: buffer.checksum(header, len),
            list: *list,
        };
        record.encode(buffer.head());
    }
}

impl<P: Platform> Region<P> {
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

/// Adds to the replayed map what follows the logged length of a ring's head.
pub(super) async fn follow<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
    buffer: &mut P::Buffer,
) -> Result<(), Error> {
    while let Some(head) = cx.with(|s| s.layout.region().rings.head(ring)) {
        let at = head.sector(cx.plan());
        let place = match at.locate().0 {
            Device::Disk => Whereabouts::Zone(cx.plan().zone_of(at).0),
            Device::Cache => Whereabouts::CacheDevice,
        };
        match adopt_next(cx, ring, head, buffer).await {
            Ok(true) => {}
            Ok(false) => break,
            Err(_) => return cx.salvage(place),
        }
    }
    Ok(())
}

/// Returns whether there was a record to adopt.
async fn adopt_next<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
    head: Spot,
    buffer: &mut P::Buffer,
) -> IoResult<bool> {
    let (plan, header) = (cx.plan(), cx.plan().rings.header);
    let (written, offline) = cx.with(|s| {
        (
            s.core.ground().written(head.zone),
            s.core.ground().is_offline(head.zone),
        )
    });
    // No record can follow in a zone that is full.
    if offline && head.offset + header < plan.ground_capacity() {
        return Err(IoError);
    }
    if head.offset + header > written {
        return Ok(false);
    }
    cx.read(head.sector(plan), header, buffer, Sectors::ZERO)
        .await?;
    let Some(record) = RecordHeader::decode(buffer.head()) else {
        return Ok(false);
    };
    let (data, len) = (head + header, record.list.len());
    let end = data + len.round_up(header);
    let expected = cx.with(|State { core, layout }| {
        let region = layout.region();
        let born = region.rings.segments.at(head.zone).born;
        (record.uuid, record.chain) == (core.ledger.position.uuid, region.chain.id)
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
    cx.read(data.sector(plan), len, buffer, header).await?;
    let whole = buffer.checksum(header, len) == record.checksum;
    if whole {
        cx.with(|State { core, layout }| {
            let region = layout.region();
            region.rings.extend(core, end);
            region.put_all(core, data, &record.list);
        });
    }
    Ok(whole)
}
