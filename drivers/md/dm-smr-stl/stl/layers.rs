// SPDX-License-Identifier: GPL-2.0

//! How a home lies in its zones.
//!
//! A zone holds a *layer* of a home: a few *pieces* of it, in the order in which they were written.
//! Most have one piece, which starts where the home does. More let a stream step over a gap and fill
//! it later, as ext4 does, without a copy. What a layer lacks is a *hole*.

use super::units::{Sectors, ZoneId};

/// The most pieces in a layer.
pub(super) const MAX_PIECES: usize = 20;

/// Part of a home, counted from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) start: Sectors,
    pub(super) len: Sectors,
}

impl Span {
    pub(super) fn between(start: Sectors, end: Sectors) -> Self {
        let len = end - start;
        Self { start, len }
    }

    pub(super) fn end(self) -> Sectors {
        self.start + self.len
    }
}

/// Spans that share no sector, in the order of their zone. The first that is empty ends them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Pieces([(u32, u32); MAX_PIECES]);

impl Pieces {
    /// The start of a home.
    pub(super) fn plain(len: Sectors) -> Self {
        let mut pieces = Self::default();
        pieces.0[0].1 = len.0 as u32;
        pieces
    }

    pub(super) fn is_plain(&self) -> bool {
        matches!(self.0, [(0, _), (_, 0), ..])
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Span> + '_ {
        let used = self.0.iter().take_while(|(_, len)| *len > 0);
        used.map(|&(start, len)| Span {
            start: Sectors(start.into()),
            len: Sectors(len.into()),
        })
    }

    pub(super) fn count(&self) -> usize {
        self.iter().fold(0, |sum, _| sum.saturating_add(1))
    }

    /// How much of the zone they take.
    pub(super) fn len(&self) -> Sectors {
        self.iter().fold(Sectors::ZERO, |sum, it| sum + it.len)
    }

    pub(super) fn end(&self) -> Sectors {
        self.iter().map(Span::end).max().unwrap_or_default()
    }

    /// Where the zone holds an offset, and how much follows it there.
    fn find(&self, offset: Sectors) -> Option<Span> {
        let mut at = Sectors::ZERO;
        self.iter().find_map(|piece| {
            let within = Span::between(at + (offset - piece.start), at + piece.len);
            at += piece.len;
            (piece.start..piece.end())
                .contains(&offset)
                .then_some(within)
        })
    }

    /// The hole around an offset, in a home of some size.
    pub(super) fn hole_at(&self, offset: Sectors, size: Sectors) -> Option<Span> {
        let start = self
            .iter()
            .map(Span::end)
            .filter(|&end| end <= offset)
            .max();
        let end = self
            .iter()
            .map(|it| it.start)
            .filter(|&start| start > offset)
            .min();
        let hole = Span::between(start.unwrap_or_default(), end.unwrap_or(size).min(size));
        (offset < size && self.find(offset).is_none()).then_some(hole)
    }

    /// The holes of a home of some size, from its start on.
    pub(super) fn holes(&self, size: Sectors) -> impl Iterator<Item = Span> + '_ {
        let mut offset = Sectors::ZERO;
        core::iter::from_fn(move || {
            while let Some(found) = self.find(offset) {
                offset += found.len;
            }
            self.hole_at(offset, size)
                .inspect(|hole| offset = hole.end())
        })
    }

    /// These and then a span, if it lies in a hole and there is room.
    pub(super) fn with(mut self, span: Span) -> Option<Self> {
        let hole = self.hole_at(span.start, Sectors(u32::MAX.into()))?;
        (!span.len.is_zero() && span.end() <= hole.end()).then_some(())?;
        let last = self.iter().last().filter(|last| last.end() == span.start);
        let joined = Span::between(last.unwrap_or(span).start, span.end());
        let index = self.count().saturating_sub(last.is_some().into());
        *self.0.get_mut(index)? = (joined.start.0 as u32, joined.len.0 as u32);
        Some(self)
    }

    /// How many pieces there may come to be, once each hole is filled.
    pub(super) fn demand(&self, size: Sectors) -> usize {
        self.holes(size)
            .fold(self.count(), |sum, _| sum.saturating_add(1))
    }
}

/// What one zone holds of a home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layer {
    pub(super) zone: ZoneId,
    /// What lies beyond is no data. Unless a discard has cut it short, the pieces end here.
    pub(super) valid: Sectors,
    pub(super) pieces: Pieces,
}

impl Layer {
    pub(super) fn new(zone: ZoneId, pieces: Pieces) -> Self {
        let valid = pieces.end();
        Self {
            zone,
            valid,
            pieces,
        }
    }

    /// Where the zone holds an offset and how much follows it, or else how much is not there.
    pub(super) fn find(&self, offset: Sectors) -> Result<Span, Sectors> {
        let endless = Sectors(u64::MAX);
        match self.pieces.find(offset) {
            _ if offset >= self.valid => Err(endless),
            Some(Span { start, len }) => Ok(Span {
                start,
                len: len.min(self.valid - offset),
            }),
            None => Err(self
                .pieces
                .hole_at(offset, endless)
                .unwrap_or_default()
                .end()
                - offset),
        }
    }

    fn has_data_in(&self, span: Span) -> bool {
        let end = span.end().min(self.valid);
        self.pieces
            .iter()
            .any(|it| it.start.max(span.start) < it.end().min(end))
    }

    /// What is left of it before an offset.
    fn cut(mut self, keep: Sectors) -> Option<Self> {
        self.valid = self.valid.min(keep);
        if self.pieces.is_plain() {
            self.pieces = Pieces::plain(self.valid);
        }
        self.has_data_in(Span::between(Sectors::ZERO, keep))
            .then_some(self)
    }
}

/// Where a home's data lies. What neither layer has reads as zeros.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Home {
    pub(super) base: Option<Layer>,
    /// It hides part of the base, and never all.
    pub(super) front: Option<Layer>,
}

impl Home {
    /// The front, then the base.
    pub(super) fn layers(&self) -> impl Iterator<Item = &Layer> {
        self.front.iter().chain(&self.base)
    }

    pub(super) fn has(&self, zone: ZoneId) -> bool {
        self.layers().any(|layer| layer.zone == zone)
    }

    /// Where its data ends.
    pub(super) fn end(&self) -> Sectors {
        self.layers().map(|it| it.valid).max().unwrap_or_default()
    }

    /// Whether appends may yet bring a write pointer to an offset.
    pub(super) fn may_grow_to(&self, offset: Sectors) -> bool {
        self.layers()
            .next()
            .is_none_or(|top| top.find(offset).is_err())
    }

    /// What is left of it before an offset, without any layer of which nothing shows.
    pub(super) fn cut(self, keep: Sectors) -> Self {
        let [base, front] = [self.base, self.front].map(|layer| layer?.cut(keep));
        let shows = |base: &Layer| {
            front.is_none_or(|front| {
                let beyond = Span::between(front.valid, base.valid);
                front
                    .pieces
                    .holes(front.valid)
                    .chain([beyond])
                    .any(|hole| base.has_data_in(hole))
            })
        };
        match base.filter(shows) {
            None => Self {
                base: front,
                front: None,
            },
            base => Self { base, front },
        }
    }

    /// The same with a layer that has grown, or a new front.
    pub(super) fn with(mut self, layer: Layer) -> Self {
        match &mut self.base {
            Some(base) if base.zone == layer.zone => *base = layer,
            _ => self.front = Some(layer),
        }
        self.cut(self.end())
    }
}
