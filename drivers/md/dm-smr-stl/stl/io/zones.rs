// SPDX-License-Identifier: GPL-2.0

//! Opening, writing and finishing the zones of the pool.

use super::disk;
use crate::stl::base::{Event, HomeId, IoResult, Sectors, ZoneId};
use crate::stl::plan::ZONES_PER_SPARE;
use crate::stl::platform::{Condition, Data, Platform, ZoneReport};
use crate::stl::runtime::{Core, Cx, Runtime};
use crate::stl::zone::{Opening, Pool};

/// Runs `f` on the pool of zones, under the lock.
pub(crate) fn with_zones<R: Runtime, T>(
    cx: &Cx<'_, R>,
    mut f: impl FnMut(&mut Pool<R::P>) -> T,
) -> T {
    cx.with(|core, _| f(core.env.pool.zones_mut()))
}

/// Takes an empty zone for a home, as [`open_zone`] does.
///
/// Each home has a zone of its own to try first, and those leave the spares evenly between them. If
/// that zone is taken, the home gets one nearby, and so stays in a part of the disk that is as
/// fast.
pub(crate) async fn open_home_zone<R: Runtime>(
    cx: &Cx<'_, R>,
    HomeId(home): HomeId,
    reserve: u32,
) -> IoResult<Option<ZoneId>> {
    let own = home
        .saturating_add(home / ZONES_PER_SPARE)
        .saturating_add(cx.plan().first_home_position());
    let zone = ZoneId(cx.plan().first_pool_zone().0.saturating_add(own));
    let taken = !with_zones(cx, |zones| zones.is_free(zone));
    open_zone(
        cx,
        own.saturating_sub(if taken { ZONES_PER_SPARE } else { 0 }),
        reserve,
    )
    .await
}

/// Takes an empty zone, and makes it busy. `None` if only `reserve` zones are spare.
///
/// It is the first free one from `position` in the pool on, so that neighbours stay close.
pub(super) async fn open_zone<R: Runtime>(
    cx: &Cx<'_, R>,
    position: u32,
    reserve: u32,
) -> IoResult<Option<ZoneId>> {
    let near = ZoneId(cx.plan().first_pool_zone().0.saturating_add(position));
    loop {
        let opening =
            cx.try_wait(
                |Core { env, .. }, _| match env.pool.zones_mut().open(near, reserve) {
                    Opening::Wait => None,
                    Opening::Reclaim => {
                        env.want_commit();
                        None
                    }
                    settled => Some(settled),
                },
            );
        match opening.await? {
            Opening::Opened(zone) => return Ok(Some(zone)),
            Opening::Finish(zone) => finish_zone(cx, zone).await,
            _ => return Ok(None),
        }
    }
}

/// Finishes a busy zone, and releases it.
pub(super) async fn finish_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) {
    if disk::finish(cx, zone).await.is_ok() {
        with_zones(cx, |zones| zones.observe(zone, Condition::Full));
    } else {
        with_zones(cx, |zones| zones.fail_finish(zone));
        resync_zone(cx, zone).await;
    }
    cx.with(|Core { env, .. }, _| env.pool.zones_mut().release(zone, &mut env.sleepers));
}

/// Writes at the write pointer of a zone that the caller has made busy.
pub(crate) async fn write_zone<R: Runtime>(
    cx: &Cx<'_, R>,
    zone: ZoneId,
    len: Sectors,
    data: Data<'_, R::P>,
) -> IoResult {
    let start = cx.platform().geometry().zone_start(zone);
    let pointer = start + with_zones(cx, |zones| zones.written(zone));
    let result = disk::write(cx, pointer, len, data).await;
    if result.is_ok() {
        with_zones(cx, |zones| zones.advance(zone, len));
    } else {
        with_zones(cx, |zones| zones.strike(zone, len));
        resync_zone(cx, zone).await;
    }
    result
}

/// Reads a zone's state again. After a failed write, the block layer needs that as we do.
async fn resync_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) {
    if let Ok(Condition::ReadOnly | Condition::Offline) = report_zone(cx, zone).await {
        cx.degrade(Event::ZoneFailed(zone));
    }
}

/// Asks the drive for a zone's state, and records it.
pub(super) async fn report_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult<Condition> {
    let mut report = [ZoneReport::default()];
    let reported = cx.platform().report(cx.task(), zone, &mut report).await;
    disk::counted(cx, reported)?;
    let [ZoneReport { condition, .. }] = report;
    with_zones(cx, |zones| zones.observe(zone, condition));
    Ok(condition)
}
