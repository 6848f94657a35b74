// SPDX-License-Identifier: GPL-2.0

//! A write to one track: in place, once its neighbours are out of harm's way.
//!
//! A track at home has them moved to the cache. One that is in a slot goes to the frontier itself
//! instead, along with the write.

use super::{cache, settle, Context, VGuard};
use crate::stl::format::BLOCK;
use crate::stl::layout::Run;
use crate::stl::platform::{Buffer, Data, IoError, IoResult, Platform};
use crate::stl::state::State;
use crate::stl::units::{BlockId, Extent, TrackId};

/// What is to be done next for a write.
enum Step {
    Write(TrackId),
    Move(BlockId),
    AwaitRoom,
}

impl<P: Platform> VGuard<P> {
    fn next_step(&self, block: BlockId) -> Step {
        let track = self.position(block).unwrap_or(self.tracks.home(block));
        match self.downstream(track).or(self.worn_upstream(track)) {
            None => Step::Write(track),
            Some(_) if !self.can_append() => Step::AwaitRoom,
            Some(_) if self.away.contains(block) => Step::Move(block),
            Some(neighbour) => Step::Move(neighbour),
        }
    }
}

/// Writes what an extent has in its first track. It is a hit if nothing had to move.
pub(super) async fn store<P: Platform>(
    cx: Context<'_, P>,
    extent: Extent,
    data: Data<'_, P>,
) -> IoResult<Run> {
    let block = cx.with(|s| s.layout.tracks.block_of(extent.start));
    let extent = extent.first(cx.with(|s| s.layout.tracks.extent(block)).end() - extent.start);
    loop {
        cx.take_turn().await?;
        let mut written = Err(IoError);
        if let Some(mut buffer) = cx.with(|s| s.layout.buffer.take()) {
            written = write(cx, block, extent, data, &mut buffer).await;
            cx.with(|s| s.layout.buffer = Some(buffer));
        }
        cx.leave_turn();
        match written? {
            Some(cached) => {
                return Ok(Run {
                    len: extent.len,
                    cached,
                })
            }
            None => cx.await_room(VGuard::has_room).await?,
        }
    }
}

/// Says whether that was a hit. `None` if there is no room.
async fn write<P: Platform>(
    cx: Context<'_, P>,
    block: BlockId,
    extent: Extent,
    data: Data<'_, P>,
    buffer: &mut P::Buffer,
) -> IoResult<Option<bool>> {
    let mut hit = true;
    let track = loop {
        settle(cx).await?;
        match cx.with(|s| s.layout.next_step(block)) {
            Step::Write(track) => break track,
            Step::AwaitRoom => return Ok(None),
            Step::Move(own) if own == block => {
                cache::append(cx, block, Some((extent, data)), buffer).await?;
                return Ok(Some(false));
            }
            Step::Move(neighbour) => cache::append(cx, neighbour, None, buffer).await?,
        }
        hit = false;
    };
    let (whole, start, blank) = cx.with(|State { layout, .. }| {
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
        cx.write(start + offset, extent.len, data).await?;
        return Ok(Some(hit));
    }
    // The rest of a track that had no data must read as zeros.
    buffer.zero(BLOCK, whole.len);
    data.copy_to(buffer, BLOCK + offset, extent.len);
    cx.write(start, whole.len, Data::Buffer(buffer, BLOCK))
        .await?;
    cx.change(|State { core, layout }| {
        layout.place(core, block, Some(track));
        core.ledger.change();
    })
    .await?;
    Ok(Some(false))
}
