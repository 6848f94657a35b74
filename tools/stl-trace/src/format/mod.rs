// SPDX-License-Identifier: GPL-2.0

//! The formats, and how to tell them apart.

mod blkparse;
mod fio;
mod table;
mod vscsi;

use crate::fields::text;
use crate::source::Source;
use crate::time::Stamp;
use crate::{Op, Request, TimeUnit, Units};
use anyhow::{bail, ensure, Context, Result};
use std::fmt;
use std::ops::ControlFlow;
use table::Table;

/// How many lines detection looks at.
const SAMPLE_LINES: usize = 200;
/// At how many stages of its life a format may log a request.
pub(crate) const STAGES: usize = 4;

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
}

impl Format {
    /// Each one.
    pub const ALL: [Self; 7] = [
        Self::Msr,
        Self::CloudPhysics,
        Self::Vscsi,
        Self::Spc,
        Self::DiskSim,
        Self::Blkparse,
        Self::Fio,
    ];

    /// What a user calls it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Msr => "msr",
            Self::CloudPhysics => "cloudphysics",
            Self::Vscsi => "vscsi",
            Self::Spc => "spc",
            Self::DiskSim => "disksim",
            Self::Blkparse => "blkparse",
            Self::Fio => "fio",
        }
    }

    /// What its addresses and its lengths count.
    pub(crate) fn units(self) -> [Units; 2] {
        match self {
            Self::Msr | Self::Fio => [Units::Bytes; 2],
            Self::CloudPhysics | Self::Vscsi | Self::Spc => [Units::Sectors, Units::Bytes],
            Self::DiskSim | Self::Blkparse => [Units::Sectors; 2],
        }
    }

    pub(crate) fn time_unit(self) -> TimeUnit {
        match self {
            Self::Msr => TimeUnit::HundredNanoseconds,
            Self::CloudPhysics | Self::Spc | Self::Blkparse => TimeUnit::Seconds,
            Self::Vscsi | Self::Fio => TimeUnit::Microseconds,
            Self::DiskSim => TimeUnit::Milliseconds,
        }
    }

    pub(crate) fn position(self, number: u64) -> String {
        let unit = if self == Self::Vscsi {
            "record"
        } else {
            "line"
        };
        format!("{unit} {number}")
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}

/// What one line says.
pub(crate) struct Record<'a> {
    pub(crate) line: u64,
    /// The parts of its device's name.
    pub(crate) device: [&'a [u8]; 2],
    pub(crate) stage: usize,
    pub(crate) time: Stamp<'a>,
    asked: Option<Request>,
}

impl<'a> Record<'a> {
    fn new(line: u64, device: [&'a [u8]; 2], time: Stamp<'a>, asked: Option<Request>) -> Self {
        let stage = 0;
        Self {
            line,
            device,
            stage,
            time,
            asked,
        }
    }

    /// Its request, unless that asks for nothing.
    pub(crate) fn request(&self) -> Option<Request> {
        match self.asked? {
            Request { op: Op::Flush, .. } => Some(Request::FLUSH),
            asked => (asked.sectors > 0).then_some(asked),
        }
    }
}

/// The whole sectors that hold some bytes.
fn covering(op: Op, offset: u64, bytes: u64) -> Request {
    let end = offset.saturating_add(bytes).div_ceil(512);
    Request::new(
        op,
        offset / 512,
        if bytes == 0 { 0 } else { end - offset / 512 },
    )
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

type Sample = Vec<(u64, Vec<u8>)>;
type Flow = Result<ControlFlow<()>>;

pub(crate) enum Reader {
    Table(Table),
    Vscsi(vscsi::Version),
    Blkparse(blkparse::Blkparse),
    Fio(fio::Fio),
}

fn sample(source: &Source) -> Result<Sample> {
    let (mut lines, mut sample) = (source.lines()?, Sample::new());
    while sample.len() < SAMPLE_LINES {
        let Some((number, line)) = lines.next()? else {
            break;
        };
        ensure!(
            !line.contains(&0),
            "line {number} is binary; expected text in UTF-8 or UTF-16, or vscsi records"
        );
        sample.push((number, line.to_vec()));
    }
    Ok(sample)
}

impl Reader {
    pub(crate) fn detect(source: &Source, format: Option<Format>) -> Result<Self> {
        let may_be = |this| format.is_none_or(|format| format == this);
        if let Some(version) =
            vscsi::Version::detect(&source.head).filter(|_| may_be(Format::Vscsi))
        {
            return Ok(Self::Vscsi(version));
        }
        if let Some(what) = source.wrapper() {
            bail!("it is {what}; expected the trace itself, plain or gzipped");
        }
        let sample = sample(source)?;
        let (number, first) = sample.first().context("it is empty")?;
        if let Some(fio) = fio::Fio::detect(&sample).filter(|_| may_be(Format::Fio)) {
            return fio.map(Self::Fio);
        }
        if let Some(found) =
            blkparse::Blkparse::detect(&sample).filter(|_| may_be(Format::Blkparse))
        {
            return Ok(Self::Blkparse(found));
        }
        let expected = Format::ALL
            .into_iter()
            .filter(|&it| may_be(it))
            .map(Format::word);
        Table::detect(&sample, may_be)?
            .map(Self::Table)
            .with_context(|| {
                let (first, expected) = (text(first), expected.collect::<Vec<_>>().join(", "));
                format!("line {number} is {first:?}, and no line is in a known format: {expected}")
            })
    }

    pub(crate) fn format(&self) -> Format {
        match self {
            Self::Table(table) => table.format(),
            Self::Vscsi(_) => Format::Vscsi,
            Self::Blkparse(_) => Format::Blkparse,
            Self::Fio(_) => Format::Fio,
        }
    }

    pub(crate) fn scan(
        &self,
        source: &Source,
        mut take: impl FnMut(Record<'_>) -> Flow,
    ) -> Result<()> {
        match self {
            Self::Vscsi(version) => version.scan(source, take),
            Self::Table(table) => {
                let mut splitter = table.splitter();
                each_line(source, |number, line| {
                    table.read(number, &splitter.split(line), &mut take)
                })
            }
            Self::Blkparse(blkparse) => {
                let mut in_summary = false;
                each_line(source, |number, line| {
                    blkparse.read(number, line, &mut in_summary, &mut take)
                })
            }
            Self::Fio(fio) => {
                let mut waited = None;
                each_line(source, |number, line| {
                    fio.read(number, line, &mut waited, &mut take)
                })
            }
        }
    }
}

fn each_line(source: &Source, mut read: impl FnMut(u64, &[u8]) -> Flow) -> Result<()> {
    let mut lines = source.lines()?;
    while let Some((number, line)) = lines.next()? {
        if read(number, line)
            .with_context(|| format!("line {number}"))?
            .is_break()
        {
            break;
        }
    }
    Ok(())
}
