// SPDX-License-Identifier: GPL-2.0

//! A machine that puts on the drive the very bytes that the kernel would, checksums included.
//!
//! The drive answers at once. The machine panics if the engine breaks a rule of the drive, allocates
//! more than the geometry needs, or works without end.

use fastrand::Rng;
use smrsim::drive::{Command, Drive, Reply, Sector};
use std::cell::{Cell, RefCell, RefMut};
use std::sync::mpsc::Sender;
use stl::hosted::{Bytes, Io, Machine, Payload, Scheduler, Simple};
use stl::platform::{self, Data, Geometry, IoError, IoResult, NoMemory};
use stl::units::{Device, DiskSector, Sectors};
use stl::{Event, Task};

/// How many holds of the lock and commands one operation may take.
const PATIENCE: u32 = 1_000_000;

/// The state, and the tables whose size is the same on every disk.
const FIXED_BYTES: u64 = 42 << 10;

/// See the [module](self).
pub struct ExactMachine {
    /// The zoned disk, then any cache device.
    drives: Vec<RefCell<Drive>>,
    geometry: Geometry,
    rng: RefCell<Rng>,
    pub(crate) scheduler: Simple,
    work: Cell<u32>,
    table_bytes: Cell<u64>,
    /// How much memory the tables may take for each sector of the disk, beyond [`FIXED_BYTES`].
    pub(crate) bytes_per_sector: Cell<u64>,
}

impl ExactMachine {
    /// A machine with a zoned disk, and perhaps a cache device. The seed decides its random numbers.
    pub fn new(drive: Drive, cache: Option<Drive>, seed: u64) -> Self {
        Self {
            geometry: drive.spec().geometry_with(cache.as_ref().map(Drive::spec)),
            drives: std::iter::once(drive)
                .chain(cache)
                .map(RefCell::new)
                .collect(),
            bytes_per_sector: Cell::default(),
            rng: RefCell::new(Rng::with_seed(seed)),
            scheduler: Simple::default(),
            work: Cell::default(),
            table_bytes: Cell::default(),
        }
    }

    /// The zoned disk.
    pub fn drive(&self) -> RefMut<'_, Drive> {
        self.drives[0].borrow_mut()
    }

    /// A copy of the cache device, if there is one.
    pub fn cache(&self) -> Option<Drive> {
        self.drives.get(1).map(|cache| cache.borrow().clone())
    }

    /// What the engine has told the operator since this was last called.
    pub fn take_events(&self) -> Vec<Event> {
        self.scheduler.take_events()
    }

    /// Begins an operation that makes an engine for each of many plans.
    pub fn begin_search(&self) {
        self.begin();
        self.bytes_per_sector.set(1 << 20);
    }

    /// Begins an operation, with fresh allowances of work and memory.
    pub(crate) fn begin(&self) {
        self.work.take();
        self.table_bytes.take();
    }

    pub(crate) fn run(&self, device: Device, command: Command) -> IoResult<Reply> {
        self.spend();
        let mut drive = self.drives[device as usize].borrow_mut();
        let outcome = drive.run(command);
        if let Some(violation) = drive.take_violation() {
            panic!("{violation}");
        }
        outcome.map_err(|_| IoError)
    }

    pub(crate) fn read_sectors(&self, from: DiskSector, len: Sectors) -> IoResult<Vec<Sector>> {
        let ((device, start), len) = (from.locate(), len.0);
        match self.run(device, Command::Read { start, len })? {
            Reply::Data(data) => Ok(data),
            other => unreachable!("a read gave {other:?}"),
        }
    }

    pub(crate) fn write_sectors(&self, to: DiskSector, data: Vec<Sector>) -> IoResult {
        let ((device, start), fua) = (to.locate(), false);
        self.run(device, Command::Write { start, data, fua })
            .map(drop)
    }

    fn spend(&self) {
        self.work.set(self.work.get() + 1);
        assert!(self.work.get() < PATIENCE, "an endless loop");
    }
}

/// A request that the engine has taken over.
pub struct Request {
    pub(crate) command: platform::Command,
    pub(crate) data: Vec<Sector>,
    pub(crate) done: Sender<IoResult<Vec<Sector>>>,
}

impl Request {
    fn part(&self, skip: Sectors, len: Sectors) -> &[Sector] {
        &self.data[skip.0 as usize..][..len.0 as usize]
    }
}

impl platform::Request for Request {
    fn command(&self) -> platform::Command {
        self.command
    }

    fn complete(self, result: IoResult) {
        self.done
            .send(result.map(|()| self.data))
            .expect("a caller that waits");
    }
}

impl Payload for Request {
    fn copy_to(&self, skip: Sectors, to: &mut [u8]) {
        Sector::join(self.part(skip, Sectors::from_bytes(to.len() as u64)), to);
    }

    fn fill(&mut self, skip: Sectors, from: &[u8]) {
        assert_eq!(
            self.data.len() as u64,
            skip.0,
            "a read was served out of order"
        );
        self.data.extend(Sector::split(from));
    }
}

type Buffer = Bytes<Vec<u8>>;

fn sectors(data: Data<'_, &ExactMachine>, len: Sectors) -> Vec<Sector> {
    match data {
        Data::Buffer(buffer, at) => Sector::split(buffer.part(at, len)).collect(),
        Data::Request(request, skip) => request.part(skip, len).to_vec(),
        Data::Zeros => vec![Sector::ZERO; len.0 as usize],
    }
}

impl Machine for &ExactMachine {
    type Buffer = Buffer;
    type Request = Request;

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn scheduler(&self) -> &impl Scheduler {
        &self.scheduler
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        let most = match self.geometry.zone_size {
            Sectors::ZERO => self.geometry.size,
            zone => zone.times(2),
        };
        let modest = head <= Sectors::mib(1) && payload <= most;
        assert!(modest, "a buffer of {head} and {payload}");
        let bytes = vec![0xa5; (head + payload).size()];
        Ok(Buffer { head, bytes })
    }

    async fn execute(&self, _: Task, io: Io<'_, Self>) -> IoResult {
        match io {
            Io::Read {
                from,
                len,
                into,
                at,
            } => Sector::join(&self.read_sectors(from, len)?, into.part_mut(at, len)),
            Io::Write { to, len, data } => self.write_sectors(to, sectors(data, len))?,
            Io::Flush(device) => drop(self.run(device, Command::Flush)?),
            Io::Reset(zone) => drop(self.run(Device::Disk, Command::Reset(zone.0))?),
            Io::Finish(zone) => drop(self.run(Device::Disk, Command::Finish(zone.0))?),
            Io::Report { first, into } => {
                for (report, zone) in into.iter_mut().zip(first.0..) {
                    *report = self.drive().zone(zone).report();
                }
            }
        }
        Ok(())
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    fn allocate(&self, bytes: usize) -> Result<(), NoMemory> {
        let total = self.table_bytes.get() + bytes as u64;
        let limit = FIXED_BYTES + self.bytes_per_sector.get() * self.geometry.size.0;
        assert!(total <= limit, "tables of {total} bytes");
        self.table_bytes.set(total);
        Ok(())
    }

    fn hold<T>(&self, locked: impl FnOnce() -> T) -> T {
        self.spend();
        locked()
    }
}
