// SPDX-License-Identifier: GPL-2.0

//! Tells a bad sector from a bad moment: a loose cable, a reset, or a device that has died.

use super::disk::read;
use super::zones::with_zones;
use crate::stl::base::{Device, DiskSector, IoError, IoResult, Sectors};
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
        for superblock in superblocks(cx, from.locate().0).into_iter().flatten() {
            let block = cx.plan().shape.block;
            answers = answers || read(cx, superblock, block, into, at).await.is_ok();
        }
        if !answers {
            return Err(IoError);
        }
    }
    Ok(false)
}

/// Those of a device's superblocks that may be read.
#[inline(never)]
fn superblocks<R: Runtime>(cx: &Cx<'_, R>, device: Device) -> [Option<DiskSector>; 2] {
    let (plan, shape) = (cx.plan(), &cx.plan().shape);
    match shape
        .cache_superblocks()
        .filter(|_| device == Device::Cache)
    {
        Some(both) => both.map(Some),
        None => shape.superblocks().map(|at| {
            let written = || with_zones(cx, |zones| zones.written(plan.zone_of(at).0));
            (!shape.has_zoned_superblocks() || written() >= shape.block).then_some(at)
        }),
    }
}
