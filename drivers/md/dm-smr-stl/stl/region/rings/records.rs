// SPDX-License-Identifier: GPL-2.0

//! The rings, into the journal and out of it.

use super::Segment;
use super::{LogAddress, Ring, RingSet};
use crate::stl::base::{Id, RingId, Sectors, SegmentId};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::plan::sizes::{blocks_for, SEGMENT_BYTES};
use crate::stl::plan::Plan;
use crate::stl::platform::Platform;
use crate::stl::runtime::{Env, Transaction};

impl<P: Platform> RingSet<P> {
    /// Empties position `index` of every table, ahead of replay. The caches come first among the
    /// rings.
    pub(crate) fn clear(&mut self, plan: &Plan, index: usize) {
        let (capacity, quota) = if index < plan.rings.count as usize {
            (plan.segment_size(), plan.cache_quota())
        } else {
            (plan.home_size(), plan.block_quota())
        };
        let ring = Ring {
            capacity,
            quota,
            guarded: plan.is_guarded(),
            ..Ring::default()
        };
        self.rings.set(RingId::from_index(index), ring);
        let segment = SegmentId::from_index(index);
        self.segments.set(segment, Segment::default());
        self.changed.remove(segment);
        self.members.remove(segment);
        self.last_born = 0;
    }

    /// How many blocks the changed segments take in a transaction.
    pub(crate) fn changed_blocks(&self) -> u32 {
        blocks_for(self.changed.len(), SEGMENT_BYTES)
    }

    /// Has every segment of a ring written in the next transaction.
    pub(crate) fn include_all(&mut self) {
        self.changed.extend(&self.members);
    }

    /// Writes more of the changed segments. Returns whether that was all of them.
    pub(crate) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        let mut from = SegmentId(0);
        while let Some(id) = self.changed.next(from) {
            let (segment, ring) = (self.segments.at(id), self.ring_of(id));
            let record = Record::Segment {
                zone: id.as_zone(),
                ring,
                born: segment.born,
                length: Sectors(segment.length.into()),
                head: ring.is_some_and(|ring| self.at(ring).head == Some(id)),
            };
            if !record.encode(out) {
                return false;
            }
            self.changed.remove(id);
            from = id;
        }
        true
    }

    /// Applies a segment's record, unless it is impossible.
    pub(crate) fn replay(&mut self, record: Record<'_>) -> Option<()> {
        let Record::Segment {
            zone,
            ring,
            born,
            length,
            head,
        } = record
        else {
            return None;
        };
        let id = SegmentId::from_zone(zone);
        if let Some(old) = self.ring_of(id) {
            self.rings
                .edit(old, |old| old.head = old.head.filter(|&it| it != id));
        }
        if let Some(ring) = ring {
            let ring = self.rings.get_mut(ring)?;
            (length <= ring.capacity && (1..u32::MAX / 2).contains(&born)).then_some(())?;
            ring.head = head.then_some(id).or(ring.head);
        }
        *self.segments.get_mut(id)? = Segment {
            ring: ring.into(),
            born,
            length: length.0 as u32,
            ..Segment::default()
        };
        Some(())
    }

    /// Takes a segment from the pool, if the journal puts it in a ring. False if the pool refuses.
    pub(crate) fn adopt(&mut self, env: &mut Env<P>, id: SegmentId) -> bool {
        let Some(ring) = self.ring_of(id) else {
            return true;
        };
        let segment = self.segments.at(id);
        self.members.insert(id);
        self.last_born = self.last_born.max(segment.born);
        self.rings
            .edit(ring, |ring| ring.segments = ring.segments.saturating_add(1));
        env.pool.adopt(id, Sectors(segment.length.into()))
    }

    /// Has a ring go on at the write pointer, past whatever a crash left unmapped.
    pub(crate) fn resume(&mut self, txn: &mut Transaction<'_, P>, ring: RingId) {
        let Some(LogAddress { segment, offset }) = self.head(ring) else {
            return;
        };
        txn.pool.resume_at(segment, offset);
        let written = txn.pool.written(segment);
        if (offset..=self.at(ring).capacity).contains(&written) && txn.pool.is_at(segment, written)
        {
            self.extend(
                LogAddress::start_of(segment) + written,
                txn.commits.change_at_start(),
            );
            txn.pool.set_head(segment, true);
        } else {
            self.close(txn, ring);
        }
    }
}
