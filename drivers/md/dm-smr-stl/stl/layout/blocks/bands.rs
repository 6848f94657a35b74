// SPDX-License-Identifier: GPL-2.0

//! Strict-Append: blocks are appended to one band at a time, and a band is reused only when all of it
//! is dead. A band is a zone, or a stretch of a write-anywhere disk with a gap behind it.
//!
//! Cleaning is that of a log-structured file system. One band is kept from the host for it, and another
//! in case that one fails. A start does not go on in the last one's band, and takes every band for
//! equally old.

use super::{move_party, Allocator, Context, Unmoved};
use crate::stl::layout::{Hit, Space};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::state::{Core, State};
use crate::stl::status::Failure;
use crate::stl::tables::{successor, Set, Table};
use crate::stl::units::{PlaceId, Sectors, ZoneId};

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
    bands: Table<P, ZoneId, Band>,
    used: Set<P, ZoneId>,
    /// Those with a block that could not be read, since cleaning last gave up.
    stuck: Set<P, ZoneId>,
    /// The band that is being written, and how many blocks it has had.
    head: Option<(ZoneId, u32)>,
    last: ZoneId,
    /// Bands that have not failed, as of the last look, and live blocks.
    usable: u32,
    live: u32,
    /// Counts the blocks written.
    clock: u32,
}

impl<P: Platform> Bands<P> {
    /// The band of a place, and how far into it that lies.
    fn locate(&self, PlaceId(place): PlaceId) -> (ZoneId, Sectors) {
        let each = self.plan.band_blocks();
        let (band, index) = place
            .checked_div(each)
            .zip(place.checked_rem(each))
            .unwrap_or_default();
        (ZoneId(band), self.plan.params.unit.times(index.into()))
    }

    fn first_place(&self, band: ZoneId) -> u32 {
        band.0.saturating_mul(self.plan.band_blocks())
    }

    fn free_bands(&self) -> u32 {
        self.usable.saturating_sub(self.used.len())
    }

    /// How many are kept from the host. It needs one itself, beyond those that a full volume takes.
    fn reserve(&self) -> u32 {
        let band = self.plan.params.unit.times(self.plan.band_blocks().into());
        let full = self.plan.capacity().round_up(band).count(band);
        let spare = u64::from(self.usable).saturating_sub(full);
        if spare > 2 {
            2
        } else {
            1
        }
    }

    fn gain(&mut self, band: ZoneId) {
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

    fn close(&mut self, core: &mut Core<P>) {
        if let Some((band, _)) = self.head.take() {
            core.ground_mut().hold(band, false);
            self.retire_if_dead(core, band);
        }
    }

    fn retire_if_dead(&mut self, core: &mut Core<P>, band: ZoneId) {
        if self.bands.at(band).live == 0 && self.head.is_none_or(|(head, _)| head != band) {
            self.used.remove(band);
            self.stuck.remove(band);
            core.ground_mut().retire(band);
            core.ledger.change();
        }
    }

    /// What cleaning a band frees, times its age, over what that reads and writes.
    fn benefit(&self, band: ZoneId) -> u64 {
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

fn victim<P: Platform>(cx: Context<'_, P, Bands<P>>) -> Option<ZoneId> {
    let (mut from, mut best) = (ZoneId(0), None);
    cx.repeat(|s| {
        let bands = &s.layout.allocator;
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
async fn acquire<P: Platform>(cx: Context<'_, P, Bands<P>>) -> IoResult<Option<(ZoneId, u32)>> {
    let head = cx.try_wait(|State { core, layout }| {
        let (bands, unit) = (&mut layout.allocator, layout.unit);
        if bands
            .head
            .is_some_and(|(band, count)| !core.ground().is_at(band, unit.times(count.into())))
        {
            bands.close(core);
        }
        bands
            .head
            .is_none_or(|(band, _)| core.ground_mut().acquire(band))
            .then_some(bands.head)
    });
    if let Some(head) = head.await? {
        return Ok(Some(head));
    }
    let last = cx.with(|s| s.layout.allocator.last);
    let opened = cx
        .open_ground(last.0.saturating_sub(cx.plan().first_pool_zone().0))
        .await?;
    Ok(opened.map(|band| (band, 0)))
}

impl<P: Platform> Allocator<P> for Bands<P> {
    fn new(platform: &P, plan: &Plan) -> Result<(Self, u32, u32), NoMemory> {
        let count = plan.ground_zones();
        let bands = Self {
            plan: *plan,
            bands: Table::new(platform, count as usize)?,
            used: Set::new(platform, count as usize)?,
            stuck: Set::new(platform, count as usize)?,
            head: None,
            last: ZoneId(0),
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

    fn clear(cx: Context<'_, P, Self>) {
        cx.for_each(cx.plan().ground_zones() as usize, |s, band| {
            s.layout
                .allocator
                .bands
                .set(ZoneId(band as u32), Band::default());
        });
        cx.with(|s| {
            let bands = &mut s.layout.allocator;
            bands.used.clear();
            bands.stuck.clear();
            (bands.head, bands.live, bands.clock) = (None, 0, 0);
        });
    }

    fn adopt(&mut self, core: &mut Core<P>, place: PlaceId) -> bool {
        let (band, offset) = self.locate(place);
        let sound = self.used.contains(band) || core.ground_mut().adopt(band, Sectors::ZERO);
        core.ground_mut()
            .expect(band, offset + self.plan.params.unit);
        self.gain(band);
        sound
    }

    fn ready(cx: Context<'_, P, Self>) {
        cx.with(|s| s.layout.allocator.usable = s.core.ground().usable());
    }

    fn pin(&self, core: &mut Core<P>, place: PlaceId, skip: Sectors, len: Sectors) -> Option<Hit> {
        let (band, offset) = self.locate(place);
        (offset + skip + len <= core.ground().written(band)).then(|| Hit {
            at: self.plan.ground_start(band) + offset + skip,
            len,
            pinned: core.pin_ground(band),
        })
    }

    fn has_room(&self) -> bool {
        self.free_bands().saturating_add(self.head.is_some().into()) > self.reserve()
    }

    async fn sweep(cx: Context<'_, P, Self>) -> IoResult {
        Self::ready(cx);
        Ok(())
    }

    async fn put(cx: Context<'_, P, Self>, data: Data<'_, P>) -> IoResult<Option<PlaceId>> {
        loop {
            let Some((band, count)) = acquire(cx).await? else {
                Self::ready(cx);
                // Free bands are of no use once the drive's active zones cannot be finished.
                if cx.with(|s| s.layout.allocator.has_room()) {
                    cx.fail(Failure::NoZones);
                    return Err(IoError);
                }
                return Ok(None);
            };
            let written = cx.write_ground(band, cx.plan().params.unit, data).await;
            if written.is_err() && count == 0 {
                cx.abandon_ground(band);
                cx.check_disk().await?;
                continue;
            }
            let place = cx.update(|State { core, layout }| {
                let bands = &mut layout.allocator;
                core.ground_mut().release(band);
                if count == 0 {
                    core.ground_mut().map(band);
                    core.ground_mut().hold(band, true);
                }
                let next = count.saturating_add(1);
                (bands.head, bands.last) = (Some((band, next)), band);
                if written.is_ok() {
                    bands.clock = bands.clock.wrapping_add(1);
                    bands.gain(band);
                }
                if written.is_err() || next >= bands.plan.band_blocks() {
                    bands.close(core);
                }
                PlaceId(bands.first_place(band).saturating_add(count))
            });
            // The next band may be the one that is kept for cleaning, so that is for the caller to ask.
            return match written {
                Ok(()) => Ok(Some(place)),
                Err(_) => cx.check_disk().await.map(|()| None),
            };
        }
    }

    fn lose(&mut self, core: &mut Core<P>, place: PlaceId) {
        let (band, _) = self.locate(place);
        self.bands
            .edit(band, |it| it.live = it.live.saturating_sub(1));
        self.live = self.live.saturating_sub(1);
        self.retire_if_dead(core, band);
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

    async fn clean(cx: Context<'_, P, Self>, buffer: &mut P::Buffer) -> IoResult {
        cx.with(|s| s.core.cleaner.working = true);
        for done in 0..WORK.count(cx.plan().ground_capacity()).max(1) {
            cx.take_turn().await?;
            Self::ready(cx);
            let (band, mut moved) = (victim(cx), Ok(()));
            if let Some(band) = band {
                let first = cx.with(|s| s.layout.allocator.first_place(band));
                let places = first..first.saturating_add(cx.plan().band_blocks());
                moved = move_party(cx, places.map(PlaceId), buffer).await;
            }
            // A move that was undone gives back the band that it began.
            cx.with(|State { core, layout }| {
                let bands = &mut layout.allocator;
                if bands
                    .head
                    .is_some_and(|(head, _)| bands.bands.at(head).live == 0)
                {
                    bands.close(core);
                }
            });
            cx.leave_turn();
            match (band, moved) {
                (None, _) if done > 0 => break,
                (Some(_), Ok(())) => cx.with(|s| s.core.counters.cleaning_cycles += 1),
                (Some(band), Err(Unmoved::Unreadable(_))) => {
                    cx.with(|s| s.layout.allocator.stuck.insert(band))
                }
                _ => return give_up(cx),
            }
        }
        Ok(())
    }
}

fn give_up<P: Platform>(cx: Context<'_, P, Bands<P>>) -> IoResult {
    let hopeless = cx.with(|State { core, layout }| {
        let bands = &mut layout.allocator;
        bands.stuck.clear();
        bands.head.is_none() && core.ground().spare() == 0
    });
    if hopeless {
        cx.fail(Failure::NoZones);
    }
    Err(IoError)
}
