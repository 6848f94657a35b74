// SPDX-License-Identifier: GPL-2.0

//! What the cleaner is doing, and what other tasks have asked of it.

use super::stuck::Stuck;
use crate::stl::base::{successor, DrainError, Extent, HomeId, Memory, NoMemory};
use crate::stl::plan::Plan;
use crate::stl::platform::{Task, Wake};

/// Under load, the cleaner keeps 1/`BUSY_SHARE` of the cache free.
pub(crate) const BUSY_SHARE: u32 = 10;
/// When the host is idle, it goes on to 1/`IDLE_SHARE`. The rest is the hot data that a cache is
/// for.
pub(crate) const IDLE_SHARE: u32 = 4;

pub(crate) struct Cleaner<M: Memory> {
    merging: Option<HomeId>,
    /// That merge is to change no map. Until it sees this, it goes on marking units.
    cancelled: bool,
    /// What a blocking merge has reached. Writes to the cached units there wait.
    fence: Option<Extent>,
    /// The last merge that was to make room freed nothing, so the next one blocks writers.
    blocking: bool,
    /// A layout is moving data, perhaps without a merge.
    moving: bool,
    stuck: Stuck<M>,
    /// How often nothing was left that could be cleaned.
    stalls: u64,
    /// It has stalled, and does nothing until a writer has no room.
    resting: bool,
    /// The operator has been told of the latest read errors.
    complained: bool,
    /// The count of host requests at which the monitor found the volume idle.
    idle_at: Option<u64>,
    /// The next home that a drain looks at, while there is a drain.
    drain: Option<HomeId>,
    drained: Result<(), DrainError>,
    drains_barred: bool,
}

impl<M: Memory> Cleaner<M> {
    pub(crate) fn new(memory: &M, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            merging: None,
            cancelled: false,
            fence: None,
            blocking: false,
            moving: false,
            stuck: Stuck::new(memory, plan)?,
            stalls: 0,
            resting: false,
            complained: false,
            idle_at: None,
            drain: None,
            drained: Ok(()),
            drains_barred: false,
        })
    }

    /// Begins a start.
    pub(crate) fn clear(&mut self) {
        self.stuck.clear();
        (self.resting, self.blocking, self.complained) = (false, false, false);
        (self.idle_at, self.drain, self.drains_barred) = (None, None, false);
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.merging.is_some() || self.moving
    }

    /// Notes whether a layout is moving data, for the status line.
    pub(crate) fn set_moving(&mut self, moving: bool) {
        self.moving = moving;
    }

    /// Whether the volume was found idle when the host had made `activity` requests.
    pub(crate) fn is_idle_at(&self, activity: u64) -> bool {
        self.idle_at == Some(activity)
    }

    /// Notes a tick of the monitor, with the count of requests if that has stood still for long.
    pub(crate) fn tick(&mut self, idle_at: Option<u64>, wake: &mut impl Wake) {
        self.idle_at = idle_at.or(self.idle_at);
        wake.wake_waiting();
    }

    pub(crate) fn begin_merge(&mut self, home: HomeId) {
        (self.merging, self.cancelled) = (Some(home), false);
    }

    /// Whether this home is being merged, and the merge has not been cancelled.
    pub(crate) fn is_merging(&self, home: HomeId) -> bool {
        self.is_marking(home) && !self.cancelled
    }

    /// Whether a merge of this home has yet to end, even if it has been cancelled.
    pub(crate) fn is_marking(&self, home: HomeId) -> bool {
        self.merging == Some(home)
    }

    /// Cancels the merge of this home, if there is one. It sees that before it changes any map.
    pub(crate) fn cancel_merge(&mut self, home: HomeId) {
        self.cancelled |= self.is_marking(home);
    }

    pub(crate) fn end_merge(&mut self, wake: &mut impl Wake) {
        (self.merging, self.fence) = (None, None);
        wake.wake_waiting();
    }

    /// Whether the next merge has writers to its home wait.
    pub(crate) fn is_blocking(&self) -> bool {
        self.blocking
    }

    pub(crate) fn set_blocking(&mut self, blocking: bool) {
        self.blocking = blocking;
    }

    /// Has writes to `fence` wait until the merge ends.
    pub(crate) fn set_fence(&mut self, fence: Option<Extent>) {
        self.fence = fence;
    }

    pub(crate) fn has_fence(&self) -> bool {
        self.fence.is_some()
    }

    pub(crate) fn is_fenced(&self, extent: Extent) -> bool {
        self.fence.is_some_and(|fence| fence.overlaps(extent))
    }

    /// Whether a home could not be read for cleaning.
    pub(crate) fn is_stuck(&self, home: HomeId) -> bool {
        self.stuck.contains(home)
    }

    pub(crate) fn next_stuck(&self, from: HomeId) -> Option<HomeId> {
        self.stuck.next(from)
    }

    /// Forgets that a home was stuck, now that it has been merged.
    pub(crate) fn unstick(&mut self, home: HomeId) {
        self.stuck.remove(home);
    }

    /// Whether a write has freed a stuck home since the last call.
    pub(crate) fn take_healed(&mut self) -> bool {
        self.stuck.take_healed()
    }

    /// Notes which part of a home could not be read.
    pub(crate) fn note_failed_read(&mut self, home: HomeId, extent: Extent) {
        self.stuck.note_failure(home, extent);
    }

    /// Notes whether a home was `readable` for cleaning. Returns whether to tell the operator.
    pub(crate) fn note_attempt(
        &mut self,
        home: HomeId,
        readable: bool,
        wake: &mut impl Wake,
    ) -> bool {
        wake.wake_waiting();
        if !readable {
            self.stuck.insert(home);
            self.drained = Err(DrainError::Io);
        }
        let complained = core::mem::replace(&mut self.complained, !readable);
        !readable && !complained
    }

    /// Notes that the host has replaced an extent within one home, which may have been unreadable.
    pub(crate) fn note_replaced(&mut self, plan: &Plan, extent: Extent, wake: &mut impl Wake) {
        if self.stuck.note_write(plan, extent) {
            self.resting = false;
            wake.wake_waiting();
        }
    }

    /// How often the cleaner has given up.
    pub(crate) fn stalls(&self) -> u64 {
        self.stalls
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.resting
    }

    /// Gives up for now. The next writer that has no room has every home tried again.
    pub(crate) fn stall(&mut self, wake: &mut impl Wake) {
        (self.stalls, self.resting) = (self.stalls.wrapping_add(1), true);
        self.stuck.retry_all();
        wake.wake_waiting();
    }

    /// Has the cleaner try again, for a writer that has no room. False if it has given up since the
    /// writer read `stalls`.
    pub(crate) fn demand(&mut self, stalls: u64, wake: &mut impl Wake) -> bool {
        let hope = self.stalls == stalls;
        if hope && core::mem::take(&mut self.resting) {
            wake.wake(Task::CLEANER);
        }
        hope
    }

    /// Starts a drain from the first home. Fails if the volume is not `running`, or drains are
    /// barred.
    pub(crate) fn begin_drain(
        &mut self,
        running: bool,
        wake: &mut impl Wake,
    ) -> Result<(), DrainError> {
        wake.wake_waiting();
        if !running || self.drains_barred {
            return Err(DrainError::Interrupted);
        }
        (self.drain, self.drained) = (Some(HomeId(0)), Ok(()));
        Ok(())
    }

    /// The next home that the drain looks at, if there is a drain.
    pub(crate) fn drain_cursor(&self) -> Option<HomeId> {
        self.drain
    }

    /// Moves the drain on to `home`, or ends it if there is none.
    pub(crate) fn advance_drain(&mut self, home: Option<HomeId>, wake: &mut impl Wake) {
        self.drain = home.map(successor);
        wake.wake_waiting();
    }

    /// Whether the drain that has reached `home` still goes on.
    pub(crate) fn is_draining(&self, home: HomeId) -> bool {
        self.drain == Some(successor(home))
    }

    /// Notes that the drain will leave something in the cache. It goes on with the other homes.
    pub(crate) fn fail_drain(&mut self) {
        self.drained = Err(DrainError::Io);
    }

    /// How the last drain ended. `None` while it goes on.
    pub(crate) fn drain_outcome(&self) -> Option<Result<(), DrainError>> {
        self.drain.is_none().then_some(self.drained)
    }

    /// Ends the drain that is going on, if any.
    pub(crate) fn cancel_drain(&mut self, wake: &mut impl Wake) {
        if self.drain.take().is_some() {
            self.drained = Err(DrainError::Interrupted);
        }
        wake.wake_waiting();
    }

    /// Ends any drain and refuses new ones, or allows them again.
    pub(crate) fn bar_drains(&mut self, barred: bool, wake: &mut impl Wake) {
        self.drains_barred = barred;
        if barred {
            self.cancel_drain(wake);
        } else {
            wake.wake_waiting();
        }
    }
}
