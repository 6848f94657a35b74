// SPDX-License-Identifier: GPL-2.0

//! Starts a volume: formats a blank disk, or recovers the maps of a used one.
//!
//! Nothing is written until all has been read and found sound. A writable start then writes a
//! checkpoint, so that what it recovered is durable in both mirrors, and nothing that it left
//! behind can be recovered by a later one.

use super::admin::Findings;
use super::config::{Config, Recovery};
use super::error::{Error, Whereabouts};
use super::format::block::Mark;
use super::format::superblock::Superblock;
use super::format::Uuid;
use super::layout::Layout;
use super::log::Ledger;
use super::platform::{IoResult, Platform};
use super::probe::{examine, is_pool_zone, Found, Scratch};
use super::status::Event;
use super::task::Cx;
use super::turn::Turn;
use super::units::{DiskSector, HomeId, Id, ZoneId};

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(super) async fn open(
        self,
        scratch: &mut Scratch<P>,
        config: &Config,
        writable: bool,
    ) -> Result<(), Error> {
        let (platform, length) = (self.platform(), self.plan().capacity());
        let found = examine(platform, scratch, config, length, writable).await?;
        let (superblock, good) = match found {
            Found::Volume(superblock, good) => (superblock, good),
            Found::Blank(plan, begun) => {
                // A cut may bring back a superblock of the earlier attempt, so that must still fit.
                let uuid = begun
                    .unwrap_or_else(|| Uuid::from_random(platform.random(), platform.random()));
                platform.claim(uuid)?;
                // A mark on the disk is kept until the other copy is there.
                let marked = plan.mark() == Some(DiskSector(0));
                (
                    Superblock::new(uuid, plan, config),
                    [marked, false, false, false],
                )
            }
        };
        if superblock.plan != *self.plan() {
            return Err(Error::Replaced);
        }
        let blank = matches!(found, Found::Blank(..));

        self.clear(superblock.uuid);
        let (geometry, first) = (platform.geometry(), self.plan().first_pool_zone());
        scratch
            .each_zone(platform, |zone, report| {
                let in_pool = zone >= first && is_pool_zone(geometry, zone, &report);
                self.with(|s| s.core.zones.learn(zone, in_pool, report.condition));
            })
            .await?;
        let buffer = &mut scratch.buffer;
        let clean = blank || self.replay(buffer, superblock.uuid).await?;
        let short = self.share_out_zones()?;
        L::recover(self, clean).await?;
        self.with(|s| s.core.findings = Findings::new(good, clean, short));

        if writable {
            self.check_fixed_zones(blank)?;
            let name = self.with(|s| s.core.new_name.take());
            let written = async {
                self.settle(buffer, &superblock, blank).await?;
                self.revise_superblocks(buffer, superblock, good, name, blank)
                    .await
            };
            let written = written.await;
            written.map_err(|_| Error::Io("writing the metadata"))?;
        } else {
            self.with(|s| s.core.ledger.disown_changes());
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
            self.degrade(Event::DataLost(short));
        }
        Ok(())
    }

    /// Goes on without the latest records, which cannot be read, if the table line allows that.
    pub(super) fn salvage(self, place: Whereabouts) -> Result<(), Error> {
        if self.engine.config().recovery != Some(Recovery::Salvage) {
            return Err(Error::UnreadableRecords(place));
        }
        self.degrade(Event::Salvaged(place));
        Ok(())
    }

    fn clear(self, uuid: Uuid) {
        self.with(|s| {
            let core = &mut s.core;
            core.zones.clear();
            core.turn = Turn::default();
            core.discarded.clear();
            core.cleaner.clear();
            core.ledger = Ledger::default();
            core.ledger.position.uuid = uuid;
            (core.failure, core.degraded, core.troubled) = (None, false, false);
            core.disk_unflushed = true;
        });
        self.for_each(self.plan().homes as usize, |s, home| {
            s.core.homes.clear(HomeId::from_index(home));
        });
        self.learn_segments();
        L::clear(self);
    }

    /// Gives the homes and rings their zones, and the rest to the pool. Returns how many have lost data.
    fn share_out_zones(self) -> Result<u32, Error> {
        let mut sound = true;
        self.for_each(self.plan().homes as usize, |s, home| {
            for layer in s.core.homes.at(HomeId::from_index(home)).layers() {
                sound &= s.core.zones.adopt(layer.zone, layer.pieces.len());
            }
        });
        if !(sound && L::adopt_zones(self)) {
            return Err(Error::Damaged(
                "the log gives a home or a ring a zone that cannot be its own",
            ));
        }
        self.for_each(self.with(|s| s.core.zones.len()), |s, zone| {
            s.core.zones.sort(ZoneId::from_index(zone));
        });
        self.sort_segments();
        Ok(self.with(|s| s.core.zones.short()))
    }

    /// Writes a checkpoint.
    async fn settle(
        self,
        buffer: &mut P::Buffer,
        superblock: &Superblock,
        blank: bool,
    ) -> IoResult {
        if blank && self.plan().shape.has_zoned_superblocks() {
            // Finishing it could make a torn superblock whole, while the log is being written anew.
            self.empty_fixed_zone(ZoneId(1)).await?;
            self.flush().await?;
        }
        self.close_fixed_zones().await?;
        self.make_way(0).await?;
        if blank {
            self.mark_unfinished(buffer, superblock).await?;
        }
        self.mend_checkpoint(buffer).await?;
        // If only the host crashed, the half just replayed may still be in the drive's cache, and
        // the checkpoint overwrites the other.
        self.flush().await?;
        self.commit(buffer, true, Mark::Commit).await
    }
}
