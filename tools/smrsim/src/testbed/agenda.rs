// SPDX-License-Identifier: GPL-2.0

//! The steps that are yet to be taken, each with its time in microseconds.

use super::payload::Part;
use crate::drive::{Kind, Ticket};
use fastrand::Rng;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;
use stl::units::{Device, DiskSector};
use stl::{Pinned, Task, TaskSet};

/// How steps are ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schedule {
    /// The CPU takes no time, and the drive serves its queue in order, in modelled time.
    Orderly,
    /// Any step may be long delayed. Which kinds tend to be is drawn anew at each boot.
    Hostile,
}

/// Who waits for a command.
#[derive(Clone, Copy)]
pub(super) enum Owner {
    Task(Task),
    Remapped(Part, Pinned),
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Poll(Task),
    /// A task's alarm.
    Ring(Task),
    Map(Part),
    Submit(Part),
    Send(Part, DiskSector, Pinned),
    Execute(Flight, Owner),
    Complete(Flight, Owner),
}

/// A command that a drive has been given.
#[derive(Clone, Copy)]
pub(super) struct Flight {
    pub(super) device: Device,
    pub(super) ticket: Ticket,
    pub(super) kind: Kind,
}

struct Entry {
    /// The time, then the order of arrival.
    due: (u64, u64),
    step: Step,
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        other.due.cmp(&self.due)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.due == other.due
    }
}

impl Eq for Entry {}

/// The usual longest delay of each kind of step.
#[derive(Default)]
struct Temper {
    poll: u64,
    fast_path: u64,
    read: u64,
    write: u64,
    flush: u64,
    other: u64,
    /// The chances in 256 that other CPUs get ahead of a hold of the lock.
    preemption: u8,
}

pub(super) struct Agenda {
    schedule: Schedule,
    temper: Temper,
    pub(super) rng: Rng,
    /// Polls of background tasks, of which only one runs at a time.
    polls: BinaryHeap<Entry>,
    others: BinaryHeap<Entry>,
    /// The monitor's, which no request may need.
    pub(super) alarm: Option<u64>,
    pub(super) ringing: TaskSet,
    pub(super) now: u64,
    arrivals: u64,
    /// When each orderly drive will have served its queue.
    drive_free: [u64; 2],
}

impl Agenda {
    pub(super) fn new(schedule: Schedule, seed: u64) -> Self {
        let mut agenda = Self {
            schedule,
            temper: Temper::default(),
            rng: Rng::with_seed(seed),
            polls: BinaryHeap::new(),
            others: BinaryHeap::new(),
            alarm: None,
            ringing: TaskSet::default(),
            now: 0,
            arrivals: 0,
            drive_free: [0; 2],
        };
        agenda.reboot();
        agenda
    }

    pub(super) fn reboot(&mut self) {
        self.polls.clear();
        self.others.clear();
        (self.alarm, self.ringing) = (None, TaskSet::default());
        self.drive_free = [self.now; 2];
        if self.schedule == Schedule::Hostile {
            let rng = &mut self.rng;
            let base = rng.u32(..10);
            let mut delay = |spread| 1 << (base + rng.u32(spread));
            self.temper = Temper {
                poll: delay(0..7),
                fast_path: delay(0..7),
                read: delay(2..9),
                write: delay(2..9),
                flush: delay(2..9),
                other: delay(2..9),
                preemption: [0, 8, 40, 128][rng.usize(..4)],
            };
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.polls.is_empty() && self.others.is_empty()
    }

    pub(super) fn is_orderly(&self) -> bool {
        self.schedule == Schedule::Orderly
    }

    fn delay(&mut self, usual: u64) -> u64 {
        let longest = match self.rng.u8(..) {
            0..=1 => usual * 256,
            2..=15 => usual * 16,
            _ => usual,
        };
        self.rng.u64(..=longest)
    }

    pub(super) fn add(&mut self, step: Step) {
        let usual = match step {
            Step::Poll(_) | Step::Ring(_) => self.temper.poll,
            Step::Map(_) | Step::Submit(_) | Step::Send(..) => self.temper.fast_path,
            Step::Execute(flight, _) | Step::Complete(flight, _) => match flight.kind {
                Kind::Read => self.temper.read,
                Kind::Write => self.temper.write,
                Kind::Flush => self.temper.flush,
                _ => self.temper.other,
            },
        };
        let due = self.now + self.delay(usual);
        self.add_at(due, step);
    }

    /// Adds a step for when the drive has spent so long on it, after all that it was given before.
    pub(super) fn add_in_turn(&mut self, device: Device, took: Duration, step: Step) {
        let free = self.drive_free[device as usize].max(self.now) + took.as_micros() as u64;
        self.drive_free[device as usize] = free;
        self.add_at(free, step);
    }

    fn add_at(&mut self, time: u64, step: Step) {
        self.arrivals += 1;
        let due = (time, self.arrivals);
        match step {
            Step::Poll(task) if task != Task::CONTROL => self.polls.push(Entry { due, step }),
            _ => self.others.push(Entry { due, step }),
        }
    }

    pub(super) fn set_alarm(&mut self, task: Task, delay_ms: u64) {
        let at = self.now + delay_ms * 1000;
        if task == Task::MONITOR {
            self.alarm.get_or_insert(at);
        } else if !self.ringing.contains(task) {
            self.ringing.insert(task);
            self.add_at(at, Step::Ring(task));
        }
    }

    /// Rings the monitor's alarm, if nothing is due before it.
    pub(super) fn take_alarm(&mut self) -> bool {
        let next = self.polls.peek().max(self.others.peek());
        let rung = self.alarm.take_if(|at| next.is_none_or(|e| *at <= e.due.0));
        rung.inspect(|&at| self.now = self.now.max(at)).is_some()
    }

    pub(super) fn take(&mut self) -> Option<Step> {
        let entry = if self.polls.peek() > self.others.peek() {
            self.polls.pop()
        } else {
            self.others.pop()
        }?;
        self.now = self.now.max(entry.due.0);
        Some(entry.step)
    }

    /// Until when other CPUs run before the lock is taken, if they do.
    pub(super) fn preemption(&mut self) -> Option<u64> {
        (self.rng.u8(..) < self.temper.preemption).then(|| self.now + self.delay(self.temper.write))
    }

    /// Takes a step that may run beside a background task, if one is due by `time`.
    pub(super) fn take_concurrent(&mut self, time: u64) -> Option<Step> {
        let due = self.others.peek().map(|e| e.due.0).filter(|&t| t <= time)?;
        self.now = self.now.max(due);
        self.others.pop().map(|entry| entry.step)
    }
}
