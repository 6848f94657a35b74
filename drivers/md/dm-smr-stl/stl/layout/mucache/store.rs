// SPDX-License-Identifier: GPL-2.0

//! A worker's write to the first bucket of an extent: in place if that is cached, or else by
//! promoting it.
//!
//! The worker's claim keeps others from promoting the bucket or appending to its part of the home.
//! A slot goes live only after its data is written, so until then reads still go to the home.

use super::promote::promote_by_copy;
use super::shape::{BucketPart, SlotShape};
use super::{Context, MuCache};
use crate::stl::base::{await_in_place, Extent, IoResult, SlotId};
use crate::stl::config::Promotion;
use crate::stl::format::record::Bucket;
use crate::stl::map::{Durability, Run};
use crate::stl::platform::{Data, Pinned};
use crate::stl::runtime::{unpin, Env, Runtime};
use crate::stl::{io, write};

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
            extent,
            part,
            data,
        }
    }

    pub(super) async fn run(&self) -> IoResult<Run> {
        let slot = self
            .cx
            .try_wait(|layout, env| self.pin(layout, env))
            .await?;
        let mut len = self.part.len;
        match (slot, self.cx.plan().params.promotion) {
            (Some(slot), _) => self.overwrite(slot).await?,
            (None, Promotion::Copy) => {
                len = await_in_place!(promote_by_copy(self.cx, self.extent, self.data))?
            }
            (None, Promotion::Map) => self.promote_by_mapping().await?,
        }
        Ok(Run {
            len,
            cached: slot.is_some(),
        })
    }

    /// Pins the bucket's slot for writing, if it has one. `None` if the write must wait.
    fn pin(&self, layout: &mut MuCache<R::P>, env: &mut Env<R::P>) -> Option<Option<SlotId>> {
        let Some(slot) = layout.cache.find(self.part.bucket) else {
            return Some(None);
        };
        if env.is_fenced(self.extent.first(self.part.len)) {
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
        publish(cx, slot, self.part.bucket, written, |layout| {
            layout.bitmaps.get_mut(slot).fill(0);
            layout.bitmaps.add(slot, self.part);
            Durability::Commit
        })
        .await
    }
}

/// Makes a reserved slot live if it was `written`, and frees it if not. `finish` says what makes
/// that durable.
pub(super) async fn publish<R: Runtime>(
    cx: Context<'_, R>,
    slot: SlotId,
    bucket: Bucket,
    written: IoResult,
    finish: impl Fn(&mut MuCache<R::P>) -> Durability,
) -> IoResult {
    let mut result = written;
    if result.is_ok() {
        let published = cx.change(|layout, txn| {
            txn.counters.promotions += 1;
            txn.counters.cached += layout.shape.bucket;
            let durability = finish(layout);
            layout
                .cache
                .promote(slot, bucket, txn.record_as(durability));
        });
        result = published.await;
    }
    result.inspect_err(|_| {
        cx.with(|layout, env| {
            layout.cache.unreserve(slot, &mut env.sleepers);
            // A link that failed may be on the disk all the same. Only a new chain disowns it.
            env.commits.require_commit();
        });
    })
}
