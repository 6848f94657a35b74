// SPDX-License-Identifier: GPL-2.0

//! Sequential zones that hold metadata, in fixed places ahead of the pool.

use super::error::Error;
use super::layout::Layout;
use super::platform::{Condition, IoError, IoResult, Platform};
use super::task::Cx;
use super::units::{Sectors, ZoneId};
use super::zones::Opening;

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Fails unless every zone of the log can be written, and of a `blank` disk's superblocks too.
    pub(super) fn check_fixed_zones(self, blank: bool) -> Result<(), Error> {
        let plan = self.plan();
        let first = if blank {
            plan.shape.conventional
        } else {
            plan.shape.first_plain_zone().0
        };
        let mut zones = (first..plan.first_pool_zone().0).map(ZoneId);
        let worn = zones.find(|&zone| !self.with(|s| s.core.zones.is_writable(zone)));
        worn.map_or(Ok(()), |zone| Err(Error::WornLog(zone)))
    }

    /// Resets a zone unless it is empty. The metadata has no other, so a failure is tried again.
    pub(super) async fn empty_fixed_zone(self, zone: ZoneId) -> IoResult {
        if !self.with(|s| s.core.zones.is_at(zone, Sectors::ZERO)) {
            if self.reset(zone).await.is_err() {
                self.reset(zone).await?;
            }
            self.with(|s| s.core.zones.observe(zone, Condition::Empty));
        }
        Ok(())
    }

    /// Finishes a zone that is partly written, if the drive limits how many may be.
    pub(super) async fn close_fixed_zone(self, zone: ZoneId) -> IoResult {
        let limited = self.platform().geometry().max_active != 0;
        if limited && self.with(|s| s.core.zones.is_partial(zone)) {
            if self.finish(zone).await.is_err() {
                self.finish(zone).await?;
            }
            self.with(|s| s.core.zones.observe(zone, Condition::Full));
        }
        Ok(())
    }

    pub(super) async fn close_fixed_zones(self) -> IoResult {
        for zone in self.plan().shape.conventional..self.plan().first_pool_zone().0 {
            self.close_fixed_zone(ZoneId(zone)).await?;
        }
        Ok(())
    }

    /// Finishes zones of the pool until `count` more can be active. No task may be running.
    pub(super) async fn make_way(self, count: u32) -> IoResult {
        while let Some(opening) = self.with(|s| s.core.zones.make_way(count)) {
            let Opening::Finish(zone) = opening else {
                return Err(IoError);
            };
            self.finish_zone(zone).await;
        }
        Ok(())
    }
}
