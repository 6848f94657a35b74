// SPDX-License-Identifier: GPL-2.0

//! The engine's platform in a replay. Whatever it reads is zeros, so a volume is started only once.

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
use stl::layout::Layout;
use stl::plan::Plan;
use stl::platform::{self, Command, Data, Geometry, IoResult, NoMemory, ZoneReport};
use stl::units::{Device, DiskSector, Sectors, ZoneId};
use stl::{Config, Event, Pinned, Platform, State, Task, TaskSet};

const MILLISECOND: u64 = 1_000_000;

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
    pub(super) now: Cell<u64>,
    pub(super) woken: Cell<TaskSet>,
    /// Tasks whose command has ended.
    served: Cell<TaskSet>,
    pub(super) alarm: Cell<Option<(u64, TaskSet)>>,
    /// When the cleaner's latest command ends.
    pub(super) cleaning_until: Cell<u64>,
    pub(super) memory: Cell<usize>,
    pub(super) trouble: Cell<Option<Event>>,
    rng: RefCell<fastrand::Rng>,
}

#[derive(Clone)]
pub(super) struct Host(Rc<Shared>);

impl Deref for Host {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Host {
    pub(super) fn new(spec: Spec) -> Self {
        Self(Rc::new(Shared {
            geometry: spec.geometry(),
            disk: RefCell::new(Disk::zoned(spec)),
            queue: RefCell::default(),
            now: Cell::default(),
            woken: Cell::default(),
            served: Cell::default(),
            alarm: Cell::default(),
            cleaning_until: Cell::default(),
            memory: Cell::default(),
            trouble: Cell::default(),
            rng: RefCell::new(fastrand::Rng::with_seed(1)),
        }))
    }

    /// Gives the disk a command, which says when it will end.
    pub(super) fn send(&self, owner: Owner, command: impl FnOnce(&mut Disk, u64) -> u64) {
        let end = command(&mut self.disk.borrow_mut(), self.now.get());
        if matches!(owner, Owner::Task(Task::CLEANER)) {
            self.cleaning_until.set(end);
        }
        self.queue.borrow_mut().push_back((end, owner));
    }

    pub(super) fn serve(&self, task: Task) {
        self.served
            .set(TaskSet(self.served.get().0 | TaskSet::of(task).0));
        self.wake(TaskSet::of(task));
    }

    async fn run(&self, task: Task, command: impl FnOnce(&mut Disk, u64) -> u64) -> IoResult {
        self.send(Owner::Task(task), command);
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

    fn allocate(&self, bytes: usize) {
        self.memory.set(self.memory.get() + bytes);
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
        self.allocate(size_of::<State<Self, L>>());
        State::new(self, plan, config).map(RefCell::new)
    }

    fn array<T: Default + Send>(&self, len: usize) -> Result<Vec<T>, NoMemory> {
        self.allocate(len * size_of::<T>());
        stl::hosted::array(len)
    }

    fn buffer(&self, head: Sectors, payload: Sectors) -> Result<Buffer, NoMemory> {
        self.allocate((head + payload).size());
        Ok(Buffer(vec![0; head.size()]))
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
        let head = into.0.len();
        into.0[at.size().min(head)..(at + len).size().min(head)].fill(0);
        self.run(task, |disk, now| disk.access(now, from.0, len.0, false))
            .await
    }

    async fn write(&self, task: Task, to: DiskSector, len: Sectors, _: Data<'_, Self>) -> IoResult {
        self.run(task, |disk, now| disk.access(now, to.0, len.0, true))
            .await
    }

    async fn flush(&self, task: Task, _: Device) -> IoResult {
        self.run(task, |disk, now| disk.occupy(now, 0)).await
    }

    async fn reset(&self, task: Task, zone: ZoneId) -> IoResult {
        self.run(task, |disk, now| disk.move_pointer(now, zone.0, false))
            .await
    }

    async fn finish(&self, task: Task, zone: ZoneId) -> IoResult {
        self.run(task, |disk, now| disk.move_pointer(now, zone.0, true))
            .await
    }

    async fn report(&self, _: Task, first: ZoneId, into: &mut [ZoneReport]) -> IoResult {
        for (place, zone) in into.iter_mut().zip(first.0..) {
            *place = self.disk.borrow().report(zone);
        }
        Ok(())
    }

    fn wake(&self, tasks: TaskSet) {
        self.woken.set(TaskSet(self.woken.get().0 | tasks.0));
    }

    fn set_alarm(&self, task: Task, delay_ms: u64) {
        let (at, mut tasks) = self.alarm.get().unwrap_or((u64::MAX, TaskSet::default()));
        tasks.insert(task);
        self.alarm.set(Some((
            at.min(self.now.get() + delay_ms * MILLISECOND),
            tasks,
        )));
    }

    fn now_ms(&self) -> u64 {
        self.now.get() / MILLISECOND
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    fn notify(&self, event: Event) {
        if event.is_trouble() {
            self.trouble.set(Some(event));
        }
    }
}
