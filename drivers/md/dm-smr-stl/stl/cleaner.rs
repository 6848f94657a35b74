// SPDX-License-Identifier: GPL-2.0

//! Decides when to clean, and drains the cache on request.
//!
//! Under load, a tenth of the cache is kept free. When the host goes quiet, cleaning goes on to a
//! quarter and then stops: what remains is the hot data that the cache is for.

use super::copy;
use super::error::DrainError;
use super::layout::Layout;
use super::pacing::Pacing;
use super::plan::Plan;
use super::platform::{IoResult, NoMemory, Platform};
use super::state::{Core, Phase, State};
use super::status::Event;
use super::stuck::Stuck;
use super::tables::successor;
use super::task::{Cx, Task};
use super::units::{Extent, HomeId};

pub(super) const BUSY_SHARE: u32 = 10;
pub(super) const IDLE_SHARE: u32 = 4;

/// The state of cleaning.
pub(super) struct Cleaner<P: Platform> {
    merging: Option<HomeId>,
    /// A layout that does not merge is moving data.
    pub(super) working: bool,
    /// That merge is to change no map. Until it sees this, it goes on marking units.
    cancelled: bool,
    /// What a firm merge has reached. Writes to its cached units wait.
    pub(super) fence: Option<Extent>,
    pub(super) pacing: Pacing,
    pub(super) stuck: Stuck<P>,
    /// How often nothing was left that could be cleaned.
    stalls: u64,
    /// After a stall, until a writer has no room.
    resting: bool,
    /// The last merge that was to make room freed nothing.
    pub(super) firm: bool,
    /// The operator has been told of the latest read errors.
    complained: bool,
    /// The count of host requests at which the monitor found the volume idle.
    pub(super) idle_at: Option<u64>,
    /// The next home that a drain looks at, while there is one.
    drain: Option<HomeId>,
    drained: Result<(), DrainError>,
    drains_barred: bool,
    /// Lent out for each step.
    buffer: Option<P::Buffer>,
}

impl<P: Platform> Cleaner<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            merging: None,
            working: false,
            cancelled: false,
            fence: None,
            pacing: Pacing::default(),
            stuck: Stuck::new(platform, plan)?,
            stalls: 0,
            resting: false,
            firm: false,
            complained: false,
            idle_at: None,
            drain: None,
            drained: Ok(()),
            drains_barred: false,
            buffer: Some(copy::buffer(platform, plan)?),
        })
    }

    pub(super) fn clear(&mut self) {
        self.pacing = Pacing::default();
        self.stuck.clear();
        (self.resting, self.firm, self.complained) = (false, false, false);
        self.idle_at = None;
        self.drain = None;
        self.drains_barred = false;
    }

    pub(super) fn is_busy(&self) -> bool {
        self.merging.is_some() || self.working
    }

    pub(super) fn is_merging(&self, home: HomeId) -> bool {
        self.is_marking(home) && !self.cancelled
    }

    /// Whether a merge of this home has yet to end, even if it has been called off.
    pub(super) fn is_marking(&self, home: HomeId) -> bool {
        self.merging == Some(home)
    }

    pub(super) fn is_stuck(&self, home: HomeId) -> bool {
        self.stuck.contains(home)
    }

    pub(super) fn next_stuck(&self, from: HomeId) -> Option<HomeId> {
        self.stuck.next(from)
    }

    pub(super) fn stalls(&self) -> u64 {
        self.stalls
    }

    /// Whether the drain that has reached a home still goes on.
    pub(super) fn is_draining(&self, home: HomeId) -> bool {
        self.drain == Some(successor(home))
    }

    pub(super) fn has_drain(&self) -> bool {
        self.drain.is_some()
    }

    pub(super) fn fail_drain(&mut self) {
        self.drained = Err(DrainError::Io);
    }

    pub(super) fn is_fenced(&self, extent: Extent) -> bool {
        self.fence.is_some_and(|fence| fence.overlaps(extent))
    }

    pub(super) fn begin_merge(&mut self, home: HomeId) {
        (self.merging, self.cancelled) = (Some(home), false);
    }

    /// Calls off the merge of this home, if there is one. It sees that before it changes any map.
    pub(super) fn cancel_merge(&mut self, home: HomeId) {
        self.cancelled |= self.is_marking(home);
    }

    pub(super) fn end_merge(&mut self) {
        self.merging = None;
        self.fence = None;
        self.pacing.end();
    }

    /// Ends the drain that is going on, if any.
    pub(super) fn cancel_drain(&mut self) {
        if self.drain.take().is_some() {
            self.drained = Err(DrainError::Interrupted);
        }
    }

    pub(super) fn bar_drains(&mut self, barred: bool) {
        self.drains_barred = barred;
        if barred {
            self.cancel_drain();
        }
    }
}

impl<P: Platform> Core<P> {
    /// Has the cleaner try again for a writer that has no room. False if it has given up since
    /// there were `stalls`.
    pub(super) fn demand_cleaning(&mut self, stalls: u64) -> bool {
        let hope = self.cleaner.stalls == stalls;
        if hope && core::mem::take(&mut self.cleaner.resting) {
            self.sleepers.wake(Task::CLEANER);
        }
        hope
    }

    /// Notes that the host has replaced an extent within one home, which may have been unreadable.
    pub(super) fn note_replaced(&mut self, extent: Extent) {
        if self.cleaner.stuck.note_write(&self.plan, extent) {
            self.cleaner.resting = false;
            self.sleepers.wake_waiting();
        }
    }
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// The count of host requests, which stands still while the volume is idle.
    pub(super) fn activity(&self) -> u64 {
        (self.core.counters.reads + self.core.counters.writes).0
    }

    pub(super) fn is_idle(&self) -> bool {
        self.core.cleaner.idle_at == Some(self.activity())
    }

    /// Whether cleaning would start if the volume were found idle.
    pub(super) fn awaits_idleness(&self) -> bool {
        !self.is_idle() && !self.core.cleaner.resting && self.layout.is_short(IDLE_SHARE)
    }

    /// The inner `None` ends a drain.
    fn next_job(&mut self) -> Option<Option<Job>> {
        let wanted = core::mem::take(&mut self.core.homes.fronts.wanted);
        if let Some(home) = self.core.front_to_close(wanted) {
            return Some(Some(Job::Drain(home)));
        }
        if let Some(from) = self.core.cleaner.drain {
            let found = [
                self.layout.next_cached_home(from),
                self.core.homes.fronts.next(from),
            ];
            let home = found.into_iter().flatten().min();
            self.core.cleaner.drain = home.map(successor);
            return Some(home.map(Job::Drain));
        }
        let share = if self.is_idle() {
            IDLE_SHARE
        } else {
            BUSY_SHARE
        };
        let wanted = !self.core.cleaner.resting && self.layout.is_short(share);
        wanted.then_some(Some(Job::MakeRoom(share)))
    }
}

/// What the cleaner is to do.
#[derive(Clone, Copy)]
pub enum Job {
    /// Bring nearer that one part in so many of the cache is free.
    MakeRoom(u32),
    /// Empty the cache of what it holds of this home, and close any front.
    Drain(HomeId),
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(super) async fn run_cleaner(self) {
        while let Ok(job) = self.try_wait(State::next_job).await {
            let Some(job) = job else {
                continue;
            };
            if let Ok(mut buffer) = self.borrow_buffer().await {
                L::clean(self, job, &mut buffer).await;
                self.return_buffer(buffer);
            }
        }
    }

    /// Waits for the buffer, which makes its holder the only one to clean.
    pub(super) async fn borrow_buffer(self) -> IoResult<P::Buffer> {
        self.try_wait(|s| s.core.cleaner.buffer.take()).await
    }

    pub(super) fn return_buffer(self, buffer: P::Buffer) {
        self.update(|s| s.core.cleaner.buffer = Some(buffer));
    }

    /// Passes on the result of reading an extent for cleaning, and remembers the extent if it failed.
    pub(super) fn note_read<T>(self, extent: Extent, result: IoResult<T>) -> IoResult<T> {
        let (home, _) = self.plan().home_of(extent.start);
        result.inspect_err(|_| self.with(|s| s.core.cleaner.stuck.note_failure(home, extent)))
    }

    /// Notes whether a home could be read for cleaning.
    pub(super) fn note_cleaning(self, home: HomeId, readable: bool) {
        let complained = self.update(|s| {
            let cleaner = &mut s.core.cleaner;
            if !readable {
                cleaner.stuck.insert(home);
                cleaner.fail_drain();
            }
            core::mem::replace(&mut cleaner.complained, !readable)
        });
        if !readable && !complained {
            self.degrade(Event::Uncleanable(home));
        }
    }

    /// Gives up for now. The next writer that has no room has every home tried again.
    pub(super) fn stall(self) {
        self.update(|s| {
            let cleaner = &mut s.core.cleaner;
            cleaner.stalls = cleaner.stalls.wrapping_add(1);
            cleaner.resting = true;
            cleaner.stuck.retry_all();
        });
    }

    /// Has every home with cached data or a front merged once, and waits until that is durable.
    pub(super) async fn drain(self) -> Result<(), DrainError> {
        self.update(|s| {
            let cleaner = &mut s.core.cleaner;
            if s.core.phase != Phase::Running || cleaner.drains_barred {
                return Err(DrainError::Interrupted);
            }
            cleaner.drain = Some(HomeId(0));
            cleaner.drained = Ok(());
            Ok(())
        })?;
        let ended = self.try_wait(|s| {
            let Cleaner { drain, drained, .. } = s.core.cleaner;
            drain.is_none().then(|| (drained, s.core.want_commit()))
        });
        let (drained, transaction) = ended.await.map_err(|_| DrainError::Io)?;
        drained?;
        self.await_commit(transaction)
            .await
            .map_err(|_| DrainError::Io)
    }
}
