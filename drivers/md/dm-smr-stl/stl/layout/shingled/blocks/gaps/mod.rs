// SPDX-License-Identifier: GPL-2.0

//! Caveat-Scriptor: a block may go anywhere that harms no data, and takes the next slot that fits.
//!
//! A slot is *held* from its write until its loss is durable and no read is in flight to it. One
//! that is not held is in a *gap*, and in one of three states:
//!
//! - *Not writable* if a held one lies within DID downstream; or within DPID upstream, and this
//!   one has been written since that was.
//! - *Write-once* if one lies within DPID upstream, and this one has not: it is *unwritten*.
//! - *Writable* otherwise.
//!
//! The states follow from what is held, so the gaps around a run that dies join with no work: that
//! is *free cleaning*. No start knows what was written after the last transaction, so none finds an
//! unwritten slot.

mod defrag;

use super::{Allocator, Context};
use crate::stl::base::{successor, DiskSector, IoError, IoResult, NoMemory, Sectors, Set, SlotId};
use crate::stl::map::Hit;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform, Wake};
use crate::stl::runtime::{Env, Runtime, Space};
use crate::stl::{io, write};
use core::ops::Range;

/// A write fails when this many slots have failed it.
const ATTEMPTS: usize = 8;
/// How many slots get their states in one hold of the lock.
const BATCH: u32 = 1024;

/// What defrag is in the middle of.
struct Defrag<P: Platform> {
    /// The gap that is being made. Nothing is written there.
    fence: Range<u32>,
    /// What is left of the reserve, while blocks go there.
    filling: Option<Range<u32>>,
    /// Slots that could not be read, since cleaning last gave up.
    stuck: Set<P, SlotId>,
    /// Where the last choice ended.
    cursor: u32,
}

/// The allocator of `caveat`.
pub struct Gaps<P: Platform> {
    plan: Plan,
    did: u32,
    dpid: u32,
    held: Set<P, SlotId>,
    /// The rest. The reserve is in none of these four.
    free: Set<P, SlotId>,
    unwritten: Set<P, SlotId>,
    /// Those that can be written, and those of them that can be only once.
    writable: Set<P, SlotId>,
    once: Set<P, SlotId>,
    /// Lost slots, by stage: in the open transaction, in the one being written, durable, and in the
    /// sweep that is going on.
    lost: [Set<P, SlotId>; 4],
    cursor: SlotId,
    defrag: Defrag<P>,
}

impl<P: Platform> Gaps<P> {
    fn reserve(&self) -> Range<u32> {
        let start = self.plan.slots.saturating_add(self.plan.gap());
        start..start.saturating_add(self.plan.reserve_slots())
    }

    fn is_reserve_used(&self) -> bool {
        self.held.next(SlotId(self.plan.slots)).is_some()
    }

    /// Whether the reserve holds a block that can be read. The host waits until that has left.
    fn is_reserve_due(&self) -> bool {
        let mut held = self.held.iter_from(SlotId(self.plan.slots));
        held.any(|slot| !self.defrag.stuck.contains(slot))
    }

    /// How many slots are on their way back.
    fn pending(&self) -> u32 {
        self.lost
            .iter()
            .fold(0, |sum, set| sum.saturating_add(set.len()))
    }

    fn needs_sweep(&self) -> bool {
        let [.., durable, _] = &self.lost;
        !durable.is_empty()
    }

    fn sector(&self, SlotId(slot): SlotId) -> DiskSector {
        self.plan.shingled_start() + self.plan.params.unit.times(slot.into())
    }

    /// The last held slot within DPID upstream.
    fn upstream(&self, slot: u32) -> Option<u32> {
        (slot.saturating_sub(self.dpid)..slot).rfind(|&it| self.held.contains(SlotId(it)))
    }

    /// Works out the states of some slots.
    fn refresh(&mut self, slots: Range<u32>) {
        let (mut before, mut after) = (
            self.upstream(slots.start),
            self.held.next(SlotId(slots.start)),
        );
        for slot in (slots.start..slots.end.min(self.plan.slots)).map(SlotId) {
            let held = after == Some(slot);
            if held {
                (before, after) = (Some(slot.0), self.held.next(successor(slot)));
            }
            let harms = after.is_some_and(|after| after.0.abs_diff(slot.0) <= self.did);
            let wears = before.is_some_and(|before| before.abs_diff(slot.0) <= self.dpid);
            let writable = !held && !harms && (!wears || self.unwritten.contains(slot));
            self.free.put(slot, !held);
            self.writable.put(slot, writable);
            self.once.put(slot, writable && wears);
        }
    }

    fn refresh_around(&mut self, SlotId(slot): SlotId) {
        self.refresh(
            slot.saturating_sub(self.did)..slot.saturating_add(self.dpid).saturating_add(1),
        );
    }

    /// Notes a write that is about to be made.
    fn hold(&mut self, slot: SlotId) {
        let mut other = self.upstream(slot.0);
        for next in (1..=self.dpid).map(|ahead| SlotId(slot.0.saturating_add(ahead))) {
            if other.is_none_or(|other| other.abs_diff(next.0) > self.dpid) {
                self.unwritten.insert(next);
            }
            other = Some(next.0).filter(|_| self.held.contains(next)).or(other);
        }
        self.unwritten.remove(slot);
        self.held.insert(slot);
        self.refresh_around(slot);
    }

    fn release(&mut self, slot: SlotId) {
        self.held.remove(slot);
        self.defrag.stuck.remove(slot);
        self.refresh_around(slot);
    }

    /// The next slot that fits, outside what is being defragmented.
    fn next_fit(&self) -> Option<SlotId> {
        let fence = &self.defrag.fence;
        let from = |from: SlotId| match self.writable.next(from)? {
            fenced if fence.contains(&fenced.0) => self.writable.next(SlotId(fence.end)),
            found => Some(found),
        };
        from(self.cursor).or_else(|| from(SlotId(0)))
    }

    /// Holds a slot for a write: the next of the reserve while that is being filled, or else the
    /// next that fits. That can make others too close to write, which the cleaner must hear of.
    fn take_slot(&mut self, wake: &mut impl Wake) -> Option<SlotId> {
        wake.wake_waiting();
        let slot = match &mut self.defrag.filling {
            Some(left) => SlotId(left.next()?),
            None => self.next_fit().inspect(|&slot| self.cursor = slot)?,
        };
        self.hold(slot);
        Some(slot)
    }
}

impl<P: Platform> Allocator<P> for Gaps<P> {
    fn new(platform: &P, plan: &Plan) -> Result<(Self, u32, u32), NoMemory> {
        let (did, dpid) = plan.distances();
        let slots = plan
            .slots
            .saturating_add(plan.gap())
            .saturating_add(plan.reserve_slots());
        let set = || Set::new(platform, slots as usize);
        let gaps = Self {
            plan: *plan,
            did,
            dpid,
            held: set()?,
            free: set()?,
            unwritten: set()?,
            writable: set()?,
            once: set()?,
            lost: [set()?, set()?, set()?, set()?],
            cursor: SlotId(0),
            defrag: Defrag::new(set()?),
        };
        Ok((gaps, slots, plan.reserve_slots()))
    }

    fn clear<R: Runtime<P = P>>(cx: Context<'_, R, Self>) {
        cx.with(|layout, _| {
            let gaps = &mut layout.allocator;
            gaps.lost
                .iter_mut()
                .chain([&mut gaps.held, &mut gaps.unwritten])
                .for_each(Set::clear);
            gaps.defrag.clear();
            gaps.cursor = SlotId(0);
        });
    }

    fn adopt(&mut self, _env: &mut Env<P>, slot: SlotId) -> bool {
        self.held.insert(slot);
        slot.0 < self.plan.slots || self.reserve().contains(&slot.0)
    }

    fn ready<R: Runtime<P = P>>(cx: Context<'_, R, Self>) {
        for batch in 0..cx.plan().slots.div_ceil(BATCH) {
            let start = batch.saturating_mul(BATCH);
            cx.with(|layout, _| layout.allocator.refresh(start..start.saturating_add(BATCH)));
        }
    }

    fn pin(&self, env: &mut Env<P>, slot: SlotId, offset: Sectors, len: Sectors) -> Option<Hit> {
        let (at, pinned) = (self.sector(slot) + offset, env.readers.pin());
        Some(Hit { at, len, pinned })
    }

    fn has_room(&self) -> bool {
        self.next_fit().is_some() && !self.is_reserve_due()
    }

    async fn sweep<R: Runtime<P = P>>(cx: Context<'_, R, Self>) -> IoResult {
        if !cx.with(|layout, _| layout.allocator.needs_sweep()) {
            return Ok(());
        }
        cx.with(|layout, _| {
            let [.., durable, swept] = &mut layout.allocator.lost;
            swept.take_all(durable);
        });
        write::await_readers(cx).await?;
        let mut next = Some(SlotId(0));
        while let Some(from) = next {
            next = cx.with(|layout, env| {
                // Writers may be waiting for these slots.
                env.sleepers.wake_waiting();
                let [.., swept] = &mut layout.allocator.lost;
                let slot = swept.next(from)?;
                swept.remove(slot);
                layout.allocator.release(slot);
                Some(slot)
            });
        }
        Ok(())
    }

    async fn put<R: Runtime<P = P>>(
        cx: Context<'_, R, Self>,
        data: Data<'_, P>,
    ) -> IoResult<Option<SlotId>> {
        for _ in 0..ATTEMPTS {
            let Some(slot) = cx.with(|layout, env| layout.allocator.take_slot(&mut env.sleepers))
            else {
                return Ok(None);
            };
            let to = cx.with(|layout, _| layout.allocator.sector(slot));
            if io::write(cx, to, cx.plan().params.unit, data).await.is_ok() {
                return Ok(Some(slot));
            }
            cx.with(|layout, _| {
                layout.allocator.release(slot);
                layout.allocator.cursor = successor(slot);
            });
            cx.check_disk().await?;
        }
        Err(IoError)
    }

    fn lose(&mut self, env: &mut Env<P>, slot: SlotId) {
        let [retired, ..] = &mut self.lost;
        retired.insert(slot);
        env.commits.require_commit();
    }

    fn begin_commit(&mut self) {
        let [retired, committing, ..] = &mut self.lost;
        committing.take_all(retired);
    }

    fn committed(&mut self) {
        let [_, committing, durable, _] = &mut self.lost;
        durable.take_all(committing);
    }

    fn space(&self) -> Space {
        let readable = self.held.len().saturating_sub(self.pending());
        Space {
            readable,
            writable: self.writable.len().saturating_sub(self.once.len()),
            write_once: self.once.len(),
            not_writable: self
                .plan
                .slots
                .saturating_sub(readable)
                .saturating_sub(self.writable.len()),
        }
    }

    fn is_short(&self, percent: u32) -> bool {
        self.needs_sweep() || !self.has_room() || self.needs_defrag(percent)
    }

    async fn clean<R: Runtime<P = P>>(
        cx: Context<'_, R, Self>,
        buffer: &mut P::Buffer,
    ) -> IoResult {
        defrag::step(cx, buffer).await
    }
}
