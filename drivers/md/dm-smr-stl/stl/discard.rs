// SPDX-License-Identifier: GPL-2.0

//! Discard and write-zeroes. Both work on the maps where they can: a home is cut short or given
//! up, and a whole unit leaves the cache.
//!
//! The home goes first. If a transaction fell between the two steps in the other order, a crash
//! could uncover what the home held before the cached data was written.
//!
//! A home that is being copied is left alone, since the new zone may already hold what would be
//! dropped. If all of it goes, a merge is called off instead.

use super::layout::Layout;
use super::platform::{Data, IoResult, Platform};
use super::state::{Core, State};
use super::task::Cx;
use super::units::{Extent, HomeId, Sectors};

impl<P: Platform> Core<P> {
    /// Cuts off the end of a home's data, if `gone` reaches it.
    fn cut_home(&mut self, home: HomeId, gone: Extent) {
        let whole = self.plan.home_extent(home);
        if gone.covers(whole) {
            self.cleaner.cancel_merge(home);
        }
        let entry = self.homes.at(home);
        let keep = gone.start - whole.start;
        let reaches = keep < entry.end() && gone.end() >= whole.start + entry.end();
        if reaches && !self.cleaner.is_merging(home) {
            self.set_home(home, entry.cut(keep));
        }
    }
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// Drops the first unit that `extent` touches, if `gone` covers it.
    fn drop_unit(&mut self, extent: Extent, gone: Extent) {
        let unit = extent.first(Sectors(1)).widen(self.core.plan.params.unit);
        let (home, _) = self.core.plan.home_of(unit.start);
        let copying =
            self.core.cleaner.is_merging(home) || self.core.homes.appending.contains(home);
        if gone.covers(unit) && !copying {
            self.layout.forget(&mut self.core, unit, gone);
        }
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Cuts a home short by what `gone` gives, once no append to it is in flight.
    async fn cut_home(self, extent: Extent, gone: impl Fn(&Core<P>) -> Extent) -> IoResult {
        let (home, _) = self.plan().home_of(extent.start);
        self.try_wait(|s| {
            let core = &mut s.core;
            let ready = !core.ledger.frozen() && !core.homes.appending.contains(home);
            ready.then(|| core.cut_home(home, gone(core)))
        })
        .await
    }

    /// Discards an extent within one home.
    ///
    /// The run around it reaches beyond the worker's claim, where a write may come at any moment,
    /// so it is looked up anew under each hold of the lock.
    pub(super) async fn discard(self, extent: Extent) -> IoResult {
        self.with(|s| s.core.discarded.add(extent));
        self.cut_home(extent, |core| core.discarded.run_at(extent.start))
            .await?;
        let unit = self.plan().params.unit;
        let mut rest = extent.widen(unit);
        while !rest.is_empty() {
            let step = self.change(|s| {
                s.drop_unit(rest, s.core.discarded.run_at(rest.start));
                let run = s.layout.lookup(rest);
                run.len.round_down(unit).max(unit)
            });
            rest = rest.after(step.await?);
        }
        Ok(())
    }

    /// Makes an extent within one home read as zeros.
    pub(super) async fn write_zeroes(self, extent: Extent) -> IoResult {
        self.cut_home(extent, |_| extent).await?;
        let mut rest = extent;
        while !rest.is_empty() {
            let (home, offset) = self.plan().home_of(rest.start);
            let already_zeros = self.change(|s| {
                if offset < s.core.homes.at(home).end() {
                    return None;
                }
                s.drop_unit(rest, extent);
                let run = s.layout.lookup(rest);
                (!run.cached).then_some(run.len)
            });
            let len = match already_zeros.await? {
                Some(len) => len,
                None => L::store(self, rest, Data::Zeros).await?.len,
            };
            rest = rest.after(len);
        }
        Ok(())
    }
}
