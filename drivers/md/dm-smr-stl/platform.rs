// SPDX-License-Identifier: GPL-2.0

//! The kernel as the engine's [`Platform`].

use crate::stl::format::Uuid;
use crate::stl::layout::Layout;
use crate::stl::plan::Plan;
use crate::stl::platform::{
    self, CacheGeometry, Command, Condition, Data, Geometry, IoError, IoResult, NoMemory, Op,
    Urgency, ZoneReport,
};
use crate::stl::units::{Device, DiskSector, Extent, HostSector, Sectors, ZoneId};
use crate::stl::{self, Config, Core, Event, MakeState, Memory, Platform, State, Task, TaskSet};
use crate::sys::bio::{Bio, BioList, Operation, Origin};
use crate::sys::disk::{self, Disk, Waiter};
use crate::sys::exclusive::{Exclusive, Subject};
use crate::sys::executor::Executor;
use crate::sys::lock::IrqLock;
use crate::sys::memory::{in_place, Array, Pages};
use crate::sys::table::{Level, Table};
use core::ops::Range;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::{page::PAGE_SIZE, prelude::*};

const MAX_TRANSFER: Sectors = Sectors::from_bytes(disk::MAX_TRANSFER as u64);

pub(crate) struct Kernel {
    pub(crate) executor: Arc<Executor>,
    pub(crate) disk: Disk,
    pub(crate) cache_dev: Option<Disk>,
    pub(crate) table: Table,
    geometry: Geometry,
    allocated: Atomic<usize>,
    /// The volume that was last found on the disk.
    claim: Pin<KBox<Mutex<Option<Exclusive>>>>,
}

impl Kernel {
    pub(crate) fn new(table: Table, mut disk: Disk, cache_dev: Option<Disk>) -> Result<Self> {
        let limits = disk.device().limits();
        // On a write-anywhere disk, one part of a write would destroy a later one that came first.
        if limits.zone_size == 0 {
            disk.shorten_writes();
        }
        let block = Sectors::from_bytes(limits.logical_block_bytes.into());
        let cache_limits = cache_dev.as_ref().map(|cache| cache.device().limits());
        Ok(Self {
            executor: Executor::new(table.device_name())?,
            disk,
            cache_dev,
            table,
            geometry: Geometry {
                size: Sectors(limits.size),
                zone_size: Sectors(limits.zone_size),
                block,
                write_granule: Sectors::from_bytes(limits.zone_write_bytes.into()).max(block),
                max_open: limits.max_open_zones,
                max_active: limits.max_active_zones,
                rotates: limits.rotates,
                cache_dev: cache_limits.map(|limits| CacheGeometry {
                    size: Sectors(limits.size),
                    block: Sectors::from_bytes(limits.logical_block_bytes.into()),
                    zoned: limits.zone_size != 0,
                    rotates: limits.rotates,
                }),
            },
            allocated: Atomic::new(0),
            claim: KBox::pin_init(new_mutex!(None), GFP_KERNEL)?,
        })
    }

    /// The volume that has been found on the disk, or put there.
    pub(crate) fn volume(&self) -> Option<Uuid> {
        match self.claim.lock().as_ref()?.subject() {
            Subject::Volume(uuid) => Some(Uuid(uuid)),
            Subject::Device(_) => None,
        }
    }

    /// How many of the table's devices are gone.
    pub(crate) fn missing_devices(&self) -> u32 {
        let is_gone = |disk: &Disk| u32::from(disk.device().is_gone());
        is_gone(&self.disk).saturating_add(self.cache_dev.as_ref().map_or(0, is_gone))
    }

    /// The bytes of the tables and buffers made since [`Kernel::forget_allocations`].
    pub(crate) fn allocated(&self) -> usize {
        self.allocated.load(Relaxed)
    }

    pub(crate) fn forget_allocations(&self) {
        self.allocated.store(0, Relaxed);
    }

    /// Makes the shared part of the state. It is apart so that all layouts use one copy of it.
    fn core<'a>(&'a self, plan: &'a Plan, config: &'a Config) -> impl Init<Core<Self>, Error> + 'a {
        in_place(move || Core::new(self, plan, config))
    }

    fn count(&self, bytes: usize) {
        let pages = bytes.checked_next_multiple_of(PAGE_SIZE).unwrap_or(bytes);
        self.allocated.add(pages, Relaxed);
    }

    fn device(&self, device: Device) -> IoResult<&Disk> {
        match device {
            Device::Disk => Ok(&self.disk),
            Device::Cache => self.cache_dev.as_ref().ok_or(IoError),
        }
    }

    /// The device and the sector of it that an address names.
    pub(crate) fn locate(&self, at: DiskSector) -> IoResult<(&Disk, u64)> {
        let (device, sector) = at.locate();
        Ok((self.device(device)?, sector))
    }

    fn waiter(&self, task: Task) -> Waiter<'_> {
        Waiter {
            executor: &self.executor,
            tasks: TaskSet::of(task).0,
        }
    }
}

/// What a bio asks, if it is something that the volume does.
pub(crate) fn command(bio: &Bio) -> Option<Command> {
    let op = match bio.operation() {
        Operation::Read => Op::Read,
        Operation::Write => Op::Write,
        Operation::Flush => Op::Flush,
        Operation::Discard => Op::Discard,
        Operation::WriteZeroes => Op::WriteZeroes,
        Operation::Other => return None,
    };
    Some(Command {
        op,
        extent: Extent {
            start: HostSector(bio.sector()),
            len: Sectors(bio.sectors()),
        },
        fua: bio.is_fua(),
    })
}

impl platform::Request for Bio {
    /// The engine is given only bios that have a [`command`].
    fn command(&self) -> Command {
        command(self).unwrap_or(Command {
            op: Op::Read,
            extent: Extent::default(),
            fua: false,
        })
    }

    fn urgency(&self) -> Urgency {
        match self.origin() {
            Origin::Direct => Urgency::Direct,
            Origin::Sync => Urgency::Sync,
            Origin::Writeback => Urgency::Writeback,
        }
    }

    fn complete(self, result: IoResult) {
        if result.is_ok() {
            Bio::complete(self);
        }
    }
}

impl platform::Queue<Bio> for BioList {
    fn push(&mut self, bio: Bio) {
        BioList::push(self, bio);
    }

    fn pop(&mut self) -> Option<Bio> {
        BioList::pop(self)
    }

    fn is_empty(&self) -> bool {
        BioList::is_empty(self)
    }
}

pub(crate) struct Buffer {
    pages: Pages,
    head: Sectors,
}

fn bytes(at: Sectors, len: Sectors) -> Range<usize> {
    at.size()..(at + len).size()
}

impl Buffer {
    fn part(&self, at: Sectors, len: Sectors) -> &[u8] {
        self.pages.get(bytes(at, len)).unwrap_or_default()
    }

    fn part_mut(&mut self, at: Sectors, len: Sectors) -> &mut [u8] {
        self.pages.get_mut(bytes(at, len)).unwrap_or_default()
    }
}

impl platform::Buffer<Bio> for Buffer {
    fn head(&mut self) -> &mut [u8] {
        self.part_mut(Sectors::ZERO, self.head)
    }

    fn zero(&mut self, at: Sectors, len: Sectors) {
        self.part_mut(at, len).fill(0);
    }

    fn copy(&mut self, at: Sectors, bio: &Bio, skip: Sectors, len: Sectors) {
        bio.copy_to(skip.size(), self.part_mut(at, len));
    }

    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors) {
        let (to, from) = (self.part_mut(at, len), other.part(from, len));
        if to.len() == from.len() {
            to.copy_from_slice(from);
        }
    }

    fn deliver(&self, at: Sectors, bio: &mut Bio, skip: Sectors, len: Sectors) {
        bio.fill(skip.size(), self.part(at, len));
    }

    fn checksum(&self, at: Sectors, len: Sectors) -> u32 {
        crate::crc32c(self.part(at, len))
    }

    fn may_start_with(&self, at: Sectors, prefix: &[u8]) -> bool {
        self.part(at, Sectors(1)).starts_with(prefix)
    }
}

impl<T> platform::Lock<T> for Pin<KBox<IrqLock<T>>> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        IrqLock::with(self, f)
    }
}

impl From<disk::Zone> for ZoneReport {
    fn from(zone: disk::Zone) -> Self {
        Self {
            condition: match zone.condition {
                disk::Condition::Conventional => Condition::Conventional,
                disk::Condition::Empty => Condition::Empty,
                disk::Condition::Active(written) => Condition::Partial(Sectors(written)),
                disk::Condition::Full => Condition::Full,
                disk::Condition::ReadOnly => Condition::ReadOnly,
                disk::Condition::Offline => Condition::Offline,
            },
            capacity: Sectors(zone.capacity),
        }
    }
}

fn outcome<T>(result: Result<T>) -> IoResult<T> {
    result.map_err(|_| IoError)
}

impl Memory for Kernel {
    type Array<T: Send> = Array<T>;

    #[inline(never)]
    fn array<T: Default + Send>(&self, len: usize) -> Result<Array<T>, NoMemory> {
        self.count(len.saturating_mul(size_of::<T>()));
        Array::new(len).map_err(|_| NoMemory)
    }
}

impl MakeState for Kernel {
    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory> {
        self.count(size_of::<State<Self, L>>());
        let state = try_init!(State::<Self, L> {
            core <- self.core(plan, config),
            layout <- in_place(|| L::new(self, plan, config)),
        });
        KBox::pin_init(IrqLock::new(state), GFP_KERNEL).map_err(|_| NoMemory)
    }
}

impl Platform for Kernel {
    type Lock<T: Send> = Pin<KBox<IrqLock<T>>>;
    type Buffer = Buffer;
    type Request = Bio;
    type Queue = BioList;

    #[inline(never)]
    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        let len = (head + payload).size();
        self.count(len);
        let pages = Pages::zeroed(len).map_err(|_| NoMemory)?;
        Ok(Buffer { pages, head })
    }

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    async fn read(
        &self,
        task: Task,
        from: DiskSector,
        len: Sectors,
        into: &mut Buffer,
        at: Sectors,
    ) -> IoResult {
        let (waiter, mut done) = (self.waiter(task), Sectors::ZERO);
        while done < len {
            let ((disk, from), len) = (self.locate(from + done)?, MAX_TRANSFER.min(len - done));
            let range = bytes(at + done, len);
            outcome(disk.read(waiter, from, &mut into.pages, range).await)?;
            done += len;
        }
        Ok(())
    }

    async fn write(
        &self,
        task: Task,
        to: DiskSector,
        len: Sectors,
        data: Data<'_, Self>,
    ) -> IoResult {
        let (waiter, mut done) = (self.waiter(task), Sectors::ZERO);
        while done < len {
            let ((disk, to), len) = (self.locate(to + done)?, MAX_TRANSFER.min(len - done));
            done += Sectors(outcome(match data.skip(done) {
                Data::Buffer(from, at) => disk.write(waiter, to, &from.pages, bytes(at, len)).await,
                Data::Request(bio, at) => disk.write_bio(waiter, to, bio, at.0..(at + len).0).await,
                Data::Zeros => disk.write_zeros(waiter, to, len.size()).await,
            })?);
        }
        Ok(())
    }

    async fn flush(&self, task: Task, device: Device) -> IoResult {
        outcome(self.device(device)?.flush(self.waiter(task)).await)
    }

    async fn reset(&self, task: Task, zone: ZoneId) -> IoResult {
        let start = self.geometry.zone_start(zone);
        outcome(self.disk.reset_zone(self.waiter(task), start.0).await)
    }

    async fn finish(&self, task: Task, zone: ZoneId) -> IoResult {
        let start = self.geometry.zone_start(zone);
        outcome(self.disk.finish_zone(self.waiter(task), start.0).await)
    }

    /// The block layer reports only synchronously, which holds up the other tasks. Once the volume
    /// runs, that happens only after a failed write.
    async fn report(&self, _task: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult {
        let mut reports = into.iter_mut();
        let mut zone = first;
        while reports.len() > 0 {
            let (start, count) = (self.geometry.zone_start(zone), reports.len() as u32);
            let reported = self.disk.report_zones(start.0, count, &mut |found| {
                if let Some(report) = reports.next() {
                    *report = found.into();
                }
            });
            match outcome(reported)? {
                0 => return Err(IoError),
                reported => zone.0 = zone.0.saturating_add(reported),
            }
        }
        Ok(())
    }

    // Every hold of the lock may end with this.
    #[inline(never)]
    fn wake(&self, tasks: TaskSet) {
        self.executor.wake(tasks.0);
    }

    fn set_alarm(&self, task: Task, delay_ms: u64) {
        let delay_ms = u32::try_from(delay_ms).unwrap_or(u32::MAX);
        self.executor.set_alarm(TaskSet::of(task).0, delay_ms);
    }

    fn now_ms(&self) -> u64 {
        crate::sys::now_ms()
    }

    fn random(&self) -> u64 {
        crate::sys::random()
    }

    fn claim(&self, volume: Uuid) -> Result<(), stl::Error> {
        let (mut claim, subject) = (self.claim.lock(), Subject::Volume(volume.0));
        if claim.as_ref().map(Exclusive::subject) != Some(subject) {
            *claim = Some(
                Exclusive::new(subject, self.table).map_err(|error| match error {
                    _ if error == EBUSY => stl::Error::InUse(volume),
                    _ => stl::Error::NoMemory,
                })?,
            );
        }
        Ok(())
    }

    fn notify(&self, event: Event) {
        let level = match event {
            Event::Failed(_) => Level::Error,
            _ if event.is_trouble() => Level::Warning,
            _ => Level::Info,
        };
        self.table.log(level, &event);
        if event.is_trouble() {
            self.table.raise_event();
        }
    }
}
