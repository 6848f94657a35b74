// SPDX-License-Identifier: GPL-2.0

//! Strict-Append: blocks are appended to one band at a time, and a band is reused only when all of
//! it is dead. A band is a zone, or a stretch of a write-anywhere disk with a gap behind it.
//!
//! Cleaning is that of a log-structured file system. One band is kept from the host for it, and
//! another in case that one fails. A start does not go on in the last one's band, and takes every
//! band for equally old.

use super::{move_group, Allocator, Context, Unmoved};
use crate::stl::base::{
    successor, Failure, IoError, IoResult, NoMemory, Sectors, SegmentId, Set, SlotId, Table,
};
use crate::stl::map::Hit;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Env, Runtime, Space};
use crate::stl::{io, write};

/// How much of the disk is cleaned at a time.
const WORK: Sectors = Sectors::from_bytes(128_000_000);

#[derive(Clone, Copy, Default)]
struct Band {
    live: u32,
    /// The clock at its last write.
    written_at: u32,
}

/// The allocator of `strict-append`.
pub struct Bands<P: Platform> {
    plan: Plan,
    bands: Table<P, SegmentId, Band>,
    used: Set<P, SegmentId>,
    /// Those with a block that could not be read, since cleaning last gave up.
    stuck: Set<P, SegmentId>,
    /// The band that is being written, and how many blocks it has had.
    head: Option<(SegmentId, u32)>,
    last: SegmentId,
    /// Bands that have not failed, as of the last look, and live blocks.
    usable: u32,
    live: u32,
    /// Counts the blocks written.
    clock: u32,
}

impl<P: Platform> Bands<P> {
    /// The band of a slot, and how far into it that lies.
    fn locate(&self, SlotId(slot): SlotId) -> (SegmentId, Sectors) {
        let each = self.plan.band_blocks();
        let (band, index) = slot
            .checked_div(each)
            .zip(slot.checked_rem(each))
            .unwrap_or_default();
        (SegmentId(band), self.plan.params.unit.times(index.into()))
    }

    fn first_slot(&self, band: SegmentId) -> u32 {
        band.0.saturating_mul(self.plan.band_blocks())
    }

    fn free_bands(&self) -> u32 {
        self.usable.saturating_sub(self.used.len())
    }

    /// How many are kept from the host. It needs one itself, beyond those that a full volume takes.
    fn kept_bands(&self) -> u32 {
        let band = self.plan.params.unit.times(self.plan.band_blocks().into());
        let full = self.plan.capacity().round_up(band).count(band);
        let spare = u64::from(self.usable).saturating_sub(full);
        if spare > 2 {
            2
        } else {
            1
        }
    }

    fn gain(&mut self, band: SegmentId) {
        let written_at = self.clock;
        self.bands.edit(band, |it| {
            *it = Band {
                live: it.live.saturating_add(1),
                written_at,
            }
        });
        self.live = self.live.saturating_add(1);
        self.used.insert(band);
    }

    fn close(&mut self, env: &mut Env<P>) {
        if let Some((band, _)) = self.head.take() {
            env.pool.set_head(band, false);
            self.retire_if_dead(env, band);
        }
    }

    fn retire_if_dead(&mut self, env: &mut Env<P>, band: SegmentId) {
        if self.bands.at(band).live == 0 && self.head.is_none_or(|(head, _)| head != band) {
            self.used.remove(band);
            self.stuck.remove(band);
            env.retire_segment(band);
        }
    }

    /// What cleaning a band frees, times its age, over what that reads and writes.
    fn benefit(&self, band: SegmentId) -> u64 {
        let (Band { live, written_at }, each) = (self.bands.at(band), self.plan.band_blocks());
        let age = u64::from(self.clock.wrapping_sub(written_at)) + 1;
        let freed = (u64::from(each.saturating_sub(live)) << 8).saturating_mul(age);
        let cost = u64::from(each) + u64::from(live);
        freed
            .checked_div(cost)
            .unwrap_or(0)
            .saturating_add((live < each).into())
    }
}

fn victim<R: Runtime>(cx: Context<'_, R, Bands<R::P>>) -> Option<SegmentId> {
    let (mut from, mut best) = (SegmentId(0), None);
    cx.repeat(|layout, _| {
        let bands = &layout.allocator;
        bands.used.next(from).is_some_and(|band| {
            if !bands.stuck.contains(band) && bands.head.is_none_or(|(head, _)| head != band) {
                best = best.max(Some((bands.benefit(band), band)));
            }
            from = successor(band);
            true
        })
    });
    best.filter(|&(benefit, _)| benefit > 0)
        .map(|(_, band)| band)
}

/// Makes a band busy for one more block. Also says how many it has had. `None` if there is no band.
async fn acquire<R: Runtime>(
    cx: Context<'_, R, Bands<R::P>>,
) -> IoResult<Option<(SegmentId, u32)>> {
    let head = cx.try_wait(|layout, env| {
        let (bands, unit) = (&mut layout.allocator, layout.unit);
        if bands
            .head
            .is_some_and(|(band, count)| !env.pool.is_at(band, unit.times(count.into())))
        {
            bands.close(env);
        }
        bands
            .head
            .is_none_or(|(band, _)| env.pool.acquire(band))
            .then_some(bands.head)
    });
    if let Some(head) = head.await? {
        return Ok(Some(head));
    }
    let last = cx.with(|layout, _| layout.allocator.last);
    let opened = io::open_segment(cx, last.0.saturating_sub(cx.plan().first_pool_zone().0)).await?;
    Ok(opened.map(|band| (band, 0)))
}

impl<P: Platform> Allocator<P> for Bands<P> {
    fn new(platform: &P, plan: &Plan) -> Result<(Self, u32, u32), NoMemory> {
        let count = plan.segment_count();
        let bands = Self {
            plan: *plan,
            bands: Table::new(platform, count as usize)?,
            used: Set::new(platform, count as usize)?,
            stuck: Set::new(platform, count as usize)?,
            head: None,
            last: SegmentId(0),
            usable: 0,
            live: 0,
            clock: 0,
        };
        Ok((
            bands,
            count.saturating_mul(plan.band_blocks()),
            plan.band_blocks(),
        ))
    }

    fn clear<R: Runtime<P = P>>(cx: Context<'_, R, Self>) {
        cx.for_each(cx.plan().segment_count() as usize, |layout, _, band| {
            layout
                .allocator
                .bands
                .set(SegmentId(band as u32), Band::default());
        });
        cx.with(|layout, _| {
            let bands = &mut layout.allocator;
            bands.used.clear();
            bands.stuck.clear();
            (bands.head, bands.live, bands.clock) = (None, 0, 0);
        });
    }

    fn adopt(&mut self, env: &mut Env<P>, slot: SlotId) -> bool {
        let (band, offset) = self.locate(slot);
        let sound = self.used.contains(band) || env.pool.adopt(band, Sectors::ZERO);
        env.pool.require(band, offset + self.plan.params.unit);
        self.gain(band);
        sound
    }

    fn ready<R: Runtime<P = P>>(cx: Context<'_, R, Self>) {
        cx.with(|layout, env| layout.allocator.usable = env.pool.usable());
    }

    fn pin(&self, env: &mut Env<P>, slot: SlotId, skip: Sectors, len: Sectors) -> Option<Hit> {
        let (band, offset) = self.locate(slot);
        (offset + skip + len <= env.pool.written(band)).then(|| Hit {
            at: self.plan.segment_start(band) + offset + skip,
            len,
            pinned: env.pool.pin(band),
        })
    }

    fn has_room(&self) -> bool {
        self.free_bands().saturating_add(self.head.is_some().into()) > self.kept_bands()
    }

    async fn sweep<R: Runtime<P = P>>(cx: Context<'_, R, Self>) -> IoResult {
        Self::ready(cx);
        Ok(())
    }

    async fn put<R: Runtime<P = P>>(
        cx: Context<'_, R, Self>,
        data: Data<'_, P>,
    ) -> IoResult<Option<SlotId>> {
        loop {
            let Some((band, count)) = acquire(cx).await? else {
                Self::ready(cx);
                // Free bands are of no use once the drive's active zones cannot be finished.
                if cx.with(|layout, _| layout.allocator.has_room()) {
                    cx.fail(Failure::NoZones);
                    return Err(IoError);
                }
                return Ok(None);
            };
            let written = io::write_segment(cx, band, cx.plan().params.unit, data).await;
            if written.is_err() && count == 0 {
                io::abandon_segment(cx, band);
                cx.check_disk().await?;
                continue;
            }
            let slot = cx.with(|layout, env| {
                let bands = &mut layout.allocator;
                env.pool.release(band, &mut env.sleepers);
                if count == 0 {
                    env.pool.map_as_head(band);
                }
                let next = count.saturating_add(1);
                (bands.head, bands.last) = (Some((band, next)), band);
                if written.is_ok() {
                    bands.clock = bands.clock.wrapping_add(1);
                    bands.gain(band);
                }
                if written.is_err() || next >= bands.plan.band_blocks() {
                    bands.close(env);
                }
                SlotId(bands.first_slot(band).saturating_add(count))
            });
            // The next band may be the one that is kept for cleaning, so that is for the caller to
            // ask.
            return match written {
                Ok(()) => Ok(Some(slot)),
                Err(_) => cx.check_disk().await.map(|()| None),
            };
        }
    }

    fn lose(&mut self, env: &mut Env<P>, slot: SlotId) {
        let (band, _) = self.locate(slot);
        self.bands
            .edit(band, |it| it.live = it.live.saturating_sub(1));
        self.live = self.live.saturating_sub(1);
        self.retire_if_dead(env, band);
    }

    fn space(&self) -> Space {
        let each = self.plan.band_blocks();
        let left = self.head.map_or(0, |(_, count)| each.saturating_sub(count));
        let taken = self.used.len().saturating_mul(each).saturating_sub(left);
        Space {
            readable: self.live,
            writable: self.free_bands().saturating_mul(each).saturating_add(left),
            write_once: 0,
            not_writable: taken.saturating_sub(self.live),
        }
    }

    fn is_short(&self, percent: u32) -> bool {
        let space = self.space();
        // The head may hold a band's worth that is dead, and cannot be cleaned.
        !self.has_room()
            || (space.is_below(percent) && space.not_writable / 2 >= self.plan.band_blocks())
    }

    async fn clean<R: Runtime<P = P>>(
        cx: Context<'_, R, Self>,
        buffer: &mut P::Buffer,
    ) -> IoResult {
        cx.with(|_, env| env.cleaner.set_moving(true));
        for done in 0..WORK.count(cx.plan().segment_size()).max(1) {
            write::lock(cx).await?;
            Self::ready(cx);
            let (band, mut moved) = (victim(cx), Ok(()));
            if let Some(band) = band {
                let first = cx.with(|layout, _| layout.allocator.first_slot(band));
                let slots = first..first.saturating_add(cx.plan().band_blocks());
                moved = move_group(cx, slots.map(SlotId), buffer).await;
            }
            // A move that was undone gives back the band that it began.
            cx.with(|layout, env| {
                let bands = &mut layout.allocator;
                if bands
                    .head
                    .is_some_and(|(head, _)| bands.bands.at(head).live == 0)
                {
                    bands.close(env);
                }
            });
            write::unlock(cx);
            match (band, moved) {
                (None, _) if done > 0 => break,
                (Some(_), Ok(())) => cx.with(|_, env| env.counters.cleaning_cycles += 1),
                (Some(band), Err(Unmoved::Unreadable(_))) => {
                    cx.with(|layout, _| layout.allocator.stuck.insert(band))
                }
                _ => return give_up(cx),
            }
        }
        Ok(())
    }
}

fn give_up<R: Runtime>(cx: Context<'_, R, Bands<R::P>>) -> IoResult {
    let hopeless = cx.with(|layout, env| {
        let bands = &mut layout.allocator;
        bands.stuck.clear();
        bands.head.is_none() && env.pool.spare() == 0
    });
    if hopeless {
        cx.fail(Failure::NoZones);
    }
    Err(IoError)
}
