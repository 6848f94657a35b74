// SPDX-License-Identifier: GPL-2.0

//! Copies part of a home, as the host would read it, to a zone's write pointer.

use super::idle::is_interrupted;
use super::salvage::{fetch_or_salvage, salvage};
use crate::stl::base::{await_in_place, Extent, IoError, Sectors, ZoneId};
use crate::stl::io;
use crate::stl::map::{Lookup, Run, Thawed};
use crate::stl::platform::Data;
use crate::stl::runtime::{BufferOf, Cx, Runtime, CHUNK};

pub(crate) enum CopyError {
    /// The home was discarded, the host has interrupted idle work, or the volume has halted.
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
pub(crate) type Patch<'a, P> = Option<(Extent, Data<'a, P>)>;

pub(crate) struct Copier<'a, R: Runtime> {
    pub(super) cx: &'a Cx<'a, R>,
    pub(super) buffer: &'a mut BufferOf<R>,
    pub(super) patch: Patch<'a, R::P>,
    /// Whether it waits for the writes in flight that would take a mark off.
    pub(super) blocking: bool,
    /// Whether it does idle work.
    pub(super) idle: bool,
    /// Whether it gets past bad sectors. That takes long, and a stream can do without its copy.
    pub(super) salvages: bool,
}

impl<'a, R: Runtime> Copier<'a, R> {
    pub(crate) fn new(cx: &'a Cx<'a, R>, buffer: &'a mut BufferOf<R>) -> Self {
        Self {
            cx,
            buffer,
            patch: None,
            blocking: false,
            idle: false,
            salvages: false,
        }
    }

    fn give_way(&self) -> Result<(), CopyError> {
        if self.idle && is_interrupted(self.cx) {
            return Err(CopyError::Cancelled);
        }
        Ok(())
    }

    /// Whether the start of an extent comes from elsewhere than the home.
    pub(super) fn lookup(&self, extent: Extent) -> Run {
        let (len, cached) = match self.patch {
            None => return self.cx.with(|_, layout| layout.lookup(extent)),
            Some((patch, _)) if extent.start < patch.start => (patch.start - extent.start, false),
            Some((patch, _)) if extent.start < patch.end() => (patch.end() - extent.start, true),
            Some(_) => (extent.len, false),
        };
        let len = len.min(extent.len);
        Run { len, cached }
    }

    /// As much of an extent's start as is copied at a time. No unit is cut in two.
    pub(crate) fn chunk(&self, extent: Extent) -> Extent {
        extent.first(CHUNK - extent.start.offset().remainder(self.cx.plan().params.unit))
    }

    /// Copies a chunk to a zone that the caller has made busy.
    pub(crate) async fn copy(&mut self, chunk: &Extent, zone: ZoneId) -> Result<(), CopyError> {
        await_in_place!(self.read_home(chunk))?;
        await_in_place!(self.read_cache(chunk))?;
        self.give_way()?;
        let data = Data::Buffer(&*self.buffer, Sectors::ZERO);
        let written = io::write_zone(self.cx, zone, chunk.len, data).await;
        written.map_err(|_| CopyError::Write)
    }

    /// Reads what the cache lacks of a chunk. Until the cache is read, it can only gain sectors.
    async fn read_home(&mut self, &chunk: &Extent) -> Result<(), CopyError> {
        let mut rest = chunk;
        while !rest.is_empty() {
            let run = self.lookup(rest);
            if !run.cached {
                self.give_way()?;
                let (part, at) = (rest.first(run.len), rest.start - chunk.start);
                if io::read_home(self.cx, part, self.buffer, at).await.is_err() {
                    self.salvages.then_some(()).ok_or(CopyError::Read)?;
                    await_in_place!(salvage(self.cx, part, self.buffer, at))?;
                }
            }
            rest = rest.after(run.len);
        }
        Ok(())
    }

    /// Reads what the cache holds of a chunk, and has the layout mark it.
    async fn read_cache(&mut self, &chunk: &Extent) -> Result<(), CopyError> {
        let (cx, blocking) = (self.cx, self.blocking);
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
            self.give_way()?;
            let found = cx.wait(|core, layout| match layout.merging() {
                Some(layout) => layout.destage(&mut core.env, rest, blocking),
                None => Some(Lookup::Lost),
            });
            let len = match found.await {
                Lookup::Home(len) => len,
                found => await_in_place!(self.fetch(&rest, &found, rest.start - chunk.start))?,
            };
            rest = rest.after(len);
        }
        Ok(())
    }

    /// Brings what was `found` at the start of an extent to offset `at`, and returns its length.
    async fn fetch(
        &mut self,
        extent: &Extent,
        found: &Lookup,
        at: Sectors,
    ) -> Result<Sectors, CopyError> {
        let cx = self.cx;
        if let Some(len) = await_in_place!(R::fetch_prefetched(cx, extent, found, self.buffer, at))
        {
            return Ok(len);
        }
        if !self.salvages {
            let fetched = io::fetch(cx, *found, self.buffer, at).await;
            return fetched.map_err(|_| CopyError::Read);
        }
        await_in_place!(fetch_or_salvage(cx, *extent, *found, self.buffer, at))
    }

    /// Drops from the cache what has been copied of an extent, in the transaction that has just
    /// changed the zone map. Returns how many units that touched.
    pub(crate) fn evict(&self, mut extent: Extent, thawed: Thawed) -> u32 {
        let mut evicted = 0u32;
        while !extent.is_empty() {
            let part = extent.within(self.cx.plan().params.unit);
            let step = self.cx.with(|core, layout| {
                let layout = layout.merging()?;
                Some(match layout.absent(extent) {
                    Sectors::ZERO => (
                        part.len,
                        layout.evict(&mut core.env.transaction(thawed), part),
                    ),
                    len => (len, false),
                })
            });
            let (len, gone) = step.unwrap_or((extent.len, false));
            evicted = evicted.saturating_add(gone.into());
            extent = extent.after(len);
        }
        evicted
    }
}
