// SPDX-License-Identifier: GPL-2.0

//! A volume that serves one request at a time.

use crate::machine::{ExactMachine, Request};
use smrsim::bench::command;
use smrsim::drive::Sector;
use std::rc::Rc;
use std::sync::mpsc::channel;
use stl::config::LayoutKind;
use stl::hosted::{at_once, poll, AnyEngine, Job, Scheduler};
use stl::plan::Plan;
use stl::platform::{IoError, IoResult, Op};
use stl::units::Sectors;
use stl::{Config, DrainError, Error, Route, Status, Task, TaskSet};

/// A running volume. Dropping it is a crash of the machine. Lengths are in sectors.
pub struct Volume<'a> {
    machine: &'a ExactMachine,
    engine: Rc<dyn AnyEngine<'a, &'a ExactMachine> + 'a>,
    tasks: Vec<(Task, Job<'a>)>,
}

/// Parses a sound table line, from the layout on.
pub fn config(line: &str) -> Config {
    let words: Vec<_> = line.split_whitespace().collect();
    Config::parse(words.into_iter()).expect("a sound line").0
}

impl<'a> Volume<'a> {
    /// Loads a table and resumes it. Panics if a refusal has changed the drive.
    pub fn start(machine: &'a ExactMachine, line: &str, writable: bool) -> Result<Self, Error> {
        let changes = || machine.drive().stats().changes;
        let before = changes();
        let config = config(line);
        // An extent map may have an entry for each sector of the cache.
        machine
            .bytes_per_sector
            .set(if config.layout == LayoutKind::MuCache {
                2
            } else {
                32
            });
        let started = Self::open(machine, config, writable);
        if let Err(error) = &started {
            assert_eq!(changes(), before, "wrote to the drive, and then: {error}");
        }
        started
    }

    fn open(machine: &'a ExactMachine, config: Config, writable: bool) -> Result<Self, Error> {
        machine.begin();
        let plan = at_once(stl::probe(&machine, &config, Sectors::ZERO, writable))?;
        let engine = stl::hosted::engine(machine, config, plan, writable)?;
        at_once(Rc::clone(&engine).open())?;
        let spawn = |task| (task, Rc::clone(&engine).run(task));
        let tasks = Task::background().map(spawn).collect();
        machine.scheduler.wake(TaskSet::BACKGROUND);
        Ok(Self {
            machine,
            engine,
            tasks,
        })
    }

    /// Where its parts lie.
    pub fn plan(&self) -> Plan {
        *self.engine.plan()
    }

    /// Its status.
    pub fn status(&self) -> Status {
        self.engine.status()
    }

    /// Reads.
    pub fn read(&mut self, start: u64, len: u64) -> IoResult<Vec<Sector>> {
        let mut data = Vec::with_capacity(len as usize);
        self.machine.begin();
        while (data.len() as u64) < len {
            let done = data.len() as u64;
            match self.engine.map(command(Op::Read, start + done, len - done)) {
                Route::Remap { to, len, pinned } => {
                    let read = self.machine.read_sectors(to, len);
                    let result = read.map(|sectors| data.extend(sectors));
                    self.engine.end_io(pinned, result);
                    result?;
                }
                Route::Zeros(len) => data.resize((done + len.0) as usize, Sector::ZERO),
                Route::Serve(len) => {
                    data.extend(self.submit(Op::Read, start + done, len.0, &[])?)
                }
                Route::Fail => return Err(IoError),
                Route::Defer => panic!("a read was deferred"),
            }
        }
        assert_eq!(data.len() as u64, len, "a read was routed beyond its end");
        Ok(data)
    }

    /// Writes.
    pub fn write(&mut self, mut start: u64, mut data: &[Sector]) -> IoResult {
        self.machine.begin();
        while !data.is_empty() {
            let len = data.len() as u64;
            match self.engine.map(command(Op::Write, start, len)) {
                Route::Remap { to, len, pinned } => {
                    let (part, rest) = data.split_at(len.0 as usize);
                    let result = self.machine.write_sectors(to, part.to_vec());
                    self.engine.end_io(pinned, result);
                    result?;
                    (start, data) = (start + len.0, rest);
                }
                Route::Defer => return self.submit(Op::Write, start, len, data).map(drop),
                Route::Fail => return Err(IoError),
                Route::Zeros(_) | Route::Serve(_) => panic!("a write was taken for a read"),
            }
        }
        Ok(())
    }

    /// Makes a range read as zeros.
    pub fn zero(&mut self, start: u64, len: u64) -> IoResult {
        match self.engine.map(command(Op::WriteZeroes, start, len)) {
            Route::Defer => self.submit(Op::WriteZeroes, start, len, &[]).map(drop),
            _ => Err(IoError),
        }
    }

    /// Makes every write durable.
    pub fn flush(&mut self) -> IoResult {
        self.submit(Op::Flush, 0, 0, &[]).map(drop)
    }

    /// Writes all that the cache holds to its homes.
    pub fn drain(&mut self) -> Result<(), DrainError> {
        let mut drain = Rc::clone(&self.engine).drain();
        self.wait(|| poll(drain.as_mut()))
    }

    /// Stops cleanly.
    pub fn stop(mut self) {
        let mut stop = Rc::clone(&self.engine).stop();
        self.wait(|| poll(stop.as_mut()));
    }

    fn submit(&mut self, op: Op, start: u64, len: u64, data: &[Sector]) -> IoResult<Vec<Sector>> {
        let (done, result) = channel();
        self.engine.submit(Request {
            command: command(op, start, len),
            data: data.to_vec(),
            done,
        });
        self.wait(|| result.try_recv().ok())
    }

    fn wait<T>(&mut self, mut outcome: impl FnMut() -> Option<T>) -> T {
        self.machine.begin();
        loop {
            if let Some(outcome) = outcome() {
                return outcome;
            }
            let woken = self.machine.scheduler.take_woken();
            let alive = !woken.is_empty() || self.machine.scheduler.ring(|_| true);
            assert!(alive, "a hang: {}", self.status());
            self.tasks
                .retain_mut(|(task, job)| !woken.contains(*task) || poll(job.as_mut()).is_none());
        }
    }
}
