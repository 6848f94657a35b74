// SPDX-License-Identifier: GPL-2.0

//! The flags that describe a drive.

use anyhow::{ensure, Context, Result};
use clap::builder::PossibleValuesParser;
use smrsim::drive::{Spec, SECTOR_BYTES};
pub(super) use smrsim::parse_size;
use stl::units::Sectors;

const ZONE_SIZES: std::ops::RangeInclusive<u64> = Sectors::kib(64).0..=Sectors::mib(64 << 10).0;

#[derive(clap::Args)]
#[command(next_help_heading = "The drive (each flag overrides the preset)")]
pub(crate) struct Geometry {
    /// The real drive to start from
    #[arg(long, visible_alias = "drive", value_name = "NAME", default_value = "hc620", value_parser = PossibleValuesParser::new(Spec::PRESETS))]
    pub(super) preset: String,
    /// The size of a zone, a power of two: 256m, 1g, or a count of sectors
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    zone_size: Option<u64>,
    /// How much of a sequential zone can be written [default: all]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    zone_capacity: Option<u64>,
    /// How many conventional zones come first
    #[arg(long, value_name = "ZONES")]
    conventional: Option<u32>,
    /// How many sequential zones follow
    #[arg(long, value_name = "ZONES")]
    sequential: Option<u32>,
    /// The logical block size: 512, 1024, 2048 or 4096
    #[arg(long, value_name = "BYTES")]
    block_size: Option<u64>,
    /// How many zones may be open at once, or 0 for any number
    #[arg(long, value_name = "ZONES")]
    max_open: Option<u32>,
    /// How many zones may be open or partly written at once, or 0 for any number
    #[arg(long, value_name = "ZONES")]
    max_active: Option<u32>,
}

impl Geometry {
    /// The drive, within somebody's limit on zones.
    pub(crate) fn spec(&self, whose: &str, most_zones: u32) -> Result<Spec> {
        let preset = Spec::preset(&self.preset).context("no such preset")?;
        let zone_size = self.zone_size.unwrap_or(preset.zone_size);
        ensure!(
            zone_size.is_power_of_two() && ZONE_SIZES.contains(&zone_size),
            "--zone-size is {zone_size} sectors: expected a power of two from 64k to 64g"
        );
        let block = self.block(&preset)?;

        let zone_capacity = self.zone_capacity.unwrap_or(zone_size);
        ensure!(
            (1..=zone_size).contains(&zone_capacity) && zone_capacity % block == 0,
            "--zone-capacity is {zone_capacity} sectors: \
             expected whole blocks, up to the zone size of {zone_size}"
        );

        let conventional = self.conventional.unwrap_or(preset.conventional);
        let usual = preset.zone_of(preset.size) - preset.conventional;
        let sequential = self.sequential.unwrap_or(usual);
        let zones = u64::from(conventional) + u64::from(sequential);
        ensure!(
            sequential > 0 && zones <= most_zones.into(),
            "--conventional is {conventional} and --sequential is {sequential}: \
             expected at least one sequential zone, and no more than {whose} {most_zones} in all"
        );

        let (max_open, max_active) = self.limits(&preset)?;
        Ok(Spec {
            size: zones * zone_size,
            zone_size,
            zone_capacity,
            conventional,
            block,
            write_granule: preset.write_granule.max(block),
            max_open,
            max_active,
            ..preset
        })
    }

    /// The logical block size, in sectors.
    fn block(&self, preset: &Spec) -> Result<u64> {
        let Some(bytes) = self.block_size else {
            return Ok(preset.block);
        };
        ensure!(
            [512, 1024, 2048, 4096].contains(&bytes),
            "--block-size is {bytes}: expected 512, 1024, 2048 or 4096"
        );
        Ok(bytes / SECTOR_BYTES as u64)
    }

    /// The limits on open and active zones. An open zone is active, so the second bounds the first.
    fn limits(&self, preset: &Spec) -> Result<(u32, u32)> {
        let active = self.max_active.unwrap_or(preset.max_active);
        let bound = if active == 0 { u32::MAX } else { active };
        let open = self.max_open.unwrap_or(preset.max_open.min(bound));
        ensure!(
            open <= bound,
            "--max-open is {open}: expected no more than --max-active, which is {active}"
        );
        Ok((open, active))
    }
}
