// SPDX-License-Identifier: GPL-2.0

//! Layouts: where a write goes when it cannot go to its home's write pointer.
//!
//! The homes, the zone pool, the log, merging, pacing, discards and the order of requests are the
//! engine's. A layout adds a cache in front of the homes, and the policy for cleaning it. Some keep
//! all of their data themselves, and leave the homes empty.

mod adaptive;
mod blocks;
mod eregion;
mod mucache;
mod sblock;
mod vguard;

pub use adaptive::Adaptive;
pub use blocks::{Caveat, StrictAppend};
pub use eregion::ERegion;
pub(super) use mucache::slot_cost;
pub use mucache::MuCache;
pub use sblock::SBlock;
pub use vguard::VGuard;

use super::cleaner::Job;
use super::config::Config;
use super::engine::Pinned;
use super::error::Error;
use super::format::codec::Writer;
use super::format::record::Record;
use super::plan::Plan;
use super::platform::{Data, IoError, IoResult, NoMemory, Platform};
use super::runs::Stream;
use super::state::Core;
use super::task::Cx;
use super::units::{DiskSector, Extent, HomeId, Sectors, SlotId};

/// What one slot of μCache takes.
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

/// How many places for allocation blocks are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// With data.
    pub readable: u32,
    /// Free of any limit.
    pub writable: u32,
    /// Close behind data that will bear one write there.
    pub write_once: u32,
    /// Dead, or too close to data.
    pub not_writable: u32,
}

impl Space {
    /// Whether less than so many hundredths can be written.
    fn is_below(&self, percent: u32) -> bool {
        let open = u64::from(self.writable) + u64::from(self.write_once);
        let all = open + u64::from(self.readable) + u64::from(self.not_writable);
        open * 100 < all.saturating_mul(percent.into())
    }
}

/// How full the cache is, in units.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub(super) total: u32,
    pub(super) used: u32,
    pub(super) free: u32,
    /// Given up, and free after the next commit.
    pub(super) releasing: u32,
    /// How many entries of an extent map are used, and how many it has.
    pub(super) entries: Option<(u32, u32)>,
    pub(super) space: Option<Space>,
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

/// A run on the disk, which is pinned.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    pub(super) at: DiskSector,
    pub(super) len: Sectors,
    pub(super) pinned: Pinned,
}

/// Where to read the start of an extent.
#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    /// In the cache.
    Cache(Hit),
    /// In the place that the layout has for it outside the cache.
    Native(Hit),
    /// So much of it is at home.
    Home(Sectors),
    /// Nowhere that can be trusted.
    Lost,
}

/// A layout's state, which lives under the engine's lock, and its part in each task's work.
///
/// A method that takes an extent deals with as much of its start as it can in a short time, and
/// with no more than one home.
pub trait Layout<P: Platform>: Sized + Send {
    /// Whether two writes to one unit must wait for each other, even if they share no sector.
    const WHOLE_UNITS: bool;

    /// Allocates the tables and buffers.
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory>;
    /// How full the cache is.
    fn usage(&self) -> Usage;
    /// Whether cleaning is needed to keep one part in `share` of the cache free.
    fn is_short(&self, share: u32) -> bool;

    /// Whether the start of an extent is cached.
    fn lookup(&self, extent: Extent) -> Run;
    /// Routes a read.
    fn read(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup;
    /// How much of a read's start is for [`Layout::serve_read`], if any. It sees every read.
    fn defer_read(&mut self, _extent: Extent) -> Option<Sectors> {
        None
    }
    /// Gives such a read its data.
    async fn serve_read(_cx: Cx<'_, P, Self>, _request: &mut P::Request) -> IoResult {
        Err(IoError)
    }
    /// Routes the start of a write, if all of it can go in place without changing any map.
    fn write(&mut self, _core: &mut Core<P>, _extent: Extent, _fua: bool) -> Option<Hit> {
        None
    }
    /// Ends a [`Hit`] in a slot. Returns whether a task may be waiting for that.
    fn unpin(&mut self, _core: &mut Core<P>, _slot: SlotId, _written: bool) -> bool {
        false
    }
    /// Writes as much of a claimed extent's start as can do without the cache.
    async fn bypass(
        _cx: Cx<'_, P, Self>,
        _extent: Extent,
        _data: Data<'_, P>,
        _stream: &mut Option<Stream>,
    ) -> IoResult<Sectors> {
        Ok(Sectors::ZERO)
    }
    /// Writes the start of a claimed extent to the cache, and says whether it was there before.
    async fn store(cx: Cx<'_, P, Self>, extent: Extent, data: Data<'_, P>) -> IoResult<Run>;
    /// Drops a unit from the cache, if it is there. It lies in an extent that is all `gone`.
    fn forget(&mut self, core: &mut Core<P>, unit: Extent, gone: Extent);

    /// Takes one step of cleaning.
    async fn clean(cx: Cx<'_, P, Self>, job: Job, buffer: &mut P::Buffer);
    /// The first home from `from` on that has anything cached.
    fn next_cached_home(&self, from: HomeId) -> Option<HomeId>;

    /// Tries to see to it that a flush of the disk alone makes the layout's changes durable.
    fn promise(&mut self, _core: &Core<P>) -> bool {
        true
    }
    /// How many blocks its records take in the next transaction.
    fn changed_blocks(&self) -> u32;
    /// Starts a checkpoint while the maps still change, unless that is not worth it.
    fn begin_ahead(&mut self) -> bool {
        false
    }
    /// Writes more of that. What changes afterwards is written again. Returns whether that was the last.
    fn encode_ahead(&mut self, _out: &mut Writer<'_>) -> bool {
        true
    }
    /// Starts a transaction.
    fn begin_commit(&mut self, checkpoint: bool);
    /// Writes more of its records. Returns whether that was the last.
    fn encode(&mut self, out: &mut Writer<'_>) -> bool;
    /// Ends a transaction, which is now durable.
    fn committed(cx: Cx<'_, P, Self>);

    /// Empties the cache's map, ahead of replay.
    fn clear(cx: Cx<'_, P, Self>);
    /// Applies a record of the log, unless it is impossible.
    fn replay(&mut self, record: Record<'_>) -> Option<()>;
    /// Takes the zones that the log gives it. False if it cannot have one of them.
    fn adopt_zones(_cx: Cx<'_, P, Self>) -> bool {
        true
    }
    /// Checks the replayed map, and adds what the log lacks unless the stop was `clean`.
    async fn recover(cx: Cx<'_, P, Self>, clean: bool) -> Result<(), Error>;
}

/// A layout that cleans by merging its cache into the homes.
pub trait Merging<P: Platform>: Layout<P> {
    /// How much of an extent's start the cache has no entry for.
    fn absent(&self, extent: Extent) -> Sectors;
    /// How much of an extent's start may go to its home, whatever the cache holds of it.
    fn appendable(&self, extent: Extent) -> Sectors {
        self.absent(extent)
    }
    /// Drops what the cache holds of such a write.
    fn appended(&mut self, _core: &mut Core<P>, _extent: Extent) {}
    /// The home that is most worth cleaning, of those that are not stuck.
    fn victim(cx: Cx<'_, P, Self>, share: u32) -> Option<HomeId>;
    /// Sets the pace of writers for a merge.
    fn begin_merge(&mut self, core: &mut Core<P>, _home: HomeId) {
        core.cleaner.pacing.begin((self.usage().room() / 2).into());
    }
    /// Lets them go on, as the merge comes to the chunk with which so much is `done`.
    async fn before_chunk(cx: Cx<'_, P, Self>, done: Sectors, total: Sectors) {
        cx.with(|s| s.core.cleaner.pacing.advance(done.0, total.0));
    }
    /// Routes a merge's read, and marks what starts there as copied. If `firm`, it is `None` until
    /// the writes in flight that would take the mark off have ended.
    fn destage(&mut self, core: &mut Core<P>, extent: Extent, firm: bool) -> Option<Lookup>;
    /// Reads what that has just found at the start of an extent, and returns its length.
    async fn fetch(
        cx: Cx<'_, P, Self>,
        _extent: Extent,
        found: Lookup,
        into: &mut P::Buffer,
        at: Sectors,
    ) -> IoResult<Sectors> {
        cx.fetch(found, into, at).await
    }
    /// Drops what is still marked, and lies wholly in a part of a unit. Returns whether there was any.
    fn evict(&mut self, core: &mut Core<P>, part: Extent) -> bool;
}
