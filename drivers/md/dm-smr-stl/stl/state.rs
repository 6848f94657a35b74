// SPDX-License-Identifier: GPL-2.0

//! All that the tasks and the fast path share, under one lock.

use super::admin::Findings;
use super::backlog::Backlogs;
use super::claims::Claims;
use super::cleaner::Cleaner;
use super::config::{Config, MAX_STREAMS};
use super::copy;
use super::discarded::Discarded;
use super::format::superblock::Name;
use super::homes::Homes;
use super::intake::Intake;
use super::layout::Layout;
use super::log::{Ledger, Stamp};
use super::plan::Plan;
use super::platform::{IoResult, NoMemory, Platform};
use super::probe::Scratch;
use super::status::{Counters, Event, Failure, Health};
use super::task::{Cx, Sleepers, Task};
use super::turn::Turn;
use super::units::Sectors;
use super::zones::Zones;

/// How many entries of a table are visited in one hold of the lock.
const BATCH: usize = 1024;

/// Where a volume is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Stopped,
    Running,
    Stopping,
}

/// All that the engine's lock guards.
pub struct State<P: Platform, L> {
    /// What every layout has.
    pub core: Core<P>,
    /// The rest.
    pub layout: L,
}

/// The state that every layout has.
pub struct Core<P: Platform> {
    pub(super) plan: Plan,
    /// What a write to a sequential zone must be a multiple of.
    pub(super) granule: Sectors,
    pub(super) phase: Phase,
    pub(super) zones: Zones<P>,
    /// Those of the area, if the layout has any.
    pub(super) segments: Zones<P>,
    pub(super) homes: Homes<P>,
    pub(super) ledger: Ledger,
    pub(super) claims: Claims<P>,
    pub(super) discarded: Discarded<P>,
    pub(super) cleaner: Cleaner<P>,
    pub(super) turn: Turn,
    pub(super) intake: Intake<P>,
    pub(super) backlogs: Backlogs<P>,
    /// Lent to whoever catches up with a stream.
    pub(super) spare_buffer: Option<P::Buffer>,
    /// Requests that wait to be made durable.
    pub(super) flushes: P::Queue,
    /// Reads that wait for the reader, and whether that runs.
    pub(super) reads: P::Queue,
    pub(super) reader_runs: bool,
    /// Lent to the committer while the volume runs.
    pub(super) scratch: Option<Scratch<P>>,
    pub(super) sleepers: Sleepers,
    /// Background tasks that have yet to end.
    pub(super) tasks_left: usize,
    pub(super) counters: Counters,
    pub(super) failure: Option<Failure>,
    pub(super) degraded: bool,
    /// The disk has failed a request since the monitor last looked.
    pub(super) troubled: bool,
    /// The zoned disk has been changed since it was last flushed. Kept only beside a cache device.
    pub(super) disk_unflushed: bool,
    /// What the next start is to call the volume.
    pub(super) new_name: Option<Name>,
    /// What the last start found.
    pub(super) findings: Findings,
}

impl<P: Platform> Core<P> {
    /// Allocates its tables and buffers.
    pub fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let streams = if plan.in_pieces {
            config.streams(MAX_STREAMS)
        } else {
            0
        };
        Ok(Self {
            plan: *plan,
            granule: platform.geometry().write_granule,
            phase: Phase::Stopped,
            zones: Zones::new(platform, plan)?,
            segments: Zones::unlimited(platform, plan.segments(), plan.rings.segment)?,
            homes: Homes::new(platform, plan, streams)?,
            ledger: Ledger::default(),
            claims: Claims::new(platform)?,
            discarded: Discarded::new(platform)?,
            cleaner: Cleaner::new(platform, plan)?,
            turn: Turn::default(),
            intake: Intake::new(platform, plan, streams > 0)?,
            backlogs: Backlogs::new(platform, plan, streams)?,
            spare_buffer: (streams > 0)
                .then(|| copy::buffer(platform, plan))
                .transpose()?,
            flushes: P::Queue::default(),
            reads: P::Queue::default(),
            reader_runs: false,
            scratch: Some(Scratch::for_log(platform, plan)?),
            sleepers: Sleepers::default(),
            tasks_left: 0,
            counters: Counters::default(),
            failure: None,
            degraded: false,
            troubled: false,
            disk_unflushed: false,
            new_name: None,
            findings: Findings::default(),
        })
    }

    pub(super) fn stopping(&self) -> bool {
        self.phase == Phase::Stopping
    }

    /// Whether no more work is to be begun.
    pub(super) fn halted(&self) -> bool {
        self.stopping() || self.failure.is_some()
    }

    /// Whether transactions can still be written.
    pub(super) fn can_commit(&self) -> bool {
        matches!(self.failure, None | Some(Failure::NoZones))
    }

    /// Whether a slot or zone that changed hands at `stamp` may hold its last owner's data again,
    /// because the drive has dropped its cache.
    pub(super) fn is_in_doubt(&self, stamp: Stamp) -> bool {
        self.failure == Some(Failure::Flush) && !self.ledger.is_settled(stamp)
    }

    pub(super) fn health(&self) -> Health {
        if self.failure.is_some() {
            Health::Failed
        } else if self.degraded || self.zones.failed() > 0 {
            Health::Degraded
        } else {
            Health::Ok
        }
    }

    pub(super) fn note_disk_error(&mut self) {
        self.counters.disk_errors += 1;
        self.troubled = true;
        self.sleepers.wake(Task::MONITOR);
    }

    /// Asks for every change so far to be made durable, and gives the transaction that will do it.
    pub(super) fn want_commit(&mut self) -> u64 {
        let latest = self.ledger.latest();
        if self.ledger.want(latest) {
            self.sleepers.wake(Task::COMMITTER);
        }
        latest
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Tells the operator of trouble that the volume survives.
    pub(super) fn degrade(self, event: Event) {
        self.with(|s| s.core.degraded = true);
        self.platform().notify(event);
    }

    /// Refuses writes from now on. Those already taken are committed, if the log still works.
    pub(super) fn fail(self, failure: Failure) {
        let first = self.update(|s| {
            let first = s.core.can_commit();
            if first {
                s.core.failure = Some(failure);
                s.core.want_commit();
            }
            first
        });
        if first {
            self.platform().notify(Event::Failed(failure));
        }
    }

    /// After a disk error, writes a transaction to tell a local fault from a dead disk. If the disk
    /// is dead, that fails the volume, and so this.
    pub(super) async fn check_disk(self) -> IoResult {
        let transaction = self.with(|s| {
            s.core.ledger.change();
            s.core.want_commit()
        });
        self.await_commit(transaction).await
    }

    pub(super) async fn await_commit(self, transaction: u64) -> IoResult {
        self.try_wait(|s| s.core.ledger.is_durable(transaction).then_some(()))
            .await
    }

    /// Calls `visit` for each number below `count`, dropping the lock now and then.
    pub(super) fn for_each(self, count: usize, mut visit: impl FnMut(&mut State<P, L>, usize)) {
        let mut indices = 0..count;
        self.repeat(|s| indices.next().map(|index| visit(s, index)).is_some());
    }

    /// Calls `step` until it returns false, dropping the lock now and then.
    pub(super) fn repeat(self, mut step: impl FnMut(&mut State<P, L>) -> bool) {
        while self.with(|s| (0..BATCH).all(|_| step(s))) {}
    }
}
