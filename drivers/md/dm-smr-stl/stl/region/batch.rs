// SPDX-License-Identifier: GPL-2.0

//! A worker's write to the log. Writes that wait together share a record.
//!
//! Each copies its data into its ring's open batch. The worker that opened the batch locks
//! the head, closes the batch, and writes and maps it for all of them.

use super::chain::Framing;
use super::head::Head;
use super::turns::Rotation;
use super::{with_region, HasRegion};
use crate::stl::base::{await_in_place, Extent, IoError, IoResult, NoMemory, RingId, Sectors};
use crate::stl::format::entry_list::{EntryList, MAX_EXTENTS};
use crate::stl::map::{Durability, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, Data, Platform, Task, TaskSet, Wake};
use crate::stl::runtime::{BufferOf, LayoutCx, Runtime};
use crate::stl::write;

/// The memory for batches. There are at least two all the same.
const BATCH_MEMORY: Sectors = Sectors::mib(4);
const MAX_BATCHES: u64 = 8;

struct Batch<P: Platform> {
    /// `None` while it is unused.
    ring: Option<RingId>,
    open: bool,
    /// Batches that were opened later have greater numbers.
    number: u64,
    list: EntryList,
    members: TaskSet,
    /// A header, a unit and a trailer. It is lent out for a copy, which ends before any other task
    /// runs, and for the write.
    buffer: Option<P::Buffer>,
}

impl<P: Platform> Default for Batch<P> {
    fn default() -> Self {
        Self {
            ring: None,
            open: false,
            number: 0,
            list: EntryList::default(),
            members: TaskSet::default(),
            buffer: None,
        }
    }
}

pub(super) struct Batches<P: Platform> {
    batches: P::Array<Batch<P>>,
    /// Workers whose batch has yet to end, and those whose last one failed.
    waiting: TaskSet,
    failed: TaskSet,
    opened: u64,
    /// If there is one, a ring's batches are also written in the order that they were opened.
    pub(super) rotation: Option<Rotation>,
    /// Where a trailer is made. Like a batch's, it is lent only until the next await.
    pub(super) trailer: Option<P::Buffer>,
}

/// A worker's share of a batch.
struct Seat<P: Platform> {
    batch: usize,
    at: Sectors,
    buffer: P::Buffer,
}

impl<P: Platform> Batches<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let count = match plan.rings.cache_zones {
            0 => 0,
            _ => BATCH_MEMORY.count(plan.params.unit).clamp(2, MAX_BATCHES),
        };
        let mut batches = platform.array::<Batch<P>>(count as usize)?;
        let header = plan.rings.header;
        for batch in batches.iter_mut() {
            batch.buffer = Some(platform.buffer(header, plan.params.unit + header)?);
        }
        Ok(Self {
            batches,
            waiting: TaskSet::default(),
            failed: TaskSet::default(),
            opened: 0,
            rotation: None,
            trailer: (count > 0)
                .then(|| platform.buffer(header, Sectors::ZERO))
                .transpose()?,
        })
    }

    pub(super) fn lend(&mut self, batch: usize) -> Option<P::Buffer> {
        self.batches.get_mut(batch)?.buffer.take()
    }

    pub(super) fn give_back(&mut self, batch: usize, buffer: P::Buffer) {
        if let Some(batch) = self.batches.get_mut(batch) {
            batch.buffer = Some(buffer);
        }
    }

    /// Adds a write to a ring's open batch, or to a new one. `None` if every batch is in use, or
    /// it is another's turn.
    fn join(&mut self, task: Task, ring: RingId, extent: Extent, unit: Sectors) -> Option<Seat<P>> {
        let takes = |b: &Batch<P>| {
            let fits = b.list.len() + extent.len <= unit && (b.list.count() as usize) < MAX_EXTENTS;
            b.open && b.ring == Some(ring) && fits
        };
        let open = self.batches.iter().position(takes);
        let has_turn = self.rotation.as_mut().is_none_or(|it| it.ask(task));
        let unused = |b: &Batch<P>| has_turn && b.ring.is_none();
        let index = open.or_else(|| self.batches.iter().position(unused))?;
        let batch = self.batches.get_mut(index)?;
        let seat = Seat {
            batch: index,
            at: batch.list.len(),
            buffer: batch.buffer.take()?,
        };
        if open.is_none() {
            self.opened = self.opened.saturating_add(1);
            (batch.ring, batch.open, batch.number) = (Some(ring), true, self.opened);
        }
        batch.list.push(extent);
        batch.members.insert(task);
        self.waiting.insert(task);
        Some(seat)
    }

    /// Whether a batch must wait for an older one of its ring.
    fn is_behind(&self, batch: usize) -> bool {
        let own = self.batches.get(batch).filter(|_| self.rotation.is_some());
        own.is_some_and(|own| {
            (self.batches.iter()).any(|b| b.ring == own.ring && b.number < own.number)
        })
    }

    fn close(&mut self, batch: usize) -> Option<(EntryList, P::Buffer)> {
        let batch = self.batches.get_mut(batch)?;
        batch.open = false;
        Some((batch.list, batch.buffer.take()?))
    }

    /// Gives the result of a batch's write to its members, and frees the batch.
    fn end(&mut self, batch: usize, result: IoResult, wake: &mut impl Wake) {
        wake.wake_waiting();
        if let Some(batch) = self.batches.get_mut(batch) {
            let members = core::mem::take(&mut batch.members).0;
            (batch.ring, batch.open, batch.list) = (None, false, EntryList::default());
            self.waiting.0 &= !members;
            self.failed.0 = (self.failed.0 & !members) | if result.is_ok() { 0 } else { members };
        }
    }

    fn outcome(&self, task: Task) -> Option<IoResult> {
        let result = if self.failed.contains(task) {
            Err(IoError)
        } else {
            Ok(())
        };
        (!self.waiting.contains(task)).then_some(result)
    }
}

/// Writes the part of an extent that lies in its first unit.
pub(crate) async fn store<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult<Run> {
    let (plan, task) = (cx.plan(), cx.task());
    let (unit, extent) = (plan.params.unit, extent.within(plan.params.unit));
    let ring = plan.cache_of(plan.home_of(extent.start).0);
    let seat = cx.try_wait(|layout, _| layout.region().batches.join(task, ring, extent, unit));
    let seat = seat.await;
    with_region(cx, |region, env| {
        if let Some(rotation) = &mut region.batches.rotation {
            let opened = seat.as_ref().is_ok_and(|it| it.at.is_zero());
            rotation.leave(task, opened, &mut env.sleepers);
        }
    });
    let Seat {
        batch,
        at,
        mut buffer,
    } = seat?;
    data.copy_to(&mut buffer, plan.rings.header + at, extent.len);
    with_region(cx, |region, _| region.batches.give_back(batch, buffer));
    if at.is_zero() {
        let result = await_in_place!(lead(cx, ring, batch));
        with_region(cx, |region, env| {
            region.batches.end(batch, result, &mut env.sleepers)
        });
    }
    cx.wait(|layout, _| layout.region().batches.outcome(task))
        .await?;
    Ok(Run::uncached(extent.len))
}

/// Writes a batch that this worker has opened, once there is room.
async fn lead<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    batch: usize,
) -> IoResult {
    cx.try_wait(|layout, _| (!layout.region().batches.is_behind(batch)).then_some(()))
        .await?;
    loop {
        write::await_room(cx, |layout| layout.region().ask_for_room(ring)).await?;
        let head = Head::lock(cx, ring).await?;
        let mut written = Err(IoError);
        if let Some((list, mut buffer)) = with_region(cx, |region, _| region.batches.close(batch)) {
            written = write_record(&head, &list, &mut buffer).await;
            with_region(cx, |region, _| region.batches.give_back(batch, buffer));
        }
        head.unlock();
        if written? {
            return Ok(());
        }
    }
}

/// Returns false if it must be tried again.
async fn write_record<R: Runtime, L: HasRegion<R::P>>(
    head: &Head<'_, R, L>,
    list: &EntryList,
    buffer: &mut BufferOf<R>,
) -> IoResult<bool> {
    let (cx, grain) = (head.cx, head.cx.plan().rings.header);
    let framing = with_region(cx, |region, env| {
        region.take_framing(head.ring, env.flushes.count(), list)
    });
    let len = framing.len(grain) + list.len().round_up(grain);
    let Some(reserved) = head.reserve_for_host(len).await? else {
        return Ok(false);
    };
    match framing {
        Framing::Bare => buffer.zero(grain + list.len(), len - list.len()),
        Framing::Header => head.seal_header(reserved, list, buffer),
        Framing::Chained => head.seal_chained(reserved, list, buffer),
    }
    let header = framing.len(grain).min(grain);
    let written = head
        .write(reserved, Data::Buffer(&*buffer, grain - header))
        .await
        .is_ok();
    let durability = if framing == Framing::Chained {
        Durability::Flush
    } else {
        Durability::Commit
    };
    let landed = head.land(reserved, written, durability, |layout, txn| {
        let (region, change) = (layout.region(), txn.record_as(durability));
        region.put_record(txn, reserved, reserved.at + header, list, change);
    });
    landed.await.map(|()| written)
}
