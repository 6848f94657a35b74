// SPDX-License-Identifier: GPL-2.0

//! Reads the fragments that lie ahead of a sequential reader.
//!
//! Each would cost it a seek to the log and one back. Instead, as many as lie within the length that
//! it has read so far are staged in one visit, and served from memory. The rest of the read is remapped
//! as ever. There is one stage, which a reader keeps until it has passed what is there.

use super::stage::Stage;
use super::{Adaptive, Context};
use crate::stl::config::Media;
use crate::stl::layout::{Layout, Lookup};
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, IoError, IoResult, Platform, Request};
use crate::stl::units::{Extent, HostSector, Sectors};

const RUNS: usize = 8;
/// A reader is sequential once it has read so many units.
const UNITS_PASSED: u64 = 4;
/// It loses the stage after so many reads by others.
const PATIENCE: u64 = 256;

/// Anything longer is worth its seek.
pub(super) fn longest_fragment(plan: &Plan) -> Sectors {
    Sectors::kib(64).min(plan.params.unit)
}

#[derive(Clone, Copy, Default)]
struct Run {
    start: HostSector,
    /// The latest read. The parts that it is split into follow it.
    latest: Extent,
    seen: u64,
}

#[derive(Default)]
pub(super) struct Readers {
    runs: [Run; RUNS],
    /// Counts reads.
    clock: u64,
    /// Where the run that has the stage began, and what it wants there.
    owner: HostSector,
    window: Extent,
    /// What is staged is for another run.
    stale: bool,
    filling: bool,
}

impl Readers {
    /// Gives the start of the run that a read is part of.
    fn note(&mut self, extent: Extent) -> HostSector {
        self.clock = self.clock.wrapping_add(1);
        let goes_on = |run: &Run| (run.latest.start..=run.latest.end()).contains(&extent.start);
        let Some(run) = self
            .runs
            .iter_mut()
            .min_by_key(|run| (!goes_on(run), run.seen))
        else {
            return extent.start;
        };
        let start = if goes_on(run) {
            run.start
        } else {
            extent.start
        };
        *run = Run {
            start,
            latest: extent,
            seen: self.clock,
        };
        start
    }

    fn is_stage_in_use(&self) -> bool {
        self.runs.iter().any(|run| {
            run.start == self.owner
                && run.latest.overlaps(self.window)
                && self.clock.wrapping_sub(run.seen) < PATIENCE
        })
    }
}

impl<P: Platform> Adaptive<P> {
    pub(super) fn is_reading_ahead(&self) -> bool {
        self.readers.filling
    }

    /// How much of a read's start is to be served from the stage.
    pub(super) fn claim_read(&mut self, extent: Extent) -> Option<Sectors> {
        (self.media == Media::Rotating).then_some(())?;
        let (plan, readers) = (&self.plan, &mut self.readers);
        let start = readers.note(extent);
        let passed = extent.start - start;
        (passed >= plan.params.unit.times(UNITS_PASSED)).then_some(())?;
        let (id, part) = self.region.find(extent).ok()?;
        (self.region.extents.at(id).extent.len <= longest_fragment(plan)).then_some(())?;
        if start != readers.owner {
            (!readers.is_stage_in_use()).then_some(())?;
            (readers.owner, readers.stale) = (start, true);
        }
        readers.window = Extent {
            len: passed,
            ..extent
        }
        .within(plan.home_size());
        Some(part.extent.len)
    }
}

/// Serves a read that [`Adaptive::claim_read`] took.
pub(super) async fn serve<P: Platform>(cx: Context<'_, P>, request: &mut P::Request) -> IoResult {
    let mut stage = cx.with(|s| s.layout.read_stage.take()).ok_or(IoError)?;
    let result = deliver(cx, &mut stage, request).await;
    cx.with(|s| s.layout.read_stage = Some(stage));
    result
}

async fn deliver<P: Platform>(
    cx: Context<'_, P>,
    stage: &mut Stage<P>,
    request: &mut P::Request,
) -> IoResult {
    let whole = request.command().extent;
    let window = cx.with(|s| {
        let readers = &mut s.layout.readers;
        readers.filling = core::mem::take(&mut readers.stale) || whole.start >= stage.covered.end();
        readers.filling.then_some(readers.window)
    });
    if let Some(Extent { len, .. }) = window {
        stage.fill(cx, Extent { len, ..whole }).await;
        cx.update(|s| s.layout.readers.filling = false);
    }
    let mut rest = whole;
    while !rest.is_empty() {
        let (at, len) = match stage.find(cx, rest) {
            Some(staged) => staged,
            None => read_anew(cx, stage, rest).await?,
        };
        stage
            .buffer
            .deliver(at, request, rest.start - whole.start, len);
        rest = rest.after(len);
    }
    Ok(())
}

/// Reads the start of an extent that has changed or could not be staged, to the end of the buffer.
async fn read_anew<P: Platform>(
    cx: Context<'_, P>,
    stage: &mut Stage<P>,
    extent: Extent,
) -> IoResult<(Sectors, Sectors)> {
    let (at, extent) = (
        Stage::<P>::size(cx.plan()),
        extent.first(longest_fragment(cx.plan())),
    );
    let len = match cx.with(|s| s.layout.read(&mut s.core, extent)) {
        Lookup::Home(len) => {
            cx.read_home(extent.first(len), &mut stage.buffer, at)
                .await?;
            len
        }
        found => cx.fetch(found, &mut stage.buffer, at).await?,
    };
    Ok((at, len))
}
