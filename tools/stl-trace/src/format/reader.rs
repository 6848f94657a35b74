// SPDX-License-Identifier: GPL-2.0

//! Finds a file's format, and goes through its records.

use super::blkparse::Blkparse;
use super::blktrace::Blktrace;
use super::events::Events;
use super::fio::Fio;
use super::ftrace::Ftrace;
use super::table::Table;
use super::weighing::weigh;
use super::{vscsi, Flow, Format, Record, Sample};
use crate::fields::text;
use crate::source::Source;
use crate::units::Claim;
use crate::Options;
use anyhow::{bail, ensure, Context, Result};
use std::path::Path;

/// How many lines detection looks at.
const SAMPLE_LINES: usize = 200;

/// Lines that are no records, and that a user should hear of.
#[derive(Default)]
pub(crate) struct Remarks {
    /// Those in which the recorder says that it lost events.
    pub(crate) losses: u64,
    /// Those that mean nothing in a format that may hold any text.
    pub(crate) strays: u64,
}

pub(crate) enum Reader {
    Blktrace(Blktrace),
    Vscsi(Source, vscsi::Version),
    Text(Source, Text),
}

pub(crate) enum Text {
    Table(Box<Table>),
    Blkparse(Blkparse),
    Ftrace(Ftrace),
    Fio(Fio),
}

fn sample(source: &Source) -> Result<Sample> {
    let (mut lines, mut sample) = (source.lines()?, Sample::new());
    while sample.len() < SAMPLE_LINES {
        let Some((number, line)) = lines.next()? else {
            break;
        };
        ensure!(
            !line.contains(&0),
            "line {number} is binary; expected text in UTF-8 or UTF-16, or vscsi records, or blktrace's"
        );
        sample.push((number, line.to_vec()));
    }
    Ok(sample)
}

impl Text {
    fn detect(sample: &Sample, options: &Options) -> Result<Self> {
        let (number, first) = sample.first().context("it is empty")?;
        if let Some(fio) = Fio::detect(sample).filter(|_| options.allows(Format::Fio)) {
            return fio.map(Self::Fio);
        }
        let tables = Table::candidates(sample, options);
        let mut candidates = Vec::from_iter(tables.map(|(fit, it)| (fit, Self::Table(it.into()))));
        candidates.extend(Blkparse::detect(sample).map(|(fit, it)| (fit, Self::Blkparse(it))));
        candidates.extend(Ftrace::detect(sample, options).map(|(fit, it)| (fit, Self::Ftrace(it))));
        candidates.retain(|(fit, _)| options.allows(fit.format));
        let found = weigh(candidates, options.format.is_some())?.with_context(|| {
            let expected = Format::ALL.into_iter().filter(|&it| options.allows(it));
            let expected = Vec::from_iter(expected.map(Format::word)).join(", ");
            let first = text(first);
            format!("line {number} is {first:?}, and no line is in a known format: {expected}")
        })?;
        if let Self::Table(table) = &found {
            table.check_header()?;
        }
        Ok(found)
    }

    fn scan(&self, source: &Source, mut take: impl FnMut(Record<'_>) -> Flow) -> Result<Remarks> {
        let (mut remarks, mut events) = (Remarks::default(), Events::default());
        match self {
            Self::Table(table) => {
                let mut splitter = table.splitter();
                each_line(source, |number, line| {
                    table.read(number, &splitter.split(line), &mut remarks, &mut take)
                })
            }
            Self::Blkparse(blkparse) => {
                let mut in_summary = false;
                each_line(source, |number, line| {
                    blkparse.read(number, line, &mut in_summary, &mut events, &mut take)
                })
            }
            Self::Ftrace(ftrace) => each_line(source, |number, line| {
                ftrace.read(number, line, &mut remarks, &mut events, &mut take)
            }),
            Self::Fio(fio) => {
                let mut waited = Some(0);
                each_line(source, |number, line| {
                    fio.read(number, line, &mut waited, &mut take)
                })
            }
        }?;
        Ok(remarks)
    }
}

impl Reader {
    pub(crate) fn open(path: &Path, options: &Options) -> Result<Self> {
        let reader = Self::detect(path, options)?;
        let (format, units) = (reader.format(), reader.claim().units);
        ensure!(
            options.units.is_none_or(|it| it == units),
            "the units of {format} are fixed ({}); leave out --units",
            units.in_words()
        );
        Ok(reader)
    }

    fn detect(path: &Path, options: &Options) -> Result<Self> {
        let source = Source::open(path);
        if options.allows(Format::Blktrace) {
            if let Some(set) = Blktrace::of_set(path, source.as_ref().ok())? {
                return Ok(Self::Blktrace(set));
            }
        }
        let source = source?;
        if Blktrace::owns(&source) {
            ensure!(
                options.allows(Format::Blktrace),
                "it is blktrace's binary output; leave out --format"
            );
            return Ok(Self::Blktrace(Blktrace::of_file(source)));
        }
        let vscsi = vscsi::Version::detect(&source.head).filter(|_| options.allows(Format::Vscsi));
        if let Some(version) = vscsi {
            return Ok(Self::Vscsi(source, version));
        }
        if let Some(what) = source.wrapper() {
            bail!("it is {what}; expected the trace itself, plain or gzipped");
        }
        let text = Text::detect(&sample(&source)?, options)?;
        Ok(Self::Text(source, text))
    }

    pub(crate) fn format(&self) -> Format {
        match self {
            Self::Blktrace(_) => Format::Blktrace,
            Self::Vscsi(..) => Format::Vscsi,
            Self::Text(_, Text::Table(table)) => table.format(),
            Self::Text(_, Text::Blkparse(_)) => Format::Blkparse,
            Self::Text(_, Text::Ftrace(_)) => Format::Ftrace,
            Self::Text(_, Text::Fio(_)) => Format::Fio,
        }
    }

    /// The units that it reads in.
    pub(crate) fn claim(&self) -> Claim {
        match self {
            Self::Text(_, Text::Table(table)) => table.claim(),
            _ => Claim::certain(self.format().units()),
        }
    }

    /// The names of its files, if it found them by itself.
    pub(crate) fn files(&self) -> Vec<&str> {
        match self {
            Self::Blktrace(blktrace) => blktrace.names().collect(),
            _ => Vec::new(),
        }
    }

    /// Where a record is, such as "line 7".
    pub(crate) fn position(&self, line: u64) -> String {
        match self {
            Self::Blktrace(blktrace) => blktrace.position(line),
            Self::Vscsi(..) => format!("record {line}"),
            Self::Text(..) => format!("line {line}"),
        }
    }

    pub(crate) fn scan(&self, take: impl FnMut(Record<'_>) -> Flow) -> Result<Remarks> {
        match self {
            Self::Blktrace(blktrace) => blktrace.scan(take)?,
            Self::Vscsi(source, version) => version.scan(source, take)?,
            Self::Text(source, text) => return text.scan(source, take),
        }
        Ok(Remarks::default())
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
