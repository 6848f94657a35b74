// SPDX-License-Identifier: GPL-2.0

//! The devices under a volume. They hold no data: they keep time, count, and know the write
//! pointers.

use super::profile::Ledger;
use super::traffic::Traffic;
use crate::drive::Spec;
use crate::timing::{Access, Model, Server};
use stl::platform::{Condition, ZoneReport};
use stl::units::{Device, DiskSector, Sectors};
use stl::Task;

/// Each command bears a tag `T`. Times are in nanoseconds.
pub(super) struct Devices<T> {
    pub(super) spec: Spec,
    pub(super) disk: Server<T>,
    cache_dev: Server<T>,
    /// What has moved on the disk, the part of that which was in the background, and what has moved
    /// on the cache device.
    pub(super) traffic: Traffic,
    pub(super) background: Traffic,
    pub(super) cache_traffic: Traffic,
    pub(super) ledger: Ledger,
    pointers: Vec<u64>,
}

/// A read or a write.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    pub(super) at: DiskSector,
    pub(super) len: Sectors,
    pub(super) access: fn(std::ops::Range<u64>) -> Access,
    /// `None` if it was remapped.
    pub(super) task: Option<Task>,
}

impl<T> Devices<T> {
    pub(super) fn new(spec: Spec) -> Self {
        Self {
            spec,
            disk: Server::drive(&spec, Model::Simple),
            cache_dev: Server::solid(),
            traffic: Traffic::default(),
            background: Traffic::default(),
            cache_traffic: Traffic::default(),
            ledger: Ledger::default(),
            pointers: vec![0; spec.zones() as usize],
        }
    }

    /// Forgets the counts, and puts the head back.
    pub(super) fn restart(&mut self) {
        (self.traffic, self.background, self.cache_traffic) = Default::default();
        self.disk.park();
    }

    pub(super) fn transfer(&mut self, now: u64, transfer: Transfer, tag: T) {
        let (device, start) = transfer.at.locate();
        let access = (transfer.access)(start..start + transfer.len.0);
        if device == Device::Cache {
            self.cache_traffic.add(&access);
            return self.cache_dev.send(now, access, tag);
        }
        if !matches!(access, Access::Read(_)) {
            self.advance_pointer(start, transfer.len.0);
        }
        self.traffic.add(&access);
        self.ledger.note_transfer(transfer.task, transfer.len.0);
        if transfer.task == Some(Task::CLEANER) {
            self.background.add(&access);
        }
        self.disk.send(now, access, tag);
    }

    fn advance_pointer(&mut self, start: u64, len: u64) {
        let zone = self.spec.zone_of(start);
        if self.spec.is_sequential(zone) {
            let (offset, pointer) = (
                start - self.spec.zone_start(zone),
                &mut self.pointers[zone as usize],
            );
            assert_eq!(offset, *pointer, "a write off the pointer of zone {zone}");
            *pointer += len;
        }
    }

    pub(super) fn flush(&mut self, now: u64, device: Device, tag: T) {
        match device {
            Device::Disk => self.disk.send(now, Access::Flush, tag),
            Device::Cache => self.cache_dev.send(now, Access::Flush, tag),
        }
    }

    /// Sends a reset or a finish.
    pub(super) fn move_pointer(&mut self, now: u64, zone: u32, full: bool, tag: T) {
        self.pointers[zone as usize] = if full { self.spec.capacity_of(zone) } else { 0 };
        self.disk.send(now, Access::Zone, tag);
    }

    /// The next command of either device to end, unless that is after `until`.
    pub(super) fn next(&mut self, until: u64) -> Option<(u64, T)> {
        let first = self.cache_dev.due().unwrap_or(until).min(until);
        self.disk.next(first).or_else(|| self.cache_dev.next(until))
    }

    pub(super) fn report(&self, zone: u32) -> ZoneReport {
        let capacity = Sectors(self.spec.capacity_of(zone));
        let condition = match Sectors(self.pointers[zone as usize]) {
            _ if !self.spec.is_sequential(zone) => Condition::Conventional,
            Sectors::ZERO => Condition::Empty,
            written if written == capacity => Condition::Full,
            written => Condition::Partial(written),
        };
        ZoneReport {
            condition,
            capacity,
        }
    }
}
