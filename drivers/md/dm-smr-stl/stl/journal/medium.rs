// SPDX-License-Identifier: GPL-2.0

//! Writes the journal's blocks, to the area or to sequential zones.
//!
//! In zones, a half is reset before a checkpoint starts it, and again once the next checkpoint is
//! durable. At most one zone of each mirror is active, so a mirror whose zone cannot be finished
//! opens no other.

use crate::stl::base::{DiskSector, IoError, IoResult, Sectors, ZoneId, BLOCK};
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::platform::Data;
use crate::stl::runtime::{Cx, Runtime};

/// Writes the blocks from `start` up to `end` of one mirror.
pub(super) async fn write_mirror<R: Runtime>(
    cx: &Cx<'_, R>,
    mirror: DiskSector,
    start: Position,
    end: u32,
    mut data: Data<'_, R::P>,
) -> IoResult {
    let (plan, mut index) = (cx.plan(), start.index);
    while index < end {
        let to = mirror + plan.log_offset(start.epoch.generation, index);
        let len = BLOCK
            .times(end.abs_diff(index).into())
            .min(plan.journal_run(index));
        let (zone, offset) = plan.zone_of(to);
        if len.is_zero() {
            return Err(IoError);
        } else if !plan.is_log_zoned() {
            io::write(cx, to, len, data).await?;
        } else if io::with_zones(cx, |zones| zones.is_at(zone, offset)) {
            io::write_zone(cx, zone, len, data).await?;
        } else {
            return Err(IoError);
        }
        data = data.skip(len);
        index = index.saturating_add(len.count(BLOCK) as u32);
    }
    Ok(())
}

/// How much one request can read from block `index`, which lies `at` a sector. Beyond a write
/// pointer, that is nothing.
pub(super) fn readable<R: Runtime>(
    cx: &Cx<'_, R>,
    at: DiskSector,
    index: u32,
) -> IoResult<Sectors> {
    let plan = cx.plan();
    if !plan.is_log_zoned() {
        return Ok(plan.journal_run(index));
    }
    let (zone, offset) = plan.zone_of(at);
    let readable = io::with_zones(cx, |zones| {
        let left = (zones.written(zone) - offset).round_down(BLOCK);
        (!zones.is_offline(zone)).then_some(left.min(plan.journal_run(index)))
    });
    readable.ok_or(IoError)
}

/// Resets the zones of a generation's half of a mirror, if it has any.
pub(super) async fn empty_half<R: Runtime>(
    cx: &Cx<'_, R>,
    mirror: DiskSector,
    generation: u64,
) -> IoResult {
    for zone in cx.plan().zones_of_half(mirror, generation) {
        io::empty_fixed_zone(cx, ZoneId(zone)).await?;
    }
    Ok(())
}

/// Finishes the zones of a mirror, if it has any and the drive limits how many may be active.
pub(super) async fn close_mirror<R: Runtime>(cx: &Cx<'_, R>, mirror: DiskSector) -> IoResult {
    for half in [0, 1] {
        for zone in cx.plan().zones_of_half(mirror, half) {
            io::close_fixed_zone(cx, ZoneId(zone)).await?;
        }
    }
    Ok(())
}

/// Makes a mirror ready for a generation's checkpoint.
pub(super) async fn begin_half<R: Runtime>(
    cx: &Cx<'_, R>,
    mirror: DiskSector,
    generation: u64,
) -> IoResult {
    let emptied = empty_half(cx, mirror, generation).await;
    close_mirror(cx, mirror).await.and(emptied)
}
