// SPDX-License-Identifier: GPL-2.0

//! A worker's write to one bucket: in place if the bucket is cached, or else by promoting it.
//!
//! The worker's claim keeps others from promoting the bucket or appending to its part of the home.
//! A slot goes live only after its data is written, so until then reads still go to the home.

use super::shape::{Piece, Shape};
use super::MuCache;
use crate::stl::config::Promotion;
use crate::stl::engine::Pinned;
use crate::stl::format::header::Header;
use crate::stl::layout::Run;
use crate::stl::platform::{Buffer, Data, IoError, IoResult, Platform};
use crate::stl::state::State;
use crate::stl::task::Cx;
use crate::stl::units::{Extent, Sectors, SlotId};

pub(super) struct Store<'a, P: Platform> {
    cx: Cx<'a, P, MuCache<P>>,
    shape: Shape,
    extent: Extent,
    piece: Piece,
    data: Data<'a, P>,
}

impl<'a, P: Platform> Store<'a, P> {
    pub(super) fn new(cx: Cx<'a, P, MuCache<P>>, extent: Extent, data: Data<'a, P>) -> Self {
        let shape = Shape::new(cx.plan());
        let piece = shape.piece(extent);
        Self {
            cx,
            shape,
            extent: extent.first(piece.len),
            piece,
            data,
        }
    }

    pub(super) async fn run(&self) -> IoResult<Run> {
        let slot = self.cx.try_wait(|s| self.pin(s)).await?;
        match (slot, self.cx.plan().params.promotion) {
            (Some(slot), _) => self.overwrite(slot).await?,
            (None, Promotion::Copy) => self.promote_by_copy().await?,
            (None, Promotion::Map) => self.promote_by_mapping().await?,
        }
        Ok(Run {
            len: self.piece.len,
            cached: slot.is_some(),
        })
    }

    /// Pins the bucket's slot for writing, if it has one. `None` if the write must wait.
    fn pin(&self, State { core, layout }: &mut State<P, MuCache<P>>) -> Option<Option<SlotId>> {
        let Some(slot) = layout.cache.find(self.piece.bucket) else {
            return Some(None);
        };
        if core.cleaner.is_fenced(self.extent) {
            return None;
        }
        if !layout.may_overwrite(core, slot) {
            core.want_commit();
            return None;
        }
        layout.begin_overwrite(core, slot);
        Some(Some(slot))
    }

    async fn write_to(&self, slot: SlotId) -> IoResult {
        let to = self.shape.data(slot, self.piece.offset);
        self.cx.write(to, self.piece.len, self.data).await
    }

    async fn overwrite(&self, slot: SlotId) -> IoResult {
        let (cx, piece) = (self.cx, self.piece);
        let mut result = self.write_to(slot).await;
        if result.is_ok() && !cx.with(|s| s.layout.bitmaps.holds(slot, piece)) {
            let marked = cx.change(|State { core, layout }| {
                layout.bitmaps.add(slot, piece);
                layout.note_change(core, slot);
                core.ledger.change();
            });
            result = marked.await;
        }
        cx.with(|s| s.unpin(Pinned::Write(slot)));
        result
    }

    async fn promote_by_mapping(&self) -> IoResult {
        let cx = self.cx;
        let slot = cx.admit(|s| Some((s.layout.cache.reserve()?, 1))).await?;
        let written = self.write_to(slot).await;
        self.publish(slot, written, |layout| {
            layout.bitmaps.get_mut(slot).fill(0);
            layout.bitmaps.add(slot, self.piece);
            false
        })
        .await
    }

    async fn promote_by_copy(&self) -> IoResult {
        let cx = self.cx;
        let (spare, mut buffer) = cx
            .admit(|s| Some((s.layout.reserve_with_buffer()?, 1)))
            .await?;
        let result = self.copy_through(spare, &mut buffer).await;
        cx.update(|s| s.layout.return_buffer(buffer));
        result
    }

    async fn copy_through(&self, spare: SlotId, buffer: &mut P::Buffer) -> IoResult {
        let (cx, shape) = (self.cx, &self.shape);
        if self.fill(buffer).await.is_err() {
            cx.update(|s| s.layout.cache.set_free(spare));
            return Err(IoError);
        }
        // The link is issued only now, so that a slow read of home leaves no gap in the chain.
        let checksum = buffer.checksum(shape.header, shape.bucket);
        let (link, uuid) = cx.with(|s| (s.layout.chain.issue(spare), s.core.ledger.position.uuid));
        let header = Header {
            uuid,
            chain: link.chain,
            sequence: link.sequence,
            slot: link.slot,
            next: link.next,
            bucket: self.piece.bucket,
            checksum,
        };
        header.encode(buffer.head());
        let (to, len) = (shape.slot_start(link.slot), shape.header + shape.bucket);
        let written = cx.write(to, len, Data::Buffer(buffer, Sectors::ZERO)).await;
        self.publish(link.slot, written, |layout| layout.chain.land(link))
            .await
    }

    /// Puts the bucket's new content after the header: what the write leaves of home, and the write.
    async fn fill(&self, buffer: &mut P::Buffer) -> IoResult {
        let (whole, written) = (self.shape.extent(self.piece.bucket), self.extent);
        let place = |extent: Extent| self.shape.header + (extent.start - whole.start);
        let before = Extent::between(whole.start, written.start);
        let after = Extent::between(written.end(), whole.end());
        // One read costs less than two with a gap between, unless the gap holds a bad sector.
        let around = !before.is_empty() && !after.is_empty();
        if !around
            || self
                .cx
                .read_home(whole, buffer, place(whole))
                .await
                .is_err()
        {
            self.cx.read_home(before, buffer, place(before)).await?;
            self.cx.read_home(after, buffer, place(after)).await?;
        }
        self.data.copy_to(buffer, place(written), written.len);
        Ok(())
    }

    /// Makes a reserved slot live if it was `written`, and frees it if not. `finish` says whether
    /// recovery can find the slot without the log.
    async fn publish(
        &self,
        slot: SlotId,
        written: IoResult,
        finish: impl Fn(&mut MuCache<P>) -> bool,
    ) -> IoResult {
        let mut result = written;
        if result.is_ok() {
            let published = self.cx.change(|State { core, layout }| {
                layout.cache.insert(slot, self.piece.bucket);
                layout.note_change(core, slot);
                core.counters.promotions += 1;
                core.counters.cached += self.shape.bucket;
                if finish(layout) {
                    core.ledger.change_recoverably();
                } else {
                    core.ledger.change();
                }
            });
            result = published.await;
        }
        result.inspect_err(|_| {
            self.cx.update(|s| {
                s.layout.cache.set_free(slot);
                // A link that failed may be on the disk all the same. Only a new chain disowns it.
                s.core.ledger.change();
            });
        })
    }
}
