// SPDX-License-Identifier: GPL-2.0

//! The module's own engine, run here on a volume that is stopped.

use crate::device::Aligned;
use crate::host::Host;
use anyhow::{ensure, Result};
use stl::format::superblock::Name;
use stl::format::BLOCK;
use stl::hosted::{at_once, poll, Job};
use stl::layout::Layout;
use stl::plan::Plan;
use stl::platform::{Command, IoError, Op};
use stl::units::{Extent, Sectors, ZoneId};
use stl::{with_layout, Config, Engine, Findings, Health, Route, Status, Task, ZoneRole};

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
pub trait Offline {
    fn status(&self) -> Status;
    /// Reads every copy of the metadata.
    fn audit(&self) -> Result<Findings>;
    fn zone_roles(&self) -> Vec<ZoneRole>;
    /// Reads the start of an extent, which may be longer than the buffer.
    fn read(&self, extent: Extent, into: &mut [u8]) -> Run;
    /// Fails unless each device can still read a superblock.
    fn require_devices(&self) -> Result<()>;
    fn stop(&self) -> Result<()>;
}

impl<L: Layout<Host>> Offline for Engine<Host, L> {
    fn status(&self) -> Status {
        Engine::status(self)
    }

    fn audit(&self) -> Result<Findings> {
        at_once(Engine::audit(self)).map_err(|error| self.platform().explain(error))
    }

    fn zone_roles(&self) -> Vec<ZoneRole> {
        let zones = 0..self.platform().disk.geometry.zones();
        zones.map(|zone| self.zone_role(ZoneId(zone))).collect()
    }

    fn read(&self, extent: Extent, into: &mut [u8]) -> Run {
        let (op, fua) = (Op::Read, false);
        match self.map(Command { op, extent, fua }) {
            Route::Remap { to, len, pinned } => {
                let len = len.min(Sectors::from_bytes(into.len() as u64));
                let (device, from) = self.platform().locate(to);
                let read = device.read(from, &mut into[..len.size()]);
                let read = read.map_err(|_| IoError);
                self.end_io(pinned, read);
                read.map_or(Run::Unreadable, |()| Run::Data(len))
            }
            Route::Zeros(len) => Run::Zeros(len),
            Route::Serve(_) | Route::Defer | Route::Fail => Run::Unreadable,
        }
    }

    fn require_devices(&self) -> Result<()> {
        let (host, mut block) = (self.platform(), Aligned::new(BLOCK));
        for device in host.devices() {
            let copies = self.plan().superblocks().map(|at| host.locate(at));
            let mut own = copies.filter(|(on, _)| on.block.number == device.block.number);
            ensure!(
                own.any(|(_, at)| device.read(at, &mut block).is_ok()),
                "{} has stopped answering\nCheck its cable and `dmesg`, and try again.",
                device.block
            );
        }
        Ok(())
    }

    fn stop(&self) -> Result<()> {
        let mut jobs: Vec<Job> = vec![Box::pin(Engine::stop(self))];
        for task in Task::background() {
            jobs.push(Box::pin(self.run(task)));
        }
        while !jobs.is_empty() {
            jobs.retain_mut(|job| poll(job.as_mut()).is_none());
            let alive = self.platform().take_woken() || jobs.is_empty();
            ensure!(alive, "the engine does not stop: {}", self.status());
        }
        Ok(())
    }
}

/// Where the volume's parts lie, or would on a blank disk.
pub fn plan(host: &Host, config: &Config, writable: bool) -> Result<Plan> {
    let probed = at_once(stl::probe(host, config, Sectors::ZERO, writable));
    probed.map_err(|error| host.explain(error))
}

fn open(
    host: &Host,
    config: &Config,
    writable: bool,
    name: Option<Name>,
) -> Result<Box<dyn Offline>> {
    let plan = plan(host, config, writable)?;
    let explain = |error| host.explain(error);
    with_layout!(config.layout, Host, L => {
        let engine = Engine::<_, L>::new(host.clone(), *config, plan, writable).map_err(explain)?;
        if let Some(name) = name {
            engine.rename(name);
        }
        at_once(engine.open()).map_err(explain)?;
        Ok(Box::new(engine))
    })
}

/// Opens a volume as a read-only table does: it recovers in memory alone.
pub fn read_only(host: &Host, config: &Config) -> Result<Box<dyn Offline>> {
    open(host, config, false, None)
}

/// Starts a volume and stops it. That formats a blank disk, mends a used one, and names either.
pub fn start_and_stop(host: &Host, config: &Config, name: Option<Name>) -> Result<()> {
    let volume = open(host, config, true, name)?;
    volume.stop()?;
    if volume.status().health == Health::Failed {
        return Err(host.explain(stl::Error::Io("stopping the volume")));
    }
    Ok(())
}
