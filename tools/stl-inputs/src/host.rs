// SPDX-License-Identifier: GPL-2.0

//! A host that puts on the drive the very bytes that the kernel would, checksums included.
//!
//! The drive answers at once. The host panics if the engine breaks a rule of the drive, allocates
//! more than the geometry needs, or works without end.

use fastrand::Rng;
use smrsim::drive::{self, Command, Drive, Reply, Sector, ZoneInfo};
use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::sync::mpsc::Sender;
use stl::hosted::{Bytes, Payload};
use stl::layout::Layout;
use stl::plan::Plan;
use stl::platform::{self, Condition, Data, Geometry, IoError, IoResult, NoMemory, ZoneReport};
use stl::units::{Device, DiskSector, Sectors, ZoneId};
use stl::{Config, Event, Platform, State, Task, TaskSet};

/// How many holds of the lock and commands one operation may take.
const PATIENCE: u32 = 1_000_000;

/// The tables whose size is the same on every disk.
const FIXED_BYTES: u64 = 36 << 10;

/// See the [module](self).
pub struct Host {
    /// The zoned disk, then any cache device.
    drives: Vec<RefCell<Drive>>,
    geometry: Geometry,
    rng: RefCell<Rng>,
    events: RefCell<Vec<Event>>,
    woken: Cell<TaskSet>,
    now_ms: Cell<u64>,
    alarm_ms: Cell<Option<u64>>,
    work: Cell<u32>,
    table_bytes: Cell<u64>,
    /// How much memory the tables may take for each sector of the disk, beyond [`FIXED_BYTES`].
    pub(crate) bytes_per_sector: Cell<u64>,
}

impl Host {
    /// A host with a zoned disk, and perhaps a cache device. The seed decides its random numbers.
    pub fn new(drive: Drive, cache: Option<Drive>, seed: u64) -> Self {
        Self {
            geometry: drive.spec().geometry_with(cache.as_ref().map(Drive::spec)),
            drives: std::iter::once(drive)
                .chain(cache)
                .map(RefCell::new)
                .collect(),
            bytes_per_sector: Cell::default(),
            rng: RefCell::new(Rng::with_seed(seed)),
            events: RefCell::default(),
            woken: Cell::default(),
            now_ms: Cell::default(),
            alarm_ms: Cell::default(),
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
        self.events.take()
    }

    /// Begins an operation, with fresh allowances of work and memory.
    pub(crate) fn begin(&self) {
        self.work.take();
        self.table_bytes.take();
    }

    pub(crate) fn take_woken(&self) -> TaskSet {
        self.woken.take()
    }

    /// Moves the clock on to the alarm. False if none is set.
    pub(crate) fn sleep(&self) -> bool {
        let Some(at) = self.alarm_ms.take() else {
            return false;
        };
        self.now_ms.set(at);
        Platform::wake(&self, TaskSet::BACKGROUND);
        true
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

/// The engine's lock.
pub struct Lock<'a, T>(&'a Host, RefCell<T>);

impl<T> platform::Lock<T> for Lock<'_, T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        self.0.spend();
        f(&mut self.1.borrow_mut())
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

fn report(zone: ZoneInfo) -> ZoneReport {
    ZoneReport {
        condition: match (zone.condition, zone.written) {
            (_, Some(0)) => Condition::Empty,
            (_, Some(written)) => Condition::Partial(Sectors(written)),
            (drive::Condition::Conventional, _) => Condition::Conventional,
            (drive::Condition::Full, _) => Condition::Full,
            (drive::Condition::ReadOnly, _) => Condition::ReadOnly,
            _ => Condition::Offline,
        },
        capacity: Sectors(zone.capacity),
    }
}

impl<'a> Platform for &'a Host {
    type Lock<T: Send> = Lock<'a, T>;
    type Array<T: Send> = Box<[T]>;
    type Buffer = Buffer;
    type Request = Request;
    type Queue = VecDeque<Request>;

    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory> {
        Ok(Lock(self, RefCell::new(State::new(self, plan, config)?)))
    }

    fn array<T: Default + Send>(&self, len: usize) -> Result<Box<[T]>, NoMemory> {
        let total = self.table_bytes.get() + (len * size_of::<T>()) as u64;
        let limit = FIXED_BYTES + self.bytes_per_sector.get() * self.geometry.size.0;
        assert!(total <= limit, "tables of {total} bytes");
        self.table_bytes.set(total);
        Ok(std::iter::repeat_with(T::default).take(len).collect())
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
        Sector::join(&self.read_sectors(from, len)?, into.part_mut(at, len));
        Ok(())
    }

    async fn write(&self, _: Task, to: DiskSector, len: Sectors, data: Data<'_, Self>) -> IoResult {
        let data = match data {
            Data::Buffer(buffer, at) => Sector::split(buffer.part(at, len)).collect(),
            Data::Request(request, skip) => request.part(skip, len).to_vec(),
            Data::Zeros => vec![Sector::ZERO; len.0 as usize],
        };
        self.write_sectors(to, data)
    }

    async fn flush(&self, _: Task, device: Device) -> IoResult {
        self.run(device, Command::Flush).map(drop)
    }

    async fn reset(&self, _: Task, zone: ZoneId) -> IoResult {
        self.run(Device::Disk, Command::Reset(zone.0)).map(drop)
    }

    async fn finish(&self, _: Task, zone: ZoneId) -> IoResult {
        self.run(Device::Disk, Command::Finish(zone.0)).map(drop)
    }

    async fn report(&self, _: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult {
        for (place, zone) in into.iter_mut().zip(first.0..) {
            *place = report(self.drive().zone(zone));
        }
        Ok(())
    }

    fn wake(&self, tasks: TaskSet) {
        self.woken.set(TaskSet(self.woken.get().0 | tasks.0));
    }

    fn set_alarm(&self, _: Task, delay_ms: u64) {
        let at = self.now_ms.get() + delay_ms;
        self.alarm_ms
            .set(Some(self.alarm_ms.get().map_or(at, |set| set.min(at))));
    }

    fn now_ms(&self) -> u64 {
        self.now_ms.get()
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    fn notify(&self, event: Event) {
        self.events.borrow_mut().push(event);
    }
}
