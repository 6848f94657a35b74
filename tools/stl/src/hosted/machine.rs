// SPDX-License-Identifier: GPL-2.0

//! The one [`Platform`] of user space, over whatever devices a program has.

use super::Scheduler;
use crate::layout::Layout;
use crate::plan::Plan;
use crate::platform::{Buffer, Data, Geometry, IoResult, Lock, NoMemory, Request, ZoneReport};
use crate::units::{Device, DiskSector, Sectors, ZoneId};
use crate::{Config, Event, Platform, State, Task, TaskSet};
use alloc::{collections::VecDeque, vec::Vec};
use core::cell::RefCell;

/// A command to a machine's devices. None crosses the boundary of a zone.
#[allow(missing_docs)]
pub enum Io<'a, M: Machine> {
    /// Read `len` sectors to offset `at` of a buffer.
    Read {
        from: DiskSector,
        len: Sectors,
        into: &'a mut M::Buffer,
        at: Sectors,
    },
    /// Write `len` sectors to the disk, or to its volatile cache.
    Write {
        to: DiskSector,
        len: Sectors,
        data: Data<'a, M>,
    },
    /// Make durable all that a device has completed.
    Flush(Device),
    /// Empty a sequential zone.
    Reset(ZoneId),
    /// Make a sequential zone full.
    Finish(ZoneId),
    /// Report the zones from `first` on, one for each entry of `into`.
    Report {
        first: ZoneId,
        into: &'a mut [ZoneReport],
    },
}

/// A handle on a program's devices, real or modelled. Every machine is a [`Platform`].
pub trait Machine: Clone {
    /// What its devices read into and write from.
    type Buffer: Buffer<Self::Request>;
    /// What its host asks of the volume.
    type Request: Request;

    /// The shape of its devices.
    fn geometry(&self) -> &Geometry;
    /// Who runs the tasks.
    fn scheduler(&self) -> &impl Scheduler;
    /// Makes a buffer with `head` sectors for metadata, and then `payload` sectors.
    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory>;
    /// Carries out a command in a task's name.
    async fn execute(&self, task: Task, io: Io<'_, Self>) -> IoResult;
    /// A number that cannot be guessed, or one that a seed repeats.
    fn random(&self) -> u64;

    /// Is asked before `bytes` are allocated for anything but a buffer.
    fn allocate(&self, _bytes: usize) -> Result<(), NoMemory> {
        Ok(())
    }

    /// Runs one hold of the engine's lock.
    fn hold<T>(&self, locked: impl FnOnce() -> T) -> T {
        locked()
    }
}

/// The engine's lock on a machine with one thread.
pub struct MachineLock<M, T> {
    machine: M,
    value: RefCell<T>,
}

impl<M: Machine, T> Lock<T> for MachineLock<M, T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        self.machine.hold(|| self.value.with(f))
    }
}

impl<M: Machine> Platform for M {
    type Lock<T: Send> = MachineLock<M, T>;
    type Array<T: Send> = Vec<T>;
    type Buffer = <M as Machine>::Buffer;
    type Request = <M as Machine>::Request;
    type Queue = VecDeque<<M as Machine>::Request>;

    fn state<L: Layout<M>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<MachineLock<M, State<M, L>>, NoMemory> {
        self.allocate(size_of::<State<M, L>>())?;
        Ok(MachineLock {
            machine: self.clone(),
            value: RefCell::new(State::new(self, plan, config)?),
        })
    }

    fn array<T: Default + Send>(&self, len: usize) -> Result<Vec<T>, NoMemory> {
        self.allocate(len.saturating_mul(size_of::<T>()))?;
        super::array(len)
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Self::Buffer, NoMemory> {
        Machine::buffer(self, head, payload)
    }

    fn geometry(&self) -> &Geometry {
        Machine::geometry(self)
    }

    async fn read(
        &self,
        task: Task,
        from: DiskSector,
        len: Sectors,
        into: &mut Self::Buffer,
        at: Sectors,
    ) -> IoResult {
        self.execute(
            task,
            Io::Read {
                from,
                len,
                into,
                at,
            },
        )
        .await
    }

    async fn write(&self, task: Task, to: DiskSector, len: Sectors, data: Data<'_, M>) -> IoResult {
        self.execute(task, Io::Write { to, len, data }).await
    }

    async fn flush(&self, task: Task, device: Device) -> IoResult {
        self.execute(task, Io::Flush(device)).await
    }

    async fn reset(&self, task: Task, zone: ZoneId) -> IoResult {
        self.execute(task, Io::Reset(zone)).await
    }

    async fn finish(&self, task: Task, zone: ZoneId) -> IoResult {
        self.execute(task, Io::Finish(zone)).await
    }

    async fn report(&self, task: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult {
        self.execute(task, Io::Report { first, into }).await
    }

    fn wake(&self, tasks: TaskSet) {
        self.scheduler().wake(tasks);
    }

    fn set_alarm(&self, task: Task, delay_ms: u64) {
        self.scheduler().set_alarm(task, delay_ms);
    }

    fn now_ms(&self) -> u64 {
        self.scheduler().now_ms()
    }

    fn random(&self) -> u64 {
        Machine::random(self)
    }

    fn notify(&self, event: Event) {
        self.scheduler().notify(event);
    }
}
