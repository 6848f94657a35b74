// SPDX-License-Identifier: GPL-2.0

//! The old end of a ring: finding it, and moving what is live there to the head.

use super::extents::Entry;
use super::head::Head;
use super::rings::LogAddress;
use super::shortlist::Candidate;
use super::{with_region, HasRegion, Region};
use crate::stl::base::{
    successor, EntryId, Extent, HomeId, IoError, IoResult, NoMemory, RingId, Sectors,
};
use crate::stl::format::entry_list::{EntryList, MAX_EXTENTS};
use crate::stl::gc;
use crate::stl::platform::{Buffer, Platform};
use crate::stl::runtime::{LayoutCx, Runtime};

/// Memory for one record's worth of entries on their way to the head.
pub(super) struct TailLoad<P: Platform> {
    buffer: P::Buffer,
    entries: P::Array<(EntryId, Entry)>,
}

impl<P: Platform> TailLoad<P> {
    pub(super) fn new(platform: &P, header: Sectors, unit: Sectors) -> Result<Self, NoMemory> {
        Ok(Self {
            buffer: platform.buffer(header, unit)?,
            entries: platform.array(MAX_EXTENTS)?,
        })
    }
}

impl<P: Platform> Region<P> {
    /// The length of a load's header. With one, moving data that is all live uses up room.
    pub(super) fn moved_header(&self) -> Sectors {
        self.plan.rings.header.times((!self.bare).into())
    }
}

/// Shows `visit` each entry of a ring whose home is not stuck. It returns true if it took long, and
/// the lock is then dropped.
pub(crate) fn each_entry<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    mut visit: impl FnMut(&mut L, EntryId, Entry) -> bool,
) {
    let mut next = Some(EntryId(0));
    while next.is_some() {
        cx.repeat(|layout, env| {
            let Region { extents, rings, .. } = layout.region();
            let id = next.and_then(|from| extents.next_live(from));
            next = id.map(successor);
            let Some((id, entry)) = id.map(|id| (id, extents.at(id))) else {
                return false;
            };
            rings.ring_of(entry.at.segment) != Some(ring)
                || env.cleaner.is_stuck(extents.home_of(entry.extent.start))
                || !visit(layout, id, entry)
        });
    }
}

/// A ring's oldest entry whose home is not stuck, and whose age is greater than any `floor`.
pub(crate) fn oldest<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    floor: Option<u64>,
) -> Option<(EntryId, Entry)> {
    let listed = || {
        with_region(
            cx,
            |Region {
                 oldest,
                 extents,
                 rings,
                 ..
             },
             env| {
                let best = oldest.best(ring, |Candidate { rank, id }| {
                    let entry = extents.at(EntryId(id));
                    !entry.extent.is_empty()
                        && Some(rank) > floor
                        && rings.age(entry.at) == rank
                        && !env.cleaner.is_stuck(extents.home_of(entry.extent.start))
                });
                best.map(|id| (EntryId(id), extents.at(EntryId(id))))
            },
        )
    };
    listed().or_else(|| {
        with_region(cx, |region, _| region.oldest.clear(ring));
        each_entry(cx, ring, |layout, EntryId(id), entry| {
            let region = layout.region();
            let rank = region.rings.age(entry.at);
            if Some(rank) > floor {
                region.oldest.offer(ring, Candidate { rank, id });
            }
            false
        });
        with_region(cx, |region, _| region.oldest.sort(ring));
        listed()
    })
}

/// Moves a record's worth of a ring's oldest entries to its head. Fails if it moved none.
pub(crate) async fn defrag<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
) -> IoResult {
    let mut floor = None;
    let mut next = || {
        let (id, entry) = oldest(cx, ring, floor)?;
        floor = Some(with_region(cx, |region, _| region.rings.age(entry.at)));
        Some((id, entry))
    };
    let moved = move_entries(cx, ring, true, &mut next).await;
    if moved.is_err() {
        // The floor has passed entries that are still there.
        with_region(cx, |region, _| region.oldest.clear(ring));
    }
    moved
}

/// Moves the entries of stuck homes out of the segments that cleaning has reached. If they stayed,
/// a few could hold on to every segment of a ring. Returns whether the layout is still short of
/// 1/`share`.
pub(crate) async fn rescue<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    share: u32,
) -> bool {
    if cx.with(|_, env| env.cleaner.next_stuck(HomeId(0)).is_none()) {
        return true;
    }
    for ring in (0..cx.plan().rings.count).map(RingId) {
        if !with_region(cx, |region, _| region.is_ring_short(ring, share)) {
            continue;
        }
        // The greatest age in the segment of the oldest entry that can be cleaned.
        let reached = oldest(cx, ring, None).map_or(u64::MAX, |(_, entry)| {
            with_region(cx, |region, _| region.rings.age(entry.at)) | u64::from(u32::MAX)
        });
        let is_reached = |at: LogAddress| {
            with_region(cx, |Region { rings, .. }, _| {
                rings.age(at) <= reached
                    && rings.at(ring).head != Some(at.segment)
                    && !rings.is_stuck(at.segment)
            })
        };
        let mut stuck = StuckEntries {
            ring,
            from: HomeId(0),
            rest: Extent::default(),
        };
        let mut next =
            || core::iter::from_fn(|| stuck.next(cx)).find(|(_, entry)| is_reached(entry.at));
        // What is not moved is tried again at the next step.
        let _ = move_entries(cx, ring, false, &mut next).await;
    }
    cx.with(|layout, _| layout.is_short(share))
}

/// A walk over the entries that a ring has of stuck homes.
struct StuckEntries {
    ring: RingId,
    /// The next home to look at, and what is left of the one before.
    from: HomeId,
    rest: Extent,
}

impl StuckEntries {
    fn next<R: Runtime, L: HasRegion<R::P>>(
        &mut self,
        cx: &LayoutCx<'_, R, L>,
    ) -> Option<(EntryId, Entry)> {
        loop {
            let found = with_region(cx, |Region { extents, .. }, _| {
                extents.first_in(self.rest).map(|id| (id, extents.at(id)))
            });
            if let Some((_, entry)) = found {
                self.rest = Extent::between(entry.extent.end(), self.rest.end());
                return found;
            }
            let home = cx.with(|_, env| env.cleaner.next_stuck(self.from))?;
            self.from = successor(home);
            let in_ring = cx.plan().cache_of(home) == self.ring;
            self.rest = if in_ring {
                cx.plan().home_extent(home)
            } else {
                Extent::default()
            };
        }
    }
}

/// Copies the entries that `next` gives to the head, as many as make a record. If they come
/// `from_tail`, the tail follows them. Fails if nothing was moved.
async fn move_entries<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    from_tail: bool,
    next: &mut impl FnMut() -> Option<(EntryId, Entry)>,
) -> IoResult {
    let head = Head::lock(cx, ring).await?;
    let mut moved = Err(IoError);
    if let Some(mut load) = with_region(cx, |region, _| region.load.take()) {
        let list = load_entries(cx, next, &mut load).await;
        moved = write_load(&head, from_tail, &list, &mut load).await;
        with_region(cx, |region, _| region.load = Some(load));
    }
    head.unlock();
    moved
}

/// Reads entries into a load until it is full, or one cannot be read.
async fn load_entries<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    next: &mut impl FnMut() -> Option<(EntryId, Entry)>,
    TailLoad { buffer, entries }: &mut TailLoad<R::P>,
) -> EntryList {
    let (plan, mut list) = (cx.plan(), EntryList::default());
    for loaded in entries.iter_mut() {
        let Some((id, entry)) =
            next().filter(|(_, it)| list.len() + it.extent.len <= plan.params.unit)
        else {
            break;
        };
        let found = with_region(cx, |region, env| region.read(env, entry.extent));
        let at = with_region(cx, |region, _| region.moved_header()) + list.len();
        if gc::fetch_or_salvage(cx, entry.extent, found, buffer, at)
            .await
            .is_err()
        {
            with_region(cx, |region, _| {
                region.rings.set_stuck(entry.at.segment, true)
            });
            gc::note_cleaning(cx, plan.home_of(entry.extent.start).0, false);
            break;
        }
        list.push(entry.extent);
        *loaded = (id, entry);
    }
    list
}

/// Writes a load as a record that is not chained: it may hold an older copy of what an earlier
/// record does, so recovery must not adopt it.
async fn write_load<R: Runtime, L: HasRegion<R::P>>(
    head: &Head<'_, R, L>,
    from_tail: bool,
    list: &EntryList,
    TailLoad { buffer, entries }: &mut TailLoad<R::P>,
) -> IoResult {
    let header = with_region(head.cx, |region, _| region.moved_header());
    let len = header + list.len().round_up(head.cx.plan().rings.header);
    if list.len().is_zero() {
        return Err(IoError);
    }
    buffer.zero(header + list.len(), len - header - list.len());
    let sealed = (!header.is_zero()).then_some(list);
    let written = head.write_moved(len, buffer, sealed, |region, txn, start| {
        let mut at = start + header;
        for &(id, old) in entries.get(..list.count() as usize).unwrap_or_default() {
            // Only a discard can have changed it, since the head is locked.
            if region.extents.at(id) == old {
                if from_tail {
                    region
                        .rings
                        .advance_tail(old.at + old.extent.len, &mut txn.sleepers);
                }
                region.relocate(txn, id, at);
            }
            at = at + old.extent.len;
        }
        txn.counters.defragged += list.len();
    });
    written.await
}
