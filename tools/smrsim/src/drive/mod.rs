// SPDX-License-Identifier: GPL-2.0

//! A host-managed SMR drive that does the worst that a real one may.
//!
//! # The fault model
//!
//! **Order.** A command takes effect at one instant between its submission and its completion. The
//! caller picks both, so commands in flight together take effect and complete in any order.
//!
//! **The cache.** Writes, resets and finishes are volatile. A flush makes durable those that had
//! completed before it was submitted, and no others. A write with FUA makes durable itself and the
//! earlier history of its zone, if that is sequential.
//!
//! **A power cut** may let any command in flight take effect first. Then:
//!
//! - In conventional zones, any subset of the volatile writes is kept, and of each any subset of
//!   its logical blocks. A block is never torn, and a durable one is never harmed.
//! - Each sequential zone goes back to some point of its own volatile history, regardless of other
//!   zones, but within the limit on active zones. A reset may thus outlive writes made elsewhere
//!   before it. The last write may be torn at a granule. The pointer may be ahead of what was
//!   acknowledged, and may have passed volatile data that was itself lost.
//!
//! **Garbage.** A reset erases nothing. Beyond a pointer, and in what a finish skips, lies what
//! was there before. On a [`Spec::used`] drive, what was never written is garbage.
//!
//! **Errors** come on demand: see [`Fault`]. A failed write lands in part or whole, and moves the
//! pointer that far. A failed reset or finish may have happened. A failed flush makes nothing
//! durable.
//!
//! **Shingles.** A drive with [`Spec::shingles`] has no zones, and its writes destroy data: see [`Harm`].
//!
//! **Not modelled:** a drive that lies about a flush, drops its cache while it has power, or puts
//! a write at the wrong address.
//!
//! # The rules
//!
//! A command that breaks a [`Rule`] is recorded as a [`Violation`].

mod cache;
mod command;
mod execute;
mod faults;
mod inspect;
mod media;
mod sector;
mod shingles;
mod spec;
mod timing;
mod zones;

pub use cache::Survival;
pub use command::{Command, Error, Kind, Outcome, Reply, Rule, Violation};
pub use faults::Fault;
pub use sector::{Sector, SECTOR_BYTES};
pub use shingles::{Harm, Shingles};
pub use spec::Spec;
pub use timing::{Timing, ZONE_COMMAND};
pub use zones::{Condition, ZoneInfo};

use cache::{Cache, Cut};
use fastrand::Rng;
use faults::Faults;
use media::Media;
use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;
use zones::Zones;

/// Names a command in flight. Later commands have greater tickets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// What a drive has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Commands submitted.
    pub commands: u64,
    /// Those that were writes, resets or finishes.
    pub changes: u64,
    /// Those that were flushes.
    pub flushes: u64,
    /// Sectors read.
    pub sectors_read: u64,
    /// Those of them in sequential zones.
    pub sequential_sectors_read: u64,
    /// Sectors written.
    pub sectors_written: u64,
    /// Commands that failed through a [`Fault`].
    pub faults: u64,
    /// Those of them that were reads or flushes, and so may have cost data.
    pub data_faults: u64,
    /// Commands that broke a [`Rule`].
    pub violations: u64,
    /// The most commands that were in flight at once.
    pub deepest_queue: usize,
    /// The modelled time of all commands that have taken effect.
    pub busy: Duration,
}

impl std::iter::Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(drives: I) -> Self {
        drives.fold(Self::default(), |a, b| Self {
            commands: a.commands + b.commands,
            changes: a.changes + b.changes,
            flushes: a.flushes + b.flushes,
            sectors_read: a.sectors_read + b.sectors_read,
            sequential_sectors_read: a.sequential_sectors_read + b.sequential_sectors_read,
            sectors_written: a.sectors_written + b.sectors_written,
            faults: a.faults + b.faults,
            data_faults: a.data_faults + b.data_faults,
            violations: a.violations + b.violations,
            deepest_queue: a.deepest_queue.max(b.deepest_queue),
            busy: a.busy + b.busy,
        })
    }
}

#[derive(Clone)]
struct Flight {
    ticket: Ticket,
    kind: Kind,
    fua: bool,
    /// The sequential zone that it writes.
    writes: Option<u32>,
    /// Until it takes effect.
    command: Option<Command>,
    outcome: Outcome,
}

/// The drive. The same seed and the same calls give the same results.
#[derive(Clone)]
pub struct Drive {
    spec: Spec,
    media: Media,
    zones: Zones,
    cache: Cache,
    faults: Faults,
    unwritable: Vec<Range<u64>>,
    history: shingles::History,
    flights: Vec<Flight>,
    next: Ticket,
    /// The sector after the last that was read or written.
    head: u64,
    recent: VecDeque<Range<u64>>,
    rng: Rng,
    stats: Stats,
    violation: Option<Violation>,
}

impl Drive {
    /// A drive whose sequential zones are empty and whose first MiB is zeros.
    pub fn new(spec: Spec, seed: u64) -> Self {
        Self {
            spec,
            media: Media::new(spec.used),
            zones: Zones::new(spec),
            cache: Cache::default(),
            faults: Faults::default(),
            unwritable: Vec::new(),
            history: shingles::History::default(),
            flights: Vec::new(),
            next: Ticket(0),
            head: 0,
            recent: VecDeque::new(),
            rng: Rng::with_seed(seed),
            stats: Stats::default(),
            violation: None,
        }
    }

    /// What it is.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// What it has done.
    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// The sector after the last that it read or wrote.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// The state of one of its zones, without a command.
    pub fn zone(&self, zone: u32) -> ZoneInfo {
        self.zones.info(zone)
    }

    /// The first violation since this was last called.
    pub fn take_violation(&mut self) -> Option<Violation> {
        self.violation.take()
    }

    /// Submits a command and completes it.
    pub fn run(&mut self, command: Command) -> Outcome {
        let ticket = self.submit(command);
        self.complete(ticket)
    }

    /// Queues a command.
    pub fn submit(&mut self, command: Command) -> Ticket {
        let (ticket, kind) = (self.next, command.kind());
        self.next.0 += 1;
        let (writes, fua) = match command {
            Command::Write { start, fua, .. } => (Some(self.spec.zone_of(start)), fua),
            _ => (None, false),
        };
        let writes = writes.filter(|&zone| self.spec.is_sequential(zone));
        self.flights.push(Flight {
            ticket,
            kind,
            fua,
            writes,
            command: Some(command),
            outcome: Err(Error::Fault),
        });
        if let Some(zone) = writes {
            self.check_open_limit(zone);
        }
        let stats = &mut self.stats;
        stats.commands += 1;
        stats.changes += u64::from(matches!(kind, Kind::Write | Kind::Reset | Kind::Finish));
        stats.flushes += u64::from(kind == Kind::Flush);
        stats.deepest_queue = stats.deepest_queue.max(self.flights.len());
        ticket
    }

    /// A zone with a write in flight cannot be closed to make way for another.
    fn check_open_limit(&mut self, zone: u32) {
        let mut zones: Vec<_> = self.flights.iter().filter_map(|f| f.writes).collect();
        zones.sort_unstable();
        zones.dedup();
        if self.spec.max_open != 0 && zones.len() > self.spec.max_open as usize {
            self.note(Violation {
                rule: Rule::TooManyOpen,
                kind: Kind::Write,
                sector: self.spec.zone_start(zone),
            });
        }
    }

    fn find(&self, ticket: Ticket) -> Option<usize> {
        let found = self.flights.binary_search_by_key(&ticket, |f| f.ticket);
        found.ok()
    }

    /// Lets a command take effect, unless it has. Returns the modelled time that this took.
    pub fn execute(&mut self, ticket: Ticket) -> Duration {
        let before = self.stats.busy;
        if let Some(index) = self.find(ticket) {
            if let Some(command) = self.flights[index].command.take() {
                self.flights[index].outcome = self.perform(ticket, command);
            }
        }
        self.stats.busy - before
    }

    /// Ends a command, which takes effect now if it has not. One from before a cut fails.
    pub fn complete(&mut self, ticket: Ticket) -> Outcome {
        self.execute(ticket);
        let index = self.find(ticket).ok_or(Error::Fault)?;
        let flight = self.flights.remove(index);
        let fua = flight.fua && flight.outcome.is_ok();
        match flight.kind {
            Kind::Write | Kind::Reset | Kind::Finish => self.cache.complete(ticket, self.next, fua),
            Kind::Flush if flight.outcome.is_ok() => self.cache.flush(ticket),
            _ => {}
        }
        if fua && !self.spec.fua {
            self.cache.flush(self.next);
        }
        flight.outcome
    }

    /// The host is gone, but the power stays. Each command in flight completes or is dropped.
    pub fn abort(&mut self) {
        self.end_flights(Survival::Chance(128));
        for flight in std::mem::take(&mut self.flights) {
            self.cache.complete(flight.ticket, self.next, false);
        }
    }

    fn end_flights(&mut self, survival: Survival) {
        for index in 0..self.flights.len() {
            if survival.keeps(&mut self.rng) {
                self.execute(self.flights[index].ticket);
            }
        }
    }

    /// Cuts the power and restores it. The drive chooses how much survives.
    pub fn power_cut(&mut self) {
        let survival = match self.rng.u8(..10) {
            0 => Survival::Nothing,
            1 => Survival::Everything,
            _ => Survival::Chance(self.rng.u8(32..)),
        };
        self.power_cut_with(survival);
    }

    /// Cuts the power and restores it.
    pub fn power_cut_with(&mut self, survival: Survival) {
        self.end_flights(survival);
        self.flights.clear();
        self.zones.close_all();
        std::mem::take(&mut self.cache).lose(Cut {
            spec: &self.spec,
            media: &mut self.media,
            zones: &mut self.zones,
            tearing: survival.tearing(&mut self.rng),
            rng: &mut self.rng,
            survival,
        });
    }
}
