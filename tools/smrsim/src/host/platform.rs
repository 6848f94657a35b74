// SPDX-License-Identifier: GPL-2.0

//! The engine's view of the machine.

use super::machine::Machine;
use super::payload::{Buffer, Request};
use crate::drive::{self, Command, Reply, Sector, ZoneInfo};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use stl::layout::Layout;
use stl::plan::Plan;
use stl::platform::{self, Condition, Data, Geometry, IoError, IoResult, NoMemory, ZoneReport};
use stl::units::{Device, DiskSector, Sectors, ZoneId};
use stl::{Config, Event, Platform, State, Task, TaskSet};

/// The [`Platform`] of a [`Machine`].
pub struct Host {
    machine: Rc<Machine>,
    geometry: Geometry,
}

impl Host {
    pub(super) fn new(machine: &Rc<Machine>) -> Self {
        let specs: Vec<_> = machine.drives().map(|drive| *drive.spec()).collect();
        Self {
            machine: Rc::clone(machine),
            geometry: specs[0].geometry_with(specs.get(1)),
        }
    }

    async fn run(&self, task: Task, device: Device, command: Command) -> IoResult {
        let outcome = self.machine.command(task, device, command).await;
        outcome.map(drop).map_err(|_| IoError)
    }
}

/// The engine's lock. Other CPUs may get to it first.
pub struct Lock<T> {
    machine: Rc<Machine>,
    value: RefCell<T>,
}

impl<T> platform::Lock<T> for Lock<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        assert!(!self.machine.locked.get(), "the lock was taken twice");
        self.machine.preempt();
        self.machine.locked.set(true);
        let result = f(&mut self.value.borrow_mut());
        self.machine.locked.set(false);
        result
    }
}

fn report(zone: &ZoneInfo) -> ZoneReport {
    let condition = match (zone.condition, zone.written) {
        (_, Some(0)) => Condition::Empty,
        (_, Some(written)) => Condition::Partial(Sectors(written)),
        (drive::Condition::Conventional, _) => Condition::Conventional,
        (drive::Condition::Full, _) => Condition::Full,
        (drive::Condition::ReadOnly, _) => Condition::ReadOnly,
        _ => Condition::Offline,
    };
    let capacity = Sectors(zone.capacity);
    ZoneReport {
        condition,
        capacity,
    }
}

impl Platform for Host {
    type Lock<T: Send> = Lock<T>;
    type Array<T: Send> = Box<[T]>;
    type Buffer = Buffer;
    type Request = Request;
    type Queue = VecDeque<Request>;

    fn state<L: Layout<Self>>(
        &self,
        plan: &Plan,
        config: &Config,
    ) -> Result<Self::Lock<State<Self, L>>, NoMemory> {
        self.machine.allocate(size_of::<State<Self, L>>())?;
        Ok(Lock {
            machine: Rc::clone(&self.machine),
            value: RefCell::new(State::new(self, plan, config)?),
        })
    }

    fn array<T: Default + Send>(&self, len: usize) -> Result<Box<[T]>, NoMemory> {
        self.machine.allocate(len * size_of::<T>())?;
        Ok(std::iter::repeat_with(T::default).take(len).collect())
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        self.machine.allocate((head + payload).size())?;
        Ok(Buffer::new(head, payload))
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
        let (device, start) = from.locate();
        let command = Command::Read { start, len: len.0 };
        let Ok(Reply::Data(data)) = self.machine.command(task, device, command).await else {
            into.spoil(at, len);
            return Err(IoError);
        };
        into.put(at, &data);
        Ok(())
    }

    async fn write(
        &self,
        task: Task,
        to: DiskSector,
        len: Sectors,
        data: Data<'_, Self>,
    ) -> IoResult {
        let data = match data {
            Data::Buffer(buffer, at) => buffer.get(at, len),
            Data::Request(request, skip) => request.part.data(skip, len).collect(),
            Data::Zeros => vec![Sector::ZERO; len.0 as usize],
        };
        let ((device, start), fua) = (to.locate(), false);
        self.run(task, device, Command::Write { start, data, fua })
            .await
    }

    async fn flush(&self, task: Task, device: Device) -> IoResult {
        self.run(task, device, Command::Flush).await
    }

    async fn reset(&self, task: Task, zone: ZoneId) -> IoResult {
        self.run(task, Device::Disk, Command::Reset(zone.0)).await
    }

    async fn finish(&self, task: Task, zone: ZoneId) -> IoResult {
        self.run(task, Device::Disk, Command::Finish(zone.0)).await
    }

    async fn report(&self, task: Task, ZoneId(first): ZoneId, into: &mut [ZoneReport]) -> IoResult {
        let count = into.len() as u32;
        let command = Command::Report { first, count };
        let Ok(Reply::Zones(zones)) = self.machine.command(task, Device::Disk, command).await
        else {
            return Err(IoError);
        };
        assert_eq!(zones.len(), into.len(), "a report beyond the last zone");
        for (place, zone) in into.iter_mut().zip(&zones) {
            *place = report(zone);
        }
        Ok(())
    }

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

    fn random(&self) -> u64 {
        self.machine.agenda.borrow_mut().rng.u64(..)
    }

    fn notify(&self, event: Event) {
        assert!(!self.machine.locked.get(), "an event under the lock");
        self.machine.events.borrow_mut().push(event);
    }
}
