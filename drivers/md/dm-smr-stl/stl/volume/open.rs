// SPDX-License-Identifier: GPL-2.0

//! Starts a volume: formats a blank disk, or recovers the maps of a used one.
//!
//! Nothing is written until all has been read and found sound. A writable start then writes a
//! checkpoint, so that what it recovered is durable in both mirrors, and nothing that it left
//! behind can be recovered by a later one.

mod lineage;
mod rehouse;

pub(super) use lineage::{mark_stop, restore};

use super::superblocks::{self, revise_superblocks};
use crate::stl::base::{
    await_in_place, DiskSector, Error, Event, HomeId, HostSector, Id, IoResult, PartnerError, Uuid,
    ZoneId,
};
use crate::stl::format::block::Mark;
use crate::stl::format::superblock::Superblock;
use crate::stl::map::Position;
use crate::stl::platform::{Condition, Platform, ZoneReport};
use crate::stl::probe::{examine, Findings, Found, Pairing, Scratch};
use crate::stl::runtime::{BufferOf, Cx, Runtime};
use crate::stl::{io, journal};
use lineage::revise;

pub(super) async fn open<R: Runtime>(
    cx: &Cx<'_, R>,
    scratch: &mut Scratch<R::P>,
    writable: bool,
) -> Result<(), Error> {
    let (platform, config, length) = (cx.platform(), cx.runtime().config(), cx.plan().capacity());
    let found = examine(platform, scratch, config, length, writable).await?;
    let (mut superblock, good, pairing) = match found {
        Found::Volume(superblock, good, pairing) => (superblock, good, pairing),
        Found::Blank(plan, begun) => {
            // A cut may bring back a superblock of the earlier attempt, so that must still fit.
            let uuid =
                begun.unwrap_or_else(|| Uuid::from_random(platform.random(), platform.random()));
            platform.claim(uuid)?;
            // A mark on the disk is kept until the other copy is there.
            let marked = plan.mark() == Some(DiskSector(0));
            (
                Superblock::new(uuid, plan, config),
                [marked, false, false, false],
                Pairing::Settled,
            )
        }
    };
    if superblock.plan != *cx.plan() {
        return Err(Error::Replaced);
    }
    let blank = matches!(found, Found::Blank(..));
    let origin = if blank { Origin::Blank } else { Origin::Disk };
    let (clean, short) = await_in_place!(load(cx, scratch, &superblock, origin))?;
    if clean && pairing == Pairing::Ahead && !lineage::is_disk_stuck(cx) {
        return Err(PartnerError::StaleDisk.into());
    }
    let buffer = &mut scratch.buffer;
    cx.with(|core, _| core.findings = Findings::new(good, clean, short));

    if writable {
        io::check_fixed_zones(cx, blank)?;
        let name = cx.with(|core, _| core.new_name.take());
        let failed = |_| Error::Io("writing the metadata");
        await_in_place!(write_checkpoint(cx, buffer, &superblock, blank)).map_err(failed)?;
        let revised = if blank {
            await_in_place!(revise_superblocks(
                cx, buffer, superblock, good, name, blank
            ))
        } else {
            await_in_place!(revise(cx, buffer, &mut superblock, good, name, pairing))
        };
        revised.map_err(failed)?;
    } else {
        cx.with(|core, _| core.env.commits.disown_changes());
    }
    if blank {
        platform.notify(Event::Formatted);
    } else if good.contains(&false) {
        platform.notify(Event::BadCopy("superblock"));
    }
    if !clean {
        platform.notify(Event::Recovered);
    }
    if short > 0 {
        cx.degrade(Event::DataLost(short));
    }
    let lost =
        cx.with(|core, _| Some((core.env.lost.next(HostSector(0))?, core.env.lost.totals())));
    if let Some((first, (_, sectors))) = lost {
        platform.notify(Event::Lost(first.start, sectors));
    }
    Ok(())
}

/// Where the superblock of a start comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Blank,
    Disk,
    Rebuilt,
}

/// Reads the maps, unless the disk is blank. Returns whether the volume was stopped cleanly, and
/// how many zones have lost data.
pub(super) async fn load<R: Runtime>(
    cx: &Cx<'_, R>,
    scratch: &mut Scratch<R::P>,
    superblock: &Superblock,
    origin: Origin,
) -> Result<(bool, u32), Error> {
    let rebuilding = origin == Origin::Rebuilt;
    let (mut uuid, mut former) = (superblock.uuid, superblock.former_uuid);
    let clean = loop {
        clear(cx, uuid);
        await_in_place!(learn_zones(cx, scratch))?;
        if origin == Origin::Blank {
            break true;
        }
        // Nothing is served until the former UUID is dropped, so the maps are the same under both.
        match (
            await_in_place!(journal::replay(cx, &mut scratch.buffer, uuid, rebuilding)),
            former.take(),
        ) {
            (Err(_), Some(former)) => uuid = former,
            (replayed, _) => break replayed?,
        }
    };
    let short = share_out_zones(cx)?;
    await_in_place!(R::recover(cx, clean))?;
    Ok((clean, short))
}

/// Tells the pool the state of each zone that the volume was formatted with.
async fn learn_zones<R: Runtime>(cx: &Cx<'_, R>, scratch: &mut Scratch<R::P>) -> Result<(), Error> {
    let (shape, first) = (&cx.plan().shape, cx.plan().first_pool_zone());
    let mut leading = true;
    let learn = |zone: ZoneId, report: ZoneReport| {
        let is_conventional = report.condition == Condition::Conventional;
        leading &= is_conventional;
        let was_sequential = !is_conventional || (leading && zone.0 >= shape.conventional);
        io::with_zones(cx, |zones| match was_sequential {
            _ if zone.index() >= zones.len() => {}
            true => zones.learn_sequential(zone, zone >= first, report),
            false => zones.learn(zone, false, report.condition),
        });
    };
    scratch.each_zone(cx.platform(), learn).await
}

/// Empties the maps. Any segment that is not a zone may hold anything, so it counts as full.
fn clear<R: Runtime>(cx: &Cx<'_, R>, uuid: Uuid) {
    cx.with(|core, _| core.clear(uuid));
    cx.for_each(cx.plan().homes as usize, |core, home| {
        core.homes.clear(HomeId::from_index(home))
    });
    cx.with(|core, _| core.env.pool.area_mut().clear());
    cx.for_each(cx.plan().area_segments() as usize, |core, index| {
        core.env
            .pool
            .area_mut()
            .learn(ZoneId::from_index(index), true, Condition::Full);
    });
    R::clear(cx);
}

/// Gives the homes and the layout their zones and segments, and the rest to the pools. Returns how
/// many zones have lost data.
fn share_out_zones<R: Runtime>(cx: &Cx<'_, R>) -> Result<u32, Error> {
    let mut sound = true;
    cx.for_each(cx.plan().homes as usize, |core, home| {
        for mapping in core.homes.at(HomeId::from_index(home)).mappings() {
            sound &= core
                .env
                .pool
                .zones_mut()
                .adopt(mapping.zone, mapping.pieces.len());
        }
    });
    if !(sound && R::adopt_segments(cx)) {
        return Err(Error::Damaged(
            "the log gives a home or a ring a zone that cannot be its own",
        ));
    }
    cx.for_each(io::with_zones(cx, |zones| zones.len()), |core, index| {
        core.env.pool.zones_mut().sort(ZoneId::from_index(index));
    });
    cx.for_each(cx.plan().area_segments() as usize, |core, index| {
        let area = core.env.pool.area_mut();
        area.sort(ZoneId::from_index(index));
        area.free_stale();
    });
    Ok(io::with_zones(cx, |zones| zones.short()))
}

async fn write_checkpoint<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    superblock: &Superblock,
    blank: bool,
) -> IoResult {
    if blank && cx.plan().shape.has_zoned_superblocks() {
        // Finishing it could make a torn superblock whole, while the journal is being written anew.
        io::empty_fixed_zone(cx, ZoneId(1)).await?;
        io::flush(cx).await?;
    }
    io::close_fixed_zones(cx).await?;
    io::make_way(cx, 0).await?;
    if blank {
        superblocks::mark_unfinished(cx, buffer, superblock).await?;
    }
    journal::mend_checkpoint(cx, buffer).await?;
    // If only the computer crashed, the half just replayed may still be in the drive's cache, and
    // the checkpoint overwrites the other.
    io::flush(cx).await?;
    // The journal may have been replayed under the volume's former UUID.
    cx.with(|core, _| {
        let (uuid, commits) = (superblock.uuid, &mut core.env.commits);
        commits.resume_at(Position {
            uuid,
            ..commits.position()
        });
        if superblock.former_uuid.is_some() {
            core.redundancy.set_superblock(superblock);
        }
    });
    await_in_place!(journal::commit(cx, buffer, true, Mark::Commit))
}
