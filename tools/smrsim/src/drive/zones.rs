// SPDX-License-Identifier: GPL-2.0

//! The state of each zone, and the limits on how many are open and active.

use super::command::Rule;
use super::spec::Spec;
use rustc_hash::FxHashSet;
use stl::platform;
use stl::units::Sectors;

/// The state of a zone, as ZBC names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// It has no write pointer.
    Conventional,
    /// Nothing is written.
    Empty,
    /// Opened by a write. The drive closes it when it needs to open another.
    ImplicitOpen,
    /// Opened by a command.
    ExplicitOpen,
    /// Partly written, and not open.
    Closed,
    /// Written to its capacity, or finished.
    Full,
    /// It fails every write.
    ReadOnly,
    /// It fails every read and write.
    Offline,
}

/// One line of a zone report. Lengths are in sectors of 512 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ZoneInfo {
    /// The first sector.
    pub start: u64,
    /// The length.
    pub len: u64,
    /// How much can be written.
    pub capacity: u64,
    /// The write pointer, counted from `start`, in the conditions that define one.
    pub written: Option<u64>,
    /// The state.
    pub condition: Condition,
}

impl ZoneInfo {
    /// The same, as the engine takes it.
    pub fn report(&self) -> platform::ZoneReport {
        let condition = match (self.condition, self.written) {
            (_, Some(0)) => platform::Condition::Empty,
            (_, Some(written)) => platform::Condition::Partial(Sectors(written)),
            (Condition::Conventional, _) => platform::Condition::Conventional,
            (Condition::Full, _) => platform::Condition::Full,
            (Condition::ReadOnly, _) => platform::Condition::ReadOnly,
            _ => platform::Condition::Offline,
        };
        let capacity = Sectors(self.capacity);
        platform::ZoneReport {
            condition,
            capacity,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Zone {
    written: u64,
    /// Read-only or offline.
    failed: Option<Condition>,
}

#[derive(Clone)]
pub(super) struct Zones {
    spec: Spec,
    zones: Vec<Zone>,
    /// The least recently written comes first.
    implicit: Vec<u32>,
    explicit: Vec<u32>,
    active: FxHashSet<u32>,
}

fn reached(count: usize, limit: u32) -> bool {
    limit != 0 && count >= limit as usize
}

impl Zones {
    pub(super) fn new(spec: Spec) -> Self {
        Self {
            spec,
            zones: vec![Zone::default(); spec.zones() as usize],
            implicit: Vec::new(),
            explicit: Vec::new(),
            active: FxHashSet::default(),
        }
    }

    pub(super) fn written(&self, zone: u32) -> u64 {
        self.zones[zone as usize].written
    }

    pub(super) fn failed(&self, zone: u32) -> Option<Condition> {
        self.zones[zone as usize].failed
    }

    pub(super) fn active(&self) -> usize {
        self.active.len()
    }

    /// Whether a zone would be active with its pointer at `written`.
    pub(super) fn is_partial(&self, zone: u32, written: u64) -> bool {
        self.failed(zone).is_none() && (1..self.spec.capacity_of(zone)).contains(&written)
    }

    pub(super) fn info(&self, zone: u32) -> ZoneInfo {
        let Zone { written, failed } = self.zones[zone as usize];
        let capacity = self.spec.capacity_of(zone);
        let (condition, written) = match failed {
            Some(condition) => (condition, None),
            None if !self.spec.is_sequential(zone) => (Condition::Conventional, None),
            None if written == capacity => (Condition::Full, None),
            None if self.explicit.contains(&zone) => (Condition::ExplicitOpen, Some(written)),
            None if written == 0 => (Condition::Empty, Some(0)),
            None if self.implicit.contains(&zone) => (Condition::ImplicitOpen, Some(written)),
            None => (Condition::Closed, Some(written)),
        };
        ZoneInfo {
            start: self.spec.zone_start(zone),
            len: self.spec.zone_len(zone),
            capacity,
            written,
            condition,
        }
    }

    /// Opens a zone that is not full, closing another if need be.
    pub(super) fn open(&mut self, zone: u32, explicit: bool) -> Result<(), Rule> {
        if self.explicit.contains(&zone) {
            return Ok(());
        }
        if !self.active.contains(&zone) && reached(self.active.len(), self.spec.max_active) {
            return Err(Rule::TooManyActive);
        }
        self.implicit.retain(|&other| other != zone);
        let open = self.implicit.len() + self.explicit.len();
        if reached(open, self.spec.max_open) {
            let &oldest = self.implicit.first().ok_or(Rule::TooManyOpen)?;
            self.close(oldest);
        }
        if explicit {
            self.explicit.push(zone);
        } else {
            self.implicit.push(zone);
        }
        self.active.insert(zone);
        Ok(())
    }

    pub(super) fn close(&mut self, zone: u32) {
        self.implicit.retain(|&other| other != zone);
        self.explicit.retain(|&other| other != zone);
        if !self.is_partial(zone, self.written(zone)) {
            self.active.remove(&zone);
        }
    }

    pub(super) fn close_all(&mut self) {
        while let Some(&zone) = self.implicit.first().or(self.explicit.first()) {
            self.close(zone);
        }
    }

    pub(super) fn set_pointer(&mut self, zone: u32, written: u64) {
        self.zones[zone as usize].written = written;
        if self.is_partial(zone, written) {
            self.active.insert(zone);
        } else {
            self.close(zone);
        }
    }

    pub(super) fn fail(&mut self, zone: u32, condition: Condition) {
        if self.failed(zone) != Some(Condition::Offline) {
            self.zones[zone as usize].failed = Some(condition);
        }
        self.close(zone);
    }
}
