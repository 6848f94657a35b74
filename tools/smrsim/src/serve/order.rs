// SPDX-License-Identifier: GPL-2.0

//! What a served drive can be told to do.

use crate::drive::{Fault, Kind, Spec, Survival};
use anyhow::{ensure, Result};
use clap::{Args, Subcommand, ValueEnum};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// An order, as the command line gives it and as the socket carries it.
#[derive(Clone, Debug, PartialEq, Eq, Subcommand, Serialize, Deserialize)]
pub enum Order {
    /// Print what the drive has done, as key=value words
    Stats,
    /// Cut the power: the cache is lost in part, and every request fails until power-on
    Cut {
        /// What survives of the cache [default: the drive's own choice]
        #[arg(long)]
        keep: Option<Keep>,
    },
    /// Restore the power: the disk is removed and added again, at the same path
    PowerOn,
    /// Keep every request waiting, until release or cut
    Hold,
    /// End a hold
    Release,
    /// Give the drive a fault
    #[command(flatten)]
    Inject(Injection),
    /// Acknowledge flushes and FUA without making anything durable, to test a test
    IgnoreFlushes,
    /// End the effects of fail, unreadable, die and ignore-flushes
    Heal,
    /// Remove the disk and stop; fails if the host ever broke a rule of the drive
    Quit,
}

/// A [`Survival`], by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Keep {
    Nothing,
    Half,
    Everything,
}

impl From<Keep> for Survival {
    fn from(keep: Keep) -> Self {
        match keep {
            Keep::Nothing => Self::Nothing,
            Keep::Half => Self::Chance(128),
            Keep::Everything => Self::Everything,
        }
    }
}

/// A [`Kind`] of command that can be made to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Victim {
    Read,
    Write,
    Flush,
    Reset,
    Finish,
    Report,
}

impl From<Victim> for Kind {
    fn from(victim: Victim) -> Self {
        match victim {
            Victim::Read => Self::Read,
            Victim::Write => Self::Write,
            Victim::Flush => Self::Flush,
            Victim::Reset => Self::Reset,
            Victim::Finish => Self::Finish,
            Victim::Report => Self::Report,
        }
    }
}

/// A run of sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Args, Serialize, Deserialize)]
pub struct Run {
    /// The first sector, of 512 bytes
    sector: u64,
    /// How many, up to a zone's worth
    count: u64,
}

/// A [`Fault`] that has yet to be checked against the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Subcommand, Serialize, Deserialize)]
pub enum Injection {
    /// Fail some commands of one kind; a failed write may land, in part or whole
    Fail {
        /// Which kind
        kind: Victim,
        /// How many succeed first
        #[arg(long, default_value_t = 0)]
        after: u32,
        /// How many then fail
        #[arg(long, default_value_t = 1)]
        count: u32,
    },
    /// Fail the reads of some sectors, until they are written again
    Unreadable(Run),
    /// Fail the writes to some sectors, for good
    Unwritable(Run),
    /// Turn some sectors to garbage
    Corrupt(Run),
    /// Move a write pointer without a write
    Pointer {
        /// The number of a sequential zone
        zone: u32,
        /// Where to, in sectors from the start of the zone
        sectors: u64,
    },
    /// Make a zone fail every write, for good
    ReadOnly {
        /// The number of a sequential zone
        zone: u32,
    },
    /// Make a zone fail every read and write, for good
    Offline {
        /// The number of a sequential zone
        zone: u32,
    },
    /// Fail every command
    Die,
}

impl Injection {
    pub(super) fn fault(self, spec: &Spec) -> Result<Fault> {
        Ok(match self {
            Self::Fail { kind, after, count } => Fault::Fail {
                kind: kind.into(),
                after,
                count,
            },
            Self::Unreadable(run) => Fault::Unreadable(run.within(spec)?),
            Self::Unwritable(run) => Fault::Unwritable(run.within(spec)?),
            Self::Corrupt(run) => Fault::Corrupt(run.within(spec)?),
            Self::Pointer { zone, sectors } => {
                let (capacity, block) = (spec.capacity_of(sequential(zone, spec)?), spec.block);
                ensure!(
                    sectors <= capacity && sectors % block == 0,
                    "pointer at {sectors}: expected a multiple of {block} up to {capacity}"
                );
                Fault::Pointer(zone, sectors)
            }
            Self::ReadOnly { zone } => Fault::ReadOnly(sequential(zone, spec)?),
            Self::Offline { zone } => Fault::Offline(sequential(zone, spec)?),
            Self::Die => Fault::Dead,
        })
    }
}

impl Run {
    fn within(self, spec: &Spec) -> Result<Range<u64>> {
        let (Self { sector, count }, longest, size) = (self, spec.zone_size, spec.size);
        let end = sector.saturating_add(count);
        ensure!(
            (1..=longest).contains(&count) && end <= size,
            "{count} sectors at {sector}: expected 1 to {longest}, within the drive's {size}"
        );
        Ok(sector..end)
    }
}

/// The kernel refuses a disk whose conventional zone has any condition of its own.
fn sequential(zone: u32, spec: &Spec) -> Result<u32> {
    let (first, last) = (spec.conventional, spec.zones() - 1);
    ensure!(
        (first..=last).contains(&zone),
        "zone {zone}: expected a sequential zone, {first} to {last}"
    );
    Ok(zone)
}
