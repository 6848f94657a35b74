// SPDX-License-Identifier: GPL-2.0

//! Writes that go to a write pointer, and so bypass the cache.
//!
//! A zone has one write in flight, which is all that the block layer would pass on anyway. The zone
//! map follows only once the write has ended.

use super::points;
use super::points::AppendPoint;
use crate::stl::base::{Extent, HostSector, IoResult, Sectors, Span, ZoneId};
use crate::stl::gc::{self, Copier, CopyError};
use crate::stl::io;
use crate::stl::map::ZoneMapping;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Core, Cx, Layout, Runtime};
use crate::stl::sched::{Stream, Ticket};

/// Streams leave this many zones spare, so that cleaning always has one to write to.
const RESERVE: u32 = 1;
/// How long a write waits for a front to be closed, before it goes to the cache instead. The
/// cleaner thus has the disk nearly to itself, and little has to be caught up with afterwards.
const PATIENCE_MS: u64 = 100;

/// A span that is on its way to an append point. The home is appending, and any zone of it is busy.
struct Growth<P: Platform> {
    point: AppendPoint,
    span: Span,
    /// For catching up. Without it, the span is the host's write.
    buffer: Option<P::Buffer>,
}

/// Which way a write goes next.
enum Way<P: Platform> {
    Cache,
    /// It waits a while for a front to be closed.
    AwaitFront,
    Grow(Growth<P>),
}

/// What [`append`] has done.
#[derive(Clone, Copy, Default)]
pub(super) struct Appended {
    /// How much of the extent's start is now in its home. If none, that must go to the cache.
    pub(super) len: Sectors,
    /// A write pointer has caught up by a step.
    pub(super) caught_up: bool,
}

/// Begins to append for a write. `None` if it must wait. One that must catch up takes a `ticket`,
/// so that streams get the buffer in the order in which they came for it. While any waits, the other
/// streams queue too: a drive whose write cache they keep full holds each read up for long.
fn begin_growth<P: Platform>(
    core: &mut Core<P>,
    layout: &mut dyn Layout<P>,
    extent: Extent,
    stream: Option<Stream>,
    ticket: &mut Option<Ticket>,
) -> Option<Way<P>> {
    let (home, offset) = core.env.plan.home_of(extent.start);
    if core.env.appends.is_appending(home) {
        let waits = stream.is_some() || core.homes.at(home).may_grow_to(offset);
        return (!waits).then_some(Way::Cache);
    }
    let planned = layout
        .merging()
        .and_then(|layout| points::plan_growth(core, layout, extent, stream));
    let Some((point, span)) = planned else {
        return Some(Way::Cache);
    };
    let catches_up = span.start < offset;
    let queue = &mut core.env.catch_up_lock;
    if catches_up || (stream.is_some() && queue.is_taken()) {
        let ticket = *ticket.get_or_insert_with(|| queue.ask());
        queue.is_granted(ticket).then_some(())?;
    }
    (!catches_up || core.catch_up_buffer.is_available()).then_some(())?;
    let zones = core.env.pool.zones_mut();
    point
        .zone
        .is_none_or(|it| zones.acquire(it))
        .then_some(())?;
    core.env.appends.begin(home, point.opens_front);
    if let Some(stream) = stream.filter(|_| point.opens_front) {
        gc::keep_fronts_free(core, stream.reach);
    }
    let buffer = catches_up.then(|| core.catch_up_buffer.borrow()).flatten();
    Some(Way::Grow(Growth {
        point,
        span,
        buffer,
    }))
}

/// Waits until a write's next way is settled. One that `is_new` has taken none yet.
async fn next_way<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    stream: Option<Stream>,
    mut is_new: bool,
) -> IoResult<Way<R::P>> {
    let mut ticket = None;
    cx.try_wait(|core, layout| {
        if core::mem::take(&mut is_new) {
            if points::suits_cache(core, extent) {
                return Some(Way::Cache);
            } else if awaits_front(core, extent, stream) {
                return Some(Way::AwaitFront);
            }
        }
        let queue = &core.env.catch_up_lock;
        ticket.is_none_or(|it| queue.is_granted(it)).then_some(())?;
        let way = begin_growth(core, layout, extent, stream, &mut ticket)?;
        if ticket.is_some() {
            core.env.catch_up_lock.release(&mut core.env.sleepers);
        }
        Some(way)
    })
    .await
}

/// Whether appends may yet bring a write pointer to a sector.
pub(crate) fn may_append<R: Runtime>(cx: &Cx<'_, R>, at: HostSector) -> bool {
    let (home, offset) = cx.plan().home_of(at);
    cx.with(|core, _| core.homes.at(home).may_grow_to(offset))
}

/// Has a front closed if that stands in a stream's way. Returns whether it is worth waiting for.
fn awaits_front<P: Platform>(core: &mut Core<P>, extent: Extent, stream: Option<Stream>) -> bool {
    let (home, _) = core.env.plan.home_of(extent.start);
    let Some(stream) = stream.filter(|_| !core.env.appends.is_appending(home)) else {
        return false;
    };
    let front = core.homes.at(home).front;
    if front.is_some_and(|front| !core.can_grow(&front)) {
        gc::ask_to_close_front(core, stream.reach);
    }
    stream.may_open_front
        && points::lacks_front(core, home)
        && gc::ask_to_close_front(core, stream.reach)
}

/// Appends the start of an extent to its home, unless that must go to the cache, as it also must if
/// the zone fails the write. Catching up uses up the `stream`.
pub(super) async fn append<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
    stream: &mut Option<Stream>,
) -> IoResult<Appended> {
    let (mut done, mut is_new) = (Appended::default(), true);
    loop {
        let mut growth = match next_way(cx, extent, *stream, core::mem::take(&mut is_new)).await? {
            Way::Cache => {
                return Ok(done);
            }
            Way::AwaitFront => {
                let freed =
                    cx.try_wait(|core, _| (!awaits_front(core, extent, *stream)).then_some(()));
                cx.timeout(PATIENCE_MS, freed).await;
                continue;
            }
            Way::Grow(growth) => growth,
        };
        let grown = grow(cx, &mut growth, data).await;
        let Growth {
            point,
            span,
            buffer,
        } = growth;
        cx.with(|Core { env, .. }, _| {
            env.appends
                .end(point.home, point.opens_front, &mut env.sleepers)
        });
        let Some(buffer) = buffer else {
            done.len = grown.map_or(Sectors::ZERO, |()| span.len);
            return Ok(done);
        };
        done.caught_up = grown.is_ok();
        cx.hand_over(buffer, |core, buffer| {
            core.catch_up_buffer
                .give_back(buffer, &mut core.env.sleepers);
            if let Some(stream) = stream.take().filter(|_| grown.is_err()) {
                core.intake.discredit(stream);
                core.backlogs.discredit(cx.task());
            }
        });
    }
}

/// Writes the span to the append point's zone, or to a new one if it has none, and releases the
/// zone.
async fn grow<R: Runtime>(
    cx: &Cx<'_, R>,
    growth: &mut Growth<R::P>,
    data: Data<'_, R::P>,
) -> Result<(), CopyError> {
    let (home, taken) = (growth.point.home, growth.point.zone);
    let zone = match taken {
        Some(zone) => zone,
        None => io::open_home_zone(cx, home, RESERVE)
            .await?
            .ok_or(CopyError::NoZone)?,
    };
    let grown = write_span(cx, growth, zone, data).await;
    cx.with(|Core { env, .. }, _| match (&grown, taken) {
        (Err(_), None) => env.pool.zones_mut().abandon(zone, &mut env.sleepers),
        _ => env.pool.zones_mut().release(zone, &mut env.sleepers),
    });
    grown
}

async fn write_span<R: Runtime>(
    cx: &Cx<'_, R>,
    Growth {
        point,
        span,
        buffer,
    }: &mut Growth<R::P>,
    zone: ZoneId,
    data: Data<'_, R::P>,
) -> Result<(), CopyError> {
    let extent = cx.plan().extent_of(point.home, *span);
    let mut copier = buffer.as_mut().map(|buffer| Copier::new(cx, buffer));
    if let Some(copier) = &mut copier {
        let mut rest = extent;
        while !rest.is_empty() {
            let chunk = copier.chunk(rest);
            copier.copy(&chunk, zone).await?;
            rest = rest.after(chunk.len);
        }
    } else {
        let written = io::write_zone(cx, zone, span.len, data).await;
        written.map_err(|_| CopyError::Write)?;
    }
    let caught_up = copier.is_some();
    let grown = cx.change(|core, layout, thawed| {
        let (layout, pieces) = (layout.merging()?, point.pieces.with(*span)?);
        core.grow_home(point.home, ZoneMapping::new(zone, pieces), thawed);
        if caught_up {
            core.env.counters.caught_up += span.len;
        } else {
            layout.appended(&mut core.env.transaction(thawed), extent);
            core.env.counters.appends += 1;
        }
        Some(thawed)
    });
    let thawed = grown.await?.ok_or(CopyError::Cancelled)?;
    if let Some(copier) = copier {
        copier.evict(extent, thawed);
    }
    Ok(())
}
