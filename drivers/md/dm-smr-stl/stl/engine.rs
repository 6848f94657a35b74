// SPDX-License-Identifier: GPL-2.0

//! A volume, as its host sees it, and the fast path.

use super::config::Config;
use super::disk::part_in_zone;
use super::error::{DrainError, Error};
use super::homes::Source;
use super::layout::{Layout, Lookup};
use super::plan::Plan;
use super::platform::{Command, IoError, IoResult, Lock, Op, Platform, Request};
use super::state::{Phase, State};
use super::status::Status;
use super::task::{Cx, Task};
use super::units::{DiskSector, Extent, Sectors, SlotId, ZoneId};

/// What a remapped request keeps from being reused, until [`Engine::end_io`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pinned {
    /// A zone that is being read.
    Zone(ZoneId),
    /// A segment that is being read.
    Segment(ZoneId),
    /// Whatever the map of a write-anywhere disk named in an even period, or an odd one.
    Period(bool),
    /// A slot that is being read.
    Read(SlotId),
    /// A slot that is being written.
    Write(SlotId),
}

/// What the host is to do with a request.
///
/// Where `len` is less than the request's, the rest is offered again as a request of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Send the first `len` sectors to the disk, FUA and all, then call [`Engine::end_io`].
    Remap {
        /// Where to.
        to: DiskSector,
        /// How many.
        len: Sectors,
        /// For [`Engine::end_io`].
        pinned: Pinned,
    },
    /// The first so many sectors of this read are zeros.
    Zeros(Sectors),
    /// Give the first so many sectors of this read to [`Engine::submit`].
    Serve(Sectors),
    /// Give all of it to [`Engine::submit`].
    Defer,
    /// Fail it.
    Fail,
}

/// One volume with layout `L`.
pub struct Engine<P: Platform, L: Layout<P>> {
    state: P::Lock<State<P, L>>,
    config: Config,
    plan: Plan,
    writable: bool,
    platform: P,
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    pub(super) fn unpin(&mut self, pinned: Pinned) {
        let freed = match pinned {
            Pinned::Zone(zone) => return self.core.unpin_zone(zone),
            Pinned::Segment(segment) => self.core.segments.unpin(segment),
            Pinned::Period(period) => self.core.turn.unpin(period),
            Pinned::Read(slot) => self.layout.unpin(&mut self.core, slot, false),
            Pinned::Write(slot) => self.layout.unpin(&mut self.core, slot, true),
        };
        if freed || self.core.cleaner.fence.is_some() {
            self.core.sleepers.wake_waiting();
        }
    }
}

impl<P: Platform, L: Layout<P>> Engine<P, L> {
    /// Allocates all that the volume will need, for the plan that [`super::probe`] gave.
    pub fn new(platform: P, config: Config, plan: Plan, writable: bool) -> Result<Self, Error> {
        let state = platform.state(&plan, &config)?;
        Ok(Self {
            state,
            config,
            plan,
            writable,
            platform,
        })
    }

    /// The host.
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// What the table line asked for.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Where the volume's parts lie.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(super) fn with<R>(&self, f: impl FnOnce(&mut State<P, L>) -> R) -> R {
        let (result, woken) = self.state.with(|s| (f(s), s.core.sleepers.take_woken()));
        if !woken.is_empty() {
            self.platform.wake(woken);
        }
        result
    }

    pub(super) fn cx(&self, task: Task) -> Cx<'_, P, L> {
        Cx { engine: self, task }
    }

    /// Loads the volume from the disk, which nothing else may be writing. No task may be running.
    ///
    /// The disk is then left alone until the background tasks are run, so a host that changes its
    /// mind may drop the engine, or open it again.
    pub async fn open(&self) -> Result<(), Error> {
        let scratch = self.with(|s| {
            s.core.phase = Phase::Stopped;
            s.core.scratch.take()
        });
        let mut scratch = scratch.ok_or(Error::NoMemory)?;
        let cx = self.cx(Task::CONTROL);
        let result = cx.open(&mut scratch, &self.config, self.writable).await;
        self.with(|s| {
            s.core.scratch = Some(scratch);
            if result.is_ok() {
                s.core.phase = Phase::Running;
                s.core.tasks_left = Task::background().count();
            }
        });
        result
    }

    /// The life of one of [`Task::background`], from [`Engine::open`] to [`Engine::stop`].
    pub async fn run(&self, task: Task) {
        let cx = self.cx(task);
        match task {
            Task::COMMITTER => cx.run_committer(self.writable).await,
            Task::MONITOR => cx.run_monitor(self.writable).await,
            Task::SORTER => cx.run_sorter().await,
            Task::READER => cx.run_reader().await,
            Task::CLEANER | Task::RECLAIMER if !self.writable => {}
            Task::CLEANER => cx.run_cleaner().await,
            Task::RECLAIMER => cx.run_reclaimer().await,
            _ => cx.run_worker().await,
        }
        cx.update(|s| s.core.tasks_left = s.core.tasks_left.saturating_sub(1));
    }

    /// Ends the background tasks, once the host has no request in flight. Cleaning is dropped
    /// where it stands, and every completed write is made durable.
    pub async fn stop(&self) {
        let cx = self.cx(Task::CONTROL);
        cx.update(|s| {
            s.core.phase = Phase::Stopping;
            s.core.sleepers.wake_all_workers();
            s.core.sleepers.wake(Task::SORTER);
            s.core.sleepers.wake(Task::READER);
        });
        cx.wait(|s| (s.core.tasks_left == 0).then(|| s.core.phase = Phase::Stopped))
            .await;
    }

    /// Writes all that the cache holds now to its homes. The future may be dropped, and several
    /// may wait at once.
    pub async fn drain(&self) -> Result<(), DrainError> {
        if !self.writable {
            return Err(DrainError::ReadOnly);
        }
        self.cx(Task::CONTROL).drain().await
    }

    /// Ends any drain.
    pub fn cancel_drain(&self) {
        self.cx(Task::CONTROL)
            .update(|s| s.core.cleaner.cancel_drain());
    }

    /// Ends any drain and refuses new ones, until this is undone or the volume is opened again.
    pub fn bar_drains(&self, barred: bool) {
        self.cx(Task::CONTROL)
            .update(|s| s.core.cleaner.bar_drains(barred));
    }

    /// Routes a request. It neither waits nor allocates, and may be called in any context.
    pub fn map(&self, command: Command) -> Route {
        let Command { op, extent, fua } = command;
        let block = self.plan.shape.block;
        let sound = extent.end().offset() <= self.plan.capacity()
            && extent.start.offset().remainder(block).is_zero()
            && extent.len.remainder(block).is_zero();
        self.with(|s| match op {
            _ if s.core.phase != Phase::Running => Route::Fail,
            Op::Flush => Route::Defer,
            _ if !sound => Route::Fail,
            Op::Read => self.route_read(s, extent),
            _ if !self.writable || s.core.failure.is_some() => Route::Fail,
            Op::Write => self.route_write(s, extent, fua),
            Op::Discard | Op::WriteZeroes => Route::Defer,
        })
    }

    fn route_read(&self, s: &mut State<P, L>, extent: Extent) -> Route {
        if extent.is_empty() {
            return Route::Zeros(Sectors::ZERO);
        }
        let (route, cached) = self.find(s, extent);
        let counters = &mut s.core.counters;
        let len = match route {
            Route::Remap { len, .. } => {
                counters.disk_read += len;
                len
            }
            Route::Zeros(len) | Route::Serve(len) => len,
            Route::Defer | Route::Fail => return route,
        };
        counters.host_read += len;
        if len == extent.len {
            counters.reads += 1;
            counters.read_hits += u64::from(cached);
        }
        route
    }

    /// The route of a read, and whether that is to the cache.
    fn find(&self, s: &mut State<P, L>, extent: Extent) -> (Route, bool) {
        if let Some(len) = s.layout.defer_read(extent).filter(|_| s.core.reader_runs) {
            return (Route::Serve(len), true);
        }
        let found = s.layout.read(&mut s.core, extent);
        let route = match found {
            Lookup::Lost => Route::Fail,
            Lookup::Cache(hit) | Lookup::Native(hit) => self.remap(hit.at, hit.len, hit.pinned),
            Lookup::Home(len) => match s.core.locate(extent.first(len)) {
                (len, Source::Disk(at, zone)) => self.remap(at, len, Pinned::Zone(zone)),
                (len, Source::Zeros) => Route::Zeros(len),
                (_, Source::Lost) => Route::Fail,
            },
        };
        (route, matches!(found, Lookup::Cache(_)))
    }

    /// A write is split here only if all of it hits, so counting its last part counts it once.
    fn route_write(&self, s: &mut State<P, L>, extent: Extent, fua: bool) -> Route {
        if extent.is_empty() || s.core.cleaner.is_fenced(extent) {
            return Route::Defer;
        }
        let Some(hit) = s.layout.write(&mut s.core, extent, fua) else {
            return Route::Defer;
        };
        let len = part_in_zone(&self.platform, hit.at, hit.len);
        s.core.discarded.remove(extent.first(len));
        s.core.note_replaced(extent.first(len));
        s.core
            .intake
            .note_hit(extent.first(len), &mut s.core.sleepers);
        let counters = &mut s.core.counters;
        counters.host_written += len;
        counters.disk_written += len;
        if len == extent.len {
            counters.writes += 1;
            counters.write_hits += 1;
        }
        self.remap(hit.at, len, hit.pinned)
    }

    fn remap(&self, to: DiskSector, len: Sectors, pinned: Pinned) -> Route {
        let len = part_in_zone(&self.platform, to, len);
        Route::Remap { to, len, pinned }
    }

    /// Ends a remapped request, before the host hears of it. It may be called in any context.
    pub fn end_io(&self, pinned: Pinned, result: IoResult) {
        self.with(|s| {
            s.unpin(pinned);
            if result.is_err() {
                s.core.note_disk_error();
            }
        });
    }

    /// Takes over a request that [`Engine::map`] deferred.
    pub fn submit(&self, request: P::Request) {
        let refused = self.with(|s| {
            if s.core.phase != Phase::Running {
                return Some(request);
            }
            match request.command().op {
                Op::Flush => s.core.queue_flush(request),
                Op::Read => s.core.queue_read(request),
                _ => s.core.intake.push(request, &mut s.core.sleepers),
            }
            None
        });
        if let Some(request) = refused {
            request.complete(Err(IoError));
        }
    }

    /// The volume at this moment.
    pub fn status(&self) -> Status {
        self.with(|s| Status {
            layout: self.plan.params.layout,
            health: s.core.health(),
            writable: self.writable && s.core.failure.is_none(),
            cache_used: s.layout.usage().used,
            entries: s.layout.usage().entries,
            space: s.layout.usage().space,
            cache_total: self.plan.cache_units(),
            cleaning: s.core.cleaner.is_busy(),
            fronts: s.core.homes.fronts.len(),
            zones_used: s.core.zones.mapped(),
            zones_free: s.core.zones.spare(),
            zones_failed: s.core.zones.failed(),
            capacity: self.plan.capacity(),
            counters: s.core.counters,
        })
    }
}
