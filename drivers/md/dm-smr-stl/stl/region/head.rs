// SPDX-License-Identifier: GPL-2.0

//! Writing at the head of a ring, which one task does at a time.
//!
//! A write is [`Head::prepare`], [`Head::reserve`], [`Head::write`], then [`Head::land`]. A segment
//! that fails a write is closed, so what the write left is beyond the segment's length for good.

use super::rings::LogAddress;
use super::{with_region, HasRegion, Region};
use crate::stl::base::{Failure, IoError, IoResult, RingId, Sectors, SegmentId};
use crate::stl::format::entry_list::EntryList;
use crate::stl::io;
use crate::stl::map::Durability;
use crate::stl::platform::Data;
use crate::stl::runtime::{BufferOf, LayoutCx, Runtime, Transaction};

/// The lock on a ring's head, until [`Head::unlock`].
pub(crate) struct Head<'a, R: Runtime, L: HasRegion<R::P>> {
    pub(crate) cx: &'a LayoutCx<'a, R, L>,
    pub(crate) ring: RingId,
}

/// Where a write is to go. Its segment is busy.
#[derive(Clone, Copy)]
pub(crate) struct Reservation {
    pub(crate) at: LogAddress,
    pub(super) born: u32,
    pub(super) len: Sectors,
    /// The segment is not yet the ring's.
    pub(super) fresh: bool,
}

impl<'a, R: Runtime, L: HasRegion<R::P>> Head<'a, R, L> {
    /// Waits for the lock. Fails if the volume halts first.
    pub(crate) async fn lock(cx: &'a LayoutCx<'a, R, L>, ring: RingId) -> IoResult<Self> {
        let ticket = with_region(cx, |region, _| region.rings.ask_for_head(ring)).ok_or(IoError)?;
        cx.try_wait(|layout, _| layout.region().rings.has_head(ring, ticket).then_some(()))
            .await?;
        Ok(Self { cx, ring })
    }

    pub(crate) fn unlock(self) {
        with_region(self.cx, |region, env| {
            region.rings.release_head(self.ring, &mut env.sleepers)
        });
    }

    /// Closes the head segment unless it can take `len` sectors where the ring left off.
    pub(crate) async fn prepare(&self, len: Sectors) -> IoResult {
        let prepared = self.cx.change(|layout, txn| {
            let rings = &mut layout.region().rings;
            let unfit = rings.head(self.ring).is_some_and(|head| {
                len > rings.left_in_head(self.ring) || !txn.pool.is_at(head.segment, head.offset)
            });
            if unfit {
                rings.close(txn, self.ring);
            }
        });
        prepared.await
    }

    /// Finds an address for a write of `len` sectors. The caller has seen to it that there is room.
    pub(crate) async fn reserve(&self, len: Sectors) -> IoResult<Reservation> {
        let (cx, ring) = (self.cx, self.ring);
        let in_head = cx.try_wait(|layout, env| {
            let rings = &mut layout.region().rings;
            let Some(at) = rings.head(ring) else {
                return Some(None);
            };
            env.pool.acquire(at.segment).then(|| {
                rings.set_writing(ring, true);
                Some((at, rings.born(at.segment)))
            })
        });
        if let Some((at, born)) = in_head.await? {
            return Ok(Reservation {
                at,
                born,
                len,
                fresh: false,
            });
        }
        let Some(segment) = io::open_segment(cx, cx.plan().ring_position(ring)).await? else {
            cx.fail(Failure::NoZones);
            return Err(IoError);
        };
        let born = with_region(cx, |region, _| region.rings.next_born());
        Ok(Reservation {
            at: LogAddress::start_of(segment),
            born,
            len,
            fresh: true,
        })
    }

    /// Prepares and reserves for a record of the host's, unless the ring or the map lacks room.
    pub(super) async fn reserve_for_host(&self, len: Sectors) -> IoResult<Option<Reservation>> {
        self.prepare(len).await?;
        if !with_region(self.cx, |region, _| region.has_room(self.ring, len)) {
            return Ok(None);
        }
        self.reserve(len).await.map(Some)
    }

    /// Fills a reservation.
    pub(crate) async fn write(&self, reserved: Reservation, data: Data<'_, R::P>) -> IoResult {
        io::write_segment(self.cx, reserved.at.segment, reserved.len, data).await
    }

    /// Ends a write. If it was `written`, the ring grows and `publish` changes the maps with it.
    /// If not, the caller may try again unless this fails.
    pub(crate) async fn land(
        &self,
        reserved: Reservation,
        written: bool,
        durability: Durability,
        mut publish: impl FnMut(&mut L, &mut Transaction<'_, R::P>),
    ) -> IoResult {
        let Reservation {
            at,
            born,
            len,
            fresh,
        } = reserved;
        let mut change = |layout: &mut L, txn: &mut Transaction<'_, R::P>| {
            let rings = &mut layout.region().rings;
            if !written {
                return rings.close(txn, self.ring);
            }
            if fresh {
                rings.join(txn, self.ring, at.segment, born);
            }
            rings.extend(at + len, txn.record_as(durability));
            publish(layout, txn);
        };
        self.end(reserved, written, &mut change).await?;
        if written {
            return Ok(());
        }
        self.cx.check_disk().await
    }

    /// Writes what cleaning moves: the first `len` sectors of `buffer`, sealed as a record of `list`
    /// if there is one. `publish` is told where they lie. Only a commit makes the move count.
    pub(crate) async fn write_moved(
        &self,
        len: Sectors,
        buffer: &mut BufferOf<R>,
        list: Option<&EntryList>,
        mut publish: impl FnMut(&mut Region<R::P>, &mut Transaction<'_, R::P>, LogAddress),
    ) -> IoResult {
        self.prepare(len).await?;
        if !with_region(self.cx, |region, _| region.rings.fits(self.ring, len)) {
            return Err(IoError);
        }
        let reserved = self.reserve(len).await?;
        if let Some(list) = list {
            self.seal_header(reserved, list, buffer);
        }
        let data = Data::Buffer(&*buffer, Sectors::ZERO);
        let written = self.write(reserved, data).await;
        let landed = self.land(
            reserved,
            written.is_ok(),
            Durability::Commit,
            |layout, txn| publish(layout.region(), txn, reserved.at),
        );
        landed.await.and(written)
    }

    /// Gives up a reservation. Nothing was written there, or else its segment was fresh.
    pub(crate) async fn withdraw(&self, reserved: Reservation) -> IoResult {
        self.end(reserved, false, &mut |_, _| ()).await
    }

    /// Applies `change`, and releases the reserved segment. A fresh one is kept only if it `joins`
    /// the ring.
    async fn end(
        &self,
        reserved: Reservation,
        joins: bool,
        change: &mut impl FnMut(&mut L, &mut Transaction<'_, R::P>),
    ) -> IoResult {
        let segment = reserved.at.segment;
        let changed = self.cx.change(|layout, txn| {
            change(layout, txn);
            let rings = &mut layout.region().rings;
            rings.set_writing(self.ring, false);
            rings.retire_if_dead(txn, segment);
        });
        let changed = changed.await;
        if reserved.fresh && !(joins && changed.is_ok()) {
            self.abandon(segment);
        } else {
            self.cx
                .with(|_, env| env.pool.release(segment, &mut env.sleepers));
        }
        changed
    }

    /// A ring that loses a segment does with one less, as long as it has one beside its guard.
    fn abandon(&self, segment: SegmentId) {
        if io::abandon_segment(self.cx, segment) {
            let left = with_region(self.cx, |region, env| {
                region.rings.shrink(self.ring, &mut env.sleepers);
                region.rings.at(self.ring).size()
            });
            if left.is_zero() {
                self.cx.fail(Failure::NoZones);
            }
        }
    }
}
