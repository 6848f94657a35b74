// SPDX-License-Identifier: GPL-2.0

//! Replays a trace at queue depth 1, without pauses, and checks every read.

use std::fmt;
use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{ensure, Result};
use stl_trace::{Op, Request, Trace};

use crate::device::{Buffer, Device, Extent};
use crate::journal::{Journal, Payload};
use crate::model::Model;
use crate::stamp;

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

/// Replays a trace, without its discards, and flushes. Nothing is written unless all of it fits.
pub fn run(trace: &Trace, device: &Device) -> Result<(Journal, Totals)> {
    each(trace, |request| ensure_fit(request, device))?;
    let mut replay = Replay::default();
    each(trace, |request| replay.send(request, device))?;
    device.flush()?;
    for write in 1..=replay.totals.writes {
        replay.journal.mark_durable(write.try_into()?);
    }
    Ok((replay.journal, replay.totals))
}

pub fn print_iolog(trace: &Trace, device: &Path, block: u64) -> Result<()> {
    let (mut out, file) = (BufWriter::new(io::stdout().lock()), device.display());
    writeln!(out, "fio version 2 iolog\n{file} add\n{file} open")?;
    each(trace, |request| {
        let action = match request.op {
            Op::Read => "read",
            Op::Write => "write",
            Op::Flush => "sync",
            Op::Discard => "trim",
        };
        let (start, end) = (
            request.start / block * block,
            request.end().next_multiple_of(block),
        );
        Ok(writeln!(
            out,
            "{file} {action} {} {}",
            start * 512,
            (end - start) * 512
        )?)
    })?;
    writeln!(out, "{file} close")?;
    Ok(out.flush()?)
}

fn each(trace: &Trace, mut take: impl FnMut(Request) -> Result<()>) -> Result<()> {
    trace.each(|request| take(request).map(ControlFlow::Continue))
}

fn ensure_fit(request: Request, device: &Device) -> Result<()> {
    let extent = Extent::new(request.start, request.sectors);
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
    fn send(&mut self, request: Request, device: &Device) -> Result<()> {
        let extent = Extent::new(request.start, request.sectors);
        match request.op {
            Op::Flush => device.flush()?,
            Op::Discard => {}
            Op::Read => {
                let data = device.read(extent, &mut self.buffer)?;
                self.model.check(extent, data)?;
                self.totals.reads += 1;
                self.totals.read_bytes += extent.bytes();
            }
            Op::Write => {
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
