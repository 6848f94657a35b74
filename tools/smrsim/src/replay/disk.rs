// SPDX-License-Identifier: GPL-2.0

//! A disk that holds no data: it keeps time, counts, and knows its write pointers.

use crate::drive::{Spec, ZONE_COMMAND};
use stl::platform::{Condition, ZoneReport};
use stl::units::Sectors;

/// An *adjusted* request has at most so many sectors: Cassuto et al., section III.
const ADJUSTED: u64 = 1000;

/// What has moved in one direction.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) sectors: u64,
    pub(super) adjusted: u64,
}

/// Times are in nanoseconds.
pub(super) struct Disk {
    pub(super) spec: Spec,
    head: u64,
    /// When it will have served all that it has been given.
    pub(super) free_at: u64,
    pub(super) read: Traffic,
    pub(super) written: Traffic,
    /// Empty if it is conventional throughout.
    pointers: Vec<u64>,
}

impl Disk {
    pub(super) fn conventional(spec: Spec) -> Self {
        let (read, written, pointers) = Default::default();
        Self {
            spec,
            head: 0,
            free_at: 0,
            read,
            written,
            pointers,
        }
    }

    pub(super) fn zoned(spec: Spec) -> Self {
        let pointers = vec![0; spec.zones() as usize];
        Self {
            pointers,
            ..Self::conventional(spec)
        }
    }

    /// Forgets its counts, and puts the head back.
    pub(super) fn restart(&mut self) {
        (self.head, self.read, self.written) = Default::default();
    }

    /// Queues something that takes so long. Returns when it ends.
    pub(super) fn occupy(&mut self, now: u64, time: u64) -> u64 {
        self.free_at = self.free_at.max(now) + time;
        self.free_at
    }

    /// Queues a read or a write. Returns when it ends.
    pub(super) fn access(&mut self, now: u64, start: u64, len: u64, write: bool) -> u64 {
        let zone = self.spec.zone_of(start);
        if let Some(pointer) = self
            .pointers
            .get_mut(zone as usize)
            .filter(|_| self.spec.is_sequential(zone))
        {
            let offset = start - self.spec.zone_start(zone);
            if write {
                assert_eq!(offset, *pointer, "a write off the pointer of zone {zone}");
                *pointer += len;
            }
        }
        let traffic = if write {
            &mut self.written
        } else {
            &mut self.read
        };
        traffic.sectors += len;
        traffic.adjusted += len.div_ceil(ADJUSTED);
        let time = self
            .spec
            .timing
            .access(self.spec.size, self.head, start, len);
        self.head = start + len;
        self.occupy(now, time.as_nanos() as u64)
    }

    /// Queues a reset or a finish. Returns when it ends.
    pub(super) fn move_pointer(&mut self, now: u64, zone: u32, full: bool) -> u64 {
        self.pointers[zone as usize] = if full { self.spec.capacity_of(zone) } else { 0 };
        self.occupy(now, ZONE_COMMAND.as_nanos() as u64)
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
