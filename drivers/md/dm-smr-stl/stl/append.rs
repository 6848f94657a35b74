// SPDX-License-Identifier: GPL-2.0

//! Writes that go to a write pointer, and so bypass the cache.
//!
//! A zone has one write in flight, which is all that the block layer would pass on anyway. The
//! zone map follows only once the write has ended.

use super::copy::{Copier, CopyError};
use super::layers::{Layer, Span};
use super::layout::Merging;
use super::platform::{Data, IoResult, Platform};
use super::runs::Stream;
use super::state::State;
use super::task::{Cx, Task};
use super::tips::Tip;
use super::units::{Extent, Sectors, ZoneId};

/// Streams leave so many spare zones, so that cleaning always has one to write to.
const RESERVE: u32 = 1;

/// A tip that is to take a span. Its home is now appending, and any zone busy.
struct Growth<P: Platform> {
    tip: Tip,
    span: Span,
    /// For catching up. Without it, the span is the host's write.
    buffer: Option<P::Buffer>,
}

impl<P: Platform, L: Merging<P>> State<P, L> {
    /// `None` if it cannot be told yet, and `Some(None)` if the write is for the cache.
    fn begin_growth(
        &mut self,
        extent: Extent,
        stream: Option<Stream>,
    ) -> Option<Option<Growth<P>>> {
        let (home, offset) = self.core.plan.home_of(extent.start);
        if self.core.homes.appending.contains(home) {
            let waits = stream.is_some() || self.core.homes.at(home).may_grow_to(offset);
            return (!waits).then_some(None);
        }
        let Some((tip, span)) = self.plan_growth(extent, stream) else {
            let waiting = stream.filter(|&stream| self.core.awaits_front(home, stream));
            if let Some(Stream { reach, .. }) = waiting {
                let wanted = &mut self.core.homes.fronts.wanted;
                *wanted = reach.max(*wanted);
                self.core.sleepers.wake(Task::CLEANER);
            }
            return waiting.is_none().then_some(None);
        };
        let (core, catches_up) = (&mut self.core, span.start < offset);
        let wanting = catches_up && core.spare_buffer.is_none();
        if wanting || tip.zone.is_some_and(|zone| !core.zones.acquire(zone)) {
            return None;
        }
        core.homes.appending.insert(home);
        let opening = &mut core.homes.fronts.opening;
        *opening = opening.saturating_add(tip.opens.into());
        let buffer = core.spare_buffer.take_if(|_| catches_up);
        Some(Some(Growth { tip, span, buffer }))
    }
}

impl<P: Platform, L: Merging<P>> Cx<'_, P, L> {
    /// Appends the start of an extent to its home, and returns how much of it. Zero means that it
    /// must go to the cache, as it also must if the zone fails the write. Catching up uses up the
    /// `stream`.
    pub(crate) async fn append(
        self,
        extent: Extent,
        data: Data<'_, P>,
        stream: &mut Option<Stream>,
    ) -> IoResult<Sectors> {
        while let Some(mut growth) = self.try_wait(|s| s.begin_growth(extent, *stream)).await? {
            let grown = self.grow(&mut growth, data).await;
            let Growth { tip, span, buffer } = growth;
            self.update(|s| {
                s.core.homes.appending.remove(tip.home);
                let opening = &mut s.core.homes.fronts.opening;
                *opening = opening.saturating_sub(tip.opens.into());
            });
            if buffer.is_none() {
                return Ok(grown.map_or(Sectors::ZERO, |()| span.len));
            }
            self.update(|s| {
                s.core.spare_buffer = buffer;
                if let Some(stream) = stream.take().filter(|_| grown.is_err()) {
                    s.core.intake.runs.discredit(stream);
                    s.core.backlogs.discredit(self.task);
                }
            });
        }
        Ok(Sectors::ZERO)
    }

    async fn grow(self, growth: &mut Growth<P>, data: Data<'_, P>) -> Result<(), CopyError> {
        let (home, taken) = (growth.tip.home, growth.tip.zone);
        let zone = match taken {
            Some(zone) => zone,
            None => self
                .open_home_zone(home, RESERVE)
                .await?
                .ok_or(CopyError::NoZone)?,
        };
        let grown = self.write_span(growth, zone, data).await;
        self.update(|s| {
            s.core.zones.release(zone);
            if taken.is_none() && grown.is_err() {
                s.core.zones.abandon(zone);
            }
        });
        grown
    }

    async fn write_span(
        self,
        Growth { tip, span, buffer }: &mut Growth<P>,
        zone: ZoneId,
        data: Data<'_, P>,
    ) -> Result<(), CopyError> {
        let extent = self.plan().extent_of(tip.home, *span);
        let mut copier = buffer.as_mut().map(|buffer| Copier::new(self, buffer));
        if let Some(copier) = &mut copier {
            let mut rest = extent;
            while !rest.is_empty() {
                let chunk = copier.chunk(rest);
                copier.copy(chunk, zone).await?;
                rest = rest.after(chunk.len);
            }
        } else {
            self.write_zone(zone, span.len, data)
                .await
                .map_err(|_| CopyError::Write)?;
        }
        let caught_up = copier.is_some();
        let grown = self.change(|State { core, layout }| {
            core.grow_home(tip.home, Layer::new(zone, tip.pieces.with(*span)?));
            if caught_up {
                core.counters.caught_up += span.len;
            } else {
                layout.appended(core, extent);
                core.counters.appends += 1;
            }
            Some(())
        });
        grown.await?.ok_or(CopyError::Cancelled)?;
        if let Some(copier) = copier {
            copier.evict(extent);
        }
        Ok(())
    }
}
