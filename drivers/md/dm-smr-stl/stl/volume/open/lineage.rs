// SPDX-License-Identifier: GPL-2.0

//! Moves a volume on to a new moment, and to a new UUID.
//!
//! Either takes two *rounds*, each of which writes every copy of the superblock, the cache device's
//! first. The first round gives the new value and names the old one, so that a power cut leaves
//! copies that still go together. The second drops the old one, so that no copy of a device from
//! before passes any longer. Nothing is served in between.

use crate::stl::base::{IoResult, ZoneId};
use crate::stl::format::superblock::{Name, Superblock};
use crate::stl::io;
use crate::stl::platform::Platform;
use crate::stl::probe::{Copies, Pairing};
use crate::stl::runtime::{BufferOf, Cx, Runtime};
use crate::stl::volume::superblocks::revise_superblocks;

/// Writes the superblocks of a start that has written its checkpoint.
pub(super) async fn revise<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &mut Superblock,
    good: Copies,
    name: Option<Name>,
    pairing: Pairing,
) -> IoResult {
    let moves = can_move(cx);
    if moves {
        superblock.moment = match pairing {
            // The disk's copies may differ, and the next moment can name only one of them.
            Pairing::Moving(unfinished) => unfinished,
            _ => superblock.moment.next(cx.platform().random()),
        };
    }
    round(cx, buffer, superblock, good, name).await?;
    if moves && matches!(pairing, Pairing::Moving(_)) {
        superblock.moment = superblock.moment.next(cx.platform().random());
        rewrite(cx, buffer, superblock).await?;
    }
    if superblock.former_uuid.take().is_some() || moves {
        superblock.moment = superblock.moment.settled();
        rewrite(cx, buffer, superblock).await?;
    }
    Ok(())
}

/// Whether the volume has a cache device, and a disk that can follow it to a new moment.
pub(super) fn can_move<R: Runtime>(cx: &Cx<'_, R>) -> bool {
    let shape = &cx.plan().shape;
    let is_writable = |zone| io::with_zones(cx, |zones| zones.is_writable(ZoneId(zone)));
    shape.cache_dev.is_some() && (!shape.has_zoned_superblocks() || (0..2).all(is_writable))
}

/// A round that raises the revision, for a volume whose copies are all as good as each other.
pub(crate) async fn rewrite<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &mut Superblock,
) -> IoResult {
    if cx.plan().shape.cache_dev.is_none() {
        superblock.revision = superblock.revision.saturating_add(1);
    }
    round(cx, buffer, superblock, [false; 4], None).await
}

/// [`revise_superblocks`], which leaves `superblock` as it was written.
async fn round<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &mut Superblock,
    good: Copies,
    name: Option<Name>,
) -> IoResult {
    revise_superblocks(cx, buffer, *superblock, good, name, false).await?;
    let name = name.unwrap_or(superblock.name);
    let upgraded = !core::mem::replace(&mut superblock.bears_bad_sectors, true);
    let raised = upgraded || name != superblock.name || cx.plan().shape.cache_dev.is_some();
    superblock.revision = superblock.revision.saturating_add(raised.into());
    superblock.name = name;
    Ok(())
}
