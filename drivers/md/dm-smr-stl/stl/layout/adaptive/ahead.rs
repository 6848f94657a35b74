// SPDX-License-Identifier: GPL-2.0

//! Reads the fragments that lie ahead of a sequential reader.
//!
//! Each would cost it a seek to the log and one back. Instead, as many as lie within the length
//! that it has read so far are prefetched in one visit, and served from memory. The rest of the
//! read is remapped as ever. There is one buffer, which a reader keeps until it has passed what is
//! there.
//!
//! Any other read that many fragments split has its own fetched so, while the buffer is free.

use super::fragments::Prefetch;
use super::{Adaptive, Context};
use crate::stl::base::{Extent, HostSector, IoError, IoResult, Sectors};
use crate::stl::config::Media;
use crate::stl::io;
use crate::stl::map::Lookup;
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, Platform, Request, Wake};
use crate::stl::region::{Entry, Region};
use crate::stl::runtime::{RequestOf, Routing, Runtime};

const RUNS: usize = 8;
/// A reader is sequential once it has read this many units.
const UNITS_PASSED: u64 = 4;
/// It loses the buffer after this many reads by others.
const PATIENCE: u64 = 256;
/// So many fragments make a read *scattered*.
const MANY: usize = 8;
/// No shorter read is looked at for that.
const SHORTEST_SCATTERED: Sectors = Sectors::kib(32);

/// The longest fragment that is prefetched. A longer one is worth its seek.
pub(super) fn longest_fragment(plan: &Plan) -> Sectors {
    Sectors::kib(64).min(plan.params.unit)
}

/// Whether a fragment is one to prefetch. One that runs on into a neighbour, in the volume and but
/// for two manifests on the disk, is as long as the two.
fn is_short<P: Platform>(region: &Region<P>, entry: Entry) -> bool {
    let (plan, extent) = (region.plan(), entry.extent);
    let entry_at = |sector| {
        let len = Sectors(1);
        let (id, _) = region.find(Extent { start: sector, len }).ok()?;
        Some(region.extents.at(id))
    };
    let runs_long = |first: Entry, next: Entry| {
        let end = first.at + first.extent.len;
        end.segment == next.at.segment
            && (end.offset..end.offset + plan.rings.header.times(3)).contains(&next.at.offset)
            && first.extent.len + next.extent.len > longest_fragment(plan)
    };
    let before = || entry_at(HostSector(extent.start.0.checked_sub(1)?));
    !entry.is_zeros()
        && extent.len <= longest_fragment(plan)
        && !entry_at(extent.end()).is_some_and(|next| runs_long(entry, next))
        && !before().is_some_and(|first| runs_long(first, entry))
}

#[derive(Clone, Copy, Default)]
struct ReadRun {
    start: HostSector,
    /// The latest read. The parts that it is split into follow it.
    latest: Extent,
    seen: u64,
}

#[derive(Default)]
pub(super) struct Readers {
    runs: [ReadRun; RUNS],
    /// Counts reads.
    clock: u64,
    /// Where the run that has the buffer began, and what it wants there.
    owner: HostSector,
    window: Extent,
    /// What is prefetched is for another run.
    stale: bool,
    filling: bool,
    /// The window is one scattered read, which needs the buffer only until it has been filled.
    lone: bool,
}

impl Readers {
    /// Adds a read to its run, or begins one. Returns where the run starts.
    fn note(&mut self, extent: Extent) -> HostSector {
        self.clock = self.clock.wrapping_add(1);
        let goes_on = |run: &ReadRun| (run.latest.start..=run.latest.end()).contains(&extent.start);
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
        *run = ReadRun {
            start,
            latest: extent,
            seen: self.clock,
        };
        start
    }

    /// Lets the cleaner go on, which waits while fragments are prefetched.
    fn end_filling(&mut self, wake: &mut impl Wake) {
        self.filling = false;
        wake.wake_waiting();
    }

    fn is_buffer_in_use(&self) -> bool {
        (!self.lone || self.stale || self.filling)
            && self.runs.iter().any(|run| {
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

    /// Whether an extent has [`MANY`] short fragments before any other entry.
    fn is_scattered(&self, extent: Extent) -> bool {
        let (extents, mut rest) = (&self.region.extents, extent.within(self.plan.home_size()));
        (0..MANY).all(|_| {
            let next = extents.first_in(rest).map(|id| extents.at(id));
            next.inspect(|it| rest = Extent::between(it.extent.end(), rest.end()))
                .is_some_and(|it| is_short(&self.region, it))
        })
    }

    /// How much of a read's start is to be served from the buffer.
    pub(super) fn claim_read(&mut self, extent: Extent) -> Option<Sectors> {
        (self.media == Media::Rotating).then_some(())?;
        let start = self.readers.note(extent);
        let (passed, Readers { owner, window, .. }) = (extent.start - start, &self.readers);
        let lone = passed < self.plan.params.unit.times(UNITS_PASSED);
        let is_rest =
            lone && start == *owner && window.start < extent.start && window.covers(extent);
        (!lone || is_rest || extent.len >= SHORTEST_SCATTERED).then_some(())?;
        let (id, part) = self.region.find(extent).ok()?;
        is_short(&self.region, self.region.extents.at(id)).then_some(())?;
        if is_rest {
            return Some(part.extent.len);
        }
        (!lone || self.is_scattered(extent)).then_some(())?;
        let readers = &mut self.readers;
        if start != readers.owner || lone {
            (start == readers.owner || !readers.is_buffer_in_use()).then_some(())?;
            (readers.owner, readers.stale) = (start, true);
        }
        let len = if lone { extent.len } else { passed };
        readers.window = Extent { len, ..extent }.within(self.plan.home_size());
        readers.lone = lone;
        Some(part.extent.len)
    }
}

/// Serves a read that [`Adaptive::claim_read`] took.
pub(super) async fn serve<R: Runtime>(cx: Context<'_, R>, request: &mut RequestOf<R>) -> IoResult {
    let mut prefetch = cx
        .with(|layout, _| layout.read_prefetch.take())
        .ok_or(IoError)?;
    let result = deliver(cx, &mut prefetch, request).await;
    cx.with(|layout, _| layout.read_prefetch = Some(prefetch));
    result
}

async fn deliver<R: Runtime>(
    cx: Context<'_, R>,
    prefetch: &mut Prefetch<R::P>,
    request: &mut RequestOf<R>,
) -> IoResult {
    let whole = request.command().extent;
    let window = cx.with(|layout, _| {
        let readers = &mut layout.readers;
        readers.filling =
            core::mem::take(&mut readers.stale) || whole.start >= prefetch.covered.end();
        readers.filling.then_some(readers.window)
    });
    if let Some(Extent { len, .. }) = window {
        prefetch.fill(cx, Extent { len, ..whole }, is_short).await;
        cx.with(|layout, env| layout.readers.end_filling(&mut env.sleepers));
    }
    let mut rest = whole;
    while !rest.is_empty() {
        // Cleaning may have put zeros in the place of a sector since the read came.
        let substitutions = cx.with(|_, env| {
            let is_lost = env.lost.first_in(rest).is_some();
            (!is_lost).then(|| env.lost.substitutions()).ok_or(IoError)
        })?;
        let (at, len) = match prefetch.find(cx, rest) {
            Some(prefetched) => prefetched,
            None => read_anew(cx, prefetch, rest).await?,
        };
        if cx.with(|_, env| env.lost.substitutions()) != substitutions {
            continue;
        }
        prefetch
            .buffer
            .deliver(at, request, rest.start - whole.start, len);
        rest = rest.after(len);
    }
    Ok(())
}

/// Reads the start of an extent that has changed or could not be prefetched, to the end of the
/// buffer.
async fn read_anew<R: Runtime>(
    cx: Context<'_, R>,
    prefetch: &mut Prefetch<R::P>,
    extent: Extent,
) -> IoResult<(Sectors, Sectors)> {
    let (at, extent) = (
        Prefetch::<R::P>::size(cx.plan()),
        extent.first(longest_fragment(cx.plan())),
    );
    let len = match cx.with(|layout, env| layout.read(env, extent)) {
        Lookup::Home(len) => {
            io::read_home(cx, extent.first(len), &mut prefetch.buffer, at).await?;
            len
        }
        found => io::fetch(cx, found, &mut prefetch.buffer, at).await?,
    };
    Ok((at, len))
}
