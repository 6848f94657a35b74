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
        super::exit(send(&self.socket, &self.order).map(|answer| {
            if !answer.is_empty() {
                println!("{answer}");
            }
        }))
    }
}
