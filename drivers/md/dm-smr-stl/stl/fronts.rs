// SPDX-License-Identifier: GPL-2.0

//! The homes that lie in two zones, because a stream is overwriting them.
//!
//! The stream fills a fresh zone, the home's *front*, which hides part of the old one. When it
//! hides all, it becomes the home. A front that its stream has left stays until its place is
//! needed, since the stream may come back; the cleaner then *closes* it, by copying the rest.
//!
//! Each front takes a spare zone, and never one of those that cleaning counts on.

use super::config::MAX_STREAMS;
use super::layers::Layer;
use super::plan::MIN_SPARE_ZONES;
use super::platform::{NoMemory, Platform};
use super::state::Core;
use super::units::{HomeId, Sectors};

/// A transaction may name new fronts before it ends the old ones.
const PLACES: usize = 2 * MAX_STREAMS as usize;
/// A front has been left once the host has written so many homes' worth elsewhere.
const STALE_HOMES: u64 = 4;

#[derive(Clone, Copy)]
struct Entry {
    home: HomeId,
    front: Layer,
    /// How much the host had written when it last changed.
    used_at: Sectors,
}

pub(super) struct Fronts<P: Platform> {
    entries: P::Array<Option<Entry>>,
    count: u32,
    /// How many are being written for the first time.
    pub(super) opening: u32,
    /// The reach of a stream that waits for one to be closed.
    pub(super) wanted: Sectors,
    /// How many the table line allows.
    most: u32,
}

impl<P: Platform> Fronts<P> {
    pub(super) fn new(platform: &P, most: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            entries: platform.array(PLACES)?,
            count: 0,
            opening: 0,
            wanted: Sectors::ZERO,
            most,
        })
    }

    pub(super) fn len(&self) -> u32 {
        self.count
    }

    fn iter(&self) -> impl Iterator<Item = &Entry> {
        let entries = self.entries.iter().flatten();
        (0..self.count).zip(entries).map(|(_, entry)| entry)
    }

    pub(super) fn of(&self, home: HomeId) -> Option<Layer> {
        self.iter().find(|it| it.home == home).map(|it| it.front)
    }

    /// The first home from `from` on that has one.
    pub(super) fn next(&self, from: HomeId) -> Option<HomeId> {
        self.iter().map(|it| it.home).filter(|&it| it >= from).min()
    }

    pub(super) fn remove(&mut self, home: HomeId) {
        for place in self.entries.iter_mut() {
            if place.take_if(|it| it.home == home).is_some() {
                self.count = self.count.saturating_sub(1);
            }
        }
    }

    /// Adds the front of a home that has none. False if there is no room.
    pub(super) fn insert(&mut self, home: HomeId, front: Layer, used_at: Sectors) -> bool {
        let Some(place) = self.entries.iter_mut().find(|place| place.is_none()) else {
            return false;
        };
        *place = Some(Entry {
            home,
            front,
            used_at,
        });
        self.count = self.count.saturating_add(1);
        true
    }
}

impl<P: Platform> Core<P> {
    fn allowed_fronts(&self) -> u32 {
        // If a front had to be finished for a ring's head or a merge, it could not go on.
        let others = self.plan.heads().saturating_add(1);
        let spare = self
            .zones
            .usable()
            .saturating_sub(self.plan.promised_zones());
        spare
            .saturating_sub(MIN_SPARE_ZONES)
            .min(self.homes.fronts.most)
            .min(self.zones.max_active().saturating_sub(others))
    }

    pub(super) fn may_open_front(&self) -> bool {
        let fronts = &self.homes.fronts;
        fronts.count.saturating_add(fronts.opening) < self.allowed_fronts()
    }

    /// The home whose front is to be closed: because it cannot go on, because there are too many,
    /// or for a stream with so much `reach`.
    pub(super) fn front_to_close(&self, reach: Sectors) -> Option<HomeId> {
        let (fronts, size) = (&self.homes.fronts, self.plan.home_size());
        let allowed = self.allowed_fronts();
        let prospect = |Entry {
                            home,
                            front,
                            used_at,
                        }: &Entry| {
            let tip = front.pieces.iter().last().unwrap_or_default().end();
            let is_left = || {
                front.pieces.hole_at(tip, size).is_none()
                    || self.counters.host_written - *used_at >= size.times(STALE_HOMES)
            };
            if !self.homes.appending.contains(*home) && !self.can_grow(front) {
                Prospect::Dead
            } else if (size - front.pieces.len()).times(2) <= reach && is_left() {
                Prospect::Left
            } else {
                Prospect::Live
            }
        };
        let readable = fronts.iter().filter(|it| !self.cleaner.is_stuck(it.home));
        let (prospect, _, home) = readable
            .map(|it| (prospect(it), it.used_at, it.home))
            .min()?;
        let due = match prospect {
            Prospect::Dead => true,
            Prospect::Left => !self.may_open_front(),
            Prospect::Live => fronts.count > allowed,
        };
        due.then_some(home)
    }
}

/// Whether a front will grow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Prospect {
    Dead,
    /// Its stream has run to the end of a hole or stopped long ago, and another can pay for the rest.
    Left,
    Live,
}
