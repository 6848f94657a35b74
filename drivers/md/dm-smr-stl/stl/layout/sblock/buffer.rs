// SPDX-License-Identifier: GPL-2.0

//! A section's buffer of S-blocks: writing at its head, and defrag.
//!
//! Whoever has the head and finds no room moves S-blocks from the tail, one at a time, until the
//! tail passes a dead one. A segment without a dead one is passed without a copy. Nobody else can
//! give one of the section's S-blocks an address meanwhile.
//!
//! The guard segment is room enough for that, unless crashes or failed writes have wasted some of
//! it. Then all that is live in the tail segment moves to a spare one in one transaction, which a
//! crash can undo but not spoil.

use super::{Context, SBlock};
use crate::stl::base::{
    BlockId, Event, Extent, Id, IoError, IoResult, NoMemory, RingId, Sectors, SegmentId,
};
use crate::stl::map::Durability;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};
use crate::stl::region::{Candidate, Head, LogAddress};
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
    let written = head.write(data, |layout, txn, at| {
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
        data: Data<'_, R::P>,
        mut publish: impl FnMut(&mut SBlock<R::P>, &mut Transaction<'_, R::P>, LogAddress),
    ) -> IoResult {
        loop {
            self.make_room().await?;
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

    /// Leaves the head ready for an S-block, and the guard whole after it.
    async fn make_room(&self) -> IoResult {
        let (cx, ring, unit) = (self.head.cx, self.head.ring, self.unit());
        let head = || cx.with(|layout, _| layout.region.rings.head(ring));
        let has_room = || cx.with(|layout, _| layout.region.rings.room(ring) >= unit);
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
            if has_room() {
                return Ok(());
            }
            let tail = self.find_tail();
            if has_room() {
                return Ok(());
            }
            let Some((block, at)) = tail.filter(|_| !self.is_hopeless()) else {
                self.unstick();
                cx.degrade(Event::NoRoom(self.section));
                return Err(IoError);
            };
            if cx
                .change(|layout, txn| layout.region.rings.pass_if_whole(txn, at.segment))
                .await?
            {
                cx.pause().await;
                continue;
            }
            let mut mover = cx.try_wait(|layout, _| layout.mover.borrow()).await?;
            let moved = self.defrag(block, at, &mut mover).await;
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
        cx.with(|layout, _| layout.tails.clear(self.section));
    }

    /// Shows `visit` each S-block of the section that has an address.
    fn each_block(&self, mut visit: impl FnMut(&mut SBlock<R::P>, BlockId, LogAddress)) {
        let cx = self.head.cx;
        let mut blocks = cx.with(|layout, _| layout.blocks.in_section(self.section));
        cx.repeat(|layout, _| {
            blocks.next().map(BlockId).is_some_and(|block| {
                if let Some(at) = layout.blocks.at(block) {
                    visit(layout, block, at);
                }
                true
            })
        });
    }

    /// Moves the tail on to the oldest S-block that can be moved, and returns that.
    fn find_tail(&self) -> Option<(BlockId, LogAddress)> {
        let (cx, section) = (self.head.cx, self.section);
        let listed = || {
            cx.with(
                |SBlock {
                     tails,
                     blocks,
                     region,
                     ..
                 },
                 _| {
                    let rings = &mut region.rings;
                    let best = tails.best(section, |Candidate { rank, id }| {
                        let at = blocks.at(BlockId(id));
                        at.is_some_and(|at| rings.age(at) == rank && !rings.is_stuck(at.segment))
                    })?;
                    let at = blocks.at(BlockId(best))?;
                    rings.set_tail(at);
                    Some((BlockId(best), at))
                },
            )
        };
        listed().or_else(|| {
            cx.with(|layout, _| layout.tails.clear(section));
            self.each_block(|SBlock { tails, region, .. }, BlockId(id), at| {
                if !region.rings.is_stuck(at.segment) {
                    let rank = region.rings.age(at);
                    tails.offer(section, Candidate { rank, id });
                }
            });
            cx.with(|layout, _| layout.tails.sort(section));
            listed()
        })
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
            self.each_block(|_, block, at| {
                if at.segment == tail.segment {
                    add(block);
                }
            });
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
