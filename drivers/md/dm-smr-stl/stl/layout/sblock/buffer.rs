// SPDX-License-Identifier: GPL-2.0

//! A section's buffer of S-blocks: writing at its head, and defrag.
//!
//! Whoever has the head and finds no room moves S-blocks from the tail, one at a time, until the
//! tail passes a dead one. Nobody else can give one of the section's S-blocks an address meanwhile.
//!
//! The guard segment is room enough for that, unless crashes, failed writes or the closing of a
//! second head have wasted some of it. Then all that is live in the tail segment moves to a spare one
//! in one transaction, which a crash can undo but not spoil.

use super::tail::{self, Need};
use super::{Context, SBlock};
use crate::stl::base::{
    await_in_place, BlockId, Event, Extent, Id, IoError, IoResult, NoMemory, RingId, Sectors,
    SegmentId,
};
use crate::stl::map::Durability;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};
use crate::stl::region::{Head, HeadUse, LogAddress};
use crate::stl::runtime::{BufferOf, Runtime, Transaction};
use crate::stl::{gc, io};

/// The memory for defrag.
pub(super) struct BlockMover<P: Platform> {
    buffer: P::Buffer,
    /// The S-blocks that move together.
    group: P::Array<BlockId>,
}

impl<P: Platform> BlockMover<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            buffer: platform.buffer(Sectors::ZERO, plan.params.unit)?,
            group: platform.array(plan.home_size().count(plan.params.unit) as usize)?,
        })
    }
}

/// The lock on the head of a section's buffer.
pub(super) struct BufferHead<'a, R: Runtime> {
    head: Head<'a, R, SBlock<R::P>>,
    section: RingId,
}

/// Writes a whole S-block past the cache.
pub(super) async fn write_whole<R: Runtime>(
    cx: Context<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult {
    let block = cx.with(|layout, _| layout.blocks.of(extent.start));
    let head = BufferHead::lock(cx, block).await?;
    let written = head.write(block, data, |layout, txn, at| {
        layout.relocate(txn, block, Some(at));
        layout.region.evict_unit(txn, extent, true);
        txn.counters.appends += 1;
    });
    let written = written.await;
    head.unlock();
    written
}

impl<'a, R: Runtime> BufferHead<'a, R> {
    /// Locks the head of the buffer that `block` belongs to.
    pub(super) async fn lock(cx: Context<'a, R>, block: BlockId) -> IoResult<Self> {
        let section = cx.with(|layout, _| layout.blocks.section_of(block));
        let head = Head::lock(cx, cx.plan().buffer_of(section)).await?;
        Ok(Self { head, section })
    }

    pub(super) fn unlock(self) {
        self.head.unlock();
    }

    fn unit(&self) -> Sectors {
        self.head.cx.plan().params.unit
    }

    /// Makes room for an S-block and writes it. `publish` maps it.
    pub(super) async fn write(
        &self,
        block: BlockId,
        data: Data<'_, R::P>,
        mut publish: impl FnMut(&mut SBlock<R::P>, &mut Transaction<'_, R::P>, LogAddress),
    ) -> IoResult {
        loop {
            self.make_room(block).await?;
            if self.append(self.unit(), data, &mut publish).await? {
                return Ok(());
            }
        }
    }

    /// Returns false if the write failed, and may be tried again.
    async fn append(
        &self,
        len: Sectors,
        data: Data<'_, R::P>,
        mut publish: impl FnMut(&mut SBlock<R::P>, &mut Transaction<'_, R::P>, LogAddress),
    ) -> IoResult<bool> {
        let reserved = self.head.reserve(len).await?;
        let written = self.head.write(reserved, data).await.is_ok();
        let landed = self
            .head
            .land(reserved, written, Durability::Commit, |layout, txn| {
                publish(layout, txn, reserved.at)
            });
        landed.await.map(|()| written)
    }

    /// Leaves the head ready for an S-block of this `purpose`, or else the ring without one.
    async fn turn_to(&self, purpose: HeadUse) -> IoResult {
        let (cx, ring, unit) = (self.head.cx, self.head.ring, self.unit());
        let head = || cx.with(|layout, _| layout.region.rings.head(ring));
        cx.with(|layout, env| {
            if purpose == HeadUse::New || layout.has_two_heads(env, ring) {
                layout.region.rings.turn_to(ring, purpose);
            }
        });
        loop {
            // A crash may have left part of an S-block at the head.
            let padding = head().map(|head| head.offset.round_up(unit) - head.offset);
            if let Some(len) = padding.filter(|len| !len.is_zero()) {
                self.head.prepare(len).await?;
                if head().is_some() {
                    self.append(len, Data::Zeros, |_, _, _| ()).await?;
                }
            }
            self.head.prepare(unit).await?;
            if !cx.with(|layout, _| layout.region.rings.unpark(ring)) {
                return Ok(());
            }
        }
    }

    /// Leaves the head ready for `block`, and the guard whole after it. Ahead of need, it gains at
    /// most two S-blocks for this one.
    async fn make_room(&self, block: BlockId) -> IoResult {
        let (cx, ring) = (self.head.cx, self.head.ring);
        let enough = cx.with(|layout, _| layout.region.rings.room(ring)) + self.unit().times(2);
        let need = || cx.with(|layout, env| layout.need(env, ring, block, enough));
        loop {
            await_in_place!(self.turn_to(HeadUse::New))?;
            let tail = match need() {
                Need::None => return Ok(()),
                need => tail::find(cx, self.section, block, need),
            };
            // The tail may have passed dead S-blocks.
            let (next, at) = match (need(), tail) {
                (Need::Now, Some(tail)) if !self.is_hopeless() => tail,
                (Need::Ahead, Some(tail)) => tail,
                (Need::None | Need::Ahead, _) => return Ok(()),
                (Need::Now, _) => {
                    self.unstick();
                    cx.degrade(Event::NoRoom(self.section));
                    return Err(IoError);
                }
            };
            await_in_place!(self.turn_to(HeadUse::Defrag))?;
            let mut mover = cx.try_wait(|layout, _| layout.mover.borrow()).await?;
            let moved = self.defrag(next, at, &mut mover).await;
            cx.with(|layout, env| layout.mover.give_back(mover, &mut env.sleepers));
            moved?;
        }
    }

    /// Whether the segments that cannot be read may take up all that defrag could free.
    fn is_hopeless(&self) -> bool {
        let ring = self
            .head
            .cx
            .with(|layout, _| layout.region.rings.at(self.head.ring));
        ring.live + ring.capacity.times(ring.stuck_segments.into()) + self.unit() > ring.size()
    }

    /// Has the next write try those segments again.
    fn unstick(&self) {
        let cx = self.head.cx;
        cx.for_each(cx.with(|_, env| env.pool.len()), |layout, _, index| {
            let (rings, segment) = (&mut layout.region.rings, SegmentId::from_index(index));
            if rings.ring_of(segment) == Some(self.head.ring) {
                rings.set_stuck(segment, false);
            }
        });
    }

    /// Moves the S-block at the tail, or its whole segment. It fails only if the volume has halted.
    async fn defrag(
        &self,
        block: BlockId,
        tail: LogAddress,
        mover: &mut BlockMover<R::P>,
    ) -> IoResult {
        let (cx, unit) = (self.head.cx, self.unit());
        let alone = cx.with(|layout, _| layout.region.rings.fits(self.head.ring, unit));
        let mut members = mover.group.iter_mut();
        let mut count = 0usize;
        let mut add = |block| {
            if let Some(member) = members.next() {
                (*member, count) = (block, count.saturating_add(1));
            }
        };
        if alone {
            add(block);
        } else {
            tail::each_block(cx, self.section, tail.segment, |_, block, _| add(block));
        }
        let group = mover.group.get(..count).unwrap_or_default();
        if group.is_empty() {
            return Ok(());
        }
        self.move_group(group, tail.segment, &mut mover.buffer)
            .await
    }

    /// Moves some S-blocks of the segment `from` to the head, in one transaction.
    async fn move_group(
        &self,
        group: &[BlockId],
        from: SegmentId,
        buffer: &mut BufferOf<R>,
    ) -> IoResult {
        let (cx, unit) = (self.head.cx, self.unit());
        let reserved = self.head.reserve(unit.times(group.len() as u64)).await?;
        let mut written = true;
        for &block in group {
            let extent = cx.with(|layout, _| layout.blocks.extent(block));
            let found = cx.with(|layout, env| layout.read_block(env, extent));
            if gc::fetch_or_salvage(cx, extent, found, buffer, Sectors::ZERO)
                .await
                .is_err()
            {
                cx.with(|layout, _| layout.region.rings.set_stuck(from, true));
                cx.degrade(Event::Unmovable(from.as_zone()));
                self.head.withdraw(reserved).await?;
                return cx.check_disk().await;
            }
            let data = Data::Buffer(&*buffer, Sectors::ZERO);
            written = io::write_segment(cx, reserved.at.segment, unit, data)
                .await
                .is_ok();
            if !written {
                break;
            }
        }
        let landed = self
            .head
            .land(reserved, written, Durability::Commit, |layout, txn| {
                let mut to = reserved.at;
                for &block in group {
                    if layout.blocks.at(block).is_some() {
                        layout.relocate(txn, block, Some(to));
                    }
                    to = to + unit;
                }
                txn.counters.defragged += unit.times(group.len() as u64);
            });
        landed.await
    }
}
