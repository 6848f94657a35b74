// SPDX-License-Identifier: GPL-2.0

//! Writes one transaction.
//!
//! A layout may write most of a checkpoint *ahead*, before the maps are frozen. What changes
//! meanwhile is written again further on, where it replaces the earlier record.

use super::reader::{Mirror, MIRRORS};
use super::{medium, mirrors, shadow, superblocks};
use crate::stl::base::{await_in_place, Failure, HomeId, Id, IoError, IoResult, Sectors, BLOCK};
use crate::stl::format::block;
use crate::stl::format::block::{Epoch, Label, Mark};
use crate::stl::format::codec::Writer;
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::platform::Buffer;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{BufferOf, Core, Cx, Env, Layout, Runtime};

/// Whether the next transaction would not fit its half, or is to leave it anyway.
fn is_full<P: Platform>(core: &Core<P>, layout: &dyn Layout<P>) -> bool {
    let Env { plan, commits, .. } = &core.env;
    let blocks = plan
        .transaction_blocks(core.homes.changed(), layout.changed_blocks())
        .saturating_add(core.env.lost.changed_blocks())
        .saturating_add(plan.further_front_blocks(core.homes.fronts().len()));
    // The last block of a half is kept for the mark that supersedes it.
    commits.position().index.saturating_add(blocks) >= plan.transactions_end()
        || core.redundancy.is_mending()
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
/// some block of it can be written to neither mirror, the volume fails.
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
        position = begin_epoch(cx, buffer, old).await?;
        write_ahead(cx, buffer, &mut position).await?;
    }
    let checkpoint = cx.with(|core, layout| freeze(core, layout, checkpoint || ahead));
    if checkpoint {
        cx.for_each(cx.plan().homes as usize, |core, home| {
            core.homes.include(HomeId::from_index(home))
        });
    }
    if checkpoint && !ahead {
        position = begin_epoch(cx, buffer, old).await?;
    }
    let first = if checkpoint { 0 } else { old.index };
    write_transaction(cx, buffer, &mut position, first, end).await?;
    io::flush(cx).await?;
    if checkpoint && old.epoch.generation > 0 {
        supersede(cx, buffer, old).await;
    }
    if old.epoch.generation == 0 && cx.with(|core, _| core.redundancy.missed.contains(&true)) {
        // A disk is not formatted with a mirror that is bad already.
        return or_fail(cx, Err(IoError));
    }
    or_fail(cx, mirrors::settle(cx, buffer, position, checkpoint).await)?;
    await_in_place!(shadow::follow_commit(
        cx,
        buffer,
        position.epoch.generation,
        end
    ))?;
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

/// Like [`commit`], with a checkpoint. That writes both mirrors anew, and any bad superblock.
pub(super) async fn commit_to_mend<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    end: Mark,
) -> IoResult {
    let now_ms = cx.platform().now_ms();
    cx.with(|core, _| core.redundancy.begin_mending(now_ms));
    commit(cx, buffer, false, end).await
}

/// Makes the other half ready for a checkpoint, and returns its start.
async fn begin_epoch<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    old: Position,
) -> IoResult<Position> {
    let epoch = Epoch {
        generation: old.epoch.generation.saturating_add(1),
        nonce: cx.platform().random(),
    };
    let mut missed = [false; 2];
    for mirror in MIRRORS {
        let begun = medium::begin_half(cx, mirror.pick(cx.plan().mirrors), epoch.generation);
        *mirror.pick(missed.each_mut()) = begun.await.is_err();
    }
    cx.with(|core, _| core.redundancy.missed = missed);
    or_fail(cx, missed.contains(&false).then_some(()).ok_or(IoError))?;
    // Only now does a journal in zones leave one to be opened for a superblock. A start writes
    // those itself.
    if cx.with(|core, _| core.env.is_running()) {
        or_fail(cx, superblocks::mend_superblocks(cx, buffer).await)?;
    }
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

/// Marks the old half, so that it cannot pass for the newest if the other is destroyed. The new
/// half does not depend on that, so a mirror that fails here is not held to be bad.
async fn supersede<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>, old: Position) {
    let block = buffer.head().get_mut(..BLOCK.size()).unwrap_or_default();
    block.fill(0);
    label(old, old.index, Mark::Superseded).seal(block);
    let data = Data::Buffer(&*buffer, Sectors::ZERO);
    for mirror in cx.plan().mirrors {
        let _ = if cx.plan().is_log_zoned() {
            medium::empty_half(cx, mirror, old.epoch.generation).await
        } else {
            medium::write_mirror(cx, mirror, old, old.index.saturating_add(1), data).await
        };
    }
}

/// Writes the start of the buffer to both mirrors, as the blocks from `start` up to `end`, and
/// notes which mirror has missed any. A failed write counts as missed, though it may have landed.
async fn write_blocks<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &BufferOf<R>,
    mut start: Position,
    end: u32,
    flush_between: bool,
) -> IoResult {
    let (zoned, mut data) = (
        cx.plan().is_log_zoned(),
        Data::Buffer(buffer, Sectors::ZERO),
    );
    let mut count = end.abs_diff(start.index);
    while start.index < end {
        let (next, mut failed) = (start.index.saturating_add(count), [true; 2]);
        for mirror in MIRRORS {
            if flush_between && mirror == Mirror::Second {
                io::flush(cx).await?;
            }
            if !(zoned && cx.with(|core, _| mirror.pick(core.redundancy.missed))) {
                let to = mirror.pick(cx.plan().mirrors);
                let written = medium::write_mirror(cx, to, start, next, data).await;
                *mirror.pick(failed.each_mut()) = written.is_err();
            }
        }
        if failed.contains(&false) {
            cx.with(|core, _| {
                let ([first, second], [first_failed, second_failed]) =
                    (&mut core.redundancy.missed, failed);
                (*first, *second) = (*first || first_failed, *second || second_failed);
            });
            (start.index, data) = (next, data.skip(BLOCK.times(count.into())));
        } else if count > 1 && !zoned {
            // The mirrors' bad sectors may lie in different blocks.
            count = 1;
        } else {
            return or_fail(cx, Err(IoError));
        }
    }
    Ok(())
}

fn or_fail<R: Runtime>(cx: &Cx<'_, R>, result: IoResult) -> IoResult {
    result.inspect_err(|_| cx.fail(Failure::Log))
}
