// SPDX-License-Identifier: GPL-2.0

//! Replays a trace at queue depth 1, without pauses, and checks every read.

use std::fmt;

use anyhow::{ensure, Context, Result};

use crate::device::{Buffer, Device};
use crate::journal::{Journal, Payload};
use crate::model::Model;
use crate::stamp;
use crate::trace::{Direction, Request};

#[derive(Default)]
pub struct Totals {
    reads: u64,
    read_bytes: u64,
    writes: u64,
    written_bytes: u64,
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "reads={} read_bytes={} writes={} written_bytes={}",
            self.reads, self.read_bytes, self.writes, self.written_bytes
        )
    }
}

/// Replays `requests` and flushes. Nothing is written unless all of them fit the device.
pub fn run(requests: &[Request], device: &Device) -> Result<(Journal, Totals)> {
    let at_line = |request: &Request| format!("line {} of the trace", request.line);
    for request in requests {
        ensure_fit(request, device).with_context(|| at_line(request))?;
    }

    let mut replay = Replay::default();
    for request in requests {
        replay
            .send(request, device)
            .with_context(|| at_line(request))?;
    }
    device.flush()?;
    for write in 1..=replay.totals.writes {
        replay.journal.mark_durable(write.try_into()?);
    }
    Ok((replay.journal, replay.totals))
}

fn ensure_fit(&Request { extent, .. }: &Request, device: &Device) -> Result<()> {
    ensure!(
        extent.end() <= device.sectors(),
        "{extent} lie beyond the device's {} sectors",
        device.sectors()
    );
    let block = device.block_sectors();
    ensure!(
        extent.start % block == 0 && extent.sectors % block == 0,
        "{extent} are not aligned to the device's blocks of {block} sectors"
    );
    Ok(())
}

#[derive(Default)]
struct Replay {
    journal: Journal,
    model: Model,
    buffer: Buffer,
    totals: Totals,
}

impl Replay {
    fn send(&mut self, request: &Request, device: &Device) -> Result<()> {
        let extent = request.extent;
        match request.direction {
            Direction::Read => {
                let data = device.read(extent, &mut self.buffer)?;
                self.model.check(extent, data)?;
                self.totals.reads += 1;
                self.totals.read_bytes += extent.bytes();
            }
            Direction::Write => {
                let write = self.journal.begin(Payload::Data, extent);
                let data = self.buffer.sized_for(extent);
                stamp::fill(data, extent, write);
                device.write(extent, data)?;
                self.model.record(write, Payload::Data, extent, true);
                self.totals.writes += 1;
                self.totals.written_bytes += extent.bytes();
            }
        }
        Ok(())
    }
}
