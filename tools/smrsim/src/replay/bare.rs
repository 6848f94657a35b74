// SPDX-License-Identifier: GPL-2.0

//! Times a trace on the drive alone, such as a record of what some other driver sent to its disk.

use super::conventional::Conventional;
use super::{bytes, command_for, seconds};
use crate::drive::Spec;
use crate::timing::Model;
use anyhow::{ensure, Result};
use serde::Serialize;
use std::ops::ControlFlow;
use stl_trace::Trace;

/// What a trace costs a drive.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Cost {
    pub timing: &'static str,
    pub depth: usize,
    pub requests: u64,
    pub seconds: f64,
    pub disk_read_bytes: u64,
    pub disk_written_bytes: u64,
}

/// Sends the requests without pauses, `depth` at a time, and waits until all is on the platters.
pub fn time_trace(trace: &Trace, spec: &Spec, timing: Model, depth: usize) -> Result<Cost> {
    ensure!(
        trace.reach() <= spec.size,
        "{} of the trace reaches sector {}, and the drive has {}: choose a larger drive",
        trace.furthest(),
        trace.reach(),
        spec.size
    );
    let mut disk = Conventional::new(spec, timing, depth, 0);
    trace.each(|request| {
        disk.give(command_for(request, spec), None);
        Ok(ControlFlow::Continue(()))
    })?;
    disk.finish();
    Ok(Cost {
        timing: timing.word(),
        depth,
        requests: trace.requests(),
        seconds: seconds(disk.time()),
        disk_read_bytes: bytes(disk.traffic.read.sectors),
        disk_written_bytes: bytes(disk.traffic.written.sectors),
    })
}
