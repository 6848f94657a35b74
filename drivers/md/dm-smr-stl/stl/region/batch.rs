// SPDX-License-Identifier: GPL-2.0

//! A worker's write to the E-region. Writes that wait together share a record.
//!
//! Each copies its data into its ring's open batch. The worker that opened the batch waits for its
//! turn at the head, closes the batch, and writes and maps it for all of them.

use super::head::Head;
use super::{HasRegion, Region, ENTRY_RESERVE};
use crate::stl::format::entry_list::EntryList;
use crate::stl::layout::Run;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::state::State;
use crate::stl::task::{Cx, Task, TaskSet};
use crate::stl::units::{Extent, RingId, Sectors};

/// The memory for batches. There are at least two all the same.
const BATCH_MEMORY: Sectors = Sectors::mib(4);
const MAX_BATCHES: u64 = 8;

struct Batch<P: Platform> {
    /// `None` while it is unused.
    ring: Option<RingId>,
    open: bool,
    list: EntryList,
    members: TaskSet,
    /// A header and a unit. It is lent out for a copy, which ends before any other task runs, and
    /// for the write.
    buffer: Option<P::Buffer>,
}

impl<P: Platform> Default for Batch<P> {
    fn default() -> Self {
        Self {
            ring: None,
            open: false,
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
        for batch in batches.iter_mut() {
            batch.buffer = Some(platform.buffer(plan.rings.header, plan.params.unit)?);
        }
        Ok(Self {
            batches,
            waiting: TaskSet::default(),
            failed: TaskSet::default(),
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

    fn join(&mut self, task: Task, ring: RingId, extent: Extent, unit: Sectors) -> Option<Seat<P>> {
        let takes =
            |b: &Batch<P>| b.open && b.ring == Some(ring) && b.list.len() + extent.len <= unit;
        let open = self.batches.iter().position(takes);
        let index = open.or_else(|| self.batches.iter().position(|b| b.ring.is_none()))?;
        let batch = self.batches.get_mut(index)?;
        let seat = Seat {
            batch: index,
            at: batch.list.len(),
            buffer: batch.buffer.take()?,
        };
        (batch.ring, batch.open) = (Some(ring), true);
        batch.list.push(extent);
        batch.members.insert(task);
        self.waiting.insert(task);
        Some(seat)
    }

    fn close(&mut self, batch: usize) -> Option<(EntryList, P::Buffer)> {
        let batch = self.batches.get_mut(batch)?;
        batch.open = false;
        Some((batch.list, batch.buffer.take()?))
    }

    fn end(&mut self, batch: usize, result: IoResult) {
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

/// Writes what an extent has in its first unit.
pub(crate) async fn store<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    extent: Extent,
    data: Data<'_, P>,
) -> IoResult<Run> {
    let plan = cx.plan();
    let (unit, extent) = (plan.params.unit, extent.within(plan.params.unit));
    let ring = plan.cache_of(plan.home_of(extent.start).0);
    let seat = cx.try_wait(|s| s.layout.region().batches.join(cx.task, ring, extent, unit));
    let Seat {
        batch,
        at,
        mut buffer,
    } = seat.await?;
    data.copy_to(&mut buffer, plan.rings.header + at, extent.len);
    cx.with(|s| s.layout.region().batches.give_back(batch, buffer));
    if at.is_zero() {
        let result = lead(cx, ring, batch).await;
        cx.update(|s| s.layout.region().batches.end(batch, result));
    }
    cx.wait(|s| s.layout.region().batches.outcome(cx.task))
        .await?;
    let (len, cached) = (extent.len, false);
    Ok(Run { len, cached })
}

async fn lead<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
    batch: usize,
) -> IoResult {
    let longest = cx.plan().longest_record();
    loop {
        // The cleaner may need the head to make room, so nobody waits for room while holding it.
        let stalls = cx.with(|s| s.core.cleaner.stalls());
        cx.try_wait(|s| await_room(s, ring, longest, stalls))
            .await??;
        let head = Head::take(cx, ring).await?;
        let mut written = Err(IoError);
        if let Some((list, mut buffer)) = cx.with(|s| s.layout.region().batches.close(batch)) {
            written = write(&head, &list, &mut buffer).await;
            cx.with(|s| s.layout.region().batches.give_back(batch, buffer));
        }
        head.leave();
        if written? {
            return Ok(());
        }
    }
}

impl<P: Platform> Region<P> {
    /// Whether a writer would find room.
    pub(crate) fn can_store(&self, ring: RingId) -> bool {
        self.has_room(ring, self.plan.longest_record())
    }

    fn has_room(&self, ring: RingId, len: Sectors) -> bool {
        self.rings.room(ring) >= len && self.extents.room() >= ENTRY_RESERVE
    }
}

/// Fails rather than waits if cleaning has given up since `stalls`.
fn await_room<P: Platform, L: HasRegion<P>>(
    State { core, layout }: &mut State<P, L>,
    ring: RingId,
    len: Sectors,
    stalls: u64,
) -> Option<IoResult> {
    let region = layout.region();
    if region.has_room(ring, len) {
        return Some(Ok(()));
    }
    region.wanted = Some(ring);
    (!core.demand_cleaning(stalls)).then_some(Err(IoError))
}

/// Returns false if it must be tried again.
async fn write<P: Platform, L: HasRegion<P>>(
    head: &Head<'_, P, L>,
    list: &EntryList,
    buffer: &mut P::Buffer,
) -> IoResult<bool> {
    let (cx, header) = (head.cx, head.cx.plan().rings.header);
    let len = header + list.len().round_up(header);
    head.prepare(len).await?;
    if !cx.with(|s| s.layout.region().has_room(head.ring, len)) {
        return Ok(false);
    }
    let place = head.place(len).await?;
    let chained = cx.with(|s| !place.fresh && s.layout.region().chain.admit(list));
    head.seal(place, list, chained, buffer);
    let data = Data::Buffer(&*buffer, Sectors::ZERO);
    let written = head.write(place, data).await.is_ok();
    let landed = head.land(place, written, |State { core, layout }| {
        layout.region().put_all(core, place.spot + header, list);
        layout.region().stuck.remove(head.ring);
        core.counters.log_records += 1;
        core.counters.cached += len;
        if chained {
            core.ledger.change_recoverably();
        } else {
            core.ledger.change();
        }
    });
    landed.await.map(|()| written)
}
