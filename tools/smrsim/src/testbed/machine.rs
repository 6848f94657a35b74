// SPDX-License-Identifier: GPL-2.0

//! The computer: its drives, its memory, its clock and its power.

use super::agenda::{Agenda, Flight, Owner, Schedule, Step};
use crate::drive::{Command, Drive, Kind, Outcome};
use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::future::{poll_fn, Future};
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use stl::platform::NoMemory;
use stl::units::Device;
use stl::{Event, Task, TaskSet};

/// A task that takes the lock so often in one step is in an endless loop.
const MAX_HOLDS: u32 = 5_000_000;

/// Why the machine stopped short.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// The step that [`Machine::crash_after`] named has come.
    Crash,
    /// The volume would not start.
    Refused(stl::Error),
    /// The engine broke a promise, or a rule of the drive.
    Broken(String),
}

impl fmt::Display for Halt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Crash => f.write_str("the host crashed"),
            Self::Refused(error) => write!(f, "the volume would not start: {error}"),
            Self::Broken(what) => f.write_str(what),
        }
    }
}

impl std::error::Error for Halt {}

/// What takes the steps that are not the machine's own.
pub(super) trait Cpu {
    fn take(&self, step: Step);
}

/// The computer. It outlives its volumes, and its crashes.
pub struct Machine {
    /// The zoned disk, then any cache device.
    drives: Vec<RefCell<Drive>>,
    pub(super) agenda: RefCell<Agenda>,
    pub(super) cpu: RefCell<Option<Weak<dyn Cpu>>>,
    pub(super) events: RefCell<Vec<Event>>,
    /// Tasks with a poll on the agenda.
    woken: Cell<TaskSet>,
    /// Tasks with a command in flight.
    waiting: Cell<TaskSet>,
    outcomes: [Cell<Option<Outcome>>; Task::COUNT],
    pub(super) locked: Cell<bool>,
    preempted: Cell<bool>,
    holds: Cell<u32>,
    steps: Cell<u64>,
    crash_at: Cell<Option<u64>>,
    /// How many steps after the next write the crash comes.
    fuse: Cell<Option<u64>>,
    pub(super) may_allocate: Cell<bool>,
    allocations_left: Cell<Option<u32>>,
    pub(super) allocated: Cell<usize>,
}

impl Machine {
    /// A machine with a zoned disk, and perhaps a cache device.
    pub fn new(disk: Drive, cache: Option<Drive>, schedule: Schedule, seed: u64) -> Rc<Self> {
        Rc::new(Self {
            drives: std::iter::once(disk)
                .chain(cache)
                .map(RefCell::new)
                .collect(),
            agenda: RefCell::new(Agenda::new(schedule, seed)),
            cpu: RefCell::default(),
            events: RefCell::default(),
            woken: Cell::default(),
            waiting: Cell::default(),
            outcomes: std::array::from_fn(|_| Cell::default()),
            locked: Cell::default(),
            preempted: Cell::default(),
            holds: Cell::default(),
            steps: Cell::default(),
            crash_at: Cell::default(),
            fuse: Cell::default(),
            may_allocate: Cell::default(),
            allocations_left: Cell::default(),
            allocated: Cell::default(),
        })
    }

    /// The zoned disk.
    pub fn drive(&self) -> RefMut<'_, Drive> {
        self.device(Device::Disk)
    }

    /// One of the drives, which it must have.
    pub fn device(&self, device: Device) -> RefMut<'_, Drive> {
        self.drives[device as usize].borrow_mut()
    }

    /// The zoned disk, then any cache device.
    pub fn drives(&self) -> impl Iterator<Item = RefMut<'_, Drive>> {
        self.drives.iter().map(RefCell::borrow_mut)
    }

    /// The modelled time.
    pub fn now(&self) -> Duration {
        Duration::from_micros(self.agenda.borrow().now)
    }

    /// Moves the clock on. The machine must be [idle](Machine::is_idle).
    pub fn sleep(&self, time: Duration) {
        assert!(self.is_idle(), "something was to happen meanwhile");
        self.agenda.borrow_mut().now += time.as_micros() as u64;
    }

    /// How many steps it has taken.
    pub fn steps(&self) -> u64 {
        self.steps.get()
    }

    /// What the engine has told the operator since this was last called.
    pub fn take_events(&self) -> Vec<Event> {
        self.events.take()
    }

    /// Whether nothing will happen before the alarm.
    pub fn is_waiting(&self) -> bool {
        self.agenda.borrow().is_empty()
    }

    /// Whether nothing will happen at all.
    pub fn is_idle(&self) -> bool {
        self.is_waiting() && self.agenda.borrow().alarm.is_none()
    }

    /// Has it halt with [`Halt::Crash`] after so many more steps.
    pub fn crash_after(&self, steps: u64) {
        self.fuse.take();
        self.crash_at.set(Some(self.steps() + steps));
    }

    /// Like [`Machine::crash_after`], but counts from the next write to the drive.
    pub fn crash_after_write(&self, steps: u64) {
        self.fuse.set(Some(steps));
    }

    /// Has one allocation fail, after so many have succeeded.
    pub fn fail_allocation_after(&self, count: u32) {
        self.allocations_left.set(Some(count));
    }

    /// Forgets all that was going on. The drive is left to the caller.
    pub fn reboot(&self) {
        self.agenda.borrow_mut().reboot();
        self.woken.take();
        self.waiting.take();
        self.crash_at.take();
        self.fuse.take();
        self.outcomes.iter().for_each(|place| drop(place.take()));
    }

    pub(super) fn allocate(&self, bytes: usize) -> Result<(), NoMemory> {
        assert!(self.may_allocate.get(), "an allocation after the start");
        if let Some(left) = self.allocations_left.take() {
            let left = left.checked_sub(1).ok_or(NoMemory)?;
            self.allocations_left.set(Some(left));
        }
        self.allocated.set(self.allocated.get() + bytes);
        Ok(())
    }

    pub(super) fn add(&self, step: Step) {
        self.agenda.borrow_mut().add(step);
    }

    pub(super) fn wake(&self, tasks: TaskSet) {
        let woken = self.woken.get().0;
        self.woken.set(TaskSet(woken | tasks.0));
        let mut new = TaskSet(tasks.0 & !woken);
        while let Some(task) = new.pop() {
            self.add(Step::Poll(task));
        }
    }

    pub(super) fn send(&self, device: Device, command: Command, owner: Owner) {
        let (mut drive, mut agenda) = (self.device(device), self.agenda.borrow_mut());
        let kind = command.kind();
        if let (Kind::Write, Some(steps)) = (kind, self.fuse.get()) {
            self.crash_after(steps);
        }
        let ticket = drive.submit(command);
        let flight = Flight {
            device,
            ticket,
            kind,
        };
        if agenda.is_orderly() {
            agenda.add_in_turn(device, drive.execute(ticket), Step::Complete(flight, owner));
        } else {
            agenda.add(Step::Execute(flight, owner));
        }
    }

    /// Runs a command in a task's name.
    pub(super) async fn command(&self, task: Task, device: Device, command: Command) -> Outcome {
        let second = self.waiting.get().contains(task);
        assert!(!second, "{task:?} has two commands in flight");
        edit(&self.waiting, |waiting| waiting.insert(task));
        self.send(device, command, Owner::Task(task));
        let place = &self.outcomes[task.index()];
        let outcome = poll_fn(|_| place.take().map_or(Poll::Pending, Poll::Ready)).await;
        edit(&self.waiting, |waiting| waiting.remove(task));
        outcome
    }

    /// Takes a step as far as the machine can alone, and gives it back if there is more to it.
    fn begin(&self, step: Step) -> Option<Step> {
        match step {
            Step::Execute(flight, owner) => {
                self.device(flight.device).execute(flight.ticket);
                self.add(Step::Complete(flight, owner));
                return None;
            }
            Step::Complete(flight, Owner::Task(task)) => {
                let outcome = self.device(flight.device).complete(flight.ticket);
                self.outcomes[task.index()].set(Some(outcome));
                self.wake(TaskSet::of(task));
                return None;
            }
            Step::Ring(task) => {
                self.agenda.borrow_mut().ringing.remove(task);
                self.wake(TaskSet::of(task));
                return None;
            }
            Step::Poll(task) => edit(&self.woken, |woken| woken.remove(task)),
            _ => {}
        }
        Some(step)
    }

    /// Takes the next step, with the help of `cpu`.
    pub(super) fn step(&self, cpu: impl FnOnce(Step)) -> Result<(), Halt> {
        if self.crash_at.get() == Some(self.steps()) {
            return Err(Halt::Crash);
        }
        self.steps.set(self.steps() + 1);
        self.holds.set(0);
        if self.agenda.borrow_mut().take_alarm() {
            self.wake(TaskSet::of(Task::MONITOR));
            return Ok(());
        }
        let step = self.agenda.borrow_mut().take();
        let step = step.ok_or_else(|| Halt::Broken("hang: no task is awake".into()))?;
        self.begin(step).map(cpu);
        self.check_rules()
    }

    /// Fails if a rule of the drive has been broken.
    pub fn check_rules(&self) -> Result<(), Halt> {
        let violation = self.drives().find_map(|mut drive| drive.take_violation());
        violation.map_or(Ok(()), |broken| Err(Halt::Broken(broken.to_string())))
    }

    /// Runs a future as [`Task::CONTROL`], while there is no volume.
    pub(super) fn block_on<T>(&self, future: impl Future<Output = T>) -> Result<T, Halt> {
        let mut future = pin!(future);
        let mut poll = || {
            future
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
        };
        let mut state = poll();
        loop {
            match state {
                Poll::Ready(value) => return Ok(value),
                Poll::Pending => self.step(|step| {
                    if matches!(step, Step::Poll(Task::CONTROL)) {
                        state = poll();
                    }
                })?,
            }
        }
    }

    /// Lets other CPUs run, if the schedule says so, before the engine's lock is taken.
    pub(super) fn preempt(&self) {
        self.holds.set(self.holds.get() + 1);
        assert!(self.holds.get() < MAX_HOLDS, "a task spins on the lock");
        if self.preempted.get() {
            return;
        }
        let Some(until) = self.agenda.borrow_mut().preemption() else {
            return;
        };
        let Some(cpu) = self.cpu.borrow().as_ref().and_then(Weak::upgrade) else {
            return;
        };
        self.preempted.set(true);
        let next = || self.agenda.borrow_mut().take_concurrent(until);
        for step in std::iter::from_fn(next).take(16) {
            if let Some(step) = self.begin(step) {
                cpu.take(step);
            }
        }
        self.preempted.set(false);
    }
}

fn edit(tasks: &Cell<TaskSet>, change: impl FnOnce(&mut TaskSet)) {
    let mut set = tasks.get();
    change(&mut set);
    tasks.set(set);
}
