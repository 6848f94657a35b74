// SPDX-License-Identifier: GPL-2.0

//! The part of the state that a layout may use, and the way to change what the journal keeps.

use crate::stl::base::{
    Counters, Device, DiskSector, Extent, Failure, NoMemory, Sectors, SegmentId, Uuid,
};
use crate::stl::map::{Change, CommitState, Durability, LostList, Stamp, Thawed};
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Task, Wake};
use crate::stl::sched::{
    Appends, Cleaner, FlushRate, IdleTime, Pacing, ReadPeriods, Sleepers, TicketLock,
};
use crate::stl::zone::SegmentPool;
use core::ops::{Deref, DerefMut};
use core::task::Poll;

/// Where a volume is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Stopped,
    Running,
    Stopping,
}

/// What a layout may use besides its own state. The zone map and the queues of requests are not
/// here.
pub struct Env<P: Platform> {
    pub(crate) plan: Plan,
    pub(crate) pool: SegmentPool<P>,
    pub(crate) commits: CommitState,
    pub(crate) lost: LostList<P>,
    pub(crate) cleaner: Cleaner<P>,
    pub(crate) idle: IdleTime,
    pub(crate) pacing: Pacing,
    pub(crate) appends: Appends<P>,
    /// Its holder is the next to get the buffer for catching up.
    pub(crate) catch_up_lock: TicketLock,
    pub(crate) flushes: FlushRate,
    /// For layouts that must know what lies around each write, and so write one at a time.
    pub(crate) write_lock: TicketLock,
    pub(crate) readers: ReadPeriods,
    pub(crate) sleepers: Sleepers,
    pub(crate) counters: Counters,
    /// Requests that the fast path has passed on.
    deferred: u64,
    phase: Phase,
    failure: Option<Failure>,
}

impl<P: Platform> Env<P> {
    pub(super) fn new(
        platform: &P,
        plan: &Plan,
        idle_budget: Option<Sectors>,
    ) -> Result<Self, NoMemory> {
        Ok(Self {
            plan: *plan,
            pool: SegmentPool::new(platform, platform.geometry(), plan)?,
            commits: CommitState::new(Uuid::default()),
            lost: LostList::new(platform, plan)?,
            cleaner: Cleaner::new(platform, plan)?,
            idle: IdleTime::new(idle_budget, plan.home_size()),
            pacing: Pacing::default(),
            appends: Appends::new(platform, plan)?,
            catch_up_lock: TicketLock::default(),
            flushes: FlushRate::default(),
            write_lock: TicketLock::default(),
            readers: ReadPeriods::default(),
            sleepers: Sleepers::default(),
            counters: Counters::default(),
            deferred: 0,
            phase: Phase::Stopped,
            failure: None,
        })
    }

    /// Begins a start of the volume `uuid`.
    pub(super) fn clear(&mut self, uuid: Uuid) {
        self.pool.zones_mut().clear();
        self.lost.clear(&self.plan);
        self.cleaner.clear();
        self.idle.clear();
        (self.pacing, self.readers, self.flushes) = Default::default();
        (self.write_lock, self.catch_up_lock) = Default::default();
        (self.commits, self.failure) = (CommitState::new(uuid), None);
    }

    pub(crate) fn is_running(&self) -> bool {
        self.phase == Phase::Running
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.phase == Phase::Stopping
    }

    /// Notes that the volume takes requests, or that no task of it is left.
    pub(crate) fn set_running(&mut self, running: bool) {
        self.phase = if running {
            Phase::Running
        } else {
            Phase::Stopped
        };
    }

    /// Tells every task to end.
    pub(crate) fn begin_stop(&mut self) {
        self.phase = Phase::Stopping;
        self.sleepers.wake_waiting();
        self.sleepers.wake_all_workers();
        self.sleepers.wake(Task::SORTER);
        self.sleepers.wake(Task::READER);
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether no more work is to be begun.
    pub(crate) fn is_halted(&self) -> bool {
        self.is_stopping() || self.has_failed()
    }

    /// Whether transactions can still be written.
    pub(crate) fn can_commit(&self) -> bool {
        matches!(
            self.failure,
            None | Some(Failure::NoZones | Failure::Unstored)
        )
    }

    /// Notes why the volume refuses writes. Returns whether to tell the operator.
    pub(super) fn fail(&mut self, failure: Failure) -> bool {
        self.sleepers.wake_waiting();
        let first = self.can_commit();
        if first {
            self.failure = Some(failure);
            self.want_commit();
        }
        first
    }

    /// Whether a slot or zone that changed hands at `stamp` may hold its last owner's data again,
    /// because the drive has dropped its cache.
    pub(crate) fn is_in_doubt(&self, stamp: Stamp) -> bool {
        self.failure == Some(Failure::Flush) && !self.commits.is_settled(stamp)
    }

    /// Whether a write in place must wait, for a blocking merge or for a verdict on a bad sector.
    pub(crate) fn is_fenced(&self, extent: Extent) -> bool {
        let is_near = |block: Extent| block.widen(self.plan.params.unit).overlaps(extent);
        self.cleaner.is_fenced(extent) || self.lost.watched().is_some_and(is_near)
    }

    /// The count of host requests, which stands still while the volume is idle.
    pub(crate) fn activity(&self) -> u64 {
        (self.counters.reads + self.counters.writes).0
    }

    /// A count that any request of the host's changes as soon as it arrives.
    pub(crate) fn requests(&self) -> u64 {
        self.activity().wrapping_add(self.deferred)
    }

    pub(crate) fn note_deferred(&mut self) {
        self.deferred = self.deferred.wrapping_add(1);
        self.idle.watch(&mut self.sleepers);
    }

    /// Notes that the fast path sends a request to this address.
    pub(crate) fn note_remap(&mut self, to: DiskSector) {
        if to.locate().0 == Device::Disk {
            self.idle.note_disk_use(&mut self.sleepers);
        }
    }

    /// Notes that a task reads or writes `len` sectors at this address.
    pub(crate) fn note_transfer(&mut self, task: Task, at: DiskSector, len: Sectors) {
        self.note_remap(at);
        if at.locate().0 == Device::Disk && task == Task::CLEANER && self.idle.is_working() {
            self.idle.charge(len);
            self.counters.idle_moved += len;
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.cleaner.is_idle_at(self.activity())
    }

    /// See [`CommitState::want`].
    pub(crate) fn want_commit(&mut self) -> u64 {
        self.commits.want(&mut self.sleepers)
    }

    /// See [`Cleaner::demand`].
    pub(crate) fn demand_cleaning(&mut self, stalls: u64) -> bool {
        self.cleaner.demand(stalls, &mut self.sleepers)
    }

    /// Ends a merge, and with it the pacing of writers.
    pub(crate) fn end_merge(&mut self) {
        self.cleaner.end_merge(&mut self.sleepers);
        self.pacing.end(&mut self.sleepers);
    }

    /// Lets go of a segment that the journal on the disk may still name. It is reused after a
    /// commit.
    pub(crate) fn retire_segment(&mut self, segment: SegmentId) {
        self.pool.retire(segment);
        self.commits.require_commit();
    }

    /// The open transaction, in which the maps can be changed.
    pub(crate) fn transaction(&mut self, thawed: Thawed) -> Transaction<'_, P> {
        Transaction { env: self, thawed }
    }

    /// Ends one test of a task's condition. A test that succeeds may have changed the state, so
    /// it wakes the other waiting tasks.
    pub(super) fn resolve<T>(&mut self, task: Task, outcome: Option<T>) -> Poll<T> {
        match outcome {
            Some(_) => self.sleepers.wake_waiting(),
            None => self.sleepers.add_waiting(task),
        }
        outcome.map_or(Poll::Pending, Poll::Ready)
    }
}

/// An [`Env`] at a moment when the maps may change.
pub struct Transaction<'a, P: Platform> {
    env: &'a mut Env<P>,
    thawed: Thawed,
}

impl<P: Platform> Transaction<'_, P> {
    /// Enters a change that only a commit makes durable.
    pub(crate) fn record(&mut self) -> Change {
        self.record_as(Durability::Commit)
    }

    pub(crate) fn record_as(&mut self, durability: Durability) -> Change {
        self.env.commits.record(self.thawed, durability)
    }

    /// For going on with the same transaction in further holds of the lock, with no await between.
    pub(crate) fn thawed(&self) -> Thawed {
        self.thawed
    }
}

impl<P: Platform> Deref for Transaction<'_, P> {
    type Target = Env<P>;

    fn deref(&self) -> &Env<P> {
        self.env
    }
}

impl<P: Platform> DerefMut for Transaction<'_, P> {
    fn deref_mut(&mut self) -> &mut Env<P> {
        self.env
    }
}
