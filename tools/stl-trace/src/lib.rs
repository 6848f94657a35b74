// SPDX-License-Identifier: GPL-2.0

//! Reads block traces, in whatever format and however they were saved.
//!
//! [`Trace::open`] reads a file through once, so that any error is known before the first request is
//! used. [`Trace::each`] streams it again. Neither takes more memory for a longer trace.

#![warn(missing_docs, unreachable_pub)]

mod devices;
mod fields;
mod format;
mod source;
mod summary;
mod survey;
mod time;
mod units;

pub use format::Format;
pub use summary::{Summary, Totals};
pub use time::TimeUnit;
pub use units::{Unit, Units};

use anyhow::{ensure, Context, Result};
use format::{Reader, Remarks};
use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;
use survey::{Placement, Survey};
use time::{Nanos, Stamp};

/// The longest line, in bytes.
pub const MAX_LINE_BYTES: usize = 16 << 10;
/// The longest read or write, in bytes.
pub const MAX_REQUEST_BYTES: u64 = 1 << 30;
/// The most devices in one trace.
pub const MAX_DEVICES: usize = 4096;

/// What a request asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Op {
    Read,
    Write,
    Flush,
    Discard,
}

/// One request. Lengths and addresses are in sectors of 512 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What it asks.
    pub op: Op,
    /// The first sector.
    pub start: u64,
    /// How many. Only a flush has none.
    pub sectors: u64,
    /// Whether it is durable when it completes.
    pub fua: bool,
}

impl Request {
    /// A request without FUA.
    pub const fn new(op: Op, start: u64, sectors: u64) -> Self {
        let fua = false;
        Self {
            op,
            start,
            sectors,
            fua,
        }
    }

    const FLUSH: Self = Self::new(Op::Flush, 0, 0);

    /// The sector after the last.
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.sectors)
    }
}

/// What the user says of a trace.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Its format, if that is not to be detected.
    pub format: Option<Format>,
    /// The only device whose requests count. Otherwise all lie end to end, in the order of their names.
    pub device: Option<String>,
    /// What its times count, if not what is usual in its format.
    pub time_unit: Option<TimeUnit>,
    /// What a table's addresses and lengths count, if that is not to be judged from the file.
    pub units: Option<Units>,
}

impl Options {
    fn allows(&self, format: Format) -> bool {
        self.format.is_none_or(|it| it == format)
    }
}

/// A trace that has been found sound.
pub struct Trace {
    reader: Reader,
    remarks: Remarks,
    placement: Placement,
    time_unit: TimeUnit,
}

impl Trace {
    /// Detects a file's format, and checks every line. One of the files that blktrace writes for
    /// each processor stands for all, and so does their common name.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let open = || -> Result<Self> {
            let reader = Reader::open(path, options)?;
            let (format, only) = (reader.format(), options.device.as_deref());
            let time_unit = options.time_unit.unwrap_or(format.time_unit());
            let mut survey = Survey::new(format, reader.claim(), time_unit, only);
            let remarks = reader.scan(|record| survey.add(&record).map(ControlFlow::Continue))?;
            let placement = survey.place()?;
            ensure!(placement.totals.requests > 0, "it holds no requests");
            Ok(Self {
                reader,
                remarks,
                placement,
                time_unit,
            })
        };
        open().with_context(|| format!("cannot read the trace {}", path.display()))
    }

    /// Its format.
    pub fn format(&self) -> Format {
        self.reader.format()
    }

    /// How many requests it has.
    pub fn requests(&self) -> u64 {
        self.placement.totals.requests
    }

    /// How many of its records ask for nothing, and are left out.
    pub fn skipped(&self) -> u64 {
        self.placement.skipped
    }

    /// How many devices lie end to end in it.
    pub fn devices(&self) -> usize {
        self.placement.devices()
    }

    /// The sector after the last that it touches.
    pub fn reach(&self) -> u64 {
        self.placement.reach
    }

    /// Where the request is that reaches furthest, such as "line 7".
    pub fn furthest(&self) -> String {
        self.reader.position(self.placement.furthest)
    }

    /// How long after the first request the last comes, or why the trace has no usable times.
    pub fn duration(&self) -> Result<Duration> {
        Ok(self.span().context("the trace has no usable times")?.1)
    }

    /// What it holds, and how it was read.
    pub fn summary(&self) -> Summary {
        Summary {
            format: self.format(),
            units: self.reader.claim().units,
            time_unit: self.time_unit,
            totals: self.placement.totals,
            reach_bytes: self.reach().saturating_mul(512),
            duration: self.duration().ok(),
        }
    }

    /// What else a user should know of how it was read, in a sentence each.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if let files @ [first, .., last] = &self.reader.files()[..] {
            let count = files.len();
            notes.push(format!(
                "the trace is the {count} files {first} to {last}, merged by time"
            ));
        }
        if let devices @ 2.. = self.devices() {
            notes.push(format!(
                "the trace's {devices} devices lie end to end; --device picks one"
            ));
        }
        if let names @ [_, ..] = &self.placement.left_out[..] {
            let names = names.join(" and ");
            notes.push(format!(
                "the requests to {names} are left out, as they may come again on a disk beneath; \
                 --device picks one"
            ));
        }
        if let skipped @ 1.. = self.skipped() {
            notes.push(format!(
                "{skipped} of the trace's records move no data, and are left out"
            ));
        }
        if let strays @ 1.. = self.remarks.strays {
            notes.push(format!(
                "{strays} of the trace's lines are no events, and are left out"
            ));
        }
        if let losses @ 1.. = self.remarks.losses {
            notes.push(format!(
                "in {losses} of the trace's lines the recorder says that it lost events"
            ));
        }
        notes
    }

    /// As [`Self::each`], with each request's time since the first. That never decreases, and is
    /// zero throughout if the trace has no usable times.
    pub fn each_timed(
        &self,
        mut take: impl FnMut(Request, Duration) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let Ok((origin, _)) = self.span() else {
            return self.each(|request| take(request, Duration::ZERO));
        };
        let mut elapsed = 0;
        self.scan(|request, time| {
            let time = time.nanos(self.time_unit).unwrap_or(origin);
            elapsed = u64::try_from(time - origin).unwrap_or(0).max(elapsed);
            take(request, Duration::from_nanos(elapsed))
        })
    }

    /// Gives `take` each request, until it breaks off. An error gains the number of its line.
    pub fn each(&self, mut take: impl FnMut(Request) -> Result<ControlFlow<()>>) -> Result<()> {
        self.scan(|request, _| take(request))
    }

    fn scan(
        &self,
        mut take: impl FnMut(Request, Stamp<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let scanned = self
            .reader
            .scan(|record| match self.placement.place(&record) {
                Some(request) => take(request, record.time),
                None => Ok(ControlFlow::Continue(())),
            });
        scanned.map(drop)
    }

    /// The first request's time, and how long after it the last comes.
    fn span(&self) -> Result<(Nanos, Duration)> {
        self.placement.times.span(|line| self.reader.position(line))
    }
}
