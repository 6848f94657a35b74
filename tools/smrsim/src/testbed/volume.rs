// SPDX-License-Identifier: GPL-2.0

//! What the kernel's target does around the engine: it polls the tasks, and splits and remaps
//! requests.

use super::agenda::{Owner, Step};
use super::machine::{Cpu, Halt, Machine};
use super::payload::{Part, Request, RequestId};
use super::platform::SeededPlatform;
use crate::drive::{self, Reply, Sector};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::Future;
use std::rc::Rc;
use std::sync::mpsc::{channel, Receiver, Sender};
use stl::platform::{Command, IoError, IoResult, Op, Urgency};
use stl::units::{DiskSector, Sectors};
use stl::{Config, Pinned, Route, Task, TaskSet};

type Channel<T> = (Sender<T>, Receiver<T>);
type Engine = dyn stl::hosted::AnyEngine<'static, SeededPlatform>;
type Job = stl::hosted::Job<'static>;

/// A request that has ended.
pub struct Completion {
    /// Which.
    pub id: RequestId,
    /// What it asked.
    pub command: Command,
    /// How it ended.
    pub result: IoResult,
    /// What it read.
    pub data: Vec<Sector>,
}

struct Unfinished {
    completion: Completion,
    parts: u32,
}

/// A loaded table. Dropping it is a crash, unless the engine has stopped.
pub struct Volume {
    machine: Rc<Machine>,
    engine: Rc<Engine>,
    memory: usize,
    /// Of the requests that are issued from now on.
    pub urgency: Cell<Urgency>,
    tasks: RefCell<[Option<Job>; Task::COUNT]>,
    /// All that is awaited as [`Task::CONTROL`].
    control: RefCell<Vec<Job>>,
    unfinished: RefCell<FxHashMap<RequestId, Unfinished>>,
    finished: RefCell<VecDeque<Completion>>,
    /// The parts that the engine has completed.
    done: Channel<(Part, IoResult, Vec<Sector>)>,
}

fn is_over(job: &mut Job) -> bool {
    stl::hosted::poll(job.as_mut()).is_some()
}

impl Volume {
    /// Probes the drive and makes an engine for it.
    pub fn load(machine: &Rc<Machine>, config: Config, writable: bool) -> Result<Rc<Self>, Halt> {
        let platform = SeededPlatform::new(machine);
        machine.may_allocate.set(true);
        let plan = machine.block_on(stl::probe(&platform, &config, Sectors::ZERO, writable))?;
        machine.allocated.set(0);
        let engine = plan.and_then(|plan| stl::hosted::engine(platform, config, plan, writable));
        machine.may_allocate.set(false);
        let engine = engine.map_err(Halt::Refused)?;
        let futures = Task::COUNT * size_of_val(&*Rc::clone(&engine).run(Task::CLEANER));
        let volume = Rc::new(Self {
            machine: Rc::clone(machine),
            memory: machine.allocated.get() + futures,
            engine,
            urgency: Cell::default(),
            tasks: RefCell::new(std::array::from_fn(|_| None)),
            control: RefCell::default(),
            unfinished: RefCell::default(),
            finished: RefCell::default(),
            done: channel(),
        });
        machine.cpu.replace(Some(Rc::<Self>::downgrade(&volume)));
        Ok(volume)
    }

    /// The engine.
    pub fn engine(&self) -> &Engine {
        &*self.engine
    }

    /// The bytes of the engine's tables, buffers and futures.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Starts to await something of the engine as [`Task::CONTROL`]. Gives the result's place.
    pub fn control<F: Future + 'static>(
        &self,
        begin: impl FnOnce(Rc<Engine>) -> F,
    ) -> Rc<Cell<Option<F::Output>>> {
        let place = Rc::new(Cell::new(None));
        let (future, result) = (begin(Rc::clone(&self.engine)), Rc::clone(&place));
        let job = Box::pin(async move { result.set(Some(future.await)) });
        self.control.borrow_mut().push(job);
        self.machine.wake(TaskSet::of(Task::CONTROL));
        place
    }

    /// Whether anything is awaited as [`Task::CONTROL`].
    pub fn is_controlled(&self) -> bool {
        !self.control.borrow().is_empty()
    }

    /// Starts the background tasks of an engine that has been opened.
    pub fn spawn(&self) {
        for task in Task::background() {
            let job = Rc::clone(&self.engine).run(task);
            let old = self.tasks.borrow_mut()[task.index()].replace(job);
            assert!(old.is_none(), "{task:?} outlived a stop");
        }
        self.machine.wake(TaskSet::BACKGROUND);
    }

    /// Issues a request.
    pub fn issue(&self, id: RequestId, command: Command) {
        let len = match command.op {
            Op::Read => command.extent.len.0 as usize,
            _ => 0,
        };
        let completion = Completion {
            id,
            command,
            result: Ok(()),
            data: vec![Sector::garbage(2); len],
        };
        let request = Unfinished {
            completion,
            parts: 1,
        };
        self.unfinished.borrow_mut().insert(id, request);
        let urgency = self.urgency.get();
        self.machine.add(Step::Map(Part {
            id,
            command,
            urgency,
        }));
    }

    /// Takes the machine's next step.
    pub fn step(&self) -> Result<(), Halt> {
        self.machine.step(|step| self.take(step))
    }

    /// The requests that have yet to end, the oldest first.
    pub fn unfinished(&self) -> Vec<Command> {
        let unfinished = self.unfinished.borrow();
        let mut requests: Vec<_> = unfinished.values().map(|it| &it.completion).collect();
        requests.sort_by_key(|it| it.id);
        requests.iter().map(|it| it.command).collect()
    }

    /// Takes a request that has ended.
    pub fn completion(&self) -> Option<Completion> {
        for (part, result, data) in self.done.1.try_iter() {
            self.end(part, result, &data);
        }
        self.finished.borrow_mut().pop_front()
    }

    fn poll(&self, task: Task) {
        if task != Task::CONTROL {
            self.tasks.borrow_mut()[task.index()].take_if(is_over);
        } else if let Ok(mut jobs) = self.control.try_borrow_mut() {
            jobs.retain_mut(|job| !is_over(job));
        } else {
            self.machine.wake(TaskSet::of(task));
        }
    }

    fn map(&self, part: Part) {
        match self.engine.map(part.command) {
            Route::Remap { to, len, pinned } => {
                self.machine
                    .add(Step::Send(self.split(part, len), to, pinned));
            }
            Route::Zeros(len) => {
                let zeros = vec![Sector::ZERO; len.0 as usize];
                self.end(self.split(part, len), Ok(()), &zeros);
            }
            Route::Serve(len) => self.machine.add(Step::Submit(self.split(part, len))),
            Route::Defer => self.machine.add(Step::Submit(part)),
            Route::Fail => self.end(part, Err(IoError), &[]),
        }
    }

    /// Gives the first `len` sectors of a part, and has the rest offered again.
    fn split(&self, mut part: Part, len: Sectors) -> Part {
        let extent = part.command.extent;
        let sound = len == extent.len || (len < extent.len && !len.is_zero());
        assert!(sound, "{len:?} of {extent:?} were routed");
        if len < extent.len {
            part.command.extent = extent.after(len);
            self.machine.add(Step::Map(part));
            let mut unfinished = self.unfinished.borrow_mut();
            unfinished.entry(part.id).and_modify(|r| r.parts += 1);
        }
        part.command.extent = extent.first(len);
        part
    }

    fn send(&self, part: Part, to: DiskSector, pinned: Pinned) {
        let (device, start) = to.locate();
        let Command { op, extent, fua } = part.command;
        let len = extent.len.0;
        let command = match op {
            Op::Read => drive::Command::Read { start, len },
            Op::Write => {
                let data = part.data(Sectors::ZERO, extent.len).collect();
                drive::Command::Write { start, data, fua }
            }
            _ => panic!("a {op:?} was remapped"),
        };
        self.machine
            .send(device, command, Owner::Remapped(part, pinned));
    }

    fn end(&self, part: Part, result: IoResult, data: &[Sector]) {
        let mut unfinished = self.unfinished.borrow_mut();
        let request = unfinished.get_mut(&part.id).expect("a request in flight");
        let whole = &mut request.completion;
        whole.result = whole.result.and(result);
        if !data.is_empty() {
            let offset = part.command.extent.start - whole.command.extent.start;
            whole.data[offset.0 as usize..][..data.len()].clone_from_slice(data);
        }
        request.parts -= 1;
        if request.parts == 0 {
            let ended = unfinished.remove(&part.id).map(|r| r.completion);
            self.finished.borrow_mut().extend(ended);
        }
    }
}

impl Cpu for Volume {
    fn take(&self, step: Step) {
        match step {
            Step::Poll(task) => self.poll(task),
            Step::Map(part) => self.map(part),
            Step::Submit(part) => {
                let (data, done) = (Vec::new(), self.done.0.clone());
                self.engine.submit(Request { part, data, done });
            }
            Step::Send(part, to, pinned) => self.send(part, to, pinned),
            Step::Complete(flight, Owner::Remapped(part, pinned)) => {
                let outcome = self.machine.device(flight.device).complete(flight.ticket);
                let (result, data) = match outcome {
                    Ok(Reply::Data(data)) => (Ok(()), data),
                    Ok(_) => (Ok(()), Vec::new()),
                    Err(_) => (Err(IoError), Vec::new()),
                };
                self.engine.end_io(pinned, result);
                self.end(part, result, &data);
            }
            Step::Ring(_) | Step::Execute(..) | Step::Complete(..) => {
                unreachable!("the machine's own step")
            }
        }
    }
}
