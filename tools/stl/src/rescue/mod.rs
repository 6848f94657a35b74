// SPDX-License-Identifier: GPL-2.0

//! Copies of a volume, volumes that have lost their superblocks, and moves of the cache.
//!
//! This is what `smradm` needs beyond the engine, and the module does not. It runs the engine's own
//! recovery, and changes a device only through the engine's own writes of metadata.

mod cache;
mod evidence;
pub mod image;
mod reader;
mod search;
mod shadow;

pub use cache::{rehouse, rehoused, Maps};
pub use search::{default_lines, search, Candidate, Doubt, Hints, Outcome, Source};

use crate::format::superblock::Superblock;
use crate::format::{Uuid, BLOCK};
use crate::hosted::Machine;
use crate::plan::{Plan, BLANK_AREA};
use crate::platform::Data;
use crate::units::{Device, DiskSector, Sectors};
use crate::{identify, probe, Config, Engine, Error, Platform, Task};
use reader::DiskReader;

const WRITING: Error = Error::Io("writing the metadata");

/// Gives a stopped volume a new UUID. A power cut leaves it with the old one or the new.
pub async fn change_uuid<M: Machine>(
    machine: &M,
    config: &Config,
    uuid: Uuid,
) -> Result<(), Error> {
    let plan = probe(machine, config, Sectors::ZERO, false).await?;
    let engine = Engine::<M>::new(machine.clone(), *config, plan, true)?;
    // This mends every copy, and finishes any earlier change.
    engine.open().await?;
    let old = identify(machine).await?.ok_or(Error::Replaced)?;
    if engine.status().bad_superblocks > 0 || old.former_uuid.is_some() {
        return Err(Error::Unsuitable(
            "a copy of the superblock cannot be written, and would keep the old UUID",
        ));
    }
    if old.uuid == uuid {
        return Ok(());
    }
    let new = Superblock {
        uuid,
        former_uuid: Some(old.uuid),
        ..old
    };
    engine.write_superblocks(&new).await?;
    // One start for each half of the journal, so that neither keeps the old UUID.
    engine.open().await?;
    engine.open().await
}

/// Writes the superblocks of a candidate, and clears what lies behind the first of each device. The
/// journal is left as it is, so after a power cut the volume starts or the search finds it again.
pub async fn restore<M: Machine>(machine: &M, candidate: &Candidate) -> Result<(), Error> {
    let (mut superblock, plan) = (candidate.superblock, candidate.superblock.plan);
    if plan.shape.cache_dev.is_some() && superblock.moment.token == 0 {
        // Without a token, attempts that are cut short would leave the revisions too far apart.
        superblock.moment = superblock.moment.next(Machine::random(machine));
    }
    let engine = Engine::<M>::new(machine.clone(), candidate.config, plan, false)?;
    engine.open_as(&superblock).await?;
    engine.write_superblocks(&superblock).await?;
    let mut reader = DiskReader::new(machine).await?;
    for (device, start, len) in blank_areas(&plan) {
        let mut at = start + BLOCK;
        while at < start + len {
            let block = reader.read(at, BLOCK).await;
            if block.is_none_or(|block| block.iter().any(|&byte| byte != 0)) {
                let zeroed = machine.write(Task::CONTROL, at, BLOCK, Data::Zeros).await;
                zeroed.map_err(|_| WRITING)?;
            }
            at += BLOCK;
        }
        let flushed = machine.flush(Task::CONTROL, device).await;
        flushed.map_err(|_| WRITING)?;
    }
    Ok(())
}

/// The start of each device, as far as it holds nothing but the first superblock.
fn blank_areas(plan: &Plan) -> impl Iterator<Item = (Device, DiskSector, Sectors)> {
    let [first, second] = plan.shape.superblocks();
    let has_area = !plan.shape.has_zoned_superblocks();
    let disk = has_area.then_some((Device::Disk, first, BLANK_AREA.min(second - first)));
    let cache = (Device::Cache, DiskSector::CACHE_DEV, BLANK_AREA);
    disk.into_iter().chain(plan.shape.cache_dev.map(|_| cache))
}
