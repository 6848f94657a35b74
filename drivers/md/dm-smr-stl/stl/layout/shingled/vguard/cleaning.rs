// SPDX-License-Identifier: GPL-2.0

//! Brings the cached tracks of a band home, in stages with host I/O between them.
//!
//! A stage reads a run of tracks and copies those that are at home to the scratch pad. Once the
//! journal has that, it writes them all home but the last, which the one before it has destroyed.
//! The next stage starts there. Slots of the scratch pad are in the exception map like any other,
//! so a crash needs no repair: cleaning goes on with whatever band has tracks there.

use super::{settle, Context, VGuard};
use crate::stl::base::{successor, BlockId, IoError, IoResult, NoMemory, Sectors, TrackId};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Job, Routing, Runtime};
use crate::stl::{gc, io, write};
use core::ops::Range;

const BANDS_PER_EPISODE: usize = 2;

/// The memory of a stage.
pub(super) struct Stage<P: Platform> {
    buffer: P::Buffer,
    /// The slot of the scratch pad that each track of the run has been copied to, if any.
    slots: P::Array<Option<TrackId>>,
}

/// The tracks of one stage.
struct StageTracks {
    read: Range<u32>,
    /// Those before this go home.
    restored: u32,
}

impl<P: Platform> VGuard<P> {
    /// A track that is in the scratch pad.
    pub(super) fn in_scratch(&self) -> Option<BlockId> {
        self.content(self.occupied.next(TrackId(self.plan.slots))?)
    }

    /// The band to clean next, less the end that can be left as it is: from its last cached track
    /// on, unless that is the oldest in the cache.
    fn victim(&self) -> Option<Range<u32>> {
        if let Some(block) = self.in_scratch() {
            return Some(self.tracks.band_of(block));
        }
        let oldest = self.content(self.tail()?)?;
        let band = self.tracks.band_of(oldest);
        let later = self
            .away
            .iter_from(successor(oldest))
            .take_while(|block| block.0 < band.end);
        Some(band.start..later.last().map_or(band.end, |guard| guard.0))
    }

    /// The next stage for some of a band's tracks. Leading ones that are at home are skipped,
    /// unless they cannot bear the write.
    fn plan_stage(&self, tracks: &Range<u32>, most: usize) -> Option<StageTracks> {
        let mut first = self
            .away
            .next(BlockId(tracks.start))
            .filter(|it| it.0 < tracks.end)?;
        while let Some(worn) = self.worn_upstream(self.tracks.home(first)) {
            first = worn;
        }
        let (mut last, mut count) = (first, 1usize);
        loop {
            let next = self
                .tracks
                .downstream(self.tracks.home(last))
                .and_then(|it| self.tracks.owner(it));
            let goes_on = next.filter(|&next| {
                self.position(next).is_some() && !(next.0 >= tracks.end && self.away.contains(next))
            });
            let (read, end) = (first.0..successor(last).0, successor(last).0);
            match goes_on {
                None => {
                    return Some(StageTracks {
                        read,
                        restored: end,
                    })
                }
                Some(_) if count >= most => {
                    return Some(StageTracks {
                        read,
                        restored: last.0,
                    })
                }
                Some(next) => (last, count) = (next, count.saturating_add(1)),
            }
        }
    }

    /// The first slot of the scratch pad from `from` on that has no live neighbour.
    fn scratch_slot(&self, from: u32) -> Option<TrackId> {
        let is_free = |slot: u32| !self.occupied.contains(TrackId(slot));
        let slots = from.max(self.tracks.scratch().start)..self.tracks.scratch().end;
        slots
            .into_iter()
            .find(|&slot| {
                is_free(slot.saturating_sub(1)) && is_free(slot) && is_free(slot.saturating_add(1))
            })
            .map(TrackId)
    }
}

impl<P: Platform> Stage<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let (unit, shingles) = (plan.params.unit, &plan.shingles);
        let count = shingles
            .scratch
            .count(unit)
            .min(shingles.band_tracks.into())
            .max(2);
        Ok(Self {
            buffer: platform.buffer(Sectors::ZERO, unit.times(count))?,
            slots: platform.array(count as usize)?,
        })
    }

    async fn write_track<R: Runtime<P = P>>(
        &self,
        cx: Context<'_, R>,
        index: u64,
        block: BlockId,
        to: TrackId,
    ) -> IoResult {
        let (start, len) = cx.with(|layout, _| {
            layout.note_write(to, true);
            (layout.tracks.start(to), layout.tracks.extent(block).len)
        });
        let at = cx.plan().params.unit.times(index);
        io::write(cx, start, len, Data::Buffer(&self.buffer, at)).await
    }

    /// Takes a stage. Returns whether there was one. The caller has the write lock.
    async fn run<R: Runtime<P = P>>(
        &mut self,
        cx: Context<'_, R>,
        tracks: &Range<u32>,
    ) -> IoResult<bool> {
        settle(cx).await?;
        let Some(StageTracks { read, restored }) =
            cx.with(|layout, _| layout.plan_stage(tracks, self.slots.len()))
        else {
            return Ok(false);
        };
        let run = || {
            read.clone()
                .map(|block| (u64::from(block.abs_diff(read.start)), BlockId(block)))
        };
        for (index, block) in run() {
            let found = cx.with(|layout, env| layout.read(env, layout.tracks.extent(block)));
            let fetched = io::fetch(
                cx,
                found,
                &mut self.buffer,
                cx.plan().params.unit.times(index),
            )
            .await;
            let home = cx
                .plan()
                .home_of(cx.with(|layout, _| layout.tracks.extent(block)).start)
                .0;
            gc::note_cleaning(cx, home, fetched.is_ok());
            fetched?;
        }
        self.slots.fill(None);
        let mut from = 0;
        for (index, block) in
            run().filter(|&(_, block)| !cx.with(|layout, _| layout.away.contains(block)))
        {
            let slot = cx
                .with(|layout, _| layout.scratch_slot(from))
                .ok_or(IoError)?;
            self.write_track(cx, index, block, slot).await?;
            *self.slots.get_mut(index as usize).ok_or(IoError)? = Some(slot);
            from = successor(slot).0;
        }
        if from > 0 {
            let moves = run()
                .filter_map(|(index, block)| Some((block, (*self.slots.get(index as usize)?)?)));
            publish(cx, moves).await?;
            settle(cx).await?;
        }
        let homes = || {
            run()
                .filter(|(_, block)| block.0 < restored)
                .map(|(index, block)| {
                    (index, block, cx.with(|layout, _| layout.tracks.home(block)))
                })
        };
        for (index, block, home) in homes() {
            self.write_track(cx, index, block, home).await?;
        }
        publish(cx, homes().map(|(_, block, home)| (block, home))).await?;
        Ok(true)
    }
}

/// Moves tracks in the map, all in one transaction.
async fn publish<R: Runtime>(
    cx: Context<'_, R>,
    moves: impl Iterator<Item = (BlockId, TrackId)>,
) -> IoResult {
    let thawed = cx
        .change(|layout, txn| {
            layout.unsettle(txn);
            txn.thawed()
        })
        .await?;
    for (block, to) in moves {
        cx.with(|layout, env| layout.relocate(block, Some(to), env.transaction(thawed).record()));
    }
    Ok(())
}

async fn clean_band<R: Runtime>(cx: Context<'_, R>, tracks: Range<u32>) -> IoResult {
    loop {
        write::lock(cx).await?;
        let mut taken = Err(IoError);
        if let Some(mut stage) = cx.with(|layout, _| layout.stage.take()) {
            taken = stage.run(cx, &tracks).await;
            cx.with(|layout, _| layout.stage = Some(stage));
        }
        write::unlock(cx);
        if !taken? {
            cx.with(|_, env| env.counters.cleaning_cycles += 1);
            return Ok(());
        }
    }
}

async fn work<R: Runtime>(cx: Context<'_, R>, job: Job) -> IoResult {
    let Job::Drain(home) = job else {
        for _ in 0..BANDS_PER_EPISODE {
            if let Some(tracks) = cx.with(|layout, _| layout.victim()) {
                clean_band(cx, tracks).await?;
            }
        }
        return Ok(());
    };
    let whole = cx.plan().home_extent(home);
    let mut from = cx.with(|layout, _| layout.tracks.block_of(whole.start));
    // The scratch pad has room for one band, so whatever is there comes first.
    while let Some(block) = cx.with(|layout, env| {
        let next = layout
            .away
            .next(from)
            .filter(|&it| layout.tracks.extent(it).start < whole.end());
        layout
            .in_scratch()
            .or(next)
            .filter(|_| env.cleaner.is_draining(home))
    }) {
        let band = cx.with(|layout, _| layout.tracks.band_of(block));
        clean_band(cx, band.clone()).await?;
        if cx
            .with(|layout, _| layout.away.next(from))
            .is_none_or(|next| next.0 >= band.start)
            && block >= from
        {
            from = BlockId(band.end);
        }
    }
    Ok(())
}

pub(super) async fn run<R: Runtime>(cx: Context<'_, R>, job: Job) {
    cx.with(|_, env| env.cleaner.set_moving(true));
    let result = work(cx, job).await;
    cx.with(|_, env| env.cleaner.set_moving(false));
    match (result, job) {
        (Ok(()), _) => {}
        (Err(_), Job::Drain(_)) => cx.with(|_, env| env.cleaner.fail_drain()),
        (Err(_), Job::MakeRoom { .. }) => gc::stall(cx),
    }
}
