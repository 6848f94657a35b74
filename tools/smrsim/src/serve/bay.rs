// SPDX-License-Identifier: GPL-2.0

//! The drive, its power supply and the requests that it has been given.

use crate::drive::{Command, Drive, Error, Kind, Outcome, Reply, Survival, Ticket};
use crate::drive::{Violation, SECTOR_BYTES};
use anyhow::{bail, Result};
use fastrand::Rng;
use std::sync::{Condvar, Mutex, MutexGuard};
use std::time::Duration;

/// How many broken rules are logged. The rest are only counted.
const LOGGED_VIOLATIONS: u64 = 10;

/// How requests are served.
#[derive(Clone, Copy, Debug, Default)]
pub struct Manner {
    /// Whether each takes its modelled time.
    pub real_time: bool,
    /// Whether they take effect and complete in the order sent, rather than at random.
    pub in_order: bool,
}

/// The kernel's name for a request in flight.
pub(super) type Tag = u16;

/// What one turn of the drive came to.
pub(super) enum Progress {
    /// No request is in flight.
    Idle,
    /// A request took effect, and the drive is busy for so long.
    Worked(Duration),
    Completed(Tag, Outcome),
}

struct Flight {
    tag: Tag,
    ticket: Ticket,
    executed: bool,
}

#[derive(Default)]
struct Counts {
    reads: u64,
    writes: u64,
    resets: u64,
    reordered: u64,
    cuts: u64,
}

pub(super) struct Bay {
    pub(super) drive: Drive,
    /// Without power every request fails, and none reaches the drive.
    pub(super) powered: bool,
    /// While it is held, nothing takes effect or completes.
    pub(super) held: bool,
    pub(super) ignores_flushes: bool,
    manner: Manner,
    /// The oldest comes first.
    flights: Vec<Flight>,
    rng: Rng,
    counts: Counts,
    first_violation: Option<Violation>,
}

impl Bay {
    pub(super) fn new(drive: Drive, seed: u64, manner: Manner) -> Self {
        Self {
            drive,
            powered: true,
            held: false,
            ignores_flushes: false,
            manner,
            flights: Vec::new(),
            rng: Rng::with_seed(!seed),
            counts: Counts::default(),
            first_violation: None,
        }
    }

    /// Queues a command, or gives its outcome if it does not reach the drive.
    pub(super) fn submit(&mut self, tag: Tag, mut command: Command) -> Option<Outcome> {
        if let Some(outcome) = self.admit(&mut command) {
            return Some(outcome);
        }
        self.flights.push(Flight {
            tag,
            ticket: self.drive.submit(command),
            executed: false,
        });
        None
    }

    /// Carries out a command ahead of the queue, and at once.
    pub(super) fn run(&mut self, mut command: Command) -> Outcome {
        let refused = self.admit(&mut command);
        let outcome = refused.unwrap_or_else(|| self.drive.run(command));
        self.note_violation();
        outcome
    }

    fn admit(&mut self, command: &mut Command) -> Option<Outcome> {
        match command {
            _ if !self.powered => return Some(Err(Error::Fault)),
            Command::Flush if self.ignores_flushes => return Some(Ok(Reply::Done)),
            Command::Write { fua, .. } if self.ignores_flushes => *fua = false,
            _ => {}
        }
        match command.kind() {
            Kind::Read => self.counts.reads += 1,
            Kind::Write => self.counts.writes += 1,
            Kind::Reset => self.counts.resets += 1,
            _ => {}
        }
        None
    }

    /// Picks a request, and lets it take effect or, if it has, completes it.
    pub(super) fn turn(&mut self) -> Progress {
        let index = match self.flights.len() {
            0 => return Progress::Idle,
            _ if self.manner.in_order => 0,
            count => self.rng.usize(..count),
        };
        let Flight { tag, ticket, .. } = self.flights[index];
        if std::mem::replace(&mut self.flights[index].executed, true) {
            self.flights.remove(index);
            self.counts.reordered += u64::from(index > 0);
            return Progress::Completed(tag, self.drive.complete(ticket));
        }
        let modelled = self.drive.execute(ticket);
        self.note_violation();
        Progress::Worked(modelled * u32::from(self.manner.real_time))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.flights.is_empty()
    }

    /// Cuts the power. What is in flight may have taken effect, but fails.
    pub(super) fn cut(&mut self, survival: Option<Survival>) {
        self.held = false;
        if std::mem::take(&mut self.powered) {
            self.counts.cuts += 1;
            match survival {
                Some(survival) => self.drive.power_cut_with(survival),
                None => self.drive.power_cut(),
            }
            self.note_violation();
        }
    }

    pub(super) fn heal(&mut self) {
        self.ignores_flushes = false;
        self.drive.heal();
    }

    fn note_violation(&mut self) {
        if let Some(violation) = self.drive.take_violation() {
            self.first_violation.get_or_insert(violation);
            if self.drive.stats().violations <= LOGGED_VIOLATIONS {
                eprintln!("smrsim: {violation}");
            }
        }
    }

    /// Fails if the host has broken a rule.
    pub(super) fn verdict(&self) -> Result<()> {
        if let Some(first) = self.first_violation {
            let count = self.drive.stats().violations;
            bail!("violations={count}, the first: {first}");
        }
        Ok(())
    }

    /// One line of `key=value` words.
    pub(super) fn stats(&self) -> String {
        let (stats, counts) = (self.drive.stats(), &self.counts);
        let sector = SECTOR_BYTES as u64;
        let words = [
            ("powered", self.powered.into()),
            ("in_flight", self.flights.len() as u64),
            ("requests", stats.commands),
            ("reads", counts.reads),
            ("writes", counts.writes),
            ("flushes", stats.flushes),
            ("resets", counts.resets),
            ("read_bytes", stats.sectors_read * sector),
            ("written_bytes", stats.sectors_written * sector),
            ("busy_ms", stats.busy.as_millis() as u64),
            ("deepest_queue", stats.deepest_queue as u64),
            ("reordered", counts.reordered),
            ("cuts", counts.cuts),
            ("faults", stats.faults),
            ("violations", stats.violations),
        ];
        words.map(|(key, value)| format!("{key}={value}")).join(" ")
    }
}

/// A [`Bay`] between two threads.
pub(super) struct SharedBay {
    bay: Mutex<Bay>,
    changed: Condvar,
}

impl SharedBay {
    pub(super) fn new(bay: Bay) -> Self {
        Self {
            bay: Mutex::new(bay),
            changed: Condvar::new(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Bay> {
        self.bay.lock().expect("no thread has panicked")
    }

    /// Locks the bay once it is not held.
    pub(super) fn released(&self) -> MutexGuard<'_, Bay> {
        let released = self.changed.wait_while(self.lock(), |bay| bay.held);
        released.expect("no thread has panicked")
    }

    /// Makes a change that may release the bay.
    pub(super) fn change(&self, change: impl FnOnce(&mut Bay)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }
}
