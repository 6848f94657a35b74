// SPDX-License-Identifier: GPL-2.0

//! A pool of sequential zones.
//!
//! A zone is *free* until a writer takes it, and *mapped* while it is some home's or ring's. It is
//! *retired* when the maps let go of it, *releasing* while the transaction that says so is written,
//! and *stale* once that is durable. A reset, which waits for the last read of it, frees it again.
//!
//! A volume that was copied to a disk with more conventional zones has some of those in its pool.
//! Such a *stand-in* is written in order like the rest, but is never reset or finished. The drive
//! cannot say how far it is written, so a start counts it as full.

use crate::stl::base::{successor, Id, Memory, NoMemory, Sectors, Set, Table, ZoneId};
use crate::stl::plan::Plan;
use crate::stl::platform::{Condition, Geometry, Wake, ZoneReport};

/// A zone that fails this many writes, without getting past the last failure, is not used again.
const MAX_STRIKES: u8 = 2;

#[derive(Clone, Copy, Default)]
struct Zone {
    /// How much can be read. It is the write pointer, if the zone is writable and not full.
    written: Sectors,
    pins: u32,
    in_pool: bool,
    /// Some home's or ring's.
    mapped: bool,
    writable: bool,
    /// A task is writing, finishing or resetting it.
    busy: bool,
    /// It must not be finished: that has failed, or would hide that its end is lost.
    keep_active: bool,
    /// It is the head of a ring, so it must not be finished either.
    held: bool,
    stand_in: bool,
    /// The drive has more room in it than the volume uses, so it is active until it is finished.
    roomy: bool,
    strikes: u8,
    /// Where the last failed write was to end.
    struck_at: u32,
}

/// What a zone of the disk is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneRole {
    /// It lies ahead of the pool: it holds metadata or the cache, or is left idle by `cache_dev`.
    Reserved,
    /// A runt, or a conventional zone behind a sequential one.
    Unused,
    /// Empty, or about to be reset.
    Free,
    /// It holds data, and this much of it is written.
    Data(Sectors),
    /// It will not be written again.
    Failed,
}

/// What [`Pool::open`] found.
pub(crate) enum Opening {
    /// This empty zone is the caller's, and busy.
    Opened(ZoneId),
    /// Too many zones are active. This one is now busy, for the caller to finish.
    Finish(ZoneId),
    /// There will be a zone once the retired ones are committed and reset.
    Reclaim,
    /// There will be one when another task is done with its own.
    Wait,
    /// There is none to be had.
    None,
}

pub(crate) struct Pool<M: Memory> {
    zones: Table<M, ZoneId, Zone>,
    free: Set<M, ZoneId>,
    retired: Set<M, ZoneId>,
    releasing: Set<M, ZoneId>,
    stale: Set<M, ZoneId>,
    /// Partly written, or about to be.
    active: Set<M, ZoneId>,
    capacity: Sectors,
    max_open: u32,
    max_active: u32,
    busy: u32,
    pooled: u32,
    mapped: u32,
    failed: u32,
    short: u32,
    last_finished: ZoneId,
}

impl<M: Memory> Pool<M> {
    /// The zones of a disk, within what the journal leaves of its limits on open and active ones.
    pub(crate) fn new(memory: &M, geometry: &Geometry, plan: &Plan) -> Result<Self, NoMemory> {
        let (journal_open, journal_active) = plan.journal_share();
        // A copy on a larger disk leaves the further zones alone.
        let zones = geometry.zones().min(plan.shape.whole_zones());
        Ok(Self {
            max_open: match geometry.max_open {
                0 => u32::MAX,
                limit => limit.saturating_sub(journal_open),
            },
            max_active: geometry
                .active_limit()
                .unwrap_or(u32::MAX)
                .saturating_sub(journal_active),
            ..Self::unlimited(memory, zones, plan.shape.zone_capacity)?
        })
    }

    /// `count` zones of `capacity` sectors each, of which any number may be active.
    pub(crate) fn unlimited(memory: &M, count: u32, capacity: Sectors) -> Result<Self, NoMemory> {
        let count = count as usize;
        Ok(Self {
            zones: Table::new(memory, count)?,
            free: Set::new(memory, count)?,
            retired: Set::new(memory, count)?,
            releasing: Set::new(memory, count)?,
            stale: Set::new(memory, count)?,
            active: Set::new(memory, count)?,
            capacity,
            max_open: u32::MAX,
            max_active: u32::MAX,
            busy: 0,
            pooled: 0,
            mapped: 0,
            failed: 0,
            short: 0,
            last_finished: ZoneId(0),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.zones.len()
    }

    pub(crate) fn mapped(&self) -> u32 {
        self.mapped
    }

    pub(crate) fn failed(&self) -> u32 {
        self.failed
    }

    /// How many of the pool may be partly written at once.
    pub(crate) fn max_active(&self) -> u32 {
        self.max_active
    }

    /// How many of the pool have not failed.
    pub(crate) fn usable(&self) -> u32 {
        self.pooled.saturating_sub(self.failed)
    }

    /// How many are free, or on their way to it.
    pub(crate) fn spare(&self) -> u32 {
        [&self.free, &self.retired, &self.releasing, &self.stale]
            .iter()
            .fold(0, |sum, set| sum.saturating_add(set.len()))
    }

    /// Begins a start. Each zone is then [`Pool::learn`]ed, perhaps [`Pool::adopt`]ed, and
    /// [`Pool::sort`]ed.
    pub(crate) fn clear(&mut self) {
        self.free.clear();
        self.retired.clear();
        self.releasing.clear();
        self.stale.clear();
        self.active.clear();
        (self.busy, self.pooled, self.mapped, self.failed, self.short) = (0, 0, 0, 0, 0);
    }

    pub(crate) fn learn(&mut self, zone: ZoneId, in_pool: bool, condition: Condition) {
        let fresh = Zone {
            in_pool,
            ..Zone::default()
        };
        self.zones.set(zone, fresh);
        self.pooled = self.pooled.saturating_add(in_pool.into());
        self.observe(zone, condition);
    }

    /// [`Pool::learn`]s a zone of the disk that was sequential when the volume was formatted.
    pub(crate) fn learn_sequential(&mut self, zone: ZoneId, in_pool: bool, report: ZoneReport) {
        let stand_in = report.condition == Condition::Conventional;
        let roomy = report.capacity > self.capacity;
        let condition = if stand_in {
            Condition::Full
        } else {
            report.condition
        };
        self.learn(zone, in_pool, condition);
        self.zones
            .edit(zone, |z| (z.stand_in, z.roomy) = (stand_in, roomy));
    }

    /// Maps a zone that the journal names, with `valid` sectors of data. False if it is outside the
    /// pool or mapped already.
    pub(crate) fn adopt(&mut self, zone: ZoneId, valid: Sectors) -> bool {
        let found = self.zones.at(zone);
        self.require(zone, valid);
        self.map(zone);
        found.in_pool && !found.mapped
    }

    /// Notes that an adopted zone must hold `valid` sectors, and counts it as short if it does not.
    pub(crate) fn require(&mut self, zone: ZoneId, valid: Sectors) {
        let found = self.zones.at(zone);
        if found.written < valid && !found.keep_active {
            self.zones.edit(zone, |z| z.keep_active = true);
            self.short = self.short.saturating_add(1);
        }
    }

    /// How many adopted zones hold less than the journal says.
    pub(crate) fn short(&self) -> u32 {
        self.short
    }

    /// Files a zone that was not adopted as free, stale or failed.
    pub(crate) fn sort(&mut self, zone: ZoneId) {
        match self.zones.at(zone) {
            Zone { in_pool: false, .. } | Zone { mapped: true, .. } => {}
            Zone {
                writable: false, ..
            } => self.failed = self.failed.saturating_add(1),
            found if found.written.is_zero() => self.free.insert(zone),
            _ => self.stale.insert(zone),
        }
        self.free_stand_in(zone);
    }

    /// Records a zone's state as the drive has reported it.
    pub(crate) fn observe(&mut self, zone: ZoneId, condition: Condition) {
        let (written, writable) = match condition {
            Condition::Empty => (Sectors::ZERO, true),
            Condition::Partial(written) => (written.min(self.capacity), true),
            Condition::Full => (self.capacity, true),
            Condition::ReadOnly => (self.capacity, false),
            Condition::Conventional if self.zones.at(zone).stand_in => (self.written(zone), true),
            Condition::Conventional | Condition::Offline => (Sectors::ZERO, false),
        };
        self.zones.edit(zone, |z| {
            z.keep_active |= z.mapped && written < z.written;
            (z.written, z.writable) = (written, writable);
        });
        if matches!(condition, Condition::Partial(_)) && self.zones.at(zone).in_pool {
            self.active.insert(zone);
        } else {
            self.active.remove(zone);
        }
    }

    /// How much of a zone can be read.
    pub(crate) fn written(&self, zone: ZoneId) -> Sectors {
        self.zones.at(zone).written
    }

    /// Whether the next write to a zone would land at `offset`.
    pub(crate) fn is_at(&self, zone: ZoneId, offset: Sectors) -> bool {
        let found = self.zones.at(zone);
        found.writable && found.written == offset && found.strikes < MAX_STRIKES
    }

    pub(crate) fn is_free(&self, zone: ZoneId) -> bool {
        self.free.contains(zone)
    }

    pub(crate) fn is_writable(&self, zone: ZoneId) -> bool {
        self.zones.at(zone).writable
    }

    /// Whether nothing of a sequential zone can be read or written.
    pub(crate) fn is_offline(&self, zone: ZoneId) -> bool {
        let found = self.zones.at(zone);
        !found.writable && found.written.is_zero()
    }

    pub(crate) fn is_partial(&self, zone: ZoneId) -> bool {
        let found = self.zones.at(zone);
        found.writable && !found.written.is_zero() && found.written < self.capacity
    }

    /// What a zone is doing, unless it is outside the pool.
    pub(crate) fn role(&self, zone: ZoneId) -> Option<ZoneRole> {
        let found = self.zones.at(zone);
        let sets = [&self.free, &self.retired, &self.releasing, &self.stale];
        found.in_pool.then_some(if found.mapped {
            ZoneRole::Data(found.written)
        } else if found.busy || sets.iter().any(|set| set.contains(zone)) {
            ZoneRole::Free
        } else {
            ZoneRole::Failed
        })
    }

    pub(crate) fn pin(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| z.pins = z.pins.saturating_add(1));
    }

    /// Ends a read. Returns whether the zone can now be reclaimed.
    #[must_use]
    pub(crate) fn unpin(&mut self, zone: ZoneId) -> bool {
        self.zones.edit(zone, |z| z.pins = z.pins.saturating_sub(1));
        self.stale.contains(zone) && self.zones.at(zone).pins == 0
    }

    /// Makes a zone busy. False if it is busy already, or the limit on open zones is reached.
    ///
    /// A drive closes by itself a zone that a write opened, so only these count against its limit.
    pub(crate) fn acquire(&mut self, zone: ZoneId) -> bool {
        if self.zones.at(zone).busy || self.busy >= self.max_open {
            return false;
        }
        self.zones.edit(zone, |z| z.busy = true);
        self.busy = self.busy.saturating_add(1);
        true
    }

    /// Ends the caller's use of a busy zone.
    pub(crate) fn release(&mut self, zone: ZoneId, wake: &mut impl Wake) {
        self.set_idle(zone);
        self.free_stand_in(zone);
        wake.wake_waiting();
    }

    fn set_idle(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| z.busy = false);
        self.busy = self.busy.saturating_sub(1);
    }

    /// Tries to take the first free zone from `near` on, leaving `reserve` spare ones.
    pub(crate) fn open(&mut self, near: ZoneId, reserve: u32) -> Opening {
        if self.spare() <= reserve {
            return Opening::None;
        }
        let Some(zone) = self.free.next_around(near) else {
            return Opening::Reclaim;
        };
        if self.active.len() >= self.max_active {
            return self.pick_to_finish();
        }
        if !self.acquire(zone) {
            return Opening::Wait;
        }
        self.free.remove(zone);
        if !self.zones.at(zone).stand_in {
            self.active.insert(zone);
        }
        Opening::Opened(zone)
    }

    /// Like [`Pool::open`], but only sees to it that `count` zones outside the pool can be active.
    pub(crate) fn make_way(&mut self, count: u32) -> Option<Opening> {
        let crowded = self.active.len().saturating_add(count) > self.max_active;
        crowded.then(|| self.pick_to_finish())
    }

    fn pick_to_finish(&mut self) -> Opening {
        let in_turn = self.active.iter_from(self.last_finished);
        let found = in_turn
            .chain(self.active.iter_from(ZoneId(0)))
            .find(|&zone| {
                matches!(
                    self.zones.at(zone),
                    Zone {
                        busy: false,
                        keep_active: false,
                        held: false,
                        ..
                    }
                )
            });
        match found {
            Some(zone) if self.acquire(zone) => {
                self.last_finished = zone;
                Opening::Finish(zone)
            }
            None if self.busy == 0 => Opening::None,
            _ => Opening::Wait,
        }
    }

    pub(crate) fn hold(&mut self, zone: ZoneId, held: bool) {
        self.zones.edit(zone, |z| z.held = held);
    }

    /// Notes a failed finish, which may have moved the write pointer all the same.
    pub(crate) fn fail_finish(&mut self, zone: ZoneId) {
        self.zones
            .edit(zone, |z| (z.keep_active, z.writable) = (true, false));
    }

    /// Notes a write at the zone's write pointer.
    pub(crate) fn advance(&mut self, zone: ZoneId, len: Sectors) {
        self.zones.edit(zone, |z| {
            z.written += len;
            if z.written.0 >= z.struck_at.into() {
                z.strikes = 0;
            }
        });
        if self.written(zone) >= self.capacity && !self.zones.at(zone).roomy {
            self.active.remove(zone);
        }
    }

    /// Notes a failed write of `len`, after which the write pointer may be anywhere.
    pub(crate) fn strike(&mut self, zone: ZoneId, len: Sectors) {
        self.zones.edit(zone, |z| {
            z.struck_at = u32::try_from((z.written + len).0).unwrap_or(u32::MAX);
            z.strikes = z.strikes.saturating_add(1);
            z.writable = false;
        });
    }

    pub(crate) fn map(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| (z.mapped, z.strikes) = (true, 0));
        self.mapped = self.mapped.saturating_add(1);
    }

    /// Lets go of a zone that the journal on the disk may still name.
    pub(crate) fn retire(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| z.mapped = false);
        self.mapped = self.mapped.saturating_sub(1);
        self.retired.insert(zone);
    }

    /// Releases a zone that was opened and never mapped. No transaction needs to precede its reset.
    pub(crate) fn abandon(&mut self, zone: ZoneId, wake: &mut impl Wake) {
        self.release(zone, wake);
        self.stale.insert(zone);
        self.free_stand_in(zone);
    }

    pub(crate) fn begin_commit(&mut self) {
        self.releasing.take_all(&mut self.retired);
    }

    pub(crate) fn committed(&mut self) {
        self.stale.take_all(&mut self.releasing);
        // The stand-ins are the pool's first zones.
        let mut from = ZoneId(0);
        while let Some(zone) = self
            .stale
            .next(from)
            .filter(|&it| self.zones.at(it).stand_in)
        {
            self.free_stand_in(zone);
            from = successor(zone);
        }
    }

    /// Frees a stale stand-in that nothing uses. Returns whether the zone was one.
    pub(crate) fn free_stand_in(&mut self, zone: ZoneId) -> bool {
        let found = self.zones.at(zone);
        let unused = found.stand_in && !found.busy && found.pins == 0 && self.stale.contains(zone);
        if unused {
            self.refile(zone, true);
        }
        unused
    }

    /// Acquires a stale zone that nothing is reading.
    pub(crate) fn take_stale(&mut self) -> Option<ZoneId> {
        let unused = |zone: &ZoneId| !self.zones.at(*zone).busy && self.zones.at(*zone).pins == 0;
        let zone = self.stale.iter_from(ZoneId::from_index(0)).find(unused)?;
        self.acquire(zone).then_some(zone)
    }

    /// Frees every stale zone that nothing reads, without a reset. Only segments allow that.
    pub(crate) fn free_stale(&mut self) {
        while let Some(segment) = self.take_stale() {
            self.recycle(segment, true);
        }
    }

    /// Ends the reset of a stale zone, which is now `empty` unless that failed. Returns whether the
    /// zone is free, rather than failed.
    pub(crate) fn reclaimed(&mut self, zone: ZoneId, empty: bool, wake: &mut impl Wake) -> bool {
        wake.wake_waiting();
        self.recycle(zone, empty)
    }

    fn recycle(&mut self, zone: ZoneId, empty: bool) -> bool {
        self.set_idle(zone);
        self.refile(zone, empty)
    }

    fn refile(&mut self, zone: ZoneId, empty: bool) -> bool {
        self.stale.remove(zone);
        self.zones.edit(zone, |z| z.keep_active = false);
        // A zone that was not reset still counts as active, until it is finished.
        if empty {
            self.observe(zone, Condition::Empty);
        }
        let usable = empty && self.zones.at(zone).strikes < MAX_STRIKES;
        if usable {
            self.free.insert(zone);
        } else {
            self.failed = self.failed.saturating_add(1);
        }
        usable
    }
}
