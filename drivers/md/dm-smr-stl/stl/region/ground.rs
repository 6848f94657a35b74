// SPDX-License-Identifier: GPL-2.0

//! The *ground*: where the rings get their zones. It is the pool, or *segments* of the area.
//!
//! Segments are numbered and go round as zones do, so the rings need not tell the two apart. But they
//! need no reset, and nothing shows how far one is written.

use super::{HasRegion, Spot};
use crate::stl::engine::Pinned;
use crate::stl::platform::{Data, IoResult, Platform};
use crate::stl::state::{Core, State};
use crate::stl::status::{Event, Failure};
use crate::stl::task::Cx;
use crate::stl::units::{RingId, Sectors, ZoneId};
use crate::stl::zones::{Opening, Zones};

/// One to write to, and the guard.
const MIN_QUOTA: u32 = 2;

impl<P: Platform> Core<P> {
    pub(in crate::stl) fn ground(&self) -> &Zones<P> {
        if self.plan.has_segments() {
            &self.segments
        } else {
            &self.zones
        }
    }

    pub(in crate::stl) fn ground_mut(&mut self) -> &mut Zones<P> {
        if self.plan.has_segments() {
            &mut self.segments
        } else {
            &mut self.zones
        }
    }

    pub(crate) fn pin_ground(&mut self, zone: ZoneId) -> Pinned {
        self.ground_mut().pin(zone);
        if self.plan.has_segments() {
            Pinned::Segment(zone)
        } else {
            Pinned::Zone(zone)
        }
    }
}

/// Takes an empty zone for a ring, and makes it busy. `None` if there is none to be had.
pub(super) async fn open<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
) -> IoResult<Option<ZoneId>> {
    if !cx.plan().has_segments() {
        return cx.open_zone(cx.plan().ring_position(ring), 0).await;
    }
    cx.try_wait(|State { core, .. }| {
        while let Some(segment) = core.segments.take_stale() {
            core.segments.reclaimed(segment, true);
        }
        match core.segments.open(ZoneId(0), 0) {
            Opening::Opened(segment) => Some(Some(segment)),
            Opening::None => Some(None),
            _ => {
                core.want_commit();
                None
            }
        }
    })
    .await
}

/// Lets go of a zone that was opened, and never joined its ring.
pub(super) fn abandon<P: Platform, L: HasRegion<P>>(cx: Cx<'_, P, L>, ring: RingId, zone: ZoneId) {
    let shrunk = cx.update(|State { core, layout }| {
        if !core.plan.has_segments() {
            core.zones.release(zone);
            core.zones.abandon(zone);
            return None;
        }
        let ring = layout.region().rings.rings.get_mut(ring);
        let ring = ring.filter(|_| !core.segments.reclaimed(zone, true))?;
        ring.quota = ring.quota.saturating_sub(1);
        Some(ring.quota)
    });
    if let Some(quota) = shrunk {
        cx.degrade(Event::SegmentFailed(zone));
        if quota < MIN_QUOTA {
            cx.fail(Failure::NoZones);
        }
    }
}

/// Writes where a busy zone has got to.
pub(super) async fn write<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    spot: Spot,
    len: Sectors,
    data: Data<'_, P>,
) -> IoResult {
    if !cx.plan().has_segments() {
        return cx.write_zone(spot.zone, len, data).await;
    }
    let written = cx.write(spot.sector(cx.plan()), len, data).await;
    cx.with(|s| match written {
        Ok(()) => s.core.segments.advance(spot.zone, len),
        Err(_) => s.core.segments.strike(spot.zone),
    });
    written
}
