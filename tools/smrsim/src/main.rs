// SPDX-License-Identifier: GPL-2.0

//! The command line of `smrsim`.

mod cli {
    pub(crate) mod torture;
}

use clap::Parser;
use std::process::ExitCode;

/// An emulated SMR drive, and the engine of dm-smr-stl running on it.
#[derive(Parser)]
#[command(version)]
enum Command {
    Torture(cli::torture::Args),
}

fn main() -> ExitCode {
    match Command::parse() {
        Command::Torture(args) => args.run(),
    }
}
