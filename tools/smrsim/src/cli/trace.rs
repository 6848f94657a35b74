// SPDX-License-Identifier: GPL-2.0

//! The flags that say how to read a trace.

use super::one_of;
use anyhow::Result;
use std::path::Path;
use stl_trace::{Format, Options, TimeUnit, Trace};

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
        };
        let trace = Trace::open(path, &options)?;
        eprintln!("{}", trace.summary());
        if trace.devices() > 1 {
            eprintln!(
                "smrsim: the trace's {} devices lie end to end; --device picks one",
                trace.devices()
            );
        }
        if trace.skipped() > 0 {
            eprintln!(
                "smrsim: {} of the trace's records move no data, and are left out",
                trace.skipped()
            );
        }
        Ok(trace)
    }
}
