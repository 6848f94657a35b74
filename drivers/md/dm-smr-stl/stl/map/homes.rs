// SPDX-License-Identifier: GPL-2.0

//! The zone map: which zones hold each home, and how much of them is data.
//!
//! The length is the journal's, not the drive's. A write pointer also moves on a failed write, on a
//! finish, and on writes that a crash left unrecorded, and none of those may become data.

use super::commits::{Change, Stamp};
use super::fronts::Fronts;
use super::mapping::{Home, Pieces, ZoneMapping};
use crate::stl::base::{HomeId, Link, Memory, NoMemory, Sectors, Set, Table, ZoneId};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::plan::Plan;
use crate::stl::zone::Pool;

#[derive(Clone, Copy, Default)]
struct HomeEntry {
    zone: Link<ZoneId>,
    valid: Sectors,
    /// Its base is not one piece from the start, so [`Homes::pieces`] describes it.
    in_pieces: bool,
    has_front: bool,
    /// The transaction that holds its last change.
    stamp: Stamp,
}

pub(crate) struct Homes<M: Memory> {
    homes: Table<M, HomeId, HomeEntry>,
    /// Empty if the volume allows none.
    pieces: Table<M, HomeId, Pieces>,
    fronts: Fronts<M>,
    /// To be written in the next transaction.
    changed: Set<M, HomeId>,
    /// The same for the shadow. Empty if the volume has none.
    unshadowed: Set<M, HomeId>,
}

impl<M: Memory> Homes<M> {
    /// An empty map, for a table line that allows `fronts` fronts.
    pub(crate) fn new(memory: &M, plan: &Plan, fronts: u32) -> Result<Self, NoMemory> {
        let count = plan.homes as usize;
        Ok(Self {
            homes: Table::new(memory, count)?,
            pieces: Table::new(memory, if plan.in_pieces { count } else { 0 })?,
            fronts: Fronts::new(memory, count, fronts)?,
            changed: Set::new(memory, count)?,
            unshadowed: Set::new(memory, plan.shape.cache_dev.map_or(0, |_| count))?,
        })
    }

    pub(crate) fn fronts(&self) -> &Fronts<M> {
        &self.fronts
    }

    /// Allows no more than so many fronts.
    pub(crate) fn limit_fronts(&mut self, most: u32) {
        self.fronts.limit(most);
    }

    pub(crate) fn at(&self, home: HomeId) -> Home {
        let entry = self.homes.at(home);
        let base = entry.zone.get().map(|zone| ZoneMapping {
            zone,
            valid: entry.valid,
            pieces: if entry.in_pieces {
                self.pieces.at(home)
            } else {
                Pieces::plain(entry.valid)
            },
        });
        Home {
            base,
            front: entry.has_front.then(|| self.fronts.of(home)).flatten(),
        }
    }

    /// The transaction that holds a home's last change.
    pub(crate) fn stamp(&self, home: HomeId) -> Stamp {
        self.homes.at(home).stamp
    }

    /// Changes a home's entry, at a time when the host has written `now` sectors. In `zones`, maps
    /// the zones that the home gains and retires those that it loses.
    pub(crate) fn replace(
        &mut self,
        home: HomeId,
        new: Home,
        change: Change,
        now: Sectors,
        zones: &mut Pool<M>,
    ) {
        let old = self.at(home);
        for mapping in old.mappings().filter(|it| !new.has(it.zone)) {
            zones.retire(mapping.zone);
        }
        for mapping in new.mappings().filter(|it| !old.has(it.zone)) {
            zones.map(mapping.zone);
        }
        self.set(home, new, change.stamp(), now);
        self.changed.insert(home);
        self.unshadowed.insert(home);
    }

    /// False if there is no room for its front.
    fn set(&mut self, home: HomeId, new: Home, stamp: Stamp, now: Sectors) -> bool {
        if self.homes.at(home).has_front {
            self.fronts.remove(home);
        }
        let scattered = new.base.filter(|base| !base.pieces.is_plain());
        if let Some(base) = scattered {
            self.pieces.set(home, base.pieces);
        }
        let entry = HomeEntry {
            zone: new.base.map(|base| base.zone).into(),
            valid: new.base.map_or(Sectors::ZERO, |base| base.valid),
            in_pieces: scattered.is_some(),
            has_front: new.front.is_some(),
            stamp,
        };
        self.homes.set(home, entry);
        new.front
            .is_none_or(|front| self.fronts.insert(home, front, now))
    }

    /// Empties an entry, ahead of replay.
    pub(crate) fn clear(&mut self, home: HomeId) {
        self.set(home, Home::default(), Stamp::default(), Sectors::ZERO);
        self.changed.remove(home);
    }

    /// How many homes the next transaction will name.
    pub(crate) fn changed(&self) -> u32 {
        self.changed.len()
    }

    /// Has a home written in a checkpoint, unless it is empty.
    pub(crate) fn include(&mut self, home: HomeId) {
        if self.homes.at(home).zone.get().is_some() {
            self.changed.insert(home);
        }
    }

    /// Writes changed entries from `cursor` on. Returns whether that was all of them.
    pub(crate) fn encode(&mut self, cursor: &mut HomeId, out: &mut Writer<'_>) -> bool {
        while let Some(home) = self.changed.next(*cursor) {
            if !super::record::encode(home, self.at(home), out) {
                return false;
            }
            self.changed.remove(home);
            *cursor = home;
        }
        true
    }

    /// The first home from `from` on that the shadow lacks, which in a `checkpoint` is any.
    pub(crate) fn next_for_shadow(&self, from: HomeId, checkpoint: bool) -> Option<HomeId> {
        match checkpoint {
            true => self.homes.get(from).map(|_| from),
            false => self.unshadowed.next(from),
        }
    }

    /// Writes such a home, unless it is empty in a `checkpoint`. False if there is no room.
    pub(crate) fn encode_for_shadow(
        &mut self,
        home: HomeId,
        checkpoint: bool,
        out: &mut Writer<'_>,
    ) -> bool {
        let entry = self.at(home);
        let done = (checkpoint && entry.base.is_none()) || super::record::encode(home, entry, out);
        // The other copy has had its checkpoint, or has yet to.
        if done && !checkpoint {
            self.unshadowed.remove(home);
        }
        done
    }

    /// Notes that a checkpoint of the shadow begins.
    pub(crate) fn clear_unshadowed(&mut self) {
        self.unshadowed.clear();
    }

    /// Sets an entry from a home's record, unless that is impossible. `now` is as for
    /// [`Homes::replace`].
    pub(crate) fn replay(&mut self, plan: &Plan, record: Record<'_>, now: Sectors) -> Option<()> {
        let Record::Home {
            home,
            zone,
            valid,
            more,
        } = record
        else {
            return None;
        };
        let new = super::record::decode(zone, valid, more)?;
        let is_sound = |ZoneMapping { valid, pieces, .. }: &ZoneMapping| {
            (plan.in_pieces || (pieces.is_plain() && new.front.is_none()))
                && (*valid..=plan.home_size()).contains(&pieces.end())
                && valid.remainder(plan.shape.block).is_zero()
                && pieces.are_aligned_to(plan.shape.block)
        };
        let sound =
            home.0 < plan.homes && new.mappings().all(is_sound) && new == new.cut(new.end());
        (sound && self.set(home, new, Stamp::default(), now)).then_some(())
    }
}
