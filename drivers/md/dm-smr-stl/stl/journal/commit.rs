// SPDX-License-Identifier: GPL-2.0

//! Writes one transaction.
//!
//! A layout may write most of a checkpoint *ahead*, before the maps are frozen. What changes
//! meanwhile is written again further on, where it replaces the earlier record.

use super::medium;
use crate::stl::base::{Failure, HomeId, Id, IoResult, Sectors, BLOCK};
use crate::stl::format::block;
use crate::stl::format::block::{Epoch, Label, Mark};
use crate::stl::format::codec::Writer;
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::platform::Buffer;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{BufferOf, Core, Cx, Env, Layout, Runtime};

/// Whether the next transaction would not fit its half.
fn is_full<P: Platform>(core: &Core<P>, layout: &dyn Layout<P>) -> bool {
    let Env { plan, commits, .. } = &core.env;
    let blocks = plan
        .transaction_blocks(core.homes.changed(), layout.changed_blocks())
        .saturating_add(core.env.lost.changed_blocks())
        .saturating_add(plan.further_front_blocks(core.homes.fronts().len()));
    // The last block of a half is kept for the mark that supersedes it.
    commits.position().index.saturating_add(blocks) >= plan.transactions_end()
}

/// Freezes the maps. Returns whether the transaction is a checkpoint, as it is if that is `forced`.
fn freeze<P: Platform>(core: &mut Core<P>, layout: &mut dyn Layout<P>, forced: bool) -> bool {
    let checkpoint = forced || is_full(core, layout);
    core.env.commits.freeze();
    core.env.pool.begin_commit();
    if checkpoint {
        core.env.lost.include();
    }
    layout.begin_commit(checkpoint);
    checkpoint
}

/// The label of the block at `position`, in a transaction that starts at block `first`.
fn label(Position { uuid, epoch, index }: Position, first: u32, mark: Mark) -> Label {
    Label {
        uuid,
        epoch,
        index,
        first,
        mark,
    }
}

/// Makes the maps durable as they are now, in a transaction whose last block is marked `end`. If
/// that fails, so does the volume.
pub(crate) async fn commit<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    checkpoint: bool,
    end: Mark,
) -> IoResult {
    let old = cx.with(|core, _| core.env.commits.position());
    let mut position = old;
    let ahead =
        !checkpoint && cx.with(|core, layout| is_full(core, layout) && layout.begin_ahead());
    if ahead {
        position = begin_epoch(cx, old).await?;
        write_ahead(cx, buffer, &mut position).await?;
    }
    let checkpoint = cx.with(|core, layout| freeze(core, layout, checkpoint || ahead));
    if checkpoint {
        cx.for_each(cx.plan().homes as usize, |core, home| {
            core.homes.include(HomeId::from_index(home))
        });
    }
    if checkpoint && !ahead {
        position = begin_epoch(cx, old).await?;
    }
    let first = if checkpoint { 0 } else { old.index };
    write_transaction(cx, buffer, &mut position, first, end).await?;
    io::flush(cx).await?;
    if checkpoint && old.epoch.generation > 0 {
        supersede(cx, buffer, old).await?;
    }
    let durable = cx.with(|Core { env, .. }, _| {
        env.counters.commits += 1;
        env.counters.checkpoints += u64::from(checkpoint);
        env.pool.committed();
        env.commits.finish(position)
    });
    R::committed(cx);
    cx.hand_over(durable, |core, durable| {
        durable.announce(&mut core.env.sleepers)
    });
    Ok(())
}

/// Makes the other half ready for a checkpoint, and returns its start.
async fn begin_epoch<R: Runtime>(cx: &Cx<'_, R>, old: Position) -> IoResult<Position> {
    let epoch = Epoch {
        generation: old.epoch.generation.saturating_add(1),
        nonce: cx.platform().random(),
    };
    or_fail(cx, medium::begin_half(cx, epoch.generation).await)?;
    Ok(Position {
        epoch,
        index: 0,
        ..old
    })
}

/// Fills the buffer with blocks of the transaction that starts at block `first`. Returns whether
/// `encode` has come to its end, in a block that is then marked `end`.
fn fill<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    position: &mut Position,
    (first, end): (u32, Mark),
    mut encode: impl FnMut(&mut Core<R::P>, &mut dyn Layout<R::P>, &mut Writer<'_>) -> bool,
) -> bool {
    buffer.head().chunks_exact_mut(BLOCK.size()).any(|block| {
        let mut out = block::begin(block);
        let done = cx.with(|core, layout| encode(core, layout, &mut out));
        label(*position, first, if done { end } else { Mark::More }).seal(block);
        position.index = position.index.saturating_add(1);
        done
    })
}

async fn write_ahead<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    position: &mut Position,
) -> IoResult {
    let mut done = false;
    while !done {
        let start = *position;
        done = fill(cx, buffer, position, (0, Mark::More), |_, layout, out| {
            layout.encode_ahead(out)
        });
        write_blocks(cx, buffer, start, position.index, false).await?;
    }
    Ok(())
}

async fn write_transaction<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    position: &mut Position,
    first: u32,
    end: Mark,
) -> IoResult {
    let mut cursor = HomeId(0);
    let mut done = false;
    while !done {
        let start = *position;
        done = fill(cx, buffer, position, (first, end), |core, layout, out| {
            core.homes.encode(&mut cursor, out) && core.env.lost.encode(out) && layout.encode(out)
        });
        if done {
            cx.with(|Core { env, .. }, _| env.commits.thaw(&mut env.sleepers));
            io::flush(cx).await?;
        }
        // Zones cannot be patched, so one mirror has a whole checkpoint before the other can.
        let flush_between = done && first == 0 && cx.plan().is_log_zoned();
        write_blocks(cx, buffer, start, position.index, flush_between).await?;
    }
    Ok(())
}

/// Marks the old half, so that it cannot pass for the newest if the other is destroyed.
async fn supersede<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    old: Position,
) -> IoResult {
    if cx.plan().is_log_zoned() {
        for mirror in cx.plan().mirrors {
            or_fail(
                cx,
                medium::empty_half(cx, mirror, old.epoch.generation).await,
            )?;
        }
        return Ok(());
    }
    let block = buffer.head().get_mut(..BLOCK.size()).unwrap_or_default();
    block.fill(0);
    label(old, old.index, Mark::Superseded).seal(block);
    write_blocks(cx, buffer, old, old.index.saturating_add(1), false).await
}

/// Writes the start of the buffer to both mirrors, as the blocks from `start` up to `end`.
async fn write_blocks<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &BufferOf<R>,
    start: Position,
    end: u32,
    flush_between: bool,
) -> IoResult {
    let ([first, second], data) = (cx.plan().mirrors, Data::Buffer(buffer, Sectors::ZERO));
    or_fail(cx, medium::write_mirror(cx, first, start, end, data).await)?;
    if flush_between {
        io::flush(cx).await?;
    }
    or_fail(cx, medium::write_mirror(cx, second, start, end, data).await)
}

fn or_fail<R: Runtime>(cx: &Cx<'_, R>, result: IoResult) -> IoResult {
    result.inspect_err(|_| cx.fail(Failure::Log))
}
