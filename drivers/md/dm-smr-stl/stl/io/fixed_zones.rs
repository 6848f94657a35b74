// SPDX-License-Identifier: GPL-2.0

//! Sequential zones that hold metadata, at fixed addresses ahead of the pool.

use super::zones::with_zones;
use super::{disk, zones};
use crate::stl::base::{Error, IoError, IoResult, Sectors, ZoneId};
use crate::stl::platform::{Condition, Platform};
use crate::stl::runtime::{Cx, Runtime};
use crate::stl::zone::Opening;
use core::ops::Range;

/// How often a reset or a finish is tried. The metadata has no other zone to turn to.
const ATTEMPTS: u8 = 2;

/// Fails unless each half of the journal can be written in some mirror. A `blank` disk needs every
/// zone, and those of its superblocks too.
pub(crate) fn check_fixed_zones<R: Runtime>(cx: &Cx<'_, R>, blank: bool) -> Result<(), Error> {
    let plan = cx.plan();
    let worn = |zones: Range<u32>| {
        let mut zones = zones.map(ZoneId);
        zones.find(|&zone| !with_zones(cx, |zones| zones.is_writable(zone)))
    };
    let worn_in_both = |half| {
        let [first, second] = plan.mirrors;
        worn(plan.zones_of_half(second, half)).and(worn(plan.zones_of_half(first, half)))
    };
    let fatal = if blank {
        worn(plan.shape.conventional..plan.first_pool_zone().0)
    } else {
        worn_in_both(0).or_else(|| worn_in_both(1))
    };
    fatal.map_or(Ok(()), |zone| Err(Error::WornLog(zone)))
}

/// Resets a zone unless it is empty. That also forgets its failed writes.
pub(crate) async fn empty_fixed_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult {
    if with_zones(cx, |zones| zones.is_at(zone, Sectors::ZERO)) {
        return Ok(());
    }
    // Nothing is known of it meanwhile, and a failed reset may have happened.
    with_zones(cx, |zones| zones.learn(zone, false, Condition::Offline));
    cx.wait(|core, _| core.superblock_readers.is_empty().then_some(()))
        .await;
    for _ in 0..ATTEMPTS {
        if disk::reset(cx, zone).await.is_ok() {
            with_zones(cx, |zones| zones.observe(zone, Condition::Empty));
            return Ok(());
        }
    }
    zones::report_zone(cx, zone).await.and(Err(IoError))
}

/// Finishes a zone that is partly written, if the drive limits how many may be. If that fails, the
/// zone may still be active.
pub(crate) async fn close_fixed_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult {
    if cx.platform().geometry().max_active == 0 {
        return Ok(());
    }
    for attempt in 0..ATTEMPTS + 1 {
        if !with_zones(cx, |zones| zones.is_writable(zone)) {
            zones::report_zone(cx, zone).await?;
        }
        if !with_zones(cx, |zones| zones.is_partial(zone)) {
            return Ok(());
        } else if attempt == ATTEMPTS {
            break;
        }
        let finished = disk::finish(cx, zone).await;
        with_zones(cx, |zones| match finished {
            Ok(()) => zones.observe(zone, Condition::Full),
            Err(_) => zones.fail_finish(zone),
        });
    }
    Err(IoError)
}

pub(crate) async fn close_fixed_zones<R: Runtime>(cx: &Cx<'_, R>) -> IoResult {
    for zone in cx.plan().shape.conventional..cx.plan().first_pool_zone().0 {
        close_fixed_zone(cx, ZoneId(zone)).await?;
    }
    Ok(())
}

/// Finishes zones of the pool until `count` more can be active. No task may be running.
pub(crate) async fn make_way<R: Runtime>(cx: &Cx<'_, R>, count: u32) -> IoResult {
    while let Some(opening) = with_zones(cx, |zones| zones.make_way(count)) {
        let Opening::Finish(zone) = opening else {
            return Err(IoError);
        };
        zones::finish_zone(cx, zone).await;
    }
    Ok(())
}
