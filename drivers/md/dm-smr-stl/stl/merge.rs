// SPDX-License-Identifier: GPL-2.0

//! Rewrites a home with what the cache holds of it.
//!
//! The home and its cached units stream through one buffer into a free zone. One change of the zone
//! map then makes that zone the home, and the units leave the cache in the same transaction. Until
//! it is durable, the old zone and the slots stay as they are, so a crash loses only the effort.
//!
//! Nothing is locked meanwhile. The layout marks each unit as it is copied, any write to the unit
//! takes the mark off, and only those still marked at the end leave the cache. Writers can thus
//! keep a merge from freeing anything; the one after that is *firm*, and has them wait.

use super::cleaner::Job;
use super::layout::{Lookup, Merging, Run};
use super::platform::{Data, IoError, IoResult, Platform};
use super::status::Failure;
use super::task::Cx;
use super::units::{Extent, HomeId, Sectors, ZoneId};

/// How much is copied at a time. It is a multiple of every unit.
pub(super) const CHUNK: Sectors = Sectors::mib(4);

pub(super) enum MergeError {
    /// The home was discarded, or the volume has halted.
    Cancelled,
    Read,
    Write,
    NoZone,
}

impl From<IoError> for MergeError {
    fn from(_: IoError) -> Self {
        Self::Cancelled
    }
}

/// A write that is in no cache, and that a merge takes straight from the host.
type Patch<'a, P> = Option<(Extent, Data<'a, P>)>;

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
        self.with(|s| s.core.cleaner.firm = matches!((job, &result), (Job::MakeRoom(_), Ok(0))));
        if matches!(result, Ok(_) | Err(MergeError::Read)) {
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
    ) -> Result<u32, MergeError> {
        loop {
            let merge = Merge {
                cx: self,
                buffer,
                home,
                patch,
                firm: self.with(|s| s.core.cleaner.firm),
            };
            match merge.run().await {
                Err(MergeError::Write) => self.check_disk().await?,
                Err(MergeError::NoZone) => {
                    self.fail(Failure::NoZones);
                    return Err(MergeError::NoZone);
                }
                result => return result,
            }
        }
    }
}

struct Merge<'a, P: Platform, L: Merging<P>> {
    cx: Cx<'a, P, L>,
    buffer: &'a mut P::Buffer,
    home: HomeId,
    patch: Patch<'a, P>,
    firm: bool,
}

impl<P: Platform, L: Merging<P>> Merge<'_, P, L> {
    /// Returns how many units left the cache.
    async fn run(mut self) -> Result<u32, MergeError> {
        let (cx, home) = (self.cx, self.home);
        cx.with(|s| s.core.cleaner.begin_merge(home, s.layout.usage().room()));
        let result = self.rewrite().await;
        cx.update(|s| s.core.cleaner.end_merge());
        result
    }

    async fn rewrite(&mut self) -> Result<u32, MergeError> {
        let (cx, home) = (self.cx, self.home);
        cx.try_wait(|s| (!s.core.homes.appending.contains(home)).then_some(()))
            .await?;
        let extent = self.extent();
        if extent.is_empty() {
            return Ok(0);
        }
        let zone = cx.open_zone(home.0, 0).await?.ok_or(MergeError::NoZone)?;
        let mut result = self.copy(extent, zone).await;
        if result.is_ok() {
            result = self.switch(zone, extent.len).await;
        }
        cx.update(|s| {
            s.core.zones.release(zone);
            if result.is_err() {
                s.core.zones.abandon(zone);
            }
        });
        result.map(|()| self.evict(extent))
    }

    /// Whether the start of an extent comes from elsewhere than the home.
    fn lookup(&self, extent: Extent) -> Run {
        let (len, cached) = match self.patch {
            None => return self.cx.with(|s| s.layout.lookup(extent)),
            Some((patch, _)) if extent.start < patch.start => (patch.start - extent.start, false),
            Some((patch, _)) if extent.start < patch.end() => (patch.end() - extent.start, true),
            Some(_) => (extent.len, false),
        };
        let len = len.min(extent.len);
        Run { len, cached }
    }

    /// The home up to the last unit that holds data. The rest reads as zeros without being written.
    fn extent(&self) -> Extent {
        let whole = self.cx.plan().home_extent(self.home);
        let mut len = self.cx.with(|s| s.core.homes.at(self.home).valid);
        let mut rest = whole.after(len);
        while !rest.is_empty() {
            let run = self.lookup(rest);
            rest = rest.after(run.len);
            if run.cached {
                len = rest.start - whole.start;
            }
        }
        whole.first(len).widen(self.cx.plan().params.unit)
    }

    async fn copy(&mut self, extent: Extent, zone: ZoneId) -> Result<(), MergeError> {
        let (cx, home) = (self.cx, self.home);
        let mut rest = extent;
        while !rest.is_empty() {
            let chunk = rest.first(CHUNK);
            let reached = Extent::between(extent.start, chunk.end());
            let going = cx.try_wait(|s| {
                let cleaner = &mut s.core.cleaner;
                cleaner.pacing.advance(reached.len, extent.len);
                cleaner.fence = self.firm.then_some(reached);
                Some(cleaner.is_merging(home))
            });
            if !going.await? {
                return Err(MergeError::Cancelled);
            }
            self.read_home(chunk).await.map_err(|_| MergeError::Read)?;
            self.read_cache(chunk).await.map_err(|_| MergeError::Read)?;
            let data = Data::Buffer(&*self.buffer, Sectors::ZERO);
            let written = cx.write_zone(zone, chunk.len, data).await;
            written.map_err(|_| MergeError::Write)?;
            rest = rest.after(chunk.len);
        }
        Ok(())
    }

    /// Reads what the cache lacks of a chunk. The cache can only gain before it is read in turn.
    async fn read_home(&mut self, chunk: Extent) -> IoResult {
        let mut rest = chunk;
        while !rest.is_empty() {
            let run = self.lookup(rest);
            if !run.cached {
                let at = rest.start - chunk.start;
                self.cx
                    .read_home(rest.first(run.len), self.buffer, at)
                    .await?;
            }
            rest = rest.after(run.len);
        }
        Ok(())
    }

    async fn read_cache(&mut self, chunk: Extent) -> IoResult {
        let cx = self.cx;
        if let Some((patch, data)) = self.patch.filter(|(patch, _)| patch.overlaps(chunk)) {
            let part = Extent::between(patch.start.max(chunk.start), patch.end().min(chunk.end()));
            data.skip(part.start - patch.start).copy_to(
                self.buffer,
                part.start - chunk.start,
                part.len,
            );
        }
        let mut rest = chunk;
        while !rest.is_empty() {
            let len = match cx
                .wait(|s| s.layout.destage(&mut s.core, rest, self.firm))
                .await
            {
                Lookup::Home(len) => len,
                found => {
                    cx.fetch(found, self.buffer, rest.start - chunk.start)
                        .await?
                }
            };
            rest = rest.after(len);
        }
        Ok(())
    }

    async fn switch(&mut self, zone: ZoneId, valid: Sectors) -> Result<(), MergeError> {
        let home = self.home;
        let switched = self.cx.change(|s| {
            if !s.core.cleaner.is_merging(home) {
                return Err(MergeError::Cancelled);
            }
            s.core.set_home(home, Some(zone), valid);
            s.core.counters.cleaning_cycles += 1;
            Ok(())
        });
        switched.await?
    }

    /// Follows [`Merge::switch`] with no await between, so both fall in one transaction.
    fn evict(&self, mut extent: Extent) -> u32 {
        let unit = self.cx.plan().params.unit;
        let mut evicted = 0u32;
        while !extent.is_empty() {
            let gone = self
                .cx
                .with(|s| s.layout.evict(&mut s.core, extent.first(unit)));
            evicted = evicted.saturating_add(gone.into());
            extent = extent.after(unit);
        }
        self.cx.with(|s| s.core.want_commit());
        evicted
    }
}
