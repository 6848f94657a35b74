// SPDX-License-Identifier: GPL-2.0

//! Rebuilds the maps from the newest whole checkpoint and the transactions after it.
//!
//! The log ends at the first block that neither mirror has. After a crash that is where it was
//! being written. If something shows that it once went further, it is damaged and is refused: an
//! older map would point at slots and zones that have since been reused.

use super::reader::{Mirror, Reader, MIRRORS};
use super::Position;
use crate::stl::error::Error;
use crate::stl::format::block::{Epoch, Mark};
use crate::stl::format::home;
use crate::stl::format::record::Record;
use crate::stl::format::Uuid;
use crate::stl::layout::Layout;
use crate::stl::platform::{IoResult, Platform};
use crate::stl::state::State;
use crate::stl::status::Event;
use crate::stl::task::Cx;

const LOST: Error = Error::Damaged("part of the log is bad in both mirrors");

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

impl<P: Platform, L: Layout<P>> State<P, L> {
    fn apply(&mut self, record: Record<'_>) -> Result<(), Error> {
        match record {
            Record::Home {
                home,
                zone,
                valid,
                more,
            } => {
                let core = &mut self.core;
                let sound = home::decode(zone, valid, more).is_some_and(|new| {
                    core.homes
                        .replay(&core.plan, home, new, core.counters.host_written)
                });
                sound
                    .then_some(())
                    .ok_or(Error::Damaged("the log holds an impossible home"))
            }
            other => self
                .layout
                .replay(other)
                .ok_or(Error::Damaged("the log holds an impossible entry of a map")),
        }
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Applies the log to the empty maps. Returns whether the volume was stopped cleanly.
    pub(crate) async fn replay(self, buffer: &mut P::Buffer, uuid: Uuid) -> Result<bool, Error> {
        let mut reader = Reader::new(self, buffer, uuid);
        let errors = || self.with(|s| s.core.counters.disk_errors);
        let before = errors();
        // What seems to be missing may be what could not be read.
        let (epoch, scan) = self
            .newest_epoch(&mut reader)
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
            self.with(|s| {
                while let Some(record) = Record::decode(&mut records)? {
                    s.apply(record)?;
                }
                Ok::<(), Error>(())
            })?;
        }
        let index = scan.end;
        self.with(|s| s.core.ledger.position = Position { uuid, epoch, index });
        // After a crash, the mirrors may differ with nothing wrong.
        if scan.patched && scan.clean {
            self.platform().notify(Event::BadCopy("log"));
        }
        Ok(scan.clean)
    }

    /// Sees to it that both mirrors have the checkpoint that was replayed, since the next one
    /// overwrites the only other. They do if a transaction follows it.
    pub(crate) async fn mend_checkpoint(self, buffer: &mut P::Buffer) -> IoResult {
        let Position { uuid, epoch, index } = self.with(|s| s.core.ledger.position);
        let Some(last) = index.checked_sub(1) else {
            return Ok(());
        };
        let mut reader = Reader::new(self, buffer, uuid);
        if matches!(reader.find(epoch, last).await, Ok(Some(block)) if block.label.first > 0) {
            return Ok(());
        }
        let mut needy = [true; 2];
        if self.plan().is_log_zoned() {
            // A mirror in zones is written anew, which takes another that is whole.
            let [first, second] = reader.are_whole(epoch, index).await;
            needy = [second && !first, first && !second];
            reader.forget();
        }
        for mirror in MIRRORS.into_iter().filter(|mirror| mirror.pick(needy)) {
            self.empty_half(mirror.pick(self.plan().mirrors), epoch.generation)
                .await?;
            for index in 0..=last {
                reader.mend(mirror, epoch, index).await?;
            }
        }
        Ok(())
    }

    /// Whether each mirror has all that was replayed. A crash may leave the last transaction in one.
    pub(crate) async fn whole_mirrors(self, buffer: &mut P::Buffer, clean: bool) -> [bool; 2] {
        let Position { uuid, epoch, index } = self.with(|s| s.core.ledger.position);
        let mut reader = Reader::new(self, buffer, uuid);
        let end = match reader.find(epoch, index.saturating_sub(1)).await {
            Ok(Some(last)) if !clean && last.label.first > 0 => last.label.first,
            _ => index,
        };
        reader.are_whole(epoch, end).await
    }

    async fn newest_epoch(self, reader: &mut Reader<'_, P, L>) -> Result<(Epoch, Scan), Error> {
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
            let scan = self.scan(reader, epoch).await?;
            if scan.end > 0 {
                return Ok((epoch, scan));
            }
            for tried in epochs.iter_mut().filter(|tried| **tried == Some(epoch)) {
                *tried = None;
            }
        }
        Err(Error::Damaged("neither mirror of the log has a checkpoint"))
    }

    async fn scan(self, reader: &mut Reader<'_, P, L>, epoch: Epoch) -> Result<Scan, Error> {
        let mut scan = Scan::default();
        let blocks = self.plan().log_blocks;
        for index in 0..blocks {
            let Some(block) = reader.find(epoch, index).await? else {
                if !scan.clean && self.goes_on(reader, epoch, index).await {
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
    async fn goes_on(self, reader: &mut Reader<'_, P, L>, epoch: Epoch, gap: u32) -> bool {
        for mirror in MIRRORS {
            for index in gap..self.plan().log_blocks {
                match reader.read(mirror, epoch.generation, index).await {
                    Ok(Some(block)) if block.label.epoch == epoch && block.label.first > gap => {
                        return true;
                    }
                    Ok(_) => {}
                    // A disk that has died would take its time over every block.
                    Err(_) => break,
                }
            }
        }
        false
    }
}
