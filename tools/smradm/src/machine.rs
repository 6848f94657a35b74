// SPDX-License-Identifier: GPL-2.0

//! The engine's machine: a volume's open devices, on which all I/O is done at once.

use crate::block::Block;
use crate::device::{Access, Aligned, Device};
use anyhow::{anyhow, Result};
use rustix::rand::{getrandom, GetRandomFlags};
use std::cell::Cell;
use std::ops::Deref;
use std::rc::Rc;
use stl::hosted::{Bytes, Io, Machine, Payload, Scheduler, Simple};
use stl::platform::{
    self, CacheGeometry, Condition, Data, Geometry, IoError, IoResult, NoMemory, ZoneReport,
};
use stl::units::{Device as Role, DiskSector, Sectors, ZoneId};
use stl::{Event, Task};

/// A handle, since the engine owns its platform and the commands use the devices too.
#[derive(Clone)]
pub struct RealMachine(Rc<Shared>);

impl Deref for RealMachine {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

pub struct Shared {
    pub disk: Device,
    pub cache: Option<Device>,
    geometry: Geometry,
    /// Whether the engine is shown the devices as a wipe would leave them.
    as_if_wiped: Cell<bool>,
    scheduler: Simple,
    last_error: Cell<Option<anyhow::Error>>,
}

impl RealMachine {
    pub fn open(disk: &Block, cache: Option<&Block>, access: Access) -> Result<Self> {
        let disk = Device::open(disk, access)?;
        let cache = cache.map(|cache| Device::open(cache, access)).transpose()?;
        let mut geometry = disk.geometry;
        geometry.cache_dev = cache.as_ref().map(|cache| CacheGeometry {
            size: cache.geometry.size,
            block: cache.geometry.block,
            zoned: cache.block.is_zoned(),
            rotates: cache.geometry.rotates,
        });
        Ok(Self(Rc::new(Shared {
            disk,
            cache,
            geometry,
            as_if_wiped: Cell::default(),
            scheduler: Simple::default(),
            last_error: Cell::default(),
        })))
    }

    pub fn devices(&self) -> impl Iterator<Item = &Device> {
        [&self.disk].into_iter().chain(&self.cache)
    }

    fn device(&self, role: Role) -> &Device {
        match role {
            Role::Disk => &self.disk,
            Role::Cache => self.cache.as_ref().expect("the geometry's cache device"),
        }
    }

    /// The device that one of the engine's addresses is on, and its own address for it.
    pub fn locate(&self, at: DiskSector) -> (&Device, DiskSector) {
        let (role, sector) = at.locate();
        (self.device(role), DiskSector(sector))
    }

    /// Runs something that only reads, on the devices as a wipe would leave them.
    pub fn as_if_wiped<T>(&self, look: impl FnOnce() -> T) -> T {
        self.as_if_wiped.set(true);
        let seen = look();
        self.as_if_wiped.set(false);
        seen
    }

    /// What the engine has had to tell since this was last called.
    pub fn take_events(&self) -> Vec<Event> {
        self.scheduler.take_events()
    }

    pub fn take_woken(&self) -> bool {
        !self.scheduler.take_woken().is_empty()
    }

    /// The engine's refusal, with what the system said if it was for an I/O error.
    pub fn explain(&self, error: stl::Error) -> anyhow::Error {
        let explained = match (error, self.last_error.take()) {
            (stl::Error::Io(_), Some(cause)) => cause.context(error),
            _ => anyhow!(error),
        };
        explained.context(self.disk.block.to_string())
    }

    fn read(&self, from: DiskSector, into: &mut [u8]) -> Result<()> {
        if self.as_if_wiped.get() {
            into.fill(0);
            return Ok(());
        }
        let (device, from) = self.locate(from);
        device.read(from, into)
    }

    fn write(&self, to: DiskSector, len: Sectors, data: Data<'_, Self>) -> Result<()> {
        let (device, to) = self.locate(to);
        match data {
            Data::Buffer(buffer, at) => device.write(to, buffer.part(at, len)),
            Data::Request(request, _) => match *request {},
            Data::Zeros => device.write(to, &Aligned::new(len)),
        }
    }

    fn report(&self, first: ZoneId, into: &mut [ZoneReport]) -> Result<()> {
        into.copy_from_slice(&self.disk.report(first, into.len())?);
        for zone in into.iter_mut().filter(|_| self.as_if_wiped.get()) {
            if matches!(zone.condition, Condition::Partial(_) | Condition::Full) {
                zone.condition = Condition::Empty;
            }
        }
        Ok(())
    }
}

/// smradm only reads a volume, and a read is never deferred.
pub enum Request {}

impl platform::Request for Request {
    fn command(&self) -> platform::Command {
        match *self {}
    }

    fn complete(self, _: IoResult) {}
}

impl Payload for Request {
    fn copy_to(&self, _: Sectors, _: &mut [u8]) {
        match *self {}
    }

    fn fill(&mut self, _: Sectors, _: &[u8]) {
        match *self {}
    }
}

pub type Buffer = Bytes<Aligned>;

impl Machine for RealMachine {
    type Buffer = Buffer;
    type Request = Request;

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// Its clock stands still: a volume is stopped before it would find itself idle.
    fn scheduler(&self) -> &impl Scheduler {
        &self.scheduler
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        let bytes = Aligned::new(head + payload);
        Ok(Buffer { head, bytes })
    }

    async fn execute(&self, _: Task, io: Io<'_, Self>) -> IoResult {
        let result = match io {
            Io::Read {
                from,
                len,
                into,
                at,
            } => self.read(from, into.part_mut(at, len)),
            Io::Write { to, len, data } => self.write(to, len, data),
            Io::Flush(role) => self.device(role).flush(),
            Io::Reset(zone) => self.disk.reset(zone),
            Io::Finish(zone) => self.disk.finish(zone),
            Io::Report { first, into } => self.report(first, into),
        };
        result.map_err(|error| {
            self.last_error.set(Some(error));
            IoError
        })
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        getrandom(&mut bytes, GetRandomFlags::empty()).expect("a kernel with getrandom");
        u64::from_ne_bytes(bytes)
    }
}
