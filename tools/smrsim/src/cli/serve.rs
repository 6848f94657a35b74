// SPDX-License-Identifier: GPL-2.0

//! `smrsim serve`.

use super::geometry::{parse_size, Geometry};
use anyhow::Result;
use smrsim::drive::Spec;
use smrsim::serve::{Manner, Server, MOST_ZONES};
use std::path::PathBuf;
use std::process::ExitCode;

/// As for the mistakes that clap finds.
const BAD_USAGE: u8 = 2;

/// Offer an emulated drive to the kernel as a disk, and print the disk's path
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to make the socket for `smrsim control`
    socket: PathBuf,
    /// Take as long over each request as the timing model says
    #[arg(long)]
    real_time: bool,
    /// Serve requests in the order sent, rather than at random
    #[arg(long)]
    in_order: bool,
    /// The seed of the drive's choices
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    geometry: Geometry,
    /// Whether it takes writes with FUA
    #[arg(long)]
    fua: Option<bool>,
    /// How much its volatile cache holds
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    #[command(flatten)]
    shingles: super::shingles::Flags,
}

impl Args {
    pub(crate) fn run(self) -> ExitCode {
        let (error, status) = match self
            .geometry
            .spec("ublk's", MOST_ZONES)
            .and_then(|spec| self.shingles.apply(spec))
            .map(|spec| self.serve(spec))
        {
            Ok(Ok(())) => return ExitCode::SUCCESS,
            Ok(Err(error)) => (error, ExitCode::FAILURE),
            Err(error) => (error, BAD_USAGE.into()),
        };
        eprintln!("smrsim: {error:#}");
        status
    }

    fn serve(&self, spec: Spec) -> Result<()> {
        let spec = Spec {
            fua: self.fua.unwrap_or(spec.fua),
            cache: self.cache.unwrap_or(spec.cache),
            ..spec
        };
        let manner = Manner {
            real_time: self.real_time,
            in_order: self.in_order,
        };
        let server = Server::start(spec, self.seed, manner, &self.socket)?;
        println!("{}", server.path()?);
        server.run()
    }
}
