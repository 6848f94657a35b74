// SPDX-License-Identifier: GPL-2.0

//! Reads the shadow: what a disk knows of its volume without the cache device.

use super::cache::{encoded, Maps};
use super::reader::DiskReader;
use crate::format::block::{Epoch, Label, Mark, LABEL_BYTES, SHADOW_MAGIC};
use crate::format::codec::Reader;
use crate::format::record::Record;
use crate::format::superblock::Superblock;
use crate::format::BLOCK;
use crate::hosted::Machine;
use crate::stl::SHADOW_GENERATION_STEP;
use crate::units::{DiskSector, Extent, HostSector, Sectors};
use crate::Error;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

const DAMAGED: Error = Error::Damaged("both copies of the disk's own map are bad");
const IMPOSSIBLE: Error = Error::Damaged("the disk's own map holds an impossible record");

/// What one copy holds of the latest epoch that has any block there.
#[derive(Default)]
struct ShadowCopy {
    epoch: Epoch,
    /// The blocks of each whole transaction before the first gap.
    transactions: Vec<Vec<Vec<u8>>>,
    /// The last of those was written when no write could follow.
    is_final: bool,
    /// How many transactions were begun, before a gap or behind it. All but the last were durable.
    begun: usize,
}

async fn scan<M: Machine>(
    reader: &mut DiskReader<'_, M>,
    volume: &Superblock,
    start: DiskSector,
) -> ShadowCopy {
    let mut found = Vec::new();
    for index in 0..volume.plan.shadow_blocks() {
        let block = reader.read(start + BLOCK.times(index.into()), BLOCK).await;
        let label = block.and_then(|block| Label::decode_as(block, SHADOW_MAGIC));
        let is_ours = |it: &Label| it.uuid == volume.uuid || Some(it.uuid) == volume.former_uuid;
        let label = label.filter(|it| is_ours(it) && it.index == index);
        found.extend(label.zip(block.map(|block| block[LABEL_BYTES..].to_vec())));
    }
    // A crash may have left blocks of a later generation than the one that then began the copy.
    let labels = found.iter().map(|(label, _)| label);
    let newest = labels.max_by_key(|it| (it.epoch.generation, it.index == 0));
    let mut copy = ShadowCopy {
        epoch: newest.map(|it| it.epoch).unwrap_or_default(),
        ..ShadowCopy::default()
    };
    found.retain(|(label, _)| label.epoch == copy.epoch);
    copy.begun = found.chunk_by(|a, b| a.0.first == b.0.first).count();
    let mut blocks = Vec::new();
    let numbered = found.into_iter().zip(0..);
    for ((label, block), _) in numbered.take_while(|((label, _), index)| label.index == *index) {
        blocks.push(block);
        if label.mark != Mark::More {
            copy.transactions.push(core::mem::take(&mut blocks));
            copy.is_final = label.mark == Mark::Stop;
        }
    }
    copy
}

/// The newer whole copy. Fails if either shows that a later transaction was durable, since an older
/// map names zones that may have been reused.
fn choose(copies: [ShadowCopy; 2]) -> Result<ShadowCopy, Error> {
    let shown = |it: &ShadowCopy| (it.epoch.generation, it.begun.saturating_sub(1));
    let shown = copies.each_ref().map(shown);
    let held = |it: &ShadowCopy| (it.epoch.generation, it.transactions.len());
    let whole = copies.into_iter().filter(|it| !it.transactions.is_empty());
    let mut newest = whole.max_by_key(held).ok_or(DAMAGED)?;
    if shown.iter().any(|&it| it.1 > 0 && it > held(&newest)) {
        return Err(DAMAGED);
    }
    newest.is_final &= shown.iter().all(|it| it.0 <= newest.epoch.generation);
    Ok(newest)
}

/// Whether a volume has got a cache device since it wrote this `generation` of a journal on its
/// disk. That journal then names zones that may have been reused.
pub(super) async fn has_overtaken<M: Machine>(
    reader: &mut DiskReader<'_, M>,
    volume: &Superblock,
    generation: u64,
) -> bool {
    let mut plan = volume.plan;
    let had_cache = plan.shape.cache_dev.replace(Sectors::ZERO).is_some();
    for start in plan.shadow().filter(|_| !had_cache).into_iter().flatten() {
        let block = reader.block(start).await;
        let label = block.and_then(|block| Label::decode_as(block, SHADOW_MAGIC));
        let is_later = |it: Label| it.epoch.generation / SHADOW_GENERATION_STEP > generation;
        if label
            .filter(|it| it.uuid == volume.uuid)
            .is_some_and(is_later)
        {
            return true;
        }
    }
    false
}

fn decode(blocks: &[Vec<u8>]) -> Result<Vec<Record<'_>>, Error> {
    let each = |block| {
        let mut records = Reader(block);
        core::iter::from_fn(move || Record::decode(&mut records).transpose())
    };
    blocks.iter().map(Vec::as_slice).flat_map(each).collect()
}

pub(super) async fn read<M: Machine>(machine: &M, volume: &Superblock) -> Result<Maps, Error> {
    let plan = &volume.plan;
    let [first, second] = plan.shadow().ok_or(Error::Unsuitable(
        "it has too few conventional zones to keep a map of its homes, \
         so the only one was on the cache device",
    ))?;
    if !volume.bears_bad_sectors {
        return Err(Error::Unsuitable(
            "it was last started by a release that kept the map of its homes \
             on the cache device alone",
        ));
    }
    let mut reader = DiskReader::new(machine).await?;
    let first = scan(&mut reader, volume, first).await;
    let copy = choose([first, scan(&mut reader, volume, second).await])?;

    let mut maps = Maps {
        generation: (copy.epoch.generation / SHADOW_GENERATION_STEP).saturating_sub(1),
        is_exact: copy.is_final,
        ..Maps::default()
    };
    let sound = |run: Extent| {
        let aligned = Sectors(run.start.0 | run.len.0).remainder(plan.shape.block);
        let fits = !run.is_empty() && run.len <= plan.capacity() - run.start.offset();
        (fits && aligned.is_zero()).then_some(run).ok_or(IMPOSSIBLE)
    };
    let mut cached = BTreeMap::<_, Vec<Extent>>::new();
    for blocks in &copy.transactions {
        let (was_lost, mut changed) = (maps.lost.clone(), Vec::new());
        for record in decode(blocks)? {
            match record {
                Record::Home { home, .. } => {
                    maps.homes.insert(home, encoded(record));
                    // What was cached of it may be at home now.
                    cached.remove(&home);
                    changed.push(home);
                }
                Record::Lost { first, runs } => {
                    maps.lost.truncate(first as usize);
                    let mut fields = Reader(runs);
                    while let Some((start, len)) = fields.u64().zip(fields.u64()) {
                        let (start, len) = (HostSector(start), Sectors(len));
                        maps.lost.push(sound(Extent { start, len })?);
                    }
                }
                Record::Cached(run) => {
                    let (home, _) = plan.home_of(run.start);
                    cached.entry(home).or_default().push(sound(run)?);
                }
                _ => return Err(IMPOSSIBLE),
            }
        }
        // A sector that a write to the cache has healed has only zeros at home.
        let is_kept = |run: &Extent| {
            let found = maps.lost.binary_search_by_key(&run.start, |it| it.start);
            found.is_ok_and(|index| maps.lost[index] == *run)
        };
        for mut rest in was_lost.into_iter().filter(|run| !is_kept(run)) {
            while !rest.is_empty() {
                let (part, (home, _)) = (rest.within(plan.home_size()), plan.home_of(rest.start));
                if !changed.contains(&home) {
                    cached.entry(home).or_default().push(part);
                }
                rest = rest.after(part.len);
            }
        }
    }
    maps.cached = cached.into_values().flatten().collect();
    Ok(maps)
}
