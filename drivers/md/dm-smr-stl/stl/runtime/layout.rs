// SPDX-License-Identifier: GPL-2.0

//! The traits that a layout fulfils, one for each part of the engine that calls it.
//!
//! A method with `self` runs under the lock. If it takes an extent, it deals with as much of the
//! start as it can in a short time, and with no more than one home. A function with a [`LayoutCx`]
//! runs in a task, and takes the lock as it needs.

use super::cx::LayoutCx;
use super::env::{Env, Transaction};
use super::usage::Usage;
use super::Runtime;
use crate::stl::base::{Error, Extent, HomeId, IoError, IoResult, NoMemory, Sectors, SegmentId};
use crate::stl::config::Config;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::map::{Hit, Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Pinned, Platform, Wake};

/// A layout: where a write goes when it cannot go to its home's write pointer.
pub trait Layout<P: Platform>:
    Routing<P> + Storing<P> + Cleanable<P> + Journaled<P> + Recoverable<P> + Send
{
    /// Allocates the tables and buffers.
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory>
    where
        Self: Sized;

    /// The layout itself, if its data goes on to the homes.
    fn merging(&mut self) -> Option<&mut dyn Merging<P>> {
        None
    }
}

/// For the fast path, which may run in an interrupt.
pub trait Routing<P: Platform> {
    /// Routes the start of a read.
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup;

    /// How much of a read's start is for [`Storing::serve_read`], if any. It sees every read.
    fn defer_read(&mut self, _extent: Extent) -> Option<Sectors> {
        None
    }

    /// Routes the start of a write, if all of it can go in place without changing any map.
    fn overwrite(&mut self, _env: &mut Env<P>, _extent: Extent, _fua: bool) -> Option<Hit> {
        None
    }

    /// Whether a write in place to a logical block may be in flight.
    fn is_overwriting(&mut self, _block: Extent) -> bool {
        false
    }

    /// Ends a [`Hit`] whose pin is the layout's own.
    fn unpin(&mut self, _env: &mut Env<P>, _pinned: Pinned) {}
}

/// How the workers treat writes to a layout.
#[derive(Clone, Copy)]
pub struct WriteRules {
    /// Two writes to one unit wait for each other, even if they share no sector.
    pub(crate) whole_units: bool,
    /// A write goes to its home's write pointer if it can. The layout must be [`Merging`].
    pub(crate) appends: bool,
}

/// For the workers and the reader, which serve the requests that the fast path defers.
pub trait Storing<P: Platform> {
    /// See [`WriteRules`].
    fn write_rules() -> WriteRules
    where
        Self: Sized;

    /// Whether the layout holds the start of an extent.
    fn lookup(&self, extent: Extent) -> Run;

    /// Writes the start of a claimed extent, and says whether it was in the cache before.
    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run>
    where
        Self: Sized + Send;

    /// Drops `unit`, if the layout holds it. It lies within `gone`, all of which is discarded.
    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, gone: Extent);

    /// Gives its data to a read that [`Routing::defer_read`] took.
    async fn serve_read<R: Runtime<P = P>>(
        _cx: &LayoutCx<'_, R, Self>,
        _request: &mut P::Request,
    ) -> IoResult
    where
        Self: Sized + Send,
    {
        Err(IoError)
    }
}

/// What the cleaner is to do.
#[derive(Clone, Copy)]
pub enum Job {
    /// Take a step towards having 1/`share` of the cache free.
    MakeRoom {
        /// See above.
        share: u32,
    },
    /// Empty the cache of what it holds of this home, and close any front.
    Drain(HomeId),
}

impl Job {
    pub(crate) fn makes_room(self) -> bool {
        matches!(self, Self::MakeRoom { .. })
    }
}

/// For the cleaner.
pub trait Cleanable<P: Platform> {
    /// How full the cache is.
    fn usage(&self) -> Usage;

    /// Whether cleaning is needed to keep 1/`share` of the cache free.
    fn is_short(&self, share: u32) -> bool;

    /// The first home from `from` on that has anything cached.
    fn next_cached_home(&self, from: HomeId) -> Option<HomeId>;

    /// In how many places the cache holds parts of a home. Only idle work asks.
    fn fragments(&self, _home: HomeId) -> u32 {
        0
    }

    /// Takes one step of cleaning, with a buffer of one chunk.
    async fn clean<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>, job: Job, buffer: &mut P::Buffer)
    where
        Self: Sized + Send;

    /// Lets writers go on, as a merge comes to the chunk that makes `done` of its `total` sectors.
    async fn before_chunk<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        done: Sectors,
        total: Sectors,
    ) where
        Self: Sized + Send,
    {
        cx.with(|_, env| env.pacing.advance(done.0, total.0));
    }

    /// Copies from memory what [`Merging::destage`] has `found` at the start of an extent, to
    /// offset `at` of a buffer, and returns its length. `None` if it must be read from the disk.
    async fn fetch_prefetched<R: Runtime<P = P>>(
        _cx: &LayoutCx<'_, R, Self>,
        _extent: &Extent,
        _found: &Lookup,
        _into: &mut P::Buffer,
        _at: Sectors,
    ) -> Option<Sectors>
    where
        Self: Sized + Send,
    {
        None
    }
}

/// For appends to the homes.
pub trait Appending<P: Platform> {
    /// How much of an extent's start the cache has no entry for.
    fn absent(&self, extent: Extent) -> Sectors;

    /// How much of an extent's start may go to its home, whatever the cache holds of it.
    fn appendable(&self, extent: Extent) -> Sectors {
        self.absent(extent)
    }

    /// Drops what the cache holds of such a write.
    fn appended(&mut self, _txn: &mut Transaction<'_, P>, _extent: Extent) {}
}

/// For merges of the cache into the homes.
pub trait Merging<P: Platform>: Layout<P> + Appending<P> {
    /// Sets the pace of writers for a merge. By default they get half of the room that is left.
    fn begin_merge(&mut self, env: &mut Env<P>, _home: HomeId) {
        env.pacing.begin((self.usage().room() / 2).into());
    }

    /// Routes a merge's read, and marks what starts there as copied. If the merge is `blocking`, it
    /// is `None` until the writes in flight that would take the mark off have ended.
    fn destage(&mut self, env: &mut Env<P>, extent: Extent, blocking: bool) -> Option<Lookup>;

    /// Drops what is still marked within `part` of a unit. Returns whether there was any.
    fn evict(&mut self, txn: &mut Transaction<'_, P>, part: Extent) -> bool;
}

/// For the committer.
pub trait Journaled<P: Platform> {
    /// Tries to see to it that a flush of the disk alone makes the layout's changes durable.
    fn promise(&mut self, _env: &Env<P>) -> bool {
        true
    }

    /// Notes that the flush which followed the last promise has ended.
    fn flushed(&mut self) {}

    /// How many blocks its records take in the next transaction.
    fn changed_blocks(&self) -> u32;

    /// Starts a checkpoint while the maps still change. False if that is not worth it.
    fn begin_ahead(&mut self) -> bool {
        false
    }

    /// Writes more of that checkpoint, and returns whether that was the last. What changes
    /// afterwards is written again.
    fn encode_ahead(&mut self, _out: &mut Writer<'_>) -> bool {
        true
    }

    /// Starts a transaction. A `checkpoint` holds every entry.
    fn begin_commit(&mut self, checkpoint: bool);

    /// Writes more of its records. Returns whether that was the last.
    fn encode(&mut self, out: &mut Writer<'_>) -> bool;

    /// Releases what the transaction freed, now that it is durable. The caller wakes the waiting
    /// tasks.
    fn committed<R: Runtime<P = P>>(_cx: &LayoutCx<'_, R, Self>)
    where
        Self: Sized + Send,
    {
    }
}

/// For a start, which calls these in this order.
pub trait Recoverable<P: Platform> {
    /// Empties the layout's maps.
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>)
    where
        Self: Sized + Send;

    /// Applies a record of the journal, unless it is impossible.
    fn replay(&mut self, record: Record<'_>) -> Option<()>;

    /// Takes the segments that the journal gives it. False if it cannot have one of them.
    fn adopt_segments<R: Runtime<P = P>>(_cx: &LayoutCx<'_, R, Self>) -> bool
    where
        Self: Sized + Send,
    {
        true
    }

    /// Checks the replayed maps, and adds what the journal lacks unless the stop was `clean`.
    async fn recover<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        clean: bool,
    ) -> Result<(), Error>
    where
        Self: Sized + Send;
}

/// Ends a request that was routed to the disk, whoever's pin it holds.
pub(crate) fn unpin<P: Platform>(
    env: &mut Env<P>,
    layout: &mut (impl Routing<P> + ?Sized),
    pinned: Pinned,
) {
    let sleepers = &mut env.sleepers;
    match pinned {
        Pinned::Zone(zone) => return env.pool.unpin_zone(zone, sleepers),
        Pinned::Segment(number) => env.pool.unpin_area(SegmentId::from_zone(number), sleepers),
        Pinned::Period(period) => env.readers.unpin(period, sleepers),
        Pinned::Read(_) | Pinned::Write(_) => layout.unpin(env, pinned),
    }
    // Whoever has set a fence waits for the writes in flight behind it.
    if env.cleaner.has_fence() || env.lost.watched().is_some() {
        env.sleepers.wake_waiting();
    }
}
