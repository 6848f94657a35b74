// SPDX-License-Identifier: GPL-2.0

//! Wins back the slots that gaps waste, a little at a time.
//!
//! It takes the *stretch* of neighbouring runs that frees the most for each block moved, and moves
//! them out in steps, with host I/O between. Their gaps then join.
//!
//! A crash spoils every write-once slot, so it can leave none to move a block to. The *reserve* is
//! a part of the disk that is kept for that. A stretch goes there in one transaction and comes back
//! in another, to the gap that it left; a crash can undo either, but wastes nothing more.

use super::super::{move_group, Allocator, Context, Unmoved, BUSY_PERCENT, IDLE_PERCENT};
use super::{Defrag, Gaps};
use crate::stl::base::{IoError, IoResult, Set, SlotId};
use crate::stl::platform::Platform;
use crate::stl::runtime::{BufferOf, Runtime, CHUNK};
use crate::stl::write;
use core::ops::Range;

/// A choice looks at the stretches behind this many gaps, and at more only if none of those would
/// gain.
const SAMPLE: u32 = 256;

impl<P: Platform> Defrag<P> {
    pub(super) fn new(stuck: Set<P, SlotId>) -> Self {
        Self {
            fence: 0..0,
            filling: None,
            stuck,
            cursor: 0,
        }
    }

    pub(super) fn clear(&mut self) {
        (self.fence, self.filling) = (0..0, None);
        self.stuck.clear();
    }
}

/// The gap that emptying some runs would make, and what that gains for each block moved.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Stretch {
    benefit: u64,
    start: u32,
    end: u32,
}

impl<P: Platform> Gaps<P> {
    /// Whether little is writable, and so much is wasted that some stretch is sure to gain.
    pub(super) fn needs_defrag(&self, percent: u32) -> bool {
        let (mut space, pending) = (self.space(), self.pending());
        space.writable = space.writable.saturating_add(pending);
        space.not_writable = space.not_writable.saturating_sub(pending);
        let stretches = self
            .plan
            .slots
            .checked_div(self.plan.reserve_slots())
            .unwrap_or(0)
            .saturating_add(1);
        space.is_below(percent)
            && space.not_writable > stretches.saturating_mul(self.did.saturating_add(self.dpid))
    }

    fn next_in(&self, set: &Set<P, SlotId>, from: u32) -> u32 {
        set.next(SlotId(from))
            .map_or(u32::MAX, |it| it.0)
            .min(self.plan.slots)
    }

    /// Where the slots of a gap end that nothing downstream keeps from being written.
    fn usable_end(&self, end: u32) -> u32 {
        end.saturating_sub(if end < self.plan.slots { self.did } else { 0 })
    }

    /// The best stretch that starts with the gap at `start`, of those whose blocks the reserve
    /// could hold.
    fn best_from(&self, start: u32) -> Option<Stretch> {
        let first = start.saturating_add(if start > 0 { self.dpid } else { 0 });
        let (mut end, mut best, mut live) = (self.next_in(&self.held, start), None, 0u32);
        let (mut writable, stuck) = (
            self.next_in(&self.writable, start),
            self.next_in(&self.defrag.stuck, start),
        );
        // At most this many slots of the gaps can be written as they are.
        let mut before = self.usable_end(end).saturating_sub(writable);
        while end < self.plan.slots {
            let gap = self.next_in(&self.free, end);
            live = live.saturating_add(gap.abs_diff(end));
            if live > self.plan.reserve_slots() || stuck < gap {
                break;
            }
            end = self.next_in(&self.held, gap);
            if writable < gap {
                writable = self.next_in(&self.writable, gap);
            }
            before = before.saturating_add(self.usable_end(end).saturating_sub(writable));
            let gain = self
                .usable_end(end)
                .saturating_sub(first)
                .saturating_sub(before)
                .saturating_sub(live);
            let benefit = (u64::from(gain) << 32)
                .checked_div(live.into())
                .unwrap_or(0);
            best = best.max((benefit > 0).then_some(Stretch {
                benefit,
                start,
                end,
            }));
        }
        best
    }

    /// How many blocks the next step can move without the reserve. A move that ran out of room
    /// would be undone, and have spoilt write-once slots for nothing.
    fn prepare_move(&mut self) -> u32 {
        let chunk = CHUNK
            .count(self.plan.params.unit)
            .min(self.plan.reserve_slots().into()) as u32;
        let fence = &self.defrag.fence;
        let before = self
            .writable
            .iter_from(SlotId(0))
            .take_while(|it| it.0 < fence.start);
        let outside = before.chain(self.writable.iter_from(SlotId(fence.end)));
        // A write in the middle of a gap costs the slots within DID before it.
        let plenty = chunk.saturating_add(self.did);
        let count = (0..plenty).zip(outside).count() as u32;
        if count < plenty {
            self.cursor = SlotId(0);
        }
        count.min(chunk)
    }

    /// The start of the next gap after a slot, or else of the first.
    fn gap_after(&self, slot: u32) -> u32 {
        let next = self.next_in(&self.free, self.next_in(&self.held, slot));
        if next < self.plan.slots {
            next
        } else {
            self.next_in(&self.free, 0)
        }
    }
}

fn choose<R: Runtime>(cx: Context<'_, R, Gaps<R::P>>) -> Option<Stretch> {
    let first = cx.with(|layout, _| layout.allocator.gap_after(layout.allocator.defrag.cursor));
    let (mut start, mut best) = (first, None);
    for count in 1..u32::MAX {
        start = cx.with(|layout, _| {
            let gaps = &mut layout.allocator;
            (best, gaps.defrag.cursor) = (best.max(gaps.best_from(start)), start);
            gaps.gap_after(start)
        });
        if start == first || (count >= SAMPLE && best.is_some()) {
            break;
        }
    }
    best
}

/// Waits until all that has been lost so far can be written again. The caller has the write lock.
async fn reclaim<R: Runtime>(cx: Context<'_, R, Gaps<R::P>>) -> IoResult {
    if cx.with(|layout, _| layout.allocator.pending()) > 0 {
        cx.await_commit(cx.with(|_, env| env.want_commit())).await?;
    }
    Gaps::sweep(cx).await
}

/// What the cleaner has left to do when it drops the write lock.
enum Next {
    Nothing,
    Move(Range<u32>),
}

/// Moves some of what is left of a stretch: to the reserve if there is no other room, and then all
/// of it.
async fn move_some<R: Runtime>(
    cx: Context<'_, R, Gaps<R::P>>,
    left: Range<u32>,
    buffer: &mut BufferOf<R>,
) -> Result<Next, Unmoved> {
    let (start, count) = cx.with(|layout, _| {
        let gaps = &mut layout.allocator;
        (gaps.next_in(&gaps.held, left.start), gaps.prepare_move())
    });
    let end = start.saturating_add(count).min(left.end);
    if count > 0 {
        match move_group(cx, (start..end).map(SlotId), buffer).await {
            Ok(()) if end < left.end => return Ok(Next::Move(end..left.end)),
            Err(Unmoved::NoRoom) => {}
            result => return result.map(|()| Next::Nothing),
        }
    }
    if cx.with(|layout, _| layout.allocator.is_reserve_used()) {
        return Err(Unmoved::NoRoom);
    }
    cx.with(|layout, _| layout.allocator.defrag.filling = Some(layout.allocator.reserve()));
    let moved = move_group(cx, left.map(SlotId), buffer).await;
    cx.with(|layout, _| layout.allocator.defrag.filling = None);
    moved.map(|()| Next::Nothing)
}

/// Sweeps, and empties the reserve or chooses a stretch if that is not enough.
async fn begin<R: Runtime>(
    cx: Context<'_, R, Gaps<R::P>>,
    buffer: &mut BufferOf<R>,
) -> Result<Next, Unmoved> {
    let is_short = || {
        cx.with(|layout, env| {
            let percent = if env.is_idle() {
                IDLE_PERCENT
            } else {
                BUSY_PERCENT
            };
            !layout.allocator.has_room() || layout.allocator.needs_defrag(percent)
        })
    };
    Gaps::sweep(cx).await.map_err(|_| Unmoved::Failed)?;
    if is_short() {
        reclaim(cx).await.map_err(|_| Unmoved::Failed)?;
    }
    if !is_short() {
        return Ok(Next::Nothing);
    }
    cx.with(|_, env| env.cleaner.set_moving(true));
    if cx.with(|layout, _| layout.allocator.is_reserve_due()) {
        // From the start of each gap on, no slot is wasted.
        cx.with(|layout, _| layout.allocator.cursor = SlotId(0));
        let reserve = cx.with(|layout, _| layout.allocator.reserve());
        let readable =
            |slot: &SlotId| !cx.with(|layout, _| layout.allocator.defrag.stuck.contains(*slot));
        let moved = move_group(cx, reserve.map(SlotId).filter(readable), buffer).await;
        return moved.map(|()| Next::Nothing);
    }
    let Stretch { start, end, .. } = choose(cx).ok_or(Unmoved::Failed)?;
    cx.with(|layout, env| {
        layout.allocator.defrag.fence = start..end;
        env.counters.cleaning_cycles += 1;
    });
    Ok(Next::Move(start..end))
}

pub(super) async fn step<R: Runtime>(
    cx: Context<'_, R, Gaps<R::P>>,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    write::lock(cx).await?;
    let mut next = begin(cx, buffer).await;
    while let Ok(Next::Move(left)) = next {
        write::unlock(cx);
        write::lock(cx).await?;
        next = move_some(cx, left, buffer).await;
    }
    // The fence stands until the gaps have joined, or the host would write between them.
    let fenced = cx.with(|layout, _| !layout.allocator.defrag.fence.is_empty());
    let reclaimed = if fenced { reclaim(cx).await } else { Ok(()) };
    cx.with(|layout, _| layout.allocator.defrag.fence = 0..0);
    write::unlock(cx);
    match next {
        Ok(_) => reclaimed,
        Err(Unmoved::Unreadable(slot)) => {
            cx.with(|layout, _| layout.allocator.defrag.stuck.insert(slot));
            reclaimed
        }
        Err(_) => {
            cx.with(|layout, _| layout.allocator.defrag.clear());
            Err(IoError)
        }
    }
}
