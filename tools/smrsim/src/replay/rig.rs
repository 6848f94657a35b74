// SPDX-License-Identifier: GPL-2.0

//! A running volume in a replay: it routes requests, polls the tasks, and moves the clock.

use super::machine::{Outcomes, Owner, Request, TimedMachine};
use super::MAX_DEPTH;
use crate::bench::command;
use crate::drive::Spec;
use anyhow::{bail, ensure, Result};
use std::future::Future;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;
use stl::hosted::{poll, AnyEngine, Job, Machine, Scheduler};
use stl::plan::Plan;
use stl::platform::{Command, Op};
use stl::units::Sectors;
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
}

impl Rig {
    /// Formats a drive.
    pub(super) fn blank(spec: Spec, config: Config) -> Result<Self> {
        let machine = TimedMachine::new(spec);
        let mut rig = Self {
            machine: machine.clone(),
            running: None,
            slots: [Ended::default(); MAX_DEPTH],
            busy: 0,
            ended: 0,
            outcomes: Arc::default(),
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
            self.issue(command);
            while self.next_ended(1)?.is_some() {}
        }
        self.drain()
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

    /// A trace's request, in whole blocks of the drive.
    pub(super) fn command(&self, request: stl_trace::Request) -> Command {
        let (op, start) = match request.op {
            stl_trace::Op::Read => (Op::Read, request.start),
            stl_trace::Op::Write => (Op::Write, request.start),
            stl_trace::Op::Discard => (Op::Discard, request.start),
            stl_trace::Op::Flush => (Op::Flush, 0),
        };
        let mut extent = command(op, start, request.sectors).extent;
        if self.machine.geometry().block > Sectors(1) {
            extent = extent.widen(self.machine.geometry().block);
        }
        Command {
            op,
            extent,
            fua: request.fua,
        }
    }

    /// Issues a request. Fewer than [`MAX_DEPTH`] are in flight.
    pub(super) fn issue(&mut self, mut command: Command) {
        let slot = self.busy.trailing_ones() as usize;
        let mut request = Ended {
            began: self.machine.scheduler.now(),
            moves_data: matches!(command.op, Op::Read | Op::Write),
            fast: true,
            parts: 0,
        };
        loop {
            let len = match self.engine().map(command) {
                Route::Remap { to, len, pinned } => {
                    let write = command.op == Op::Write;
                    self.machine
                        .send(Owner::Remapped(slot, pinned), |disk, now| {
                            disk.access(now, to.0, len.0, write)
                        });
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
            self.step()?;
        }
        let slot = self.ended.trailing_zeros() as usize;
        self.ended &= !(1 << slot);
        self.busy &= !(1 << slot);
        Ok(Some(self.slots[slot]))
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
            while !self.step()? {}
        }
    }

    /// Polls the tasks that are awake, or else waits for the next event. Returns whether
    /// [`Task::CONTROL`] is to be polled.
    fn step(&mut self) -> Result<bool> {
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
            return self.wait().map(|()| false);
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

    fn wait(&mut self) -> Result<()> {
        let machine = &self.machine;
        let due = machine.queue.borrow().front().map(|&(at, _)| at);
        if machine.scheduler.ring(|at| due.is_none_or(|due| at < due)) {
            return Ok(());
        }
        let Some((at, owner)) = machine.queue.borrow_mut().pop_front() else {
            bail!("the engine hangs");
        };
        machine.scheduler.advance_to(at);
        match owner {
            Owner::Task(task) => machine.serve(task),
            Owner::Remapped(slot, pinned) => {
                self.engine().end_io(pinned, Ok(()));
                self.end_part(slot);
            }
        }
        Ok(())
    }
}
