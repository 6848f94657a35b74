// SPDX-License-Identifier: GPL-2.0

//! Cleaning a section's cache, a step at a time: a group destage, or a record's worth of defrag.
//!
//! A destage kills data anywhere in the ring, and only defrag turns that into room, as the tail
//! passes it. So the two take turns while the ring is mostly live, and a defrag that fails is
//! always followed by a destage. So is a whole lap of defrag, since writers may waste what it
//! gains. A full map calls for destages alone.

use super::destage::{destage, MAX_GROUP};
use super::{Context, SBlock};
use crate::stl::base::{BlockId, EntryId, Extent, HomeId, RingId, Sectors};
use crate::stl::config::Destage;
use crate::stl::gc::CopyError;
use crate::stl::platform::{Platform, Wake};
use crate::stl::region::Candidate;
use crate::stl::runtime::{BufferOf, Runtime, CHUNK};
use crate::stl::{gc, region};

pub(super) async fn make_room<R: Runtime>(
    cx: Context<'_, R>,
    share: u32,
    buffer: &mut BufferOf<R>,
) {
    if !region::rescue(cx, share).await {
        return;
    }
    let Some(section) = cx.with(|layout, _| layout.region.need(share)) else {
        return gc::stall(cx);
    };
    step(cx, section, share, buffer).await;
    cx.with(|layout, env| layout.region.ration(section, &mut env.sleepers));
}

async fn step<R: Runtime>(
    cx: Context<'_, R>,
    section: RingId,
    share: u32,
    buffer: &mut BufferOf<R>,
) {
    // How many S-blocks it may destage. One is enough to ensure progress where defrag makes the room.
    let most = cx.with(|layout, _| {
        let owed = layout.owed.contains(section);
        layout.owed.remove(section);
        match layout.region.is_ring_short(section, share) {
            true if !owed => 0,
            true if !layout.region.rings.at(section).is_mostly_live() => 1,
            _ => MAX_GROUP,
        }
    });
    if most == 0 {
        let before = cx.with(|_, env| env.counters.defragged);
        let failed = region::defrag(cx, section).await.is_err();
        return cx.with(|layout, env| {
            let ring = layout.region.rings.at(section);
            let mut moved = layout.defragged.at(section) + (env.counters.defragged - before);
            if failed || ring.is_mostly_live() || moved > ring.size() {
                layout.owed.insert(section);
                moved = Sectors::ZERO;
            }
            layout.defragged.set(section, moved);
            // The tail has moved, or cleaning will take another way.
            env.sleepers.wake_waiting();
        });
    }
    let mut group = [BlockId::default(); MAX_GROUP];
    let count = choose_group(cx, section, group.get_mut(..most).unwrap_or_default());
    let destaged = destage(cx, group.get(..count).unwrap_or_default(), buffer).await;
    if matches!(destaged, Err(CopyError::Write)) {
        cx.with(|layout, _| layout.region.give_up(section));
    }
}

/// Destages once each S-block of a home that has anything cached.
pub(super) async fn drain<R: Runtime>(cx: Context<'_, R>, home: HomeId, buffer: &mut BufferOf<R>) {
    cx.with(|layout, env| layout.region.lift_rations(&mut env.sleepers));
    let mut rest = cx.plan().home_extent(home);
    while let Some((block, extent)) = cx.with(|layout, env| {
        let extents = &layout.region.extents;
        let going = env.cleaner.is_draining(home) && !env.is_halted();
        let id = extents.first_in(rest).filter(|_| going)?;
        let block = layout.blocks.of(extents.at(id).extent.start);
        Some((block, layout.blocks.extent(block)))
    }) {
        if let Err(CopyError::Write) = destage(cx, &[block], buffer).await {
            cx.with(|_, env| {
                env.cleaner.fail_drain();
                env.sleepers.wake_waiting();
            });
        }
        rest = Extent::between(extent.end(), rest.end());
    }
}

impl<P: Platform> SBlock<P> {
    /// How far an S-block is from its buffer's tail. One that has no address is nearest.
    fn distance(&self, block: BlockId) -> u64 {
        let at = self.blocks.at(block);
        at.map_or(0, |at| self.region.rings.age(at))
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
fn victim<R: Runtime>(cx: Context<'_, R>, section: RingId) -> Option<BlockId> {
    // If a crash has used up the guard, defrag cannot go on until the oldest segment is emptied.
    let can_defrag = cx.with(|layout, _| {
        layout
            .region
            .rings
            .fits(section, cx.plan().longest_record())
    });
    if !can_defrag || cx.with(|layout, _| layout.policy) == Destage::CacheTail {
        let (_, entry) = region::oldest(cx, section, None)?;
        return Some(cx.with(|layout, _| layout.blocks.of(entry.extent.start)));
    }
    let listed = || {
        cx.with(|layout, env| {
            let SBlock {
                victims,
                blocks,
                region,
                ..
            } = layout;
            let taken = victims.best(section, |Candidate { id, .. }| {
                let extent = blocks.extent(BlockId(id));
                let stuck = env.cleaner.is_stuck(region.extents.home_of(extent.start));
                !stuck && region.extents.first_in(extent).is_some()
            });
            // A destage changes its rank.
            victims.drop_best(section);
            taken.map(BlockId)
        })
    };
    listed().or_else(|| {
        cx.with(|layout, _| layout.victims.clear(section));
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
        cx.with(|layout, _| layout.victims.sort(section));
        listed()
    })
}

/// Fills `group` with the S-block to destage, and then with the next ones if they lie close behind
/// it. Returns how many that are.
fn choose_group<R: Runtime>(cx: Context<'_, R>, section: RingId, group: &mut [BlockId]) -> usize {
    let (plan, mut count) = (cx.plan(), 0usize);
    let unit = plan.params.unit;
    let home_of = |block: BlockId| plan.home_of(block.extent(unit).start).0;
    let most = (CHUNK.min(plan.home_size()).count(unit) as usize).min(group.len());
    let mut next = victim(cx, section);
    for member in group.iter_mut().take(most) {
        let Some(block) = next else {
            break;
        };
        (*member, count) = (block, count.saturating_add(1));
        next = cx.with(|layout, _| {
            (count < most && layout.policy == Destage::Tail).then_some(())?;
            let (extents, end) = (&layout.region.extents, layout.distance(block));
            let is_cached = |it: Candidate| extents.first_in(BlockId(it.id).extent(unit)).is_some();
            let next = BlockId(layout.victims.best(section, is_cached)?);
            let gap = layout.distance(next).checked_sub(end)?;
            let is_close = (1..=unit.times(2).0).contains(&gap) && home_of(next) == home_of(block);
            is_close.then(|| layout.victims.drop_best(section))?;
            Some(next)
        });
    }
    count
}
