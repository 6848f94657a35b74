// SPDX-License-Identifier: GPL-2.0

//! Writes that start at their home's write pointer, and so bypass the cache.
//!
//! A zone has one write in flight, which is all that the block layer would pass on anyway. The
//! home's length follows only once the write has ended.

use super::layout::Layout;
use super::platform::{Data, IoResult, Platform};
use super::state::State;
use super::task::Cx;
use super::units::{Extent, HomeId, Sectors, ZoneId};

/// Streams leave so many spare zones, so that cleaning always has one to write to.
const RESERVE: u32 = 1;

enum Verdict {
    Cache,
    /// Append so much: to this zone, which is now busy, or to a new one.
    Append(Sectors, Option<ZoneId>),
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// `None` if it cannot be told yet.
    fn judge_append(&mut self, extent: Extent, granule: Sectors) -> Option<Verdict> {
        let core = &mut self.core;
        let (home, offset) = core.plan.home_of(extent.start);
        let entry = core.homes.at(home);
        if offset >= entry.valid && core.homes.appending.contains(home) {
            return None;
        }
        let at_pointer = offset == entry.valid
            && entry.zone.is_none_or(|zone| core.zones.is_at(zone, offset))
            && !core.cleaner.is_merging(home);
        if !at_pointer {
            return Some(Verdict::Cache);
        }
        let len = self.layout.absent(extent).round_down(granule);
        if len.is_zero() {
            return Some(Verdict::Cache);
        }
        if entry.zone.is_some_and(|zone| !core.zones.acquire(zone)) {
            return None;
        }
        core.homes.appending.insert(home);
        Some(Verdict::Append(len, entry.zone))
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Appends the start of an extent to its home, and returns how much of it. Zero means that it
    /// must go to the cache, as it also must if the zone fails the write.
    pub(super) async fn append(self, extent: Extent, data: Data<'_, P>) -> IoResult<Sectors> {
        let granule = self.platform().geometry().write_granule;
        let verdict = self.try_wait(|s| s.judge_append(extent, granule));
        let Verdict::Append(len, zone) = verdict.await? else {
            return Ok(Sectors::ZERO);
        };
        let (home, _) = self.plan().home_of(extent.start);
        let appended = self.append_to(home, zone, len, data).await;
        self.update(|s| s.core.homes.appending.remove(home));
        appended
    }

    async fn append_to(
        self,
        home: HomeId,
        current: Option<ZoneId>,
        len: Sectors,
        data: Data<'_, P>,
    ) -> IoResult<Sectors> {
        let zone = match current {
            Some(zone) => Some(zone),
            None => self.open_zone(home.0, RESERVE).await?,
        };
        let Some(zone) = zone else {
            return Ok(Sectors::ZERO);
        };
        let appended = match self.write_zone(zone, len, data).await {
            Err(_) => Ok(Sectors::ZERO),
            Ok(()) => {
                self.change(|s| {
                    let valid = s.core.homes.at(home).valid + len;
                    s.core.set_home(home, Some(zone), valid);
                    s.core.counters.appends += 1;
                    len
                })
                .await
            }
        };
        self.update(|s| {
            s.core.zones.release(zone);
            if current.is_none() && appended != Ok(len) {
                s.core.zones.abandon(zone);
            }
        });
        appended
    }
}
