// SPDX-License-Identifier: GPL-2.0

//! Whose a device is: its superblocks, or what stands in their place.

use super::survey::check_geometry;
use super::{pairing, Pairing, Scratch, SCRATCH};
use crate::stl::base::{Device, DiskSector, Error, PartnerError, Sectors, ZoneId, BLOCK};
use crate::stl::format::signature;
use crate::stl::format::superblock::{Decoded, Superblock, UNFINISHED};
use crate::stl::plan::{Shape, BLANK_AREA};
use crate::stl::platform::{Condition, Platform, Task, ZoneReport};

const UNREADABLE: Error = Error::Io("reading the superblock");
const CORRUPT: Error =
    Error::Damaged("no superblock has a valid checksum ('smradm repair' can rebuild them)");

/// What stands in a superblock's place.
#[derive(Clone, Copy)]
#[allow(clippy::large_enum_variant)] // There is no heap to put it on.
enum Owner {
    Ours(Superblock),
    Foreign(&'static str),
    /// It may have been ours.
    Bad(Error),
    None,
}

impl Owner {
    fn superblock(&self) -> Option<&Superblock> {
        match self {
            Self::Ours(superblock) => Some(superblock),
            _ => None,
        }
    }
}

/// What was read where a superblock belongs. An [`Owner`] is large, so it is made apart from the
/// I/O.
#[derive(Clone, Copy)]
enum Reading<'a> {
    Unwritten,
    Unreadable,
    Block(DiskSector, &'a [u8]),
}

impl Reading<'_> {
    #[inline(never)]
    fn owner(self) -> Result<Owner, Error> {
        let ((device, sector), block) = match self {
            Self::Unwritten => return Ok(Owner::None),
            Self::Unreadable => return Ok(Owner::Bad(UNREADABLE)),
            Self::Block(at, block) => (at.locate(), block),
        };
        Ok(match Superblock::decode(device, block)? {
            Decoded::Found(superblock) => Owner::Ours(superblock),
            Decoded::Corrupt => Owner::Bad(CORRUPT),
            Decoded::Absent if sector == 0 => {
                signature::identify(block).map_or(Owner::None, Owner::Foreign)
            }
            Decoded::Absent => Owner::None,
        })
    }
}

async fn condition<P: Platform>(platform: &P, zone: ZoneId) -> Result<Condition, Error> {
    let mut report = [ZoneReport::default()];
    let reported = platform.report(Task::CONTROL, zone, &mut report).await;
    reported.map_err(|_| Error::Io("reporting zones"))?;
    let [ZoneReport { condition, .. }] = report;
    Ok(condition)
}

async fn read<'a, P: Platform>(
    platform: &P,
    scratch: &'a mut Scratch<P>,
    at: DiskSector,
) -> Result<Reading<'a>, Error> {
    if at.locate().0 == Device::Disk && platform.geometry().zones() > 0 {
        let zone = ZoneId(at.offset().count(platform.geometry().zone_size) as u32);
        match condition(platform, zone).await? {
            Condition::Empty => return Ok(Reading::Unwritten),
            Condition::Partial(written) if written < BLOCK => return Ok(Reading::Unwritten),
            _ => {}
        }
    }
    let block = scratch.read(platform, at, BLOCK).await;
    Ok(block.map_or(Reading::Unreadable, |block| Reading::Block(at, block)))
}

/// The disk's newer good superblock, and which copies equal it. `None` if there is no trace of any.
pub(super) async fn read_disk<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    shape: &Shape,
) -> Result<Option<(Superblock, [bool; 2])>, Error> {
    let first = read(platform, scratch, DiskSector(0)).await?.owner()?;
    if let Owner::Foreign(what) = first {
        return Err(Error::Foreign(what));
    }
    let [_, second] = first_shape(&first, shape).superblocks();
    newer(&first, read(platform, scratch, second).await?)
}

/// The shape that places the second superblock. A copy on a disk with more conventional zones has
/// it where the original did.
fn first_shape<'a>(first: &'a Owner, found: &'a Shape) -> &'a Shape {
    let finished = first.superblock().filter(|it| it.revision != UNFINISHED);
    let recorded = finished.map(|it| &it.plan.shape).filter(|recorded| {
        recorded.unshingled.is_none()
            && recorded.zone_size == found.zone_size
            && recorded.conventional < found.conventional
    });
    recorded.unwrap_or(found)
}

#[inline(never)]
fn newer(first: &Owner, second: Reading<'_>) -> Result<Option<(Superblock, [bool; 2])>, Error> {
    let marks = [first, &second.owner()?];
    let best = match marks {
        [Owner::Ours(a), Owner::Ours(b)] if !a.is_of_same_volume(b) && a.revision != UNFINISHED => {
            return Err(Error::Damaged("the superblocks are of different volumes"));
        }
        [Owner::Ours(a), Owner::Ours(b)] if b.revision > a.revision => b,
        [Owner::Ours(only), _] | [_, Owner::Ours(only)] => only,
        [_, Owner::Bad(UNREADABLE)] => return Err(UNREADABLE),
        [Owner::Bad(error), _] | [_, Owner::Bad(error)] => return Err(*error),
        _ => return Ok(None),
    };
    Ok(Some((*best, marks.map(|m| m.superblock() == Some(best)))))
}

/// Fails unless a cache device of this size is the volume's, and of the disk's moment. Says which of
/// its copies are current.
pub(super) async fn match_cache<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    superblock: &Superblock,
    size: Sectors,
) -> Result<([bool; 2], Pairing), Error> {
    let addresses = superblock
        .plan
        .shape
        .cache_superblocks()
        .unwrap_or_default();
    let mut current = [false; 2];
    let mut newest = None;
    let mut outcome = Err(PartnerError::Unmarked(superblock.uuid).into());
    for (current, at) in current.iter_mut().zip(addresses) {
        if at + BLOCK > DiskSector::CACHE_DEV + size || !at.offset().remainder(BLOCK).is_zero() {
            continue;
        }
        match &read(platform, scratch, at).await?.owner()? {
            Owner::Ours(found) if found.is_of_same_volume(superblock) => {
                *current = found == superblock;
                if newest < Some(found.revision) {
                    newest = Some(found.revision);
                    outcome = pairing::judge(superblock, found).map_err(Error::from);
                }
            }
            // Blanking a device leaves the second copy of its earlier volume.
            Owner::Ours(found) if at == DiskSector::CACHE_DEV => {
                let (found, expected) = (found.uuid, Some(superblock.uuid));
                return Err(PartnerError::Wrong { found, expected }.into());
            }
            Owner::Foreign(what) => return Err(PartnerError::Foreign(what).into()),
            Owner::Bad(UNREADABLE) if newest.is_none() => outcome = Err(UNREADABLE),
            _ => {}
        }
    }
    let pairing = outcome?;
    check_unclaimed(platform, scratch, size)
        .await
        .map(|()| (current, pairing))
}

/// Fails if another program has marked a cache device behind its first block, as md does.
async fn check_unclaimed<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    size: Sectors,
) -> Result<(), Error> {
    match find_claim(platform, scratch, DiskSector::CACHE_DEV, size).await {
        Some(at) => Err(PartnerError::Overwritten(at.locate().1).into()),
        None => Ok(()),
    }
}

/// The same of a write-anywhere disk, which is as easily taken for an ordinary one.
pub(super) async fn check_disk_unclaimed<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
) -> Result<(), Error> {
    let ordinary = platform.geometry().zone_size.is_zero();
    if ordinary
        && find_claim(platform, scratch, DiskSector(0), BLANK_AREA)
            .await
            .is_some()
    {
        return Err(Error::Unsuitable(
            "another program has written to its first MiB since it held this volume",
        ));
    }
    Ok(())
}

/// Any data in the blank area behind a device's superblock. A bad block there harms nothing, and
/// hides no other.
async fn find_claim<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    device: DiskSector,
    size: Sectors,
) -> Option<DiskSector> {
    let (mut at, end) = (device + BLOCK, device + BLANK_AREA.min(size));
    let mut len = end - at;
    while at < end {
        match find_data(platform, scratch, at, len.min(end - at)).await {
            Ok(Some(found)) => return Some(found),
            Err(_) if len > BLOCK => len = BLOCK,
            Ok(None) | Err(_) => at += len,
        }
    }
    None
}

/// Fails unless a cache device of this size may be formatted.
pub(super) async fn check_cache_blank<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    size: Sectors,
) -> Result<(), Error> {
    let start = DiskSector::CACHE_DEV;
    let reading = read(platform, scratch, start).await?;
    let begun = match &reading.owner()? {
        Owner::Ours(found) if found.revision == UNFINISHED => true,
        Owner::Ours(found) => {
            let (found, expected) = (found.uuid, None);
            return Err(PartnerError::Wrong { found, expected }.into());
        }
        Owner::Foreign(what) => return Err(PartnerError::Foreign(what).into()),
        Owner::Bad(UNREADABLE) => return Err(UNREADABLE),
        Owner::Bad(_) | Owner::None => false,
    };
    if begun {
        return check_unclaimed(platform, scratch, size).await;
    }
    match find_data(platform, scratch, start, size).await? {
        Some(at) => Err(PartnerError::HasData(at.locate().1).into()),
        None => Ok(()),
    }
}

/// The first sector that is not zeros, of those that must be in a blank area of this size.
pub(super) async fn find_data<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    mut at: DiskSector,
    size: Sectors,
) -> Result<Option<DiskSector>, Error> {
    let end = at + BLANK_AREA.min(size);
    while at < end {
        let len = SCRATCH.min(end - at);
        let bytes = scratch.read(platform, at, len).await;
        let bytes = bytes.ok_or(Error::Io("reading the first MiB"))?;
        if let Some(position) = bytes.iter().position(|&byte| byte != 0) {
            return Ok(Some(at + Sectors::from_bytes(position as u64)));
        }
        at += len;
    }
    Ok(None)
}

/// The superblock of the volume on a disk, if it has one. It takes a few requests, checks
/// nothing else, and needs no cache device.
pub async fn identify<P: Platform>(platform: &P) -> Result<Option<Superblock>, Error> {
    let geometry = platform.geometry();
    check_geometry(geometry)?;
    if (1..3).contains(&geometry.zones()) {
        return Ok(None);
    }
    let mut scratch = Scratch::new(platform, SCRATCH)?;
    let first = read(platform, &mut scratch, DiskSector(0))
        .await?
        .owner()?
        .superblock()
        .copied();
    if let Some(first) = first.filter(|superblock| superblock.revision != UNFINISHED) {
        check_disk_unclaimed(platform, &mut scratch).await?;
        // A first copy that cannot be written stays behind, perhaps with another plan.
        let [_, at] = first.plan.shape.superblocks();
        let second = read(platform, &mut scratch, at).await;
        return Ok(Some(match second.and_then(Reading::owner) {
            Ok(Owner::Ours(it)) if it.is_of_same_volume(&first) && it.revision > first.revision => {
                it
            }
            _ => first,
        }));
    }
    let mut shape = Shape {
        zone_size: geometry.zone_size,
        unshingled: geometry.zone_size.is_zero().then_some(Sectors::ZERO),
        ..Shape::default()
    };
    let mut zones = 0..geometry.zones();
    'report: while !zones.is_empty() {
        for report in scratch.report(platform, &mut zones).await? {
            if report.condition != Condition::Conventional {
                break 'report;
            }
            shape.conventional = shape.conventional.saturating_add(1);
        }
    }
    let found = read_disk(platform, &mut scratch, &shape).await?;
    let found = found.map(|(superblock, _)| superblock);
    if found.is_some() {
        check_disk_unclaimed(platform, &mut scratch).await?;
    }
    Ok(found.filter(|superblock| superblock.revision != UNFINISHED))
}

/// The superblock of the volume whose cache device has these first and last whole blocks.
pub fn identify_cache_dev(first: &[u8], last: &[u8]) -> Result<Option<Superblock>, Error> {
    let decoded = match Superblock::decode(Device::Cache, first)? {
        Decoded::Absent if signature::identify(first).is_some() => Decoded::Absent,
        Decoded::Absent | Decoded::Corrupt => Superblock::decode(Device::Cache, last)?,
        found => found,
    };
    Ok(match decoded {
        Decoded::Found(superblock) => Some(superblock),
        Decoded::Absent | Decoded::Corrupt => None,
    })
}
