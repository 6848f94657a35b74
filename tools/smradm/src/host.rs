// SPDX-License-Identifier: GPL-2.0

//! The engine's platform: a volume's open devices, on which all I/O is done at once.

use crate::block::Block;
use crate::device::{Access, Aligned, Device};
use anyhow::{anyhow, Result};
use rustix::rand::{getrandom, GetRandomFlags};
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Deref;
use std::rc::Rc;
use stl::hosted::{Bytes, Payload};
use stl::layout::Layout;
use stl::plan::Plan;
use stl::platform::{
    self, CacheGeometry, Condition, Data, Geometry, IoError, IoResult, NoMemory, ZoneReport,
};
use stl::units::{Device as Role, DiskSector, Sectors, ZoneId};
use stl::{Config, Event, Platform, State, Task, TaskSet};

/// A handle, since the engine owns its platform and the commands use the devices too.
#[derive(Clone)]
pub struct Host(Rc<Shared>);

impl Deref for Host {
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
    events: RefCell<Vec<Event>>,
    last_error: Cell<Option<anyhow::Error>>,
    woken: Cell<bool>,
}

impl Host {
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
            events: RefCell::default(),
            last_error: Cell::default(),
            woken: Cell::default(),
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
        self.events.take()
    }

    pub fn take_woken(&self) -> bool {
        self.woken.take()
    }

    /// The engine's refusal, with what the system said if it was for an I/O error.
    pub fn explain(&self, error: stl::Error) -> anyhow::Error {
        let explained = match (error, self.last_error.take()) {
            (stl::Error::Io(_), Some(cause)) => cause.context(error),
            _ => anyhow!(error),
        };
        explained.context(self.disk.block.to_string())
    }

    fn noted<T>(&self, result: Result<T>) -> IoResult<T> {
        result.map_err(|error| {
            self.last_error.set(Some(error));
            IoError
        })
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

impl Platform for Host {
    type Lock<T: Send> = RefCell<T>;
    type Array<T: Send> = Vec<T>;
    type Buffer = Buffer;
    type Request = Request;
    type Queue = VecDeque<Request>;

    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory> {
        State::new(self, plan, config).map(RefCell::new)
    }

    fn array<T: Default + Send>(&self, len: usize) -> Result<Vec<T>, NoMemory> {
        stl::hosted::array(len)
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        let bytes = Aligned::new(head + payload);
        Ok(Buffer { head, bytes })
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    async fn read(
        &self,
        _: Task,
        from: DiskSector,
        len: Sectors,
        into: &mut Buffer,
        at: Sectors,
    ) -> IoResult {
        let into = into.part_mut(at, len);
        if self.as_if_wiped.get() {
            into.fill(0);
            return Ok(());
        }
        let (device, from) = self.locate(from);
        self.noted(device.read(from, into))
    }

    async fn write(&self, _: Task, to: DiskSector, len: Sectors, data: Data<'_, Self>) -> IoResult {
        let (device, to) = self.locate(to);
        self.noted(match data {
            Data::Buffer(buffer, at) => device.write(to, buffer.part(at, len)),
            Data::Request(request, _) => match *request {},
            Data::Zeros => device.write(to, &Aligned::new(len)),
        })
    }

    async fn flush(&self, _: Task, role: Role) -> IoResult {
        self.noted(self.device(role).flush())
    }

    async fn reset(&self, _: Task, zone: ZoneId) -> IoResult {
        self.noted(self.disk.reset(zone))
    }

    async fn finish(&self, _: Task, zone: ZoneId) -> IoResult {
        self.noted(self.disk.finish(zone))
    }

    async fn report(&self, _: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult {
        into.copy_from_slice(&self.noted(self.disk.report(first, into.len()))?);
        for zone in into.iter_mut().filter(|_| self.as_if_wiped.get()) {
            if matches!(zone.condition, Condition::Partial(_) | Condition::Full) {
                zone.condition = Condition::Empty;
            }
        }
        Ok(())
    }

    fn wake(&self, _: TaskSet) {
        self.woken.set(true);
    }

    /// The clock stands still: a volume is stopped before it would find itself idle.
    fn set_alarm(&self, _: Task, _: u64) {}

    fn now_ms(&self) -> u64 {
        0
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        getrandom(&mut bytes, GetRandomFlags::empty()).expect("a kernel with getrandom");
        u64::from_ne_bytes(bytes)
    }

    fn notify(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }
}
