// SPDX-License-Identifier: GPL-2.0

//! `smrsim control`.

use smrsim::serve::{send, Order};
use std::path::PathBuf;
use std::process::ExitCode;

/// Cut the power of a served drive, give it a fault, or print its counts
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The socket that `smrsim serve` was given
    socket: PathBuf,
    #[command(subcommand)]
    order: Order,
}

impl Args {
    pub(crate) fn run(self) -> ExitCode {
        match send(&self.socket, &self.order) {
            Ok(answer) if answer.is_empty() => {}
            Ok(answer) => println!("{answer}"),
            Err(error) => {
                eprintln!("smrsim: {error:#}");
                return ExitCode::FAILURE;
            }
        }
        ExitCode::SUCCESS
    }
}
