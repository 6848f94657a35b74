// SPDX-License-Identifier: GPL-2.0

//! `smradm scrub`.

use anyhow::{bail, Result};
use std::process::ExitCode;

/// Check a running volume's metadata
#[derive(clap::Args)]
pub struct Arguments {
    /// A running volume: its name, its node or one of its devices
    name: String,
}

pub fn run(Arguments { name }: &Arguments) -> Result<ExitCode> {
    bail!("the module cannot scrub {name}")
}
