// SPDX-License-Identifier: GPL-2.0

//! A machine's drives as `smradm` has them: each command is done at once, until the power goes.

use super::platform::command;
use crate::drive::{Kind, Reply, Sector};
use rustc_hash::FxHasher;
use std::cell::Cell;
use std::hash::Hasher;
use std::rc::Rc;
use stl::hosted::{Bytes, Io, Machine, Payload, Scheduler, Simple};
use stl::platform::{self, Buffer, Data, Geometry, IoError, IoResult, NoMemory};
use stl::units::Sectors;
use stl::Task;

/// The drives of a [`super::Machine`], for a tool.
#[derive(Clone)]
pub struct Tool {
    machine: Rc<super::Machine>,
    geometry: Geometry,
    scheduler: Rc<Simple>,
    random: Rc<Cell<u64>>,
    /// How many more commands may change a drive or flush it. The next never ends.
    changes_left: Rc<Cell<u32>>,
}

impl Tool {
    /// The power lasts for so many `changes`.
    pub fn new(machine: &Rc<super::Machine>, changes: u32) -> Self {
        let specs: Vec<_> = machine.drives().map(|it| *it.spec()).collect();
        Self {
            machine: Rc::clone(machine),
            geometry: specs[0].geometry_with(specs.get(1)),
            scheduler: Rc::default(),
            random: Rc::new(Cell::new(
                machine.drives().map(|it| it.stats().commands).sum(),
            )),
            changes_left: Rc::new(Cell::new(changes)),
        }
    }
}

/// A tool sends the volume none.
pub enum NoRequest {}

impl platform::Request for NoRequest {
    fn command(&self) -> platform::Command {
        match *self {}
    }

    fn complete(self, _: IoResult) {}
}

impl Payload for NoRequest {
    fn copy_to(&self, _: Sectors, _: &mut [u8]) {}

    fn fill(&mut self, _: Sectors, _: &[u8]) {}
}

/// Plain bytes, with the test bed's stand-in for the checksum of data.
pub struct ToolBuffer(Bytes<Vec<u8>>);

impl Buffer<NoRequest> for ToolBuffer {
    fn head(&mut self) -> &mut [u8] {
        self.0.part_mut(Sectors::ZERO, self.0.head)
    }

    fn zero(&mut self, at: Sectors, len: Sectors) {
        self.0.part_mut(at, len).fill(0);
    }

    fn copy(&mut self, _: Sectors, _: &NoRequest, _: Sectors, _: Sectors) {}

    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors) {
        let bytes = other.0.part(from, len);
        self.0.part_mut(at, len).copy_from_slice(bytes);
    }

    fn deliver(&self, _: Sectors, _: &mut NoRequest, _: Sectors, _: Sectors) {}

    fn checksum(&self, at: Sectors, len: Sectors) -> u32 {
        let mut hasher = FxHasher::default();
        for sector in Sector::split(self.0.part(at, len)) {
            let word = match sector {
                Sector::Fill(word) => word,
                Sector::Bytes(bytes) => stl::crc32c(&bytes[..]).into(),
            };
            hasher.write_u64(word ^ (word >> 36));
        }
        hasher.finish() as u32
    }
}

impl Machine for Tool {
    type Buffer = ToolBuffer;
    type Request = NoRequest;

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn scheduler(&self) -> &impl Scheduler {
        &*self.scheduler
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<ToolBuffer, NoMemory> {
        let bytes = vec![0; (head + payload).size()];
        Ok(ToolBuffer(Bytes { head, bytes }))
    }

    async fn execute(&self, _: Task, io: Io<'_, Self>) -> IoResult {
        let (device, command) = command(&io, |data, len| match data {
            Data::Buffer(buffer, at) => Sector::split(buffer.0.part(at, len)).collect(),
            _ => vec![Sector::ZERO; len.0 as usize],
        });
        let cost = u32::from(!matches!(command.kind(), Kind::Read | Kind::Report));
        let ticket = self.machine.device(device).submit(command);
        match self.changes_left.get().checked_sub(cost) {
            Some(left) => self.changes_left.set(left),
            None => std::future::pending().await,
        }
        let outcome = self.machine.device(device).complete(ticket);
        self.machine.check_rules().expect("the drive's rules");
        match (io, outcome.map_err(|_| IoError)?) {
            (Io::Read { into, at, len, .. }, Reply::Data(data)) => {
                Sector::join(&data, into.0.part_mut(at, len));
            }
            (Io::Report { into, .. }, Reply::Zones(zones)) => {
                for (report, zone) in into.iter_mut().zip(zones) {
                    *report = zone.report();
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn random(&self) -> u64 {
        self.random.set(self.random.get() + (1 << 32));
        fastrand::Rng::with_seed(self.random.get()).u64(..)
    }
}
