// SPDX-License-Identifier: GPL-2.0

//! The formats, and the record that each is turned into.

mod blkparse;
mod blktrace;
mod events;
mod fio;
mod ftrace;
mod reader;
mod rwbs;
mod table;
mod vscsi;
mod weighing;

pub(crate) use reader::{Reader, Remarks};

use crate::time::Stamp;
use crate::{Op, Request, TimeUnit, Units};
use anyhow::{Context, Error, Result};
use std::fmt;
use std::ops::ControlFlow;
use std::str::FromStr;

/// How a trace is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Format {
    Msr,
    CloudPhysics,
    Vscsi,
    Spc,
    DiskSim,
    Blkparse,
    Fio,
    Blktrace,
    Ftrace,
    Biosnoop,
    Blkreplay,
    Alibaba,
    Tencent,
    Systor,
    Fiu,
}

impl Format {
    /// Each one.
    pub const ALL: [Self; 15] = [
        Self::Msr,
        Self::CloudPhysics,
        Self::Vscsi,
        Self::Spc,
        Self::DiskSim,
        Self::Blkparse,
        Self::Fio,
        Self::Blktrace,
        Self::Ftrace,
        Self::Biosnoop,
        Self::Blkreplay,
        Self::Alibaba,
        Self::Tencent,
        Self::Systor,
        Self::Fiu,
    ];

    fn facts(self) -> (&'static str, Units, TimeUnit) {
        use TimeUnit::*;
        match self {
            Self::Msr => ("msr", Units::BYTES, HundredNanoseconds),
            Self::CloudPhysics => ("cloudphysics", Units::MIXED, Seconds),
            Self::Vscsi => ("vscsi", Units::MIXED, Microseconds),
            Self::Spc => ("spc", Units::MIXED, Seconds),
            Self::DiskSim => ("disksim", Units::SECTORS, Milliseconds),
            Self::Blkparse => ("blkparse", Units::SECTORS, Seconds),
            Self::Fio => ("fio", Units::BYTES, Microseconds),
            Self::Blktrace => ("blktrace", Units::MIXED, Nanoseconds),
            Self::Ftrace => ("ftrace", Units::SECTORS, Seconds),
            Self::Biosnoop => ("biosnoop", Units::MIXED, Seconds),
            Self::Blkreplay => ("blkreplay", Units::SECTORS, Seconds),
            Self::Alibaba => ("alibaba", Units::BYTES, Microseconds),
            Self::Tencent => ("tencent", Units::SECTORS, Seconds),
            Self::Systor => ("systor", Units::BYTES, Seconds),
            Self::Fiu => ("fiu", Units::SECTORS, Nanoseconds),
        }
    }

    /// What a user calls it.
    pub fn word(self) -> &'static str {
        self.facts().0
    }

    /// What its addresses and lengths usually count.
    pub(crate) fn units(self) -> Units {
        self.facts().1
    }

    /// What its times usually count.
    pub(crate) fn time_unit(self) -> TimeUnit {
        self.facts().2
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(word: &str) -> Result<Self> {
        let mut all = Self::ALL.into_iter();
        all.find(|it| it.word().eq_ignore_ascii_case(word))
            .with_context(|| format!("expected one of {}", Self::ALL.map(Self::word).join(", ")))
    }
}

/// When in its life a request was logged. A format that logs each once has only the first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Queued,
    Issued,
    Completed,
    Inserted,
}

pub(crate) const STAGES: usize = 4;

/// What a record says.
#[derive(Clone, Copy)]
pub(crate) enum Says {
    Request(Request),
    /// A command that moves no data.
    Nothing,
    /// That its device hands its requests to another.
    Stacked,
}

/// What one line says.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    /// What [`Reader::position`] turns into words.
    pub(crate) line: u64,
    /// The parts of its device's name.
    pub(crate) device: [&'a [u8]; 2],
    pub(crate) stage: Stage,
    pub(crate) time: Stamp<'a>,
    pub(crate) says: Says,
    /// The address and the length as a table has them.
    pub(crate) written: Option<(u64, u64)>,
}

impl<'a> Record<'a> {
    fn new(line: u64, device: [&'a [u8]; 2], time: Stamp<'a>) -> Self {
        Self {
            line,
            device,
            stage: Stage::Queued,
            time,
            says: Says::Nothing,
            written: None,
        }
    }

    fn asking(self, asked: Option<Request>) -> Self {
        let says = match asked {
            Some(Request { op: Op::Flush, .. }) => Says::Request(Request::FLUSH),
            Some(request) if request.sectors > 0 => Says::Request(request),
            _ => Says::Nothing,
        };
        Self { says, ..self }
    }
}

/// READ and WRITE each come in four lengths, and SYNCHRONIZE CACHE in two.
fn scsi_op(code: u16) -> Option<Op> {
    match code {
        0x08 | 0x28 | 0x88 | 0xa8 => Some(Op::Read),
        0x0a | 0x2a | 0x8a | 0xaa => Some(Op::Write),
        0x35 | 0x91 => Some(Op::Flush),
        _ => None,
    }
}

/// The first lines of a file, and their numbers.
type Sample = Vec<(u64, Vec<u8>)>;
type Flow = Result<ControlFlow<()>>;

const GO_ON: Flow = Ok(ControlFlow::Continue(()));
