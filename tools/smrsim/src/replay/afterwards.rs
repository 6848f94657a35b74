// SPDX-License-Identifier: GPL-2.0

//! What is measured once the workload has ended: a rest, a sequential read and a drain.

use super::conventional::Conventional;
use super::rig::Rig;
use super::{bytes, ratio, seconds, Replay};
use crate::bench::command;
use anyhow::Result;
use serde::Serialize;
use stl::platform::Op;
use stl::units::Sectors;

/// What the disk did while the host sent nothing.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Rest {
    pub seconds: f64,
    pub busy_seconds: f64,
    /// How far into the rest the disk last worked.
    pub quiet_after_seconds: f64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl Rest {
    /// Lets so many nanoseconds pass.
    pub(super) fn take(rig: &mut Rig, time: u64) -> Result<Self> {
        let look = |rig: &Rig| {
            let devices = rig.machine.devices.borrow();
            (devices.traffic, devices.disk.busy_time(rig.now()))
        };
        let (began, (before, busy_before)) = (rig.now(), look(rig));
        while rig.next_ended_by(began + time)?.is_some() {}
        let (after, busy) = look(rig);
        let last_work = rig.machine.devices.borrow().disk.busy_until();
        Ok(Self {
            seconds: seconds(time),
            busy_seconds: seconds(busy - busy_before),
            quiet_after_seconds: seconds(last_work.saturating_sub(began).min(time)),
            read_bytes: bytes(after.read.sectors - before.read.sectors),
            written_bytes: bytes(after.written.sectors - before.written.sectors),
        })
    }
}

/// Reads the start of the volume in order. Gives the rate, over a conventional disk's.
pub(super) fn read_back(replay: &Replay, rig: &mut Rig) -> Result<Option<f64>> {
    const REQUEST: u64 = Sectors::mib(1).0;
    let (began, len) = (rig.now(), replay.read_back.min(rig.plan().capacity().0));
    let mut conventional = Conventional::new(&replay.spec, replay.timing, 1, began);
    for start in (0..len).step_by(REQUEST as usize) {
        let read = command(Op::Read, start, REQUEST.min(len - start));
        conventional.give(read, None);
        rig.issue(read, None);
        while rig.next_ended(1)?.is_some() {}
    }
    Ok(ratio(conventional.time() - began, rig.now() - began))
}

/// Cleans everything. Gives the time that it took, and the sectors that the disk moved.
pub(super) fn drain(rig: &mut Rig) -> Result<(u64, u64)> {
    let moved = |rig: &Rig| rig.machine.devices.borrow().traffic.sectors();
    let (began, before) = (rig.now(), moved(rig));
    rig.drain()?;
    Ok((rig.now() - began, moved(rig) - before))
}
