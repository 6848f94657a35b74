// SPDX-License-Identifier: GPL-2.0

//! The module's own engine, run here on a volume that is stopped.

use crate::device::Aligned;
use crate::machine::RealMachine;
use anyhow::{ensure, Result};
use std::rc::Rc;
use stl::format::superblock::Name;
use stl::format::BLOCK;
use stl::hosted::{at_once, poll, AnyEngine, Job};
use stl::plan::Plan;
use stl::platform::{Command, IoError, Op};
use stl::units::{Extent, Sectors, ZoneId};
use stl::{Config, Findings, Health, Route, Status, Task, ZoneRole};

/// How an extent of the volume begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    /// With so much data, which is now in the buffer.
    Data(Sectors),
    Zeros(Sectors),
    /// With something that cannot be read.
    Unreadable,
}

/// An open volume, of whatever layout.
pub struct Offline {
    machine: RealMachine,
    engine: Rc<dyn AnyEngine<'static, RealMachine>>,
}

impl Offline {
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// Reads every copy of the metadata.
    pub fn audit(&self) -> Result<Findings> {
        at_once(Rc::clone(&self.engine).audit()).map_err(|error| self.machine.explain(error))
    }

    pub fn zone_roles(&self) -> Vec<ZoneRole> {
        let zones = 0..self.machine.disk.geometry.zones();
        zones
            .map(|zone| self.engine.zone_role(ZoneId(zone)))
            .collect()
    }

    /// Reads the start of an extent, which may be longer than the buffer.
    pub fn read(&self, extent: Extent, into: &mut [u8]) -> Run {
        let (op, fua) = (Op::Read, false);
        match self.engine.map(Command { op, extent, fua }) {
            Route::Remap { to, len, pinned } => {
                let len = len.min(Sectors::from_bytes(into.len() as u64));
                let (device, from) = self.machine.locate(to);
                let read = device.read(from, &mut into[..len.size()]);
                let read = read.map_err(|_| IoError);
                self.engine.end_io(pinned, read);
                read.map_or(Run::Unreadable, |()| Run::Data(len))
            }
            Route::Zeros(len) => Run::Zeros(len),
            Route::Serve(_) | Route::Defer | Route::Fail => Run::Unreadable,
        }
    }

    /// Fails unless each device can still read a superblock.
    pub fn require_devices(&self) -> Result<()> {
        let (machine, mut block) = (&self.machine, Aligned::new(BLOCK));
        for device in machine.devices() {
            let copies = self
                .engine
                .plan()
                .superblocks()
                .map(|at| machine.locate(at));
            let mut own = copies.filter(|(on, _)| on.block.number == device.block.number);
            ensure!(
                own.any(|(_, at)| device.read(at, &mut block).is_ok()),
                "{} has stopped answering\nCheck its cable and `dmesg`, and try again.",
                device.block
            );
        }
        Ok(())
    }

    /// Runs the volume's tasks until `work` is done, and then stops it.
    fn stop_after(&self, work: Job<'_>) -> Result<()> {
        let mut jobs: Vec<Job> = vec![Box::pin(async {
            work.await;
            Rc::clone(&self.engine).stop().await;
        })];
        for task in Task::background() {
            jobs.push(Rc::clone(&self.engine).run(task));
        }
        while !jobs.is_empty() {
            jobs.retain_mut(|job| poll(job.as_mut()).is_none());
            let alive = self.machine.take_woken() || jobs.is_empty();
            ensure!(alive, "the engine does not stop: {}", self.status());
        }
        if self.status().health == Health::Failed {
            return Err(self.machine.explain(stl::Error::Io("stopping the volume")));
        }
        Ok(())
    }
}

/// Where the volume's parts lie, or would on a blank disk.
pub fn plan(machine: &RealMachine, config: &Config, writable: bool) -> Result<Plan> {
    let probed = at_once(stl::probe(machine, config, Sectors::ZERO, writable));
    probed.map_err(|error| machine.explain(error))
}

fn open(
    machine: &RealMachine,
    config: &Config,
    writable: bool,
    name: Option<Name>,
) -> Result<Offline> {
    let plan = plan(machine, config, writable)?;
    let explain = |error| machine.explain(error);
    let engine = stl::hosted::engine(machine.clone(), *config, plan, writable).map_err(explain)?;
    if let Some(name) = name {
        engine.rename(name);
    }
    at_once(Rc::clone(&engine).open()).map_err(explain)?;
    let machine = machine.clone();
    Ok(Offline { machine, engine })
}

/// Opens a volume as a read-only table does: it recovers in memory alone.
pub fn read_only(machine: &RealMachine, config: &Config) -> Result<Offline> {
    open(machine, config, false, None)
}

/// Starts a volume and stops it. That formats a blank disk, mends a used one, and names either.
pub fn start_and_stop(machine: &RealMachine, config: &Config, name: Option<Name>) -> Result<()> {
    open(machine, config, true, name)?.stop_after(Box::pin(async {}))
}

/// Starts a volume, writes all that it has cached to its homes, and stops it.
pub fn drain(machine: &RealMachine, config: &Config) -> Result<()> {
    let (volume, mut drained) = (open(machine, config, true, None)?, Ok(()));
    volume.stop_after(Box::pin(async {
        drained = Rc::clone(&volume.engine).drain().await;
    }))?;
    Ok(drained?)
}
