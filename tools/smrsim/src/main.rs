// SPDX-License-Identifier: GPL-2.0

//! The command line of `smrsim`.

mod cli {
    #[cfg(feature = "serve")]
    pub(crate) mod control;
    #[cfg(feature = "serve")]
    mod geometry;
    #[cfg(feature = "serve")]
    pub(crate) mod serve;
    pub(crate) mod torture;
}

use clap::Parser;
use std::process::ExitCode;

/// An emulated SMR drive, and the engine of dm-smr-stl running on it.
#[derive(Parser)]
#[command(version)]
enum Command {
    Torture(cli::torture::Args),
    #[cfg(feature = "serve")]
    Serve(cli::serve::Args),
    #[cfg(feature = "serve")]
    Control(cli::control::Args),
}

fn main() -> ExitCode {
    match Command::parse() {
        Command::Torture(args) => args.run(),
        #[cfg(feature = "serve")]
        Command::Serve(args) => args.run(),
        #[cfg(feature = "serve")]
        Command::Control(args) => args.run(),
    }
}
