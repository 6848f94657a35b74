// SPDX-License-Identifier: GPL-2.0

//! Gets all that can be had of an extent whose read has failed, and lists the rest as lost.
//!
//! The caller's copy gets zeros for what is lost. These rules keep those from being served:
//!
//! - A sector is listed before a copy has zeros for it, and that is durable before the copy is.
//! - A write takes its sectors off the list only after they are written. If zeros have been put in
//!   any copy meanwhile, they may stand for that very write, so it is made again.
//!
//! Nor may a sector be listed that the host has just written. So one block at a time is watched
//! while it is tried: its unit is not written in place, and any other write to it voids the verdict.

use super::copy::CopyError;
use super::idle::is_interrupted;
use crate::stl::base::{await_in_place, Event, Extent, IoError, Sectors};
use crate::stl::io;
use crate::stl::map::{Hit, Lookup};
use crate::stl::platform::{Buffer, Pinned, Platform, Wake};
use crate::stl::runtime::{unpin, BufferOf, Core, Cx, Layout, Runtime, Source};

/// A read that fails is made again in so many parts.
const PARTS: u64 = 16;
/// No more than this is given up at one go, since a drive takes seconds for each sector.
const MAX_LOST: Sectors = Sectors::kib(512);
/// Nor more than this until the next start. So many bad sectors are more likely a failing head,
/// whose data a laboratory could still read.
const MAX_LOST_IN_ALL: Sectors = Sectors::mib(4);

/// Where the host would read the start of an extent. A lost sector gives zeros.
#[inline(never)]
fn find<P: Platform>(core: &mut Core<P>, layout: &mut dyn Layout<P>, mut extent: Extent) -> Lookup {
    if let Some(lost) = core.env.lost.first_in(extent) {
        if lost.start == extent.start {
            core.env.lost.note_substitution();
            return Lookup::Zeros(lost.len);
        }
        extent = Extent::between(extent.start, lost.start);
    }
    match layout.read(&mut core.env, extent) {
        Lookup::Home(len) => match core.locate(extent.first(len)) {
            (len, Source::Disk(at, zone)) => {
                let pinned = Pinned::Zone(zone);
                Lookup::Native(Hit { at, len, pinned })
            }
            (len, Source::Zeros) => Lookup::Zeros(len),
            (_, Source::Lost) => Lookup::Lost,
        },
        found => found,
    }
}

/// Reads and unpins what a layout has `found` at the start of an extent, and salvages that if the
/// read fails. Returns its length.
pub(crate) async fn fetch_or_salvage<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    found: Lookup,
    buffer: &mut BufferOf<R>,
    at: Sectors,
) -> Result<Sectors, CopyError> {
    let part = match (io::fetch(cx, found, buffer, at).await, found) {
        (Ok(len), _) => return Ok(len),
        (Err(_), Lookup::Cache(hit) | Lookup::Native(hit)) => extent.first(hit.len),
        (Err(_), _) => extent.within(cx.plan().params.unit),
    };
    await_in_place!(salvage(cx, part, buffer, at)).map(|()| part.len)
}

/// Reads an extent within one home, as the host would, to offset `at` of a buffer. Sectors that
/// are bad are listed as lost, and those that are listed give zeros. The volume must be writable.
///
/// Fails with [`CopyError::Read`] if the fault is not that of a few sectors, or the list is full.
pub(crate) async fn salvage<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    buffer: &mut BufferOf<R>,
    at: Sectors,
) -> Result<(), CopyError> {
    let substitutions = || cx.with(|core, _| core.env.lost.substitutions());
    let (before, mut lost) = (substitutions(), Extent::default());
    let result = narrow(cx, extent, buffer, at, &mut lost).await;
    if !lost.is_empty() {
        cx.degrade(Event::Lost(lost.start, lost.len));
    }
    if substitutions() != before {
        cx.check_disk().await?;
    }
    if matches!(result, Err(CopyError::Read)) {
        let (home, _) = cx.plan().home_of(extent.start);
        cx.with(|core, _| core.env.cleaner.note_failed_read(home, extent));
    }
    result
}

/// Reads in ever shorter steps where that fails, and in longer ones again after that. `lost` gets
/// the first sector that is given up, and their count.
async fn narrow<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    buffer: &mut BufferOf<R>,
    at: Sectors,
    lost: &mut Extent,
) -> Result<(), CopyError> {
    let block = cx.plan().shape.block;
    let shorter = |len: Sectors| Sectors(len.0 / PARTS).round_down(block).max(block);
    let (mut rest, mut step) = (extent, shorter(extent.len));
    while !rest.is_empty() {
        if is_interrupted(cx) || cx.with(|core, _| core.env.is_halted()) {
            return Err(CopyError::Cancelled);
        }
        let (part, to) = (rest.first(step), at + (rest.start - extent.start));
        if part.len > block {
            let found = cx.with(|core, layout| find(core, layout, part));
            match (io::fetch(cx, found, buffer, to).await, found) {
                (Ok(len), _) => (rest, step) = (rest.after(len), step.times(2).min(extent.len)),
                (Err(_), Lookup::Cache(hit) | Lookup::Native(hit)) => step = shorter(hit.len),
                (Err(_), _) => return Err(CopyError::Read),
            }
            continue;
        }
        match try_block(cx, part, buffer, to).await? {
            Verdict::Read => step = block.times(2),
            Verdict::Rewritten => continue,
            Verdict::Lost => {
                buffer.zero(to, block);
                lost.start = if lost.is_empty() { part } else { *lost }.start;
                lost.len += block;
            }
        }
        rest = rest.after(block);
        if lost.len >= MAX_LOST && !rest.is_empty() {
            return Err(CopyError::Read);
        }
    }
    Ok(())
}

enum Verdict {
    Read,
    /// It could not be read, but the host has written it since.
    Rewritten,
    Lost,
}

/// Reads one block, or lists it.
async fn try_block<R: Runtime>(
    cx: &Cx<'_, R>,
    block: Extent,
    buffer: &mut BufferOf<R>,
    at: Sectors,
) -> Result<Verdict, CopyError> {
    // If the volume halts, nobody waits for the watch to end.
    cx.try_wait(|core, _| core.env.lost.watch(block).then_some(()))
        .await?;
    let found = cx.try_wait(|core, layout| {
        (!layout.is_overwriting(block)).then(|| find(core, layout, block))
    });
    let read = match found.await? {
        Lookup::Cache(hit) | Lookup::Native(hit) => {
            let read = io::read_or_condemn(cx, hit.at, hit.len, buffer, at).await;
            cx.with(|core, layout| unpin(&mut core.env, layout, hit.pinned));
            read
        }
        Lookup::Home(len) | Lookup::Zeros(len) => {
            buffer.zero(at, len);
            Ok(true)
        }
        Lookup::Lost => Err(IoError),
    };
    if read == Ok(false) {
        let verdict = cx.change(|Core { env, .. }, _, thawed| {
            if !env.lost.end_watch() {
                return Ok(Verdict::Rewritten);
            }
            let change = env.transaction(thawed).record();
            let listed = env.lost.added() < MAX_LOST_IN_ALL && env.lost.add(block, change);
            listed.then_some(Verdict::Lost).ok_or(CopyError::Read)
        });
        return verdict.await?;
    }
    cx.with(|Core { env, .. }, _| {
        env.lost.end_watch();
        env.sleepers.wake_waiting();
    });
    (read == Ok(true))
        .then_some(Verdict::Read)
        .ok_or(CopyError::Read)
}
