// SPDX-License-Identifier: GPL-2.0

//! A volume's life, as its platform drives it.

use super::layouts::{AnyLayout, MakeState, Volume};
use super::status::Status;
use super::{monitor, open, scrubber};
use crate::stl::base::{await_in_place, DrainError, Error, Extent, HostSector};
use crate::stl::config::Config;
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Task, Wake};
use crate::stl::runtime::{Core, Cx, Runtime, ScrubError, ScrubStage};
use crate::stl::{gc, journal, write};
use core::marker::PhantomData;

/// One volume. Its layout is the one that the table line names: `L` is only a marker.
pub struct Engine<P: Platform, L = AnyLayout> {
    pub(super) volume: Volume<P>,
    pub(super) writable: bool,
    layout: PhantomData<fn() -> L>,
}

impl<P: MakeState, L> Engine<P, L> {
    /// Allocates all that the volume will need, for the plan that [`crate::stl::probe()`] gave.
    pub fn new(platform: P, config: Config, plan: Plan, writable: bool) -> Result<Self, Error> {
        Ok(Self {
            volume: Volume::new(platform, config, plan)?,
            writable,
            layout: PhantomData,
        })
    }
}

impl<P: Platform, L> Engine<P, L> {
    /// What it runs on.
    pub fn platform(&self) -> &P {
        self.volume.platform()
    }

    /// What the table line asked for.
    pub fn config(&self) -> &Config {
        self.volume.config()
    }

    /// Where the volume's parts lie.
    pub fn plan(&self) -> &Plan {
        self.volume.plan()
    }

    /// The handle of whoever calls the engine from outside.
    pub(super) fn control(&self) -> Cx<'_, Volume<P>> {
        Cx::new(&self.volume, Task::CONTROL)
    }

    /// Loads the volume from the disk, which nothing else may be writing. No task may be running.
    ///
    /// The disk is then left alone until the background tasks are run, so a platform that changes
    /// its mind may drop the engine, or open it again.
    pub async fn open(&self) -> Result<(), Error> {
        let cx = &self.control();
        let scratch = cx.with(|core, _| {
            core.env.set_running(false);
            core.scratch.take()
        });
        let mut scratch = scratch.ok_or(Error::NoMemory)?;
        let result = open::open(cx, &mut scratch, self.writable).await;
        cx.hand_over(scratch, |core, scratch| {
            core.scratch = Some(scratch);
            if result.is_ok() {
                core.begin_running();
            }
        });
        result
    }

    /// The life of one of [`Task::background`], from [`Engine::open`] to [`Engine::stop`].
    pub async fn run(&self, task: Task) {
        let cx = &Cx::new(&self.volume, task);
        match task {
            Task::COMMITTER => {
                journal::run_committer(cx, self.writable).await;
                if self.writable {
                    open::mark_stop(cx).await;
                }
            }
            Task::MONITOR => monitor::run_monitor(cx, self.writable).await,
            Task::SORTER if self.plan().rewrites_units() => {
                await_in_place!(write::run_gatherer(cx))
            }
            Task::SORTER => write::run_sorter(cx).await,
            Task::READER => await_in_place!(write::run_reader(cx)),
            Task::SCRUBBER => scrubber::run_scrubber(cx, self.writable).await,
            Task::CLEANER | Task::RECLAIMER if !self.writable => {}
            Task::CLEANER => gc::run_cleaner(cx).await,
            Task::RECLAIMER => gc::run_reclaimer(cx).await,
            _ => write::run_worker(cx).await,
        }
        cx.with(|core, _| core.end_task());
    }

    /// Ends the background tasks, once the host has no request in flight. Cleaning is dropped
    /// where it stands, and every completed write is made durable.
    pub async fn stop(&self) {
        let cx = self.control();
        write::store_for_stop(&cx).await;
        cx.with(|core, _| core.env.begin_stop());
        cx.wait(|core, _| (core.tasks_left() == 0).then(|| core.env.set_running(false)))
            .await;
    }

    /// Writes all that the cache holds now to its homes. The future may be dropped, and several
    /// may wait at once.
    pub async fn drain(&self) -> Result<(), DrainError> {
        if !self.writable {
            return Err(DrainError::ReadOnly);
        }
        write::await_stored(&self.control()).await;
        gc::drain(&self.control()).await?;
        match self.control().with(|core, _| core.gatherings.has_failed()) {
            true => Err(DrainError::Io),
            false => Ok(()),
        }
    }

    /// Ends any drain.
    pub fn cancel_drain(&self) {
        self.control()
            .with(|Core { env, .. }, _| env.cleaner.cancel_drain(&mut env.sleepers));
    }

    /// Ends any drain and refuses new ones, until this is undone or the volume is opened again.
    pub fn bar_drains(&self, barred: bool) {
        self.control()
            .with(|Core { env, .. }, _| env.cleaner.bar_drains(barred, &mut env.sleepers));
    }

    /// The first run of lost sectors that ends after `sector`.
    pub fn lost_from(&self, sector: HostSector) -> Option<Extent> {
        self.control().with(|core, _| core.env.lost.next(sector))
    }

    /// Begins a scrub of the metadata, and then of the data if it is `with_data`. It goes on in the
    /// background until it is done or cancelled, or the volume stops.
    pub fn scrub(&self, with_data: bool) -> Result<(), ScrubError> {
        self.control().with(|Core { env, scrub, .. }, _| {
            if !env.is_running() {
                return Err(ScrubError::Stopped);
            } else if env.has_failed() {
                return Err(ScrubError::Failed);
            }
            env.sleepers.wake(Task::COMMITTER);
            scrub.begin(with_data)
        })
    }

    /// Ends any scrub.
    pub fn cancel_scrub(&self) {
        self.control()
            .with(|core, _| core.scrub.end(ScrubStage::Cancelled));
    }

    /// The volume at this moment.
    pub fn status(&self) -> Status {
        let now_ms = self.platform().now_ms();
        self.control().with(|core, layout| {
            let (env, zones, usage) = (&core.env, core.env.pool.zones(), layout.usage());
            let (lost_runs, lost_sectors) = env.lost.totals();
            Status {
                layout: env.plan.params.layout,
                health: core.health(),
                writable: self.writable && !env.has_failed(),
                cache_used: usage.used,
                entries: usage.entries,
                space: usage.space,
                cache_total: env.plan.cache_units(),
                cleaning: env.cleaner.is_busy(),
                idle_budget: env
                    .idle
                    .budget()
                    .map(|whole| (env.idle.left(now_ms), whole)),
                fronts: core.homes.fronts().len(),
                zones_used: zones.mapped(),
                zones_free: zones.spare(),
                zones_failed: zones.failed(),
                lost_sectors,
                lost_runs,
                capacity: env.plan.capacity(),
                counters: env.counters,
                bad_mirrors: count_bad(&core.findings.mirrors),
                bad_superblocks: count_bad(&core.findings.superblocks),
                scrub: core.scrub,
            }
        })
    }
}

fn count_bad(good: &[bool]) -> u32 {
    let bad = good.iter().filter(|&&good| !good);
    bad.fold(0, |count, _| count.saturating_add(1))
}
