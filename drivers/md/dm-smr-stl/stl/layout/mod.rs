// SPDX-License-Identifier: GPL-2.0

//! Layouts: where a write goes when it cannot go to its home's write pointer.
//!
//! The homes, the zone pool, the log, merging, pacing, discards and the order of requests are the
//! engine's. A layout adds a cache in front of the homes, and the policy for cleaning it.

mod mucache;

pub use mucache::MuCache;

use super::config::{Config, LayoutKind};
use super::error::Error;
use super::format::codec::Writer;
use super::format::record::Record;
use super::plan::{Params, Plan};
use super::platform::{Data, IoResult, NoMemory, Platform};
use super::state::Core;
use super::task::Cx;
use super::units::{DiskSector, Extent, HomeId, Sectors, SlotId};

/// What one slot of a layout's cache takes.
#[derive(Clone, Copy, Debug)]
pub struct SlotCost {
    /// On the disk.
    pub disk: Sectors,
    /// In memory, in bytes.
    pub memory: usize,
    /// In the log, in bytes.
    pub record: usize,
    /// How many slots hold no data even when the cache is full.
    pub idle: u64,
}

pub(super) fn slot_cost(params: &Params, block: Sectors) -> SlotCost {
    match params.layout {
        LayoutKind::MuCache => mucache::slot_cost(params, block),
    }
}

/// How full the cache is, in slots.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub(super) total: u32,
    pub(super) used: u32,
    pub(super) free: u32,
    /// Given up, and free after the next commit.
    pub(super) releasing: u32,
}

impl Usage {
    /// What can be had without cleaning.
    pub(super) fn room(&self) -> u32 {
        self.free.saturating_add(self.releasing)
    }
}

/// The start of an extent, as far as it is all in the cache or all not. It is never empty.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub(super) len: Sectors,
    pub(super) cached: bool,
}

/// A run in the cache, whose slot is pinned.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    pub(super) at: DiskSector,
    pub(super) len: Sectors,
    pub(super) slot: SlotId,
}

/// Where to read the start of an extent.
#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    /// In the cache.
    Cache(Hit),
    /// So much of it is at home.
    Home(Sectors),
}

/// A layout's state, which lives under the engine's lock, and its part in each task's work.
///
/// A method that takes an extent deals with as much of its start as it can in a short time, and
/// with no more than one home.
pub trait Layout<P: Platform>: Sized + Send {
    /// Allocates the tables and buffers.
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory>;
    /// How full the cache is.
    fn usage(&self) -> Usage;

    /// Whether the start of an extent is cached.
    fn lookup(&self, extent: Extent) -> Run;
    /// How much of an extent's start touches no cached unit.
    fn absent(&self, extent: Extent) -> Sectors;
    /// Routes a read. `None` if the data cannot be trusted.
    fn read(&mut self, core: &Core<P>, extent: Extent) -> Option<Lookup>;
    /// Routes the start of a write, if all of it can go in place without changing any map.
    fn write(&mut self, core: &mut Core<P>, extent: Extent, fua: bool) -> Option<Hit>;
    /// Ends a [`Hit`]. Returns whether that freed the slot.
    fn unpin(&mut self, slot: SlotId, written: bool) -> bool;
    /// Writes the start of a claimed extent to the cache, and says whether it was there before.
    async fn store(cx: Cx<'_, P, Self>, extent: Extent, data: Data<'_, P>) -> IoResult<Run>;
    /// Drops a unit from the cache, if it is there.
    fn forget(&mut self, core: &mut Core<P>, unit: Extent);

    /// The home that is most worth cleaning, of those that are not stuck.
    fn victim(cx: Cx<'_, P, Self>) -> Option<HomeId>;
    /// The first home from `from` on that has anything cached.
    fn next_cached_home(&self, from: HomeId) -> Option<HomeId>;
    /// Routes a merge's read, and marks a unit that starts there as copied. If `firm`, it is `None`
    /// until the writes in flight to that unit have ended.
    fn destage(&mut self, extent: Extent, firm: bool) -> Option<Lookup>;
    /// Drops a unit if nothing has been written to it since it was marked. Returns whether it did.
    fn evict(&mut self, core: &mut Core<P>, unit: Extent) -> bool;

    /// Tries to see to it that a flush of the disk alone makes the layout's changes durable.
    fn promise(&mut self, core: &Core<P>) -> bool;
    /// How many slots the next transaction names.
    fn changed(&self) -> u32;
    /// Starts a transaction.
    fn begin_commit(&mut self, checkpoint: bool);
    /// Writes more of its records. Returns whether that was the last.
    fn encode(&mut self, out: &mut Writer<'_>) -> bool;
    /// Releases a slot that the transaction now durable freed. False if there was none left.
    fn release_one(&mut self) -> bool;

    /// Empties the cache's map, ahead of replay.
    fn clear(cx: Cx<'_, P, Self>);
    /// Applies a record of the log.
    fn replay(&mut self, record: Record<'_>) -> Result<(), Error>;
    /// Checks the replayed map, and adds what the log lacks unless the stop was `clean`.
    async fn recover(cx: Cx<'_, P, Self>, clean: bool) -> Result<(), Error>;
}
