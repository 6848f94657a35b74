// SPDX-License-Identifier: GPL-2.0

//! Writes the copies of the superblock, one at a time, so that a good one is always left.

use crate::stl::base::{Device, DiskSector, Event, IoResult, Sectors, ZoneId, BLOCK};
use crate::stl::format::superblock::{Name, Superblock, UNFINISHED};
use crate::stl::io;
use crate::stl::platform::Buffer;
use crate::stl::platform::{Data, Platform};
use crate::stl::probe::Copies;
use crate::stl::runtime::{BufferOf, Cx, Runtime};

/// Keeps a device that is being formatted from passing for a stranger's, or for a volume's.
pub(super) async fn mark_unfinished<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &Superblock,
) -> IoResult {
    // A superblock's zone that is not empty has the mark of an earlier attempt.
    let marked = cx.plan().shape.has_zoned_superblocks()
        && !io::with_zones(cx, |zones| zones.written(ZoneId(0)).is_zero());
    let Some(at) = cx
        .plan()
        .mark()
        .filter(|&at| at != DiskSector(0) || !marked)
    else {
        return Ok(());
    };
    let mark = Superblock {
        revision: UNFINISHED,
        ..*superblock
    };
    write_superblock(cx, buffer, &mark, at).await
}

/// Writes the copies that are not `good`, and the rest too if anything changes.
pub(super) async fn revise_superblocks<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    mut superblock: Superblock,
    good: Copies,
    name: Option<Name>,
    blank: bool,
) -> IoResult {
    let name = name.unwrap_or(superblock.name);
    let upgraded = !core::mem::replace(&mut superblock.bears_bad_sectors, true);
    let changed =
        blank || upgraded || name != superblock.name || cx.plan().shape.cache_dev.is_some();
    superblock.name = name;
    superblock.revision = superblock
        .revision
        .saturating_add((changed && !blank).into());
    // A finished cache device beside a blank disk is a stranger's, and one that is behind its
    // disk is an old copy.
    let order = if blank {
        [Device::Disk, Device::Cache]
    } else {
        [Device::Cache, Device::Disk]
    };
    for device in order {
        for is_good in [false, true] {
            for (at, good) in cx.plan().superblocks().zip(good) {
                if at.locate().0 == device && good == is_good && (changed || !good) {
                    write_superblock(cx, buffer, &superblock, at).await?;
                }
            }
        }
    }
    Ok(())
}

async fn write_superblock<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &Superblock,
    at: DiskSector,
) -> IoResult {
    let (shape, (device, _)) = (&cx.plan().shape, at.locate());
    let len = BLOCK.max(cx.platform().geometry().write_granule);
    superblock.encode(
        device,
        buffer.head().get_mut(..len.size()).unwrap_or_default(),
    );
    let data = Data::Buffer(&*buffer, Sectors::ZERO);
    if device == Device::Disk && shape.has_zoned_superblocks() {
        let (zone, _) = cx.plan().zone_of(at);
        if !io::with_zones(cx, |zones| zones.is_writable(zone)) {
            cx.degrade(Event::ZoneFailed(zone));
            return Ok(());
        }
        io::empty_fixed_zone(cx, zone).await?;
        io::make_way(cx, 1).await?;
        io::write_zone(cx, zone, len, data).await?;
        io::close_fixed_zone(cx, zone).await?;
    } else {
        io::write(cx, at, BLOCK, data).await?;
    }
    io::flush(cx).await
}
