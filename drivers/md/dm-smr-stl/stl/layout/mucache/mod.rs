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
mod promote;
mod shape;
mod store;
#[cfg(test)]
mod tests;
mod warmth;

use crate::stl::base::{Error, Extent, HomeId, IoResult, NoMemory, Sectors, SlotId};
use crate::stl::config::{Cleaning, Config, Promotion};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::gc;
use crate::stl::map::{Hit, Lookup, Run};
use crate::stl::plan::sizes::{blocks_for, BASE_BYTES};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Pinned, Platform, Task, Wake};
use crate::stl::runtime::{
    Appending, Cleanable, Env, Job, Journaled, Layout, LayoutCx, Merging, Recoverable, Routing,
    Runtime, Storing, Transaction, Usage, WriteRules,
};
use bitmaps::Bitmaps;
use cache::SlotMap;
use chain::HeaderChain;
use shape::{BucketPart, SlotShape};
use store::BucketWrite;

/// The memory for promotions in flight. There are at least [`MIN_BUFFERS`] all the same.
const BUFFER_MEMORY: Sectors = Sectors::mib(8);
const MIN_BUFFERS: u64 = 4;
/// How many buckets are looked up in one hold of the lock.
const MAX_LOOKUPS: u64 = 256;

type Context<'a, R> = &'a LayoutCx<'a, R, MuCache<<R as Runtime>::P>>;

/// The layout `mucache`.
pub struct MuCache<P: Platform> {
    shape: SlotShape,
    cleaning: Cleaning,
    total: u32,
    cache: SlotMap<P>,
    bitmaps: Bitmaps<P>,
    chain: HeaderChain,
    /// Each holds a header and a bucket, and is lent to a promotion.
    buffers: P::Array<Option<P::Buffer>>,
    /// For the one read of a group, if there can be any.
    span: Option<P::Buffer>,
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

    fn return_buffer(&mut self, buffer: P::Buffer, wake: &mut impl Wake) {
        wake.wake_waiting();
        if let Some(entry) = self.buffers.iter_mut().find(|entry| entry.is_none()) {
            *entry = Some(buffer);
        }
    }

    fn reserve_with_buffer(&mut self) -> Option<(SlotId, P::Buffer)> {
        let entry = self.buffers.iter_mut().find(|entry| entry.is_some())?;
        Some((self.cache.reserve()?, entry.take()?))
    }

    /// Whether the journal on the disk has this slot as it is.
    fn is_settled(&self, env: &Env<P>, slot: SlotId) -> bool {
        env.commits.is_settled(self.cache.at(slot).stamp)
    }

    /// Whether a slot can be written without spoiling a checksum that a flush has relied on.
    fn may_overwrite(&self, env: &Env<P>, slot: SlotId) -> bool {
        !self.chain.is_binding(&env.commits) || self.is_settled(env, slot)
    }

    /// Pins a slot for a write in place. If it is on the chain, this spoils its checksum.
    fn begin_overwrite(&mut self, env: &mut Env<P>, slot: SlotId) {
        if self.cache.changed().contains(slot) && self.cache.at(slot).stamp == env.commits.stamp() {
            env.commits.require_commit();
        }
        self.cache.pin_write(slot);
    }

    /// Routes a read of a part of a cached bucket.
    fn read_slot(&mut self, slot: SlotId, part: BucketPart) -> Lookup {
        let run = self.bitmaps.run(slot, part);
        if !run.cached {
            return Lookup::Home(run.len);
        }
        self.cache.pin_read(slot);
        Lookup::Cache(Hit {
            at: self.shape.data(slot, part.offset),
            len: run.len,
            pinned: Pinned::Read(slot),
        })
    }
}

impl<P: Platform> Layout<P> for MuCache<P> {
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let shape = SlotShape::new(plan);
        let count = match plan.params.promotion {
            Promotion::Map => 0,
            Promotion::Copy => BUFFER_MEMORY
                .count(shape.bucket)
                .clamp(MIN_BUFFERS, Task::WORKERS as u64)
                .min(plan.slots.into()),
        };
        let mut buffers = platform.array(count as usize)?;
        for entry in buffers.iter_mut() {
            *entry = Some(platform.buffer(shape.header, shape.bucket)?);
        }
        let longest = promote::longest_group(&shape);
        let span =
            (count > 1 && longest > shape.bucket).then(|| platform.buffer(Sectors::ZERO, longest));
        Ok(Self {
            shape,
            cleaning: config.cleaning.unwrap_or_default(),
            total: plan.cache_units(),
            cache: SlotMap::new(platform, plan)?,
            bitmaps: Bitmaps::new(platform, &shape, plan.slots as usize)?,
            chain: HeaderChain::default(),
            buffers,
            span: span.transpose()?,
            cursor: SlotId(0),
            chain_record: None,
        })
    }

    fn merging(&mut self) -> Option<&mut dyn Merging<P>> {
        Some(self)
    }
}

impl<P: Platform> Routing<P> for MuCache<P> {
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        let part = self.shape.part(extent);
        let Some(slot) = self.cache.find(part.bucket) else {
            return Lookup::Home(self.absent(extent));
        };
        if env.is_in_doubt(self.cache.at(slot).stamp) {
            return Lookup::Lost;
        }
        self.read_slot(slot, part)
    }

    fn overwrite(&mut self, env: &mut Env<P>, extent: Extent, fua: bool) -> Option<Hit> {
        if extent.len > self.shape.bucket.times(MAX_LOOKUPS) {
            return None;
        }
        let mut first = None;
        let mut rest = extent;
        while !rest.is_empty() {
            let part = self.shape.part(rest);
            let slot = self.cache.find(part.bucket)?;
            let in_place = self.bitmaps.holds(slot, part)
                && self.may_overwrite(env, slot)
                && (!fua || self.is_settled(env, slot));
            if !in_place {
                return None;
            }
            first = first.or(Some((slot, part)));
            rest = rest.after(part.len);
        }
        let (slot, part) = first?;
        self.begin_overwrite(env, slot);
        Some(Hit {
            at: self.shape.data(slot, part.offset),
            len: part.len,
            pinned: Pinned::Write(slot),
        })
    }

    fn is_overwriting(&mut self, block: Extent) -> bool {
        let slot = self.cache.find(self.shape.part(block).bucket);
        slot.is_some_and(|slot| self.cache.at(slot).writers > 0)
    }

    fn unpin(&mut self, env: &mut Env<P>, pinned: Pinned) {
        if let Pinned::Read(slot) | Pinned::Write(slot) = pinned {
            self.cache
                .unpin(slot, pinned == Pinned::Write(slot), &mut env.sleepers);
        }
    }
}

impl<P: Platform> Storing<P> for MuCache<P> {
    fn write_rules() -> WriteRules {
        WriteRules {
            whole_units: true,
            appends: true,
        }
    }

    fn lookup(&self, extent: Extent) -> Run {
        let part = self.shape.part(extent);
        match self.cache.find(part.bucket) {
            Some(slot) => self.bitmaps.run(slot, part),
            None => Run {
                len: self.absent(extent),
                cached: false,
            },
        }
    }

    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run> {
        BucketWrite::new(cx, extent, data).run().await
    }

    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, _gone: Extent) {
        if let Some(slot) = self.cache.find(self.shape.part(unit).bucket) {
            self.cache.retire(slot, txn.record());
        }
    }
}

impl<P: Platform> Cleanable<P> for MuCache<P> {
    fn usage(&self) -> Usage {
        Usage {
            total: self.total,
            used: self.cache.live().len(),
            free: self.cache.free().len(),
            releasing: self.cache.releasing(),
            ..Usage::default()
        }
    }

    fn is_short(&self, share: u32) -> bool {
        let usage = self.usage();
        usage.used > 0 && usage.room() < usage.total.checked_div(share).unwrap_or(0).max(1)
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.cache.warmth().homes().next(from)
    }

    async fn clean<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        job: Job,
        buffer: &mut P::Buffer,
    ) {
        let home = match job {
            Job::MakeRoom { .. } => warmth::victim(cx),
            Job::Drain(home) => Some(home),
        };
        match home {
            Some(home) => gc::merge_home(cx, home, job.makes_room(), buffer).await,
            None => gc::stall(cx),
        }
    }
}

impl<P: Platform> Appending<P> for MuCache<P> {
    fn absent(&self, extent: Extent) -> Sectors {
        let extent = extent.within(self.shape.home);
        let home = self.shape.home_of(self.shape.part(extent).bucket);
        if !self.cache.warmth().homes().contains(home) {
            return extent.len;
        }
        let mut rest = extent;
        for _ in 0..MAX_LOOKUPS {
            let part = self.shape.part(rest);
            if rest.is_empty() || self.cache.find(part.bucket).is_some() {
                break;
            }
            rest = rest.after(part.len);
        }
        rest.start - extent.start
    }
}

impl<P: Platform> Merging<P> for MuCache<P> {
    fn destage(&mut self, _env: &mut Env<P>, extent: Extent, blocking: bool) -> Option<Lookup> {
        let part = self.shape.part(extent);
        let Some(slot) = self.cache.find(part.bucket) else {
            return Some(Lookup::Home(self.absent(extent)));
        };
        if part.offset.is_zero() {
            if blocking && self.cache.at(slot).writers > 0 {
                return None;
            }
            self.cache.mark_destaged(slot);
        }
        Some(self.read_slot(slot, part))
    }

    fn evict(&mut self, txn: &mut Transaction<'_, P>, part: Extent) -> bool {
        let found = self.cache.find(self.shape.part(part).bucket);
        let copied = found.filter(|&slot| {
            let entry = self.cache.at(slot);
            part.len == self.shape.bucket && entry.destaged && entry.writers == 0
        });
        copied
            .map(|slot| self.cache.retire(slot, txn.record()))
            .is_some()
    }
}

impl<P: Platform> Journaled<P> for MuCache<P> {
    fn promise(&mut self, env: &Env<P>) -> bool {
        self.chain.promise(&env.commits)
    }

    fn changed_blocks(&self) -> u32 {
        let each = BASE_BYTES.saturating_add(self.shape.bitmap_bytes);
        blocks_for(self.cache.changed().len(), each)
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.begin_transaction(checkpoint);
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.encode_records(out)
    }

    fn committed<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.repeat(|layout, _| layout.release_next());
    }
}

impl<P: Platform> Recoverable<P> for MuCache<P> {
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        persist::clear(cx);
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        self.apply(record)
    }

    async fn recover<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        clean: bool,
    ) -> Result<(), Error> {
        persist::recover(cx, clean).await
    }
}
