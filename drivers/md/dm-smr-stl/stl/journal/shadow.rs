// SPDX-License-Identifier: GPL-2.0

//! The *shadow*: what the disk itself knows of a volume whose journal is on a cache device.
//!
//! It has the zone map and the lost sectors, in transactions like the journal's. It is written
//! after each of those that changes either, and before that frees a zone, so the zones that it
//! names still hold their homes. Nothing is frozen meanwhile: each home's record is true by itself,
//! and a home that changes is written again before its old zone can be reused.
//!
//! A checkpoint also lists what the cache holds, which is what the device's death would cost. That
//! is exact only if no write can follow, at a stop or once the volume has failed.
//!
//! There are two copies. A checkpoint overwrites one, and the other only when that is durable. Only
//! `smradm` ever reads them.

use crate::stl::base::{
    successor, DiskSector, Event, Extent, Failure, HomeId, HostSector, IoError, IoResult, Sectors,
    BLOCK,
};
use crate::stl::format::block::{self, Epoch, Label, Mark, SHADOW_MAGIC};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::io;
use crate::stl::plan::sizes::LOST_RUN_BYTES;
use crate::stl::platform::{Buffer, Data, Platform};
use crate::stl::runtime::{BufferOf, Core, Cx, Layout, Runtime};

/// A shadow's generation is at least so many times the journal's next. It thus grows from one start
/// to the next, and overtakes a journal that an interrupted detach has left on the disk.
pub const GENERATION_STEP: u64 = 1 << 24;

/// What a transaction has yet to write.
#[derive(Clone, Copy)]
enum Cursor {
    Homes(HomeId),
    /// The lost runs from a sector on, after so many others.
    Lost(HostSector, u32),
    /// What is cached of `rest`, in at most `runs` runs, and then of the homes from `next` on.
    Cached {
        rest: Extent,
        runs: u32,
        next: HomeId,
    },
    End,
}

/// A pass over what goes into one transaction.
#[derive(Clone, Copy)]
struct ShadowPass {
    cursor: Cursor,
    checkpoint: bool,
    has_lost: bool,
    /// How many runs of cached sectors each home gets. Its last reaches to its end.
    runs_each: u32,
    /// The run that is yet to be written, since the next may join it.
    run: Extent,
    has_listed: bool,
}

impl ShadowPass {
    fn new(checkpoint: bool, has_lost: bool, runs_each: u32) -> Self {
        Self {
            cursor: Cursor::Homes(HomeId(0)),
            checkpoint,
            has_lost,
            runs_each,
            run: Extent::default(),
            has_listed: false,
        }
    }

    /// Takes one short step. False if the record that is due does not fit.
    #[inline(never)]
    fn step<P: Platform>(
        &mut self,
        core: &mut Core<P>,
        layout: &mut dyn Layout<P>,
        out: &mut Writer<'_>,
    ) -> bool {
        let after_lost = match self.checkpoint {
            true => Cursor::Cached {
                rest: Extent::default(),
                runs: 0,
                next: HomeId(0),
            },
            false => Cursor::End,
        };
        self.cursor = match self.cursor {
            Cursor::Homes(from) => match core.homes.next_for_shadow(from, self.checkpoint) {
                Some(home) if !core.homes.encode_for_shadow(home, self.checkpoint, out) => {
                    return false;
                }
                Some(home) => Cursor::Homes(successor(home)),
                None if self.has_lost => Cursor::Lost(HostSector(0), 0),
                None => after_lost,
            },
            Cursor::Lost(from, first) => {
                let (run, mut bytes) = (core.env.lost.next(from), [0; LOST_RUN_BYTES]);
                let runs: &[u8] = run.map_or(&[], |run| {
                    Writer(&mut bytes).u64(run.start.0).u64(run.len.0);
                    &bytes
                });
                if !(Record::Lost { first, runs }).encode(out) {
                    return false;
                }
                run.map_or(after_lost, |run| {
                    Cursor::Lost(run.end(), first.saturating_add(1))
                })
            }
            Cursor::Cached { rest, runs, next } if !rest.is_empty() => {
                let found = layout.lookup(rest);
                if found.cached {
                    let joins = !self.run.is_empty();
                    let start = if joins { self.run.start } else { rest.start };
                    let len = if runs > 1 { found.len } else { rest.len };
                    self.run = Extent::between(start, rest.start + len);
                    let rest = rest.after(len);
                    Cursor::Cached { rest, runs, next }
                } else {
                    let runs = runs.saturating_sub((!self.run.is_empty()).into());
                    if !self.end_run(out) {
                        return false;
                    }
                    let rest = rest.after(found.len);
                    Cursor::Cached { rest, runs, next }
                }
            }
            Cursor::Cached { next, .. } => {
                if !self.end_run(out) {
                    return false;
                }
                layout
                    .next_cached_home(next)
                    .map_or(Cursor::End, |home| Cursor::Cached {
                        rest: core.env.plan.home_extent(home),
                        runs: self.runs_each,
                        next: successor(home),
                    })
            }
            Cursor::End => Cursor::End,
        };
        true
    }

    /// Writes the run that has been gathered, if any. False if it does not fit.
    fn end_run(&mut self, out: &mut Writer<'_>) -> bool {
        let fits = self.run.is_empty() || Record::Cached(self.run).encode(out);
        if fits {
            self.has_listed |= !core::mem::take(&mut self.run).is_empty();
        }
        fits
    }

    fn is_done(&self) -> bool {
        matches!(self.cursor, Cursor::End)
    }

    /// Puts records in the buffer's blocks, and returns how many it has used.
    fn fill<R: Runtime>(&mut self, cx: &Cx<'_, R>, buffer: &mut BufferOf<R>) -> u32 {
        let mut count = 0u32;
        for block in buffer.head().chunks_exact_mut(BLOCK.size()) {
            let mut out = block::begin(block);
            while !self.is_done() && cx.with(|core, layout| self.step(core, layout, &mut out)) {}
            count = count.saturating_add(1);
            if self.is_done() {
                break;
            }
        }
        count
    }
}

/// Follows a transaction of the journal's `generation`, whose last block is marked `end`. Fails the
/// volume if neither copy can be written.
pub(super) async fn follow_commit<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    generation: u64,
    end: Mark,
) -> IoResult {
    let Some(copies) = cx.plan().shadow() else {
        return Ok(());
    };
    let may_append = cx.with(|Core { shadow, .. }, layout| {
        let is_drained = shadow.lists_cached && layout.next_cached_home(HomeId(0)).is_none();
        end != Mark::Stop && shadow.next != [None; 2] && !is_drained && !shadow.is_due_anew
    });
    if may_append && append(cx, buffer, copies).await? {
        return Ok(());
    }
    let written = checkpoint(cx, buffer, copies, generation, end).await;
    written.inspect_err(|_| cx.fail(Failure::Log))
}

/// Writes both copies anew, which mends any bad sector in them.
pub(super) async fn renew<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>) -> IoResult {
    let generation = cx.with(|Core { env, shadow, .. }, _| {
        shadow.is_due_anew = true;
        env.commits.position().epoch.generation
    });
    follow_commit(cx, buffer, generation, Mark::Commit).await
}

/// Saves the maps of a volume that can no longer commit, since its cache device may have died.
pub(super) async fn save_after_failure<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>) {
    let generation = cx.with(|Core { env, shadow, .. }, _| {
        let is_due = !env.can_commit() && !shadow.closed;
        shadow.closed |= is_due;
        is_due.then_some(env.commits.position().epoch.generation)
    });
    if let Some((copies, generation)) = cx.plan().shadow().zip(generation) {
        // The volume has failed already.
        let _ = checkpoint(cx, buffer, copies, generation, Mark::Stop).await;
    }
}

/// Adds what has changed to each copy that is whole. False if it takes a checkpoint instead.
async fn append<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    copies: [DiskSector; 2],
) -> IoResult<bool> {
    let (has_homes, has_lost) = cx.with(|core, _| {
        let has_homes = core.homes.next_for_shadow(HomeId(0), false).is_some();
        (has_homes, core.env.lost.take_unshadowed())
    });
    if !has_homes && !has_lost {
        return Ok(true);
    }
    let mut pass = ShadowPass::new(false, has_lost, 0);
    let count = pass.fill(cx, buffer);
    let (mut next, is_ahead) = cx.with(|core, _| (core.shadow.next, core.homes.changed() > 0));
    let fits = |first: &u32| first.saturating_add(count) <= cx.plan().shadow_blocks();
    if !pass.is_done() || !next.iter().flatten().all(fits) {
        return Ok(false);
    }
    // The journal's flush has covered only the homes of its own transaction.
    if is_ahead {
        io::flush_disk(cx).await?;
    }
    for (next, copy) in next.iter_mut().zip(copies) {
        if let Some(first) = *next {
            let written = write(cx, buffer, copy, (first, first, count), Mark::Commit).await;
            *next = written.ok().map(|()| first.saturating_add(count));
        }
    }
    cx.with(|core, _| core.shadow.next = next);
    io::flush_disk(cx).await.map(|()| next != [None; 2])
}

/// Starts a new epoch in each copy. Fails if neither takes it.
async fn checkpoint<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    copies: [DiskSector; 2],
    generation: u64,
    end: Mark,
) -> IoResult {
    let (mut cached, mut from) = (0u32, HomeId(0));
    while let Some(home) = cx.with(|_, layout| layout.next_cached_home(from)) {
        (cached, from) = (cached.saturating_add(1), successor(home));
    }
    let nonce = cx.platform().random();
    let old = cx.with(
        |Core {
             env, homes, shadow, ..
         },
         _| {
            homes.clear_unshadowed();
            env.lost.take_unshadowed();
            let next = shadow.epoch.generation.saturating_add(1);
            shadow.epoch = Epoch {
                generation: next.max(generation.saturating_add(1).saturating_mul(GENERATION_STEP)),
                nonce,
            };
            (shadow.lists_cached, shadow.is_due_anew) = (false, false);
            shadow.next
        },
    );
    let (mut next, mut order) = ([None; 2], [0, 1]);
    // The only whole copy is overwritten last.
    if matches!(old, [Some(_), None]) {
        order.reverse();
    }
    let runs_each = cx.plan().most_cached_runs().checked_div(cached);
    let pass = ShadowPass::new(true, true, runs_each.unwrap_or(1));
    for index in order {
        if let Some((next, &copy)) = next.get_mut(index).zip(copies.get(index)) {
            *next = write_checkpoint(cx, buffer, copy, pass, end).await?;
        }
    }
    cx.with(|core, _| core.shadow.next = next);
    (next != [None; 2]).then_some(()).ok_or(IoError)
}

/// Writes a checkpoint to one copy, and makes it durable. Returns its length, unless a write
/// failed.
async fn write_checkpoint<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    copy: DiskSector,
    mut pass: ShadowPass,
    end: Mark,
) -> IoResult<Option<u32>> {
    let mut index = 0u32;
    while !pass.is_done() {
        let count = pass.fill(cx, buffer);
        let mark = if pass.is_done() { end } else { Mark::More };
        if pass.is_done() {
            cx.with(|core, _| core.shadow.lists_cached |= pass.has_listed);
            io::flush_disk(cx).await?;
        }
        if write(cx, buffer, copy, (0, index, count), mark)
            .await
            .is_err()
        {
            return Ok(None);
        }
        index = index.saturating_add(count);
    }
    io::flush_disk(cx).await.map(|()| Some(index))
}

/// Seals `count` blocks of the buffer, and writes them from block `index` of a copy on. Their
/// transaction starts at block `first`, and the last is marked `end`.
async fn write<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    copy: DiskSector,
    (first, index, count): (u32, u32, u32),
    end: Mark,
) -> IoResult {
    let (uuid, epoch) = cx.with(|core, _| (core.env.commits.uuid(), core.shadow.epoch));
    let (last, mut next) = (index.saturating_add(count), index);
    (last <= cx.plan().shadow_blocks())
        .then_some(())
        .ok_or(IoError)?;
    for block in buffer.head().chunks_exact_mut(BLOCK.size()) {
        let index = next;
        next = next.saturating_add(1);
        if index < last {
            let mark = if next == last { end } else { Mark::More };
            let label = Label {
                uuid,
                epoch,
                index,
                first,
                mark,
            };
            label.seal_as(block, SHADOW_MAGIC);
        }
    }
    let (to, len) = (copy + BLOCK.times(index.into()), BLOCK.times(count.into()));
    let written = io::write(cx, to, len, Data::Buffer(&*buffer, Sectors::ZERO)).await;
    if written.is_err() && !cx.with(|core, _| core::mem::replace(&mut core.shadow.told, true)) {
        cx.degrade(Event::UnwritableCopy("shadow"));
    }
    written
}
