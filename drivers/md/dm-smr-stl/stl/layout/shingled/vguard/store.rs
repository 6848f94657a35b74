// SPDX-License-Identifier: GPL-2.0

//! A write to one track: in place, once its neighbours are out of harm's way.
//!
//! A track at home has them moved to the cache. One that is in a slot goes to the frontier itself
//! instead, along with the write.

use super::{cache, settle, Context, VGuard};
use crate::stl::base::{BlockId, Extent, IoError, IoResult, TrackId, BLOCK};
use crate::stl::map::Run;
use crate::stl::platform::{Buffer, Data, Platform};
use crate::stl::runtime::{BufferOf, Runtime};
use crate::stl::{io, write};

/// What is to be done next for a write.
enum NextStep {
    Write(TrackId),
    Move(BlockId),
    AwaitRoom,
}

impl<P: Platform> VGuard<P> {
    fn next_step(&self, block: BlockId) -> NextStep {
        let track = self.position(block).unwrap_or(self.tracks.home(block));
        match self.downstream(track).or(self.worn_upstream(track)) {
            None => NextStep::Write(track),
            Some(_) if !self.can_append() => NextStep::AwaitRoom,
            Some(_) if self.away.contains(block) => NextStep::Move(block),
            Some(neighbour) => NextStep::Move(neighbour),
        }
    }
}

/// Writes what an extent has in its first track. It is a hit if nothing had to move.
pub(super) async fn store<R: Runtime>(
    cx: Context<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult<Run> {
    let block = cx.with(|layout, _| layout.tracks.block_of(extent.start));
    let extent =
        extent.first(cx.with(|layout, _| layout.tracks.extent(block)).end() - extent.start);
    loop {
        write::lock(cx).await?;
        let mut written = Err(IoError);
        if let Some(mut buffer) = cx.with(|layout, _| layout.buffer.take()) {
            written = write_track(cx, block, extent, data, &mut buffer).await;
            cx.with(|layout, _| layout.buffer = Some(buffer));
        }
        write::unlock(cx);
        match written? {
            Some(cached) => {
                return Ok(Run {
                    len: extent.len,
                    cached,
                })
            }
            None => write::await_room(cx, |layout| layout.has_room()).await?,
        }
    }
}

/// Says whether that was a hit. `None` if there is no room.
async fn write_track<R: Runtime>(
    cx: Context<'_, R>,
    block: BlockId,
    extent: Extent,
    data: Data<'_, R::P>,
    buffer: &mut BufferOf<R>,
) -> IoResult<Option<bool>> {
    let mut hit = true;
    let track = loop {
        settle(cx).await?;
        match cx.with(|layout, _| layout.next_step(block)) {
            NextStep::Write(track) => break track,
            NextStep::AwaitRoom => return Ok(None),
            NextStep::Move(own) if own == block => {
                cache::append(cx, block, Some((extent, data)), buffer).await?;
                return Ok(Some(false));
            }
            NextStep::Move(neighbour) => cache::append(cx, neighbour, None, buffer).await?,
        }
        hit = false;
    };
    let (whole, start, blank) = cx.with(|layout, _| {
        let blank = layout.position(block).is_none();
        layout.note_write(track, blank);
        (
            layout.tracks.extent(block),
            layout.tracks.start(track),
            blank,
        )
    });
    let offset = extent.start - whole.start;
    if !blank {
        io::write(cx, start + offset, extent.len, data).await?;
        return Ok(Some(hit));
    }
    // The rest of a track that had no data must read as zeros.
    buffer.zero(BLOCK, whole.len);
    data.copy_to(buffer, BLOCK + offset, extent.len);
    io::write(cx, start, whole.len, Data::Buffer(buffer, BLOCK)).await?;
    cx.change(|layout, txn| layout.relocate(block, Some(track), txn.record()))
        .await?;
    Ok(Some(false))
}
