// SPDX-License-Identifier: GPL-2.0

//! The command line of `smrsim`.

mod cli {
    #[cfg(feature = "serve")]
    pub(crate) mod control;
    #[cfg(any(feature = "replay", feature = "serve"))]
    mod geometry;
    #[cfg(feature = "replay")]
    mod parallel;
    #[cfg(feature = "replay")]
    pub(crate) mod plot;
    #[cfg(feature = "replay")]
    pub(crate) mod replay;
    #[cfg(feature = "serve")]
    pub(crate) mod serve;
    #[cfg(feature = "serve")]
    mod shingles;
    #[cfg(feature = "replay")]
    pub(crate) mod time;
    pub(crate) mod torture;
    #[cfg(feature = "replay")]
    mod trace;

    /// Parses the word for one of `all`.
    #[cfg(feature = "replay")]
    fn one_of<T: Copy + Send + Sync>(
        all: &'static [T],
        word: fn(T) -> &'static str,
    ) -> impl clap::builder::TypedValueParser<Value = T> {
        use clap::builder::{PossibleValuesParser, TypedValueParser};
        PossibleValuesParser::new(all.iter().map(|&it| word(it))).try_map(move |chosen| {
            let found = all
                .iter()
                .find(|&&it| chosen.eq_ignore_ascii_case(word(it)));
            found.copied().ok_or("unknown")
        })
    }

    /// Tells of any error.
    #[cfg(any(feature = "replay", feature = "serve"))]
    fn exit(result: anyhow::Result<()>) -> std::process::ExitCode {
        let Err(error) = result else {
            return std::process::ExitCode::SUCCESS;
        };
        if error.downcast_ref().map(std::io::Error::kind) != Some(std::io::ErrorKind::BrokenPipe) {
            eprintln!("smrsim: {error:#}");
        }
        std::process::ExitCode::FAILURE
    }
}

use clap::Parser;
use std::process::ExitCode;

/// An emulated SMR drive, and the engine of dm-smr-stl running on it.
#[derive(Parser)]
#[command(version)]
enum Command {
    Torture(cli::torture::Args),
    #[cfg(feature = "replay")]
    Replay(Box<cli::replay::Args>),
    #[cfg(feature = "replay")]
    Time(cli::time::Args),
    #[cfg(feature = "replay")]
    Plot(cli::plot::Args),
    #[cfg(feature = "serve")]
    Serve(cli::serve::Args),
    #[cfg(feature = "serve")]
    Control(cli::control::Args),
}

fn main() -> ExitCode {
    match Command::parse() {
        Command::Torture(args) => args.run(),
        #[cfg(feature = "replay")]
        Command::Replay(args) => args.run(),
        #[cfg(feature = "replay")]
        Command::Time(args) => args.run(),
        #[cfg(feature = "replay")]
        Command::Plot(args) => args.run(),
        #[cfg(feature = "serve")]
        Command::Serve(args) => args.run(),
        #[cfg(feature = "serve")]
        Command::Control(args) => args.run(),
    }
}
