// SPDX-License-Identifier: GPL-2.0

//! Sequential zones that hold metadata, at fixed addresses ahead of the pool.

use super::zones::with_zones;
use super::{disk, zones};
use crate::stl::base::{Error, IoError, IoResult, Sectors, ZoneId};
use crate::stl::platform::{Condition, Platform};
use crate::stl::runtime::{Cx, Runtime};
use crate::stl::zone::Opening;

/// Fails unless every zone of the journal can be written, and of a `blank` disk's superblocks too.
pub(crate) fn check_fixed_zones<R: Runtime>(cx: &Cx<'_, R>, blank: bool) -> Result<(), Error> {
    let plan = cx.plan();
    let first = if blank {
        plan.shape.conventional
    } else {
        plan.shape.first_plain_zone().0
    };
    let mut zones = (first..plan.first_pool_zone().0).map(ZoneId);
    let worn = zones.find(|&zone| !with_zones(cx, |zones| zones.is_writable(zone)));
    worn.map_or(Ok(()), |zone| Err(Error::WornLog(zone)))
}

/// Resets a zone unless it is empty. The metadata has no other zone, so a failure is tried again.
pub(crate) async fn empty_fixed_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult {
    if !with_zones(cx, |zones| zones.is_at(zone, Sectors::ZERO)) {
        if disk::reset(cx, zone).await.is_err() {
            disk::reset(cx, zone).await?;
        }
        with_zones(cx, |zones| zones.observe(zone, Condition::Empty));
    }
    Ok(())
}

/// Finishes a zone that is partly written, if the drive limits how many may be.
pub(crate) async fn close_fixed_zone<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult {
    let limited = cx.platform().geometry().max_active != 0;
    if limited && with_zones(cx, |zones| zones.is_partial(zone)) {
        if disk::finish(cx, zone).await.is_err() {
            disk::finish(cx, zone).await?;
        }
        with_zones(cx, |zones| zones.observe(zone, Condition::Full));
    }
    Ok(())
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
