// SPDX-License-Identifier: GPL-2.0

//! A worker's write to one bucket: in place if the bucket is cached, or else by promoting it.
//!
//! The worker's claim keeps others from promoting the bucket or appending to its part of the home.
//! A slot goes live only after its data is written, so until then reads still go to the home.

use super::shape::{BucketPart, SlotShape};
use super::{Context, MuCache};
use crate::stl::base::{await_in_place, Extent, IoError, IoResult, Sectors, SlotId};
use crate::stl::config::Promotion;
use crate::stl::format::header::Header;
use crate::stl::map::{Durability, Run};
use crate::stl::platform::{Buffer, Data, Pinned};
use crate::stl::runtime::{unpin, BufferOf, Env, Runtime};
use crate::stl::{gc, io, write};

pub(super) struct BucketWrite<'a, R: Runtime> {
    cx: Context<'a, R>,
    shape: SlotShape,
    extent: Extent,
    part: BucketPart,
    data: Data<'a, R::P>,
}

impl<'a, R: Runtime> BucketWrite<'a, R> {
    pub(super) fn new(cx: Context<'a, R>, extent: Extent, data: Data<'a, R::P>) -> Self {
        let shape = SlotShape::new(cx.plan());
        let part = shape.part(extent);
        Self {
            cx,
            shape,
            extent: extent.first(part.len),
            part,
            data,
        }
    }

    pub(super) async fn run(&self) -> IoResult<Run> {
        let slot = self
            .cx
            .try_wait(|layout, env| self.pin(layout, env))
            .await?;
        match (slot, self.cx.plan().params.promotion) {
            (Some(slot), _) => self.overwrite(slot).await?,
            (None, Promotion::Copy) => self.promote_by_copy().await?,
            (None, Promotion::Map) => self.promote_by_mapping().await?,
        }
        Ok(Run {
            len: self.part.len,
            cached: slot.is_some(),
        })
    }

    /// Pins the bucket's slot for writing, if it has one. `None` if the write must wait.
    fn pin(&self, layout: &mut MuCache<R::P>, env: &mut Env<R::P>) -> Option<Option<SlotId>> {
        let Some(slot) = layout.cache.find(self.part.bucket) else {
            return Some(None);
        };
        if env.is_fenced(self.extent) {
            return None;
        }
        if !layout.may_overwrite(env, slot) {
            env.want_commit();
            return None;
        }
        layout.begin_overwrite(env, slot);
        Some(Some(slot))
    }

    async fn write_to(&self, slot: SlotId) -> IoResult {
        let to = self.shape.data(slot, self.part.offset);
        io::write(self.cx, to, self.part.len, self.data).await
    }

    async fn overwrite(&self, slot: SlotId) -> IoResult {
        let (cx, part) = (self.cx, self.part);
        let mut result = self.write_to(slot).await;
        if result.is_ok() && !cx.with(|layout, _| layout.bitmaps.holds(slot, part)) {
            let marked = cx.change(|layout, txn| {
                layout.bitmaps.add(slot, part);
                layout.cache.note_change(slot, txn.record());
            });
            result = marked.await;
        }
        cx.with(|layout, env| unpin(env, layout, Pinned::Write(slot)));
        result
    }

    async fn promote_by_mapping(&self) -> IoResult {
        let cx = self.cx;
        let slot = write::admit(cx, |layout, _| Some((layout.cache.reserve()?, 1))).await?;
        let written = self.write_to(slot).await;
        self.publish(slot, written, |layout| {
            layout.bitmaps.get_mut(slot).fill(0);
            layout.bitmaps.add(slot, self.part);
            Durability::Commit
        })
        .await
    }

    async fn promote_by_copy(&self) -> IoResult {
        let cx = self.cx;
        let (spare, mut buffer) =
            write::admit(cx, |layout, _| Some((layout.reserve_with_buffer()?, 1))).await?;
        let result = self.copy_through(spare, &mut buffer).await;
        cx.with(|layout, env| layout.return_buffer(buffer, &mut env.sleepers));
        result
    }

    async fn copy_through(&self, spare: SlotId, buffer: &mut BufferOf<R>) -> IoResult {
        let (cx, shape) = (self.cx, &self.shape);
        if self.fill(buffer).await.is_err() {
            cx.with(|layout, env| layout.cache.unreserve(spare, &mut env.sleepers));
            return Err(IoError);
        }
        // The link is issued only now, so that a slow read of home leaves no gap in the chain.
        let checksum = buffer.checksum(shape.header, shape.bucket);
        let (link, uuid) = cx.with(|layout, env| (layout.chain.issue(spare), env.commits.uuid()));
        let header = Header {
            uuid,
            chain: link.chain,
            sequence: link.sequence,
            slot: link.slot,
            next: link.next,
            bucket: self.part.bucket,
            checksum,
        };
        header.encode(buffer.head());
        let (to, len) = (shape.slot_start(link.slot), shape.header + shape.bucket);
        let written = io::write(cx, to, len, Data::Buffer(buffer, Sectors::ZERO)).await;
        self.publish(link.slot, written, |layout| layout.chain.land(link))
            .await
    }

    /// Puts the bucket's new content after the header: what the write leaves of home, and the
    /// write.
    async fn fill(&self, buffer: &mut BufferOf<R>) -> IoResult {
        let (whole, written) = (self.shape.extent(self.part.bucket), self.extent);
        let offset = |extent: Extent| self.shape.header + (extent.start - whole.start);
        let before = Extent::between(whole.start, written.start);
        let after = Extent::between(written.end(), whole.end());
        // One read costs less than two with a gap between, unless the gap holds a bad sector.
        let around = !before.is_empty() && !after.is_empty();
        if !around
            || io::read_home(self.cx, whole, buffer, offset(whole))
                .await
                .is_err()
        {
            for side in [before, after] {
                if io::read_home(self.cx, side, buffer, offset(side))
                    .await
                    .is_err()
                {
                    await_in_place!(gc::salvage(self.cx, side, buffer, offset(side)))
                        .map_err(|_| IoError)?;
                }
            }
        }
        self.data.copy_to(buffer, offset(written), written.len);
        Ok(())
    }

    /// Makes a reserved slot live if it was `written`, and frees it if not. `finish` says what
    /// makes that durable.
    async fn publish(
        &self,
        slot: SlotId,
        written: IoResult,
        finish: impl Fn(&mut MuCache<R::P>) -> Durability,
    ) -> IoResult {
        let mut result = written;
        if result.is_ok() {
            let published = self.cx.change(|layout, txn| {
                txn.counters.promotions += 1;
                txn.counters.cached += self.shape.bucket;
                let durability = finish(layout);
                layout
                    .cache
                    .promote(slot, self.part.bucket, txn.record_as(durability));
            });
            result = published.await;
        }
        result.inspect_err(|_| {
            self.cx.with(|layout, env| {
                layout.cache.unreserve(slot, &mut env.sleepers);
                // A link that failed may be on the disk all the same. Only a new chain disowns it.
                env.commits.require_commit();
            });
        })
    }
}
