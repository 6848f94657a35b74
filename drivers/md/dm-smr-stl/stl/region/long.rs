// SPDX-License-Identifier: GPL-2.0

//! A worker's write of several units to the log, as one bare record and without a copy.
//!
//! In records of a unit each, it would pay two seeks for every read that came in between.

use super::head::Head;
use super::{with_region, HasRegion, Region};
use crate::stl::base::{Extent, IoResult, RingId, Sectors};
use crate::stl::format::entry_list::{EntryList, MAX_EXTENTS};
use crate::stl::map::Durability;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Env, LayoutCx, Runtime, CHUNK};
use crate::stl::sched::BUSY_SHARE;
use crate::stl::write;

/// While writers are paced, a record takes at most 1/`PACED_SHARE` of the room. A longer one would
/// use up the margin that keeps their waits short.
const PACED_SHARE: u64 = 64;

impl<P: Platform> Region<P> {
    /// The start of an extent that is for [`store_long`], if any.
    pub(crate) fn long_part(&self, env: &Env<P>, extent: Extent) -> Option<Extent> {
        let (unit, grain) = (self.plan.params.unit, self.plan.rings.header);
        let mut most = CHUNK.min(unit.times(MAX_EXTENTS as u64 - 1));
        let ring = self.plan.cache_of(self.plan.home_of(extent.start).0);
        if self.is_ring_short(ring, BUSY_SHARE) {
            most = most.min(Sectors(self.rings.room(ring).0 / PACED_SHARE));
        }
        let part = extent.first(extent.len.min(most).round_down(grain));
        let is_bare = self.next_overhead(env.flushes.count()).is_zero();
        (is_bare && part.len > unit).then_some(part)
    }

    /// How much of `len` the next record can take.
    fn fitting(&self, ring: RingId, len: Sectors) -> Sectors {
        let grain = self.plan.rings.header;
        let segment = match self.rings.left_in_head(ring).round_down(grain) {
            Sectors::ZERO => self.plan.segment_size(),
            left => left,
        };
        let len = len.min(segment).min(self.rings.room(ring));
        len.round_down(grain).max(grain)
    }
}

/// Writes the start of a [`Region::long_part`]. Returns how much of it, which is nothing if that
/// could not be done at the first try.
///
/// The caller then copies it into a batch, since the disk may have refused the host's own pages.
pub(crate) async fn store_long<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult<Sectors> {
    let ring = cx.plan().cache_of(cx.plan().home_of(extent.start).0);
    write::await_room(cx, |layout| layout.region().ask_for_room(ring)).await?;
    let head = Head::lock(cx, ring).await?;
    let len = with_region(cx, |region, _| region.fitting(ring, extent.len));
    let written = write_record(&head, extent.first(len), data).await;
    head.unlock();
    Ok(if written? { len } else { Sectors::ZERO })
}

/// Returns whether it was written.
async fn write_record<R: Runtime, L: HasRegion<R::P>>(
    head: &Head<'_, R, L>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult<bool> {
    let Some(reserved) = head.reserve_for_host(extent.len).await? else {
        return Ok(false);
    };
    let written = head.write(reserved, data).await.is_ok();
    let landed = head.land(reserved, written, Durability::Commit, |layout, txn| {
        let (mut list, mut rest) = (EntryList::default(), extent);
        while !rest.is_empty() {
            let part = rest.within(txn.plan.params.unit);
            list.push(part);
            rest = rest.after(part.len);
        }
        let change = txn.record();
        layout
            .region()
            .put_record(txn, reserved, reserved.at, &list, change);
    });
    landed.await.map(|()| written)
}
