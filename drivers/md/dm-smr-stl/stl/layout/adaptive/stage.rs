// SPDX-License-Identifier: GPL-2.0

//! Reads many fragments of the log in the order of the disk, into the order of the volume.
//!
//! Nothing is locked meanwhile. A piece is known by the *age* of its spot, which no other write ever
//! has, so whoever uses it can tell whether the map still points there.

use super::{turns, Context};
use crate::stl::heap;
use crate::stl::layout::Lookup;
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, IoResult, NoMemory, Platform};
use crate::stl::region::{Entry, Region};
use crate::stl::state::State;
use crate::stl::task::Task;
use crate::stl::units::{Extent, Sectors};

const STAGE: Sectors = Sectors::mib(2);
const MAX_PIECES: u32 = 1024;
/// One read takes no more pieces, which bounds the work under the lock.
const MAX_JOINED: usize = 64;

#[derive(Clone, Copy, Default)]
pub(super) struct Piece {
    pub(super) entry: Entry,
    age: u64,
    /// Where it lies in the buffer.
    pub(super) at: Sectors,
    pub(super) loaded: bool,
}

impl Piece {
    /// How far into this an entry of some age lies, if this holds it.
    pub(super) fn holds(&self, extent: Extent, age: u64) -> Option<Sectors> {
        let skip = extent.start - self.entry.extent.start;
        let same = self.entry.extent.covers(extent) && self.age.wrapping_add(skip.0) == age;
        (self.loaded && same).then_some(skip)
    }

    /// Whether one read can take both.
    fn runs_into(&self, next: &Self) -> bool {
        let len = self.entry.extent.len;
        next.age == self.age.wrapping_add(len.0) && next.at == self.at + len
    }
}

/// A list of fragments, which are in the order of the volume once they are loaded.
pub(super) struct Pieces<P: Platform> {
    pieces: P::Array<Piece>,
    count: usize,
    len: Sectors,
}

impl<P: Platform> Pieces<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            pieces: platform.array(Self::most(plan) as usize)?,
            count: 0,
            len: Sectors::ZERO,
        })
    }

    pub(super) fn most(plan: &Plan) -> u32 {
        (plan.slots / 16).min(MAX_PIECES)
    }

    pub(super) fn clear(&mut self) {
        (self.count, self.len) = (0, Sectors::ZERO);
    }

    /// The length of their data.
    pub(super) fn len(&self) -> Sectors {
        self.len
    }

    pub(super) fn all(&self) -> &[Piece] {
        self.pieces.get(..self.count).unwrap_or_default()
    }

    /// False if the list is full, or its data would be more than `room`.
    pub(super) fn add(&mut self, region: &Region<P>, entry: Entry, room: Sectors) -> bool {
        let len = self.len + entry.extent.len;
        let Some(place) = self.pieces.get_mut(self.count).filter(|_| len <= room) else {
            return false;
        };
        *place = Piece {
            entry,
            age: region.rings.age(entry.spot),
            ..Piece::default()
        };
        (self.count, self.len) = (self.count.saturating_add(1), len);
        true
    }

    /// Lists the entries of a part of a home, as far as there is room. Returns how far that was.
    pub(super) fn collect(&mut self, cx: Context<'_, P>, range: Extent, room: Sectors) -> Extent {
        self.clear();
        let mut rest = range;
        cx.repeat(|s| {
            let region = &s.layout.region;
            let Some(entry) = region
                .extents
                .first_in(rest)
                .map(|id| region.extents.at(id))
            else {
                rest = rest.after(rest.len);
                return false;
            };
            let added = self.add(region, entry, room);
            let reached = if added {
                entry.extent.end()
            } else {
                entry.extent.start
            };
            rest = rest.after(reached - rest.start);
            added
        });
        Extent::between(range.start, rest.start)
    }

    /// Reads them, up to the first that cannot be read. That is the error.
    pub(super) async fn load(
        &mut self,
        cx: Context<'_, P>,
        buffer: &mut P::Buffer,
    ) -> Result<(), Entry> {
        let pieces = self.pieces.get_mut(..self.count).unwrap_or_default();
        heap::sort(pieces, |piece| piece.entry.extent.start.0);
        let mut at = Sectors::ZERO;
        for piece in pieces.iter_mut() {
            piece.at = at;
            at += piece.entry.extent.len;
        }
        heap::sort(pieces, |piece| piece.entry.spot.sector(cx.plan()).0);
        let result = read_in_order(cx, pieces, buffer).await;
        heap::sort(pieces, |piece| piece.at.0);
        result
    }

    /// Where an entry of some age lies in the buffer, if it is there.
    fn find(&self, extent: Extent, age: u64) -> Option<Sectors> {
        // The search of `core` could panic.
        let mut pieces = self.all();
        while let Some((before, later)) = pieces
            .split_at_checked(pieces.len() / 2)
            .filter(|_| pieces.len() > 1)
        {
            pieces = if extent.start < later.first()?.entry.extent.start {
                before
            } else {
                later
            };
        }
        let piece = pieces.first()?;
        Some(piece.at + piece.holds(extent, age)?)
    }
}

async fn read_in_order<P: Platform>(
    cx: Context<'_, P>,
    mut rest: &mut [Piece],
    buffer: &mut P::Buffer,
) -> Result<(), Entry> {
    let mut most = MAX_JOINED;
    while let Some(&first) = rest.first() {
        let pairs = rest
            .iter()
            .zip(rest.iter().skip(1))
            .take(most.saturating_sub(1));
        let count = pairs
            .take_while(|(one, next)| one.runs_into(next))
            .count()
            .saturating_add(1);
        let len = rest
            .iter()
            .take(count)
            .fold(Sectors::ZERO, |len, it| len + it.entry.extent.len);
        let found = cx.with(|State { core, layout }| {
            let (region, spot) = (&layout.region, first.entry.spot);
            let kept = region.rings.age(spot) == first.age && !core.halted();
            kept.then(|| {
                region
                    .pin(core, spot, len)
                    .map_or(Lookup::Lost, Lookup::Cache)
            })
        });
        if let Some(found) = found {
            match cx.fetch(found, buffer, first.at).await {
                Ok(_) => {}
                Err(_) if count == 1 => return Err(first.entry),
                Err(_) => {
                    most = 1;
                    continue;
                }
            }
        }
        let (read, later) = rest.split_at_mut_checked(count).unwrap_or_default();
        read.iter_mut()
            .for_each(|piece| piece.loaded = found.is_some());
        rest = later;
        if cx.task == Task::CLEANER {
            turns::step(cx, count as u64, false).await;
        }
    }
    Ok(())
}

/// The fragments of a part of a home, in a buffer of their own.
pub(super) struct Stage<P: Platform> {
    pieces: Pieces<P>,
    /// What was looked at, even if some of it could not be read.
    pub(super) covered: Extent,
    pub(super) buffer: P::Buffer,
}

impl<P: Platform> Stage<P> {
    /// The buffer has so much more, beyond [`Stage::size`].
    pub(super) fn new(platform: &P, plan: &Plan, extra: Sectors) -> Result<Self, NoMemory> {
        Ok(Self {
            pieces: Pieces::new(platform, plan)?,
            covered: Extent::default(),
            buffer: platform.buffer(Sectors::ZERO, Self::size(plan) + extra)?,
        })
    }

    pub(super) fn size(plan: &Plan) -> Sectors {
        STAGE.min(plan.home_size()).max(plan.params.unit)
    }

    pub(super) fn clear(&mut self) {
        self.pieces.clear();
        self.covered = Extent::default();
    }

    /// Loads the start of a range. What cannot be read is left for whoever needs it to find out.
    pub(super) async fn fill(&mut self, cx: Context<'_, P>, range: Extent) {
        let range = range.within(cx.plan().home_size());
        self.covered = self.pieces.collect(cx, range, Self::size(cx.plan()));
        let _ = self.pieces.load(cx, &mut self.buffer).await;
    }

    pub(super) fn covers(&self, extent: Extent) -> bool {
        self.covered.overlaps(extent.first(Sectors(1)))
    }

    /// Where the start of an extent lies in the buffer, and its length, if it is there and current.
    pub(super) fn find(&self, cx: Context<'_, P>, extent: Extent) -> Option<(Sectors, Sectors)> {
        let (part, age) = current(cx, extent)?;
        Some((self.pieces.find(part, age)?, part.len))
    }
}

/// What the cache holds of an extent's start, and its age.
fn current<P: Platform>(cx: Context<'_, P>, extent: Extent) -> Option<(Extent, u64)> {
    cx.with(|s| {
        let (_, entry) = s.layout.region.find(extent).ok()?;
        Some((entry.extent, s.layout.region.rings.age(entry.spot)))
    })
}

/// Reads what a merge has found at the start of an extent, along with what it will find next.
pub(super) async fn fetch_for_merge<P: Platform>(
    cx: Context<'_, P>,
    extent: Extent,
    found: Lookup,
    into: &mut P::Buffer,
    at: Sectors,
) -> IoResult<Sectors> {
    if let (Lookup::Cache(hit), Some((part, age)), Task::CLEANER) =
        (found, current(cx, extent), cx.task)
    {
        if let Some(mut stage) = cx.with(|s| s.layout.merge_stage.take()) {
            if !stage.covers(part) {
                let len = cx.plan().home_size();
                stage.fill(cx, Extent { len, ..part }).await;
            }
            let from = stage.pieces.find(part, age);
            from.inspect(|&from| into.copy_from(at, &stage.buffer, from, part.len));
            cx.with(|s| s.layout.merge_stage = Some(stage));
            if from.is_some() {
                cx.with(|s| s.unpin(hit.pinned));
                return Ok(part.len);
            }
        }
    }
    cx.fetch(found, into, at).await
}
