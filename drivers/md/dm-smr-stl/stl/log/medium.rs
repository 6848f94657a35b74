// SPDX-License-Identifier: GPL-2.0

//! Writes the log's blocks, to the area or to sequential zones.
//!
//! In zones, a half is reset before a checkpoint starts it, and again once the next is durable. At
//! most one zone of each mirror is active.

use super::Position;
use crate::stl::format::BLOCK;
use crate::stl::layout::Layout;
use crate::stl::platform::{Data, IoError, IoResult, Platform};
use crate::stl::task::Cx;
use crate::stl::units::{DiskSector, Sectors, ZoneId};

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Writes the blocks from `start` up to `end` of one mirror.
    pub(super) async fn write_mirror(
        self,
        mirror: DiskSector,
        start: Position,
        end: u32,
        mut data: Data<'_, P>,
    ) -> IoResult {
        let (plan, mut index) = (self.plan(), start.index);
        while index < end {
            let to = mirror + plan.log_offset(start.epoch.generation, index);
            let len = BLOCK
                .times(end.abs_diff(index).into())
                .min(plan.log_run(index));
            let (zone, offset) = plan.zone_of(to);
            if len.is_zero() {
                return Err(IoError);
            } else if !plan.is_log_zoned() {
                self.write(to, len, data).await?;
            } else if self.with(|s| s.core.zones.is_at(zone, offset)) {
                self.write_zone(zone, len, data).await?;
            } else {
                return Err(IoError);
            }
            data = data.skip(len);
            index = index.saturating_add(len.count(BLOCK) as u32);
        }
        Ok(())
    }

    /// How much can be read from a block on in one request. Beyond a write pointer, nothing can.
    pub(super) fn readable(self, at: DiskSector, index: u32) -> IoResult<Sectors> {
        let plan = self.plan();
        if !plan.is_log_zoned() {
            return Ok(plan.log_run(index));
        }
        let (zone, offset) = plan.zone_of(at);
        self.with(|s| {
            let left = (s.core.zones.written(zone) - offset).round_down(BLOCK);
            (!s.core.zones.is_offline(zone)).then_some(left.min(plan.log_run(index)))
        })
        .ok_or(IoError)
    }

    /// Resets any zones of a generation's half of a mirror.
    pub(super) async fn empty_half(self, mirror: DiskSector, generation: u64) -> IoResult {
        for zone in self.plan().zones_of_half(mirror, generation) {
            self.empty_fixed_zone(ZoneId(zone)).await?;
        }
        Ok(())
    }

    /// Makes ready for a generation's checkpoint.
    pub(super) async fn begin_half(self, generation: u64) -> IoResult {
        for mirror in self.plan().mirrors {
            self.empty_half(mirror, generation).await?;
        }
        self.close_fixed_zones().await
    }
}
