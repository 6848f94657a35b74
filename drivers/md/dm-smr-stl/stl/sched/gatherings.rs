// SPDX-License-Identifier: GPL-2.0

//! The units that are being put together in memory, from a stream's short writes.
//!
//! What a *gathering* holds is newer than what the layout has. Whoever works on one borrows its
//! buffer, and the others wait for that.

use crate::stl::base::{Extent, NoMemory, Sectors, Span, Table};
use crate::stl::map::Pieces;
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Wake};

/// The memory for gatherings, and the least and the most of them.
const MEMORY: Sectors = Sectors::mib(16);
const COUNT: (u64, u64) = (2, 32);

/// What a gathering holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Content {
    /// Once there are no pieces, this tells where its stream has got to.
    pub(crate) unit: Extent,
    /// In the order of their writes.
    pieces: Pieces,
    /// The layout has so much of them too.
    stored: Sectors,
    /// When it was last written, and when first since the layout had all of it.
    written_ms: u64,
    dirtied_ms: u64,
    /// The last attempt to store it failed.
    failed: bool,
}

impl Content {
    fn span_of(&self, extent: Extent) -> Span {
        Span::between(
            extent.start - self.unit.start,
            extent.end() - self.unit.start,
        )
    }

    fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        let extent = |piece: Span| self.unit.after(piece.start).first(piece.len);
        self.pieces.iter().map(extent)
    }

    /// The first part of an extent that it holds.
    fn first_in(&self, extent: Extent) -> Option<Extent> {
        self.unit.overlaps(extent).then_some(())?;
        let held = self.extents().filter(|it| it.overlaps(extent));
        let held = held.min_by_key(|it| it.start)?;
        let (start, end) = (held.start.max(extent.start), held.end().min(extent.end()));
        Some(Extent::between(start, end))
    }

    fn is_open(&self) -> bool {
        !self.pieces.len().is_zero()
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.is_open() && self.pieces.len() == self.unit.len
    }

    fn is_dirty(&self) -> bool {
        self.stored < self.pieces.len()
    }

    /// Adds a write, for which [`Gatherings::choose`] has found room.
    pub(crate) fn add(&mut self, extent: Extent, now_ms: u64) {
        if !self.is_dirty() {
            self.dirtied_ms = now_ms;
        }
        self.pieces = (self.pieces.with(self.span_of(extent))).unwrap_or(self.pieces);
        self.written_ms = now_ms;
    }

    /// What is to be stored next, if anything.
    pub(crate) fn unstored(&self) -> Option<Extent> {
        if self.is_whole() && self.is_dirty() {
            return Some(self.unit);
        }
        let mut before = self.stored;
        self.extents().find_map(|extent| {
            let rest = extent.after(before.min(extent.len));
            before = before - extent.len;
            (!rest.is_empty()).then_some(rest)
        })
    }

    /// Notes how the attempt to store an extent from [`Content::unstored`] has ended.
    pub(crate) fn note_store(&mut self, extent: Extent, stored: bool) {
        self.failed = !stored;
        if stored {
            self.stored += extent.len;
        }
    }

    /// Drops what it holds, since the layout has newer data for all of its unit.
    pub(crate) fn supersede(&mut self) {
        (self.pieces, self.stored, self.failed) = Default::default();
    }

    /// Drops what it holds, unless the layout lacks any of that.
    pub(crate) fn close(&mut self) {
        if !self.is_dirty() {
            (self.pieces, self.stored) = Default::default();
        }
    }
}

struct Gathering<P: Platform> {
    content: Content,
    buffer: Option<P::Buffer>,
}

impl<P: Platform> Default for Gathering<P> {
    fn default() -> Self {
        Self {
            content: Content::default(),
            buffer: None,
        }
    }
}

/// A gathering, until [`Gatherings::give_back`].
pub(crate) struct Borrowed<P: Platform> {
    index: usize,
    pub(crate) content: Content,
    pub(crate) buffer: P::Buffer,
}

/// What is next for a request's part of one unit.
#[derive(Clone, Copy)]
pub(crate) enum Choice {
    /// It goes to the layout.
    Pass,
    /// It is added to this gathering.
    Add(usize),
    /// This one must be closed first, since it is in the way.
    Close(usize),
    /// Or this one is closed, to be used for another unit.
    Evict(usize),
}

pub(crate) struct Gatherings<P: Platform> {
    all: Table<P, usize, Gathering<P>>,
    unit: Sectors,
    /// For a read whose sectors have left a gathering since it was routed.
    pub(crate) read_buffer: Option<P::Buffer>,
    /// The flushes that wait for all to be stored.
    pub(crate) flushes: P::Queue,
    /// How often a drain or a stop has asked for that, and how many of those have been served.
    pub(crate) asked: u64,
    pub(crate) served: u64,
    /// A stop has dropped what could not be stored, and no flush has failed for that yet.
    pub(crate) has_dropped: bool,
}

impl<P: Platform> Gatherings<P> {
    /// There are none unless the layout rewrites whole units.
    pub(crate) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let unit = plan.params.unit;
        let count = MEMORY.count(unit).min(plan.homes.into());
        let count = count.clamp(COUNT.0, COUNT.1) as usize * usize::from(plan.rewrites_units());
        let buffer = || platform.buffer(Sectors::ZERO, unit);
        let mut all = Table::<P, usize, Gathering<P>>::new(platform, count)?;
        for gathering in all.range_mut(0..count) {
            gathering.buffer = Some(buffer()?);
        }
        Ok(Self {
            all,
            unit,
            read_buffer: (count > 0).then(buffer).transpose()?,
            flushes: P::Queue::default(),
            asked: 0,
            served: 0,
            has_dropped: false,
        })
    }

    /// Begins a start.
    pub(crate) fn clear(&mut self) {
        self.has_dropped |= self.is_dirty();
        for gathering in self.all.range_mut(0..self.all.len()) {
            gathering.content = Content::default();
        }
        self.served = self.asked;
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    fn contents(&self) -> impl Iterator<Item = (usize, &Content)> {
        (0..self.len()).map_while(|index| Some((index, &self.all.get(index)?.content)))
    }

    /// Whether any holds what the layout lacks.
    pub(crate) fn is_dirty(&self) -> bool {
        self.contents().any(|(_, it)| it.is_dirty())
    }

    /// Whether any holds what the layout has refused.
    pub(crate) fn has_failed(&self) -> bool {
        self.contents().any(|(_, it)| it.failed)
    }

    /// The one that has been dirty for longest, and since when. One that could not be stored is left
    /// until that is asked for.
    pub(crate) fn oldest(&self) -> Option<(u64, usize)> {
        let dirty = self
            .contents()
            .filter(|(_, it)| it.is_dirty() && !it.failed);
        dirty.map(|(index, it)| (it.dirtied_ms, index)).min()
    }

    /// The first part of an extent that any holds, and which that is.
    #[inline(never)]
    pub(crate) fn first_in(&self, extent: Extent) -> Option<(Extent, usize)> {
        let held = |(index, it): (usize, &Content)| Some((it.first_in(extent)?, index));
        self.contents()
            .filter_map(held)
            .min_by_key(|(it, _)| it.start)
    }

    /// Decides on a write within one unit. A gathering is opened at the start of a unit, or anywhere
    /// in the one after another's.
    pub(crate) fn choose(&self, extent: Extent) -> Choice {
        let unit = extent.widen(self.unit);
        let mut all = self.contents();
        if let Some((index, open)) = all.find(|(_, it)| it.unit == unit && it.is_open()) {
            return match open.pieces.with(open.span_of(extent)) {
                Some(_) => Choice::Add(index),
                None => Choice::Close(index),
            };
        }
        let follows =
            (self.contents()).any(|(_, it)| !it.unit.is_empty() && it.unit.end() == unit.start);
        if extent == unit || !(extent.start == unit.start || follows) {
            return Choice::Pass;
        }
        let usable = self.contents().filter(|(_, it)| !it.failed);
        match usable.min_by_key(|(_, it)| (it.is_open(), it.written_ms)) {
            Some((index, it)) if it.is_open() => Choice::Evict(index),
            Some((index, _)) => Choice::Add(index),
            None => Choice::Pass,
        }
    }

    /// `None` while another task has it.
    pub(crate) fn borrow(&mut self, index: usize) -> Option<Borrowed<P>> {
        let Gathering { content, buffer } = self.all.get_mut(index)?;
        Some(Borrowed {
            index,
            content: *content,
            buffer: buffer.take()?,
        })
    }

    /// Shows the others what a borrowed gathering now holds.
    pub(crate) fn publish(&mut self, borrowed: &Borrowed<P>) {
        let content = borrowed.content;
        self.all.edit(borrowed.index, |it| it.content = content);
    }

    pub(crate) fn give_back(&mut self, borrowed: Borrowed<P>, wake: &mut impl Wake) {
        wake.wake_waiting();
        self.publish(&borrowed);
        if let Some(gathering) = self.all.get_mut(borrowed.index) {
            gathering.buffer = Some(borrowed.buffer);
        }
    }
}
