// SPDX-License-Identifier: GPL-2.0

//! The engine's own disk I/O: split at zone boundaries, and counted.

use super::layout::{Layout, Lookup};
use super::platform::{Buffer, Data, IoError, IoResult, Platform};
use super::status::Failure;
use super::task::{Cx, Task};
use super::units::{Device, DiskSector, Sectors, ZoneId};

/// Reads a range that may span conventional zones.
pub(super) async fn read<P: Platform>(
    platform: &P,
    task: Task,
    from: DiskSector,
    len: Sectors,
    into: &mut P::Buffer,
    at: Sectors,
) -> IoResult {
    let mut done = Sectors::ZERO;
    while done < len {
        let part = part_in_zone(platform, from + done, len - done);
        platform
            .read(task, from + done, part, into, at + done)
            .await?;
        done += part;
    }
    Ok(())
}

/// How much of a range lies in the zone where it starts.
pub(super) fn part_in_zone<P: Platform>(platform: &P, start: DiskSector, len: Sectors) -> Sectors {
    let zone = platform.geometry().zone_size;
    match start.locate() {
        (Device::Disk, _) if !zone.is_zero() => len.min(start.left_in(zone)),
        _ => len,
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(super) async fn read(
        self,
        from: DiskSector,
        len: Sectors,
        into: &mut P::Buffer,
        at: Sectors,
    ) -> IoResult {
        self.with(|s| s.core.counters.disk_read += len);
        self.noted(read(self.platform(), self.task, from, len, into, at).await)
    }

    /// Reads what a layout has found, and returns its length. What it left to the home is zeros.
    pub(super) async fn fetch(
        self,
        found: Lookup,
        into: &mut P::Buffer,
        at: Sectors,
    ) -> IoResult<Sectors> {
        match found {
            Lookup::Cache(hit) | Lookup::Native(hit) => {
                let read = self.read(hit.at, hit.len, into, at).await;
                self.with(|s| s.unpin(hit.pinned));
                read.map(|()| hit.len)
            }
            Lookup::Home(len) => {
                into.zero(at, len);
                Ok(len)
            }
            Lookup::Lost => Err(IoError),
        }
    }

    pub(super) async fn write(self, to: DiskSector, len: Sectors, data: Data<'_, P>) -> IoResult {
        self.with(|s| s.core.counters.disk_written += len);
        let platform = self.platform();
        let mut done = Sectors::ZERO;
        while done < len {
            let part = part_in_zone(platform, to + done, len - done);
            let written = platform.write(self.task, to + done, part, data.skip(done));
            self.changed(to.locate().0, written.await)?;
            done += part;
        }
        Ok(())
    }

    pub(super) async fn reset(self, zone: ZoneId) -> IoResult {
        self.changed(Device::Disk, self.platform().reset(self.task, zone).await)
    }

    pub(super) async fn finish(self, zone: ZoneId) -> IoResult {
        self.changed(Device::Disk, self.platform().finish(self.task, zone).await)
    }

    /// Flushes the devices' caches. If that fails, nothing can be promised again.
    ///
    /// Beside a cache device, only tasks write to the disk, so it is known when it can be spared.
    pub(super) async fn flush(self) -> IoResult {
        let has_cache = self.plan().shape.cache_dev.is_some();
        let disk = self.with(|s| core::mem::take(&mut s.core.disk_unflushed)) || !has_cache;
        for (device, wanted) in [(Device::Disk, disk), (Device::Cache, has_cache)] {
            if wanted {
                self.noted(self.platform().flush(self.task, device).await)
                    .inspect_err(|_| self.fail(Failure::Flush))?;
            }
        }
        Ok(())
    }

    /// Ends a command that may have changed a device, even if it failed.
    fn changed(self, device: Device, result: IoResult) -> IoResult {
        if device == Device::Disk && self.plan().shape.cache_dev.is_some() {
            self.with(|s| s.core.disk_unflushed = true);
        }
        self.noted(result)
    }

    /// Counts the result if it is an error.
    pub(super) fn noted(self, result: IoResult) -> IoResult {
        result.inspect_err(|_| self.with(|s| s.core.note_disk_error()))
    }
}
