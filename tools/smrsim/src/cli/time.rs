// SPDX-License-Identifier: GPL-2.0

//! `smrsim time`.

use super::geometry::Geometry;
use super::replay::MOST_ZONES;
use super::trace;
use anyhow::Result;
use clap::value_parser;
use smrsim::replay::{time_trace, MAX_DEPTH};
use smrsim::timing::Model;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// Times a trace on the drive alone, with no engine, and prints the result as JSON.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A block trace, plain or gzipped; - is standard input
    trace: PathBuf,
    /// The model of the drive
    #[arg(
        long,
        value_name = "MODEL",
        default_value = "simple",
        ignore_case = true
    )]
    timing: Model,
    /// How many requests are in flight
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=MAX_DEPTH as i64))]
    depth: u8,
    #[command(flatten)]
    reading: trace::Flags,
    #[command(flatten)]
    geometry: Geometry,
}

impl Args {
    fn time(&self) -> Result<()> {
        let spec = self.geometry.spec("a replay's", MOST_ZONES)?;
        let trace = self.reading.open(&self.trace)?;
        let cost = time_trace(&trace, &spec, self.timing, self.depth.into())?;
        Ok(writeln!(io::stdout(), "{}", serde_json::to_string(&cost)?)?)
    }

    pub(crate) fn run(self) -> ExitCode {
        super::exit(self.time())
    }
}
