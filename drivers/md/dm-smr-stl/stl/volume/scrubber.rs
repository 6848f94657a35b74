// SPDX-License-Identifier: GPL-2.0

//! The task that scrubs the data, once the committer has scrubbed the metadata.
//!
//! It reads what the host would, in the volume's order, a chunk at a time. For each it borrows the
//! cleaning buffer, so it also gives way to the cleaner.

use crate::stl::base::{await_in_place, Extent, HostSector, IoError, IoResult, Sectors};
use crate::stl::gc::{self, CopyError};
use crate::stl::io;
use crate::stl::map::{Lookup, Run};
use crate::stl::platform::Platform;
use crate::stl::runtime::{BufferOf, Core, Cx, Layout, Runtime, Scrub, ScrubStage, CHUNK};

/// After a request of the host's, the next chunk waits for so long a silence,
const QUIET_MS: u64 = 100;
/// but no more than so many times.
const MAX_WAITS: u8 = 10;

pub(super) async fn run_scrubber<R: Runtime>(cx: &Cx<'_, R>, writable: bool) {
    let mut requests = 0;
    while let Ok(mut scrub) = cx.try_wait(|core, _| core.scrub_at(ScrubStage::Data)).await {
        if step(cx, &mut scrub, &mut requests, writable).await.is_err() {
            break;
        }
        if scrub.done >= scrub.total {
            scrub.stage = ScrubStage::Done;
        }
        cx.with(|core, _| core.scrub.advance(&scrub));
        cx.pause().await;
    }
    cx.with(|core, _| {
        core.scrub.end(if core.env.has_failed() {
            ScrubStage::Failed
        } else {
            ScrubStage::Cancelled
        });
    });
}

/// Waits for the host to fall silent, if it has made more `requests` since the last chunk.
async fn give_way<R: Runtime>(cx: &Cx<'_, R>, requests: &mut u64) {
    for _ in 0..MAX_WAITS {
        let now = cx.with(|core, _| core.env.requests());
        if core::mem::replace(requests, now) == now {
            break;
        }
        cx.sleep(QUIET_MS).await;
    }
}

/// How much of the start of an extent, within one home, is known to be lost or was never written.
fn nothing_to_read<P: Platform>(core: &Core<P>, layout: &dyn Layout<P>, extent: Extent) -> Sectors {
    if let Some(lost) = core.env.lost.first_in(extent) {
        if lost.start == extent.start {
            return lost.len;
        }
    }
    let Run { len, cached } = layout.lookup(extent);
    let (home, offset) = core.env.plan.home_of(extent.start);
    let mut len = if cached { Sectors::ZERO } else { len };
    for mapping in core.homes.at(home).mappings() {
        len = len.min(mapping.find(offset).err().unwrap_or_default());
    }
    len
}

/// Goes past a run that has nothing to read, or reads a chunk. Fails if the volume halts.
async fn step<R: Runtime>(
    cx: &Cx<'_, R>,
    scrub: &mut Scrub,
    requests: &mut u64,
    writable: bool,
) -> IoResult {
    let (start, plan) = (HostSector(0) + scrub.done, cx.plan());
    let rest = Extent::between(start, plan.home_extent(plan.home_of(start).0).end());
    let (skipped, lost) = cx.with(|core, layout| {
        (
            nothing_to_read(core, layout, rest),
            core.env.lost.first_in(rest),
        )
    });
    if !skipped.is_zero() {
        scrub.done += skipped;
        return Ok(());
    }
    give_way(cx, requests).await;
    let chunk = rest.first(lost.map_or(CHUNK, |lost| CHUNK.min(lost.start - start)));
    let mut buffer = gc::borrow_buffer(cx).await?;
    let mut result = read(cx, chunk, &mut buffer)
        .await
        .map_err(|_| CopyError::Read);
    if result.is_err() && writable {
        result = await_in_place!(mend(cx, chunk, &mut buffer));
    }
    gc::return_buffer(cx, buffer);
    match result {
        Ok(()) => {}
        Err(CopyError::Read) => scrub.unread += chunk.len,
        Err(_) => return Err(IoError),
    }
    scrub.done += chunk.len;
    Ok(())
}

/// Lists the bad sectors of a chunk, and moves its home off them.
async fn mend<R: Runtime>(
    cx: &Cx<'_, R>,
    chunk: Extent,
    buffer: &mut BufferOf<R>,
) -> Result<(), CopyError> {
    await_in_place!(gc::salvage(cx, chunk, buffer, Sectors::ZERO))?;
    if cx.with(|core, _| core.env.lost.first_in(chunk).is_some()) {
        let (home, _) = cx.plan().home_of(chunk.start);
        await_in_place!(gc::rewrite_damaged(cx, home, buffer))?;
    }
    Ok(())
}

/// Reads an extent from where the host would. The data is not kept.
async fn read<R: Runtime>(cx: &Cx<'_, R>, mut rest: Extent, buffer: &mut BufferOf<R>) -> IoResult {
    while !rest.is_empty() {
        let len = match cx.with(|core, layout| layout.read(&mut core.env, rest)) {
            Lookup::Home(len) => {
                io::read_home(cx, rest.first(len), buffer, Sectors::ZERO).await?;
                len
            }
            found => io::fetch(cx, found, buffer, Sectors::ZERO).await?,
        };
        rest = rest.after(len);
    }
    Ok(())
}
