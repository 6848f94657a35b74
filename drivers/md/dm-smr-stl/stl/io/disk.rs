// SPDX-License-Identifier: GPL-2.0

//! Reads, writes and flushes, split at zone boundaries and counted.

use crate::stl::base::{Device, DiskSector, Extent, Failure, IoError, IoResult, Sectors, ZoneId};
use crate::stl::map::Lookup;
use crate::stl::platform::{read_across_zones, Buffer, Data, Platform, Task};
use crate::stl::runtime::{unpin, BufferOf, Core, Cx, Runtime, Source};

/// Reads `len` sectors from the disk to offset `at` of a buffer.
pub(crate) async fn read<R: Runtime>(
    cx: &Cx<'_, R>,
    from: DiskSector,
    len: Sectors,
    into: &mut BufferOf<R>,
    at: Sectors,
) -> IoResult {
    cx.with(|Core { env, .. }, _| {
        env.counters.disk_read += len;
        env.note_transfer(cx.task(), from, len);
    });
    counted(
        cx,
        read_across_zones(cx.platform(), cx.task(), from, len, into, at).await,
    )
}

/// Reads and unpins what a layout has `found`, and returns its length. What the layout left to the
/// home is filled with zeros.
pub(crate) async fn fetch<R: Runtime>(
    cx: &Cx<'_, R>,
    found: Lookup,
    into: &mut BufferOf<R>,
    at: Sectors,
) -> IoResult<Sectors> {
    match found {
        Lookup::Cache(hit) | Lookup::Native(hit) => {
            let result = read(cx, hit.at, hit.len, into, at).await;
            cx.with(|core, layout| unpin(&mut core.env, layout, hit.pinned));
            result.map(|()| hit.len)
        }
        Lookup::Home(len) | Lookup::Zeros(len) => {
            into.zero(at, len);
            Ok(len)
        }
        Lookup::Lost => Err(IoError),
    }
}

/// Reads what an extent's home holds, whatever the cache has, to offset `at` of a buffer.
pub(crate) async fn read_home<R: Runtime>(
    cx: &Cx<'_, R>,
    mut extent: Extent,
    buffer: &mut BufferOf<R>,
    mut at: Sectors,
) -> IoResult {
    while !extent.is_empty() {
        let (len, source) = cx.with(|core, _| core.locate(extent));
        match source {
            Source::Zeros => buffer.zero(at, len),
            Source::Lost => return Err(IoError),
            Source::Disk(from, zone) => {
                let result = read(cx, from, len, buffer, at).await;
                cx.with(|Core { env, .. }, _| env.pool.unpin_zone(zone, &mut env.sleepers));
                result?;
            }
        }
        extent = extent.after(len);
        at += len;
    }
    Ok(())
}

/// Writes `len` sectors. A sequential zone needs [`super::write_zone`] instead.
pub(crate) async fn write<R: Runtime>(
    cx: &Cx<'_, R>,
    to: DiskSector,
    len: Sectors,
    data: Data<'_, R::P>,
) -> IoResult {
    cx.with(|Core { env, .. }, _| {
        env.counters.disk_written += len;
        env.note_transfer(cx.task(), to, len);
    });
    let platform = cx.platform();
    let mut done = Sectors::ZERO;
    while done < len {
        let part = platform.geometry().part_in_zone(to + done, len - done);
        let written = platform.write(cx.task(), to + done, part, data.skip(done));
        changed(cx, to.locate().0, written.await)?;
        done += part;
    }
    Ok(())
}

pub(crate) async fn reset<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult {
    changed(cx, Device::Disk, cx.platform().reset(cx.task(), zone).await)
}

pub(super) async fn finish<R: Runtime>(cx: &Cx<'_, R>, zone: ZoneId) -> IoResult {
    changed(
        cx,
        Device::Disk,
        cx.platform().finish(cx.task(), zone).await,
    )
}

/// Flushes the devices' caches. If that fails, so does the volume.
///
/// Beside a cache device only tasks write to the zoned disk, so it is spared unless one has.
pub(crate) async fn flush<R: Runtime>(cx: &Cx<'_, R>) -> IoResult {
    let has_cache = cx.plan().shape.cache_dev.is_some();
    let disk = cx.with(|core, _| core::mem::take(&mut core.disk_unflushed)) || !has_cache;
    for (device, wanted) in [(Device::Disk, disk), (Device::Cache, has_cache)] {
        if wanted {
            flush_device(cx, device).await?;
        }
    }
    Ok(())
}

/// The same, for only the zoned disk beside a cache device.
pub(crate) async fn flush_disk<R: Runtime>(cx: &Cx<'_, R>) -> IoResult {
    if cx.with(|core, _| core::mem::take(&mut core.disk_unflushed)) {
        flush_device(cx, Device::Disk).await?;
    }
    Ok(())
}

async fn flush_device<R: Runtime>(cx: &Cx<'_, R>, device: Device) -> IoResult {
    counted(cx, cx.platform().flush(cx.task(), device).await).inspect_err(|_| {
        cx.with(|core, _| core.shadow.closed |= device == Device::Disk);
        cx.fail(Failure::Flush);
    })
}

/// Ends a command that may have changed a device, even if it failed.
fn changed<R: Runtime>(cx: &Cx<'_, R>, device: Device, result: IoResult) -> IoResult {
    if device == Device::Disk && cx.plan().shape.cache_dev.is_some() {
        cx.with(|core, _| core.disk_unflushed = true);
    }
    counted(cx, result)
}

/// Passes a result on, and counts it if it is an error.
pub(super) fn counted<R: Runtime>(cx: &Cx<'_, R>, result: IoResult) -> IoResult {
    result.inspect_err(|_| {
        cx.with(|core, _| match cx.task() {
            Task::COMMITTER => core.note_committer_error(),
            _ => core.note_disk_error(),
        });
    })
}
