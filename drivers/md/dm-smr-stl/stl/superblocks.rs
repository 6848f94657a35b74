// SPDX-License-Identifier: GPL-2.0

//! Writes the copies of the superblock, one at a time, so that a good one is always left.

use super::format::superblock::{Name, Superblock, UNFINISHED};
use super::format::BLOCK;
use super::layout::Layout;
use super::platform::{Buffer, Data, IoResult, Platform};
use super::probe::Copies;
use super::status::Event;
use super::task::Cx;
use super::units::{Device, DiskSector, Sectors, ZoneId};

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Keeps a device that is being formatted from passing for a stranger's, or for a volume's.
    pub(super) async fn mark_unfinished(
        self,
        buffer: &mut P::Buffer,
        superblock: &Superblock,
    ) -> IoResult {
        // A superblock's zone that is not empty has the mark of an earlier attempt.
        let marked = self.plan().shape.has_zoned_superblocks()
            && !self.with(|s| s.core.zones.written(ZoneId(0)).is_zero());
        let Some(at) = self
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
        self.write_superblock(buffer, &mark, at).await
    }

    /// Writes the copies that are not `good`, and the rest too if anything changes.
    pub(super) async fn revise_superblocks(
        self,
        buffer: &mut P::Buffer,
        mut superblock: Superblock,
        good: Copies,
        name: Option<Name>,
        blank: bool,
    ) -> IoResult {
        let name = name.unwrap_or(superblock.name);
        let changed = blank || name != superblock.name || self.plan().shape.cache_dev.is_some();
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
            for turn in [false, true] {
                for (at, good) in self.plan().superblocks().zip(good) {
                    if at.locate().0 == device && good == turn && (changed || !good) {
                        self.write_superblock(buffer, &superblock, at).await?;
                    }
                }
            }
        }
        Ok(())
    }

    async fn write_superblock(
        self,
        buffer: &mut P::Buffer,
        superblock: &Superblock,
        at: DiskSector,
    ) -> IoResult {
        let (shape, (device, _)) = (&self.plan().shape, at.locate());
        let len = BLOCK.max(self.platform().geometry().write_granule);
        superblock.encode(
            device,
            buffer.head().get_mut(..len.size()).unwrap_or_default(),
        );
        let data = Data::Buffer(&*buffer, Sectors::ZERO);
        if device == Device::Disk && shape.has_zoned_superblocks() {
            let (zone, _) = self.plan().zone_of(at);
            if !self.with(|s| s.core.zones.is_writable(zone)) {
                self.degrade(Event::ZoneFailed(zone));
                return Ok(());
            }
            self.empty_fixed_zone(zone).await?;
            self.make_way(1).await?;
            self.write_zone(zone, len, data).await?;
            self.close_fixed_zone(zone).await?;
        } else {
            self.write(at, BLOCK, data).await?;
        }
        self.flush().await
    }
}
