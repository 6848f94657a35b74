// SPDX-License-Identifier: GPL-2.0

//! Checks that both mirrors have what was replayed, and mends one from the other.

use super::medium;
use super::reader::{BlockReader, MIRRORS};
use crate::stl::base::IoResult;
use crate::stl::map::Position;
use crate::stl::runtime::{BufferOf, Cx, Runtime};

/// Gives both mirrors the checkpoint that was replayed, since the next checkpoint overwrites the
/// only other one. If a transaction follows it, they have it already.
pub(crate) async fn mend_checkpoint<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
) -> IoResult {
    let Position { uuid, epoch, index } = cx.with(|core, _| core.env.commits.position());
    let Some(last) = index.checked_sub(1) else {
        return Ok(());
    };
    let mut reader = BlockReader::new(cx, buffer, uuid);
    if matches!(reader.find(epoch, last).await, Ok(Some(block)) if block.label.first > 0) {
        return Ok(());
    }
    let mut broken = [true; 2];
    if cx.plan().is_log_zoned() {
        // A mirror in zones is written anew, which takes another that is whole.
        let [first, second] = reader.are_whole(epoch, index).await;
        broken = [second && !first, first && !second];
        reader.forget();
    }
    for mirror in MIRRORS.into_iter().filter(|mirror| mirror.pick(broken)) {
        medium::empty_half(cx, mirror.pick(cx.plan().mirrors), epoch.generation).await?;
        for index in 0..=last {
            reader.mend(mirror, epoch, index).await?;
        }
    }
    Ok(())
}

/// Whether each mirror has all that was replayed. A crash may leave the last transaction in one.
pub(crate) async fn whole_mirrors<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    clean: bool,
) -> [bool; 2] {
    let Position { uuid, epoch, index } = cx.with(|core, _| core.env.commits.position());
    let mut reader = BlockReader::new(cx, buffer, uuid);
    let end = match reader.find(epoch, index.saturating_sub(1)).await {
        Ok(Some(last)) if !clean && last.label.first > 0 => last.label.first,
        _ => index,
    };
    reader.are_whole(epoch, end).await
}
