// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from its host: a disk, memory, a clock and a way to be polled.

use super::config::{Config, Media};
use super::error::Error;
use super::format::Uuid;
use super::layout::Layout;
use super::plan::Plan;
use super::state::State;
use super::status::Event;
use super::task::{Task, TaskSet};
use super::units::{Device, DiskSector, Extent, Sectors, ZoneId};
use core::ops::DerefMut;

pub use super::urgency::Urgency;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

/// A request failed, on the disk or on the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IoError;

/// The outcome of a request.
pub type IoResult<T = ()> = Result<T, IoError>;

/// What a zoned disk says of itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Geometry {
    /// The whole disk's size.
    pub size: Sectors,
    /// The distance between the starts of two zones. The last zone may be shorter. Zero if it has none.
    pub zone_size: Sectors,
    /// The logical block size.
    pub block: Sectors,
    /// What a write to a sequential zone must be a multiple of.
    pub write_granule: Sectors,
    /// How many zones may be open at once, or 0 for any number.
    pub max_open: u32,
    /// How many zones may be partly written at once, or 0 for any number.
    pub max_active: u32,
    /// Whether it seeks.
    pub rotates: bool,
    /// The cache device, if the table has one.
    pub cache_dev: Option<CacheGeometry>,
}

/// What a cache device says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheGeometry {
    /// Its size.
    pub size: Sectors,
    /// Its logical block size.
    pub block: Sectors,
    /// Whether it is zoned, which it must not be.
    pub zoned: bool,
    /// Whether it seeks.
    pub rotates: bool,
}

impl Geometry {
    /// The number of zones, a runt included.
    pub fn zones(&self) -> u32 {
        let count = self.size.round_up(self.zone_size).count(self.zone_size);
        u32::try_from(count).unwrap_or(u32::MAX)
    }

    /// How many zones may be partly written at once, if that is limited. At both of its limits, a
    /// drive may refuse to close one zone to open another.
    pub fn active_limit(&self) -> Option<u32> {
        match (self.max_active, self.max_open) {
            (0, _) => None,
            (active, 0) => Some(active),
            (active, open) => Some(active.saturating_sub((open < active).into())),
        }
    }

    /// What the device that holds the cache says it is.
    pub fn media(&self) -> Media {
        if self.cache_dev.map_or(self.rotates, |cache| cache.rotates) {
            Media::Rotating
        } else {
            Media::Solid
        }
    }

    /// The first sector of a zone.
    pub fn zone_start(&self, zone: ZoneId) -> DiskSector {
        DiskSector(0) + self.zone_size.times(zone.0.into())
    }
}

/// The state of a zone. Only a partly written zone has a write pointer that means anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// Not sequential: it may be written anywhere.
    Conventional,
    /// Nothing is written.
    Empty,
    /// Open or closed, with so many sectors written.
    Partial(Sectors),
    /// Written to its end, or finished.
    Full,
    /// The drive will not write it again.
    ReadOnly,
    /// The drive will neither read nor write it.
    #[default]
    Offline,
}

/// One line of a zone report.
#[derive(Clone, Copy, Debug, Default)]
pub struct ZoneReport {
    /// The zone's state.
    pub condition: Condition,
    /// How much of the zone can be written.
    pub capacity: Sectors,
}

/// What the host asks of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Read an extent.
    Read,
    /// Write an extent.
    Write,
    /// Make every completed write durable.
    Flush,
    /// The extent's content no longer matters.
    Discard,
    /// Make the extent read as zeros.
    WriteZeroes,
}

/// A request without its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    /// What to do.
    pub op: Op,
    /// Where, in multiples of the logical block size. It is empty for a flush.
    pub extent: Extent,
    /// Whether it must be durable before it completes.
    pub fua: bool,
}

/// A host request that the engine owns until it completes it.
pub trait Request: Send {
    /// What it asks.
    fn command(&self) -> Command;
    /// How soon it is wanted.
    fn urgency(&self) -> Urgency {
        Urgency::Direct
    }
    /// Hands it back to the host.
    fn complete(self, result: IoResult);
}

/// A first-in, first-out list of requests that never allocates in the kernel.
pub trait Queue<R>: Default + Send {
    /// Adds to the back.
    fn push(&mut self, request: R);
    /// Takes from the front.
    fn pop(&mut self) -> Option<R>;
    /// Whether it holds none.
    fn is_empty(&self) -> bool;
}

/// Memory that the disk can read and write: a head for metadata, then a payload.
///
/// Offsets count from the start of the head. The engine never looks at the payload, so a host
/// that only measures need not keep one.
pub trait Buffer<R>: Send {
    /// The head.
    fn head(&mut self) -> &mut [u8];
    /// Clears part of the payload.
    fn zero(&mut self, at: Sectors, len: Sectors);
    /// Fills part of the payload with a write's data, less its first `skip` sectors.
    fn copy(&mut self, at: Sectors, request: &R, skip: Sectors, len: Sectors);
    /// Fills part of the payload from another buffer's.
    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors);
    /// Gives part of the payload to a read, as what follows its first `skip` sectors.
    fn deliver(&self, at: Sectors, request: &mut R, skip: Sectors, len: Sectors);
    /// The CRC-32C of part of the payload.
    fn checksum(&self, at: Sectors, len: Sectors) -> u32;
}

/// Where the data of a write to the disk comes from.
pub enum Data<'a, P: Platform> {
    /// A buffer, from this offset on.
    Buffer(&'a P::Buffer, Sectors),
    /// A host write, from this offset on.
    Request(&'a P::Request, Sectors),
    /// Zeros, written as data: a drive may refuse write-zeroes.
    Zeros,
}

impl<P: Platform> Clone for Data<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for Data<'_, P> {}

impl<P: Platform> Data<'_, P> {
    /// The same data without its first `len` sectors.
    pub fn skip(self, len: Sectors) -> Self {
        match self {
            Self::Buffer(buffer, at) => Self::Buffer(buffer, at + len),
            Self::Request(request, at) => Self::Request(request, at + len),
            Self::Zeros => Self::Zeros,
        }
    }

    /// Puts the start of what the host has written into a buffer's payload.
    pub(super) fn copy_to(self, buffer: &mut P::Buffer, at: Sectors, len: Sectors) {
        match self {
            Self::Request(request, skip) => buffer.copy(at, request, skip, len),
            Self::Buffer(other, from) => buffer.copy_from(at, other, from, len),
            Self::Zeros => buffer.zero(at, len),
        }
    }
}

/// Mutual exclusion that holds against interrupts. Nothing sleeps or takes long under it.
pub trait Lock<T> {
    /// Runs `f` with the lock held.
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R;
}

/// The engine's host.
///
/// # Polling
///
/// The engine ignores the `Waker` that it is polled with. The host polls a task's future again
/// after [`Platform::wake`] names it, and after disk I/O that was started in its name ends. No two
/// background tasks are polled at the same time, but anything else may run beside them.
///
/// # Memory
///
/// The engine allocates only in [`super::probe`] and [`super::Engine::new`].
///
/// # Disk I/O
///
/// A task has one operation in flight at most, and none crosses the boundary of a zone.
/// [`DiskSector::locate`] says which device a read or a write is for.
pub trait Platform: Sized {
    /// A lock around a value.
    type Lock<T: Send>: Lock<T>;
    /// An array whose length is fixed when it is made.
    type Array<T: Send>: DerefMut<Target = [T]> + Send;
    /// See [`Buffer`].
    type Buffer: Buffer<Self::Request>;
    /// See [`Request`].
    type Request: Request;
    /// See [`Queue`].
    type Queue: Queue<Self::Request>;

    /// Makes a volume's state, under its lock. A host with a small stack makes each part in place.
    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory>;
    /// Makes an array of default values.
    fn array<T: Default + Send>(&self, len: usize) -> Result<Self::Array<T>, NoMemory>;
    /// Makes a buffer.
    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory>;

    /// The disk's shape.
    fn geometry(&self) -> &Geometry;
    /// Reads from the disk into a buffer at offset `at`.
    async fn read(
        &self,
        task: Task,
        from: DiskSector,
        len: Sectors,
        into: &mut Self::Buffer,
        at: Sectors,
    ) -> IoResult;
    /// Writes to the disk, or to its volatile cache.
    async fn write(
        &self,
        task: Task,
        to: DiskSector,
        len: Sectors,
        data: Data<'_, Self>,
    ) -> IoResult;
    /// Makes durable all that a device has completed.
    async fn flush(&self, task: Task, device: Device) -> IoResult;
    /// Empties a sequential zone.
    async fn reset(&self, task: Task, zone: ZoneId) -> IoResult;
    /// Makes a sequential zone full, so that it is no longer active.
    async fn finish(&self, task: Task, zone: ZoneId) -> IoResult;
    /// Asks the disk about the zones from `first` on, one for each entry of `into`.
    async fn report(&self, task: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult;

    /// Has these tasks polled again. It is called in any context, but not under the lock.
    fn wake(&self, tasks: TaskSet);
    /// Has a task polled again after a delay, or sooner. It asks again each time that it is polled.
    fn set_alarm(&self, task: Task, delay_ms: u64);
    /// A clock that never goes back.
    fn now_ms(&self) -> u64;
    /// A number that cannot be guessed.
    fn random(&self) -> u64;
    /// Makes a volume this host's alone, before anything is written to it. A disk may have several
    /// paths, and only the volume's UUID shows that another table has one of them.
    fn claim(&self, _volume: Uuid) -> Result<(), Error> {
        Ok(())
    }
    /// Tells the operator. It is called from a task, not under the lock.
    fn notify(&self, event: Event);
}
