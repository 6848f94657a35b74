// SPDX-License-Identifier: GPL-2.0

//! The persistent cache: a ring of slots, which takes each track at its *write frontier*.
//!
//! A track that leaves its home is followed by a *trailer*, in the last block of its slot, which is
//! its entry of the exception map. That is written once the track is durable, so it needs no
//! checksum of the data, and the track may then be written in place. Recovery reads the trailers
//! from the recorded frontier on. They bear a number that is random at each start and changes with
//! each lap.

use super::{settle, Context, VGuard};
use crate::stl::base::{BlockId, Error, IoResult, Sectors, SlotId, TrackId, Whereabouts, BLOCK};
use crate::stl::format::header::Header;
use crate::stl::format::record::Bucket;
use crate::stl::gc::Patch;
use crate::stl::map::Durability;
use crate::stl::platform::Buffer;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{BufferOf, Cleanable, Env, Routing, Runtime};
use crate::stl::{io, journal};

/// An append takes a slot and destroys the next, and may have to pass over one first.
const APPEND_ROOM: u32 = 3;
/// A write may take two appends, and one may have to be made again.
const WRITE_ROOM: u32 = APPEND_ROOM + 4;
/// A transaction follows this many trailers, which bounds recovery.
const MAX_LINKS: u32 = 256;

#[derive(Default)]
pub(super) struct TrackCache {
    frontier: TrackId,
    lap: u64,
    used: u32,
    /// Trailers since the last transaction.
    links: u32,
}

impl TrackCache {
    /// How many slots hold a track.
    pub(super) fn used(&self) -> u32 {
        self.used
    }

    /// Counts a slot that has been filled if `sign` is 1, or emptied if -1.
    pub(super) fn count(&mut self, sign: i32) {
        self.used = self.used.saturating_add_signed(sign);
    }

    /// The lap and the frontier, from which recovery follows the trailers.
    pub(super) fn position(&self) -> (u64, SlotId) {
        (self.lap, SlotId(self.frontier.0))
    }

    pub(super) fn resume_at(&mut self, lap: u64, frontier: SlotId) {
        (self.lap, self.frontier) = (lap, TrackId(frontier.0));
    }

    pub(super) fn set_lap(&mut self, lap: u64) {
        self.lap = lap;
    }

    pub(super) fn begin_commit(&mut self) {
        self.links = 0;
    }
}

impl<P: Platform> VGuard<P> {
    /// The slot of the oldest track in the cache.
    pub(super) fn tail(&self) -> Option<TrackId> {
        let in_cache = |from| {
            self.occupied
                .next(from)
                .filter(|slot| slot.0 < self.plan.slots)
        };
        in_cache(self.cache.frontier).or_else(|| in_cache(TrackId(0)))
    }

    /// The slots from there to the frontier.
    pub(super) fn span(&self) -> u32 {
        let (TrackId(frontier), slots) = (self.cache.frontier, self.plan.slots);
        self.tail()
            .map_or(0, |TrackId(tail)| match frontier.checked_sub(tail) {
                Some(span) if span > 0 => span,
                _ => slots.saturating_sub(tail).saturating_add(frontier),
            })
    }

    pub(super) fn can_append(&self) -> bool {
        self.usage().free >= APPEND_ROOM
    }

    pub(super) fn has_room(&self) -> bool {
        self.usage().free >= WRITE_ROOM
    }

    fn advance(&mut self) {
        let next = self.cache.frontier.0.saturating_add(1);
        let wraps = next >= self.plan.slots;
        self.cache.frontier = TrackId(if wraps { 0 } else { next });
        self.cache.lap = self.cache.lap.wrapping_add(wraps.into());
    }

    fn trailer(&self, env: &Env<P>, block: BlockId) -> Header {
        let slot = SlotId(self.cache.frontier.0);
        Header {
            uuid: env.commits.uuid(),
            chain: self.cache.lap,
            sequence: 0,
            slot,
            next: slot,
            bucket: Bucket(block.0.into()),
            checksum: 0,
        }
    }
}

/// Moves a track to the frontier, along with any `patch` to it.
/// The caller has the write lock, has settled, and knows that there is room.
pub(super) async fn append<R: Runtime>(
    cx: Context<'_, R>,
    block: BlockId,
    patch: Patch<'_, R::P>,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    let whole = cx.with(|layout, _| layout.tracks.extent(block));
    if patch.is_none_or(|(extent, _)| extent != whole) {
        let found = cx.with(|layout, env| layout.read(env, whole));
        io::fetch(cx, found, buffer, BLOCK).await?;
    }
    if let Some((extent, data)) = patch {
        data.copy_to(buffer, BLOCK + (extent.start - whole.start), extent.len);
    }
    if cx.with(|layout, _| layout.worn_upstream(layout.cache.frontier).is_some()) {
        cx.change(|layout, txn| {
            layout.advance();
            layout.unsettle(txn);
        })
        .await?;
        settle(cx).await?;
    }
    let (slot, to, linked) = cx.with(|layout, _| {
        let slot = layout.cache.frontier;
        layout.note_write(slot, true);
        let linked = !layout.away.contains(block) && layout.cache.links < MAX_LINKS - 1;
        (slot, layout.tracks.start(slot), linked)
    });
    let mut written = io::write(cx, to, whole.len, Data::Buffer(buffer, BLOCK)).await;
    if written.is_ok() && linked {
        written = link(cx, block, buffer).await;
    }
    cx.change(|layout, txn| {
        layout.advance();
        let change = if written.is_ok() && linked {
            layout.cache.links = layout.cache.links.saturating_add(1);
            // Only the reads are left to wait for.
            layout.unsettled = Some(0);
            txn.record_as(Durability::Flush)
        } else {
            // A trailer that failed may be on the disk all the same. The journal then starts beyond
            // it.
            layout.unsettle(txn)
        };
        if written.is_ok() {
            layout.relocate(block, Some(slot), change);
            txn.counters.promotions += 1;
            txn.counters.cached += cx.plan().params.unit;
        }
    })
    .await?;
    written
}

async fn link<R: Runtime>(
    cx: Context<'_, R>,
    block: BlockId,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    io::flush(cx).await?;
    let (trailer, to) = cx.with(|layout, env| {
        (
            layout.trailer(env, block),
            layout.tracks.trailer(layout.cache.frontier),
        )
    });
    trailer.encode(buffer.head());
    io::write(cx, to, BLOCK, Data::Buffer(buffer, Sectors::ZERO)).await?;
    io::flush(cx).await
}

/// Adds to the replayed map what the trailers say.
pub(super) async fn follow<R: Runtime>(cx: Context<'_, R>) -> Result<(), Error> {
    let mut buffer = cx
        .with(|layout, _| layout.buffer.take())
        .ok_or(Error::NoMemory)?;
    let mut result = Ok(());
    // As many again may have followed while a transaction was being written.
    for _ in 0..2 * MAX_LINKS {
        let (slot, at) = cx.with(|layout, _| {
            (
                layout.cache.frontier,
                layout.tracks.trailer(layout.cache.frontier),
            )
        });
        if io::read(cx, at, BLOCK, &mut buffer, Sectors::ZERO)
            .await
            .is_err()
        {
            result = journal::salvage(cx, Whereabouts::Frontier);
            break;
        }
        let found = Header::decode(buffer.head());
        let adopted = cx.with(|layout, env| {
            let block = BlockId(u32::try_from(found?.bucket.0).ok()?);
            let sound = found == Some(layout.trailer(env, block))
                && block.0 < layout.tracks.count()
                && !layout.away.contains(block)
                && !layout.occupied.contains(slot);
            sound.then(|| {
                let change = env.commits.change_at_start();
                layout.relocate(block, Some(slot), change);
                layout.advance();
            })
        });
        if adopted.is_none() {
            break;
        }
    }
    cx.with(|layout, _| layout.buffer = Some(buffer));
    result
}
