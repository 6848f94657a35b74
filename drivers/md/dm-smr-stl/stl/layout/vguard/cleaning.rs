// SPDX-License-Identifier: GPL-2.0

//! Brings the cached tracks of a band home, in stages with host I/O between them.
//!
//! A stage reads a run of tracks and copies those that are at home to the scratch pad. Once the log has
//! that, it writes them all home but the last, which the one before it has destroyed. The next stage
//! starts there. Slots of the scratch pad are in the exception map like any other, so a crash needs no
//! repair: cleaning goes on with whatever band has tracks there.

use super::{settle, Context, VGuard};
use crate::stl::cleaner::Job;
use crate::stl::layout::Layout;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::state::State;
use crate::stl::tables::successor;
use crate::stl::units::{BlockId, Sectors, TrackId};
use core::ops::Range;

const BANDS_PER_EPISODE: usize = 2;

/// The memory of a stage.
pub(super) struct Stage<P: Platform> {
    buffer: P::Buffer,
    /// The slot of the scratch pad that each track of the run has been copied to, if any.
    slots: P::Array<Option<TrackId>>,
}

/// The tracks of one stage.
struct Run {
    read: Range<u32>,
    /// Those before this go home.
    restored: u32,
}

impl<P: Platform> VGuard<P> {
    /// A track that is in the scratch pad.
    pub(super) fn in_scratch(&self) -> Option<BlockId> {
        self.content(self.occupied.next(TrackId(self.plan.slots))?)
    }

    /// The band to clean next, less the end that can be left as it is: from its last cached track on,
    /// unless that is the oldest in the cache.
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

    /// The next stage for some of a band's tracks. Leading ones that are at home are skipped, unless
    /// they cannot bear the write.
    fn plan_stage(&self, tracks: &Range<u32>, most: usize) -> Option<Run> {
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
                    return Some(Run {
                        read,
                        restored: end,
                    })
                }
                Some(_) if count >= most => {
                    return Some(Run {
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

    async fn write(&self, cx: Context<'_, P>, index: u64, block: BlockId, to: TrackId) -> IoResult {
        let (start, len) = cx.with(|State { layout, .. }| {
            layout.note_write(to, true);
            (layout.tracks.start(to), layout.tracks.extent(block).len)
        });
        let at = cx.plan().params.unit.times(index);
        cx.write(start, len, Data::Buffer(&self.buffer, at)).await
    }

    /// Takes a stage. Returns whether there was one. The caller has the turn.
    async fn run(&mut self, cx: Context<'_, P>, tracks: &Range<u32>) -> IoResult<bool> {
        settle(cx).await?;
        let Some(Run { read, restored }) =
            cx.with(|s| s.layout.plan_stage(tracks, self.slots.len()))
        else {
            return Ok(false);
        };
        let run = || {
            read.clone()
                .map(|block| (u64::from(block.abs_diff(read.start)), BlockId(block)))
        };
        for (index, block) in run() {
            let found = cx.with(|s| s.layout.read(&mut s.core, s.layout.tracks.extent(block)));
            let fetched = cx
                .fetch(found, &mut self.buffer, cx.plan().params.unit.times(index))
                .await;
            let home = cx
                .plan()
                .home_of(cx.with(|s| s.layout.tracks.extent(block)).start)
                .0;
            cx.note_cleaning(home, fetched.is_ok());
            fetched?;
        }
        self.slots.fill(None);
        let mut from = 0;
        for (index, block) in
            run().filter(|&(_, block)| !cx.with(|s| s.layout.away.contains(block)))
        {
            let slot = cx.with(|s| s.layout.scratch_slot(from)).ok_or(IoError)?;
            self.write(cx, index, block, slot).await?;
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
                .map(|(index, block)| (index, block, cx.with(|s| s.layout.tracks.home(block))))
        };
        for (index, block, home) in homes() {
            self.write(cx, index, block, home).await?;
        }
        publish(cx, homes().map(|(_, block, home)| (block, home))).await?;
        Ok(true)
    }
}

/// Moves tracks in the map, all in one transaction.
async fn publish<P: Platform>(
    cx: Context<'_, P>,
    moves: impl Iterator<Item = (BlockId, TrackId)>,
) -> IoResult {
    cx.change(|s| s.layout.unsettle(&mut s.core)).await?;
    for (block, to) in moves {
        cx.with(|s| s.layout.place(&s.core, block, Some(to)));
    }
    Ok(())
}

async fn clean_band<P: Platform>(cx: Context<'_, P>, tracks: Range<u32>) -> IoResult {
    loop {
        cx.take_turn().await?;
        let mut taken = Err(IoError);
        if let Some(mut stage) = cx.with(|s| s.layout.stage.take()) {
            taken = stage.run(cx, &tracks).await;
            cx.with(|s| s.layout.stage = Some(stage));
        }
        cx.leave_turn();
        if !taken? {
            cx.with(|s| s.core.counters.cleaning_cycles += 1);
            return Ok(());
        }
    }
}

async fn work<P: Platform>(cx: Context<'_, P>, job: Job) -> IoResult {
    let Job::Drain(home) = job else {
        for _ in 0..BANDS_PER_EPISODE {
            if let Some(tracks) = cx.with(|s| s.layout.victim()) {
                clean_band(cx, tracks).await?;
            }
        }
        return Ok(());
    };
    let whole = cx.plan().home_extent(home);
    let mut from = cx.with(|s| s.layout.tracks.block_of(whole.start));
    // The scratch pad has room for one band, so whatever is there comes first.
    while let Some(block) = cx.with(|State { core, layout }| {
        let next = layout
            .away
            .next(from)
            .filter(|&it| layout.tracks.extent(it).start < whole.end());
        layout
            .in_scratch()
            .or(next)
            .filter(|_| core.cleaner.is_draining(home))
    }) {
        let band = cx.with(|s| s.layout.tracks.band_of(block));
        clean_band(cx, band.clone()).await?;
        if cx
            .with(|s| s.layout.away.next(from))
            .is_none_or(|next| next.0 >= band.start)
            && block >= from
        {
            from = BlockId(band.end);
        }
    }
    Ok(())
}

pub(super) async fn run<P: Platform>(cx: Context<'_, P>, job: Job) {
    cx.with(|s| s.core.cleaner.working = true);
    let result = work(cx, job).await;
    cx.with(|s| s.core.cleaner.working = false);
    match (result, job) {
        (Ok(()), _) => {}
        (Err(_), Job::Drain(_)) => cx.with(|s| s.core.cleaner.fail_drain()),
        (Err(_), Job::MakeRoom(_)) => cx.stall(),
    }
}
