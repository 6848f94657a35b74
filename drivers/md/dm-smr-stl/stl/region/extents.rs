// SPDX-License-Identifier: GPL-2.0

//! The extent map: where in the log the latest copy of each sector lies.
//!
//! Its entries come from a table of fixed size. Those of one home form a treap, a search tree that
//! is also a heap by a hash of the entry's number, and so stays shallow. Nothing here recurses.
//! No two extents overlap, and none crosses from one unit into the next.
//!
//! An entry of zeros needs no offset, so it has its length in that field, and 0 in its own.

use super::rings::LogAddress;
use crate::stl::base::{
    EntryId, Extent, Field, HomeId, HostSector, Id, Link, Memory, NoMemory, Packed, Sectors,
    SegmentId, Set, Table,
};
use crate::stl::map::Change;
use crate::stl::plan::{EntryFields, Plan};
use core::cmp::Ordering;
use core::ops::Range;

/// A run of the volume, and where it lies. An empty one stands for none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) extent: Extent,
    pub(crate) at: LogAddress,
}

impl Entry {
    pub(crate) fn is_zeros(self) -> bool {
        self.at == LogAddress::ZEROS
    }

    /// The part of the entry that lies within `extent`.
    pub(crate) fn part(self, extent: Extent) -> Self {
        let start = extent.start.max(self.extent.start);
        Self {
            extent: Extent::between(start, extent.end().min(self.extent.end())),
            at: self.at + (start - self.extent.start),
        }
    }
}

/// What the map holds of a home.
#[derive(Clone, Copy, Default)]
pub(crate) struct HomeTally {
    pub(crate) entries: u32,
    sectors: u32,
}

impl HomeTally {
    /// How much of the log they take.
    pub(crate) fn len(self) -> Sectors {
        Sectors(self.sectors.into())
    }
}

/// Something that points at an entry.
#[derive(Clone, Copy)]
enum Hook {
    Root(HomeId),
    Left(EntryId),
    Right(EntryId),
}

pub(crate) struct ExtentMap<M: Memory> {
    nodes: Packed<M, EntryId>,
    fields: EntryFields,
    tallies: Table<M, HomeId, HomeTally>,
    roots: Table<M, HomeId, Link<EntryId>>,
    home_size: Sectors,
    /// Random, so that no journal can be made to give deep trees.
    salt: u64,
    /// The free entries, linked by their left children.
    free: Link<EntryId>,
    live: Set<M, EntryId>,
    /// To be written in the next transaction.
    changed: Set<M, EntryId>,
    /// Copied by the cleaner, and not written since.
    destaged: Set<M, EntryId>,
    /// The homes that have any entries.
    homes: Set<M, HomeId>,
}

impl<M: Memory> ExtentMap<M> {
    /// An empty map. `salt` is a random number.
    pub(super) fn new(memory: &M, plan: &Plan, salt: u64) -> Result<Self, NoMemory> {
        let (entries, homes) = (plan.entries() as usize, plan.homes as usize);
        let fields = plan.entry_fields(plan.entries().into());
        Ok(Self {
            nodes: Packed::new(memory, entries, fields.offset)?,
            fields,
            tallies: Table::new(memory, homes)?,
            roots: Table::new(memory, homes)?,
            home_size: plan.home_size(),
            salt,
            free: Link::default(),
            live: Set::new(memory, entries)?,
            changed: Set::new(memory, entries)?,
            destaged: Set::new(memory, entries)?,
            homes: Set::new(memory, homes)?,
        })
    }

    fn priority(&self, id: EntryId) -> u64 {
        let mixed = (u64::from(id.0) ^ self.salt).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ (mixed >> 31)).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }

    pub(crate) fn total(&self) -> u32 {
        self.nodes.len() as u32
    }

    pub(crate) fn used(&self) -> u32 {
        self.live.len()
    }

    pub(crate) fn tally(&self, home: HomeId) -> HomeTally {
        self.tallies.at(home)
    }

    /// The first home from `from` on that has any entries.
    pub(super) fn next_home(&self, from: HomeId) -> Option<HomeId> {
        self.homes.next(from)
    }

    /// The first live entry from `from` on.
    pub(super) fn next_live(&self, from: EntryId) -> Option<EntryId> {
        self.live.next(from)
    }

    /// The entries that the next transaction is to write.
    pub(super) fn changed(&self) -> &Set<M, EntryId> {
        &self.changed
    }

    /// Has every live entry written again, for a checkpoint.
    pub(super) fn mark_all_changed(&mut self) {
        self.changed.extend(&self.live);
    }

    /// Notes that an entry is in the transaction that is being written.
    pub(super) fn mark_encoded(&mut self, id: EntryId) {
        self.changed.remove(id);
    }

    /// Whether the cleaner has copied an entry, and it has not been written since.
    pub(super) fn is_destaged(&self, id: EntryId) -> bool {
        self.destaged.contains(id)
    }

    pub(super) fn set_destaged(&mut self, id: EntryId, destaged: bool) {
        self.destaged.put(id, destaged);
    }

    /// Adds an entry to its home's tally if `sign` is 1, or takes it out if -1.
    fn count(&mut self, id: EntryId, sign: i32) {
        let (start, len) = (self.extent(id).start, self.len_in_log(id));
        self.tallies.edit(self.home_of(start), |tally| {
            tally.entries = tally.entries.wrapping_add_signed(sign);
            tally.sectors = tally
                .sectors
                .wrapping_add_signed(sign.wrapping_mul(len.0 as i32));
        });
    }

    pub(crate) fn room(&self) -> u32 {
        self.total().saturating_sub(self.live.len())
    }

    pub(crate) fn home_of(&self, sector: HostSector) -> HomeId {
        HomeId(sector.offset().count(self.home_size) as u32)
    }

    fn len_in_log(&self, id: EntryId) -> Sectors {
        Sectors(self.nodes.get(id, self.fields.len))
    }

    fn extent(&self, id: EntryId) -> Extent {
        Extent {
            start: HostSector(self.nodes.get(id, self.fields.start)),
            len: match self.len_in_log(id) {
                Sectors::ZERO => Sectors(self.nodes.get(id, self.fields.offset)),
                len => len,
            },
        }
    }

    fn segment(&self, id: EntryId) -> SegmentId {
        SegmentId(self.nodes.get(id, self.fields.segment) as u32)
    }

    #[inline(never)]
    pub(crate) fn at(&self, id: EntryId) -> Entry {
        let extent = self.extent(id);
        let at = match extent.len == self.len_in_log(id) {
            true => LogAddress {
                segment: self.segment(id),
                offset: Sectors(self.nodes.get(id, self.fields.offset)),
            },
            false => LogAddress::ZEROS,
        };
        Entry { extent, at }
    }

    /// The live entries among `ids` that lie in `segment`.
    pub(crate) fn in_segment(
        &self,
        segment: SegmentId,
        ids: Range<u32>,
    ) -> impl Iterator<Item = EntryId> + '_ {
        let any = self
            .live
            .next(EntryId(ids.start))
            .is_some_and(|id| id.0 < ids.end);
        let mut rows = ids.start as usize..if any { ids.end as usize } else { 0 };
        let next = move || {
            self.nodes
                .find(&mut rows, self.fields.segment, segment.0.into())
        };
        core::iter::from_fn(next).filter(|&id| !self.len_in_log(id).is_zero())
    }

    /// Sets an entry's value, and leaves the trees as they are. Returns whether the map can hold
    /// it.
    pub(super) fn load(&mut self, id: EntryId, Entry { extent, at }: Entry) -> bool {
        let EntryFields {
            start,
            len,
            segment,
            offset,
            ..
        } = self.fields;
        let (len_in_log, at) = match at {
            _ if extent.is_empty() => Default::default(),
            LogAddress::ZEROS => (Sectors::ZERO, LogAddress::default() + extent.len),
            _ => (extent.len, at),
        };
        let mut fits = id.0 < self.total();
        for (field, value) in [
            (start, extent.start.0),
            (len, len_in_log.0),
            (segment, at.segment.0.into()),
            (offset, at.offset.0),
        ] {
            self.nodes.set(id, field, value);
            fits &= field.holds(value);
        }
        fits
    }

    /// Changes a live entry to one that has the same neighbours.
    pub(super) fn replace(&mut self, id: EntryId, entry: Entry, _: Change) {
        self.count(id, -1);
        self.load(id, entry);
        self.count(id, 1);
        self.changed.insert(id);
    }

    #[inline(always)]
    fn child(&self, id: EntryId, side: Field) -> Option<EntryId> {
        (self.nodes.get(id, side) as u32)
            .checked_sub(1)
            .map(EntryId)
    }

    fn get(&self, hook: Hook) -> Option<EntryId> {
        match hook {
            Hook::Root(home) => self.roots.at(home).get(),
            Hook::Left(id) => self.child(id, self.fields.left),
            Hook::Right(id) => self.child(id, self.fields.right),
        }
    }

    fn set(&mut self, hook: Hook, to: Option<EntryId>) {
        let link = to.map_or(0, |id| u64::from(id.0) + 1);
        match hook {
            Hook::Root(home) => self.roots.set(home, to.into()),
            Hook::Left(id) => self.nodes.set(id, self.fields.left, link),
            Hook::Right(id) => self.nodes.set(id, self.fields.right, link),
        }
    }

    /// The side of an entry on which a sector lies.
    fn towards(&self, id: EntryId, sector: HostSector) -> Hook {
        if sector < self.extent(id).start {
            Hook::Left(id)
        } else {
            Hook::Right(id)
        }
    }

    /// The first entry that overlaps an extent, in the home where that starts.
    pub(crate) fn first_in(&self, extent: Extent) -> Option<EntryId> {
        let mut next = self.roots.at(self.home_of(extent.start)).get();
        // The last entry that starts no later than the extent, and the one that follows it.
        let (mut before, mut after) = (None, None);
        while let Some(id) = next {
            let side = match self.nodes.get(id, self.fields.start).cmp(&extent.start.0) {
                Ordering::Equal => return (!extent.is_empty()).then_some(id),
                Ordering::Less => {
                    before = next;
                    self.fields.right
                }
                Ordering::Greater => {
                    after = next;
                    self.fields.left
                }
            };
            next = self.child(id, side);
        }
        let overlaps = |id: &EntryId| !extent.is_empty() && self.extent(*id).overlaps(extent);
        before.filter(overlaps).or_else(|| after.filter(overlaps))
    }

    /// Adds an entry that overlaps no other, if there is room.
    pub(super) fn add(&mut self, entry: Entry, _: Change) -> Option<EntryId> {
        let id = self.free.get()?;
        self.free = self.get(Hook::Left(id)).into();
        self.load(id, entry);
        self.changed.insert(id);
        self.link(id);
        Some(id)
    }

    /// Puts a loaded entry in its tree.
    pub(super) fn link(&mut self, id: EntryId) {
        let start = self.extent(id).start;
        let home = self.home_of(start);
        let mut hook = Hook::Root(home);
        while let Some(above) = self
            .get(hook)
            .filter(|&it| self.priority(it) > self.priority(id))
        {
            hook = self.towards(above, start);
        }
        // What hung there is split between the new entry's two sides.
        let mut rest = self.get(hook);
        self.set(hook, Some(id));
        let (mut before, mut after) = (Hook::Left(id), Hook::Right(id));
        while let Some(below) = rest {
            let next = self.towards(below, start);
            let side = match next {
                Hook::Right(_) => &mut before,
                _ => &mut after,
            };
            self.set(core::mem::replace(side, next), Some(below));
            rest = self.get(next);
        }
        self.set(before, None);
        self.set(after, None);
        self.count(id, 1);
        self.live.insert(id);
        self.homes.insert(home);
    }

    pub(super) fn remove(&mut self, id: EntryId, _: Change) {
        let start = self.extent(id).start;
        let home = self.home_of(start);
        let mut hook = Hook::Root(home);
        while let Some(above) = self.get(hook).filter(|&it| it != id) {
            hook = self.towards(above, start);
        }
        // Its two sides are zipped together in its place.
        let (mut before, mut after) = (self.get(Hook::Left(id)), self.get(Hook::Right(id)));
        while let (Some(left), Some(right)) = (before, after) {
            if self.priority(left) > self.priority(right) {
                self.set(hook, before);
                hook = Hook::Right(left);
                before = self.get(hook);
            } else {
                self.set(hook, after);
                hook = Hook::Left(right);
                after = self.get(hook);
            }
        }
        self.set(hook, before.or(after));
        if self.get(Hook::Root(home)).is_none() {
            self.homes.remove(home);
        }
        self.count(id, -1);
        self.changed.insert(id);
        self.set_free(id);
    }

    pub(super) fn set_free(&mut self, id: EntryId) {
        self.load(id, Entry::default());
        self.set(Hook::Left(id), self.free.get());
        self.free = Some(id).into();
        self.live.remove(id);
        self.destaged.remove(id);
    }

    /// Empties one position of every table, ahead of replay.
    pub(super) fn clear(&mut self, index: usize) {
        let (id, home) = (EntryId::from_index(index), HomeId::from_index(index));
        self.load(id, Entry::default());
        self.tallies.set(home, HomeTally::default());
        self.live.remove(id);
        self.changed.remove(id);
        self.destaged.remove(id);
        self.roots.set(home, Link::default());
        self.homes.remove(home);
        self.free = Link::default();
    }
}
