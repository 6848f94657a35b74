// SPDX-License-Identifier: GPL-2.0

//! Tells a bad sector from a bad moment: a loose cable, a reset, or a device that has died.

use super::disk::read;
use crate::stl::base::{Device, DiskSector, IoError, IoResult, Sectors};
use crate::stl::platform::Wake;
use crate::stl::runtime::{BufferOf, Cx, Runtime};

/// A sector is bad once it has failed so many reads, and its device has served another after each.
const ATTEMPTS: u8 = 3;

/// Reads as [`read`] does. Returns false if a sector there is bad, and fails if the device is.
pub(crate) async fn read_or_condemn<R: Runtime>(
    cx: &Cx<'_, R>,
    from: DiskSector,
    len: Sectors,
    into: &mut BufferOf<R>,
    at: Sectors,
) -> IoResult<bool> {
    for _ in 0..ATTEMPTS {
        if read(cx, from, len, into, at).await.is_ok() {
            return Ok(true);
        }
        let mut answers = false;
        for superblock in superblocks(cx, from.locate().0) {
            answers = answers || serves(cx, superblock, into, at).await;
        }
        if !answers {
            return Err(IoError);
        }
    }
    Ok(false)
}

#[inline(never)]
fn superblocks<R: Runtime>(cx: &Cx<'_, R>, device: Device) -> [DiskSector; 2] {
    let shape = &cx.plan().shape;
    let on_cache = shape
        .cache_superblocks()
        .filter(|_| device == Device::Cache);
    on_cache.unwrap_or(shape.superblocks())
}

/// Whether a `superblock` can be read. One in a zone is not tried while that is empty, and the zone
/// is not reset meanwhile.
async fn serves<R: Runtime>(
    cx: &Cx<'_, R>,
    superblock: DiskSector,
    into: &mut BufferOf<R>,
    at: Sectors,
) -> bool {
    let (zone, block) = (cx.plan().superblock_zone(superblock), cx.plan().shape.block);
    let is_written = cx.with(|core, _| {
        let is_written = zone.is_none_or(|zone| core.env.pool.zones().written(zone) >= block);
        if is_written {
            core.superblock_readers.insert(cx.task());
        }
        is_written
    });
    let served = is_written && read(cx, superblock, block, into, at).await.is_ok();
    cx.with(|core, _| {
        core.superblock_readers.remove(cx.task());
        core.env.sleepers.wake_waiting();
    });
    served
}
