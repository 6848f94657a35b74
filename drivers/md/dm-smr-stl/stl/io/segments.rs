// SPDX-License-Identifier: GPL-2.0

//! Opening and writing segments, whether they are zones or not.

use super::{disk, zones};
use crate::stl::base::{Event, IoResult, Sectors, SegmentId, ZoneId};
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Core, Cx, Env, Runtime};
use crate::stl::zone::Opening;

/// Takes an empty segment, and makes it busy. `None` if there is none.
///
/// A zone is the first free one from `position` in the pool on. Any other segment is the lowest
/// free.
pub(crate) async fn open_segment<R: Runtime>(
    cx: &Cx<'_, R>,
    position: u32,
) -> IoResult<Option<SegmentId>> {
    let opened = if cx.plan().has_segments() {
        cx.try_wait(|core, _| open_in_area(&mut core.env)).await
    } else {
        zones::open_zone(cx, position, 0).await
    };
    Ok(opened?.map(SegmentId::from_zone))
}

fn open_in_area<P: Platform>(env: &mut Env<P>) -> Option<Option<ZoneId>> {
    let area = env.pool.area_mut();
    area.free_stale();
    match area.open(ZoneId(0), 0) {
        Opening::Opened(number) => Some(Some(number)),
        Opening::None => Some(None),
        _ => {
            env.want_commit();
            None
        }
    }
}

/// Releases a segment that was opened and never mapped. Returns whether it is now out of use.
pub(crate) fn abandon_segment<R: Runtime>(cx: &Cx<'_, R>, segment: SegmentId) -> bool {
    let lost = cx.with(|Core { env, .. }, _| env.pool.abandon(segment, &mut env.sleepers));
    if lost {
        cx.degrade(Event::SegmentFailed(segment.as_zone()));
    }
    lost
}

/// Appends to a segment that the caller has made busy.
pub(crate) async fn write_segment<R: Runtime>(
    cx: &Cx<'_, R>,
    segment: SegmentId,
    len: Sectors,
    data: Data<'_, R::P>,
) -> IoResult {
    let number = segment.as_zone();
    if !cx.plan().has_segments() {
        return zones::write_zone(cx, number, len, data).await;
    }
    let to = cx.plan().segment_start(segment) + cx.with(|core, _| core.env.pool.written(segment));
    let written = disk::write(cx, to, len, data).await;
    cx.with(|core, _| match written {
        Ok(()) => core.env.pool.area_mut().advance(number, len),
        Err(_) => core.env.pool.area_mut().strike(number, len),
    });
    written
}
