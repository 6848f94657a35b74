// SPDX-License-Identifier: GPL-2.0

//! Gives a stopped volume another cache device, or none.

use super::{shadow, WRITING};
use crate::format::codec::Writer;
use crate::format::record::Record;
use crate::format::superblock::{Moment, Superblock};
use crate::format::BLOCK;
use crate::hosted::Machine;
use crate::plan::Plan;
use crate::platform::Data;
use crate::units::{Device, Extent, HomeId, HostSector, Sectors};
use crate::{check_plan, probe, Config, Engine, Error, Platform, Task};
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

/// All that a volume keeps when its cache goes.
#[derive(Default)]
pub struct Maps {
    /// The record of each home.
    pub(super) homes: BTreeMap<HomeId, Vec<u8>>,
    pub(super) lost: Vec<Extent>,
    /// The journal's.
    pub(super) generation: u64,
    /// The runs that may have had newer data on a cache device that is gone.
    pub cached: Vec<Extent>,
    /// Whether no other sector had.
    pub is_exact: bool,
}

impl Maps {
    /// The maps of a stopped volume. Fails unless it has been drained.
    pub async fn of_drained<M: Machine>(machine: &M, config: &Config) -> Result<Self, Error> {
        let plan = probe(machine, config, Sectors::ZERO, false).await?;
        let engine = Engine::<M>::new(machine.clone(), *config, plan, false)?;
        engine.open().await?;
        if !engine.status().is_drained() {
            return Err(Error::Unsuitable("its cache has not been drained"));
        }
        let next = |from| engine.lost_from(from);
        let mut maps = Self {
            lost: core::iter::successors(next(HostSector(0)), |run| next(run.end())).collect(),
            generation: engine.replayed().0.generation,
            is_exact: true,
            ..Self::default()
        };
        engine.each_home(|home, record| drop(maps.homes.insert(home, record.to_vec())));
        Ok(maps)
    }

    /// What the disk alone knows of a volume whose cache device is gone.
    pub async fn of_shadow<M: Machine>(machine: &M, volume: &Superblock) -> Result<Self, Error> {
        shadow::read(machine, volume).await
    }

    /// The runs that will read as errors under a superblock. If there are more than half of what
    /// its list holds, those that lie closest are joined.
    pub fn to_be_lost(&self, volume: &Superblock) -> Vec<Extent> {
        let mut all: Vec<_> = self.lost.iter().chain(&self.cached).copied().collect();
        all.sort_by_key(|run| run.start);
        let runs = join(all, |_| false);
        let most = match self.cached.is_empty() {
            true => usize::MAX,
            false => self
                .lost
                .len()
                .max(volume.plan.most_lost_runs() as usize / 2),
        };
        let gap = |pair: &[Extent]| (pair[1].start - pair[0].end(), pair[1].start);
        let mut gaps: Vec<_> = runs.windows(2).map(gap).collect();
        gaps.sort();
        gaps.truncate(runs.len().saturating_sub(most));
        let widest = gaps.last().copied();
        join(runs, |gap| Some(gap) <= widest)
    }

    fn records(&self, volume: &Superblock) -> Vec<u8> {
        let mut records: Vec<u8> = self.homes.values().flatten().copied().collect();
        for (first, run) in (0..).zip(self.to_be_lost(volume)) {
            let runs = [run.start.0, run.len.0].map(u64::to_le_bytes);
            let runs = runs.as_flattened();
            records.extend(encoded(Record::Lost { first, runs }));
        }
        records
    }
}

pub(super) fn encoded(record: Record<'_>) -> Vec<u8> {
    let mut bytes = [0; crate::format::block::RECORD_BYTES];
    let mut out = Writer(&mut bytes);
    record.encode(&mut out);
    let room = out.room();
    bytes[..bytes.len() - room].to_vec()
}

/// Joins sorted runs that touch, and those that `bridges` picks by the length and the end of their
/// gap.
fn join(runs: Vec<Extent>, bridges: impl Fn((Sectors, HostSector)) -> bool) -> Vec<Extent> {
    let mut joined: Vec<Extent> = Vec::new();
    for run in runs {
        match joined.last_mut() {
            Some(last)
                if run.start <= last.end() || bridges((run.start - last.end(), run.start)) =>
            {
                *last = Extent::between(last.start, last.end().max(run.end()));
            }
            _ => joined.push(run),
        }
    }
    joined
}

/// The superblock that a volume gets on a machine's devices. `config` sizes its new cache. Nothing
/// is written.
pub async fn rehoused<M: Machine>(
    machine: &M,
    old: &Superblock,
    config: &Config,
) -> Result<Superblock, Error> {
    let plan = old.plan.rehoused(config, machine.geometry())?;
    check_plan(machine, &plan).await?;
    // No copy of the old cache device may pass for the new one.
    let moment = Moment::default().next(machine.random()).settled();
    Ok(Superblock {
        plan,
        cache_media: config.cache_media,
        moment: plan.shape.cache_dev.map_or(Moment::default(), |_| moment),
        ..*old
    })
}

/// Switches a volume from an `old` plan to the superblock that [`rehoused`] gave. A new cache device
/// has been wiped. After a power cut the volume is as it was, or has been switched.
pub async fn rehouse<M: Machine>(
    machine: &M,
    old: &Plan,
    new: &Superblock,
    maps: &Maps,
) -> Result<(), Error> {
    let engine = Engine::<M>::new(machine.clone(), new.config(), new.plan, true)?;
    let records = maps.records(new);
    engine.rehouse(new, &records, maps.generation).await?;
    match new.plan.shape.cache_dev {
        Some(_) => retire(machine, old).await,
        None => Ok(()),
    }
}

/// Destroys the journal that a volume had in its conventional zones under an `old` plan, once it has
/// been switched to a cache device. A search must never take that for the volume's.
async fn retire<M: Machine>(machine: &M, old: &Plan) -> Result<(), Error> {
    if old.shape.cache_dev.is_some() || old.is_log_zoned() {
        return Ok(());
    }
    for mirror in old.mirrors {
        for at in [0, 1].map(|half| mirror + old.log_offset(half, 0)) {
            // A block that cannot be written is no reason to leave the others.
            let _ = machine.write(Task::CONTROL, at, BLOCK, Data::Zeros).await;
        }
    }
    let flushed = machine.flush(Task::CONTROL, Device::Disk).await;
    flushed.map_err(|_| WRITING)
}
