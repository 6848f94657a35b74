// SPDX-License-Identifier: GPL-2.0

//! When a section's buffer of S-blocks needs defrag, and where that goes on.
//!
//! Segments need not lie in order, so once one has been emptied the tail goes on to the emptiest.
//!
//! Where there is room for it, defrag has a head of its own and keeps a segment ahead of need.
//! Otherwise what it moves would be mixed with a stream's S-blocks, and the next stream over either
//! would have to move the other again.

use super::{Context, SBlock};
use crate::stl::base::{BlockId, Id, RingId, Sectors, SegmentId};
use crate::stl::platform::Platform;
use crate::stl::region::{Candidate, LogAddress};
use crate::stl::runtime::{Env, Runtime};

/// How much defrag is needed before an S-block is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    None,
    /// There is room, but too little to keep the two heads apart.
    Ahead,
    Now,
}

impl<P: Platform> SBlock<P> {
    /// Whether a buffer has two segments to spare, and the drive can keep one more active for each.
    pub(super) fn has_two_heads(&self, env: &Env<P>, id: RingId) -> bool {
        let (ring, heads) = (self.region.rings.at(id), env.plan.heads());
        let spare = u64::from(ring.stuck_segments).saturating_add(2);
        ring.live + ring.capacity.times(spare) <= ring.size()
            && heads.saturating_add(env.plan.rings.count) < env.pool.zones().max_active()
    }

    /// The need of a buffer before `block` is written. With `enough` room, defrag does not go ahead.
    pub(super) fn need(&self, env: &Env<P>, id: RingId, block: BlockId, enough: Sectors) -> Need {
        let rings = &self.region.rings;
        let (room, capacity) = (rings.room(id), rings.at(id).capacity);
        if room < self.unit {
            return Need::Now;
        }
        // A stream will empty the segment that it is overwriting, so that needs no more of a guard.
        let dying = self.blocks.at(block).map(|at| at.segment);
        let dying = dying.filter(|&it| rings.left_in(id, it).is_zero());
        let guard = dying.map_or(capacity, |it| rings.live_in(it));
        let wanted = self.unit + capacity;
        let is_behind = room < wanted.min(enough) && rings.unwritten(id) < wanted + guard;
        match is_behind && self.has_two_heads(env, id) {
            true => Need::Ahead,
            false => Need::None,
        }
    }

    /// Whether writes are likely to empty a segment, or to fill it: it has `block`, or is a head.
    fn is_in_flux(&self, id: RingId, segment: SegmentId, block: BlockId) -> bool {
        !self.region.rings.left_in(id, segment).is_zero()
            || (self.blocks.at(block)).is_some_and(|at| at.segment == segment)
    }

    /// How much defrag would gain from a segment, unless it is none of a buffer's to clean.
    fn gain_from(&self, id: RingId, segment: SegmentId) -> Option<Sectors> {
        let rings = &self.region.rings;
        (rings.ring_of(segment) == Some(id) && !rings.is_stuck(segment)).then_some(())?;
        let gain = rings.at(id).capacity - rings.left_in(id, segment) - rings.live_in(segment);
        (!gain.is_zero()).then_some(gain)
    }
}

/// Shows `visit` each S-block that lies in a segment of a section.
pub(super) fn each_block<R: Runtime>(
    cx: Context<'_, R>,
    section: RingId,
    segment: SegmentId,
    mut visit: impl FnMut(&mut SBlock<R::P>, BlockId, LogAddress),
) {
    let mut blocks = cx.with(|layout, _| layout.blocks.in_section(section));
    cx.repeat(|layout, _| {
        blocks.next().map(BlockId).is_some_and(|block| {
            if let Some(at) = layout.blocks.at(block).filter(|at| at.segment == segment) {
                visit(layout, block, at);
            }
            true
        })
    });
}

/// The emptiest segment of a buffer, and of those the oldest. One that is in flux comes later, and
/// one that the guard cannot take comes last.
fn emptiest<R: Runtime>(cx: Context<'_, R>, id: RingId, block: BlockId) -> Option<SegmentId> {
    let mut best = None;
    cx.for_each(cx.with(|_, env| env.pool.len()), |layout, _, index| {
        let (rings, segment) = (&layout.region.rings, SegmentId::from_index(index));
        let Some(gain) = layout.gain_from(id, segment) else {
            return;
        };
        let rank = (
            rings.live_in(segment) > rings.unwritten(id),
            layout.is_in_flux(id, segment, block),
            rings.at(id).capacity - gain,
            rings.age(LogAddress::start_of(segment)),
        );
        if best.is_none_or(|(least, _)| rank < least) {
            best = Some((rank, segment));
        }
    });
    best.map(|(_, segment)| segment)
}

/// Moves a buffer's tail on to the next S-block to move before `block` is written, and returns that.
/// Ahead of need, it leaves alone a segment that is in flux.
pub(super) fn find<R: Runtime>(
    cx: Context<'_, R>,
    section: RingId,
    block: BlockId,
    need: Need,
) -> Option<(BlockId, LogAddress)> {
    let ring = cx.plan().buffer_of(section);
    let segment = match cx.with(|layout, _| layout.region.rings.at(ring).tail) {
        Some(tail) => tail.segment,
        None => emptiest(cx, ring, block)?,
    };
    if need == Need::Ahead && cx.with(|layout, _| layout.is_in_flux(ring, segment, block)) {
        return None;
    }
    let listed = || {
        cx.with(|layout, _| {
            let (blocks, rings) = (&layout.blocks, &mut layout.region.rings);
            let best = layout.tails.best(section, |Candidate { rank, id }| {
                let at = blocks.at(BlockId(id));
                at.is_some_and(|at| at.segment == segment && rings.age(at) == rank)
            })?;
            let at = blocks.at(BlockId(best))?;
            rings.set_tail(at);
            Some((BlockId(best), at))
        })
    };
    listed().or_else(|| {
        cx.with(|layout, _| layout.tails.clear(section));
        each_block(cx, section, segment, |layout, BlockId(id), at| {
            let rank = layout.region.rings.age(at);
            layout.tails.offer(section, Candidate { rank, id });
        });
        cx.with(|layout, _| layout.tails.sort(section));
        listed()
    })
}
