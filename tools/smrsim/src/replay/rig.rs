// SPDX-License-Identifier: GPL-2.0

//! A running volume in a replay: it routes requests, polls the tasks, and moves the clock.

use super::devices::Transfer;
use super::machine::{Outcomes, Owner, Request, TimedMachine};
use super::MAX_DEPTH;
use crate::bench::command;
use crate::drive::Spec;
use crate::timing::{Access, Model, Server};
use anyhow::{bail, ensure, Result};
use std::future::Future;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use stl::hosted::{poll, AnyEngine, Job, Scheduler};
use stl::plan::Plan;
use stl::platform::{Command, Op};
use stl::units::{Device, Sectors};
use stl::{Config, Route, Status, Task, TaskSet};

/// A request that has ended. Times are in nanoseconds.
#[derive(Clone, Copy, Default)]
pub(super) struct Ended {
    pub(super) began: u64,
    pub(super) moves_data: bool,
    /// It was a read, or a write in place.
    pub(super) fast: bool,
    parts: u32,
}

struct Running {
    engine: Rc<dyn AnyEngine<'static, TimedMachine>>,
    tasks: Vec<Job<'static>>,
}

pub(super) struct Rig {
    pub(super) machine: TimedMachine,
    running: Option<Running>,
    slots: [Ended; MAX_DEPTH],
    /// A bit for each slot that is taken, and for each whose request has ended.
    busy: u64,
    ended: u64,
    outcomes: Arc<Outcomes>,
    timing: Model,
    /// The replay's own flush is in flight.
    flushing: bool,
}

impl Rig {
    /// Formats a drive, which has the model `simple` until [`Rig::restart`].
    pub(super) fn blank(spec: Spec, cache_dev: Option<&Spec>, config: Config) -> Result<Self> {
        let machine = TimedMachine::new(spec, cache_dev);
        let mut rig = Self {
            machine: machine.clone(),
            running: None,
            slots: [Ended::default(); MAX_DEPTH],
            busy: 0,
            ended: 0,
            outcomes: Arc::default(),
            timing: Model::Simple,
            flushing: false,
        };
        let plan = rig.control(stl::probe(&machine, &config, Sectors::ZERO, true))??;
        machine.memory.set(0);
        let engine = stl::hosted::engine(machine.clone(), config, plan, true)?;
        rig.control(Rc::clone(&engine).open())??;
        let tasks = Task::background()
            .map(|task| Rc::clone(&engine).run(task))
            .collect();
        rig.running = Some(Running { engine, tasks });
        machine.scheduler.wake(TaskSet::BACKGROUND);
        Ok(rig)
    }

    pub(super) fn fill(&mut self) -> Result<()> {
        let plan = *self.plan();
        let home = plan.home_size().0;
        let homes = (0..u64::from(plan.homes)).map(|index| command(Op::Write, index * home, home));
        for command in homes.chain([command(Op::Flush, 0, 0)]) {
            self.issue(command, None);
            while self.next_ended(1)?.is_some() {}
        }
        self.drain()
    }

    /// Forgets the devices' counts, and goes on in another model.
    pub(super) fn restart(&mut self, timing: Model) -> Result<()> {
        if timing != self.timing {
            while self.machine.devices.borrow().disk.due().is_some() {
                self.step(u64::MAX)?;
            }
            let devices = &mut *self.machine.devices.borrow_mut();
            (self.timing, devices.disk) = (timing, Server::drive(&devices.spec, timing));
        }
        self.machine.devices.borrow_mut().restart();
        Ok(())
    }

    /// Waits until what is in the disk's write cache, if it has one, is on the platters. The engine
    /// does not hear of it.
    pub(super) fn write_out(&mut self) -> Result<()> {
        self.flushing = self.timing == Model::Queued;
        if self.flushing {
            let mut devices = self.machine.devices.borrow_mut();
            devices.flush(self.now(), Device::Disk, Owner::Replay);
        }
        while self.flushing {
            self.step(u64::MAX)?;
        }
        Ok(())
    }

    pub(super) fn now(&self) -> u64 {
        self.machine.scheduler.now()
    }

    fn engine(&self) -> &Rc<dyn AnyEngine<'static, TimedMachine>> {
        &self.running.as_ref().expect("a started volume").engine
    }

    pub(super) fn plan(&self) -> &Plan {
        self.engine().plan()
    }

    pub(super) fn status(&self) -> Status {
        self.engine().status()
    }

    pub(super) fn drain(&mut self) -> Result<()> {
        Ok(self.control(Rc::clone(self.engine()).drain())??)
    }

    /// Waits for the end of the rewrite that is going on, if any.
    pub(super) fn await_rewrite(&mut self) -> Result<()> {
        let rewrite = |it: Status| it.cleaning.then_some(it.counters.cleaning_cycles);
        let first = rewrite(self.status());
        while first.is_some() && rewrite(self.status()) == first {
            self.step(u64::MAX)?;
        }
        Ok(())
    }

    /// Issues a request, whose latency counts from when it was `due`. Fewer than [`MAX_DEPTH`] are
    /// in flight.
    pub(super) fn issue(&mut self, mut command: Command, due: Option<u64>) {
        let slot = self.busy.trailing_ones() as usize;
        let mut request = Ended {
            began: due.unwrap_or(self.now()),
            moves_data: matches!(command.op, Op::Read | Op::Write),
            fast: true,
            parts: 0,
        };
        loop {
            let len = match self.engine().map(command) {
                Route::Remap { to, len, pinned } => {
                    let access = match command.op {
                        Op::Write if command.fua => Access::ForcedWrite,
                        Op::Write => Access::Write,
                        _ => Access::Read,
                    };
                    let transfer = Transfer {
                        at: to,
                        len,
                        access,
                        task: None,
                    };
                    let mut devices = self.machine.devices.borrow_mut();
                    devices.transfer(self.now(), transfer, Owner::Remapped(slot, pinned));
                    request.parts += 1;
                    len
                }
                Route::Zeros(len) => len,
                Route::Serve(len) => {
                    let extent = command.extent.first(len);
                    self.submit(Command { extent, ..command }, slot);
                    request.parts += 1;
                    len
                }
                Route::Defer => {
                    self.submit(command, slot);
                    (request.parts, request.fast) = (request.parts + 1, false);
                    break;
                }
                Route::Fail => {
                    self.outcomes.failed.store(true, Relaxed);
                    request.parts += 1;
                    break;
                }
            };
            command.extent = command.extent.after(len);
            if command.extent.is_empty() {
                break;
            }
        }
        self.slots[slot] = request;
        self.busy |= 1 << slot;
        self.ended |= u64::from(request.parts == 0) << slot;
    }

    fn submit(&self, command: Command, slot: usize) {
        let outcomes = Arc::clone(&self.outcomes);
        self.engine().submit(Request {
            command,
            slot,
            outcomes,
        });
    }

    /// The next request to end, unless fewer than `depth` are in flight.
    pub(super) fn next_ended(&mut self, depth: usize) -> Result<Option<Ended>> {
        while self.ended == 0 {
            if (self.busy.count_ones() as usize) < depth {
                return Ok(None);
            }
            self.step(u64::MAX)?;
        }
        Ok(Some(self.take_ended()))
    }

    /// The next request to end, unless the clock reaches `time` first.
    pub(super) fn next_ended_by(&mut self, time: u64) -> Result<Option<Ended>> {
        while self.ended == 0 {
            if self.now() >= time {
                return Ok(None);
            }
            self.step(time)?;
        }
        Ok(Some(self.take_ended()))
    }

    fn take_ended(&mut self) -> Ended {
        let slot = self.ended.trailing_zeros() as usize;
        self.ended &= !(1 << slot);
        self.busy &= !(1 << slot);
        self.slots[slot]
    }

    fn end_part(&mut self, slot: usize) {
        self.slots[slot].parts -= 1;
        self.ended |= u64::from(self.slots[slot].parts == 0) << slot;
    }

    fn control<T>(&mut self, future: impl Future<Output = T>) -> Result<T> {
        let mut future = pin!(future);
        loop {
            if let Some(output) = poll(future.as_mut()) {
                return Ok(output);
            }
            while !self.step(u64::MAX)? {}
        }
    }

    /// Polls the tasks that are awake, or else waits for the next event or `until`. Returns whether
    /// [`Task::CONTROL`] is to be polled.
    fn step(&mut self, until: u64) -> Result<bool> {
        if let Some(event) = self
            .machine
            .scheduler
            .take_events()
            .into_iter()
            .rfind(|it| it.is_trouble())
        {
            bail!("{event}");
        }
        ensure!(
            !self.outcomes.failed.load(Relaxed),
            "a request failed: {}",
            self.status()
        );
        let woken = self.machine.scheduler.take_woken();
        if woken.is_empty() {
            return self.wait(until).map(|()| false);
        }
        let mut left = woken;
        left.remove(Task::CONTROL);
        while let (Some(task), Some(running)) = (left.pop(), &mut self.running) {
            ensure!(
                poll(running.tasks[task.index() - 1].as_mut()).is_none(),
                "{task:?} has ended"
            );
        }
        while let Some(slot) = self.outcomes.take_ended() {
            self.end_part(slot);
        }
        Ok(woken.contains(Task::CONTROL))
    }

    /// Charges the time up to now to the owner of a command that has ended.
    fn charge(&self, owner: Owner) {
        let task = match owner {
            Owner::Task(task) => Some(task),
            _ => None,
        };
        let ledger = &mut self.machine.devices.borrow_mut().ledger;
        if task == Some(Task::CLEANER) {
            ledger.settle(self.status().counters);
        }
        ledger.note_end(task, self.now());
    }

    fn wait(&mut self, until: u64) -> Result<()> {
        let machine = &self.machine;
        let until = machine.scheduler.alarm().map_or(until, |at| at.min(until));
        let Some((at, owner)) = machine.devices.borrow_mut().next(until) else {
            ensure!(until != u64::MAX, "the engine hangs");
            machine.scheduler.advance_to(until);
            machine.scheduler.ring(|at| at <= until);
            return Ok(());
        };
        machine.scheduler.advance_to(at);
        self.charge(owner);
        match owner {
            Owner::Task(task) => machine.serve(task),
            Owner::Replay => self.flushing = false,
            Owner::Remapped(slot, pinned) => {
                self.engine().end_io(pinned, Ok(()));
                self.end_part(slot);
            }
        }
        Ok(())
    }
}
