// SPDX-License-Identifier: GPL-2.0

//! Opening, writing and resetting sequential zones.

use super::layout::Layout;
use super::plan::ZONES_PER_SPARE;
use super::platform::{Condition, Data, IoResult, Platform, ZoneReport};
use super::status::Event;
use super::task::Cx;
use super::units::{HomeId, Sectors, ZoneId};
use super::zones::Opening;

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Takes an empty zone for a home, as [`Cx::open_zone`] does.
    ///
    /// The homes' own places leave the spares evenly between them. If its place is taken, it gets a
    /// zone nearby, so that it stays in a part of the disk that is as fast.
    pub(super) async fn open_home_zone(
        self,
        HomeId(home): HomeId,
        reserve: u32,
    ) -> IoResult<Option<ZoneId>> {
        let own = home
            .saturating_add(home / ZONES_PER_SPARE)
            .saturating_add(self.plan().first_home_position());
        let zone = ZoneId(self.plan().first_pool_zone().0.saturating_add(own));
        let taken = !self.with(|s| s.core.zones.is_free(zone));
        self.open_zone(
            own.saturating_sub(if taken { ZONES_PER_SPARE } else { 0 }),
            reserve,
        )
        .await
    }

    /// Takes an empty zone, and makes it busy. `None` if only `reserve` are spare.
    ///
    /// It is the first free one from a `position` in the pool on, so that neighbours stay close.
    pub(super) async fn open_zone(self, position: u32, reserve: u32) -> IoResult<Option<ZoneId>> {
        let near = ZoneId(self.plan().first_pool_zone().0.saturating_add(position));
        loop {
            let opening = self.try_wait(|s| match s.core.zones.open(near, reserve) {
                Opening::Wait => None,
                Opening::Reclaim => {
                    s.core.want_commit();
                    None
                }
                settled => Some(settled),
            });
            match opening.await? {
                Opening::Opened(zone) => return Ok(Some(zone)),
                Opening::Finish(zone) => self.finish_zone(zone).await,
                _ => return Ok(None),
            }
        }
    }

    pub(super) async fn finish_zone(self, zone: ZoneId) {
        if self.finish(zone).await.is_ok() {
            self.with(|s| s.core.zones.observe(zone, Condition::Full));
        } else {
            self.with(|s| s.core.zones.fail_finish(zone));
            self.resync_zone(zone).await;
        }
        self.update(|s| s.core.zones.release(zone));
    }

    /// Writes at the write pointer of a zone that the caller has made busy.
    pub(super) async fn write_zone(
        self,
        zone: ZoneId,
        len: Sectors,
        data: Data<'_, P>,
    ) -> IoResult {
        let start = self.platform().geometry().zone_start(zone);
        let pointer = start + self.with(|s| s.core.zones.written(zone));
        let result = self.write(pointer, len, data).await;
        if result.is_ok() {
            self.with(|s| s.core.zones.advance(zone, len));
        } else {
            self.with(|s| s.core.zones.strike(zone, len));
            self.resync_zone(zone).await;
        }
        result
    }

    /// Reads a zone's state again. After a failed write, the block layer needs that as we do.
    async fn resync_zone(self, zone: ZoneId) {
        let mut report = [ZoneReport::default()];
        let reported = self.platform().report(self.task, zone, &mut report).await;
        if self.noted(reported).is_ok() {
            let [ZoneReport { condition, .. }] = report;
            self.with(|s| s.core.zones.observe(zone, condition));
            if matches!(condition, Condition::ReadOnly | Condition::Offline) {
                self.degrade(Event::ZoneFailed(zone));
            }
        }
    }

    /// The reclaimer: resets each zone that has gone stale.
    pub(super) async fn run_reclaimer(self) {
        while let Ok(zone) = self.try_wait(|s| s.core.zones.take_stale()).await {
            let mut reset = self.reset(zone).await;
            if reset.is_err() {
                if self.check_disk().await.is_err() {
                    return;
                }
                reset = self.reset(zone).await;
            }
            if !self.update(|s| s.core.zones.reclaimed(zone, reset.is_ok())) {
                self.degrade(Event::ZoneFailed(zone));
            }
        }
    }
}
