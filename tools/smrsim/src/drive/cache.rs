// SPDX-License-Identifier: GPL-2.0

//! The volatile cache: the changes that a power cut may still undo.
//!
//! The media and the zones always show what a read would see. A cut takes back every change that is
//! listed here, then makes some of them again.

use super::media::Media;
use super::sector::Sector;
use super::spec::Spec;
use super::zones::Zones;
use super::Ticket;
use fastrand::Rng;
use std::collections::{BTreeMap, VecDeque};

/// How much of the cache reaches the platters as the power fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survival {
    /// Nothing.
    Nothing,
    /// All of it, and all that is in flight.
    Everything,
    /// Each change has so many chances in 256, and may be torn.
    Chance(u8),
}

impl Survival {
    pub(super) fn keeps(self, rng: &mut Rng) -> bool {
        match self {
            Self::Nothing => false,
            Self::Everything => true,
            Self::Chance(chance) => rng.u8(..) < chance,
        }
    }

    /// The chances in 256 that a write is torn, for one cut.
    pub(super) fn tearing(self, rng: &mut Rng) -> u8 {
        match self {
            Self::Nothing | Self::Everything => 0,
            Self::Chance(_) => [16, 64, 240][rng.usize(..3)],
        }
    }
}

/// A write, or a move of a write pointer, or both.
#[derive(Clone)]
pub(super) struct Change {
    pub(super) ticket: Ticket,
    pub(super) zone: u32,
    pub(super) start: u64,
    pub(super) old: Vec<Sector>,
    pub(super) new: Vec<Sector>,
    /// Where the write pointer was before, in a sequential zone.
    pub(super) pointer: u64,
    /// The first ticket that was given out after it completed.
    pub(super) completed: Option<Ticket>,
    pub(super) durable: bool,
}

#[derive(Clone, Default)]
pub(super) struct Cache {
    changes: VecDeque<Change>,
    /// Their size in sectors, each counting for one more than its data.
    held: u64,
}

impl Cache {
    pub(super) fn add(&mut self, change: Change, room: u64) {
        self.held += change.new.len() as u64 + 1;
        self.changes.push_back(change);
        while self.held > room {
            self.forget_oldest();
        }
    }

    pub(super) fn volatile(&self) -> impl Iterator<Item = &Change> {
        self.changes.iter().filter(|change| !change.durable)
    }

    fn forget_oldest(&mut self) {
        if let Some(change) = self.changes.pop_front() {
            self.held -= change.new.len() as u64 + 1;
        }
    }

    pub(super) fn complete(&mut self, ticket: Ticket, next: Ticket, fua: bool) {
        if let Some(change) = self.changes.iter_mut().rfind(|c| c.ticket == ticket) {
            change.completed = Some(next);
            change.durable |= fua;
        }
    }

    /// Makes durable what had completed when the flush with this ticket was submitted.
    pub(super) fn flush(&mut self, ticket: Ticket) {
        for change in &mut self.changes {
            change.durable |= change.completed.is_some_and(|next| next <= ticket);
        }
        while self.changes.front().is_some_and(|change| change.durable) {
            self.forget_oldest();
        }
    }

    pub(super) fn lose(self, mut cut: Cut<'_>) {
        let mut histories = BTreeMap::<u32, Vec<&Change>>::new();
        for change in self.changes.iter().rev() {
            cut.media.write(change.start, &change.old);
        }
        for change in &self.changes {
            if cut.spec.is_sequential(change.zone) {
                histories.entry(change.zone).or_default().push(change);
            } else {
                cut.land(change);
            }
        }
        // Zones that are active now go first: the others may then have what the limit leaves.
        let mut histories: Vec<_> = histories.into_iter().collect();
        histories.sort_by_key(|&(zone, _)| !cut.zones.is_partial(zone, cut.zones.written(zone)));
        for (zone, history) in histories {
            cut.rewind(zone, &history);
        }
    }
}

/// A power cut in progress.
pub(super) struct Cut<'a> {
    pub(super) spec: &'a Spec,
    pub(super) media: &'a mut Media,
    pub(super) zones: &'a mut Zones,
    pub(super) rng: &'a mut Rng,
    pub(super) survival: Survival,
    pub(super) tearing: u8,
}

impl Cut<'_> {
    fn tears(&mut self) -> bool {
        self.rng.u8(..) < self.tearing
    }

    /// Writes all of a change's data, none of it, or some of its blocks.
    fn land(&mut self, change: &Change) {
        if change.durable || !self.tears() {
            if change.durable || self.survival.keeps(self.rng) {
                self.media.write(change.start, &change.new);
            }
            return;
        }
        let granule = self.spec.granule_of(change.zone) as usize;
        let blocks = change.new.chunks(granule);
        let (manner, tear) = (self.rng.u8(..3), self.rng.usize(..=blocks.len()));
        for (index, block) in blocks.enumerate() {
            let lands = match manner {
                0 => index < tear,
                1 => index >= tear,
                _ => self.rng.bool(),
            };
            if lands {
                let start = change.start + (index * granule) as u64;
                self.media.write(start, block);
            }
        }
    }

    /// Takes a sequential zone back to some point of its history since the last durable change.
    fn rewind(&mut self, zone: u32, history: &[&Change]) {
        let safe = history.iter().rposition(|c| c.durable).map_or(0, |i| i + 1);
        let mut kept = safe;
        while kept < history.len() && self.survival.keeps(self.rng) {
            kept += 1;
        }
        let latest = self.zones.written(zone);
        let mut pointer = history.get(kept).map_or(latest, |lost| lost.pointer);
        let mut torn: &[Sector] = &[];
        if let Some(lost) = history.get(kept).filter(|_| self.tears()) {
            let granule = self.spec.write_granule as usize;
            torn = &lost.new[..self.rng.usize(..=lost.new.len() / granule) * granule];
            pointer += torn.len() as u64;
        }
        self.zones.set_pointer(zone, pointer);
        if self.spec.max_active != 0 && self.zones.active() > self.spec.max_active as usize {
            self.zones.set_pointer(zone, latest);
            kept = history.len();
        }
        let pointer_alone = self.tears();
        for (index, change) in history[..kept].iter().enumerate() {
            if index >= safe && pointer_alone {
                self.land(change);
            } else {
                self.media.write(change.start, &change.new);
            }
        }
        if let Some(lost) = history.get(kept) {
            self.media.write(lost.start, torn);
        }
    }
}
