// SPDX-License-Identifier: GPL-2.0

//! The accident with which a run on a sound drive may end, and what the operator then does. The
//! tools lose power too. The run's last boot shows whether the volume is whole.

use super::run::Run;
use super::setup::pick;
use crate::bench::ensure;
use crate::drive::{Command, Drive, Fault, Sector, Spec};
use crate::testbed::{Halt, Machine, Schedule, Tool};
use std::future::Future;
use std::pin::pin;
use stl::format::superblock::Superblock;
use stl::format::{Uuid, BLOCK};
use stl::hosted::{at_once, poll};
use stl::rescue::{self, Hints, Maps};
use stl::units::{Device, DiskSector};
use stl::{Config, Error};

/// A tool is given power for fewer commands than this, at first.
const FIRST_TRY: u32 = 24;

impl Run {
    pub(super) fn suffer_an_accident(&mut self) -> Result<(), Halt> {
        let plan = self.setup.plan;
        let has_cache = plan.shape.cache_dev.is_some();
        self.bench.start(true)?;
        self.bench.verify()?;
        self.burst()?;
        match self.rng.u8(..6) {
            0..=3 if plan.shadow().is_some() => self.lose_the_cache_device(),
            0 if !plan.has_shingles() => self.lose_the_superblocks(),
            1 | 4 if has_cache => self.plug_in_an_old_copy(),
            2 | 5 if self.may_have_cache() => self.move_the_cache(),
            _ => self.change_the_uuid(),
        }?;
        self.counts.accidents += 1;
        Ok(())
    }

    fn may_have_cache(&self) -> bool {
        let mut options = self.setup.config.layout.options();
        options.any(|option| option.name == stl::config::CACHE_DEV)
    }

    fn stop_or_cut(&mut self) -> Result<(), Halt> {
        if self.rng.bool() {
            self.bench.stop()?;
        }
        self.bench.power_cut()
    }

    /// The drives for a tool that only reads.
    fn look(&self) -> Tool {
        Tool::new(&self.bench.machine, 0)
    }

    fn superblock(&self) -> Result<Superblock, Halt> {
        let found = at_once(stl::identify(&self.look())).map_err(Halt::Refused)?;
        found.ok_or(Halt::Broken("the superblock has gone".into()))
    }

    /// The same for one that writes. The more `tries` it has had, the longer the power lasts.
    fn tool(&mut self, tries: u32) -> Tool {
        Tool::new(
            &self.bench.machine,
            self.rng.u32(..FIRST_TRY << tries.min(16)),
        )
    }

    /// Runs a tool, and cuts the power. Returns whether it had finished.
    fn finishes(&mut self, job: impl Future<Output = Result<(), Error>>) -> Result<bool, Halt> {
        let outcome = poll(pin!(job)).transpose().map_err(Halt::Refused)?;
        self.counts.cuts += 1;
        self.bench.power_cut().map(|()| outcome.is_some())
    }

    fn change_the_uuid(&mut self) -> Result<(), Halt> {
        self.stop_or_cut()?;
        let (uuid, config) = (
            Uuid::from_random(self.rng.u64(..), self.rng.u64(..)),
            self.bench.config,
        );
        let tool = self.tool(2);
        let changed = self.finishes(rescue::change_uuid(&tool, &config, uuid))?;
        ensure(!changed || self.superblock()?.uuid == uuid, || {
            "the UUID has not changed".into()
        })
    }

    fn plug_in_an_old_copy(&mut self) -> Result<(), Halt> {
        self.stop_or_cut()?;
        let device = pick(&mut self.rng, &[Device::Disk, Device::Cache]);
        let mut other = self.bench.machine.device(device).clone();
        self.bench.start(true)?;
        self.burst()?;
        self.stop_or_cut()?;
        std::mem::swap(&mut other, &mut *self.bench.machine.device(device));
        let started = self.bench.start(true);
        ensure(
            matches!(started, Err(Halt::Refused(Error::CacheDev(_)))),
            || format!("an old copy of the {device:?} gave {started:?}"),
        )?;
        std::mem::swap(&mut other, &mut *self.bench.machine.device(device));
        Ok(())
    }

    fn lose_the_superblocks(&mut self) -> Result<(), Halt> {
        self.stop_or_cut()?;
        for (_, start) in self.setup.plan.shape.superblocks().map(DiskSector::locate) {
            let mut drive = self.bench.machine.drive();
            let (zone, data) = (
                drive.spec().zone_of(start),
                vec![Sector::ZERO; BLOCK.0 as usize],
            );
            let wipe = match drive.spec().is_sequential(zone) {
                true => Command::Reset(zone),
                false => Command::Write {
                    start,
                    data,
                    fua: false,
                },
            };
            let wiped = drive.run(wipe).and(drive.run(Command::Flush));
            ensure(wiped.is_ok(), || "the wipe failed".into())?;
        }
        let hints = Hints {
            layout_known: true,
            unit_known: true,
            ..Hints::default()
        };
        for tries in 0.. {
            let found = at_once(rescue::search(&self.look(), &[self.bench.config], hints));
            let found = found.map_err(Halt::Refused)?;
            let [only] = &found.candidates[..] else {
                return Err(Halt::Broken(format!("the search gave {found:?}")));
            };
            let tool = self.tool(tries);
            if self.finishes(rescue::restore(&tool, only))? {
                break;
            }
        }
        Ok(())
    }

    fn drain_all(&mut self) -> Result<(), Halt> {
        self.bench.wait()?;
        let drained = self.bench.drain()?;
        ensure(drained.is_ok(), || format!("a drain gave {drained:?}"))
    }

    /// Attaches, replaces or detaches the cache device of a drained volume.
    fn move_the_cache(&mut self) -> Result<(), Halt> {
        self.drain_all()?;
        self.bench.stop()?;
        let maps = at_once(Maps::of_drained(&self.look(), &self.bench.config));
        let old = self
            .setup
            .cache
            .map(|_| self.bench.machine.device(Device::Cache).clone());
        if !self.switch(&maps.map_err(Halt::Refused)?)? {
            self.plug_in(old);
        }
        Ok(())
    }

    /// The device dies under the volume, or after a stop, or in a power cut.
    fn lose_the_cache_device(&mut self) -> Result<(), Halt> {
        self.drain_all()?;
        let (drained, fate, writes) = (self.bench.now(), self.rng.u8(..3), self.rng.u8(..4) > 0);
        if writes {
            self.bench
                .machine
                .crash_after(self.rng.u64(..if fate == 0 { 3000 } else { u64::MAX / 2 }));
            match (0..3).try_for_each(|_| self.burst()) {
                Ok(()) | Err(Halt::Crash) => {}
                Err(halt) => return Err(halt),
            }
        }
        if fate == 1 {
            self.bench.inject_into(Device::Cache, Fault::Dead);
        }
        if fate > 0 {
            self.bench.stop()?;
        }
        self.bench.power_cut()?;
        self.plug_in(None);
        loop {
            let maps = at_once(Maps::of_shadow(&self.look(), &self.superblock()?));
            let maps = maps.map_err(Halt::Refused)?;
            ensure(writes || maps.cached.is_empty(), || {
                format!("a drained volume lost {:?}", maps.cached)
            })?;
            self.bench.lose_cache((!maps.is_exact).then_some(drained));
            if self.switch(&maps)? {
                return Ok(());
            }
            self.plug_in(None);
        }
    }

    fn plug_in(&mut self, cache: Option<Drive>) {
        let disk = self.bench.machine.drive().clone();
        self.bench.config.cache_dev = cache.is_some();
        self.bench.machine = Machine::new(disk, cache, Schedule::Hostile, self.rng.u64(..));
    }

    /// Tries once to give the volume a new cache device, or none. Returns whether it has switched.
    fn switch(&mut self, maps: &Maps) -> Result<bool, Halt> {
        let old = self.superblock()?;
        let like = self.setup.cache.unwrap_or(Spec::ordinary(8192));
        let detaches = self.setup.cache.is_some() && self.rng.bool();
        let new = (!detaches).then(|| Drive::new(like, self.rng.u64(..)));
        self.plug_in(new);
        let config: Config = self.bench.config;
        let Ok(new) = at_once(rescue::rehoused(&self.look(), &old, &config)) else {
            // A device like the old one always fits.
            return ensure(detaches || self.setup.cache.is_none(), || {
                "a new cache device does not fit".into()
            })
            .map(|()| false);
        };
        let tool = self.tool(1);
        let finished = self.finishes(rescue::rehouse(&tool, &old.plan, &new, maps))?;
        let switched = self.superblock()?.revision > old.revision;
        self.counts.cache_moves += u64::from(switched);
        ensure(switched || !finished, || "the cache has not moved".into()).map(|()| switched)
    }
}
