// SPDX-License-Identifier: GPL-2.0

//! Writes that go to a write pointer, and so bypass the cache.
//!
//! A zone has one write in flight, which is all that the block layer would pass on anyway. The zone
//! map follows only once the write has ended.

use super::points;
use super::points::AppendPoint;
use crate::stl::base::{Extent, IoResult, Sectors, Span, ZoneId};
use crate::stl::gc::{self, Copier, CopyError};
use crate::stl::io;
use crate::stl::map::ZoneMapping;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Core, Cx, Layout, Runtime};
use crate::stl::sched::Stream;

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
    /// It must catch up, and so needs the lock for that.
    Queue,
    Grow(Growth<P>),
}

/// Begins to append for a write, which may have `locked` the catching up. `None` if it must wait.
fn begin_growth<P: Platform>(
    core: &mut Core<P>,
    layout: &mut dyn Layout<P>,
    extent: Extent,
    stream: Option<Stream>,
    locked: bool,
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
    if catches_up && !locked {
        return Some(Way::Queue);
    }
    let lacks_buffer = catches_up && !core.catch_up_buffer.is_available();
    if lacks_buffer
        || point
            .zone
            .is_some_and(|zone| !core.env.pool.zones_mut().acquire(zone))
    {
        return None;
    }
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

/// Waits until a write's next growth has begun, unless it is for the cache. Those that catch up
/// get the buffer in the order in which they came for it.
async fn next_growth<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    stream: Option<Stream>,
) -> IoResult<Option<Growth<R::P>>> {
    let mut ticket = None;
    cx.try_wait(|core, layout| loop {
        let queue = &core.env.catch_up_lock;
        ticket.is_none_or(|it| queue.is_granted(it)).then_some(())?;
        let growth = match begin_growth(core, layout, extent, stream, ticket.is_some())? {
            Way::Queue => {
                ticket = Some(core.env.catch_up_lock.ask());
                continue;
            }
            Way::Cache => None,
            Way::Grow(growth) => Some(growth),
        };
        if ticket.is_some() {
            core.env.catch_up_lock.release(&mut core.env.sleepers);
        }
        return Some(growth);
    })
    .await
}

/// Has a front closed if that stands in a stream's way. Returns whether it is worth waiting for.
fn clear_way<P: Platform>(core: &mut Core<P>, extent: Extent, stream: Stream) -> bool {
    let (home, _) = core.env.plan.home_of(extent.start);
    if core.env.appends.is_appending(home) {
        return false;
    }
    let front = core.homes.at(home).front;
    if front.is_some_and(|front| !core.can_grow(&front)) {
        gc::ask_to_close_front(core, stream.reach);
    }
    stream.may_open_front
        && points::lacks_front(core, home)
        && gc::ask_to_close_front(core, stream.reach)
}

/// Appends the start of an extent to its home, and returns how much of it. Zero means that it must
/// go to the cache, as it also must if the zone fails the write. Catching up uses up the `stream`.
pub(super) async fn append<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
    stream: &mut Option<Stream>,
) -> IoResult<Sectors> {
    if cx.with(|core, _| points::suits_cache(core, extent)) {
        return Ok(Sectors::ZERO);
    }
    if let Some(stream) = *stream {
        let cleared = cx.try_wait(|core, _| (!clear_way(core, extent, stream)).then_some(()));
        cx.timeout(PATIENCE_MS, cleared).await;
    }
    while let Some(mut growth) = next_growth(cx, extent, *stream).await? {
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
            return Ok(grown.map_or(Sectors::ZERO, |()| span.len));
        };
        cx.hand_over(buffer, |core, buffer| {
            core.catch_up_buffer
                .give_back(buffer, &mut core.env.sleepers);
            if let Some(stream) = stream.take().filter(|_| grown.is_err()) {
                core.intake.discredit(stream);
                core.backlogs.discredit(cx.task());
            }
        });
    }
    Ok(Sectors::ZERO)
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
