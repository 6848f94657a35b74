// SPDX-License-Identifier: GPL-2.0

//! Decides whether a write can go to a write pointer, and what must be copied there first.
//!
//! Only a home's top layer grows, and only into its holes. Any write may go on where a piece ends,
//! or start a home that has no data. A stream may also open a front, and start anywhere in a hole.
//! The write pointer then first *catches up* with it: from where the stream's own cached writes
//! begin or, if the layer can take no more pieces, from the start of the hole.

use super::layers::{Home, Layer, Pieces, Span, MAX_PIECES};
use super::layout::Merging;
use super::platform::Platform;
use super::runs::Stream;
use super::state::{Core, State};
use super::units::{Extent, HomeId, Sectors, ZoneId};

/// A write waits for no more catching up than this. If that is too little, it goes to the cache.
const CATCH_UP: Sectors = Sectors::mib(32);
/// A new hole leaves so many pieces, for holes that are filled in more than one go.
const SPARE_PIECES: usize = 2;

/// A layer that can grow.
#[derive(Clone, Copy)]
pub(super) struct Tip {
    pub(super) home: HomeId,
    /// `None` for a fresh one.
    pub(super) zone: Option<ZoneId>,
    pub(super) pieces: Pieces,
    /// It is to be a new front.
    pub(super) opens: bool,
}

impl<P: Platform> Core<P> {
    /// Whether a layer's zone can take another piece.
    pub(super) fn can_grow(
        &self,
        Layer {
            zone,
            valid,
            pieces,
        }: &Layer,
    ) -> bool {
        let is_whole = |at: Sectors| at.remainder(self.granule).is_zero();
        *valid == pieces.end()
            && self.zones.is_at(*zone, pieces.len())
            && pieces
                .iter()
                .all(|it| is_whole(it.start) && is_whole(it.len))
    }

    /// The tip that has a hole at an offset, and that hole.
    fn tip(&self, home: HomeId, offset: Sectors, may_open: bool) -> Option<(Tip, Span)> {
        let (place, size) = (self.homes.at(home), self.plan.home_size());
        let has_room = |top: &&Layer| top.find(offset).is_err() && self.can_grow(top);
        let top = place.layers().next().filter(has_room);
        let opens = top.is_none() && place.base.is_some();
        let tip = Tip {
            home,
            zone: top.map(|top| top.zone),
            pieces: top.map(|top| top.pieces).unwrap_or_default(),
            opens,
        };
        let allowed = !opens || (place.front.is_none() && may_open && self.may_open_front());
        allowed.then_some((tip, tip.pieces.hole_at(offset, size)?))
    }

    /// Whether a stream does better to wait for the cleaner to close a front.
    pub(super) fn awaits_front(&self, home: HomeId, stream: Stream) -> bool {
        let Home { base, front } = self.homes.at(home);
        base.is_some()
            && front.is_none()
            && !self.may_open_front()
            && self.front_to_close(stream.reach).is_some()
    }

    /// Whether a tip can take a span, and have so many pieces to spare when its holes are filled.
    fn fits(&self, tip: &Tip, span: Span, spare: usize) -> bool {
        let demand = tip
            .pieces
            .with(span)
            .map(|it| it.demand(self.plan.home_size()));
        demand.is_some_and(|demand| demand.saturating_add(spare) <= MAX_PIECES)
    }
}

impl<P: Platform, L: Merging<P>> State<P, L> {
    /// How a tip is to grow for the start of an extent: by that itself, or by a span before it.
    pub(super) fn plan_growth(
        &self,
        extent: Extent,
        stream: Option<Stream>,
    ) -> Option<(Tip, Span)> {
        let (core, unit) = (&self.core, self.core.plan.params.unit);
        let (home, offset) = core.plan.home_of(extent.start);
        let (tip, hole) = core.tip(home, offset, stream.is_some())?;
        if (offset != hole.start && stream.is_none() && tip.zone.is_none())
            || core.cleaner.is_merging(home)
        {
            return None;
        }
        let len = self
            .layout
            .appendable(extent.first(extent.len.min(hole.end() - offset).round_down(core.granule)))
            .round_down(core.granule);
        if len.is_zero() || !offset.remainder(core.granule).is_zero() {
            return None;
        }
        let fits = |start: Sectors| {
            let spare = if start == hole.start { 0 } else { SPARE_PIECES };
            core.fits(&tip, Span::between(start, offset + len), spare)
        };
        let start = match stream {
            _ if offset == hole.start => Some(offset).filter(|&it| fits(it)),
            // It lands in a gap that a stream has left.
            None => Some(offset)
                .filter(|&it| len >= unit && hole.end() < core.plan.home_size() && fits(it)),
            Some(stream) => {
                let began = stream.start - core.plan.home_extent(home).start;
                let reached = began - hole.start <= stream.reach;
                let own = Span::between(began.round_down(unit).max(hole.start), offset);
                let cached = own.start + self.uncached(home, own);
                let skips = Some(cached).filter(|_| reached || !tip.opens);
                skips
                    .into_iter()
                    .chain((reached && !stream.may_come_back).then_some(hole.start))
                    .find(|&it| fits(it))
            }
        }?;
        if start == offset {
            return Some((tip, Span { start, len }));
        }
        // Catching up trusts the marks, so nothing else may be setting them.
        let len = (offset - start).min(CATCH_UP - start.remainder(unit));
        let span = Span { start, len };
        (!core.cleaner.is_marking(home) && core.fits(&tip, span, 0)).then_some((tip, span))
    }

    /// How much of a span's start is not in the cache.
    fn uncached(&self, home: HomeId, span: Span) -> Sectors {
        let extent = self.core.plan.extent_of(home, span);
        let len = (!extent.is_empty()).then(|| self.layout.absent(extent));
        len.unwrap_or_default().round_down(self.core.granule)
    }
}
