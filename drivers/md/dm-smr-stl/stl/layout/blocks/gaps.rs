// SPDX-License-Identifier: GPL-2.0

//! Caveat-Scriptor: a block may go anywhere that harms no data, and takes the next place that fits.
//!
//! A place is *held* from its write until its loss is durable and no read is in flight to it. One that
//! is not held is in a *gap*, and in one of three states:
//!
//! - *Not writable* if a held one lies within DID downstream; or within DPID upstream, and this one has
//!   been written since that was.
//! - *Write-once* if one lies within DPID upstream, and this one has not: it is *virgin*.
//! - *Writable* otherwise.
//!
//! The states follow from what is held, so the gaps around a run that dies join with no work: that is
//! *free cleaning*. No start knows what was written after the last transaction, so none finds a virgin.

use super::{defrag, Allocator, Context};
use crate::stl::layout::{Hit, Space};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::state::Core;
use crate::stl::tables::{successor, Set};
use crate::stl::units::{DiskSector, PlaceId, Sectors};
use core::ops::Range;

/// A write fails when so many places have.
const ATTEMPTS: usize = 8;
/// How many places get their states in one hold of the lock.
const BATCH: u32 = 1024;

/// The allocator of `caveat`.
pub struct Gaps<P: Platform> {
    pub(super) plan: Plan,
    pub(super) did: u32,
    pub(super) dpid: u32,
    pub(super) held: Set<P, PlaceId>,
    /// The rest. The haven is in none of these four.
    pub(super) free: Set<P, PlaceId>,
    virgin: Set<P, PlaceId>,
    /// Those that can be written, and those of them that can be only once.
    pub(super) writable: Set<P, PlaceId>,
    once: Set<P, PlaceId>,
    /// A lost place goes through these in turn: with the next transaction, that being written, when it is
    /// durable, and as a sweep begins.
    lost: [Set<P, PlaceId>; 4],
    pub(super) cursor: PlaceId,
    pub(super) defrag: defrag::Defrag<P>,
}

impl<P: Platform> Gaps<P> {
    pub(super) fn haven(&self) -> Range<u32> {
        let start = self.plan.slots.saturating_add(self.plan.gap());
        start..start.saturating_add(self.plan.haven())
    }

    pub(super) fn is_haven_used(&self) -> bool {
        self.held.next(PlaceId(self.plan.slots)).is_some()
    }

    /// Whether the haven holds a block that can be read. The host waits until that has left.
    pub(super) fn is_haven_due(&self) -> bool {
        let mut held = self.held.iter_from(PlaceId(self.plan.slots));
        held.any(|place| !self.defrag.stuck.contains(place))
    }

    /// How many places are on their way back.
    pub(super) fn pending(&self) -> u32 {
        self.lost
            .iter()
            .fold(0, |sum, set| sum.saturating_add(set.len()))
    }

    pub(super) fn needs_sweep(&self) -> bool {
        let [.., durable, _] = &self.lost;
        !durable.is_empty()
    }

    fn sector(&self, PlaceId(place): PlaceId) -> DiskSector {
        self.plan.shingled_start() + self.plan.params.unit.times(place.into())
    }

    /// The last held place within DPID upstream.
    fn upstream(&self, place: u32) -> Option<u32> {
        (place.saturating_sub(self.dpid)..place).rfind(|&it| self.held.contains(PlaceId(it)))
    }

    /// Works out the states of some places.
    fn refresh(&mut self, places: Range<u32>) {
        let (mut before, mut after) = (
            self.upstream(places.start),
            self.held.next(PlaceId(places.start)),
        );
        for place in (places.start..places.end.min(self.plan.slots)).map(PlaceId) {
            let held = after == Some(place);
            if held {
                (before, after) = (Some(place.0), self.held.next(successor(place)));
            }
            let harms = after.is_some_and(|after| after.0.abs_diff(place.0) <= self.did);
            let wears = before.is_some_and(|before| before.abs_diff(place.0) <= self.dpid);
            let writable = !held && !harms && (!wears || self.virgin.contains(place));
            self.free.put(place, !held);
            self.writable.put(place, writable);
            self.once.put(place, writable && wears);
        }
    }

    fn refresh_around(&mut self, PlaceId(place): PlaceId) {
        self.refresh(
            place.saturating_sub(self.did)..place.saturating_add(self.dpid).saturating_add(1),
        );
    }

    /// Notes a write that is about to be made.
    fn hold(&mut self, place: PlaceId) {
        let mut other = self.upstream(place.0);
        for next in (1..=self.dpid).map(|ahead| PlaceId(place.0.saturating_add(ahead))) {
            if other.is_none_or(|other| other.abs_diff(next.0) > self.dpid) {
                self.virgin.insert(next);
            }
            other = Some(next.0).filter(|_| self.held.contains(next)).or(other);
        }
        self.virgin.remove(place);
        self.held.insert(place);
        self.refresh_around(place);
    }

    fn release(&mut self, place: PlaceId) {
        self.held.remove(place);
        self.defrag.stuck.remove(place);
        self.refresh_around(place);
    }

    /// The next place that fits, outside what is being defragmented.
    pub(super) fn next_fit(&self) -> Option<PlaceId> {
        let fence = &self.defrag.fence;
        let from = |from: PlaceId| match self.writable.next(from)? {
            fenced if fence.contains(&fenced.0) => self.writable.next(PlaceId(fence.end)),
            found => Some(found),
        };
        from(self.cursor).or_else(|| from(PlaceId(0)))
    }

    /// The haven is written from its start on, and only while it is being filled.
    fn take_place(&mut self) -> Option<PlaceId> {
        let place = match &mut self.defrag.filling {
            Some(left) => PlaceId(left.next()?),
            None => self.next_fit().inspect(|&place| self.cursor = place)?,
        };
        self.hold(place);
        Some(place)
    }
}

impl<P: Platform> Allocator<P> for Gaps<P> {
    fn new(platform: &P, plan: &Plan) -> Result<(Self, u32, u32), NoMemory> {
        let (did, dpid) = plan.distances();
        let places = plan
            .slots
            .saturating_add(plan.gap())
            .saturating_add(plan.haven());
        let set = || Set::new(platform, places as usize);
        let gaps = Self {
            plan: *plan,
            did,
            dpid,
            held: set()?,
            free: set()?,
            virgin: set()?,
            writable: set()?,
            once: set()?,
            lost: [set()?, set()?, set()?, set()?],
            cursor: PlaceId(0),
            defrag: defrag::Defrag::new(set()?),
        };
        Ok((gaps, places, plan.haven()))
    }

    fn clear(cx: Context<'_, P, Self>) {
        cx.with(|s| {
            let gaps = &mut s.layout.allocator;
            gaps.lost
                .iter_mut()
                .chain([&mut gaps.held, &mut gaps.virgin])
                .for_each(Set::clear);
            gaps.defrag.clear();
            gaps.cursor = PlaceId(0);
        });
    }

    fn adopt(&mut self, _core: &mut Core<P>, place: PlaceId) -> bool {
        self.held.insert(place);
        place.0 < self.plan.slots || self.haven().contains(&place.0)
    }

    fn ready(cx: Context<'_, P, Self>) {
        for batch in 0..cx.plan().slots.div_ceil(BATCH) {
            let start = batch.saturating_mul(BATCH);
            cx.with(|s| {
                s.layout
                    .allocator
                    .refresh(start..start.saturating_add(BATCH))
            });
        }
    }

    fn pin(
        &self,
        core: &mut Core<P>,
        place: PlaceId,
        offset: Sectors,
        len: Sectors,
    ) -> Option<Hit> {
        let (at, pinned) = (self.sector(place) + offset, core.turn.pin());
        Some(Hit { at, len, pinned })
    }

    fn has_room(&self) -> bool {
        self.next_fit().is_some() && !self.is_haven_due()
    }

    async fn sweep(cx: Context<'_, P, Self>) -> IoResult {
        if !cx.with(|s| s.layout.allocator.needs_sweep()) {
            return Ok(());
        }
        cx.with(|s| {
            let [.., durable, swept] = &mut s.layout.allocator.lost;
            swept.take_all(durable);
        });
        cx.await_readers().await?;
        let mut next = Some(PlaceId(0));
        while let Some(from) = next {
            next = cx.update(|s| {
                let [.., swept] = &mut s.layout.allocator.lost;
                let place = swept.next(from)?;
                swept.remove(place);
                s.layout.allocator.release(place);
                Some(place)
            });
        }
        Ok(())
    }

    async fn put(cx: Context<'_, P, Self>, data: Data<'_, P>) -> IoResult<Option<PlaceId>> {
        for _ in 0..ATTEMPTS {
            let Some(place) = cx.update(|s| s.layout.allocator.take_place()) else {
                return Ok(None);
            };
            let to = cx.with(|s| s.layout.allocator.sector(place));
            if cx.write(to, cx.plan().params.unit, data).await.is_ok() {
                return Ok(Some(place));
            }
            cx.with(|s| {
                s.layout.allocator.release(place);
                s.layout.allocator.cursor = successor(place);
            });
            cx.check_disk().await?;
        }
        Err(IoError)
    }

    fn lose(&mut self, core: &mut Core<P>, place: PlaceId) {
        let [retired, ..] = &mut self.lost;
        retired.insert(place);
        core.ledger.change();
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

    async fn clean(cx: Context<'_, P, Self>, buffer: &mut P::Buffer) -> IoResult {
        defrag::step(cx, buffer).await
    }
}
