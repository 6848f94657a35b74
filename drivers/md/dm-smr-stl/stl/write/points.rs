// SPDX-License-Identifier: GPL-2.0

//! Decides whether a write can go to a write pointer, and what must be copied there first.
//!
//! A home grows only at its *append point*: its front if it has one, or else its base, and only
//! into the holes of that. Any write may go on where a piece ends, or start a home that has no
//! data. A stream may also open a front, and start anywhere in a hole. The write pointer then first
//! *catches up* with it: from where the stream's own cached writes begin or, if the zone can take
//! no more pieces, from the start of the hole. A front leaves out what is too scattered for that.

use crate::stl::base::{Extent, HomeId, Sectors, Span, ZoneId};
use crate::stl::gc;
use crate::stl::map::{Home, Pieces, ZoneMapping};
use crate::stl::plan::sizes::MAX_PIECES;
use crate::stl::platform::Platform;
use crate::stl::runtime::{Core, Merging};
use crate::stl::sched::{Stream, FLUSH_COST};

/// A write waits while the write pointer gains about this much of cached data on it, and at least a
/// third of that. If it is too little, the write goes to the cache.
const GAIN: Sectors = Sectors::mib(3);
/// No write waits for more catching up than this, or for that of more runs.
const MAX_CATCH_UP: Sectors = Sectors::mib(32);
const MAX_RUNS: usize = 256;
/// A shorter run in the cache takes as long to fetch as this much.
const LEAST_FETCH: Sectors = Sectors::kib(256);
/// If a step would gain less than this, what lies behind is too scattered for a write to wait for.
/// A front then leaves it as a hole, for the cleaner to fill.
const SCATTERED: Sectors = Sectors::kib(256);
/// A home's own data is copied so many times as fast as the cache's.
const HOME_SPEED: u64 = 4;
/// A new hole leaves this many pieces unused, for holes that are filled in more than one go.
const SPARE_PIECES: usize = 2;

/// A zone mapping that can grow.
#[derive(Clone, Copy)]
pub(super) struct AppendPoint {
    pub(super) home: HomeId,
    /// `None` if it has yet to get a zone.
    pub(super) zone: Option<ZoneId>,
    pub(super) pieces: Pieces,
    pub(super) opens_front: bool,
}

impl AppendPoint {
    /// Whether it can take `span`, and have `spare` pieces left when the holes in `size` are
    /// filled.
    fn fits(&self, span: Span, size: Sectors, spare: usize) -> bool {
        let demand = self.pieces.with(span).map(|it| it.demand(size));
        demand.is_some_and(|demand| demand.saturating_add(spare) <= MAX_PIECES)
    }
}

/// The append point that has a hole at `offset` of a home, and that hole.
fn find_point<P: Platform>(
    core: &Core<P>,
    home: HomeId,
    offset: Sectors,
    may_open: bool,
) -> Option<(AppendPoint, Span)> {
    let entry = core.homes.at(home);
    let has_room = |top: &&ZoneMapping| top.find(offset).is_err() && core.can_grow(top);
    let top = entry.mappings().next().filter(has_room);
    let opens_front = top.is_none() && entry.base.is_some();
    let point = AppendPoint {
        home,
        zone: top.map(|top| top.zone),
        pieces: top.map(|top| top.pieces).unwrap_or_default(),
        opens_front,
    };
    let allowed = !opens_front || (entry.front.is_none() && may_open && gc::may_open_front(core));
    allowed.then_some((
        point,
        point.pieces.hole_at(offset, core.env.plan.home_size())?,
    ))
}

/// Whether a stream needs a front for a home, and all are taken.
pub(super) fn lacks_front<P: Platform>(core: &Core<P>, home: HomeId) -> bool {
    let Home { base, front } = core.homes.at(home);
    base.is_some() && front.is_none() && !gc::may_open_front(core)
}

/// Whether a write is better off in the cache than at any write pointer, because it is short and a
/// flush is likely to follow.
pub(super) fn suits_cache<P: Platform>(core: &Core<P>, extent: Extent) -> bool {
    extent.len < FLUSH_COST && core.env.flushes.is_high() && core.env.plan.cache_units() > 0
}

/// What to append for the start of an extent: that start itself, or a span before it to catch up.
pub(super) fn plan_growth<P: Platform>(
    core: &Core<P>,
    layout: &dyn Merging<P>,
    extent: Extent,
    stream: Option<Stream>,
) -> Option<(AppendPoint, Span)> {
    let (plan, cleaner, granule) = (&core.env.plan, &core.env.cleaner, core.granule);
    let (unit, size, (home, offset)) = (
        plan.params.unit,
        plan.home_size(),
        plan.home_of(extent.start),
    );
    let (point, hole) = find_point(
        core,
        home,
        offset,
        stream.is_some_and(|it| it.may_open_front),
    )?;
    if (offset != hole.start && stream.is_none() && point.zone.is_none())
        || cleaner.is_merging(home)
    {
        return None;
    }
    let in_hole = extent.first(extent.len.min(hole.end() - offset).round_down(granule));
    let len = layout.appendable(in_hole).round_down(granule);
    if len.is_zero() || !offset.remainder(granule).is_zero() {
        return None;
    }
    let fits = |start: Sectors| {
        let spare = if start == hole.start { 0 } else { SPARE_PIECES };
        point.fits(Span::between(start, offset + len), size, spare)
    };
    let start = match stream {
        _ if offset == hole.start => Some(offset).filter(|&it| fits(it)),
        // It lands in a gap that a stream has left.
        None => Some(offset).filter(|&it| len >= unit && hole.end() < size && fits(it)),
        Some(stream) => {
            let began = stream.start - plan.home_extent(home).start;
            let reaches_hole_start = began - hole.start <= stream.reach;
            let own = Span::between(began.round_down(unit).max(hole.start), offset);
            let first_cached =
                own.start + uncached(layout, plan.extent_of(home, own)).round_down(granule);
            let skipping = Some(first_cached).filter(|_| reaches_hole_start || !point.opens_front);
            let copying = (reaches_hole_start && !stream.may_come_back).then_some(hole.start);
            skipping.into_iter().chain(copying).find(|&it| fits(it))
        }
    }?;
    if start == offset {
        return Some((point, Span { start, len }));
    }
    let behind = plan.extent_of(home, Span::between(start, offset));
    let step = catch_up_step(layout, behind, extent.len);
    let is_front = point.opens_front || core.homes.at(home).front.is_some();
    if is_front && step < SCATTERED && behind.len > GAIN {
        return fits(offset).then_some((point, Span { start: offset, len }));
    }
    let step = step.max(extent.len + Sectors(GAIN.0 / 3)).min(MAX_CATCH_UP);
    // No unit is cut in two.
    let len = behind.len.min((start + step).round_up(unit) - start);
    let span = Span { start, len };
    // Catching up trusts the marks, so no merge may be setting them.
    (!cleaner.is_marking(home) && point.fits(span, size, 0)).then_some((point, span))
}

/// How much of what lies `behind` a write of `len` sectors can be copied while that waits.
fn catch_up_step<P: Platform>(layout: &dyn Merging<P>, behind: Extent, len: Sectors) -> Sectors {
    let (mut rest, mut budget) = (behind, len + GAIN);
    for _ in 0..MAX_RUNS {
        if rest.is_empty() || budget.is_zero() {
            break;
        }
        let run = layout.lookup(rest.first(budget.times(HOME_SPEED)));
        let cost = match run.cached {
            true => run.len.max(LEAST_FETCH),
            false => Sectors(run.len.0 / HOME_SPEED),
        };
        (rest, budget) = (rest.after(run.len), budget - cost);
    }
    rest.start - behind.start
}

/// How much of an extent's start is not in the cache.
fn uncached<P: Platform>(layout: &dyn Merging<P>, extent: Extent) -> Sectors {
    if extent.is_empty() {
        Sectors::ZERO
    } else {
        layout.absent(extent)
    }
}
