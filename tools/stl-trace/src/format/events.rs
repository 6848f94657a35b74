// SPDX-License-Identifier: GPL-2.0

//! Turns the events of Linux's block layer into requests, whichever tool logged them.

use super::rwbs::{Action, Rwbs};
use super::{Flow, Record, Stage, GO_ON};
use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};

/// How many requests are remembered as being with a driver, or as given back by one.
const MOST_IN_FLIGHT: usize = 256;
/// How many zones' write pointers are followed.
const MOST_ZONES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    At(Stage),
    /// The driver gave the request back, and will be issued it again.
    Requeued,
}

impl Event {
    /// By blkparse's letter for it.
    pub(super) fn of_letter(action: &[u8]) -> Option<Self> {
        match action {
            b"Q" | b"q" => Some(Self::At(Stage::Queued)),
            b"I" | b"i" => Some(Self::At(Stage::Inserted)),
            b"D" | b"d" => Some(Self::At(Stage::Issued)),
            b"C" | b"c" => Some(Self::At(Stage::Completed)),
            b"R" | b"r" => Some(Self::Requeued),
            _ => None,
        }
    }
}

/// `MAJOR,MINOR`, from the kernel's number for a device.
pub(super) fn device_name(number: u64) -> String {
    format!("{},{}", number >> 20, number % (1 << 20))
}

/// The hash of a device's name.
type Device = u64;
/// A request's device, first sector and length.
type Key = (Device, u64, u64);

#[derive(Default)]
struct Recent(VecDeque<Key>);

impl Recent {
    fn add(&mut self, key: Key) {
        if self.0.len() == MOST_IN_FLIGHT {
            self.0.pop_front();
        }
        self.0.push_back(key);
    }

    fn remove(&mut self, key: Key) -> bool {
        let at = self.0.iter().rposition(|&it| it == key);
        at.and_then(|at| self.0.remove(at)).is_some()
    }
}

/// What earlier events say of later ones.
#[derive(Default)]
pub(super) struct Events {
    issued: Recent,
    requeued: Recent,
    /// The sectors appended to each zone since its reset, by the zone's first.
    appended: BTreeMap<(Device, Stage, u64), u64>,
}

impl Events {
    /// Whether the request has been counted at this stage, or the event is of none.
    fn is_repeat(&mut self, event: Event, key: Key) -> bool {
        match event {
            Event::At(Stage::Queued) => false,
            Event::At(Stage::Inserted) => self.requeued.0.contains(&key),
            Event::At(Stage::Issued) => {
                self.issued.add(key);
                self.requeued.remove(key)
            }
            Event::At(Stage::Completed) => {
                self.issued.remove(key);
                false
            }
            // A busy driver also gives back requests whose issue it has not logged.
            Event::Requeued => {
                if self.issued.remove(key) {
                    self.requeued.add(key);
                }
                true
            }
        }
    }

    /// Where a request lands. Only an append's completion has its real address.
    fn start(&mut self, action: Action, stage: Stage, (device, start, sectors): Key) -> u64 {
        match action {
            Action::Append if stage != Stage::Completed => {
                if self.appended.len() == MOST_ZONES {
                    self.appended.clear();
                }
                let appended = self.appended.entry((device, stage, start)).or_default();
                let offset = std::mem::replace(appended, appended.saturating_add(sectors));
                return start.saturating_add(offset);
            }
            Action::ResetZone => drop(self.appended.remove(&(device, stage, start))),
            Action::ResetAllZones => self
                .appended
                .retain(|zone, _| (zone.0, zone.1) != (device, stage)),
            _ => {}
        }
        start
    }

    /// Gives `take` what an `event` asks.
    pub(super) fn give(
        &mut self,
        event: Event,
        record: Record<'_>,
        rwbs: Rwbs,
        (start, sectors): (u64, u64),
        take: impl FnMut(Record<'_>) -> Flow,
    ) -> Flow {
        let mut hasher = DefaultHasher::new();
        record.device.hash(&mut hasher);
        let device = hasher.finish();
        // A flush has no address, and is logged with 0 at one stage and -1 at another.
        let address = if rwbs.flush && sectors == 0 { 0 } else { start };
        let key = (device, address, sectors);
        match (self.is_repeat(event, key), event) {
            (false, Event::At(stage)) => {
                let start = self.start(rwbs.action, stage, key);
                rwbs.give(Record { stage, ..record }, (start, sectors), take)
            }
            _ => GO_ON,
        }
    }
}
