// SPDX-License-Identifier: GPL-2.0

//! Cleaning a section's cache, a step at a time: a group destage, or a record's worth of defrag.
//!
//! A destage kills data anywhere in the ring, and only defrag turns that into room, as the tail
//! passes it. So the two take turns while the ring is mostly live, and a defrag that gained nothing
//! is always followed by a destage. A full map calls for destages alone.

use super::buffer::Turn;
use super::SBlock;
use crate::stl::config::Destage;
use crate::stl::copy::CopyError;
use crate::stl::layout::Lookup;
use crate::stl::platform::{Data, IoResult, Platform};
use crate::stl::region::{self, Candidate};
use crate::stl::state::State;
use crate::stl::task::Cx;
use crate::stl::units::{BlockId, EntryId, Extent, HomeId, RingId, Sectors};

type Context<'a, P> = Cx<'a, P, SBlock<P>>;

pub(super) async fn make_room<P: Platform>(cx: Context<'_, P>, share: u32, buffer: &mut P::Buffer) {
    if !region::rescue(cx, share).await {
        return;
    }
    let Some(section) = cx.with(|s| s.layout.region.need(share)) else {
        return cx.stall();
    };
    let destages = cx.with(|State { layout, .. }| {
        let owed = layout.owed.contains(section);
        layout.owed.remove(section);
        owed || !layout.region.is_ring_short(section, share)
    });
    if !destages {
        let gained = region::defrag(cx, section).await;
        return cx.update(|State { layout, .. }| {
            let ring = layout.region.rings.at(section);
            if !gained || ring.live.times(2) > ring.size() {
                layout.owed.insert(section);
            }
        });
    }
    let destaged = match victim(cx, section) {
        Some(block) => destage(cx, block, buffer).await,
        None => Err(CopyError::Write),
    };
    if matches!(destaged, Err(CopyError::Write)) {
        cx.with(|s| s.layout.region.give_up(section));
    }
}

/// Destages once each S-block of a home that has anything cached.
pub(super) async fn drain<P: Platform>(cx: Context<'_, P>, home: HomeId, buffer: &mut P::Buffer) {
    let mut rest = cx.plan().home_extent(home);
    while let Some((block, extent)) = cx.with(|State { core, layout }| {
        let extents = &layout.region.extents;
        let going = core.cleaner.is_draining(home) && !core.halted();
        let id = extents.first_in(rest).filter(|_| going)?;
        let block = layout.blocks.of(extents.at(id).extent.start);
        Some((block, layout.blocks.extent(block)))
    }) {
        if let Err(CopyError::Write) = destage(cx, block, buffer).await {
            cx.update(|s| s.core.cleaner.fail_drain());
        }
        rest = Extent::between(extent.end(), rest.end());
    }
}

impl<P: Platform> SBlock<P> {
    /// How far an S-block is from its buffer's tail. One that has no place is nearest.
    fn distance(&self, block: BlockId) -> u64 {
        let spot = self.blocks.at(block);
        spot.map_or(0, |spot| self.region.rings.age(spot))
    }

    /// The policy's rank for an entry's S-block. `None` unless it is the S-block's first entry.
    fn rank(&self, id: EntryId, block: BlockId) -> Option<u64> {
        let (extents, mut rest) = (&self.region.extents, self.blocks.extent(block));
        extents.first_in(rest).filter(|&first| first == id)?;
        if self.policy != Destage::Most {
            return Some(self.distance(block));
        }
        let mut lacking = self.unit;
        while let Some(id) = extents.first_in(rest) {
            let extent = extents.at(id).extent;
            (lacking, rest) = (
                lacking - extent.len,
                Extent::between(extent.end(), rest.end()),
            );
        }
        Some(lacking.0)
    }
}

/// The S-block to destage, of those whose home is not stuck.
fn victim<P: Platform>(cx: Context<'_, P>, section: RingId) -> Option<BlockId> {
    // If a crash has used up the guard, defrag cannot go on until the oldest zone is emptied.
    let can_defrag = cx.with(|s| {
        s.layout
            .region
            .rings
            .fits(section, cx.plan().longest_record())
    });
    if !can_defrag || cx.with(|s| s.layout.policy) == Destage::CacheTail {
        let (_, entry) = region::oldest(cx, section, None)?;
        return Some(cx.with(|s| s.layout.blocks.of(entry.extent.start)));
    }
    let listed = || {
        cx.with(|State { core, layout }| {
            let SBlock {
                victims,
                blocks,
                region,
                ..
            } = layout;
            let taken = victims.best(section, |Candidate { id, .. }| {
                let extent = blocks.extent(BlockId(id));
                let stuck = core.cleaner.is_stuck(region.extents.home_of(extent.start));
                !stuck && region.extents.first_in(extent).is_some()
            });
            // A destage changes its rank.
            victims.drop_best(section);
            taken.map(BlockId)
        })
    };
    listed().or_else(|| {
        cx.with(|s| s.layout.victims.clear(section));
        region::each_entry(cx, section, |layout, id, entry| {
            let block = layout.blocks.of(entry.extent.start);
            let rank = layout.rank(id, block);
            if let Some(rank) = rank {
                layout
                    .victims
                    .offer(section, Candidate { rank, id: block.0 });
            }
            rank.is_some() && layout.policy == Destage::Most
        });
        cx.with(|s| s.layout.victims.sort(section));
        listed()
    })
}

/// Rewrites an S-block with what the cache holds of it. It counts as a merge of its home, so
/// discards leave it alone. Fails with [`CopyError::Write`] if its buffer has no room.
async fn destage<P: Platform>(
    cx: Context<'_, P>,
    block: BlockId,
    buffer: &mut P::Buffer,
) -> Result<(), CopyError> {
    let extent = cx.with(|s| s.layout.blocks.extent(block));
    let (home, _) = cx.plan().home_of(extent.start);
    let turn = Turn::take(cx, block).await?;
    cx.with(|s| s.core.cleaner.begin_merge(home));
    let read = gather(cx, extent, buffer).await;
    let mut result = cx.note_read(extent, read).map_err(|_| CopyError::Read);
    if result.is_ok() {
        let data = Data::Buffer(&*buffer, Sectors::ZERO);
        let written = turn.write(data, |State { core, layout }, spot| {
            if core.cleaner.is_merging(home) {
                layout.relocate(core, block, Some(spot));
                layout.region.evict_unit(core, extent, false);
                core.counters.cleaning_cycles += 1;
            }
        });
        result = written.await.map_err(|_| CopyError::Write);
    }
    cx.update(|s| s.core.cleaner.end_merge());
    turn.leave();
    if !matches!(result, Err(CopyError::Write)) {
        cx.note_cleaning(home, result.is_ok());
    }
    result
}

/// Fills the buffer with an S-block's latest content.
async fn gather<P: Platform>(
    cx: Context<'_, P>,
    whole: Extent,
    buffer: &mut P::Buffer,
) -> IoResult {
    let place = |part: Extent| part.start - whole.start;
    let block = |part| cx.with(|s| s.layout.read_block(&mut s.core, part));
    // One read costs less than several with gaps between, unless a gap holds a bad sector.
    let has_all = cx.fetch(block(whole), buffer, place(whole)).await.is_ok();
    let mut rest = whole;
    while !rest.is_empty() {
        let len = match cx.with(|s| s.layout.region.destage(&mut s.core, rest)) {
            Lookup::Home(len) if has_all => len,
            Lookup::Home(len) => {
                cx.fetch(block(rest.first(len)), buffer, place(rest))
                    .await?
            }
            cached => cx.fetch(cached, buffer, place(rest)).await?,
        };
        rest = rest.after(len);
    }
    Ok(())
}
