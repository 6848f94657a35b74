// SPDX-License-Identifier: GPL-2.0

//! The old end of a cache: finding it, and moving what is live there to the head.

use super::{Candidate, Entry, HasRegion, Head, Region};
use crate::stl::format::entry_list::{EntryList, MAX_EXTENTS};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::state::State;
use crate::stl::tables::successor;
use crate::stl::task::Cx;
use crate::stl::units::{EntryId, Extent, HomeId, RingId, Sectors};

/// Room for one record's worth of entries on their way to the head.
pub(super) struct Load<P: Platform> {
    buffer: P::Buffer,
    entries: P::Array<(EntryId, Entry)>,
}

impl<P: Platform> Load<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            buffer: platform.buffer(plan.rings.header, plan.params.unit)?,
            entries: platform.array(MAX_EXTENTS)?,
        })
    }
}

/// Shows `visit` each entry of a ring whose home is not stuck. It says whether it took long.
pub(crate) fn each_entry<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
    mut visit: impl FnMut(&mut L, EntryId, Entry) -> bool,
) {
    let mut next = Some(EntryId(0));
    while next.is_some() {
        cx.repeat(|State { core, layout }| {
            let Region { extents, rings, .. } = layout.region();
            let id = next.and_then(|from| extents.live.next(from));
            next = id.map(successor);
            let Some((id, entry)) = id.map(|id| (id, extents.at(id))) else {
                return false;
            };
            rings.ring_of(entry.spot.zone) != Some(ring)
                || core.cleaner.is_stuck(extents.home_of(entry.extent.start))
                || !visit(layout, id, entry)
        });
    }
}

/// A ring's oldest entry whose home is not stuck; or the oldest that is younger than `floor`.
pub(crate) fn oldest<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
    floor: Option<u64>,
) -> Option<(EntryId, Entry)> {
    let listed = || {
        cx.with(|State { core, layout }| {
            let Region {
                oldest,
                extents,
                rings,
                ..
            } = layout.region();
            let best = oldest.best(ring, |Candidate { rank, id }| {
                let entry = extents.at(EntryId(id));
                !entry.extent.is_empty()
                    && Some(rank) > floor
                    && rings.age(entry.spot) == rank
                    && !core.cleaner.is_stuck(extents.home_of(entry.extent.start))
            });
            best.map(|id| (EntryId(id), extents.at(EntryId(id))))
        })
    };
    listed().or_else(|| {
        cx.with(|s| s.layout.region().oldest.clear(ring));
        each_entry(cx, ring, |layout, EntryId(id), entry| {
            let region = layout.region();
            let rank = region.rings.age(entry.spot);
            if Some(rank) > floor {
                region.oldest.offer(ring, Candidate { rank, id });
            }
            false
        });
        cx.with(|s| s.layout.region().oldest.sort(ring));
        listed()
    })
}

/// Moves a record's worth of a ring's oldest entries to its head. Returns whether that made room.
pub(crate) async fn defrag<P: Platform, L: HasRegion<P>>(cx: Cx<'_, P, L>, ring: RingId) -> bool {
    let mut floor = None;
    let next = || {
        let (id, entry) = oldest(cx, ring, floor)?;
        floor = Some(cx.with(|s| s.layout.region().rings.age(entry.spot)));
        Some((id, entry))
    };
    let moved = move_entries(cx, ring, true, next).await;
    if moved.is_err() {
        // The floor has passed entries that are still there.
        cx.with(|s| s.layout.region().oldest.clear(ring));
    }
    moved == Ok(true)
}

/// Moves entries of homes that cannot be cleaned out of the zones that cleaning has reached. If they
/// stayed, a few could hold on to every zone of a ring. Returns whether there is still a shortage.
pub(crate) async fn rescue<P: Platform, L: HasRegion<P>>(cx: Cx<'_, P, L>, share: u32) -> bool {
    if cx.with(|s| s.core.cleaner.next_stuck(HomeId(0)).is_none()) {
        return true;
    }
    for ring in (0..cx.plan().rings.count).map(RingId) {
        if !cx.with(|s| s.layout.region().is_ring_short(ring, share)) {
            continue;
        }
        let reached = oldest(cx, ring, None).map_or(u64::MAX, |(_, entry)| {
            cx.with(|s| s.layout.region().rings.age(entry.spot)) | u64::from(u32::MAX)
        });
        let mut entries = stuck_entries(cx, ring).filter(|(_, Entry { spot, .. })| {
            cx.with(|s| {
                let rings = &s.layout.region().rings;
                rings.age(*spot) <= reached
                    && rings.at(ring).head != Some(spot.zone)
                    && !rings.is_stuck(spot.zone)
            })
        });
        // What is not moved is tried again at the next step.
        let _ = move_entries(cx, ring, false, || entries.next()).await;
    }
    cx.with(|s| s.layout.is_short(share))
}

fn stuck_entries<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
) -> impl Iterator<Item = (EntryId, Entry)> + use<'_, P, L> {
    let (mut from, mut rest) = (HomeId(0), Extent::default());
    core::iter::from_fn(move || loop {
        let found = cx.with(|s| {
            let extents = &s.layout.region().extents;
            extents.first_in(rest).map(|id| (id, extents.at(id)))
        });
        if let Some((_, entry)) = found {
            rest = Extent::between(entry.extent.end(), rest.end());
            return found;
        }
        let home = cx.with(|s| s.core.cleaner.next_stuck(from))?;
        from = successor(home);
        rest = Some(cx.plan().home_extent(home))
            .filter(|_| cx.plan().cache_of(home) == ring)
            .unwrap_or_default();
    })
}

/// Copies entries to the head, as many as make a record. If they are the ring's oldest, its `tail`
/// follows them. Returns whether that made room, and fails if nothing was moved.
async fn move_entries<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    ring: RingId,
    tail: bool,
    next: impl FnMut() -> Option<(EntryId, Entry)>,
) -> IoResult<bool> {
    let head = Head::take(cx, ring).await?;
    let room = || cx.with(|s| s.layout.region().rings.room(ring));
    let (before, mut moved) = (room(), Err(IoError));
    if let Some(mut load) = cx.with(|s| s.layout.region().spare.take()) {
        moved = copy(&head, tail, next, &mut load).await;
        cx.with(|s| s.layout.region().spare = Some(load));
    }
    let gained = room() > before;
    head.leave();
    moved.map(|()| gained)
}

/// Recovery must not adopt this record: it may hold an older copy of what an earlier one does.
async fn copy<P: Platform, L: HasRegion<P>>(
    head: &Head<'_, P, L>,
    tail: bool,
    mut next: impl FnMut() -> Option<(EntryId, Entry)>,
    Load { buffer, entries }: &mut Load<P>,
) -> IoResult {
    let (cx, plan) = (head.cx, head.cx.plan());
    let header = plan.rings.header;
    let mut list = EntryList::default();
    for place in entries.iter_mut() {
        let Some((id, entry)) =
            next().filter(|(_, it)| list.len() + it.extent.len <= plan.params.unit)
        else {
            break;
        };
        let found = cx.with(|s| s.layout.region().read(&mut s.core, entry.extent));
        let read = cx.fetch(found, buffer, header + list.len()).await;
        if cx.note_read(entry.extent, read).is_err() {
            cx.with(|s| s.layout.region().rings.set_stuck(entry.spot.zone, true));
            cx.note_cleaning(plan.home_of(entry.extent.start).0, false);
            break;
        }
        list.push(entry.extent);
        *place = (id, entry);
    }
    let len = header + list.len().round_up(header);
    if list.len().is_zero() {
        return Err(IoError);
    }
    head.prepare(len).await?;
    if !cx.with(|s| s.layout.region().rings.fits(head.ring, len)) {
        return Err(IoError);
    }
    let place = head.place(len).await?;
    head.seal(place, &list, false, buffer);
    let data = Data::Buffer(&*buffer, Sectors::ZERO);
    let written = head.write(place, data).await;
    let landed = head.land(place, written.is_ok(), |State { core, layout }| {
        let region = layout.region();
        let mut spot = place.spot + header;
        for &(id, old) in entries.get(..list.count() as usize).unwrap_or_default() {
            // Only a discard can have changed it, since the head is held.
            if region.extents.at(id) == old {
                if tail {
                    region.rings.set_tail(old.spot + old.extent.len);
                }
                region.relocate(core, id, spot);
            }
            spot = spot + old.extent.len;
        }
        core.ledger.change();
        core.counters.defragged += list.len();
    });
    landed.await.and(written)
}
