// SPDX-License-Identifier: GPL-2.0

//! The engine's machine in a replay. Whatever it reads is zeros, so a volume is started only once.

use super::disk::Disk;
use crate::drive::Spec;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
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
}

/// Times are in nanoseconds.
pub(super) struct Shared {
    geometry: Geometry,
    pub(super) disk: RefCell<Disk>,
    /// What the disk has been given, each with the time at which it ends.
    pub(super) queue: RefCell<VecDeque<(u64, Owner)>>,
    pub(super) scheduler: Simple,
    /// Tasks whose command has ended.
    served: Cell<TaskSet>,
    /// When the cleaner's latest command ends.
    pub(super) cleaning_until: Cell<u64>,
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
    pub(super) fn new(spec: Spec) -> Self {
        Self(Rc::new(Shared {
            geometry: spec.geometry(),
            disk: RefCell::new(Disk::zoned(spec)),
            queue: RefCell::default(),
            scheduler: Simple::default(),
            served: Cell::default(),
            cleaning_until: Cell::default(),
            memory: Cell::default(),
            rng: RefCell::new(fastrand::Rng::with_seed(1)),
        }))
    }

    /// Gives the disk a command, which says when it will end.
    pub(super) fn send(&self, owner: Owner, command: impl FnOnce(&mut Disk, u64) -> u64) {
        let end = command(&mut self.disk.borrow_mut(), self.scheduler.now());
        if matches!(owner, Owner::Task(Task::CLEANER)) {
            self.cleaning_until.set(end);
        }
        self.queue.borrow_mut().push_back((end, owner));
    }

    pub(super) fn serve(&self, task: Task) {
        self.served
            .set(TaskSet(self.served.get().0 | TaskSet::of(task).0));
        self.scheduler.wake(TaskSet::of(task));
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
        let owner = Owner::Task(task);
        match io {
            Io::Read {
                from,
                len,
                into,
                at,
            } => {
                let head = into.0.len();
                into.0[at.size().min(head)..(at + len).size().min(head)].fill(0);
                self.send(owner, |disk, now| disk.access(now, from.0, len.0, false));
            }
            Io::Write { to, len, .. } => {
                self.send(owner, |disk, now| disk.access(now, to.0, len.0, true))
            }
            Io::Flush(_) => self.send(owner, |disk, now| disk.occupy(now, 0)),
            Io::Reset(zone) => self.send(owner, |disk, now| disk.move_pointer(now, zone.0, false)),
            Io::Finish(zone) => self.send(owner, |disk, now| disk.move_pointer(now, zone.0, true)),
            Io::Report { first, into } => {
                for (report, zone) in into.iter_mut().zip(first.0..) {
                    *report = self.disk.borrow().report(zone);
                }
                return Ok(());
            }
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
