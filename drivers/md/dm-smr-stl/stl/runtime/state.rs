// SPDX-License-Identifier: GPL-2.0

//! All that the tasks and the fast path share, under one lock.

use super::env::Env;
use super::redundancy::Redundancy;
use super::scrub::{Scrub, ScrubStage};
use crate::stl::base::{DiskSector, Extent, Health, HomeId, NoMemory, Sectors, Span, Uuid, ZoneId};
use crate::stl::config::{Config, MAX_STREAMS};
use crate::stl::format::superblock::Name;
use crate::stl::map::{Discarded, Home, Homes, ShadowState, Stamp, Thawed, ZoneMapping};
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Queue, Task, TaskSet, Wake};
use crate::stl::probe::{Findings, Scratch};
use crate::stl::sched::{Backlogs, Claims, Gatherings, Heat, Intake, Loan, DEFAULT_BUDGET};

/// How much of a home is copied at a time. It is a multiple of every unit.
pub(crate) const CHUNK: Sectors = Sectors::mib(4);

/// All that the engine's lock guards.
// With the core first, the code that reaches it is the same for every layout.
#[repr(C)]
pub struct State<P: Platform, L> {
    /// What every layout has.
    pub core: Core<P>,
    /// The rest.
    pub layout: L,
}

/// The state that every layout has. A layout itself sees only the [`Env`].
pub struct Core<P: Platform> {
    pub(crate) env: Env<P>,
    /// What a write to a sequential zone must be a multiple of.
    pub(crate) granule: Sectors,
    pub(crate) homes: Homes<P>,
    pub(crate) shadow: ShadowState,
    pub(crate) discarded: Discarded<P>,
    pub(crate) heat: Heat<P>,
    pub(crate) intake: Intake<P>,
    pub(crate) claims: Claims<P>,
    pub(crate) backlogs: Backlogs<P>,
    pub(crate) gatherings: Gatherings<P>,
    /// Requests that wait to be made durable.
    pub(crate) flushes: P::Queue,
    /// Reads that wait for the reader, and whether that runs.
    pub(crate) reads: P::Queue,
    pub(crate) reader_runs: bool,
    /// A [`CHUNK`] for cleaning. Whoever has it is the only one to clean.
    pub(crate) cleaning_buffer: Loan<P::Buffer>,
    /// Another, for catching up with a stream.
    pub(crate) catch_up_buffer: Loan<P::Buffer>,
    /// The committer has it while the volume runs.
    pub(crate) scratch: Option<Scratch<P>>,
    /// Background tasks that have yet to end.
    tasks_left: usize,
    degraded: bool,
    /// The disk has failed a request since the monitor last looked.
    pub(crate) troubled: bool,
    /// One that was not the committer's, so no transaction has shown that the disk still works.
    pub(crate) suspect: bool,
    /// The zoned disk has been changed since it was last flushed. Kept only beside a cache device.
    pub(crate) disk_unflushed: bool,
    /// What the next start is to call the volume.
    pub(crate) new_name: Option<Name>,
    /// What the last start found. Which copies are good is kept up to date.
    pub(crate) findings: Findings,
    pub(crate) redundancy: Redundancy<P>,
    pub(crate) scrub: Scrub,
    /// The tasks that are reading a superblock, to see whether its device answers.
    pub(crate) superblock_readers: TaskSet,
}

/// Where a run of a home's sectors comes from.
pub(crate) enum Source {
    /// This address in this zone, which is now pinned.
    Disk(DiskSector, ZoneId),
    Zeros,
    /// The drive no longer has it.
    Lost,
}

impl<P: Platform> Core<P> {
    /// Allocates its tables and buffers.
    pub fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let streams = if plan.in_pieces {
            config.streams(MAX_STREAMS)
        } else {
            0
        };
        let chunk = || platform.buffer(Sectors::ZERO, CHUNK.min(plan.home_size()));
        let idle_budget = config.idle_budget(DEFAULT_BUDGET);
        Ok(Self {
            env: Env::new(platform, plan, idle_budget)?,
            granule: platform.geometry().write_granule,
            homes: Homes::new(platform, plan, streams)?,
            shadow: ShadowState::default(),
            discarded: Discarded::new(platform)?,
            heat: Heat::new(platform, plan, idle_budget.is_some_and(|it| !it.is_zero()))?,
            intake: Intake::new(platform, plan, streams)?,
            claims: Claims::new(platform)?,
            backlogs: Backlogs::new(platform, plan, streams)?,
            gatherings: Gatherings::new(platform, plan)?,
            flushes: P::Queue::default(),
            reads: P::Queue::default(),
            reader_runs: false,
            cleaning_buffer: Loan::new(Some(chunk()?)),
            catch_up_buffer: Loan::new((streams > 0).then(chunk).transpose()?),
            scratch: Some(Scratch::for_journal(platform, plan)?),
            tasks_left: 0,
            degraded: false,
            troubled: false,
            suspect: false,
            disk_unflushed: false,
            new_name: None,
            findings: Findings::new([true; 4], true, 0),
            redundancy: Redundancy::new(platform)?,
            scrub: Scrub::default(),
            superblock_readers: TaskSet::default(),
        })
    }

    /// Begins a start of the volume `uuid`. The zone map is emptied apart, since that takes long.
    pub(crate) fn clear(&mut self, uuid: Uuid) {
        self.env.clear(uuid);
        self.homes.limit_fronts(self.env.plan.most_fronts());
        self.shadow = ShadowState::default();
        self.discarded.clear();
        self.gatherings.clear();
        self.redundancy.clear();
        self.superblock_readers = TaskSet::default();
        (self.degraded, self.troubled, self.suspect) = Default::default();
        self.disk_unflushed = true;
    }

    /// Ends a start.
    pub(crate) fn begin_running(&mut self) {
        self.env.set_running(true);
        self.tasks_left = Task::background().count();
    }

    pub(crate) fn tasks_left(&self) -> usize {
        self.tasks_left
    }

    pub(crate) fn end_task(&mut self) {
        self.tasks_left = self.tasks_left.saturating_sub(1);
        self.env.sleepers.wake_waiting();
    }

    pub(crate) fn health(&self) -> Health {
        if self.env.has_failed() {
            Health::Failed
        } else if self.degraded || !self.env.lost.is_empty() || self.env.pool.zones().failed() > 0 {
            Health::Degraded
        } else {
            Health::Ok
        }
    }

    pub(super) fn degrade(&mut self) {
        self.degraded = true;
    }

    pub(crate) fn note_disk_error(&mut self) {
        self.note_committer_error();
        self.suspect = true;
    }

    /// Like [`Core::note_disk_error`], but asks for no transaction, which would only meet the same
    /// bad sector again.
    pub(crate) fn note_committer_error(&mut self) {
        self.env.counters.disk_errors += 1;
        self.troubled = true;
        self.env.sleepers.wake(Task::MONITOR);
    }

    /// The scrub, if it is at this stage and may go on.
    pub(crate) fn scrub_at(&self, stage: ScrubStage) -> Option<Scrub> {
        (self.scrub.stage == stage && !self.env.is_halted()).then_some(self.scrub)
    }

    /// Notes that the host has replaced an extent within one home.
    pub(crate) fn note_replaced(&mut self, extent: Extent) {
        let env = &mut self.env;
        env.lost.note_replaced(extent);
        env.cleaner
            .note_replaced(&env.plan, extent, &mut env.sleepers);
    }

    /// Queues a read for the reader.
    pub(crate) fn queue_read(&mut self, request: P::Request) {
        self.reads.push(request);
        self.env.sleepers.wake(Task::READER);
    }

    /// Queues a request to be completed once all that has completed so far is durable.
    pub(crate) fn queue_flush(&mut self, request: P::Request) {
        self.intake.note_flush();
        self.env.flushes.note_flush();
        if !self.gatherings.is_dirty() && !self.gatherings.has_dropped {
            return self.queue_for_committer(request);
        }
        self.gatherings.flushes.push(request);
        self.env.sleepers.wake(Task::SORTER);
    }

    /// The same, once the layout has all of that.
    pub(crate) fn queue_for_committer(&mut self, request: P::Request) {
        self.flushes.push(request);
        self.env.sleepers.wake(Task::COMMITTER);
    }

    /// Changes a home's entry in the zone map.
    pub(crate) fn set_home(&mut self, home: HomeId, new: Home, thawed: Thawed) {
        let env = &mut self.env;
        let change = env.transaction(thawed).record();
        self.homes.replace(
            home,
            new,
            change,
            env.counters.host_written,
            env.pool.zones_mut(),
        );
    }

    /// Gives a home a zone mapping that has grown, or a new one as its front.
    pub(crate) fn grow_home(&mut self, home: HomeId, mapping: ZoneMapping, thawed: Thawed) {
        self.set_home(home, self.homes.at(home).with(mapping), thawed);
    }

    /// Whether a mapping's zone can take another piece.
    pub(crate) fn can_grow(&self, mapping: &ZoneMapping) -> bool {
        let ZoneMapping {
            zone,
            valid,
            pieces,
        } = mapping;
        *valid == pieces.end()
            && self.env.pool.zones().is_at(*zone, pieces.len())
            && pieces.are_aligned_to(self.granule)
    }

    /// Finds the start of an extent in its home, whatever the cache holds. Also returns its length.
    pub(crate) fn locate(&mut self, extent: Extent) -> (Sectors, Source) {
        let (home, offset) = self.env.plan.home_of(extent.start);
        let mut len = extent.len.min(self.env.plan.home_size() - offset);
        for mapping in self.homes.at(home).mappings() {
            match mapping.find(offset) {
                Ok(Span { start, len: held }) => {
                    let span = Span {
                        start,
                        len: len.min(held),
                    };
                    return self.pin_span(mapping.zone, span, self.homes.stamp(home));
                }
                Err(hole) => len = len.min(hole),
            }
        }
        (len, Source::Zeros)
    }

    fn pin_span(&mut self, zone: ZoneId, span: Span, stamp: Stamp) -> (Sectors, Source) {
        let env = &mut self.env;
        let readable = env.pool.zones().written(zone) - span.start;
        if readable.is_zero() || env.is_in_doubt(stamp) {
            return (span.len, Source::Lost);
        }
        env.pool.zones_mut().pin(zone);
        let start = DiskSector(0) + env.plan.shape.zone_size.times(zone.0.into());
        (
            span.len.min(readable),
            Source::Disk(start + span.start, zone),
        )
    }
}
