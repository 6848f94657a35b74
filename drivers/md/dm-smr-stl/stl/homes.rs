// SPDX-License-Identifier: GPL-2.0

//! The zone map: which zone holds each home, and how much of it is data.
//!
//! The length is the log's, not the drive's. A write pointer also moves on a failed write, on a
//! finish, and on writes that a crash left unrecorded, and none of those may become data.

use super::error::Error;
use super::format::codec::Writer;
use super::format::record::Record;
use super::layout::Layout;
use super::log::Stamp;
use super::plan::Plan;
use super::platform::{Buffer, IoError, IoResult, NoMemory, Platform};
use super::state::Core;
use super::tables::{Set, Table};
use super::task::{Cx, Task};
use super::units::{DiskSector, Extent, HomeId, Sectors, ZoneId};

#[derive(Clone, Copy, Default)]
pub(super) struct Home {
    pub(super) zone: Option<ZoneId>,
    /// What lies beyond reads as zeros.
    pub(super) valid: Sectors,
    /// The transaction that holds its last change.
    stamp: Stamp,
}

/// Where a run of a home's sectors comes from.
pub(super) enum Source {
    /// This place in this zone, which is now pinned.
    Disk(DiskSector, ZoneId),
    Zeros,
    /// The drive no longer has it.
    Lost,
}

pub(super) struct Homes<P: Platform> {
    homes: Table<P, HomeId, Home>,
    /// To be written in the next transaction.
    changed: Set<P, HomeId>,
    /// With a write at the write pointer in flight.
    pub(super) appending: Set<P, HomeId>,
}

impl<P: Platform> Homes<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let count = plan.homes as usize;
        Ok(Self {
            homes: Table::new(platform, count)?,
            changed: Set::new(platform, count)?,
            appending: Set::new(platform, count)?,
        })
    }

    pub(super) fn at(&self, home: HomeId) -> Home {
        self.homes.at(home)
    }

    /// Empties an entry, ahead of replay.
    pub(super) fn clear(&mut self, home: HomeId) {
        self.homes.set(home, Home::default());
        self.changed.remove(home);
    }

    pub(super) fn changed(&self) -> u32 {
        self.changed.len()
    }

    /// Has a home written in a checkpoint, unless it is empty.
    pub(super) fn include(&mut self, home: HomeId) {
        if self.at(home).zone.is_some() {
            self.changed.insert(home);
        }
    }

    /// Writes changed entries from `cursor` on. Returns whether that was all of them.
    pub(super) fn encode(&mut self, cursor: &mut HomeId, out: &mut Writer<'_>) -> bool {
        while let Some(home) = self.changed.next(*cursor) {
            let Home { zone, valid, .. } = self.at(home);
            if !(Record::Home { home, zone, valid }).encode(out) {
                return false;
            }
            self.changed.remove(home);
            *cursor = home;
        }
        true
    }

    pub(super) fn replay(
        &mut self,
        plan: &Plan,
        home: HomeId,
        zone: Option<ZoneId>,
        valid: Sectors,
    ) -> Result<(), Error> {
        let entry = Home {
            zone,
            valid,
            stamp: Stamp::default(),
        };
        let sound = entry.valid <= plan.home_size()
            && entry.valid.remainder(plan.shape.block).is_zero()
            && entry.valid.is_zero() == entry.zone.is_none();
        let place = self.homes.get_mut(home).filter(|_| sound);
        *place.ok_or(Error::Damaged("the log holds an impossible home"))? = entry;
        Ok(())
    }
}

impl<P: Platform> Core<P> {
    /// Changes a home's entry. A zone that it gives up is retired.
    pub(super) fn set_home(&mut self, home: HomeId, zone: Option<ZoneId>, valid: Sectors) {
        let zone = zone.filter(|_| !valid.is_zero());
        let old = self.homes.at(home).zone;
        if old != zone {
            if let Some(old) = old {
                self.zones.retire(old);
            }
            if let Some(zone) = zone {
                self.zones.map(zone);
            }
        }
        let stamp = self.ledger.stamp();
        self.homes.homes.set(home, Home { zone, valid, stamp });
        self.homes.changed.insert(home);
        self.ledger.change();
    }

    /// Finds the first run of an extent in its home, whatever the cache holds.
    pub(super) fn locate(&mut self, extent: Extent) -> (Sectors, Source) {
        let (home, offset) = self.plan.home_of(extent.start);
        let len = extent.within(self.plan.home_size()).len;
        let Home { zone, valid, stamp } = self.homes.at(home);
        let Some(zone) = zone.filter(|_| offset < valid) else {
            return (len, Source::Zeros);
        };
        let readable = valid.min(self.zones.written(zone));
        if offset >= readable || self.is_in_doubt(stamp) {
            return (len.min(valid - offset), Source::Lost);
        }
        self.zones.pin(zone);
        let start = DiskSector(0) + self.plan.shape.zone_size.times(zone.0.into());
        let len = len.min(readable - offset);
        (len, Source::Disk(start + offset, zone))
    }

    pub(super) fn unpin_zone(&mut self, zone: ZoneId) {
        if self.zones.unpin(zone) {
            self.sleepers.wake(Task::RECLAIMER);
        }
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Fills part of a buffer with what an extent's home holds.
    pub(super) async fn read_home(
        self,
        mut extent: Extent,
        buffer: &mut P::Buffer,
        mut at: Sectors,
    ) -> IoResult {
        while !extent.is_empty() {
            let (len, source) = self.with(|s| s.core.locate(extent));
            match source {
                Source::Zeros => buffer.zero(at, len),
                Source::Lost => return Err(IoError),
                Source::Disk(from, zone) => {
                    let read = self.read(from, len, buffer, at).await;
                    self.with(|s| s.core.unpin_zone(zone));
                    read?;
                }
            }
            extent = extent.after(len);
            at += len;
        }
        Ok(())
    }
}
