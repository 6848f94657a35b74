// SPDX-License-Identifier: GPL-2.0

//! The flags that make a drive a write-anywhere one.

use super::geometry::parse_size;
use anyhow::{ensure, Result};
use smrsim::drive::{Harm, Shingles, Spec};
use stl::units::Sectors;

const MOST_HARM: u64 = Sectors::mib(64).0;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Model {
    /// A write destroys all within --did behind it, and a second one data within --dpid before it
    Distances,
    /// A write destroys what lies beside it on the next track of its band
    Tracks,
}

#[derive(clap::Args)]
#[command(next_help_heading = "A write-anywhere drive of the same size, in place of a zoned one")]
pub(super) struct Flags {
    /// What a write destroys
    #[arg(long, value_name = "MODEL")]
    write_anywhere: Option<Model>,
    /// How much of its start is not shingled [default: 1%, and at least 4m]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "write_anywhere")]
    unshingled: Option<u64>,
    /// The drive isolation distance
    #[arg(long, value_name = "SIZE", default_value = "3m", value_parser = parse_size, requires = "write_anywhere")]
    did: u64,
    /// The drive prefix isolation distance
    #[arg(long, value_name = "SIZE", default_value = "1m", value_parser = parse_size, requires = "write_anywhere")]
    dpid: u64,
    /// The length of the outermost tracks
    #[arg(long, value_name = "SIZE", default_value = "2m", value_parser = parse_size, requires = "write_anywhere")]
    track: u64,
    /// That of the innermost [default: half of that]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "write_anywhere")]
    inner_track: Option<u64>,
    /// How many tracks lie between two guard tracks
    #[arg(long, value_name = "COUNT", default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..), requires = "write_anywhere")]
    band_tracks: u16,
    /// How many writes beside it a sector bears, or 0 for any number
    #[arg(
        long,
        value_name = "COUNT",
        default_value_t = 0,
        requires = "write_anywhere"
    )]
    wear: u64,
}

impl Flags {
    pub(super) fn apply(&self, spec: Spec) -> Result<Spec> {
        let Some(model) = self.write_anywhere else {
            return Ok(spec);
        };
        let Self {
            did,
            dpid,
            track: outer,
            wear,
            ..
        } = *self;
        let usual = stl::plan::default_unshingled(Sectors(spec.size)).0;
        let unshingled = self.unshingled.unwrap_or(usual);
        ensure!(
            unshingled < spec.size,
            "--unshingled is {unshingled} sectors: expected less than the drive's {}",
            spec.size
        );
        ensure!(
            did.max(dpid).max(outer) <= MOST_HARM,
            "--did, --dpid and --track must be at most 64m"
        );
        let inner = self.inner_track.unwrap_or((outer / 2).next_multiple_of(8));
        ensure!(
            (8..=outer).contains(&inner) && inner % 8 == 0 && outer % 8 == 0,
            "--track is {outer} sectors and --inner-track {inner}: \
             expected multiples of 4k, the second no larger than the first"
        );
        let band = self.band_tracks.into();
        let harm = match model {
            Model::Distances => Harm::Distances { did, dpid },
            Model::Tracks => Harm::Tracks {
                outer,
                inner,
                band,
                wear,
            },
        };
        Ok(spec.write_anywhere(Shingles { unshingled, harm }))
    }
}
