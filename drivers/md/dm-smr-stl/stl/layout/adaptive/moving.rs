// SPDX-License-Identifier: GPL-2.0

//! Moves fragments to the head of the log: those of one segment, or those of one home.
//!
//! They are read without holding the head, and written in the order of the volume. Only those that
//! have not been written since are then moved in the map, and neighbours become one entry. A move
//! has no header, so recovery stops there, and only a transaction makes it count.

use super::cleaning::LOW_ROOM;
use super::debt::Yield;
use super::fragments::{Fragment, Fragments};
use super::slices::{Scarce, CHUNK_WORK};
use super::{slices, Context, RING};
use crate::stl::base::{EntryId, Extent, HomeId, IoError, IoResult, NoMemory, Sectors, SegmentId};
use crate::stl::gc;
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, Platform};
use crate::stl::region::{Candidate, Entry, Head, LogAddress, Region, Shortlists};
use crate::stl::runtime::{BufferOf, Runtime, Transaction, CHUNK};

/// There is no map from a segment to its entries. One pass over them all lists this many.
const MAX_LISTED: u32 = 1 << 15;
/// How many entries are looked at in one hold of the lock, and how many holds come between pauses.
const SCANNED: u32 = 4096;
const HOLDS: u32 = 64;

pub(super) struct FragmentMover<P: Platform> {
    fragments: Fragments<P>,
    /// Entries of the segment that is being compacted, by their offsets.
    listed: Shortlists<P>,
}

impl<P: Platform> FragmentMover<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let most = (plan.entries() / 16).min(MAX_LISTED) as usize;
        Ok(Self {
            fragments: Fragments::new(platform, plan)?,
            listed: Shortlists::with_length(platform, 1, most)?,
        })
    }

    /// Lists the first entries of a segment.
    async fn list<R: Runtime<P = P>>(&mut self, cx: Context<'_, R>, segment: SegmentId) {
        self.listed.clear(RING);
        for hold in 0..cx.plan().entries().div_ceil(SCANNED) {
            let first = hold.saturating_mul(SCANNED);
            cx.with(|layout, _| {
                let extents = &layout.region.extents;
                for EntryId(id) in extents.in_segment(segment, first..first.saturating_add(SCANNED))
                {
                    let rank = extents.at(EntryId(id)).at.offset.0;
                    self.listed.offer(RING, Candidate { rank, id });
                }
            });
            if hold % HOLDS == HOLDS - 1 {
                cx.pause().await;
            }
        }
        self.listed.sort(RING);
    }

    /// Takes as many from the list as one move can. Returns where the last ends.
    fn take_listed<R: Runtime<P = P>>(
        &mut self,
        cx: Context<'_, R>,
        segment: SegmentId,
    ) -> Option<LogAddress> {
        let (room, mut end) = (room_for_move(cx), None);
        self.fragments.clear();
        cx.repeat(|layout, _| {
            let region = &layout.region;
            let at = |id| region.extents.at(EntryId(id));
            let is_there = |it: Entry| !it.extent.is_empty() && it.at.segment == segment;
            let next = self.listed.best(RING, |it| is_there(at(it.id))).map(at);
            let Some(entry) = next.filter(|&entry| self.fragments.add(region, entry, room)) else {
                return false;
            };
            self.listed.drop_best(RING);
            end = Some(entry.at + entry.extent.len);
            true
        });
        end
    }

    /// Moves the entries of a segment until it leaves the ring.
    async fn empty<R: Runtime<P = P>>(
        &mut self,
        cx: Context<'_, R>,
        segment: SegmentId,
        buffer: &mut P::Buffer,
    ) -> IoResult {
        let born = || cx.with(|layout, _| layout.region.rings.age(LogAddress::start_of(segment)));
        let began = born();
        cx.try_wait(|layout, _| {
            layout
                .overwrites
                .await_none(|it| it.at.segment == segment)
                .then_some(())
        })
        .await?;
        while born() == began {
            let end = self.take_listed(cx, segment);
            let Some(end) = end else {
                self.list(cx, segment).await;
                continue;
            };
            if let Err(bad) = self.fragments.load(cx, buffer, None).await {
                cx.with(|layout, _| layout.region.rings.set_stuck(segment, true));
                gc::note_cleaning(cx, cx.plan().home_of(bad.extent.start).0, false);
                return Err(IoError);
            }
            if gc::is_interrupted(cx) {
                return Err(IoError);
            }
            append(cx, &self.fragments, buffer).await?;
            if born() == began {
                cx.with(|layout, env| layout.region.rings.advance_tail(end, &mut env.sleepers));
            }
            slices::step(cx, CHUNK_WORK, false).await;
        }
        Ok(())
    }
}

/// How much one move may take. It uses up the head segment, unless an entry may not fit there.
fn room_for_move<R: Runtime>(cx: Context<'_, R>) -> Sectors {
    let (plan, left) = (
        cx.plan(),
        cx.with(|layout, _| layout.region.rings.left_in_head(RING)),
    );
    let segment = if left >= plan.params.unit {
        left
    } else {
        plan.segment_size()
    };
    segment
        .min(CHUNK)
        .min(plan.home_size())
        .round_down(plan.rings.header)
}

/// Moves all that is live in a segment. Returns whether that freed more than it took.
pub(super) async fn compact<R: Runtime>(
    cx: Context<'_, R>,
    segment: SegmentId,
    buffer: &mut BufferOf<R>,
) -> bool {
    let Some(mut mover) = cx.with(|layout, _| layout.mover.take()) else {
        return false;
    };
    // The unwritten room plus all that the host has ever taken, which only cleaning changes.
    let worth = || {
        cx.with(|layout, env| {
            layout.region.rings.clear_tail(RING);
            layout.region.rings.unwritten(RING) + env.counters.cached
        })
    };
    let before = worth();
    cx.with(|layout, env| {
        let live = layout.region.rings.live_in(segment);
        let entries = Sectors(layout.region.extents.used().into()).times(live.0);
        let entries = entries.count(layout.region.rings.at(RING).live);
        let work = live
            .count(CHUNK)
            .saturating_mul(CHUNK_WORK)
            .saturating_add(entries);
        let frees = Yield {
            room: cx.plan().segment_size() - live,
            ..Yield::default()
        };
        layout.pace(env, work, (0, frees), None);
        layout.overwrites.bar(Some(segment));
    });
    mover.listed.clear(RING);
    let emptied = mover.empty(cx, segment, buffer).await;
    let gained = emptied.is_ok() && worth() > before;
    cx.with(|layout, _| {
        layout.mover = Some(mover);
        layout.overwrites.bar(None);
        layout.region.rings.clear_tail(RING);
    });
    end_job(cx).await;
    gained
}

/// Brings a home's fragments together, of which `loose` were written since the last time.
pub(super) async fn gather<R: Runtime>(
    cx: Context<'_, R>,
    home: HomeId,
    loose: u32,
    buffer: &mut BufferOf<R>,
) {
    let Some(mut mover) = cx.with(|layout, _| layout.mover.take()) else {
        return;
    };
    let (whole, fragments) = (cx.plan().home_extent(home), &mut mover.fragments);
    let (tally, (room, size)) = cx.with(|layout, _| {
        (
            layout.region.extents.tally(home),
            layout.stock(Scarce::Space),
        )
    });
    // It turns room into dead space, so it leaves the last of that to writers.
    let room = room_for_move(cx).min(Sectors(room.saturating_sub(size / LOW_ROOM) / 2));
    if tally.len() <= room && tally.entries <= Fragments::<R::P>::most(cx.plan()) {
        fragments.collect(cx, whole, room, |_, _| true);
        let loose = loose.min(tally.entries);
        cx.with(|layout, env| {
            layout.pace(
                env,
                tally.entries.into(),
                (loose, Yield::default()),
                Some(loose / 2),
            )
        });
        let loaded = fragments.load(cx, buffer, None).await.is_ok() && !gc::is_interrupted(cx);
        if loaded && !fragments.len().is_zero() {
            // A gather that fails leaves all as it was.
            let _ = append(cx, fragments, buffer).await;
        }
        end_job(cx).await;
    }
    cx.with(|layout, _| layout.mover = Some(mover));
}

async fn end_job<R: Runtime>(cx: Context<'_, R>) {
    slices::step(cx, 0, true).await;
    cx.with(|_, env| env.pacing.end(&mut env.sleepers));
}

/// Writes fragments that are in the buffer, and maps them there.
async fn append<R: Runtime>(
    cx: Context<'_, R>,
    fragments: &Fragments<R::P>,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    let len = fragments.len().round_up(cx.plan().rings.header);
    buffer.zero(fragments.len(), len - fragments.len());
    let head = Head::lock(cx, RING).await?;
    let written = head.write_moved(len, buffer, None, |region, txn, at| {
        for fragment in fragments.all() {
            relocate(region, txn, fragment, at + fragment.at);
        }
        txn.counters.defragged += fragments.len();
    });
    let written = written.await;
    head.unlock();
    written
}

/// Points what is left of a fragment at its copy.
fn relocate<P: Platform>(
    region: &mut Region<P>,
    txn: &mut Transaction<'_, P>,
    fragment: &Fragment,
    to: LogAddress,
) {
    let mut rest = fragment.entry.extent;
    while let Some(id) = region.extents.first_in(rest) {
        let Entry { extent, at } = region.extents.at(id);
        rest = Extent::between(extent.end(), rest.end());
        if let Some(skip) = fragment.holds(extent, region.rings.age(at)) {
            region.relocate(txn, id, to + skip);
            // A stream counts on no entry coming to span what it is writing.
            if !txn
                .appends
                .is_appending(region.extents.home_of(extent.start))
            {
                region.join_to_last(txn, id);
            }
        }
    }
}
