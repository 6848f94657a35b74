// SPDX-License-Identifier: GPL-2.0

//! Recovers the chained records at a ring's head.
//!
//! A record counts if either copy of its manifest is there, and each strip of its data has the
//! right checksum. One that falls short is either *torn* or has a *hole*:
//!
//! - A torn one was still on its way when the power failed. No flush has covered it or any after
//!   it, so the chain ends there.
//! - One with a hole was whole once. Its good strips are mapped, the others are listed as lost,
//!   and the chain goes on. A bad strip may hold another address's data, so it is never mapped.
//!
//! It has a hole if a later manifest says that it was flushed. Failing that, it is torn if anything
//! that can be read of its data is wrong, or if its trailer was never written. What is left is a
//! record that lacks only an unreadable sector. That may be a flushed one, so it has a hole too.

use super::extents::Entry;
use super::rings::LogAddress;
use super::{with_region, HasRegion};
use crate::stl::base::{
    Device, Error, IoError, IoResult, RingId, Sectors, SegmentId, Whereabouts, BLOCK,
};
use crate::stl::format::manifest::{Manifest, PREFIX};
use crate::stl::map::Thawed;
use crate::stl::platform::Buffer;
use crate::stl::runtime::{BufferOf, LayoutCx, Runtime};
use crate::stl::{io, journal};

/// Adds to the replayed map the chained records at a ring's head.
pub(super) async fn follow<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    ring: RingId,
    buffer: &mut BufferOf<R>,
) -> Result<(), Error> {
    let head = || with_region(cx, |region, _| region.rings.head(ring));
    let Some(LogAddress { segment, .. }) = head() else {
        return Ok(());
    };
    let mut walk = ChainWalk {
        cx,
        ring,
        segment,
        buffer,
        flushed: Sectors::ZERO,
        has_holes: false,
    };
    while let Some(head) = head() {
        match walk.adopt(head.offset).await {
            Ok(true) => {}
            Ok(false) => break,
            Err(_) => {
                let at = head.sector(cx.plan());
                let whereabouts = match at.locate().0 {
                    Device::Disk => Whereabouts::Zone(cx.plan().zone_of(at).0),
                    Device::Cache => Whereabouts::CacheDevice,
                };
                return journal::salvage(cx, whereabouts);
            }
        }
    }
    Ok(())
}

/// Where a record lies in its segment.
#[derive(Clone, Copy)]
struct Bounds {
    start: Sectors,
    end: Sectors,
    has_trailer: bool,
}

/// What stands where a manifest may.
enum Sighting {
    /// One of this chain. It is in the buffer's head.
    Manifest(Bounds),
    Other,
    Unreadable,
}

/// A bit for each strip of a record.
type Strips = u128;

struct ChainWalk<'a, R: Runtime, L: HasRegion<R::P>> {
    cx: &'a LayoutCx<'a, R, L>,
    ring: RingId,
    segment: SegmentId,
    buffer: &'a mut BufferOf<R>,
    /// The furthest that any manifest so far says that the segment was flushed.
    flushed: Sectors,
    /// A record had a hole, and so may have taken entries of the map that later ones counted on.
    has_holes: bool,
}

impl<R: Runtime, L: HasRegion<R::P>> ChainWalk<'_, R, L> {
    fn address(&self, offset: Sectors) -> LogAddress {
        LogAddress::start_of(self.segment) + offset
    }

    fn written(&self) -> Sectors {
        self.cx.with(|_, env| env.pool.written(self.segment))
    }

    /// Reads to offset `at` of the buffer. False if a sector is bad.
    async fn read(&mut self, offset: Sectors, len: Sectors, at: Sectors) -> IoResult<bool> {
        let from = self.address(offset).sector(self.cx.plan());
        io::read_or_condemn(self.cx, from, len, self.buffer, at).await
    }

    /// Adopts the record at an offset. False if the chain ends there. Fails if flushed records may
    /// be there, and nothing says whose.
    async fn adopt(&mut self, offset: Sectors) -> IoResult<bool> {
        let (plan, header) = (self.cx.plan(), self.cx.plan().rings.header);
        let offline = self.cx.with(|_, env| env.pool.is_offline(self.segment));
        // No record can follow in a segment that is full.
        if offline && offset + header < plan.segment_size() {
            return Err(IoError);
        }
        let Some(bounds) = self.find(offset).await? else {
            return Ok(false);
        };
        if bounds.start > offset {
            let flushed = self.is_flushed(offset, bounds.end).await?;
            return if flushed { Err(IoError) } else { Ok(false) };
        }
        let manifest = Manifest::decode(self.buffer.head()).ok_or(IoError)?;
        let room = with_region(self.cx, |region, _| region.extents.room());
        if bounds.end > self.written() {
            return Ok(false);
        }
        if manifest.list.count().saturating_mul(2) > room {
            return (!self.has_holes).then_some(false).ok_or(IoError);
        }
        let (wrong, unreadable) = self.check(&manifest).await?;
        let mut torn = wrong != 0;
        if !torn && unreadable != 0 && bounds.has_trailer {
            torn = matches!(self.look(bounds.end - header).await?, Sighting::Other);
        }
        if torn && !self.is_flushed(offset, bounds.end).await? {
            return Ok(false);
        }
        self.has_holes |= wrong | unreadable != 0;
        self.map(&manifest, bounds.end, wrong | unreadable)
            .map(|()| true)
    }

    async fn look(&mut self, offset: Sectors) -> IoResult<Sighting> {
        let block = self.cx.plan().shape.block;
        if !self.read(offset, block, Sectors::ZERO).await? {
            return Ok(Sighting::Unreadable);
        }
        Ok(self
            .bounds(offset)
            .map_or(Sighting::Other, Sighting::Manifest))
    }

    /// The record whose manifest is in the buffer, if that belongs at an offset in this chain.
    #[inline(never)]
    fn bounds(&mut self, offset: Sectors) -> Option<Bounds> {
        let (plan, header) = (self.cx.plan(), self.cx.plan().rings.header);
        let manifest = Manifest::decode(self.buffer.head())?;
        let (start, len, has_trailer) =
            (manifest.offset, manifest.list.len(), manifest.has_trailer);
        let trailer = start + header + len.round_up(header);
        let end = trailer + header.times(has_trailer.into());
        let sound = with_region(self.cx, |region, env| {
            let born = region.rings.born(self.segment);
            let mut extents = manifest.list.iter();
            (manifest.uuid, manifest.chain, manifest.born)
                == (env.commits.uuid(), region.chain.id, born)
                && extents.all(|extent| region.is_sound(self.ring, extent))
        });
        let fits = (offset == start || (has_trailer && offset == trailer))
            && (Sectors(1)..=plan.params.unit).contains(&len)
            && manifest.strip.remainder(plan.shape.block).is_zero()
            && end <= plan.segment_size();
        (sound && fits).then(|| {
            self.flushed = self.flushed.max(manifest.flushed);
            Bounds {
                start,
                end,
                has_trailer,
            }
        })
    }

    /// The record that starts at an offset, or else the one after that. Its manifest is left in the
    /// buffer.
    ///
    /// A power cut tears one block. If more are unreadable there, they may hide a whole record, and
    /// this fails. So it does for a single one among records that have no trailers.
    async fn find(&mut self, from: Sectors) -> IoResult<Option<Bounds>> {
        let (plan, header) = (self.cx.plan(), self.cx.plan().rings.header);
        let end = (from + plan.longest_record() + header.times(2)).min(self.written());
        let (mut at, mut found) = (from, None);
        let (mut hidden, mut scratched) = (false, false);
        // The part that was last read into the payload, and whether that worked.
        let (mut first, mut last, mut has_all) = (from, from + header, false);
        while at + header <= end && found.is_none() {
            if at >= last {
                (first, last) = (at, end.min(at + plan.params.unit));
                let sector = self.address(first).sector(plan);
                let read = io::read(self.cx, sector, last - first, self.buffer, header);
                has_all = read.await.is_ok();
            }
            if has_all && !self.buffer.may_start_with(header + (at - first), PREFIX) {
                at += header;
                continue;
            }
            match self.look(at).await? {
                Sighting::Manifest(bounds) if bounds.start >= from => found = Some(bounds),
                Sighting::Unreadable if at == from => hidden = true,
                Sighting::Unreadable => scratched |= at >= from + BLOCK,
                _ => {}
            }
            at += header;
        }
        match found {
            Some(bounds) if bounds.start == from => Ok(found),
            _ if hidden && (scratched || found.is_some_and(|it| !it.has_trailer)) => Err(IoError),
            _ => Ok(found),
        }
    }

    /// Whether any manifest, up to `next` or from there on, says that an offset was flushed.
    async fn is_flushed(&mut self, offset: Sectors, mut next: Sectors) -> IoResult<bool> {
        while self.flushed <= offset {
            let Some(bounds) = self.find(next).await? else {
                return Ok(false);
            };
            next = bounds.end;
        }
        Ok(true)
    }

    /// Reads a record's data. Returns the strips that are wrong, and those that cannot be read.
    async fn check(&mut self, manifest: &Manifest) -> IoResult<(Strips, Strips)> {
        let (header, len) = (self.cx.plan().rings.header, manifest.list.len());
        let from = self
            .address(manifest.offset + header)
            .sector(self.cx.plan());
        let has_all = io::read(self.cx, from, len, self.buffer, header)
            .await
            .is_ok();
        let (mut wrong, mut unreadable) = (0, 0);
        for index in 0..manifest.strips() {
            let skip = manifest.strip.times(index as u64);
            let (at, len) = (header + skip, manifest.strip.min(len - skip));
            let bit = Strips::wrapping_shl(1, index as u32);
            if !has_all && !self.read(manifest.offset + at, len, at).await? {
                unreadable |= bit;
            } else if manifest.checksums.get(index) != Some(&self.buffer.checksum(at, len)) {
                wrong |= bit;
            }
        }
        Ok((wrong, unreadable))
    }

    /// Maps a record that reaches to `end`, and lists its `bad` strips. Fails if there is no room
    /// for those.
    #[inline(never)]
    fn map(&self, manifest: &Manifest, end: Sectors, bad: Strips) -> IoResult {
        let (list, strip) = (&manifest.list, manifest.strip);
        let data = self.address(manifest.offset + self.cx.plan().rings.header);
        let is_bad = |at: Sectors| bad.wrapping_shr(at.count(strip) as u32) & 1 != 0;
        // Each part may split a run of the list, or an entry of the map.
        let needed = bad.count_ones().saturating_add(list.count());
        let needed = needed.saturating_mul(2);
        with_region(self.cx, |region, env| {
            if bad != 0 && needed > env.lost.room().min(region.extents.room()) {
                return Err(IoError);
            }
            let txn = &mut env.transaction(Thawed::at_start());
            let change = txn.commits.change_at_start();
            region.rings.extend(self.address(end), change);
            let mut done = Sectors::ZERO;
            for mut rest in list.iter() {
                // If this fails, no flush has covered the write that would have healed them.
                txn.lost.remove(rest, change);
                while !rest.is_empty() {
                    let mut len = strip - done.remainder(strip);
                    while len < rest.len && is_bad(done + len) == is_bad(done) {
                        len += strip;
                    }
                    let (extent, at) = (rest.first(len), data + done);
                    if is_bad(done) {
                        txn.lost.insert(extent, change);
                    } else {
                        region.put(txn, Entry { extent, at }, change);
                    }
                    (rest, done) = (rest.after(extent.len), done + extent.len);
                }
            }
            Ok(())
        })
    }
}
