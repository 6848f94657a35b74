// SPDX-License-Identifier: GPL-2.0

//! μCache, after Hajkazemi, Abdi and Desnoyers, "μCache: a mutable cache for SMR translation
//! layer".
//!
//! The volume is cut into buckets. The first write to a bucket promotes it to a slot in the
//! conventional zones, and later ones overwrite it there, until cleaning merges it into its home.

mod bitmaps;
mod cache;
mod chain;
mod persist;
mod shape;
mod store;
mod warmth;

pub(crate) use shape::slot_cost;

use super::{Hit, Layout, Lookup, Merging, Run, Usage};
use crate::stl::cleaner::Job;
use crate::stl::config::{Cleaning, Config, Promotion};
use crate::stl::engine::Pinned;
use crate::stl::error::Error;
use crate::stl::format::block::blocks_for;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::{Record, BASE_BYTES};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoResult, NoMemory, Platform};
use crate::stl::runs::Stream;
use crate::stl::state::Core;
use crate::stl::task::{Cx, Task};
use crate::stl::units::{Extent, HomeId, Sectors, SlotId};
use bitmaps::Bitmaps;
use cache::Cache;
use chain::Chain;
use shape::{Piece, Shape};
use store::Store;

/// The memory for promotions in flight. There are at least [`MIN_BUFFERS`] all the same.
const BUFFER_MEMORY: Sectors = Sectors::mib(8);
const MIN_BUFFERS: u64 = 4;
/// How many buckets are looked up in one hold of the lock.
const MAX_LOOKUPS: u64 = 256;

/// The layout `mucache`.
pub struct MuCache<P: Platform> {
    shape: Shape,
    cleaning: Cleaning,
    total: u32,
    cache: Cache<P>,
    bitmaps: Bitmaps<P>,
    chain: Chain,
    /// Each holds a header and a bucket, and is lent to a promotion.
    buffers: P::Array<Option<P::Buffer>>,
    /// How far the transaction that is being written has got through the slots.
    cursor: SlotId,
    /// The chain that it starts.
    chain_record: Option<(u64, SlotId)>,
}

impl<P: Platform> MuCache<P> {
    fn is_chained(&self) -> bool {
        !self.shape.header.is_zero()
    }

    fn take_buffer(&mut self) -> Option<P::Buffer> {
        self.buffers.iter_mut().find_map(Option::take)
    }

    fn return_buffer(&mut self, buffer: P::Buffer) {
        if let Some(place) = self.buffers.iter_mut().find(|place| place.is_none()) {
            *place = Some(buffer);
        }
    }

    fn reserve_with_buffer(&mut self) -> Option<(SlotId, P::Buffer)> {
        let place = self.buffers.iter_mut().find(|place| place.is_some())?;
        Some((self.cache.reserve()?, place.take()?))
    }

    /// Has a slot written in the open transaction.
    fn note_change(&mut self, core: &Core<P>, slot: SlotId) {
        self.cache.changed.insert(slot);
        self.cache
            .slots
            .edit(slot, |s| s.stamp = core.ledger.stamp());
    }

    /// Whether the log on the disk has this slot as it is.
    fn is_settled(&self, core: &Core<P>, slot: SlotId) -> bool {
        core.ledger.is_settled(self.cache.slots.at(slot).stamp)
    }

    fn may_overwrite(&self, core: &Core<P>, slot: SlotId) -> bool {
        !self.chain.is_binding(&core.ledger) || self.is_settled(core, slot)
    }

    /// Pins a slot for a write in place. If it is on the chain, this spoils its checksum.
    fn begin_overwrite(&mut self, core: &mut Core<P>, slot: SlotId) {
        if self.cache.changed.contains(slot)
            && self.cache.slots.at(slot).stamp == core.ledger.stamp()
        {
            core.ledger.change();
        }
        self.cache.pin_write(slot);
    }

    /// Routes a read of a piece of a cached bucket.
    fn read_slot(&mut self, slot: SlotId, piece: Piece) -> Lookup {
        let run = self.bitmaps.run(slot, piece);
        if !run.cached {
            return Lookup::Home(run.len);
        }
        self.cache.pin_read(slot);
        Lookup::Cache(Hit {
            at: self.shape.data(slot, piece.offset),
            len: run.len,
            pinned: Pinned::Read(slot),
        })
    }

    fn retire(&mut self, core: &mut Core<P>, slot: SlotId) {
        self.cache.retire(slot);
        core.ledger.change();
    }
}

impl<P: Platform> Layout<P> for MuCache<P> {
    const WHOLE_UNITS: bool = true;

    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let shape = Shape::new(plan);
        let count = match plan.params.promotion {
            Promotion::Map => 0,
            Promotion::Copy => BUFFER_MEMORY
                .count(shape.bucket)
                .clamp(MIN_BUFFERS, Task::WORKERS as u64)
                .min(plan.slots.into()),
        };
        let mut buffers = platform.array(count as usize)?;
        for place in buffers.iter_mut() {
            *place = Some(platform.buffer(shape.header, shape.bucket)?);
        }
        Ok(Self {
            shape,
            cleaning: config.cleaning.unwrap_or_default(),
            total: plan.cache_units(),
            cache: Cache::new(platform, plan)?,
            bitmaps: Bitmaps::new(platform, &shape, plan.slots as usize)?,
            chain: Chain::default(),
            buffers,
            cursor: SlotId(0),
            chain_record: None,
        })
    }

    fn usage(&self) -> Usage {
        Usage {
            total: self.total,
            used: self.cache.live.len(),
            free: self.cache.free.len(),
            releasing: self.cache.releasing,
            ..Usage::default()
        }
    }

    fn is_short(&self, share: u32) -> bool {
        let usage = self.usage();
        usage.used > 0 && usage.room() < usage.total.checked_div(share).unwrap_or(0).max(1)
    }

    fn lookup(&self, extent: Extent) -> Run {
        let piece = self.shape.piece(extent);
        match self.cache.find(piece.bucket) {
            Some(slot) => self.bitmaps.run(slot, piece),
            None => Run {
                len: self.absent(extent),
                cached: false,
            },
        }
    }

    fn read(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup {
        let piece = self.shape.piece(extent);
        let Some(slot) = self.cache.find(piece.bucket) else {
            return Lookup::Home(self.absent(extent));
        };
        if core.is_in_doubt(self.cache.slots.at(slot).stamp) {
            return Lookup::Lost;
        }
        self.read_slot(slot, piece)
    }

    fn write(&mut self, core: &mut Core<P>, extent: Extent, fua: bool) -> Option<Hit> {
        if extent.len > self.shape.bucket.times(MAX_LOOKUPS) {
            return None;
        }
        let mut first = None;
        let mut rest = extent;
        while !rest.is_empty() {
            let piece = self.shape.piece(rest);
            let slot = self.cache.find(piece.bucket)?;
            let in_place = self.bitmaps.holds(slot, piece)
                && self.may_overwrite(core, slot)
                && (!fua || self.is_settled(core, slot));
            if !in_place {
                return None;
            }
            first = first.or(Some((slot, piece)));
            rest = rest.after(piece.len);
        }
        let (slot, piece) = first?;
        self.begin_overwrite(core, slot);
        Some(Hit {
            at: self.shape.data(slot, piece.offset),
            len: piece.len,
            pinned: Pinned::Write(slot),
        })
    }

    fn unpin(&mut self, _core: &mut Core<P>, slot: SlotId, written: bool) -> bool {
        self.cache.unpin(slot, written)
    }

    async fn bypass(
        cx: Cx<'_, P, Self>,
        extent: Extent,
        data: Data<'_, P>,
        stream: &mut Option<Stream>,
    ) -> IoResult<Sectors> {
        cx.append(extent, data, stream).await
    }

    async fn store(cx: Cx<'_, P, Self>, extent: Extent, data: Data<'_, P>) -> IoResult<Run> {
        Store::new(cx, extent, data).run().await
    }

    fn forget(&mut self, core: &mut Core<P>, unit: Extent, _gone: Extent) {
        if let Some(slot) = self.cache.find(self.shape.piece(unit).bucket) {
            self.retire(core, slot);
        }
    }

    async fn clean(cx: Cx<'_, P, Self>, job: Job, buffer: &mut P::Buffer) {
        cx.merge_for(job, buffer).await;
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.cache.warmth.homes.next(from)
    }

    fn promise(&mut self, core: &Core<P>) -> bool {
        self.chain.promise(&core.ledger)
    }

    fn changed_blocks(&self) -> u32 {
        let each = BASE_BYTES.saturating_add(self.shape.bitmap_bytes);
        blocks_for(self.cache.changed.len(), each)
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.begin_transaction(checkpoint);
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.encode_records(out)
    }

    fn committed(cx: Cx<'_, P, Self>) {
        cx.repeat(|s| s.layout.release_next());
    }

    fn clear(cx: Cx<'_, P, Self>) {
        persist::clear(cx);
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        self.apply(record)
    }

    async fn recover(cx: Cx<'_, P, Self>, clean: bool) -> Result<(), Error> {
        persist::recover(cx, clean).await
    }
}

impl<P: Platform> Merging<P> for MuCache<P> {
    fn absent(&self, extent: Extent) -> Sectors {
        let extent = extent.within(self.shape.home);
        let home = self.shape.home_of(self.shape.piece(extent).bucket);
        if !self.cache.warmth.homes.contains(home) {
            return extent.len;
        }
        let mut rest = extent;
        for _ in 0..MAX_LOOKUPS {
            let piece = self.shape.piece(rest);
            if rest.is_empty() || self.cache.find(piece.bucket).is_some() {
                break;
            }
            rest = rest.after(piece.len);
        }
        rest.start - extent.start
    }

    fn victim(cx: Cx<'_, P, Self>, _share: u32) -> Option<HomeId> {
        warmth::victim(cx)
    }

    fn destage(&mut self, _core: &mut Core<P>, extent: Extent, firm: bool) -> Option<Lookup> {
        let piece = self.shape.piece(extent);
        let Some(slot) = self.cache.find(piece.bucket) else {
            return Some(Lookup::Home(self.absent(extent)));
        };
        if piece.offset.is_zero() {
            if firm && self.cache.slots.at(slot).writers > 0 {
                return None;
            }
            self.cache.slots.edit(slot, |s| s.destaged = true);
        }
        Some(self.read_slot(slot, piece))
    }

    fn evict(&mut self, core: &mut Core<P>, part: Extent) -> bool {
        let found = self.cache.find(self.shape.piece(part).bucket);
        let copied = found.filter(|&slot| {
            let entry = self.cache.slots.at(slot);
            part.len == self.shape.bucket && entry.destaged && entry.writers == 0
        });
        copied.map(|slot| self.retire(core, slot)).is_some()
    }
}
