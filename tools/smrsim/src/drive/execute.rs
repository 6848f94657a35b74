// SPDX-License-Identifier: GPL-2.0

//! Checks each command against the rules, and carries it out.

use super::cache::Change;
use super::command::{Command, Error, Kind, Outcome, Reply, Rule, Violation};
use super::sector::Sector;
use super::timing::ZONE_COMMAND;
use super::zones::Condition;
use super::{Drive, Ticket};
use std::ops::Range;

impl From<Rule> for Error {
    fn from(rule: Rule) -> Self {
        Self::Illegal(rule)
    }
}

fn require(holds: bool, error: impl Into<Error>) -> Result<(), Error> {
    holds.then_some(()).ok_or(error.into())
}

impl Drive {
    pub(super) fn perform(&mut self, ticket: Ticket, command: Command) -> Outcome {
        let kind = command.kind();
        let sector = match command {
            Command::Read { start, .. } | Command::Write { start, .. } => start,
            Command::Flush | Command::Report { .. } => 0,
            Command::Reset(zone)
            | Command::Finish(zone)
            | Command::Open(zone)
            | Command::Close(zone) => self.spec.zone_start(zone),
        };
        let fails = self.faults.strikes(kind);
        let outcome = match command {
            _ if self.faults.dead => Err(Error::Fault),
            Command::Read { start, len } => self.read(start, len, fails),
            Command::Write { start, data, .. } => self.write(ticket, start, data, fails),
            Command::Flush | Command::Report { .. } if fails => Err(Error::Fault),
            Command::Flush => Ok(Reply::Done),
            Command::Report { first, count } => {
                let zones = first..first.saturating_add(count).min(self.spec.zones());
                Ok(Reply::Zones(zones.map(|zone| self.zone(zone)).collect()))
            }
            Command::Reset(zone)
            | Command::Finish(zone)
            | Command::Open(zone)
            | Command::Close(zone) => self.manage(ticket, kind, zone, fails),
        };
        match outcome {
            Err(Error::Illegal(rule)) => self.note(Violation { rule, kind, sector }),
            Err(Error::Fault) => {
                self.stats.faults += 1;
                self.stats.data_faults += u64::from(matches!(kind, Kind::Read | Kind::Flush));
            }
            Ok(_) => {}
        }
        outcome
    }

    pub(super) fn note(&mut self, violation: Violation) {
        self.stats.violations += 1;
        self.violation.get_or_insert(violation);
    }

    /// Moves the head over a run of sectors. Gives their zone, and how far into it they start.
    fn reach(&mut self, start: u64, len: u64) -> Result<(u32, u64), Error> {
        let spec = &self.spec;
        let inside = len > 0 && start < spec.size && len <= spec.size - start;
        require(inside, Rule::OutOfRange)?;
        require((start | len) % spec.block == 0, Rule::Unaligned)?;
        let offset = start % spec.zone_size;
        require(offset + len <= spec.zone_size, Rule::CrossesZone)?;
        self.stats.busy += spec.timing.access(spec.size, self.head, start, len);
        self.head = start + len;
        Ok((spec.zone_of(start), offset))
    }

    fn read(&mut self, start: u64, len: u64, fails: bool) -> Outcome {
        let (zone, offset) = self.reach(start, len)?;
        let failed = self.zones.failed(zone);
        let has_pointer = self.spec.is_sequential(zone) && failed.is_none();
        if has_pointer && offset + len > self.zones.written(zone) {
            self.note(Violation {
                rule: Rule::BeyondPointer,
                kind: Kind::Read,
                sector: start,
            });
        }
        let lost = failed == Some(Condition::Offline);
        let bad = fails || lost || self.faults.is_unreadable(start..start + len);
        require(!bad, Error::Fault)?;
        self.stats.sectors_read += len;
        if self.spec.is_sequential(zone) {
            self.stats.sequential_sectors_read += len;
        }
        Ok(Reply::Data(self.media.read(start, len)))
    }

    fn write(&mut self, ticket: Ticket, start: u64, mut data: Vec<Sector>, fails: bool) -> Outcome {
        let len = data.len() as u64;
        let (zone, offset) = self.reach(start, len)?;
        require(self.zones.failed(zone).is_none(), Error::Fault)?;
        let granule = self.spec.granule_of(zone);
        let part = self.writable_part(start..start + len);
        let most = part.map_or(len, |part| part / granule * granule);
        let fails = fails || part.is_some();
        let landed = if fails && self.rng.u8(..3) > 0 {
            self.rng.u64(..=most / granule) * granule
        } else {
            most
        };
        if self.spec.is_sequential(zone) {
            require(offset == self.zones.written(zone), Rule::OffPointer)?;
            require(len % granule == 0, Rule::Unaligned)?;
            let fits = offset + len <= self.spec.capacity_of(zone);
            require(fits, Rule::OutOfRange)?;
            self.zones.open(zone, false)?;
        }
        data.truncate(landed as usize);
        self.stats.sectors_written += landed;
        self.faults.mend(start..start + landed);
        self.note_recent(start..start + landed);
        self.harm(ticket, start..start + landed);
        self.change(ticket, zone, start, data, offset + landed);
        require(!fails, Error::Fault).map(|()| Reply::Done)
    }

    /// Destroys what a write does. The cache keeps that in order, as a change that is durable.
    fn harm(&mut self, ticket: Ticket, written: Range<u64>) {
        let Some(shingles) = self.spec.shingles else {
            return;
        };
        for Range { start, end } in self.history.write(shingles, self.spec.size, written) {
            let new = vec![Sector::garbage(self.rng.u64(..)); (end - start) as usize];
            self.change(ticket, 0, start, new, 0);
            self.cache.complete(ticket, ticket, true);
        }
    }

    fn manage(&mut self, ticket: Ticket, kind: Kind, zone: u32, fails: bool) -> Outcome {
        require(zone < self.spec.zones(), Rule::OutOfRange)?;
        require(self.spec.is_sequential(zone), Rule::NotSequential)?;
        require(self.zones.failed(zone).is_none(), Error::Fault)?;
        self.stats.busy += ZONE_COMMAND;
        let (start, capacity) = (self.spec.zone_start(zone), self.spec.capacity_of(zone));
        match kind {
            _ if fails && self.rng.bool() => {}
            Kind::Reset => self.change(ticket, zone, start, Vec::new(), 0),
            Kind::Finish => self.change(ticket, zone, start, Vec::new(), capacity),
            Kind::Open if self.zones.written(zone) < capacity => self.zones.open(zone, true)?,
            _ => self.zones.close(zone),
        }
        require(!fails, Error::Fault).map(|()| Reply::Done)
    }

    /// Writes `new` and moves the zone's pointer, if it has one, in a way that a cut can undo.
    fn change(&mut self, ticket: Ticket, zone: u32, start: u64, new: Vec<Sector>, pointer: u64) {
        let change = Change {
            ticket,
            zone,
            start,
            old: self.media.read(start, new.len() as u64),
            new,
            pointer: self.zones.written(zone),
            completed: None,
            durable: false,
        };
        self.media.write(start, &change.new);
        if self.spec.is_sequential(zone) {
            self.zones.set_pointer(zone, pointer);
        }
        self.cache.add(change, self.spec.cache);
    }
}
