// SPDX-License-Identifier: GPL-2.0

//! The engine's machine in a replay. Whatever it reads is zeros, so a volume is started only once.

use super::devices::{Devices, Transfer};
use crate::drive::Spec;
use crate::timing::Access;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use stl::hosted::{Io, Machine, Scheduler, Simple};
use stl::platform::{self, Command, Geometry, IoResult, NoMemory};
use stl::units::Sectors;
use stl::{Pinned, Task, TaskSet};

/// Who waits for the disk.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    Task(Task),
    /// A part of the request in this slot.
    Remapped(usize, Pinned),
    /// The replay itself, which has flushed the disk.
    Replay,
}

/// Times are in nanoseconds.
pub(super) struct Shared {
    geometry: Geometry,
    pub(super) devices: RefCell<Devices<Owner>>,
    pub(super) scheduler: Simple,
    /// Tasks whose command has ended.
    served: Cell<TaskSet>,
    /// When the cleaner's latest command ended, or the end of time while it is in flight.
    cleaning_until: Cell<u64>,
    pub(super) memory: Cell<usize>,
    rng: RefCell<fastrand::Rng>,
}

#[derive(Clone)]
pub(super) struct TimedMachine(Rc<Shared>);

impl Deref for TimedMachine {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl TimedMachine {
    pub(super) fn new(spec: Spec, cache_dev: Option<&Spec>) -> Self {
        Self(Rc::new(Shared {
            geometry: spec.geometry_with(cache_dev),
            devices: RefCell::new(Devices::new(spec)),
            scheduler: Simple::default(),
            served: Cell::default(),
            cleaning_until: Cell::default(),
            memory: Cell::default(),
            rng: RefCell::new(fastrand::Rng::with_seed(1)),
        }))
    }

    /// Whether a command of the cleaner has been in flight since this time.
    pub(super) fn has_cleaned_since(&self, time: u64) -> bool {
        self.cleaning_until.get() > time
    }

    /// Ends a task's command.
    pub(super) fn serve(&self, task: Task) {
        if task == Task::CLEANER {
            self.cleaning_until.set(self.scheduler.now());
        }
        self.served
            .set(TaskSet(self.served.get().0 | TaskSet::of(task).0));
        self.scheduler.wake(TaskSet::of(task));
    }

    /// Sends a task's command to a device. Returns false if it needs none, and has ended.
    fn send(&self, task: Task, io: Io<'_, Self>) -> bool {
        let (mut devices, now) = (self.devices.borrow_mut(), self.scheduler.now());
        let owner = Owner::Task(task);
        let transfer = |at, len, access| Transfer {
            at,
            len,
            access,
            task: Some(task),
        };
        match io {
            Io::Read {
                from,
                len,
                into,
                at,
            } => {
                let head = into.0.len();
                into.0[at.size().min(head)..(at + len).size().min(head)].fill(0);
                devices.transfer(now, transfer(from, len, Access::Read), owner);
            }
            Io::Write { to, len, .. } => {
                devices.transfer(now, transfer(to, len, Access::Write), owner)
            }
            Io::Flush(device) => devices.flush(now, device, owner),
            Io::Reset(zone) => devices.move_pointer(now, zone.0, false, owner),
            Io::Finish(zone) => devices.move_pointer(now, zone.0, true, owner),
            Io::Report { first, into } => {
                for (report, zone) in into.iter_mut().zip(first.0..) {
                    *report = devices.report(zone);
                }
                return false;
            }
        }
        if task == Task::CLEANER {
            self.cleaning_until.set(u64::MAX);
        }
        true
    }

    async fn await_service(&self, task: Task) -> IoResult {
        poll_fn(|_| {
            let mut served = self.served.get();
            if !served.contains(task) {
                return Poll::Pending;
            }
            served.remove(task);
            self.served.set(served);
            Poll::Ready(Ok(()))
        })
        .await
    }
}

/// The slots of the parts that the engine has completed, and whether it has failed any.
#[derive(Default)]
pub(super) struct Outcomes {
    ended: Mutex<Vec<usize>>,
    pub(super) failed: AtomicBool,
}

impl Outcomes {
    pub(super) fn take_ended(&self) -> Option<usize> {
        self.ended.lock().expect("no panic under the lock").pop()
    }
}

pub(super) struct Request {
    pub(super) command: Command,
    pub(super) slot: usize,
    pub(super) outcomes: Arc<Outcomes>,
}

impl platform::Request for Request {
    fn command(&self) -> Command {
        self.command
    }

    fn complete(self, result: IoResult) {
        let Outcomes { ended, failed } = &*self.outcomes;
        match result {
            Ok(()) => ended
                .lock()
                .expect("no panic under the lock")
                .push(self.slot),
            Err(_) => failed.store(true, Relaxed),
        }
    }
}

/// A head without its payload.
pub(super) struct Buffer(Vec<u8>);

impl platform::Buffer<Request> for Buffer {
    fn head(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn zero(&mut self, _: Sectors, _: Sectors) {}

    fn copy(&mut self, _: Sectors, _: &Request, _: Sectors, _: Sectors) {}

    fn copy_from(&mut self, _: Sectors, _: &Self, _: Sectors, _: Sectors) {}

    fn deliver(&self, _: Sectors, _: &mut Request, _: Sectors, _: Sectors) {}

    fn checksum(&self, _: Sectors, _: Sectors) -> u32 {
        0
    }
}

impl Machine for TimedMachine {
    type Buffer = Buffer;
    type Request = Request;

    fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    fn scheduler(&self) -> &impl Scheduler {
        &self.scheduler
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        self.allocate((head + payload).size())?;
        Ok(Buffer(vec![0; head.size()]))
    }

    async fn execute(&self, task: Task, io: Io<'_, Self>) -> IoResult {
        if !self.send(task, io) {
            return Ok(());
        }
        self.await_service(task).await
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    fn allocate(&self, bytes: usize) -> Result<(), NoMemory> {
        self.memory.set(self.memory.get() + bytes);
        Ok(())
    }
}
