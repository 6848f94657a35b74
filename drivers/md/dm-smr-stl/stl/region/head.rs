// SPDX-License-Identifier: GPL-2.0

//! Writing at the head of a ring, which tasks do in turn.
//!
//! A write is [`Head::prepare`], [`Head::place`], [`Head::write`], then [`Head::land`]. A zone that
//! fails a write is closed, so what the write left is beyond the zone's length for good.

use super::rings::Spot;
use super::HasRegion;
use crate::stl::platform::{Data, IoError, IoResult, Platform};
use crate::stl::state::State;
use crate::stl::status::Failure;
use crate::stl::task::Cx;
use crate::stl::units::{RingId, Sectors, ZoneId};

/// A task's turn at a head, until [`Head::leave`].
pub(crate) struct Head<'a, P: Platform, L: HasRegion<P>> {
    pub(crate) cx: Cx<'a, P, L>,
    pub(crate) ring: RingId,
}

/// Where a write is to go. Its zone is busy.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) spot: Spot,
    pub(super) born: u32,
    len: Sectors,
    /// The zone is not yet the ring's.
    pub(super) fresh: bool,
}

impl<'a, P: Platform, L: HasRegion<P>> Head<'a, P, L> {
    /// Waits for the turn. If the volume halts first, later tickets are void as well.
    pub(crate) async fn take(cx: Cx<'a, P, L>, ring: RingId) -> IoResult<Self> {
        let ticket = cx.with(|s| {
            let rings = &mut s.layout.region().rings;
            let ticket = rings.at(ring).tickets;
            rings
                .rings
                .edit(ring, |r| r.tickets = ticket.wrapping_add(1));
            ticket
        });
        cx.try_wait(|s| (s.layout.region().rings.at(ring).serving == ticket).then_some(()))
            .await?;
        Ok(Self { cx, ring })
    }

    /// Ends the turn.
    pub(crate) fn leave(self) {
        self.cx.update(|s| {
            let rings = &mut s.layout.region().rings.rings;
            rings.edit(self.ring, |r| r.serving = r.serving.wrapping_add(1));
        });
    }

    /// Closes the head zone unless it can take so much where the ring left off.
    pub(crate) async fn prepare(&self, len: Sectors) -> IoResult {
        self.cx.change(|s| self.close_unless_fit(s, len)).await
    }

    fn close_unless_fit(&self, State { core, layout }: &mut State<P, L>, len: Sectors) {
        let rings = &mut layout.region().rings;
        let unfit = rings.head(self.ring).is_some_and(|head| {
            len > rings.left_in_head(self.ring) || !core.ground().is_at(head.zone, head.offset)
        });
        if unfit {
            rings.close(core, self.ring);
            core.sleepers.wake_waiting();
        }
    }

    /// Finds a place for a write. The caller has seen to it that there is room.
    pub(crate) async fn place(&self, len: Sectors) -> IoResult<Place> {
        let (cx, ring) = (self.cx, self.ring);
        let found = cx.try_wait(|State { core, layout }| {
            let rings = &mut layout.region().rings;
            let Some(spot) = rings.head(ring) else {
                return Some(None);
            };
            core.ground_mut().acquire(spot.zone).then(|| {
                rings.rings.edit(ring, |ring| ring.writing = true);
                Some((spot, rings.segments.at(spot.zone).born))
            })
        });
        let place = |spot, born, fresh| Place {
            spot,
            born,
            len,
            fresh,
        };
        if let Some((spot, born)) = found.await? {
            return Ok(place(spot, born, false));
        }
        let Some(zone) = cx.open_ground(cx.plan().ring_position(ring)).await? else {
            cx.fail(Failure::NoZones);
            return Err(IoError);
        };
        let born = cx.with(|s| s.layout.region().rings.new_birth());
        let offset = Sectors::ZERO;
        Ok(place(Spot { zone, offset }, born, true))
    }

    /// Fills a place.
    pub(crate) async fn write(&self, place: Place, data: Data<'_, P>) -> IoResult {
        self.cx.write_ground(place.spot.zone, place.len, data).await
    }

    /// Ends a write. If it was `written`, the ring grows and `publish` changes the maps with it.
    /// If not, the caller may try again unless this fails.
    pub(crate) async fn land(
        &self,
        place: Place,
        written: bool,
        mut publish: impl FnMut(&mut State<P, L>),
    ) -> IoResult {
        let ring = self.ring;
        let ended = self.end(place, written, |s| {
            let rings = &mut s.layout.region().rings;
            if !written {
                return rings.close(&mut s.core, ring);
            }
            if place.fresh {
                rings.join(&mut s.core, ring, place.spot.zone, place.born);
            }
            rings.extend(&s.core, place.spot + place.len);
            publish(s);
        });
        ended.await?;
        if written {
            return Ok(());
        }
        self.cx.check_disk().await
    }

    /// Gives up a place. Nothing was written there, or else its zone was fresh.
    pub(crate) async fn withdraw(&self, place: Place) -> IoResult {
        self.end(place, false, |_| ()).await
    }

    /// A ring that loses a segment does with one less, as long as it has one beside its guard.
    fn abandon(&self, zone: ZoneId) {
        if self.cx.abandon_ground(zone) {
            let left = self.cx.update(|s| {
                let rings = &mut s.layout.region().rings;
                rings
                    .rings
                    .edit(self.ring, |ring| ring.quota = ring.quota.saturating_sub(1));
                rings.at(self.ring).size()
            });
            if left.is_zero() {
                self.cx.fail(Failure::NoZones);
            }
        }
    }

    async fn end(
        &self,
        place: Place,
        joins: bool,
        mut change: impl FnMut(&mut State<P, L>),
    ) -> IoResult {
        let zone = place.spot.zone;
        let changed = self.cx.change(|s| {
            change(s);
            let rings = &mut s.layout.region().rings;
            rings.rings.edit(self.ring, |ring| ring.writing = false);
            rings.retire_if_dead(&mut s.core, zone);
        });
        let changed = changed.await;
        if place.fresh && !(joins && changed.is_ok()) {
            self.abandon(zone);
        } else {
            self.cx.update(|s| s.core.ground_mut().release(zone));
        }
        changed
    }
}
