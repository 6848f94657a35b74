// SPDX-License-Identifier: GPL-2.0

//! Random reads, writes, zeroing and flushes from many threads, with every read checked.
//!
//! Requests in flight never share a sector, so the right answer to a read is always known. They
//! do share buckets and zones. Some writes continue a sequential stream, to reach write pointers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::{mem, thread};

use anyhow::{ensure, Result};
use clap::{value_parser, Args};
use fastrand::Rng;

use crate::device::{Buffer, Device, Extent};
use crate::journal::{Journal, Payload, WriteId};
use crate::model::{Model, WrongData};
use crate::stamp;

#[derive(Args)]
pub struct Options {
    /// Stop after this many requests [default: at SIGTERM or SIGINT]
    #[arg(long)]
    requests: Option<u64>,
    /// Requests in flight
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u32).range(1..=256))]
    depth: u32,
    /// The longest request, in sectors
    #[arg(long, default_value_t = 512, value_parser = value_parser!(u64).range(1..=65536))]
    max_sectors: u64,
    /// Keep to the first SPAN sectors [default: the whole device]
    #[arg(long)]
    span: Option<u64>,
    /// Chooses the requests
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Clone, Copy)]
enum Request {
    Read(Extent),
    Write(Extent),
    DurableWrite(Extent),
    Zero(Extent),
    Flush,
}

impl Request {
    fn extent(self) -> Option<Extent> {
        match self {
            Self::Read(extent)
            | Self::Write(extent)
            | Self::DurableWrite(extent)
            | Self::Zero(extent) => Some(extent),
            Self::Flush => None,
        }
    }
}

struct Generator {
    rng: Rng,
    block_sectors: u64,
    span_blocks: u64,
    max_blocks: u64,
    stream: u64,
    last_written: Extent,
}

impl Generator {
    fn new(device: &Device, options: &Options) -> Result<Self> {
        let span = options.span.unwrap_or(device.sectors());
        let block_sectors = device.block_sectors();
        ensure!(
            (block_sectors..=device.sectors()).contains(&span),
            "a span of {span} sectors is not between one block and the device's {} sectors",
            device.sectors()
        );
        Ok(Self {
            rng: Rng::with_seed(options.seed),
            block_sectors,
            span_blocks: span / block_sectors,
            max_blocks: options.max_sectors.div_ceil(block_sectors),
            stream: 0,
            last_written: Extent::new(0, 0),
        })
    }

    fn next(&mut self) -> Request {
        let anywhere = self.rng.u64(..self.span_blocks) * self.block_sectors;
        let nearby = self.last_written.start;
        match self.rng.u32(..100) {
            0..15 => Request::Read(self.extent_at(anywhere)),
            15..25 => Request::Read(self.extent_at(nearby)),
            25..60 => {
                self.last_written = self.extent_at(anywhere);
                Request::Write(self.last_written)
            }
            60..70 => Request::Write(self.extent_at(nearby)),
            70..86 => {
                let extent = self.extent_at(self.stream);
                self.stream = extent.end() % (self.span_blocks * self.block_sectors);
                Request::Write(extent)
            }
            86..92 => Request::DurableWrite(self.extent_at(anywhere)),
            92..96 => Request::Zero(self.extent_at(anywhere)),
            _ => Request::Flush,
        }
    }

    /// Short extents are as likely as long ones, by order of magnitude.
    fn extent_at(&mut self, start: u64) -> Extent {
        let longest = self.max_blocks >> self.rng.u32(..=self.max_blocks.ilog2());
        Extent::new(start, self.rng.u64(1..=longest) * self.block_sectors)
            .clipped_to(self.span_blocks * self.block_sectors)
    }
}

struct State<'a> {
    generator: Generator,
    remaining: u64,
    in_flight: Vec<Extent>,
    journal: &'a mut Journal,
    /// Completed writes that the next flush will cover.
    unflushed: Vec<WriteId>,
    model: Model,
}

struct Stress<'a> {
    device: &'a Device,
    stop: &'a AtomicBool,
    state: Mutex<State<'a>>,
}

/// Adds to `journal` until the requests run out or `stop` is set, and then flushes. The first
/// error stops every thread.
pub fn run(
    device: &Device,
    journal: &mut Journal,
    options: &Options,
    stop: &AtomicBool,
) -> Result<()> {
    let stress = Stress {
        device,
        stop,
        state: Mutex::new(State {
            generator: Generator::new(device, options)?,
            remaining: options.requests.unwrap_or(u64::MAX),
            in_flight: Vec::new(),
            model: Model::after(journal),
            journal,
            unflushed: Vec::new(),
        }),
    };
    let errors: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..options.depth)
            .map(|_| scope.spawn(|| stress.work()))
            .collect();
        workers
            .into_iter()
            .filter_map(|worker| worker.join().expect("a worker panicked").err())
            .collect()
    });
    // Wrong data must not hide behind an I/O error, which the caller may be expecting.
    match errors.into_iter().max_by_key(|e| e.is::<WrongData>()) {
        Some(error) => Err(error),
        None => stress.flush(),
    }
}

impl<'a> Stress<'a> {
    fn state(&self) -> MutexGuard<'_, State<'a>> {
        self.state.lock().expect("a worker panicked")
    }

    fn work(&self) -> Result<()> {
        let mut buffer = Buffer::default();
        while let Some(request) = self.claim() {
            // A write that failed may yet land, so its sectors stay claimed.
            self.send(request, &mut buffer)
                .inspect_err(|_| self.stop.store(true, Ordering::Relaxed))?;
            let in_flight = &mut self.state().in_flight;
            in_flight.retain(|&extent| Some(extent) != request.extent());
        }
        Ok(())
    }

    /// Picks a request that overlaps none in flight.
    fn claim(&self) -> Option<Request> {
        let mut state = self.state();
        if self.stop.load(Ordering::Relaxed) {
            return None;
        }
        state.remaining = state.remaining.checked_sub(1)?;
        loop {
            let request = state.generator.next();
            let Some(extent) = request.extent() else {
                return Some(request);
            };
            if !state.in_flight.iter().any(|other| other.overlaps(extent)) {
                state.in_flight.push(extent);
                return Some(request);
            }
        }
    }

    fn send(&self, request: Request, buffer: &mut Buffer) -> Result<()> {
        match request {
            Request::Read(extent) => {
                let data = self.device.read(extent, buffer)?;
                self.state().model.check(extent, data)?;
            }
            Request::Write(extent) => {
                let (write, data) = self.begin_write(extent, buffer);
                self.device.write(extent, data)?;
                self.complete(write, Payload::Data, extent);
            }
            Request::DurableWrite(extent) => {
                let (write, data) = self.begin_write(extent, buffer);
                self.device.write_durably(extent, data)?;
                self.complete(write, Payload::Data, extent);
                self.state().journal.mark_durable(write);
            }
            Request::Zero(extent) => {
                let write = self.state().journal.begin(Payload::Zeros, extent);
                self.device.zero(extent)?;
                self.complete(write, Payload::Zeros, extent);
            }
            Request::Flush => self.flush()?,
        }
        Ok(())
    }

    fn begin_write<'b>(&self, extent: Extent, buffer: &'b mut Buffer) -> (WriteId, &'b [u8]) {
        let write = self.state().journal.begin(Payload::Data, extent);
        let data = buffer.sized_for(extent);
        stamp::fill(data, extent, write);
        (write, data)
    }

    fn complete(&self, write: WriteId, payload: Payload, extent: Extent) {
        let mut state = self.state();
        state.model.record(write, payload, extent, true);
        state.unflushed.push(write);
    }

    fn flush(&self) -> Result<()> {
        let covered = mem::take(&mut self.state().unflushed);
        self.device.flush()?;
        let mut state = self.state();
        for write in covered {
            state.journal.mark_durable(write);
        }
        Ok(())
    }
}
