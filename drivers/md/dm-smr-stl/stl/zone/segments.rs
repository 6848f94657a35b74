// SPDX-License-Identifier: GPL-2.0

//! The segment pool, from which a log takes its space.
//!
//! On a zoned disk whose cache is in sequential zones, a segment is a zone, and comes from the same
//! pool as the homes' zones. Otherwise segments are parts of the area, or bands of a write-anywhere
//! disk. Those go through the same states in a pool of their own, so a layout need not tell the two
//! kinds apart. But they need no reset, and the drive cannot say how far one is written.

use super::pool::Pool;
use crate::stl::base::{Memory, NoMemory, Sectors, SegmentId, ZoneId};
use crate::stl::plan::Plan;
use crate::stl::platform::{Condition, Geometry, Pinned, Task, Wake};

pub(crate) struct SegmentPool<M: Memory> {
    zones: Pool<M>,
    /// The segments that are not zones. It is empty unless `separate` is set.
    area: Pool<M>,
    separate: bool,
}

impl SegmentId {
    /// The same number as a zone's, which is how pools, records and events name a segment.
    pub(crate) fn as_zone(self) -> ZoneId {
        ZoneId(self.0)
    }

    /// The reverse of [`SegmentId::as_zone`].
    pub(crate) fn from_zone(ZoneId(number): ZoneId) -> Self {
        Self(number)
    }
}

impl<M: Memory> SegmentPool<M> {
    pub(crate) fn new(memory: &M, geometry: &Geometry, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            zones: Pool::new(memory, geometry, plan)?,
            area: Pool::unlimited(memory, plan.area_segments(), plan.rings.segment)?,
            separate: plan.has_segments(),
        })
    }

    /// The disk's sequential zones.
    pub(crate) fn zones(&self) -> &Pool<M> {
        &self.zones
    }

    pub(crate) fn zones_mut(&mut self) -> &mut Pool<M> {
        &mut self.zones
    }

    /// The segments that are not zones, each under the number that [`SegmentId::as_zone`] gives.
    pub(crate) fn area_mut(&mut self) -> &mut Pool<M> {
        &mut self.area
    }

    fn pool(&self) -> &Pool<M> {
        if self.separate {
            &self.area
        } else {
            &self.zones
        }
    }

    fn pool_mut(&mut self) -> &mut Pool<M> {
        if self.separate {
            &mut self.area
        } else {
            &mut self.zones
        }
    }

    /// How many segments there are.
    pub(crate) fn len(&self) -> usize {
        self.pool().len()
    }

    /// How many have not failed.
    pub(crate) fn usable(&self) -> u32 {
        self.pool().usable()
    }

    /// How many are free, or on their way to it.
    pub(crate) fn spare(&self) -> u32 {
        self.pool().spare()
    }

    /// How much of a segment can be read.
    pub(crate) fn written(&self, segment: SegmentId) -> Sectors {
        self.pool().written(segment.as_zone())
    }

    /// Whether the next write to a segment would land at `offset`.
    pub(crate) fn is_at(&self, segment: SegmentId, offset: Sectors) -> bool {
        self.pool().is_at(segment.as_zone(), offset)
    }

    pub(crate) fn is_offline(&self, segment: SegmentId) -> bool {
        self.pool().is_offline(segment.as_zone())
    }

    /// See [`Pool::adopt`].
    pub(crate) fn adopt(&mut self, segment: SegmentId, valid: Sectors) -> bool {
        self.pool_mut().adopt(segment.as_zone(), valid)
    }

    /// See [`Pool::require`].
    pub(crate) fn require(&mut self, segment: SegmentId, valid: Sectors) {
        self.pool_mut().require(segment.as_zone(), valid);
    }

    /// Has writes to a segment go on at `offset`, unless it is a zone: that has its own write
    /// pointer.
    pub(crate) fn resume_at(&mut self, segment: SegmentId, offset: Sectors) {
        if self.separate {
            self.area
                .observe(segment.as_zone(), Condition::Partial(offset));
        }
    }

    /// See [`Pool::acquire`].
    pub(crate) fn acquire(&mut self, segment: SegmentId) -> bool {
        self.pool_mut().acquire(segment.as_zone())
    }

    pub(crate) fn release(&mut self, segment: SegmentId, wake: &mut impl Wake) {
        self.pool_mut().release(segment.as_zone(), wake);
    }

    /// Releases a segment that was opened and never mapped. Returns whether it is now out of use.
    pub(crate) fn abandon(&mut self, segment: SegmentId, wake: &mut impl Wake) -> bool {
        if self.separate {
            return !self.area.reclaimed(segment.as_zone(), true, wake);
        }
        self.zones.abandon(segment.as_zone(), wake);
        false
    }

    /// Maps a segment that was opened, as the head of a log.
    pub(crate) fn map_as_head(&mut self, segment: SegmentId) {
        self.pool_mut().map(segment.as_zone());
        self.set_head(segment, true);
    }

    /// Notes whether a log goes on in a segment. A zone is not finished while one does.
    pub(crate) fn set_head(&mut self, segment: SegmentId, is_head: bool) {
        self.pool_mut().hold(segment.as_zone(), is_head);
    }

    /// See [`Pool::retire`].
    pub(crate) fn retire(&mut self, segment: SegmentId) {
        self.pool_mut().retire(segment.as_zone());
    }

    /// Keeps a segment from being reused while it is read.
    pub(crate) fn pin(&mut self, segment: SegmentId) -> Pinned {
        let zone = segment.as_zone();
        self.pool_mut().pin(zone);
        if self.separate {
            Pinned::Segment(zone)
        } else {
            Pinned::Zone(zone)
        }
    }

    /// Ends a read of a zone.
    pub(crate) fn unpin_zone(&mut self, zone: ZoneId, wake: &mut impl Wake) {
        if self.zones.unpin(zone) {
            if self.zones.free_stand_in(zone) {
                wake.wake_waiting();
            }
            wake.wake(Task::RECLAIMER);
        }
    }

    /// Ends a request to a segment that is not a zone.
    pub(crate) fn unpin_area(&mut self, segment: SegmentId, wake: &mut impl Wake) {
        if self.area.unpin(segment.as_zone()) {
            wake.wake_waiting();
        }
    }

    pub(crate) fn begin_commit(&mut self) {
        self.zones.begin_commit();
        self.area.begin_commit();
    }

    pub(crate) fn committed(&mut self) {
        self.zones.committed();
        self.area.committed();
    }
}
