// SPDX-License-Identifier: GPL-2.0

//! Moves fragments to the head of the log: those of one zone, or those of one home.
//!
//! They are read without holding the head, and written in the order of the volume. Only those that have
//! not been written since are then moved in the map, and neighbours become one entry. A move has no
//! header, so recovery stops there, and only a transaction makes it count.

use super::cleaning::LOW_ROOM;
use super::debt::Yield;
use super::stage::{Piece, Pieces};
use super::turns::{self, Scarce, CHUNK_WORK};
use super::{Context, RING};
use crate::stl::copy::CHUNK;
use crate::stl::plan::Plan;
use crate::stl::platform::{Buffer, Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::region::{Candidate, Entry, Head, Region, Shortlists, Spot};
use crate::stl::state::{Core, State};
use crate::stl::units::{EntryId, Extent, HomeId, Sectors, ZoneId};

/// There is no map from a zone to its entries. One pass over them all lists so many.
const MAX_LISTED: u32 = 1 << 15;
/// How many are looked at in one hold of the lock, and how many such come between pauses.
const SCANNED: u32 = 4096;
const HOLDS: u32 = 64;

pub(super) struct Mover<P: Platform> {
    pieces: Pieces<P>,
    /// Entries of the zone that is being compacted, by their offsets.
    listed: Shortlists<P>,
}

impl<P: Platform> Mover<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let most = (plan.slots / 16).min(MAX_LISTED) as usize;
        Ok(Self {
            pieces: Pieces::new(platform, plan)?,
            listed: Shortlists::with_length(platform, 1, most)?,
        })
    }

    async fn list(&mut self, cx: Context<'_, P>, zone: ZoneId) {
        self.listed.clear(RING);
        for hold in 0..cx.plan().slots.div_ceil(SCANNED) {
            let first = hold.saturating_mul(SCANNED);
            cx.with(|s| {
                let extents = &s.layout.region.extents;
                for EntryId(id) in extents.in_zone(zone, first..first.saturating_add(SCANNED)) {
                    let rank = extents.at(EntryId(id)).spot.offset.0;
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
    fn take_listed(&mut self, cx: Context<'_, P>, zone: ZoneId) -> Option<Spot> {
        let (room, mut end) = (room_for_move(cx), None);
        self.pieces.clear();
        cx.repeat(|s| {
            let region = &s.layout.region;
            let at = |id| region.extents.at(EntryId(id));
            let is_there = |it: Entry| !it.extent.is_empty() && it.spot.zone == zone;
            let next = self.listed.best(RING, |it| is_there(at(it.id))).map(at);
            let Some(entry) = next.filter(|&entry| self.pieces.add(region, entry, room)) else {
                return false;
            };
            self.listed.drop_best(RING);
            end = Some(entry.spot + entry.extent.len);
            true
        });
        end
    }

    async fn empty(
        &mut self,
        cx: Context<'_, P>,
        zone: ZoneId,
        buffer: &mut P::Buffer,
    ) -> IoResult {
        let born = || {
            cx.with(|s| {
                s.layout.region.rings.age(Spot {
                    zone,
                    offset: Sectors::ZERO,
                })
            })
        };
        let began = born();
        cx.try_wait(|s| {
            s.layout
                .overwrites
                .await_none(|it| it.spot.zone == zone)
                .then_some(())
        })
        .await?;
        while born() == began {
            let end = self.take_listed(cx, zone);
            let Some(end) = end else {
                self.list(cx, zone).await;
                continue;
            };
            if let Err(bad) = self.pieces.load(cx, buffer).await {
                cx.with(|s| s.layout.region.rings.set_stuck(zone, true));
                cx.note_cleaning(cx.plan().home_of(bad.extent.start).0, false);
                return cx.note_read(bad.extent, Err(IoError));
            }
            write(cx, &self.pieces, buffer).await?;
            if born() == began {
                cx.update(|s| s.layout.region.rings.set_tail(end));
            }
            turns::step(cx, CHUNK_WORK, false).await;
        }
        Ok(())
    }
}

/// What is left of the head zone is used up, unless an entry may not fit it.
fn room_for_move<P: Platform>(cx: Context<'_, P>) -> Sectors {
    let (plan, left) = (
        cx.plan(),
        cx.with(|s| s.layout.region.rings.left_in_head(RING)),
    );
    let zone = if left >= plan.params.unit {
        left
    } else {
        plan.ground_capacity()
    };
    zone.min(CHUNK)
        .min(plan.home_size())
        .round_down(plan.rings.header)
}

/// Moves all that is live in a zone. Returns whether that freed more than it took.
pub(super) async fn compact<P: Platform>(
    cx: Context<'_, P>,
    zone: ZoneId,
    buffer: &mut P::Buffer,
) -> bool {
    let Some(mut mover) = cx.with(|s| s.layout.mover.take()) else {
        return false;
    };
    // What the host has not taken of the log, if it had never had any back.
    let worth = || {
        cx.with(|s| {
            s.layout.region.rings.clear_tail(RING);
            s.layout.region.rings.unwritten(RING) + s.core.counters.cached
        })
    };
    let before = worth();
    cx.with(|State { core, layout }| {
        let live = layout.region.rings.live_in(zone);
        let entries = Sectors(layout.region.extents.used().into()).times(live.0);
        let entries = entries.count(layout.region.rings.at(RING).live);
        let work = live
            .count(CHUNK)
            .saturating_mul(CHUNK_WORK)
            .saturating_add(entries);
        let frees = Yield {
            room: cx.plan().ground_capacity() - live,
            ..Yield::default()
        };
        layout.pace(core, work, (0, frees), None);
        layout.overwrites.barred = Some(zone);
    });
    mover.listed.clear(RING);
    let emptied = mover.empty(cx, zone, buffer).await;
    let gained = emptied.is_ok() && worth() > before;
    cx.with(|s| {
        (s.layout.mover, s.layout.overwrites.barred) = (Some(mover), None);
        s.layout.region.rings.clear_tail(RING);
    });
    end_job(cx).await;
    gained
}

/// Brings a home's fragments together, so many of which are `loose`.
pub(super) async fn gather<P: Platform>(
    cx: Context<'_, P>,
    home: HomeId,
    loose: u32,
    buffer: &mut P::Buffer,
) {
    let Some(mut mover) = cx.with(|s| s.layout.mover.take()) else {
        return;
    };
    let (whole, pieces) = (cx.plan().home_extent(home), &mut mover.pieces);
    let (tally, (room, size)) = cx.with(|s| {
        (
            s.layout.region.extents.tally(home),
            s.layout.stock(Scarce::Space),
        )
    });
    // It turns room into dead space, so it leaves the last of that to writers.
    let room = room_for_move(cx).min(Sectors(room.saturating_sub(size / LOW_ROOM) / 2));
    if tally.len() <= room && tally.entries <= Pieces::<P>::most(cx.plan()) {
        pieces.collect(cx, whole, room);
        let loose = loose.min(tally.entries);
        cx.with(|s| {
            s.layout.pace(
                &mut s.core,
                tally.entries.into(),
                (loose, Yield::default()),
                Some(loose / 2),
            )
        });
        if pieces.load(cx, buffer).await.is_ok() && !pieces.len().is_zero() {
            // A gather that fails leaves all as it was.
            let _ = write(cx, pieces, buffer).await;
        }
        end_job(cx).await;
    }
    cx.with(|s| s.layout.mover = Some(mover));
}

async fn end_job<P: Platform>(cx: Context<'_, P>) {
    turns::step(cx, 0, true).await;
    cx.update(|s| s.core.cleaner.pacing.end());
}

/// Writes pieces that are in the buffer, and maps them there.
async fn write<P: Platform>(
    cx: Context<'_, P>,
    pieces: &Pieces<P>,
    buffer: &mut P::Buffer,
) -> IoResult {
    let len = pieces.len().round_up(cx.plan().rings.header);
    buffer.zero(pieces.len(), len - pieces.len());
    let head = Head::take(cx, RING).await?;
    let written = async {
        head.prepare(len).await?;
        if !cx.with(|s| s.layout.region.rings.fits(RING, len)) {
            return Err(IoError);
        }
        let place = head.place(len).await?;
        let written = head
            .write(place, Data::Buffer(&*buffer, Sectors::ZERO))
            .await;
        let landed = head.land(place, written.is_ok(), |State { core, layout }| {
            for piece in pieces.all() {
                relocate(&mut layout.region, core, piece, place.spot + piece.at);
            }
            core.counters.defragged += pieces.len();
            core.ledger.change();
        });
        landed.await.and(written)
    };
    let written = written.await;
    head.leave();
    written
}

/// Points what is left of a piece at its copy.
fn relocate<P: Platform>(region: &mut Region<P>, core: &mut Core<P>, piece: &Piece, to: Spot) {
    let mut rest = piece.entry.extent;
    while let Some(id) = region.extents.first_in(rest) {
        let Entry { extent, spot } = region.extents.at(id);
        rest = Extent::between(extent.end(), rest.end());
        if let Some(skip) = piece.holds(extent, region.rings.age(spot)) {
            region.relocate(core, id, to + skip);
            // A stream counts on no entry coming to span what it is writing.
            if !core
                .homes
                .appending
                .contains(region.extents.home_of(extent.start))
            {
                region.join_to_last(id);
            }
        }
    }
}
