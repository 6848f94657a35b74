// SPDX-License-Identifier: GPL-2.0

//! Scrubs the metadata: reads every copy of all that a start would read, and mends what is bad.
//!
//! The committer does this between its other duties, a step at a time. So nothing that is being
//! read can change, and a flush waits for no more than one step.

use super::commit::commit_to_mend;
use super::mirrors::{note_bad_mirror, settled_end};
use super::reader::{BlockReader, MIRRORS};
use super::superblocks::read_revision;
use crate::stl::base::{Event, IoResult, Sectors, BLOCK};
use crate::stl::format::block::Mark;
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::platform::Wake;
use crate::stl::runtime::{BufferOf, Core, Cx, Runtime, Scrub, ScrubStage};

/// Takes the next step, if a scrub of the metadata is running.
pub(super) async fn step<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>, writable: bool) {
    let Some(mut scrub) = cx.with(|core, _| core.scrub_at(ScrubStage::Metadata)) else {
        return;
    };
    if scrub.total.is_zero() {
        check_superblocks(cx, buffer, &mut scrub, writable).await;
        check_other_half(cx, buffer, &mut scrub).await;
    }
    let mut result = check_blocks(cx, buffer, &mut scrub, writable).await;
    if result.is_ok() && scrub.done >= scrub.total {
        if writable {
            result = mend(cx, buffer).await;
        }
        if writable && result.is_ok() {
            result = super::shadow::renew(cx, buffer).await;
        }
        if scrub.with_data {
            (scrub.done, scrub.total) = (Sectors::ZERO, cx.plan().capacity());
            scrub.stage = ScrubStage::Data;
        } else {
            scrub.stage = ScrubStage::Done;
        }
    }
    if result.is_err() {
        scrub.stage = ScrubStage::Failed;
    }
    cx.with(|core, _| {
        core.scrub.advance(&scrub);
        core.env.sleepers.wake_waiting();
    });
}

/// Counts a bad copy. The operator hears of the first.
fn found<R: Runtime>(cx: &Cx<'_, R>, scrub: &mut Scrub, what: &'static str) {
    if scrub.bad_copies == 0 {
        cx.degrade(Event::BadCopy(what));
    }
    scrub.bad_copies = scrub.bad_copies.saturating_add(1);
}

async fn check_superblocks<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    scrub: &mut Scrub,
    writable: bool,
) {
    // Under a read-only table the two devices may differ, as a power cut left them.
    let current = cx.with(|core, _| core.redundancy.superblock().map(|it| it.revision));
    let least = current.filter(|_| writable).or(Some(0));
    for copy in 0..cx.plan().superblocks().count() {
        if read_revision(cx, buffer, copy).await < least {
            found(cx, scrub, "superblock");
            cx.with(|Core { findings, .. }, _| {
                if let Some(good) = findings.superblocks.get_mut(copy) {
                    *good = false;
                }
            });
        }
    }
}

/// A start must be able to read block 0 of the other half, to know that it is the older.
async fn check_other_half<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>, scrub: &mut Scrub) {
    let Position { uuid, epoch, .. } = cx.with(|core, _| core.env.commits.position());
    let mut reader = BlockReader::new(cx, buffer, uuid).up_to(1);
    // In zones it is empty, or could not be reset.
    for mirror in MIRRORS
        .into_iter()
        .take(if cx.plan().is_log_zoned() { 0 } else { 2 })
    {
        if reader.read(mirror, epoch.generation ^ 1, 0).await.is_err() {
            found(cx, scrub, "log");
            note_bad_mirror(cx, mirror);
        }
    }
}

/// Reads the next blocks of the epoch in both mirrors, up to the first that is bad in either.
///
/// A checkpoint does not send the scrub back to the start, so it ends however busy the volume is.
async fn check_blocks<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    scrub: &mut Scrub,
    writable: bool,
) -> IoResult {
    let (Position { uuid, epoch, index }, clean) =
        cx.with(|core, _| (core.env.commits.position(), core.findings.clean));
    let mut reader = BlockReader::new(cx, buffer, uuid).up_to(index);
    let end = settled_end(&mut reader, epoch, index, writable || clean).await;
    let (first, before) = (scrub.done.count(BLOCK) as u32, scrub.bad_copies);
    scrub.total = BLOCK.times(end.into());
    scrub.done = scrub.done.min(scrub.total);
    for index in first..end.min(first.saturating_add(reader.blocks_at_once())) {
        for mirror in MIRRORS {
            // A mirror that is known to be bad is about to be written anew.
            let doomed = writable && !cx.with(|core, _| mirror.pick(core.findings.mirrors));
            if doomed || reader.has(mirror, epoch, index).await {
                continue;
            }
            found(cx, scrub, "log");
            let in_place = writable && !cx.plan().is_log_zoned();
            if in_place && reader.copy_to(mirror, epoch, index).await == Ok(true) {
                io::flush(cx).await?;
            } else {
                note_bad_mirror(cx, mirror);
            }
        }
        scrub.done += BLOCK;
        if scrub.bad_copies != before {
            break;
        }
    }
    Ok(())
}

/// Writes a checkpoint if any copy is still bad, and one to the other half if a mirror stays so.
async fn mend<R: Runtime>(cx: &Cx<'_, R>, buffer: &mut BufferOf<R>) -> IoResult {
    for is_first in [true, false] {
        let findings = cx.with(|core, _| core.findings);
        if findings.mirrors.contains(&false) || (is_first && findings.superblocks.contains(&false))
        {
            commit_to_mend(cx, buffer, Mark::Commit).await?;
        }
    }
    Ok(())
}
