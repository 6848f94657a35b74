// SPDX-License-Identifier: GPL-2.0

//! Promotion by copy: buckets are put together in memory, and written behind their headers.
//!
//! The neighbours that one write touches are promoted as a *group*, as far as slots and buffers are
//! free at that moment. They share one read of their home, and take slots in a row.

use super::chain::ChainLink;
use super::shape::SlotShape;
use super::store::publish;
use super::{Context, MuCache};
use crate::stl::base::{await_in_place, Extent, IoError, IoResult, Sectors, SlotId};
use crate::stl::format::header::Header;
use crate::stl::platform::{Buffer, Data, Platform};
use crate::stl::runtime::{Appending, BufferOf, Runtime};
use crate::stl::{gc, io, write};

const MAX_GROUP: usize = 4;
/// Reading more than this takes longer than a second request would.
const MAX_SPAN: Sectors = Sectors::mib(1);

/// The length of the longest group.
pub(super) fn longest_group(shape: &SlotShape) -> Sectors {
    let count = MAX_SPAN.count(shape.bucket).clamp(1, MAX_GROUP as u64);
    shape.bucket.times(count)
}

struct Member<P: Platform> {
    /// What the write has of the bucket.
    written: Extent,
    /// The slot that it has reserved, until it gives that for a link.
    spare: SlotId,
    link: Option<ChainLink>,
    buffer: P::Buffer,
}

type Group<P> = [Option<Member<P>>; MAX_GROUP];

impl<P: Platform> MuCache<P> {
    /// Reserves for the uncached buckets at the start of an extent. Returns how much of it they take,
    /// and how many they are.
    fn reserve_group(&mut self, extent: Extent, group: &mut Group<P>) -> Option<(Extent, u64)> {
        let bucket = self.shape.bucket;
        let skipped = extent.start.offset().remainder(bucket);
        let most = longest_group(&self.shape) - skipped;
        let mut rest = extent.first(self.absent(extent.first(most)));
        for member in group {
            let Some((spare, buffer)) = (!rest.is_empty())
                .then(|| self.reserve_with_buffer())
                .flatten()
            else {
                break;
            };
            let written = rest.within(bucket);
            *member = Some(Member {
                written,
                spare,
                link: None,
                buffer,
            });
            rest = rest.after(written.len);
        }
        let taken = Extent::between(extent.start, rest.start);
        (!taken.is_empty()).then(|| (taken, taken.widen(bucket).len.count(bucket)))
    }
}

/// Promotes the first buckets of an extent, of which the first is not cached. Returns how much of
/// the extent they take.
pub(super) async fn promote_by_copy<R: Runtime>(
    cx: Context<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult<Sectors> {
    let extent = extent.first(groupable(cx, extent));
    let mut group = Group::<R::P>::default();
    let taken = write::admit(cx, |layout, _| layout.reserve_group(extent, &mut group)).await?;
    let mut result = await_in_place!(read_rest(cx, taken, &mut group));
    if result.is_ok() {
        // Links are issued only now, so that a slow read of home leaves no gap in the chain.
        seal(cx, taken, data, &mut group);
    }
    let shape = SlotShape::new(cx.plan());
    for Member {
        written,
        spare,
        link,
        buffer,
    } in group.iter_mut().filter_map(Option::take)
    {
        if let Some(link) = link {
            if result.is_ok() {
                let (to, len) = (shape.slot_start(link.slot), shape.header + shape.bucket);
                result = io::write(cx, to, len, Data::Buffer(&buffer, Sectors::ZERO)).await;
            }
            let bucket = shape.part(written).bucket;
            result = publish(cx, link.slot, bucket, result, |layout| {
                layout.chain.land(link)
            })
            .await;
        } else {
            cx.with(|layout, env| layout.cache.unreserve(spare, &mut env.sleepers));
        }
        cx.with(|layout, env| layout.return_buffer(buffer, &mut env.sleepers));
    }
    result.map(|()| taken.len)
}

/// How much of an extent's start is for the cache, whatever is free. Beyond that may lie a write
/// pointer, which the rest of the write is to go to.
#[inline(never)]
fn groupable<R: Runtime>(cx: Context<'_, R>, extent: Extent) -> Sectors {
    let shape = SlotShape::new(cx.plan());
    let mut len = extent.within(shape.bucket).len;
    while len < extent.len.min(longest_group(&shape)) && !write::may_append(cx, extent.start + len)
    {
        len += shape.bucket;
    }
    len.min(extent.len)
}

/// Gives each member what the write leaves of its bucket.
async fn read_rest<R: Runtime>(
    cx: Context<'_, R>,
    written: Extent,
    group: &mut Group<R::P>,
) -> IoResult {
    let shape = SlotShape::new(cx.plan());
    let whole = written.widen(shape.bucket);
    let has_both_ends = whole.start < written.start && written.end() < whole.end();
    let wants_span = has_both_ends && whole.len > shape.bucket;
    if let Some(mut span) = cx.with(|layout, _| layout.span.take_if(|_| wants_span)) {
        let read = io::read_home(cx, whole, &mut span, Sectors::ZERO).await;
        for Member {
            written, buffer, ..
        } in group.iter_mut().flatten()
        {
            let from = written.widen(shape.bucket).start - whole.start;
            buffer.copy_from(shape.header, &span, from, shape.bucket);
        }
        cx.with(|layout, _| layout.span = Some(span));
        if read.is_ok() {
            return read;
        }
    }
    for member in group.iter_mut().flatten() {
        await_in_place!(read_sides(cx, member.written, &mut member.buffer))?;
    }
    Ok(())
}

/// Reads what a write leaves of its bucket, to after the header.
async fn read_sides<R: Runtime>(
    cx: Context<'_, R>,
    written: Extent,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    let shape = SlotShape::new(cx.plan());
    let whole = written.widen(shape.bucket);
    let before = Extent::between(whole.start, written.start);
    let after = Extent::between(written.end(), whole.end());
    // One read costs less than two with a gap between, unless the gap holds a bad sector.
    let around = !before.is_empty() && !after.is_empty();
    if around && io::read_home(cx, whole, buffer, shape.header).await.is_ok() {
        return Ok(());
    }
    for side in [before, after] {
        let at = shape.header + (side.start - whole.start);
        if io::read_home(cx, side, buffer, at).await.is_err() {
            await_in_place!(gc::salvage(cx, side, buffer, at)).map_err(|_| IoError)?;
        }
    }
    Ok(())
}

/// Gives each member its part of a write, its link and its header.
#[inline(never)]
fn seal<R: Runtime>(
    cx: Context<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
    group: &mut Group<R::P>,
) {
    let shape = SlotShape::new(cx.plan());
    for member in group.iter_mut().flatten() {
        let (part, buffer) = (shape.part(member.written), &mut member.buffer);
        data.skip(member.written.start - extent.start).copy_to(
            buffer,
            shape.header + part.offset,
            part.len,
        );
        let checksum = buffer.checksum(shape.header, shape.bucket);
        let spare = member.spare;
        let (link, uuid) = cx.with(|layout, env| (layout.chain.issue(spare), env.commits.uuid()));
        let header = Header {
            uuid,
            chain: link.chain,
            sequence: link.sequence,
            slot: link.slot,
            next: link.next,
            bucket: part.bucket,
            checksum,
        };
        header.encode(buffer.head());
        member.link = Some(link);
    }
}
