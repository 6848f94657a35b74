// SPDX-License-Identifier: GPL-2.0

//! The homes that lie in two zones, because a stream is overwriting them.
//!
//! The stream fills a fresh zone, the home's *front*, which hides part of the old one. When it
//! hides all, it becomes the home. A front that its stream has left stays until its zone is
//! needed, since the stream may come back; the cleaner then *closes* it, by copying the rest.
//!
//! Each front takes a spare zone, and never one of those that cleaning counts on.

use super::mapping::ZoneMapping;
use crate::stl::base::{HomeId, Memory, NoMemory, Sectors};
use crate::stl::config::MAX_STREAMS;

/// A transaction may name new fronts before it ends the old ones.
const MAX_FRONTS: usize = 2 * MAX_STREAMS as usize;

#[derive(Clone, Copy)]
pub(crate) struct Front {
    pub(crate) home: HomeId,
    pub(crate) mapping: ZoneMapping,
    /// How much the host had written when it last changed.
    pub(crate) used_at: Sectors,
}

pub(crate) struct Fronts<M: Memory> {
    /// The first `count` are used.
    entries: M::Array<Option<Front>>,
    count: u32,
    most: u32,
}

impl<M: Memory> Fronts<M> {
    pub(super) fn new(memory: &M, homes: usize, most: u32) -> Result<Self, NoMemory> {
        Ok(Self {
            entries: memory.array(MAX_FRONTS.min(homes))?,
            count: 0,
            most,
        })
    }

    pub(crate) fn len(&self) -> u32 {
        self.count
    }

    pub(super) fn limit(&mut self, most: u32) {
        self.most = self.most.min(most);
    }

    /// How many the table line and the journal allow.
    pub(crate) fn most(&self) -> u32 {
        self.most
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Front> {
        let entries = self.entries.iter().flatten();
        (0..self.count).zip(entries).map(|(_, entry)| entry)
    }

    pub(super) fn of(&self, home: HomeId) -> Option<ZoneMapping> {
        self.iter().find(|it| it.home == home).map(|it| it.mapping)
    }

    /// The first home from `from` on that has one.
    pub(crate) fn next(&self, from: HomeId) -> Option<HomeId> {
        self.iter().map(|it| it.home).filter(|&it| it >= from).min()
    }

    pub(super) fn remove(&mut self, home: HomeId) {
        let Some(index) = self.iter().position(|it| it.home == home) else {
            return;
        };
        self.count = self.count.saturating_sub(1);
        let last = self.entries.get_mut(self.count as usize);
        let last = last.and_then(Option::take).filter(|it| it.home != home);
        if let Some(entry) = self.entries.get_mut(index) {
            *entry = last;
        }
    }

    /// Adds the front of a home that has none. False if there is no room.
    pub(super) fn insert(&mut self, home: HomeId, mapping: ZoneMapping, used_at: Sectors) -> bool {
        let Some(entry) = self.entries.get_mut(self.count as usize) else {
            return false;
        };
        *entry = Some(Front {
            home,
            mapping,
            used_at,
        });
        self.count = self.count.saturating_add(1);
        true
    }
}
