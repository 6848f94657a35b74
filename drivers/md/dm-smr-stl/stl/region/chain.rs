// SPDX-License-Identifier: GPL-2.0

//! The records beyond the length that the journal gives a head segment. They need no transaction to
//! be durable.
//!
//! A ring has one write in flight, so its records land in order and a flush covers them all. Each
//! such *chained* record has a manifest at both ends, with the id of that start and its own
//! address, by which [`super::follow`] finds it. Records are never rewritten.
//!
//! The manifests only spare the next flush a transaction. So records are not chained once those
//! since the last flush have cost as much. They then have a plain header or are *bare*, and
//! recovery stops at them.
//!
//! A transaction allows only a limited number of chained records. That bounds recovery's time, and
//! sees to it that the map which it replays has room for them all, in any order.

use super::head::{Head, Reservation};
use super::{with_region, HasRegion, Region};
use crate::stl::base::{Extent, RingId, Sectors};
use crate::stl::format::entry_list::{EntryList, RecordHeader};
use crate::stl::format::manifest::{Manifest, MAX_STRIPS};
use crate::stl::plan::ENTRY_RESERVE;
use crate::stl::platform::{Buffer, Platform};
use crate::stl::runtime::{BufferOf, Runtime};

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
    fn admit(&mut self, list: &EntryList) -> bool {
        let left = self.durable.less(list).zip(self.latest.less(list));
        left.map(|left| (self.durable, self.latest) = left)
            .is_some()
    }
}

/// What a record has besides its data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    Bare = 0,
    Header = 1,
    Chained = 2,
}

impl Framing {
    /// Its length, if a header's is `header`.
    pub(super) fn len(self, header: Sectors) -> Sectors {
        header.times(self as u64)
    }
}

impl<R: Runtime, L: HasRegion<R::P>> Head<'_, R, L> {
    /// Puts a header before the data in the buffer.
    pub(super) fn seal_header(
        &self,
        reserved: Reservation,
        list: &EntryList,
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
            chained: false,
            checksum: buffer.checksum(header, len),
            list: *list,
        };
        record.encode(buffer.head());
    }

    /// Puts a manifest before that data, and behind it.
    #[inline(never)]
    pub(super) fn seal_chained(
        &self,
        reserved: Reservation,
        list: &EntryList,
        buffer: &mut BufferOf<R>,
    ) {
        let (plan, born, len) = (self.cx.plan(), reserved.born, list.len());
        let (header, strip) = (
            plan.rings.header,
            Manifest::strip_for(list, plan.shape.block),
        );
        let (uuid, chain, flushed, trailer) = with_region(self.cx, |region, env| {
            let flushed = region.rings.flushed(self.ring, born);
            let trailer = region.batches.trailer.take();
            (env.commits.uuid(), region.chain.id, flushed, trailer)
        });
        let mut manifest = Manifest {
            uuid,
            chain,
            born,
            offset: reserved.at.offset,
            flushed,
            list: *list,
            strip,
            checksums: [0; MAX_STRIPS],
            has_trailer: true,
        };
        let mut done = Sectors::ZERO;
        for checksum in manifest.checksums.iter_mut() {
            if done < len {
                *checksum = buffer.checksum(header + done, strip.min(len - done));
                done += strip;
            }
        }
        manifest.encode(buffer.head());
        buffer.zero(header + len, len.round_up(header) - len);
        if let Some(mut trailer) = trailer {
            manifest.encode(trailer.head());
            buffer.copy_from(
                header + len.round_up(header),
                &trailer,
                Sectors::ZERO,
                header,
            );
            with_region(self.cx, |region, _| region.batches.trailer = Some(trailer));
        }
    }
}

impl<P: Platform> Region<P> {
    /// The next record's framing, now that the host has asked for so many `flushes`, if there is
    /// room for it.
    fn next_framing(&self, flushes: u64) -> Framing {
        let share = Sectors(self.plan.ring_cache_size().0 / HEADER_SHARE);
        if flushes != self.chain.flushes || self.chain.unflushed < HEADERS_PER_COMMIT.min(share) {
            Framing::Chained
        } else if self.bare {
            Framing::Bare
        } else {
            Framing::Header
        }
    }

    /// The length of that.
    pub(crate) fn next_overhead(&self, flushes: u64) -> Sectors {
        self.next_framing(flushes).len(self.plan.rings.header)
    }

    /// Settles the framing of a record that is about to be written to a ring. Room is planned for
    /// records with a header, so a trailer gets only what is there anyway.
    #[inline(never)]
    pub(super) fn take_framing(&mut self, ring: RingId, flushes: u64, list: &EntryList) -> Framing {
        let (mut framing, header) = (self.next_framing(flushes), self.plan.rings.header);
        let len = framing.len(header) + list.len().round_up(header);
        if framing == Framing::Chained {
            let fits = len <= self.rings.left_in_head(ring) && self.has_room(ring, len);
            if !(fits && self.chain.admit(list)) {
                framing = Framing::Header;
            }
        }
        if core::mem::replace(&mut self.chain.flushes, flushes) != flushes {
            self.chain.unflushed = Sectors::ZERO;
        }
        self.chain.unflushed += framing.len(header) + Sectors(list.len().0 / DATA_PER_HEADER);
        framing
    }

    /// Lets records be bare while the host does not flush.
    pub(crate) fn with_bare_records(mut self) -> Self {
        self.bare = true;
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
