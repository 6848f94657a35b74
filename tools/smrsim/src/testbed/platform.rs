// SPDX-License-Identifier: GPL-2.0

//! The engine's view of the machine.

use super::machine::Machine;
use super::payload::{Buffer, Request};
use crate::drive::{Command, Reply, Sector};
use std::rc::Rc;
use stl::hosted::{self, Io, Scheduler};
use stl::platform::{Data, Geometry, IoError, IoResult, NoMemory};
use stl::units::{Device, Sectors};
use stl::{Event, Task, TaskSet};

/// A [`Machine`], as the engine's platform.
#[derive(Clone)]
pub struct SeededPlatform {
    machine: Rc<Machine>,
    geometry: Geometry,
}

impl SeededPlatform {
    pub(super) fn new(machine: &Rc<Machine>) -> Self {
        let specs: Vec<_> = machine.drives().map(|drive| *drive.spec()).collect();
        Self {
            machine: Rc::clone(machine),
            geometry: specs[0].geometry_with(specs.get(1)),
        }
    }
}

/// What a device is to do for the engine. `sectors` gives so much of the data of a write.
pub(super) fn command<M: hosted::Machine>(
    io: &Io<'_, M>,
    sectors: impl FnOnce(Data<'_, M>, Sectors) -> Vec<Sector>,
) -> (Device, Command) {
    match *io {
        Io::Read { from, len, .. } => {
            let (device, start) = from.locate();
            (device, Command::Read { start, len: len.0 })
        }
        Io::Write { to, len, data } => {
            let data = sectors(data, len);
            let ((device, start), fua) = (to.locate(), false);
            (device, Command::Write { start, data, fua })
        }
        Io::Flush(device) => (device, Command::Flush),
        Io::Reset(zone) => (Device::Disk, Command::Reset(zone.0)),
        Io::Finish(zone) => (Device::Disk, Command::Finish(zone.0)),
        Io::Report { first, ref into } => {
            let (first, count) = (first.0, into.len() as u32);
            (Device::Disk, Command::Report { first, count })
        }
    }
}

impl hosted::Machine for SeededPlatform {
    type Buffer = Buffer;
    type Request = Request;

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn scheduler(&self) -> &impl Scheduler {
        self
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        self.machine.allocate((head + payload).size())?;
        Ok(Buffer::new(head, payload))
    }

    async fn execute(&self, task: Task, io: Io<'_, Self>) -> IoResult {
        let (device, command) = command(&io, |data, len| match data {
            Data::Buffer(buffer, at) => buffer.get(at, len),
            Data::Request(request, skip) => request.part.data(skip, len).collect(),
            Data::Zeros => vec![Sector::ZERO; len.0 as usize],
        });
        let outcome = self.machine.command(task, device, command).await;
        match (io, &outcome) {
            (Io::Read { into, at, .. }, Ok(Reply::Data(data))) => into.put(at, data),
            (Io::Read { into, at, len, .. }, _) => into.spoil(at, len),
            (Io::Report { into, .. }, Ok(Reply::Zones(zones))) => {
                assert_eq!(zones.len(), into.len(), "a report beyond the last zone");
                for (report, zone) in into.iter_mut().zip(zones) {
                    *report = zone.report();
                }
            }
            _ => {}
        }
        outcome.map(drop).map_err(|_| IoError)
    }

    fn random(&self) -> u64 {
        self.machine.agenda.borrow_mut().rng.u64(..)
    }

    fn allocate(&self, bytes: usize) -> Result<(), NoMemory> {
        self.machine.allocate(bytes)
    }

    /// Other CPUs may get to the lock first.
    fn hold<T>(&self, locked: impl FnOnce() -> T) -> T {
        assert!(!self.machine.locked.get(), "the lock was taken twice");
        self.machine.preempt();
        self.machine.locked.set(true);
        let result = locked();
        self.machine.locked.set(false);
        result
    }
}

impl Scheduler for SeededPlatform {
    fn wake(&self, tasks: TaskSet) {
        assert!(!self.machine.locked.get(), "a wake-up under the lock");
        self.machine.wake(tasks);
    }

    fn set_alarm(&self, task: Task, delay_ms: u64) {
        self.machine.agenda.borrow_mut().set_alarm(task, delay_ms);
    }

    fn now_ms(&self) -> u64 {
        self.machine.now().as_millis() as u64
    }

    fn notify(&self, event: Event) {
        assert!(!self.machine.locked.get(), "an event under the lock");
        self.machine.events.borrow_mut().push(event);
    }
}
