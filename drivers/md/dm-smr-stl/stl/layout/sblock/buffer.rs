// SPDX-License-Identifier: GPL-2.0

//! A section's buffer of S-blocks: writing at its head, and defrag.
//!
//! Whoever has the head and finds no room moves S-blocks from the tail, one at a time, until the
//! tail passes a dead one. A zone that has none is passed without a copy. Nobody
//! else can give one of the section's S-blocks a place meanwhile.
//!
//! The guard zone is room enough for that, unless crashes or failed writes have wasted some of it.
//! Then all that is live in the tail zone moves to a spare zone in one transaction, which a crash
//! can undo but not spoil.

use super::SBlock;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::region::{Candidate, Head, Spot};
use crate::stl::state::State;
use crate::stl::status::Event;
use crate::stl::task::Cx;
use crate::stl::units::{BlockId, Extent, RingId, Sectors, ZoneId};

/// What defrag needs.
pub(super) struct Mover<P: Platform> {
    buffer: P::Buffer,
    /// The S-blocks that move together.
    party: P::Array<BlockId>,
}

impl<P: Platform> Mover<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            buffer: platform.buffer(Sectors::ZERO, plan.params.unit)?,
            party: platform.array(plan.home_size().count(plan.params.unit) as usize)?,
        })
    }
}

/// A turn at the head of a section's buffer.
pub(super) struct Turn<'a, P: Platform> {
    head: Head<'a, P, SBlock<P>>,
    section: RingId,
}

/// Writes a whole S-block past the cache.
pub(super) async fn write_whole<P: Platform>(
    cx: Cx<'_, P, SBlock<P>>,
    extent: Extent,
    data: Data<'_, P>,
) -> IoResult {
    let block = cx.with(|s| s.layout.blocks.of(extent.start));
    let turn = Turn::take(cx, block).await?;
    let written = turn.write(data, |State { core, layout }, spot| {
        layout.relocate(core, block, Some(spot));
        layout.region.evict_unit(core, extent, true);
        core.counters.appends += 1;
    });
    let written = written.await;
    turn.leave();
    written
}

impl<'a, P: Platform> Turn<'a, P> {
    pub(super) async fn take(cx: Cx<'a, P, SBlock<P>>, block: BlockId) -> IoResult<Self> {
        let section = cx.with(|s| s.layout.blocks.section_of(block));
        let head = Head::take(cx, cx.plan().buffer_of(section)).await?;
        Ok(Self { head, section })
    }

    pub(super) fn leave(self) {
        self.head.leave();
    }

    fn unit(&self) -> Sectors {
        self.head.cx.plan().params.unit
    }

    /// Makes room for an S-block and writes it. `publish` maps it.
    pub(super) async fn write(
        &self,
        data: Data<'_, P>,
        mut publish: impl FnMut(&mut State<P, SBlock<P>>, Spot),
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
        data: Data<'_, P>,
        mut publish: impl FnMut(&mut State<P, SBlock<P>>, Spot),
    ) -> IoResult<bool> {
        let place = self.head.place(len).await?;
        let written = self
            .head
            .cx
            .write_zone(place.spot.zone, len, data)
            .await
            .is_ok();
        let landed = self.head.land(place, written, |s| {
            s.core.ledger.change();
            publish(s, place.spot);
        });
        landed.await.map(|()| written)
    }

    /// Leaves the head ready for an S-block, and the guard whole after it.
    async fn make_room(&self) -> IoResult {
        let (cx, ring, unit) = (self.head.cx, self.head.ring, self.unit());
        loop {
            let head = cx.with(|s| s.layout.region.rings.head(ring));
            let torn = head.map(|head| head.offset.round_up(unit) - head.offset);
            if let Some(len) = torn.filter(|len| !len.is_zero()) {
                self.head.prepare(len).await?;
                if cx.with(|s| s.layout.region.rings.head(ring)).is_some() {
                    self.append(len, Data::Zeros, |_, _| ()).await?;
                }
            }
            self.head.prepare(unit).await?;
            let has_room = || cx.with(|s| s.layout.region.rings.room(ring) >= unit);
            if has_room() {
                return Ok(());
            }
            let tail = self.find_tail();
            if has_room() {
                return Ok(());
            }
            let Some((block, spot)) = tail.filter(|_| !self.is_hopeless()) else {
                self.unstick();
                cx.degrade(Event::NoRoom(self.section));
                return Err(IoError);
            };
            if cx
                .change(|s| s.layout.region.rings.pass_if_whole(&mut s.core, spot.zone))
                .await?
            {
                cx.pause().await;
                continue;
            }
            let mut mover = cx.try_wait(|s| s.layout.mover.take()).await?;
            let moved = self.defrag(block, spot, &mut mover).await;
            cx.update(|s| s.layout.mover = Some(mover));
            moved?;
        }
    }

    /// Whether the zones that cannot be read may take up all that defrag could free.
    fn is_hopeless(&self) -> bool {
        let ring = self
            .head
            .cx
            .with(|s| s.layout.region.rings.at(self.head.ring));
        ring.live + ring.capacity.times(ring.stuck_zones.into()) + self.unit() > ring.size()
    }

    /// Has the next write try those zones again.
    fn unstick(&self) {
        let cx = self.head.cx;
        cx.for_each(cx.with(|s| s.core.zones.len()), |s, zone| {
            let (rings, zone) = (&mut s.layout.region.rings, ZoneId(zone as u32));
            if rings.ring_of(zone) == Some(self.head.ring) {
                rings.set_stuck(zone, false);
            }
        });
        cx.with(|s| s.layout.tails.clear(self.section));
    }

    /// Shows `visit` each S-block of the section that has a place.
    fn each_block(&self, mut visit: impl FnMut(&mut SBlock<P>, BlockId, Spot)) {
        let cx = self.head.cx;
        let mut blocks = cx.with(|s| s.layout.blocks.in_section(self.section));
        cx.repeat(|State { layout, .. }| {
            blocks.next().map(BlockId).is_some_and(|block| {
                if let Some(spot) = layout.blocks.at(block) {
                    visit(layout, block, spot);
                }
                true
            })
        });
    }

    /// Moves the tail on to the oldest S-block that can be moved, and gives that.
    fn find_tail(&self) -> Option<(BlockId, Spot)> {
        let (cx, section) = (self.head.cx, self.section);
        let listed = || {
            cx.with(|s| {
                let SBlock {
                    tails,
                    blocks,
                    region,
                    ..
                } = &mut s.layout;
                let rings = &mut region.rings;
                let best = tails.best(section, |Candidate { rank, id }| {
                    let spot = blocks.at(BlockId(id));
                    spot.is_some_and(|spot| rings.age(spot) == rank && !rings.is_stuck(spot.zone))
                })?;
                let spot = blocks.at(BlockId(best))?;
                rings.set_tail(spot);
                Some((BlockId(best), spot))
            })
        };
        listed().or_else(|| {
            cx.with(|s| s.layout.tails.clear(section));
            self.each_block(|SBlock { tails, region, .. }, BlockId(id), spot| {
                if !region.rings.is_stuck(spot.zone) {
                    let rank = region.rings.age(spot);
                    tails.offer(section, Candidate { rank, id });
                }
            });
            cx.with(|s| s.layout.tails.sort(section));
            listed()
        })
    }

    /// Moves the S-block at the tail, or its whole zone. It fails only if the volume has halted.
    async fn defrag(&self, block: BlockId, tail: Spot, mover: &mut Mover<P>) -> IoResult {
        let (cx, unit) = (self.head.cx, self.unit());
        let alone = cx.with(|s| s.layout.region.rings.fits(self.head.ring, unit));
        let mut places = mover.party.iter_mut();
        let mut count = 0usize;
        let mut enlist = |block| {
            if let Some(place) = places.next() {
                (*place, count) = (block, count.saturating_add(1));
            }
        };
        if alone {
            enlist(block);
        } else {
            self.each_block(|_, block, spot| {
                if spot.zone == tail.zone {
                    enlist(block);
                }
            });
        }
        let party = mover.party.get(..count).unwrap_or_default();
        if party.is_empty() {
            return Ok(());
        }
        self.move_party(party, tail.zone, &mut mover.buffer).await
    }

    async fn move_party(
        &self,
        party: &[BlockId],
        from: ZoneId,
        buffer: &mut P::Buffer,
    ) -> IoResult {
        let (cx, unit) = (self.head.cx, self.unit());
        let place = self.head.place(unit.times(party.len() as u64)).await?;
        let mut written = true;
        for &block in party {
            if self.read(block, buffer).await.is_err() {
                cx.with(|s| s.layout.region.rings.set_stuck(from, true));
                cx.degrade(Event::Unmovable(from));
                self.head.withdraw(place).await?;
                return cx.check_disk().await;
            }
            let data = Data::Buffer(&*buffer, Sectors::ZERO);
            written = cx.write_zone(place.spot.zone, unit, data).await.is_ok();
            if !written {
                break;
            }
        }
        let landed = self.head.land(place, written, |State { core, layout }| {
            let mut to = place.spot;
            for &block in party {
                if layout.blocks.at(block).is_some() {
                    layout.relocate(core, block, Some(to));
                }
                to = to + unit;
            }
            core.ledger.change();
            core.counters.defragged += unit.times(party.len() as u64);
        });
        landed.await
    }

    async fn read(&self, block: BlockId, buffer: &mut P::Buffer) -> IoResult {
        let cx = self.head.cx;
        let found = cx.with(|s| {
            s.layout
                .read_block(&mut s.core, s.layout.blocks.extent(block))
        });
        cx.fetch(found, buffer, Sectors::ZERO).await.map(drop)
    }
}
