// SPDX-License-Identifier: GPL-2.0

//! The flags that say how to read a trace.

use super::one_of;
use anyhow::Result;
use std::path::Path;
use stl_trace::{Format, Options, TimeUnit, Trace, Units};

#[derive(clap::Args)]
#[group(id = "reading")]
#[command(next_help_heading = "How to read the trace")]
pub(crate) struct Flags {
    /// The trace's format [default: detected]
    #[arg(long, ignore_case = true, value_parser = one_of(&Format::ALL, Format::word))]
    format: Option<Format>,
    /// The one device of the trace to replay [default: all, end to end]
    #[arg(long)]
    device: Option<String>,
    /// What a table's addresses and lengths count: bytes, sectors, or one for each, as in
    /// sectors,bytes [default: as is usual in its format]
    #[arg(long)]
    units: Option<Units>,
    /// What the trace's times count [default: as is usual in its format]
    #[arg(long, value_name = "UNIT", ignore_case = true, value_parser = one_of(&TimeUnit::ALL, TimeUnit::word))]
    time_unit: Option<TimeUnit>,
}

impl Flags {
    /// Checks a trace, and says on standard error what it holds.
    pub(crate) fn open(&self, path: &Path) -> Result<Trace> {
        let options = Options {
            format: self.format,
            device: self.device.clone(),
            time_unit: self.time_unit,
            units: self.units,
        };
        let trace = Trace::open(path, &options)?;
        eprintln!("{}", trace.summary());
        for note in trace.notes() {
            eprintln!("smrsim: {note}");
        }
        Ok(trace)
    }
}
