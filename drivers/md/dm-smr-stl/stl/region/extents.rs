// SPDX-License-Identifier: GPL-2.0

//! The extent map: where in the E-region the latest copy of each sector lies.
//!
//! Its entries come from a table of fixed size. Those of one home form a treap, a search tree that
//! is also a heap by a hash of the entry's number, and so stays shallow. Nothing here recurses.
//! No two extents overlap, and none crosses from one unit into the next.

use super::rings::Spot;
use crate::stl::format::record::{pack, unpack};
use crate::stl::plan::Plan;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::tables::{Link, Set, Table};
use crate::stl::units::{EntryId, Extent, HomeId, HostSector, Id, Sectors, ZoneId};

/// The memory of one entry, its bits in the sets included.
///
/// It turns `map_size` into entries, so it is a figure rather than a `size_of`.
pub(crate) const ENTRY_MEMORY: u64 = 25;
const _: () = assert!(size_of::<Node>() < ENTRY_MEMORY as usize);

/// A run of the volume, and where it lies. An empty one stands for none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) extent: Extent,
    pub(crate) spot: Spot,
}

impl Entry {
    /// The part that holds some of its sectors.
    pub(crate) fn part(self, extent: Extent) -> Self {
        let start = extent.start.max(self.extent.start);
        Self {
            extent: Extent::between(start, extent.end().min(self.extent.end())),
            spot: self.spot + (start - self.extent.start),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Node {
    packed: u64,
    zone: ZoneId,
    offset: u32,
    children: [Link<EntryId>; 2],
}

/// Something that points at an entry.
#[derive(Clone, Copy)]
enum Hook {
    Root(HomeId),
    Left(EntryId),
    Right(EntryId),
}

pub(crate) struct Extents<P: Platform> {
    nodes: Table<P, EntryId, Node>,
    roots: Table<P, HomeId, Link<EntryId>>,
    home_size: Sectors,
    /// Random, so that no log can be made to give deep trees.
    salt: u64,
    /// Linked by their left children.
    free: Link<EntryId>,
    pub(super) live: Set<P, EntryId>,
    /// To be written in the next transaction.
    pub(super) changed: Set<P, EntryId>,
    /// Copied by the cleaner, and not written since.
    pub(super) destaged: Set<P, EntryId>,
    /// Those with any entries.
    pub(super) homes: Set<P, HomeId>,
}

impl<P: Platform> Extents<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let (entries, homes) = (plan.slots as usize, plan.homes as usize);
        Ok(Self {
            nodes: Table::new(platform, entries)?,
            roots: Table::new(platform, homes)?,
            home_size: plan.home_size(),
            salt: platform.random(),
            free: Link::default(),
            live: Set::new(platform, entries)?,
            changed: Set::new(platform, entries)?,
            destaged: Set::new(platform, entries)?,
            homes: Set::new(platform, homes)?,
        })
    }

    fn priority(&self, id: EntryId) -> u64 {
        let mixed = (u64::from(id.0) ^ self.salt).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ (mixed >> 31)).wrapping_mul(0xd6e8_feb8_6659_fd93)
    }

    pub(super) fn total(&self) -> u32 {
        self.nodes.len() as u32
    }

    pub(super) fn room(&self) -> u32 {
        self.total().saturating_sub(self.live.len())
    }

    pub(crate) fn home_of(&self, sector: HostSector) -> HomeId {
        HomeId(sector.offset().count(self.home_size) as u32)
    }

    pub(crate) fn at(&self, id: EntryId) -> Entry {
        let node = self.nodes.at(id);
        Entry {
            extent: unpack(node.packed),
            spot: Spot {
                zone: node.zone,
                offset: Sectors(node.offset.into()),
            },
        }
    }

    /// Sets an entry's value, and leaves the trees as they are.
    pub(super) fn load(&mut self, id: EntryId, Entry { extent, spot }: Entry) {
        self.nodes.edit(id, |node| {
            node.packed = pack(extent);
            (node.zone, node.offset) = (spot.zone, spot.offset.0 as u32);
        });
    }

    /// Changes a live entry to one that has the same neighbours.
    pub(super) fn change(&mut self, id: EntryId, entry: Entry) {
        self.load(id, entry);
        self.changed.insert(id);
    }

    fn get(&self, hook: Hook) -> Option<EntryId> {
        match hook {
            Hook::Root(home) => self.roots.at(home),
            Hook::Left(id) => self.nodes.at(id).children[0],
            Hook::Right(id) => self.nodes.at(id).children[1],
        }
        .get()
    }

    fn set(&mut self, hook: Hook, to: Option<EntryId>) {
        match hook {
            Hook::Root(home) => self.roots.set(home, to.into()),
            Hook::Left(id) => self.nodes.edit(id, |node| node.children[0] = to.into()),
            Hook::Right(id) => self.nodes.edit(id, |node| node.children[1] = to.into()),
        }
    }

    /// The side of an entry on which a sector lies.
    fn towards(&self, id: EntryId, sector: HostSector) -> Hook {
        if sector < self.at(id).extent.start {
            Hook::Left(id)
        } else {
            Hook::Right(id)
        }
    }

    /// The first entry that overlaps an extent, in the home where that starts.
    pub(crate) fn first_in(&self, extent: Extent) -> Option<EntryId> {
        let mut hook = Hook::Root(self.home_of(extent.start));
        let mut found = None;
        while let Some(id) = self.get(hook) {
            hook = Hook::Right(id);
            if self.at(id).extent.end() > extent.start {
                (found, hook) = (Some(id), Hook::Left(id));
            }
        }
        found.filter(|&id| !extent.is_empty() && self.at(id).extent.overlaps(extent))
    }

    /// Adds an entry that overlaps no other, if there is room.
    pub(super) fn add(&mut self, entry: Entry) -> Option<EntryId> {
        let id = self.free.get()?;
        self.free = self.get(Hook::Left(id)).into();
        self.change(id, entry);
        self.link(id);
        Some(id)
    }

    /// Puts a loaded entry in its tree.
    pub(super) fn link(&mut self, id: EntryId) {
        let start = self.at(id).extent.start;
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
        self.live.insert(id);
        self.homes.insert(home);
    }

    pub(super) fn remove(&mut self, id: EntryId) {
        let start = self.at(id).extent.start;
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
        self.changed.insert(id);
        self.set_free(id);
    }

    pub(super) fn set_free(&mut self, id: EntryId) {
        self.nodes.set(id, Node::default());
        self.set(Hook::Left(id), self.free.get());
        self.free = Some(id).into();
        self.live.remove(id);
        self.destaged.remove(id);
    }

    /// Empties one position of every table, ahead of replay.
    pub(super) fn clear(&mut self, index: usize) {
        let (id, home) = (EntryId::from_index(index), HomeId::from_index(index));
        self.nodes.set(id, Node::default());
        self.live.remove(id);
        self.changed.remove(id);
        self.destaged.remove(id);
        self.roots.set(home, Link::default());
        self.homes.remove(home);
        self.free = Link::default();
    }
}
