// SPDX-License-Identifier: GPL-2.0

//! A disk with nothing between it and its host: the conventional one that a layout is measured
//! against.

use super::latency::Latencies;
use super::traffic::Traffic;
use crate::drive::Spec;
use crate::timing::{Access, Model, Server};
use stl::platform::{Command, Op};

/// It has a clock of its own, in nanoseconds. A discard costs it nothing.
pub(super) struct Conventional {
    /// A read or a write is tagged with the time at which it was due.
    disk: Server<Option<u64>>,
    depth: usize,
    in_flight: usize,
    now: u64,
    pub(super) traffic: Traffic,
    pub(super) latencies: Latencies,
}

impl Conventional {
    pub(super) fn new(spec: &Spec, model: Model, depth: usize, now: u64) -> Self {
        Self {
            disk: Server::drive(spec, model),
            depth,
            in_flight: 0,
            now,
            traffic: Traffic::default(),
            latencies: Latencies::default(),
        }
    }

    /// Sends a request as soon as there is room for it in the queue, but not before it is `due`.
    pub(super) fn give(&mut self, Command { op, extent, fua }: Command, due: Option<u64>) {
        let sectors = extent.start.0..extent.end().0;
        if let Some(due) = due.filter(|&due| due > self.now) {
            while self.end_one(due) {}
            self.now = due;
        }
        let began = due.unwrap_or(self.now);
        match op {
            Op::Read => self.send(Access::Read(sectors), Some(began)),
            Op::Write if fua => self.send(Access::ForcedWrite(sectors), Some(began)),
            Op::Write => self.send(Access::Write(sectors), Some(began)),
            Op::Flush => self.send(Access::Flush, None),
            Op::Discard | Op::WriteZeroes => {}
        }
        while self.in_flight >= self.depth && self.end_one(u64::MAX) {}
    }

    fn send(&mut self, access: Access, began: Option<u64>) {
        self.traffic.add(&access);
        self.disk.send(self.now, access, began);
        self.in_flight += 1;
    }

    /// Waits for a request to end. Returns false if none does by `until`.
    fn end_one(&mut self, until: u64) -> bool {
        let Some((at, began)) = self.disk.next(until) else {
            return false;
        };
        (self.now, self.in_flight) = (at, self.in_flight - 1);
        if let Some(began) = began {
            self.latencies.add(at - began);
        }
        true
    }

    /// Waits until all that it was given is on the platters.
    pub(super) fn finish(&mut self) {
        self.send(Access::Flush, None);
        while self.end_one(u64::MAX) {}
    }

    /// The time by which it has done all that it has settled on.
    pub(super) fn time(&self) -> u64 {
        self.now.max(self.disk.busy_until())
    }

    pub(super) fn busy_time(&self) -> u64 {
        self.disk.busy_time(self.time())
    }
}
