// SPDX-License-Identifier: GPL-2.0

//! What each mirror has of the journal: notes what it lacks, and mends it from the other.

use super::reader::{BlockReader, Mirror, MIRRORS};
use super::{medium, superblocks};
use crate::stl::base::{Event, IoResult};
use crate::stl::format::block::Epoch;
use crate::stl::io;
use crate::stl::map::Position;
use crate::stl::platform::Platform;
use crate::stl::runtime::{BufferOf, Core, Cx, Runtime};

/// Notes that a mirror lacks some of the epoch, so that the committer writes a checkpoint.
pub(super) fn note_bad_mirror<R: Runtime>(cx: &Cx<'_, R>, mirror: Mirror) {
    cx.with(|core, _| *mirror.pick(core.findings.mirrors.each_mut()) = false);
}

/// Sees to it that a durable transaction, which ends at `end`, cannot be lost in silence. If a
/// mirror has `missed` some of it, that takes a floor.
async fn vouch<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    end: Position,
    missed: [bool; 2],
) -> IoResult {
    if !missed.contains(&true) {
        return Ok(());
    }
    if cx.plan().shape.has_zoned_superblocks() {
        // A superblock's zone is active in place of that mirror's.
        for mirror in MIRRORS.into_iter().filter(|mirror| mirror.pick(missed)) {
            medium::close_mirror(cx, mirror.pick(cx.plan().mirrors)).await?;
        }
    }
    superblocks::raise_floor(cx, buffer, end).await
}

/// Ends a transaction that is durable up to `end`, and tells the operator if it has changed how
/// many mirrors are good.
pub(super) async fn settle<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    end: Position,
    checkpoint: bool,
) -> IoResult {
    let missed = cx.with(|core, _| core.redundancy.missed);
    vouch(cx, buffer, end, missed).await?;
    let were_good = cx.with(
        |Core {
             findings,
             redundancy,
             ..
         },
         _| {
            let before = findings.mirrors;
            if checkpoint {
                findings.mirrors = [true; 2];
                redundancy.end_checkpoint();
            }
            let ([first, second], [first_missed, second_missed]) = (findings.mirrors, missed);
            findings.mirrors = [first && !first_missed, second && !second_missed];
            if !cx.plan().is_log_zoned() {
                redundancy.missed = [false; 2];
            }
            !before.contains(&false)
        },
    );
    match (were_good, missed.contains(&true)) {
        (true, true) => cx.degrade(Event::UnwritableCopy("journal")),
        (false, false) if checkpoint => cx.platform().notify(Event::Mended),
        _ => {}
    }
    Ok(())
}

/// Gives both mirrors the checkpoint that was replayed, since the next checkpoint overwrites the
/// only other one. If a transaction follows it, they have it already, or the floor is above it.
pub(crate) async fn mend_checkpoint<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    let end @ Position { uuid, epoch, index } = cx.with(|core, _| core.env.commits.position());
    let Some(last) = index.checked_sub(1) else {
        return Ok(());
    };
    let mut reader = BlockReader::new(cx, buffer, uuid).up_to(index);
    if matches!(reader.find(epoch, last).await, Ok(Some(block)) if block.label.first > 0) {
        return Ok(());
    }
    let (mut broken, mut missed) = ([true; 2], [false; 2]);
    if cx.plan().is_log_zoned() {
        // A mirror in zones is written anew, which takes another that is whole.
        let [first, second] = reader.are_whole(epoch, index).await;
        broken = [second && !first, first && !second];
        reader.forget();
    }
    for mirror in MIRRORS.into_iter().filter(|mirror| mirror.pick(broken)) {
        let start = mirror.pick(cx.plan().mirrors);
        let mut whole = medium::empty_half(cx, start, epoch.generation)
            .await
            .is_ok();
        for index in 0..index {
            whole = whole
                && (reader.has(mirror, epoch, index).await
                    || reader.copy_to(mirror, epoch, index).await?);
        }
        *mirror.pick(missed.each_mut()) = !whole;
    }
    if missed.contains(&true) {
        io::flush(cx).await?;
    }
    vouch(cx, buffer, end, missed).await
}

/// Where the blocks end that both mirrors should have, of an epoch that ends at `end`. Unless it is
/// `clean`, a crash may have left its last transaction in one.
pub(super) async fn settled_end<R: Runtime>(
    reader: &mut BlockReader<'_, R>,
    epoch: Epoch,
    end: u32,
    clean: bool,
) -> u32 {
    if clean {
        return end;
    }
    match reader.find(epoch, end.saturating_sub(1)).await {
        Ok(Some(last)) if last.label.first > 0 => last.label.first,
        _ => end,
    }
}

/// Whether each mirror has all that was replayed.
pub(crate) async fn whole_mirrors<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    clean: bool,
) -> [bool; 2] {
    let Position { uuid, epoch, index } = cx.with(|core, _| core.env.commits.position());
    let mut reader = BlockReader::new(cx, buffer, uuid).up_to(index);
    let end = settled_end(&mut reader, epoch, index, clean).await;
    reader.are_whole(epoch, end).await
}
