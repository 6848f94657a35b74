// SPDX-License-Identifier: GPL-2.0

//! Moves a volume on to a new moment, and to a new UUID.
//!
//! Either takes two *rounds*, each of which writes every copy of the superblock, the cache device's
//! first. The first round gives the new value and names the old one, so that a power cut leaves
//! copies that still go together. The second drops the old one, so that no copy of a device from
//! before passes any longer. Nothing is served in between.

use crate::stl::base::{Device, DiskSector, IoError, IoResult, Sectors, ZoneId, BLOCK};
use crate::stl::format::superblock::{Decoded, Name, Superblock};
use crate::stl::platform::{Buffer, Platform};
use crate::stl::probe::{Copies, Pairing};
use crate::stl::runtime::{BufferOf, Cx, Runtime};
use crate::stl::volume::superblocks::revise_superblocks;
use crate::stl::{io, journal};

/// Writes the superblocks of a start that has written its checkpoint.
pub(super) async fn revise<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &mut Superblock,
    good: Copies,
    name: Option<Name>,
    pairing: Pairing,
) -> IoResult {
    let moves = cx.plan().shape.cache_dev.is_some();
    if moves {
        superblock.moment = match pairing {
            // The disk's copies may differ, and the next moment can name only one of them.
            Pairing::Moving(unfinished) => unfinished,
            _ => superblock.moment.next(cx.platform().random()),
        };
    }
    round(cx, buffer, superblock, good, name).await?;
    if !(moves || superblock.former_uuid.is_some()) || lags(cx, buffer, superblock).await {
        return Ok(());
    }
    if matches!(pairing, Pairing::Moving(_)) {
        superblock.moment = superblock.moment.next(cx.platform().random());
        rewrite(cx, buffer, superblock).await?;
        if lags(cx, buffer, superblock).await {
            return Ok(());
        }
    }
    (superblock.moment, superblock.former_uuid) = (superblock.moment.settled(), None);
    rewrite(cx, buffer, superblock).await
}

/// Moves a volume that has stopped cleanly to a new moment, so that no copy which was made while
/// it ran passes any longer. If that fails, the devices still go together.
pub(crate) async fn mark_stop<R: Runtime>(cx: &Cx<'_, R>) {
    let mut last = settled_superblock(cx);
    let Some(superblock) = &mut last else {
        return;
    };
    if let Some(mut scratch) = cx.with(|core, _| core.scratch.take()) {
        let (buffer, good) = (
            &mut scratch.buffer,
            cx.with(|core, _| core.findings.superblocks),
        );
        let _ = revise(cx, buffer, superblock, good, None, Pairing::Settled).await;
        cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
    }
}

/// The superblock of a volume that can be written, if its disk and cache device are at one moment.
#[inline(never)]
fn settled_superblock<R: Runtime>(cx: &Cx<'_, R>) -> Option<Superblock> {
    cx.plan().shape.cache_dev?;
    cx.with(|core, _| {
        let last = core.redundancy.superblock();
        let settled = last.filter(|it| it.moment.previous == 0);
        settled.filter(|_| core.env.can_commit()).copied()
    })
}

/// How a copy on a device stands to the superblock that was last written.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Bad,
    Unreadable,
    FormerUuid,
    OtherMoment,
    Current,
}

async fn standing<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &Superblock,
    at: DiskSector,
) -> Standing {
    let zone = cx.plan().superblock_zone(at);
    let is_empty = zone.is_some_and(|zone| io::with_zones(cx, |zones| zones.written(zone) < BLOCK));
    if is_empty
        || io::read(cx, at, BLOCK, buffer, Sectors::ZERO)
            .await
            .is_err()
    {
        return if is_empty {
            Standing::Bad
        } else {
            Standing::Unreadable
        };
    }
    compare(superblock, at.locate().0, buffer.head())
}

#[inline(never)]
fn compare(superblock: &Superblock, device: Device, block: &[u8]) -> Standing {
    match &Superblock::decode(device, block) {
        Ok(Decoded::Found(found)) if found.is_of_same_volume(superblock) => {
            if found.uuid != superblock.uuid {
                Standing::FormerUuid
            } else if found.moment.token != superblock.moment.token {
                Standing::OtherMoment
            } else {
                Standing::Current
            }
        }
        _ => Standing::Bad,
    }
}

/// Whether a copy that could not be written needs the old values to stay named. One with the former
/// UUID would be a stranger's. One in a zone is all that is left while the other's zone is reset.
async fn lags<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &Superblock,
) -> bool {
    let mut lags = false;
    for at in cx.plan().superblocks() {
        let in_zone = cx.plan().superblock_zone(at).is_some();
        if in_zone || superblock.former_uuid.is_some() {
            lags |= match standing(cx, buffer, superblock, at).await {
                Standing::FormerUuid => true,
                // What cannot be read now may be readable at the next start.
                Standing::OtherMoment | Standing::Unreadable => in_zone,
                Standing::Bad | Standing::Current => false,
            };
        }
    }
    lags
}

/// Whether the disk's superblocks lie in zones that have both failed.
pub(super) fn is_disk_stuck<R: Runtime>(cx: &Cx<'_, R>) -> bool {
    let is_writable = |zone| io::with_zones(cx, |zones| zones.is_writable(ZoneId(zone)));
    cx.plan().shape.has_zoned_superblocks() && !(0..2).any(is_writable)
}

/// Like [`rewrite`], but also for a disk that has no copy left. A round resets a superblock's zone
/// only while the other is good.
pub(crate) async fn restore<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &mut Superblock,
) -> IoResult {
    rewrite(cx, buffer, superblock).await?;
    if !cx.plan().shape.has_zoned_superblocks() {
        return Ok(());
    }
    for at in cx.plan().shape.superblocks() {
        let standing = standing(cx, buffer, superblock, at).await;
        if !matches!(standing, Standing::Bad | Standing::Unreadable) {
            return Ok(());
        }
    }
    let mut outcome = Err(IoError);
    for at in cx.plan().shape.superblocks() {
        io::make_way(cx, 1).await?;
        if journal::write_superblock(cx, buffer, at).await? {
            outcome = Ok(());
        }
    }
    outcome
}

/// A round that raises the revision, for a volume whose copies are all as good as each other.
pub(super) async fn rewrite<R: Runtime>(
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
    let upgraded = superblock.upgrade();
    let raised = upgraded || name != superblock.name || cx.plan().shape.cache_dev.is_some();
    superblock.revision = superblock.revision.saturating_add(raised.into());
    superblock.name = name;
    Ok(())
}
