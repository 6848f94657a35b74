// SPDX-License-Identifier: GPL-2.0

//! How a home lies in its zones.
//!
//! A *zone mapping* says what one zone holds of a home: a few *pieces* of it, in the order in which
//! they were written. Most have one piece, which starts where the home does. More pieces let a
//! stream step over a gap and fill it later, as ext4 does, without a copy. What a mapping lacks is
//! a *hole*.

use crate::stl::base::{Sectors, Span, ZoneId};
use crate::stl::plan::sizes::MAX_PIECES;

/// Spans that share no sector, in the order of their zone. The first that is empty ends them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pieces([(u32, u32); MAX_PIECES]);

impl Pieces {
    /// One piece: the first `len` sectors of a home.
    pub(crate) fn plain(len: Sectors) -> Self {
        let mut pieces = Self::default();
        pieces.0[0].1 = len.0 as u32;
        pieces
    }

    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.0, [(0, _), (_, 0), ..])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Span> + '_ {
        let used = self.0.iter().take_while(|(_, len)| *len > 0);
        used.map(|&(start, len)| Span {
            start: Sectors(start.into()),
            len: Sectors(len.into()),
        })
    }

    #[inline(never)]
    pub(crate) fn count(&self) -> usize {
        self.iter().fold(0, |sum, _| sum.saturating_add(1))
    }

    /// How much of the zone they take.
    #[inline(never)]
    pub(crate) fn len(&self) -> Sectors {
        self.iter().fold(Sectors::ZERO, |sum, it| sum + it.len)
    }

    #[inline(never)]
    pub(crate) fn end(&self) -> Sectors {
        self.iter().map(Span::end).max().unwrap_or_default()
    }

    /// The part of the zone that holds `offset` of the home, from there to the end of its piece.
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

    /// The hole that contains `offset`, in a home of `size` sectors.
    pub(crate) fn hole_at(&self, offset: Sectors, size: Sectors) -> Option<Span> {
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

    /// The holes in a home's first `size` sectors, in order.
    pub(crate) fn holes(&self, size: Sectors) -> impl Iterator<Item = Span> + '_ {
        let mut offset = Sectors::ZERO;
        core::iter::from_fn(move || {
            while let Some(found) = self.find(offset) {
                offset += found.len;
            }
            self.hole_at(offset, size)
                .inspect(|hole| offset = hole.end())
        })
    }

    /// These pieces with `span` appended. `None` unless it lies in a hole and there is room for it.
    pub(crate) fn with(mut self, span: Span) -> Option<Self> {
        let hole = self.hole_at(span.start, Sectors(u32::MAX.into()))?;
        (!span.len.is_zero() && span.end() <= hole.end()).then_some(())?;
        let last = self.iter().last().filter(|last| last.end() == span.start);
        let joined = Span::between(last.unwrap_or(span).start, span.end());
        let index = self.count().saturating_sub(last.is_some().into());
        *self.0.get_mut(index)? = (joined.start.0 as u32, joined.len.0 as u32);
        Some(self)
    }

    /// Whether each starts and ends at a multiple of `grain`.
    pub(crate) fn are_aligned_to(&self, grain: Sectors) -> bool {
        let is_whole = |at: Sectors| at.remainder(grain).is_zero();
        self.iter().all(|it| is_whole(it.start) && is_whole(it.len))
    }

    /// How many pieces there will be at most, once each hole in `size` sectors is filled.
    pub(crate) fn demand(&self, size: Sectors) -> usize {
        self.holes(size)
            .fold(self.count(), |sum, _| sum.saturating_add(1))
    }
}

/// What one zone holds of a home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ZoneMapping {
    pub(crate) zone: ZoneId,
    /// What lies beyond is no data. Unless a discard has cut it short, the pieces end here.
    pub(crate) valid: Sectors,
    pub(crate) pieces: Pieces,
}

impl ZoneMapping {
    pub(crate) fn new(zone: ZoneId, pieces: Pieces) -> Self {
        let valid = pieces.end();
        Self {
            zone,
            valid,
            pieces,
        }
    }

    /// The part of the zone that holds the home from `offset` on, or else the length of the hole
    /// there.
    pub(crate) fn find(&self, offset: Sectors) -> Result<Span, Sectors> {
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

    /// The mapping cut to the first `keep` sectors of the home, unless that leaves no data.
    fn cut(mut self, keep: Sectors) -> Option<Self> {
        self.valid = self.valid.min(keep);
        if self.pieces.is_plain() {
            self.pieces = Pieces::plain(self.valid);
        }
        self.has_data_in(Span::between(Sectors::ZERO, keep))
            .then_some(self)
    }
}

/// Where a home's data lies. What neither mapping has reads as zeros.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Home {
    pub(crate) base: Option<ZoneMapping>,
    /// It hides part of the base, and never all.
    pub(crate) front: Option<ZoneMapping>,
}

impl Home {
    /// The front, then the base.
    pub(crate) fn mappings(&self) -> impl Iterator<Item = &ZoneMapping> {
        self.front.iter().chain(&self.base)
    }

    pub(crate) fn has(&self, zone: ZoneId) -> bool {
        self.mappings().any(|mapping| mapping.zone == zone)
    }

    /// Where its data ends.
    #[inline(never)]
    pub(crate) fn end(&self) -> Sectors {
        self.mappings().map(|it| it.valid).max().unwrap_or_default()
    }

    /// Whether appends may yet bring a write pointer to `offset`.
    pub(crate) fn may_grow_to(&self, offset: Sectors) -> bool {
        self.mappings()
            .next()
            .is_none_or(|top| top.find(offset).is_err())
    }

    /// The home cut to its first `keep` sectors. A base that the front hides wholly is dropped.
    pub(crate) fn cut(self, keep: Sectors) -> Self {
        let [base, front] = [self.base, self.front].map(|mapping| mapping?.cut(keep));
        let shows = |base: &ZoneMapping| {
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

    /// The home with `mapping` as its grown base, or as its front.
    pub(crate) fn with(mut self, mapping: ZoneMapping) -> Self {
        match &mut self.base {
            Some(base) if base.zone == mapping.zone => *base = mapping,
            _ => self.front = Some(mapping),
        }
        self.cut(self.end())
    }
}
