// SPDX-License-Identifier: GPL-2.0

//! Decides when to clean, and drains the cache on request.
//!
//! Under load, a tenth of the cache is kept free. When the host goes quiet, cleaning goes on to a
//! quarter and then stops: what remains is the hot data that the cache is for.

use super::error::DrainError;
use super::layout::{Layout, Usage};
use super::merge::{Merge, MergeError, CHUNK};
use super::pacing::Pacing;
use super::plan::Plan;
use super::platform::{NoMemory, Platform};
use super::state::{Phase, State};
use super::status::{Event, Failure};
use super::tables::{successor, Set};
use super::task::Cx;
use super::units::{Extent, HomeId, Sectors};

const BUSY_SHARE: u32 = 10;
const IDLE_SHARE: u32 = 4;

/// The state of cleaning.
pub(super) struct Cleaner<P: Platform> {
    merging: Option<HomeId>,
    /// What a firm merge has reached. Writes to its cached units wait.
    pub(super) fence: Option<Extent>,
    pub(super) pacing: Pacing,
    /// Homes that could not be read, and are passed over while there are others.
    pub(super) stuck: Set<P, HomeId>,
    /// How often nothing was left that could be cleaned.
    pub(super) stalls: u64,
    /// After a stall, until a writer has no room.
    pub(super) resting: bool,
    /// The count of host requests at which the monitor found the volume idle.
    pub(super) idle_at: Option<u64>,
    /// The next home that a drain looks at, while there is one.
    drain: Option<HomeId>,
    drained: Result<(), DrainError>,
    drains_barred: bool,
    /// Lent to the cleaner while the volume runs.
    buffer: Option<P::Buffer>,
}

impl<P: Platform> Cleaner<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            merging: None,
            fence: None,
            pacing: Pacing::default(),
            stuck: Set::new(platform, plan.homes as usize)?,
            stalls: 0,
            resting: false,
            idle_at: None,
            drain: None,
            drained: Ok(()),
            drains_barred: false,
            buffer: Some(platform.buffer(Sectors::ZERO, CHUNK.min(plan.home_size()))?),
        })
    }

    pub(super) fn clear(&mut self) {
        self.pacing = Pacing::default();
        self.stuck.clear();
        self.resting = false;
        self.idle_at = None;
        self.drain = None;
        self.drains_barred = false;
    }

    pub(super) fn is_busy(&self) -> bool {
        self.merging.is_some()
    }

    pub(super) fn is_merging(&self, home: HomeId) -> bool {
        self.merging == Some(home)
    }

    pub(super) fn is_fenced(&self, extent: Extent) -> bool {
        self.fence.is_some_and(|fence| fence.overlaps(extent))
    }

    pub(super) fn begin_merge(&mut self, home: HomeId, room: u32) {
        self.merging = Some(home);
        self.pacing.begin_merge(room);
    }

    /// Calls off the merge of this home, if there is one. It sees that before it changes any map.
    pub(super) fn cancel_merge(&mut self, home: HomeId) {
        if self.is_merging(home) {
            self.merging = None;
        }
    }

    pub(super) fn end_merge(&mut self) {
        self.merging = None;
        self.fence = None;
        self.pacing.end_merge();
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

impl Usage {
    fn is_below(&self, share: u32) -> bool {
        let watermark = self.total.checked_div(share).unwrap_or(0).max(1);
        self.used > 0 && self.room() < watermark
    }
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// The count of host requests, which stands still while the volume is idle.
    pub(super) fn activity(&self) -> u64 {
        (self.core.counters.reads + self.core.counters.writes).0
    }

    fn is_idle(&self) -> bool {
        self.core.cleaner.idle_at == Some(self.activity())
    }

    /// Whether cleaning would start if the volume were found idle.
    pub(super) fn awaits_idleness(&self) -> bool {
        !self.is_idle() && !self.core.cleaner.resting && self.layout.usage().is_below(IDLE_SHARE)
    }

    fn next_job(&mut self) -> Option<Job> {
        if let Some(from) = self.core.cleaner.drain {
            let home = self.layout.next_cached_home(from);
            self.core.cleaner.drain = home.map(successor);
            return Some(home.map_or(Job::None, Job::Drain));
        }
        let share = if self.is_idle() {
            IDLE_SHARE
        } else {
            BUSY_SHARE
        };
        let wanted = !self.core.cleaner.resting && self.layout.usage().is_below(share);
        wanted.then_some(Job::MakeRoom)
    }
}

enum Job {
    None,
    MakeRoom,
    Drain(HomeId),
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(super) async fn run_cleaner(self) {
        let Some(mut buffer) = self.with(|s| s.core.cleaner.buffer.take()) else {
            return;
        };
        let (mut firm, mut complained) = (false, false);
        while let Ok(job) = self.try_wait(State::next_job).await {
            let home = match job {
                Job::None => None,
                Job::Drain(home) => Some(home),
                Job::MakeRoom => L::victim(self).or_else(|| self.stall()),
            };
            let Some(home) = home else {
                continue;
            };
            let result = self.clean(home, firm, &mut buffer).await;
            firm = matches!((job, &result), (Job::MakeRoom, Ok(0)));
            match result {
                Ok(_) => complained = false,
                Err(MergeError::NoZone) => self.fail(Failure::NoZones),
                Err(MergeError::Read) => {
                    self.update(|s| {
                        s.core.cleaner.stuck.insert(home);
                        s.core.cleaner.drained = Err(DrainError::Io);
                    });
                    if !core::mem::replace(&mut complained, true) {
                        self.degrade(Event::Uncleanable(home));
                    }
                }
                Err(MergeError::Cancelled | MergeError::Write) => {}
            }
        }
        self.with(|s| s.core.cleaner.buffer = Some(buffer));
    }

    /// Merges a home, into another zone if one fails. Each failure brings a zone nearer to being
    /// retired, so this ends.
    async fn clean(
        self,
        home: HomeId,
        firm: bool,
        buffer: &mut P::Buffer,
    ) -> Result<u32, MergeError> {
        loop {
            let merge = Merge {
                cx: self,
                buffer,
                home,
                firm,
            };
            match merge.run().await {
                Err(MergeError::Write) => self.check_disk().await?,
                result => return result,
            }
        }
    }

    /// Gives up for now. The next writer that has no room has every home tried again.
    fn stall(self) -> Option<HomeId> {
        self.update(|s| {
            let cleaner = &mut s.core.cleaner;
            cleaner.stalls = cleaner.stalls.wrapping_add(1);
            cleaner.resting = true;
            cleaner.stuck.clear();
        });
        None
    }

    /// Has every home with cached data merged once, and waits until that is durable.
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
