// SPDX-License-Identifier: GPL-2.0

//! Rewrites a home with what the cache holds of it.
//!
//! The home and its cached units stream through one buffer into a free zone. One change of the zone
//! map then makes that zone the home, and the units leave the cache in the same transaction. Until
//! it is durable, the old zone and the slots stay as they are, so a crash loses only the effort.
//!
//! A home's front serves in place of a free zone, if it can be written and hides nothing cached.
//!
//! A unit that is written after it was copied stays in the cache. Writers can thus keep a merge from
//! freeing anything; the one after that is *firm*, and has them wait.

use super::cleaner::Job;
use super::copy::{Copier, CopyError, Patch};
use super::layers::{Layer, Pieces, Span};
use super::layout::Merging;
use super::platform::{Data, IoError, IoResult, Platform};
use super::status::Failure;
use super::tables::successor;
use super::task::Cx;
use super::units::{Extent, HomeId, Sectors, ZoneId};

impl<P: Platform, L: Merging<P>> Cx<'_, P, L> {
    /// Takes a step of cleaning.
    pub(super) async fn merge_for(self, job: Job, buffer: &mut P::Buffer) {
        let home = match job {
            Job::Drain(home) => Some(home),
            Job::MakeRoom(share) => L::victim(self, share),
        };
        let Some(home) = home else {
            return self.stall();
        };
        let result = self.merge(home, None, buffer).await;
        if matches!(job, Job::MakeRoom(_)) {
            self.with(|s| s.core.cleaner.firm = matches!(result, Ok(0)));
        }
        if result.is_ok() {
            self.with(|s| s.core.cleaner.stuck.remove(home));
        }
        if matches!(result, Ok(_) | Err(CopyError::Read)) {
            self.note_cleaning(home, result.is_ok());
        }
    }

    /// Writes an extent by rewriting its home.
    pub(super) async fn write_through(self, extent: Extent, data: Data<'_, P>) -> IoResult {
        let (home, _) = self.plan().home_of(extent.start);
        let mut buffer = self.borrow_buffer().await?;
        let result = self.merge(home, Some((extent, data)), &mut buffer).await;
        self.return_buffer(buffer);
        result.map(drop).map_err(|_| IoError)
    }

    /// Merges a home, into another zone if one fails. Each failure brings a zone nearer to being
    /// retired, so this ends.
    async fn merge(
        self,
        home: HomeId,
        patch: Patch<'_, P>,
        buffer: &mut P::Buffer,
    ) -> Result<u32, CopyError> {
        loop {
            let copier = Copier {
                cx: self,
                buffer,
                patch,
                firm: self.with(|s| s.core.cleaner.firm),
            };
            match Merge::new(copier, home, false).run().await {
                Err(CopyError::Write) => self.check_disk().await?,
                Err(CopyError::NoZone) if self.close_a_front(buffer).await => {}
                Err(CopyError::NoZone) => {
                    self.fail(Failure::NoZones);
                    return Err(CopyError::NoZone);
                }
                result => return result,
            }
        }
    }

    /// Wins back a zone from any front that can be closed without one. Returns whether it did.
    async fn close_a_front(self, buffer: &mut P::Buffer) -> bool {
        let mut from = HomeId(0);
        while let Some(home) = self.with(|s| s.core.homes.fronts.next(from)) {
            let merge = Merge::new(Copier::new(self, buffer), home, true);
            // A discard that cancels it frees both zones.
            if matches!(merge.run().await, Ok(_) | Err(CopyError::Cancelled)) {
                return true;
            }
            from = successor(home);
        }
        false
    }
}

struct Merge<'a, P: Platform, L: Merging<P>> {
    copier: Copier<'a, P, L>,
    home: HomeId,
    /// It goes on from the front even if that leaves something in the cache.
    needy: bool,
}

impl<'a, P: Platform, L: Merging<P>> Merge<'a, P, L> {
    fn new(copier: Copier<'a, P, L>, home: HomeId, needy: bool) -> Self {
        Self {
            copier,
            home,
            needy,
        }
    }

    /// Returns how many units left the cache.
    async fn run(mut self) -> Result<u32, CopyError> {
        let (cx, home) = (self.copier.cx, self.home);
        cx.with(|s| {
            s.core.cleaner.begin_merge(home);
            s.layout.begin_merge(&mut s.core, home);
        });
        let result = self.rewrite().await;
        cx.update(|s| s.core.cleaner.end_merge());
        result
    }

    async fn rewrite(&mut self) -> Result<u32, CopyError> {
        let (cx, home) = (self.copier.cx, self.home);
        cx.try_wait(|s| (!s.core.homes.appending.contains(home)).then_some(()))
            .await?;
        let whole = self.extent();
        if whole.is_empty() {
            return Ok(0);
        }
        let front = self.take_front(whole.len).await?;
        let (zone, held) = match front {
            Some(front) => (front.zone, front.pieces),
            None => (
                cx.open_home_zone(home, 0).await?.ok_or(CopyError::NoZone)?,
                Pieces::default(),
            ),
        };
        let mut result = self.copy(&held, whole.len, zone).await;
        if result.is_ok() {
            result = self.switch(&held, whole.len, zone).await;
        }
        cx.update(|s| {
            s.core.zones.release(zone);
            if result.is_err() && front.is_none() {
                s.core.zones.abandon(zone);
            }
        });
        result?;
        let holes = held
            .holes(whole.len)
            .map(|hole| cx.plan().extent_of(home, hole));
        let evicted = holes.fold(0u32, |sum, hole| {
            sum.saturating_add(self.copier.evict(hole))
        });
        cx.with(|s| s.core.want_commit());
        Ok(evicted)
    }

    /// The home up to the last unit that holds data. The rest reads as zeros without being written.
    fn extent(&self) -> Extent {
        let cx = self.copier.cx;
        let whole = cx.plan().home_extent(self.home);
        let mut len = cx.with(|s| s.core.homes.at(self.home).end());
        let mut rest = whole.after(len);
        while !rest.is_empty() {
            let run = self.copier.lookup(rest);
            rest = rest.after(run.len);
            if run.cached {
                len = rest.start - whole.start;
            }
        }
        whole.first(len).widen(cx.plan().params.unit)
    }

    fn is_uncached(&self, span: Span) -> bool {
        let cx = self.copier.cx;
        let mut rest = cx.plan().extent_of(self.home, span);
        while !rest.is_empty() {
            match cx.with(|s| s.layout.absent(rest)) {
                Sectors::ZERO => return false,
                len => rest = rest.after(len),
            }
        }
        true
    }

    /// Makes the home's front busy, if the merge can go on from there.
    async fn take_front(&self, len: Sectors) -> IoResult<Option<Layer>> {
        let (cx, home) = (self.copier.cx, self.home);
        let front = cx.with(|s| s.core.homes.at(home).front).filter(|front| {
            self.copier.patch.is_none()
                && filled(&front.pieces, len).is_some()
                && (self.needy || front.pieces.iter().all(|it| self.is_uncached(it)))
        });
        let Some(front) = front else {
            return Ok(None);
        };
        cx.try_wait(|s| {
            let core = &mut s.core;
            if !core.cleaner.is_merging(home) || !core.can_grow(&front) {
                return Some(None);
            }
            core.zones.acquire(front.zone).then_some(Some(front))
        })
        .await
    }

    /// Copies what a zone lacks of the home's first `len` sectors.
    async fn copy(&mut self, held: &Pieces, len: Sectors, zone: ZoneId) -> Result<(), CopyError> {
        let (cx, home, firm) = (self.copier.cx, self.home, self.copier.firm);
        let (start, mut done) = (cx.plan().home_extent(home).start, Sectors::ZERO);
        for hole in held.holes(len) {
            let mut rest = cx.plan().extent_of(home, hole);
            while !rest.is_empty() {
                let chunk = self.copier.chunk(rest);
                done += chunk.len;
                L::before_chunk(cx, done, len - held.len()).await;
                let going = cx.try_wait(|s| {
                    let cleaner = &mut s.core.cleaner;
                    cleaner.fence = firm.then_some(Extent::between(start, chunk.end()));
                    Some(cleaner.is_merging(home))
                });
                if !going.await? {
                    return Err(CopyError::Cancelled);
                }
                self.copier.copy(chunk, zone).await?;
                rest = rest.after(chunk.len);
            }
        }
        Ok(())
    }

    async fn switch(&mut self, held: &Pieces, len: Sectors, zone: ZoneId) -> Result<(), CopyError> {
        let home = self.home;
        let switched = self.copier.cx.change(|s| {
            let pieces = filled(held, len).filter(|_| s.core.cleaner.is_merging(home))?;
            s.core.grow_home(home, Layer::new(zone, pieces));
            s.core.counters.cleaning_cycles += 1;
            Some(())
        });
        switched.await?.ok_or(CopyError::Cancelled)
    }
}

/// The pieces of a zone once it has the rest of a home's first `len` sectors, if they are not too many.
fn filled(held: &Pieces, len: Sectors) -> Option<Pieces> {
    held.holes(len).try_fold(*held, Pieces::with)
}
