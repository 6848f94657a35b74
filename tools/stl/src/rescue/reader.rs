// SPDX-License-Identifier: GPL-2.0

//! Reads where metadata may be, without breaking a rule of the drive.

use crate::format::BLOCK;
use crate::hosted::Machine;
use crate::platform::{Buffer, Condition, ZoneReport};
use crate::units::{Device, DiskSector, Sectors, ZoneId};
use crate::{Error, Platform, Task};
use alloc::{vec, vec::Vec};
use core::ops::Range;

const WINDOW: Sectors = Sectors::kib(512);

pub(super) struct DiskReader<'a, M: Machine> {
    pub(super) machine: &'a M,
    pub(super) zones: Vec<ZoneReport>,
    buffer: <M as Machine>::Buffer,
    held: Range<DiskSector>,
    /// Reading this at once has failed.
    bad: Range<DiskSector>,
}

impl<'a, M: Machine> DiskReader<'a, M> {
    pub(super) async fn new(machine: &'a M) -> Result<Self, Error> {
        let mut zones = vec![ZoneReport::default(); Machine::geometry(machine).zones() as usize];
        if !zones.is_empty() {
            let reported = machine.report(Task::CONTROL, ZoneId(0), &mut zones).await;
            reported.map_err(|_| Error::Io("reporting zones"))?;
        }
        Ok(Self {
            machine,
            zones,
            buffer: Machine::buffer(machine, WINDOW, Sectors::ZERO)?,
            held: DiskSector(0)..DiskSector(0),
            bad: DiskSector(0)..DiskSector(0),
        })
    }

    fn zone(&self, at: DiskSector) -> Option<&ZoneReport> {
        let zone = at.offset().count(Machine::geometry(self.machine).zone_size);
        let on_disk = at.locate().0 == Device::Disk;
        self.zones.get(zone as usize).filter(|_| on_disk)
    }

    /// How much one request may read from a sector on.
    fn readable(&self, at: DiskSector) -> Sectors {
        let geometry = Machine::geometry(self.machine);
        let (device, sector) = at.locate();
        let size = match device {
            Device::Disk => geometry.size,
            Device::Cache => geometry.cache_dev.map_or(Sectors::ZERO, |it| it.size),
        };
        let left = size - Sectors(sector);
        let Some(zone) = self.zone(at) else {
            return left;
        };
        let written = match zone.condition {
            Condition::Conventional => geometry.zone_size,
            Condition::Full | Condition::ReadOnly => zone.capacity,
            Condition::Partial(written) => written,
            Condition::Empty | Condition::Offline => Sectors::ZERO,
        };
        left.min(written - at.offset().remainder(geometry.zone_size))
    }

    /// Reads one block, and nothing ahead.
    pub(super) async fn block(&mut self, at: DiskSector) -> Option<&[u8]> {
        self.fetch(at, BLOCK, BLOCK).await
    }

    /// Reads `len` sectors and those that follow. `None` if they are unwritten or unreadable.
    pub(super) async fn read(&mut self, at: DiskSector, len: Sectors) -> Option<&[u8]> {
        self.fetch(at, len, WINDOW).await
    }

    async fn fetch(&mut self, at: DiskSector, len: Sectors, ahead: Sectors) -> Option<&[u8]> {
        if at < self.held.start || at + len > self.held.end {
            let most = self.readable(at).min(ahead);
            if most < len {
                return None;
            }
            if self.bad.contains(&at) || !self.load(at, most).await {
                if most > len && !self.bad.contains(&at) {
                    self.bad = at..at + most;
                }
                self.load(at, len).await.then_some(())?;
            }
        }
        let start = (at - self.held.start).size();
        self.buffer.head().get(start..start + len.size())
    }

    async fn load(&mut self, at: DiskSector, len: Sectors) -> bool {
        let (machine, buffer) = (self.machine, &mut self.buffer);
        let read = machine.read(Task::CONTROL, at, len, buffer, Sectors::ZERO);
        let done = read.await.is_ok();
        self.held = at..if done { at + len } else { at };
        done
    }
}
