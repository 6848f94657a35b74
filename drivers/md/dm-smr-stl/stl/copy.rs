// SPDX-License-Identifier: GPL-2.0

//! Copies part of a home, as the host would read it, to a zone's write pointer.
//!
//! Nothing is locked meanwhile. The layout marks each unit as it is copied, any write to the unit
//! takes the mark off, and only those still marked at the end leave the cache.

use super::layout::{Lookup, Merging, Run};
use super::plan::Plan;
use super::platform::{Data, IoError, IoResult, NoMemory, Platform};
use super::task::Cx;
use super::units::{Extent, Sectors, ZoneId};

/// How much is copied at a time. It is a multiple of every unit.
pub(super) const CHUNK: Sectors = Sectors::mib(4);

/// Memory for a [`Copier`].
pub(super) fn buffer<P: Platform>(platform: &P, plan: &Plan) -> Result<P::Buffer, NoMemory> {
    platform.buffer(Sectors::ZERO, CHUNK.min(plan.home_size()))
}

pub(super) enum CopyError {
    /// The home was discarded, or the volume has halted.
    Cancelled,
    Read,
    Write,
    NoZone,
}

impl From<IoError> for CopyError {
    fn from(_: IoError) -> Self {
        Self::Cancelled
    }
}

/// A write that is in no cache, and that a copy takes straight from the host.
pub(super) type Patch<'a, P> = Option<(Extent, Data<'a, P>)>;

pub(super) struct Copier<'a, P: Platform, L: Merging<P>> {
    pub(super) cx: Cx<'a, P, L>,
    pub(super) buffer: &'a mut P::Buffer,
    pub(super) patch: Patch<'a, P>,
    /// Whether it waits for the writes in flight that would take a mark off.
    pub(super) firm: bool,
}

impl<'a, P: Platform, L: Merging<P>> Copier<'a, P, L> {
    pub(super) fn new(cx: Cx<'a, P, L>, buffer: &'a mut P::Buffer) -> Self {
        Self {
            cx,
            buffer,
            patch: None,
            firm: false,
        }
    }

    /// Whether the start of an extent comes from elsewhere than the home.
    pub(super) fn lookup(&self, extent: Extent) -> Run {
        let (len, cached) = match self.patch {
            None => return self.cx.with(|s| s.layout.lookup(extent)),
            Some((patch, _)) if extent.start < patch.start => (patch.start - extent.start, false),
            Some((patch, _)) if extent.start < patch.end() => (patch.end() - extent.start, true),
            Some(_) => (extent.len, false),
        };
        let len = len.min(extent.len);
        Run { len, cached }
    }

    /// As much of an extent's start as is copied at a time. No unit is cut in two.
    pub(super) fn chunk(&self, extent: Extent) -> Extent {
        extent.first(CHUNK - extent.start.offset().remainder(self.cx.plan().params.unit))
    }

    /// Copies a chunk to a zone that the caller has made busy.
    pub(super) async fn copy(&mut self, chunk: Extent, zone: ZoneId) -> Result<(), CopyError> {
        self.read_home(chunk).await.map_err(|_| CopyError::Read)?;
        self.read_cache(chunk).await.map_err(|_| CopyError::Read)?;
        let data = Data::Buffer(&*self.buffer, Sectors::ZERO);
        let written = self.cx.write_zone(zone, chunk.len, data).await;
        written.map_err(|_| CopyError::Write)
    }

    /// Reads what the cache lacks of a chunk. The cache can only gain before it is read in turn.
    async fn read_home(&mut self, chunk: Extent) -> IoResult {
        let mut rest = chunk;
        while !rest.is_empty() {
            let run = self.lookup(rest);
            if !run.cached {
                let (part, at) = (rest.first(run.len), rest.start - chunk.start);
                let read = self.cx.read_home(part, self.buffer, at).await;
                self.cx.note_read(part, read)?;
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
                    let at = rest.start - chunk.start;
                    let read = L::fetch(cx, rest, found, self.buffer, at).await;
                    cx.note_read(rest.within(cx.plan().params.unit), read)?
                }
            };
            rest = rest.after(len);
        }
        Ok(())
    }

    /// Drops from the cache what has been copied, and returns how many units that touched.
    ///
    /// It follows the change of the zone map with no await between, so both fall in one transaction.
    pub(super) fn evict(&self, mut extent: Extent) -> u32 {
        let mut evicted = 0u32;
        while !extent.is_empty() {
            let part = extent.within(self.cx.plan().params.unit);
            let (len, gone) = self.cx.with(|s| match s.layout.absent(extent) {
                Sectors::ZERO => (part.len, s.layout.evict(&mut s.core, part)),
                len => (len, false),
            });
            evicted = evicted.saturating_add(gone.into());
            extent = extent.after(len);
        }
        evicted
    }
}
