// SPDX-License-Identifier: GPL-2.0

//! The pool of sequential zones.
//!
//! A zone goes round: *free*; taken by a writer; some home's or ring's; *retired* when the maps let go
//! of it; *releasing* while the transaction that says so is written; *stale* once that is durable;
//! and free again after a reset, which waits for the last read of it to end.

use super::admin::ZoneRole;
use super::plan::Plan;
use super::platform::{Condition, NoMemory, Platform};
use super::tables::{Set, Table};
use super::units::{Id, Sectors, ZoneId};

/// A zone that fails so many writes, without getting past the last failure, is not used again.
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
    strikes: u8,
    /// Where the last failed write was to end.
    struck_at: u32,
}

/// What [`Zones::open`] found.
pub(super) enum Opening {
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

pub(super) struct Zones<P: Platform> {
    zones: Table<P, ZoneId, Zone>,
    free: Set<P, ZoneId>,
    retired: Set<P, ZoneId>,
    releasing: Set<P, ZoneId>,
    stale: Set<P, ZoneId>,
    /// Partly written, or about to be.
    active: Set<P, ZoneId>,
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

impl<P: Platform> Zones<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let geometry = platform.geometry();
        let (log_open, log_active) = plan.log_share();
        Ok(Self {
            max_open: match geometry.max_open {
                0 => u32::MAX,
                limit => limit.saturating_sub(log_open),
            },
            max_active: geometry
                .active_limit()
                .unwrap_or(u32::MAX)
                .saturating_sub(log_active),
            ..Self::unlimited(platform, geometry.zones(), plan.shape.zone_capacity)?
        })
    }

    /// So many, of which any number may be active.
    pub(super) fn unlimited(platform: &P, count: u32, capacity: Sectors) -> Result<Self, NoMemory> {
        let count = count as usize;
        Ok(Self {
            zones: Table::new(platform, count)?,
            free: Set::new(platform, count)?,
            retired: Set::new(platform, count)?,
            releasing: Set::new(platform, count)?,
            stale: Set::new(platform, count)?,
            active: Set::new(platform, count)?,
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

    pub(super) fn len(&self) -> usize {
        self.zones.len()
    }

    pub(super) fn mapped(&self) -> u32 {
        self.mapped
    }

    pub(super) fn failed(&self) -> u32 {
        self.failed
    }

    /// How many of the pool may be partly written at once.
    pub(super) fn max_active(&self) -> u32 {
        self.max_active
    }

    /// How many of the pool have not failed.
    pub(super) fn usable(&self) -> u32 {
        self.pooled.saturating_sub(self.failed)
    }

    /// How many are free, or on their way to it.
    pub(super) fn spare(&self) -> u32 {
        [&self.free, &self.retired, &self.releasing, &self.stale]
            .iter()
            .fold(0, |sum, set| sum.saturating_add(set.len()))
    }

    /// Begins a start. Each zone is then [`Zones::learn`]ed, perhaps [`Zones::adopt`]ed, and
    /// [`Zones::sort`]ed.
    pub(super) fn clear(&mut self) {
        self.free.clear();
        self.retired.clear();
        self.releasing.clear();
        self.stale.clear();
        self.active.clear();
        (self.busy, self.pooled, self.mapped, self.failed, self.short) = (0, 0, 0, 0, 0);
    }

    pub(super) fn learn(&mut self, zone: ZoneId, in_pool: bool, condition: Condition) {
        let fresh = Zone {
            in_pool,
            ..Zone::default()
        };
        self.zones.set(zone, fresh);
        self.pooled = self.pooled.saturating_add(in_pool.into());
        self.observe(zone, condition);
    }

    /// Gives a zone to the home that the log names. False if it cannot be that home's.
    pub(super) fn adopt(&mut self, zone: ZoneId, valid: Sectors) -> bool {
        let found = self.zones.at(zone);
        self.expect(zone, valid);
        self.map(zone);
        found.in_pool && !found.mapped
    }

    /// Notes that an adopted zone must hold so much.
    pub(super) fn expect(&mut self, zone: ZoneId, valid: Sectors) {
        let found = self.zones.at(zone);
        if found.written < valid && !found.keep_active {
            self.zones.edit(zone, |z| z.keep_active = true);
            self.short = self.short.saturating_add(1);
        }
    }

    /// How many of those hold less.
    pub(super) fn short(&self) -> u32 {
        self.short
    }

    /// Finds the place of a zone that no home has adopted.
    pub(super) fn sort(&mut self, zone: ZoneId) {
        match self.zones.at(zone) {
            Zone { in_pool: false, .. } | Zone { mapped: true, .. } => {}
            Zone {
                writable: false, ..
            } => self.failed = self.failed.saturating_add(1),
            found if found.written.is_zero() => self.free.insert(zone),
            _ => self.stale.insert(zone),
        }
    }

    /// Takes the drive's word for a zone's state.
    pub(super) fn observe(&mut self, zone: ZoneId, condition: Condition) {
        let (written, writable) = match condition {
            Condition::Empty => (Sectors::ZERO, true),
            Condition::Partial(written) => (written.min(self.capacity), true),
            Condition::Full => (self.capacity, true),
            Condition::ReadOnly => (self.capacity, false),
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
    pub(super) fn written(&self, zone: ZoneId) -> Sectors {
        self.zones.at(zone).written
    }

    /// Whether the next write to a zone would land at `offset`.
    pub(super) fn is_at(&self, zone: ZoneId, offset: Sectors) -> bool {
        let found = self.zones.at(zone);
        found.writable && found.written == offset && found.strikes < MAX_STRIKES
    }

    pub(super) fn is_free(&self, zone: ZoneId) -> bool {
        self.free.contains(zone)
    }

    pub(super) fn is_writable(&self, zone: ZoneId) -> bool {
        self.zones.at(zone).writable
    }

    /// Whether nothing of a sequential zone can be read or written.
    pub(super) fn is_offline(&self, zone: ZoneId) -> bool {
        let found = self.zones.at(zone);
        !found.writable && found.written.is_zero()
    }

    pub(super) fn is_partial(&self, zone: ZoneId) -> bool {
        let found = self.zones.at(zone);
        found.writable && !found.written.is_zero() && found.written < self.capacity
    }

    /// What a zone is doing, unless it is outside the pool.
    pub(super) fn role(&self, zone: ZoneId) -> Option<ZoneRole> {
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

    pub(super) fn pin(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| z.pins = z.pins.saturating_add(1));
    }

    /// Returns whether the zone can now be reset.
    pub(super) fn unpin(&mut self, zone: ZoneId) -> bool {
        self.zones.edit(zone, |z| z.pins = z.pins.saturating_sub(1));
        self.stale.contains(zone) && self.zones.at(zone).pins == 0
    }

    /// Makes a zone busy, unless it is, or as many are as may be open.
    ///
    /// A drive closes by itself a zone that a write opened, so only these count against its limit.
    pub(super) fn acquire(&mut self, zone: ZoneId) -> bool {
        if self.zones.at(zone).busy || self.busy >= self.max_open {
            return false;
        }
        self.zones.edit(zone, |z| z.busy = true);
        self.busy = self.busy.saturating_add(1);
        true
    }

    pub(super) fn release(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| z.busy = false);
        self.busy = self.busy.saturating_sub(1);
    }

    /// Tries to take the first free zone from `near` on, leaving `reserve` spare ones.
    pub(super) fn open(&mut self, near: ZoneId, reserve: u32) -> Opening {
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
        self.active.insert(zone);
        Opening::Opened(zone)
    }

    /// Like [`Zones::open`], but only sees to it that `count` zones outside the pool can be active.
    pub(super) fn make_way(&mut self, count: u32) -> Option<Opening> {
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

    pub(super) fn hold(&mut self, zone: ZoneId, held: bool) {
        self.zones.edit(zone, |z| z.held = held);
    }

    /// Notes a failed finish, which may have moved the write pointer all the same.
    pub(super) fn fail_finish(&mut self, zone: ZoneId) {
        self.zones
            .edit(zone, |z| (z.keep_active, z.writable) = (true, false));
    }

    /// Notes a write at the zone's write pointer.
    pub(super) fn advance(&mut self, zone: ZoneId, len: Sectors) {
        self.zones.edit(zone, |z| {
            z.written += len;
            if z.written.0 >= z.struck_at.into() {
                z.strikes = 0;
            }
        });
        if self.written(zone) >= self.capacity {
            self.active.remove(zone);
        }
    }

    /// Notes a failed write of `len`, after which the write pointer may be anywhere.
    pub(super) fn strike(&mut self, zone: ZoneId, len: Sectors) {
        self.zones.edit(zone, |z| {
            z.struck_at = u32::try_from((z.written + len).0).unwrap_or(u32::MAX);
            z.strikes = z.strikes.saturating_add(1);
            z.writable = false;
        });
    }

    pub(super) fn map(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| (z.mapped, z.strikes) = (true, 0));
        self.mapped = self.mapped.saturating_add(1);
    }

    /// Lets go of a zone that the log on the disk may still name.
    pub(super) fn retire(&mut self, zone: ZoneId) {
        self.zones.edit(zone, |z| z.mapped = false);
        self.mapped = self.mapped.saturating_sub(1);
        self.retired.insert(zone);
    }

    /// Lets go of a zone that no home ever had.
    pub(super) fn abandon(&mut self, zone: ZoneId) {
        self.stale.insert(zone);
    }

    pub(super) fn begin_commit(&mut self) {
        self.releasing.take_all(&mut self.retired);
    }

    pub(super) fn committed(&mut self) {
        self.stale.take_all(&mut self.releasing);
    }

    /// Acquires a stale zone that nothing is reading.
    pub(super) fn take_stale(&mut self) -> Option<ZoneId> {
        let unused = |zone: &ZoneId| !self.zones.at(*zone).busy && self.zones.at(*zone).pins == 0;
        let zone = self.stale.iter_from(ZoneId::from_index(0)).find(unused)?;
        self.acquire(zone).then_some(zone)
    }

    /// Frees those that need no reset, being segments.
    pub(super) fn free_stale(&mut self) {
        while let Some(segment) = self.take_stale() {
            self.reclaimed(segment, true);
        }
    }

    /// Ends the reset of a stale zone. Returns whether it is free, rather than failed.
    pub(super) fn reclaimed(&mut self, zone: ZoneId, empty: bool) -> bool {
        self.release(zone);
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
