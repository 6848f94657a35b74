// SPDX-License-Identifier: GPL-2.0

//! The rings: circular buffers, each made of segments from the segment pool.
//!
//! A ring is written at its *head*, and takes a new segment when that is full, up to a quota. A
//! segment goes back to the pool as soon as nothing in it is live. Cleaning works from the *tail*,
//! the oldest live data. Segments are ordered by when they joined, not by where they lie.

mod heads;
mod pacing;
mod records;

use crate::stl::base::{DiskSector, Id, Link, NoMemory, RingId, Sectors, SegmentId, Set, Table};
use crate::stl::map::{Change, Stamp};
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Wake};
use crate::stl::runtime::{Env, Transaction};
use crate::stl::sched::{Ticket, TicketLock};
use core::ops::Add;
pub(crate) use heads::HeadUse;
use pacing::HeldBack;

/// A sector of a segment.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LogAddress {
    pub(crate) segment: SegmentId,
    pub(crate) offset: Sectors,
}

impl LogAddress {
    /// Stands for zeros that lie nowhere. It is in no ring, and adding to it leaves it as it is.
    pub(crate) const ZEROS: Self = Self {
        segment: SegmentId(u32::MAX),
        offset: Sectors::ZERO,
    };

    /// The first sector of a segment.
    pub(crate) fn start_of(segment: SegmentId) -> Self {
        Self {
            segment,
            offset: Sectors::ZERO,
        }
    }

    pub(crate) fn sector(self, plan: &Plan) -> DiskSector {
        plan.segment_start(self.segment) + self.offset
    }
}

impl Add<Sectors> for LogAddress {
    type Output = Self;

    fn add(self, len: Sectors) -> Self {
        let offset = self.offset + len.times((self != Self::ZEROS).into());
        Self { offset, ..self }
    }
}

/// A segment's part in a ring. Lengths are in sectors.
#[derive(Clone, Copy, Default)]
struct Segment {
    ring: Link<RingId>,
    /// Segments that joined later have greater numbers.
    born: u32,
    /// How much of it has been written and mapped.
    length: u32,
    live: u32,
    /// The transaction that holds its last write.
    stamp: Stamp,
    /// Something in it could not be read, so the tail passes over it.
    stuck: bool,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Ring {
    /// How much of each segment it uses.
    pub(crate) capacity: Sectors,
    /// How many segments it may have.
    pub(crate) quota: u32,
    /// One segment's worth is kept empty, so that what is live at the tail can be moved to the
    /// head.
    guarded: bool,
    segments: u32,
    pub(crate) stuck_segments: u32,
    pub(crate) live: Sectors,
    pub(crate) head: Option<SegmentId>,
    /// What the head is for, and the head for the rest.
    purpose: HeadUse,
    parked: Option<SegmentId>,
    /// Nothing that cleaning can move lies before this.
    pub(crate) tail: Option<LogAddress>,
    held_back: Option<HeldBack>,
    /// How much of that counts during this step of cleaning.
    withheld_at_most: Sectors,
    /// Room that is kept from writers until the next step of cleaning.
    rationed: Sectors,
    /// Its holder is the only task to write at the head.
    lock: TicketLock,
    /// A write to the head is in flight.
    writing: bool,
    /// The age up to which the latest flush without a transaction covers the ring, and up to which
    /// the last that has ended did.
    flushing: u64,
    flushed: u64,
}

impl Ring {
    /// How much may lie between tail and head.
    pub(crate) fn size(&self) -> Sectors {
        let segments = self.quota.saturating_sub(self.guarded.into());
        self.capacity.times(segments.into())
    }

    pub(crate) fn is_mostly_live(&self) -> bool {
        self.live.times(2) > self.size()
    }
}

pub(crate) struct RingSet<P: Platform> {
    rings: Table<P, RingId, Ring>,
    segments: Table<P, SegmentId, Segment>,
    /// To be written in the next transaction.
    changed: Set<P, SegmentId>,
    /// The segments that are in any ring.
    members: Set<P, SegmentId>,
    last_born: u32,
}

impl<P: Platform> RingSet<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let segments = plan.segment_count() as usize;
        Ok(Self {
            rings: Table::new(platform, plan.ring_count() as usize)?,
            segments: Table::new(platform, segments)?,
            changed: Set::new(platform, segments)?,
            members: Set::new(platform, segments)?,
            last_born: 0,
        })
    }

    pub(crate) fn at(&self, ring: RingId) -> Ring {
        self.rings.at(ring)
    }

    pub(crate) fn ring_of(&self, segment: SegmentId) -> Option<RingId> {
        self.segments.at(segment).ring.get()
    }

    /// The number with which a segment joined its ring.
    pub(super) fn born(&self, segment: SegmentId) -> u32 {
        self.segments.at(segment).born
    }

    /// Where the next write to a ring would go, unless it needs a new segment.
    #[inline(never)]
    pub(crate) fn head(&self, ring: RingId) -> Option<LogAddress> {
        let segment = self.at(ring).head?;
        let offset = Sectors(self.segments.at(segment).length.into());
        Some(LogAddress { segment, offset })
    }

    pub(crate) fn left_in_head(&self, ring: RingId) -> Sectors {
        let left = self
            .head(ring)
            .map(|head| self.at(ring).capacity - head.offset);
        left.unwrap_or_default()
    }

    /// The distance from tail to head.
    pub(super) fn span(&self, id: RingId) -> Sectors {
        let ring = self.at(id);
        let passed = ring.tail.map(|tail| tail.offset).unwrap_or_default();
        ring.capacity.times(ring.segments.into()) - self.left_in_heads(id) - passed
    }

    /// How much a ring could take, its guard included.
    pub(crate) fn unwritten(&self, id: RingId) -> Sectors {
        let ring = self.at(id);
        let unopened = ring.quota.saturating_sub(ring.segments);
        ring.capacity.times(unopened.into()) + self.left_in_heads(id)
    }

    /// How much new data a ring can take.
    fn free(&self, id: RingId) -> Sectors {
        self.unwritten(id).min(self.at(id).size() - self.span(id))
    }

    /// How much of that writers may have.
    #[inline(never)]
    pub(crate) fn room(&self, id: RingId) -> Sectors {
        self.free(id) - self.withheld(id)
    }

    /// Whether `len` sectors fit at the head, if need be in the guard.
    pub(crate) fn fits(&self, id: RingId, len: Sectors) -> bool {
        len <= self.left_in_head(id) || self.at(id).segments < self.at(id).quota
    }

    /// The number for a segment that is to join a ring.
    pub(super) fn next_born(&mut self) -> u32 {
        self.last_born = self.last_born.saturating_add(1);
        self.last_born
    }

    /// A number that orders the addresses of one ring from tail to head. No two writes get the
    /// same.
    pub(crate) fn age(&self, at: LogAddress) -> u64 {
        (u64::from(self.born(at.segment)) << 32) | at.offset.0
    }

    /// An age greater than that of all data in a ring, and no greater than that of any to come.
    pub(crate) fn now(&self, ring: RingId) -> u64 {
        let head = self.head(ring).map(|head| self.age(head));
        head.unwrap_or(u64::from(self.last_born) << 32)
    }

    /// Notes that a flush begins which covers every record so far.
    pub(crate) fn begin_flush(&mut self) {
        for id in (0..self.rings.len()).map(RingId::from_index) {
            let now = self.head(id).map_or(0, |head| self.age(head));
            self.rings.edit(id, |ring| ring.flushing = now);
        }
    }

    pub(crate) fn end_flush(&mut self) {
        for ring in self.rings.range_mut(0..self.rings.len()) {
            ring.flushed = ring.flushing;
        }
    }

    /// How much of the segment that joined a ring as `born` such flushes have covered.
    pub(super) fn flushed(&self, ring: RingId, born: u32) -> Sectors {
        let age = self.at(ring).flushed;
        Sectors(age.saturating_sub(u64::from(born) << 32))
    }

    /// The first segment from `from` on that is in any ring.
    pub(crate) fn next_member(&self, from: SegmentId) -> Option<SegmentId> {
        self.members.next(from)
    }

    pub(crate) fn live_in(&self, segment: SegmentId) -> Sectors {
        Sectors(self.segments.at(segment).live.into())
    }

    pub(crate) fn clear_tail(&mut self, ring: RingId) {
        self.rings.edit(ring, |ring| ring.tail = None);
    }

    /// Notes that nothing that can be moved lies before `at`.
    pub(crate) fn set_tail(&mut self, at: LogAddress) {
        if let Some(ring) = self.ring_of(at.segment) {
            self.rings.edit(ring, |ring| ring.tail = Some(at));
        }
    }

    /// Moves the tail to `at`, and offers writers that room at once, in the middle of a job.
    pub(crate) fn advance_tail(&mut self, at: LogAddress, wake: &mut impl Wake) {
        self.set_tail(at);
        wake.wake_waiting();
    }

    pub(crate) fn is_stuck(&self, segment: SegmentId) -> bool {
        self.segments.at(segment).stuck
    }

    pub(crate) fn set_stuck(&mut self, segment: SegmentId, stuck: bool) {
        let Some(ring) = self
            .ring_of(segment)
            .filter(|_| self.is_stuck(segment) != stuck)
        else {
            return;
        };
        self.segments.edit(segment, |it| it.stuck = stuck);
        self.rings.edit(ring, |ring| {
            ring.tail = None;
            ring.stuck_segments =
                ring.stuck_segments
                    .saturating_add_signed(if stuck { 1 } else { -1 });
        });
    }

    /// Whether the drive can be trusted for the `len` sectors that were written `at` an address.
    pub(super) fn holds(&self, env: &Env<P>, at: LogAddress, len: Sectors) -> bool {
        at.offset + len <= env.pool.written(at.segment)
            && !env.is_in_doubt(self.segments.at(at.segment).stamp)
    }

    /// Whether `len` sectors `at` an address lie within what `ring` has written.
    pub(crate) fn has_written(&self, ring: RingId, at: LogAddress, len: Sectors) -> bool {
        let length = self.segments.at(at.segment).length;
        self.ring_of(at.segment) == Some(ring) && (at.offset + len).0 <= length.into()
    }

    /// Counts `len` sectors of a segment as live, since a map now points at them.
    pub(crate) fn gain(&mut self, segment: SegmentId, len: Sectors) {
        if let Some(ring) = self.ring_of(segment) {
            self.rings.edit(ring, |ring| ring.live += len);
            self.segments
                .edit(segment, |it| it.live = it.live.saturating_add(len.0 as u32));
        }
    }

    /// Counts `len` sectors of a segment as dead, and retires it if they were the last.
    pub(crate) fn lose(&mut self, txn: &mut Transaction<'_, P>, segment: SegmentId, len: Sectors) {
        if let Some(ring) = self.ring_of(segment) {
            self.rings.edit(ring, |ring| ring.live = ring.live - len);
            self.segments
                .edit(segment, |it| it.live = it.live.saturating_sub(len.0 as u32));
            self.retire_if_dead(txn, segment);
        }
    }

    #[inline(never)]
    pub(super) fn retire_if_dead(&mut self, txn: &mut Transaction<'_, P>, segment: SegmentId) {
        let Some(id) = self
            .ring_of(segment)
            .filter(|_| self.live_in(segment).is_zero())
        else {
            return;
        };
        if self.at(id).head == Some(segment) && self.at(id).writing {
            return;
        }
        txn.pool.set_head(segment, false);
        self.set_stuck(segment, false);
        self.rings.edit(id, |ring| {
            ring.segments = ring.segments.saturating_sub(1);
            ring.head.take_if(|head| *head == segment);
            ring.parked.take_if(|parked| *parked == segment);
            ring.tail.take_if(|tail| tail.segment == segment);
            ring.held_back.take_if(|it| it.segment == segment);
        });
        self.segments.set(segment, Segment::default());
        self.members.remove(segment);
        self.note_change(segment, txn.record());
        txn.retire_segment(segment);
    }

    fn note_change(&mut self, segment: SegmentId, _: Change) {
        self.changed.insert(segment);
    }

    /// Joins the queue for a ring's head.
    pub(super) fn ask_for_head(&mut self, ring: RingId) -> Option<Ticket> {
        Some(self.rings.get_mut(ring)?.lock.ask())
    }

    pub(super) fn has_head(&self, ring: RingId, ticket: Ticket) -> bool {
        self.at(ring).lock.is_granted(ticket)
    }

    pub(super) fn release_head(&mut self, ring: RingId, wake: &mut impl Wake) {
        self.rings.edit(ring, |ring| ring.lock.release(wake));
    }

    /// Notes whether a write to the head is in flight, which keeps that segment in the ring.
    pub(super) fn set_writing(&mut self, ring: RingId, writing: bool) {
        self.rings.edit(ring, |ring| ring.writing = writing);
    }

    /// Takes a failed segment off a ring's quota. A writer that waits for room may now have to
    /// fail.
    pub(super) fn shrink(&mut self, ring: RingId, wake: &mut impl Wake) {
        self.rings
            .edit(ring, |ring| ring.quota = ring.quota.saturating_sub(1));
        wake.wake_waiting();
    }

    /// Writes no more to a ring's head segment. Nor will recovery look beyond its length.
    #[inline(never)]
    pub(super) fn close(&mut self, txn: &mut Transaction<'_, P>, ring: RingId) {
        if let Some(segment) = self.at(ring).head {
            self.rings.edit(ring, |ring| ring.head = None);
            self.note_change(segment, txn.record());
            txn.pool.set_head(segment, false);
            self.retire_if_dead(txn, segment);
        }
    }

    /// Makes a segment from the pool the head of a ring that has none.
    pub(super) fn join(
        &mut self,
        txn: &mut Transaction<'_, P>,
        id: RingId,
        segment: SegmentId,
        born: u32,
    ) {
        self.segments.set(
            segment,
            Segment {
                ring: Some(id).into(),
                born,
                ..Segment::default()
            },
        );
        self.members.insert(segment);
        self.rings.edit(id, |ring| {
            ring.segments = ring.segments.saturating_add(1);
            ring.head = Some(segment);
        });
        txn.pool.map_as_head(segment);
        self.note_change(segment, txn.record());
    }

    /// Notes that a head segment is written up to `end`.
    pub(super) fn extend(&mut self, end: LogAddress, change: Change) {
        self.segments.edit(end.segment, |it| {
            (it.length, it.stamp) = (end.offset.0 as u32, change.stamp())
        });
        self.note_change(end.segment, change);
    }
}
