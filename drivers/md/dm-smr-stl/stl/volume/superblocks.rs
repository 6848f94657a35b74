// SPDX-License-Identifier: GPL-2.0

//! The superblocks that a start writes. Formatting needs every copy, and a later start only one on
//! each device.

use crate::stl::base::{Device, DiskSector, IoError, IoResult, ZoneId};
use crate::stl::format::superblock::{Name, Superblock, UNFINISHED};
use crate::stl::io;
use crate::stl::journal::{self, Written};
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
    cx.with(|core, _| {
        core.redundancy.set_superblock(&Superblock {
            revision: UNFINISHED,
            ..*superblock
        })
    });
    make_way(cx, at.locate().0).await?;
    let written = journal::write_superblock(cx, buffer, at).await?;
    written.then_some(()).ok_or(IoError)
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
    let upgraded = superblock.upgrade();
    let has_cache = cx.plan().shape.cache_dev.is_some();
    let edited = blank || upgraded || name != superblock.name;
    let changed = edited || has_cache;
    superblock.name = name;
    superblock.revision = superblock
        .revision
        .saturating_add((changed && !blank).into());
    cx.with(|core, _| {
        core.redundancy.set_superblock(&superblock);
        // A blank disk has no good copy, but those of a cache device that it lacks are not bad.
        let [_, _, on_cache @ ..] = &mut core.findings.superblocks;
        if !has_cache {
            *on_cache = [true; 2];
        }
    });
    // A finished cache device beside a blank disk is a stranger's, and one that is behind its
    // disk is an old copy.
    let order = if blank {
        [Device::Disk, Device::Cache]
    } else {
        [Device::Cache, Device::Disk]
    };
    for device in order {
        if device == Device::Cache && !has_cache {
            continue;
        }
        let mut revised = !changed;
        for copy in journal::copies_on(device, good) {
            if !changed && good.get(copy) == Some(&true) {
                continue;
            }
            make_way(cx, device).await?;
            revised |= match journal::rewrite_superblock(cx, buffer, copy, blank).await? {
                Written::Durably => true,
                _ if blank => return Err(IoError),
                // The disk may stay a revision behind its cache device, as after a power cut.
                Written::Spared => !edited,
                Written::Failed => false,
            };
        }
        revised.then_some(()).ok_or(IoError)?;
    }
    Ok(())
}

/// Sees to it that the zone of a superblock on `device` can be opened, if it has one.
async fn make_way<R: Runtime>(cx: &Cx<'_, R>, device: Device) -> IoResult {
    if device == Device::Disk && cx.plan().shape.has_zoned_superblocks() {
        io::make_way(cx, 1).await?;
    }
    Ok(())
}
