// SPDX-License-Identifier: GPL-2.0

//! Circular buffers, each made of zones from the ground.
//!
//! A ring is written at its *head*, and takes a new zone when that is full, up to a quota. A zone
//! goes back to the pool as soon as nothing in it is live. Cleaning works from the *tail*, the
//! oldest live data. Zones are ordered by when they joined, not by where they lie.

use crate::stl::log::Stamp;
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::state::Core;
use crate::stl::tables::{Link, Set, Table};
use crate::stl::units::{DiskSector, Id, RingId, Sectors, ZoneId};
use core::ops::Add;

/// A place in a zone.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Spot {
    pub(crate) zone: ZoneId,
    pub(crate) offset: Sectors,
}

impl Spot {
    pub(crate) fn sector(self, plan: &Plan) -> DiskSector {
        plan.ground_start(self.zone) + self.offset
    }
}

impl Add<Sectors> for Spot {
    type Output = Self;

    fn add(self, len: Sectors) -> Self {
        let offset = self.offset + len;
        Self { offset, ..self }
    }
}

/// A zone's part in a ring. Lengths are in sectors.
#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    pub(super) ring: Link<RingId>,
    /// Later zones have greater numbers.
    pub(super) born: u32,
    /// How much of it has been written and mapped.
    pub(super) length: u32,
    pub(super) live: u32,
    /// The transaction that holds its last write.
    pub(super) stamp: Stamp,
    /// Something in it could not be read, so the tail passes over it.
    pub(super) stuck: bool,
}

/// Room that is kept from writers, and let go as a zone is cleaned.
#[derive(Clone, Copy)]
struct Pace {
    zone: ZoneId,
    /// What was live in the zone when it began.
    live: u32,
    room: Sectors,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Ring {
    /// How much of each zone it uses.
    pub(crate) capacity: Sectors,
    pub(crate) quota: u32,
    /// One zone's worth is kept empty, so that what is live at the tail can be moved to the head.
    guarded: bool,
    pub(crate) zones: u32,
    pub(crate) stuck_zones: u32,
    pub(crate) live: Sectors,
    pub(crate) head: Option<ZoneId>,
    /// Nothing that the tail can move lies before this.
    tail: Option<Spot>,
    pace: Option<Pace>,
    /// Whose turn it is at the head.
    pub(super) tickets: u64,
    pub(super) serving: u64,
    /// A write to the head is in flight.
    pub(super) writing: bool,
}

impl Ring {
    /// How much may lie between tail and head.
    pub(crate) fn size(&self) -> Sectors {
        let zones = self.quota.saturating_sub(self.guarded.into());
        self.capacity.times(zones.into())
    }
}

pub(crate) struct Rings<P: Platform> {
    pub(super) rings: Table<P, RingId, Ring>,
    pub(super) segments: Table<P, ZoneId, Segment>,
    /// To be written in the next transaction.
    pub(super) changed: Set<P, ZoneId>,
    pub(super) members: Set<P, ZoneId>,
    pub(super) next_born: u32,
}

impl<P: Platform> Rings<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let zones = plan.ground_zones() as usize;
        Ok(Self {
            rings: Table::new(platform, plan.rings.all(plan.params.layout) as usize)?,
            segments: Table::new(platform, zones)?,
            changed: Set::new(platform, zones)?,
            members: Set::new(platform, zones)?,
            next_born: 0,
        })
    }

    /// Empties one position of every table, ahead of replay. The caches come first among the rings.
    pub(super) fn clear(&mut self, plan: &Plan, index: usize) {
        let (capacity, quota) = if index < plan.rings.count as usize {
            (plan.ground_capacity(), plan.cache_quota())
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
        let zone = ZoneId::from_index(index);
        self.segments.set(zone, Segment::default());
        self.changed.remove(zone);
        self.members.remove(zone);
        self.next_born = 0;
    }

    pub(crate) fn at(&self, ring: RingId) -> Ring {
        self.rings.at(ring)
    }

    pub(crate) fn ring_of(&self, zone: ZoneId) -> Option<RingId> {
        self.segments.at(zone).ring.get()
    }

    /// Where the next write to a ring would go, unless it needs a new zone.
    pub(crate) fn head(&self, ring: RingId) -> Option<Spot> {
        let zone = self.at(ring).head?;
        let offset = Sectors(self.segments.at(zone).length.into());
        Some(Spot { zone, offset })
    }

    pub(crate) fn left_in_head(&self, ring: RingId) -> Sectors {
        let left = self
            .head(ring)
            .map(|head| self.at(ring).capacity - head.offset);
        left.unwrap_or_default()
    }

    /// The distance from tail to head.
    pub(crate) fn span(&self, id: RingId) -> Sectors {
        let ring = self.at(id);
        let passed = ring.tail.map(|tail| tail.offset).unwrap_or_default();
        ring.capacity.times(ring.zones.into()) - self.left_in_head(id) - passed
    }

    /// How much a ring could take, its guard included.
    pub(crate) fn unwritten(&self, id: RingId) -> Sectors {
        let ring = self.at(id);
        let unopened = ring.quota.saturating_sub(ring.zones);
        ring.capacity.times(unopened.into()) + self.left_in_head(id)
    }

    /// How much new data a ring can take.
    pub(crate) fn room(&self, id: RingId) -> Sectors {
        self.unwritten(id).min(self.at(id).size() - self.span(id)) - self.held_back(id)
    }

    fn held_back(&self, ring: RingId) -> Sectors {
        self.at(ring)
            .pace
            .map_or(Sectors::ZERO, |Pace { zone, live, room }| {
                let left = self.segments.at(zone).live;
                Sectors(room.times(left.into()).count(Sectors(live.into())))
            })
    }

    /// Holds back a zone's worth of room beyond `spared`, or all there is, while a zone is cleaned.
    /// That frees nothing until it ends, which may take hours, so writers get a share for each step.
    pub(super) fn pace(&mut self, zone: ZoneId, spared: Sectors) {
        let Some(id) = self.ring_of(zone) else {
            return;
        };
        let ring = self.at(id);
        if ring.head != Some(zone) && ring.pace.is_none_or(|pace| pace.zone != zone) {
            self.stop_pacing(id);
            let (live, room) = (
                self.segments.at(zone).live,
                (self.room(id) - spared).min(ring.capacity),
            );
            self.rings
                .edit(id, |ring| ring.pace = Some(Pace { zone, live, room }));
        }
    }

    pub(super) fn stop_pacing(&mut self, ring: RingId) {
        self.rings.edit(ring, |ring| ring.pace = None);
    }

    /// Moves the tail past a zone that is all live, by making it the youngest. Copying it would
    /// come to the same. Returns whether it was such a zone.
    pub(crate) fn pass_if_whole(&mut self, core: &mut Core<P>, zone: ZoneId) -> bool {
        let Some(id) = self.ring_of(zone) else {
            return false;
        };
        let ring = self.at(id);
        let whole =
            ring.head != Some(zone) && ring.capacity.0 <= self.segments.at(zone).live.into();
        if whole {
            let born = self.new_birth();
            self.segments.edit(zone, |segment| segment.born = born);
            self.rings.edit(id, |ring| ring.tail = None);
            self.changed.insert(zone);
            core.ledger.change();
        }
        whole
    }

    pub(super) fn new_birth(&mut self) -> u32 {
        self.next_born = self.next_born.saturating_add(1);
        self.next_born
    }

    /// Whether a write fits at the head, if need be in the guard.
    pub(crate) fn fits(&self, id: RingId, len: Sectors) -> bool {
        len <= self.left_in_head(id) || self.at(id).zones < self.at(id).quota
    }

    /// Orders the places of one ring from tail to head.
    pub(crate) fn age(&self, spot: Spot) -> u64 {
        (u64::from(self.segments.at(spot.zone).born) << 32) | spot.offset.0
    }

    /// An age that nothing in a ring has yet, and that all which is still to land will have.
    pub(crate) fn now(&self, ring: RingId) -> u64 {
        let head = self.head(ring).map(|head| self.age(head));
        head.unwrap_or(u64::from(self.next_born) << 32)
    }

    /// The first zone from `from` on that is in any ring.
    pub(crate) fn next_member(&self, from: ZoneId) -> Option<ZoneId> {
        self.members.next(from)
    }

    pub(crate) fn live_in(&self, zone: ZoneId) -> Sectors {
        Sectors(self.segments.at(zone).live.into())
    }

    pub(crate) fn clear_tail(&mut self, ring: RingId) {
        self.rings.edit(ring, |ring| ring.tail = None);
    }

    /// Notes that nothing that can be moved lies before a spot.
    pub(crate) fn set_tail(&mut self, spot: Spot) {
        if let Some(ring) = self.ring_of(spot.zone) {
            self.rings.edit(ring, |ring| ring.tail = Some(spot));
        }
    }

    pub(crate) fn is_stuck(&self, zone: ZoneId) -> bool {
        self.segments.at(zone).stuck
    }

    pub(crate) fn set_stuck(&mut self, zone: ZoneId, stuck: bool) {
        let Some(ring) = self.ring_of(zone).filter(|_| self.is_stuck(zone) != stuck) else {
            return;
        };
        self.segments.edit(zone, |segment| segment.stuck = stuck);
        self.rings.edit(ring, |ring| {
            ring.tail = None;
            ring.stuck_zones = ring
                .stuck_zones
                .saturating_add_signed(if stuck { 1 } else { -1 });
        });
    }

    /// Whether the drive can be trusted for what was written at a spot.
    pub(crate) fn holds(&self, core: &Core<P>, spot: Spot, len: Sectors) -> bool {
        spot.offset + len <= core.ground().written(spot.zone)
            && !core.is_in_doubt(self.segments.at(spot.zone).stamp)
    }

    /// Whether a ring has written so much at a spot.
    pub(crate) fn has_written(&self, ring: RingId, spot: Spot, len: Sectors) -> bool {
        let length = self.segments.at(spot.zone).length;
        self.ring_of(spot.zone) == Some(ring) && (spot.offset + len).0 <= length.into()
    }

    /// Counts data in a zone that a map now points at.
    pub(crate) fn gain(&mut self, zone: ZoneId, len: Sectors) {
        if let Some(ring) = self.ring_of(zone) {
            self.rings.edit(ring, |ring| ring.live += len);
            self.segments
                .edit(zone, |s| s.live = s.live.saturating_add(len.0 as u32));
        }
    }

    /// Counts data that no map points at any more.
    pub(crate) fn lose(&mut self, core: &mut Core<P>, zone: ZoneId, len: Sectors) {
        if let Some(ring) = self.ring_of(zone) {
            self.rings.edit(ring, |ring| ring.live = ring.live - len);
            self.segments
                .edit(zone, |s| s.live = s.live.saturating_sub(len.0 as u32));
            self.retire_if_dead(core, zone);
        }
    }

    pub(super) fn retire_if_dead(&mut self, core: &mut Core<P>, zone: ZoneId) {
        let Some(id) = self
            .ring_of(zone)
            .filter(|_| self.segments.at(zone).live == 0)
        else {
            return;
        };
        if self.at(id).head == Some(zone) {
            if self.at(id).writing {
                return;
            }
            core.ground_mut().hold(zone, false);
        }
        self.set_stuck(zone, false);
        self.rings.edit(id, |ring| {
            ring.zones = ring.zones.saturating_sub(1);
            ring.head.take_if(|head| *head == zone);
            ring.tail.take_if(|tail| tail.zone == zone);
            ring.pace.take_if(|pace| pace.zone == zone);
        });
        self.segments.set(zone, Segment::default());
        self.members.remove(zone);
        self.changed.insert(zone);
        core.ground_mut().retire(zone);
        core.ledger.change();
    }

    /// Writes no more to a ring's head zone. Nor will recovery look beyond its length.
    pub(super) fn close(&mut self, core: &mut Core<P>, ring: RingId) {
        if let Some(zone) = self.at(ring).head {
            self.rings.edit(ring, |ring| ring.head = None);
            self.changed.insert(zone);
            core.ground_mut().hold(zone, false);
            core.ledger.change();
            self.retire_if_dead(core, zone);
        }
    }

    /// Makes a zone from the pool the head of a ring that has none.
    pub(super) fn join(&mut self, core: &mut Core<P>, id: RingId, zone: ZoneId, born: u32) {
        let segment = Segment {
            ring: Some(id).into(),
            born,
            ..Segment::default()
        };
        self.segments.set(zone, segment);
        self.members.insert(zone);
        self.rings.edit(id, |ring| {
            ring.zones = ring.zones.saturating_add(1);
            ring.head = Some(zone);
        });
        core.ground_mut().map(zone);
        core.ground_mut().hold(zone, true);
        core.ledger.change();
    }

    /// Notes that a head zone is written up to a spot.
    pub(super) fn extend(&mut self, core: &Core<P>, end: Spot) {
        self.segments.edit(end.zone, |segment| {
            (segment.length, segment.stamp) = (end.offset.0 as u32, core.ledger.stamp());
        });
        self.changed.insert(end.zone);
    }
}
