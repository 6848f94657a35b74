// SPDX-License-Identifier: GPL-2.0

//! Rebuilds the maps from the newest whole checkpoint and the transactions after it.
//!
//! The journal ends at the first block that neither mirror has. After a crash that is where it was
//! being written. If a later block or the floor shows that it once went further, it is damaged and
//! is refused: an older map would point at slots and zones that have since been reused.

use super::reader::{BlockReader, Mirror, MIRRORS};
use super::superblocks::read_floor;
use crate::stl::base::{Error, Event, Uuid, Whereabouts};
use crate::stl::config::Recovery;
use crate::stl::format::block::{Epoch, Mark};
use crate::stl::format::floor::Floor;
use crate::stl::format::record::Record;
use crate::stl::map::Position;
use crate::stl::platform::Platform;
use crate::stl::runtime::{BufferOf, Core, Cx, Env, Layout, Runtime};

const LOST: Error = Error::Damaged("part of the log is bad in both mirrors");
/// A disk that has died would take its time over every block, so after this many in a row that
/// cannot be read, the rest of a mirror is not searched.
const MAX_UNREADABLE: u8 = 8;

/// What an epoch holds.
#[derive(Default)]
struct Scan {
    /// The block after its last whole transaction.
    end: u32,
    /// That transaction ended a clean stop.
    clean: bool,
    /// The first mirror lacked a block.
    patched: bool,
}

/// Applies a record to the maps, unless it is impossible.
pub(crate) fn apply<P: Platform>(
    core: &mut Core<P>,
    layout: &mut dyn Layout<P>,
    record: Record<'_>,
) -> Result<(), Error> {
    let Env {
        plan,
        counters,
        lost,
        ..
    } = &mut core.env;
    if let Record::Lost { first, runs } = record {
        let applied = lost.replay(plan, first, runs);
        return applied.ok_or(Error::Damaged(
            "the log holds an impossible run of lost sectors",
        ));
    }
    if matches!(record, Record::Home { .. }) {
        let applied = core.homes.replay(plan, record, counters.host_written);
        return applied.ok_or(Error::Damaged("the log holds an impossible home"));
    }
    layout
        .replay(record)
        .ok_or(Error::Damaged("the log holds an impossible entry of a map"))
}

/// Applies the journal to the empty maps. Returns whether the volume was stopped cleanly.
///
/// A superblock has just been read, unless the caller is `rebuilding` them. So a floor that cannot
/// be read now may still be there.
pub(crate) async fn replay<R: Runtime>(
    cx: &Cx<'_, R>,
    buffer: &mut BufferOf<R>,
    uuid: Uuid,
    rebuilding: bool,
) -> Result<bool, Error> {
    let floor = match read_floor(cx, buffer, uuid).await {
        Err(_) if rebuilding => Floor::default(),
        floor => floor?,
    };
    let mut reader = BlockReader::new(cx, buffer, uuid);
    let errors = || cx.with(|core, _| core.env.counters.disk_errors);
    let before = errors();
    // What seems to be missing may be what could not be read.
    let (epoch, scan) =
        newest_epoch(cx, &mut reader, floor)
            .await
            .map_err(|error| match error {
                Error::Damaged(_) if errors() != before => {
                    Error::Io("reading a part of the log that the other mirror lacks")
                }
                other => other,
            })?;
    for index in 0..scan.end {
        // The scan found it, perhaps in just the mirror that now fails to be read.
        let found = reader.find(epoch, index).await?;
        let block = found.ok_or(Error::Io("reading the log"))?;
        let mut records = reader.records(&block);
        cx.with(|core, layout| {
            while let Some(record) = Record::decode(&mut records)? {
                apply(core, layout, record)?;
            }
            Ok::<(), Error>(())
        })?;
    }
    let index = scan.end;
    cx.with(|core, _| core.env.commits.resume_at(Position { uuid, epoch, index }));
    // After a crash, the mirrors may differ with nothing wrong.
    if scan.patched && scan.clean {
        cx.platform().notify(Event::BadCopy("log"));
    }
    Ok(scan.clean)
}

/// The newest epoch that has a whole checkpoint. It must go as far as the `floor`.
async fn newest_epoch<R: Runtime>(
    cx: &Cx<'_, R>,
    reader: &mut BlockReader<'_, R>,
    floor: Floor,
) -> Result<(Epoch, Scan), Error> {
    let mut epochs = [[None; 2]; 2];
    for (half, found) in [0, 1].into_iter().zip(&mut epochs) {
        let mut readable = false;
        for (mirror, epoch) in MIRRORS.into_iter().zip(found) {
            if let Ok(block) = reader.read(mirror, half, 0).await {
                readable = true;
                *epoch = block.map(|block| block.label.epoch);
            }
        }
        if !readable {
            return Err(Error::Io("reading both mirrors of the log"));
        }
    }
    let epochs = epochs.as_flattened_mut();
    while let Some(&epoch) = epochs.iter().flatten().max_by_key(|epoch| epoch.generation) {
        if !(1..u64::MAX / 2).contains(&epoch.generation) {
            return Err(Error::Damaged("the log has an impossible generation"));
        }
        let scan = scan(cx, reader, epoch).await?;
        if scan.end > 0 {
            let (generation, index) = (epoch.generation, scan.end);
            if (Floor { generation, index }) < floor {
                return Err(LOST);
            }
            return Ok((epoch, scan));
        }
        for tried in epochs.iter_mut().filter(|tried| **tried == Some(epoch)) {
            *tried = None;
        }
    }
    Err(Error::Damaged("neither mirror of the log has a checkpoint"))
}

async fn scan<R: Runtime>(
    cx: &Cx<'_, R>,
    reader: &mut BlockReader<'_, R>,
    epoch: Epoch,
) -> Result<Scan, Error> {
    let mut scan = Scan::default();
    let blocks = cx.plan().log_blocks;
    for index in 0..blocks {
        let Some(block) = reader.find(epoch, index).await? else {
            if !scan.clean && goes_on(cx, reader, epoch, index).await {
                return Err(LOST);
            }
            return Ok(scan);
        };
        scan.patched |= block.mirror == Mirror::Second;
        match block.label.mark {
            Mark::More => {}
            Mark::Superseded => {
                return Err(Error::Damaged(
                    "the newest checkpoint is bad in both mirrors",
                ));
            }
            mark @ (Mark::Commit | Mark::Stop) => {
                scan.end = index.saturating_add(1);
                scan.clean = mark == Mark::Stop;
            }
        }
    }
    if scan.end == blocks {
        return Err(Error::Damaged("the log overruns its half"));
    }
    Ok(scan)
}

/// Whether a transaction was begun after the one that has a gap, which was therefore durable.
async fn goes_on<R: Runtime>(
    cx: &Cx<'_, R>,
    reader: &mut BlockReader<'_, R>,
    epoch: Epoch,
    gap: u32,
) -> bool {
    for mirror in MIRRORS {
        let mut unreadable = 0u8;
        for index in gap..cx.plan().log_blocks {
            match reader.read(mirror, epoch.generation, index).await {
                Ok(Some(block)) if block.label.epoch == epoch && block.label.first > gap => {
                    return true;
                }
                Ok(_) => unreadable = 0,
                Err(_) if unreadable < MAX_UNREADABLE => unreadable = unreadable.saturating_add(1),
                Err(_) => break,
            }
        }
    }
    false
}

/// Goes on without the latest records, which cannot be read, if the table line allows that.
pub(crate) fn salvage<R: Runtime>(cx: &Cx<'_, R>, whereabouts: Whereabouts) -> Result<(), Error> {
    if cx.runtime().config().recovery != Some(Recovery::Salvage) {
        return Err(Error::UnreadableRecords(whereabouts));
    }
    cx.degrade(Event::Salvaged(whereabouts));
    Ok(())
}
