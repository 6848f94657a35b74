// SPDX-License-Identifier: GPL-2.0

//! What the engine needs of the kernel, or of a program that stands in for it: a disk, memory, a
//! clock and a way to be polled. The *host* is something else: whoever sends I/O to the volume.
//!
//! The rules of order that a platform must keep, and those that it may rely on, are at
//! [`Platform`].

mod buffer;
mod geometry;
mod request;
mod route;
mod task;

pub use crate::stl::base::{IoError, IoResult, NoMemory};
pub use buffer::{Buffer, Data};
pub use geometry::{CacheGeometry, Condition, Geometry, ZoneReport};
pub use request::{Command, Op, Queue, Request, Urgency};
pub use route::{Pinned, Route};
pub(crate) use task::Wake;
pub use task::{Task, TaskSet};

use crate::stl::base::{Device, DiskSector, Error, Event, Memory, Sectors, Uuid, ZoneId};

/// Mutual exclusion that holds against interrupts. Nothing sleeps or takes long under it.
pub trait Lock<T> {
    /// Runs `f` with the lock held.
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R;
}

/// What the engine runs on.
///
/// # Polling
///
/// The engine ignores the `Waker` that it is polled with. The platform polls a task's future again
/// after [`Platform::wake`] names it, and after disk I/O that was started in its name ends. No two
/// background tasks are polled at the same time, but anything else may run beside them.
///
/// # Memory
///
/// The engine allocates only in [`crate::stl::probe()`] and [`crate::stl::Engine::new`].
///
/// # Disk I/O
///
/// A task has one operation in flight at most, and none crosses the boundary of a zone.
/// [`DiskSector::locate`] says which device a read or a write is for.
pub trait Platform: Memory {
    /// A lock around a value.
    type Lock<T: Send>: Lock<T>;
    /// See [`Buffer`].
    type Buffer: Buffer<Self::Request>;
    /// See [`Request`].
    type Request: Request;
    /// See [`Queue`].
    type Queue: Queue<Self::Request>;

    /// Makes a buffer with `head` sectors for metadata, and then `payload` sectors.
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
    /// Makes a volume this platform's alone, before anything is written to it. A disk may have
    /// several paths, and only the volume's UUID shows that another table has one of them.
    fn claim(&self, _volume: Uuid) -> Result<(), Error> {
        Ok(())
    }
    /// Tells the operator. It is called from a task, not under the lock.
    fn notify(&self, event: Event);
}

/// Reads `len` sectors that may span conventional zones, with one request for each zone.
pub(crate) async fn read_across_zones<P: Platform>(
    platform: &P,
    task: Task,
    from: DiskSector,
    len: Sectors,
    into: &mut P::Buffer,
    at: Sectors,
) -> IoResult {
    let mut done = Sectors::ZERO;
    while done < len {
        let part = platform.geometry().part_in_zone(from + done, len - done);
        platform
            .read(task, from + done, part, into, at + done)
            .await?;
        done += part;
    }
    Ok(())
}
