// SPDX-License-Identifier: GPL-2.0

//! What addresses and lengths count, and what a trace's own numbers say of that.
//!
//! The same columns are found in bytes and in sectors, and the wrong reading is 512 times too large
//! or too small. Numbers in bytes are multiples of 512, and most lengths are 4096 or more. Lengths
//! in sectors are mostly below 512, and addresses in sectors are seldom all multiples of it.

use crate::{Format, Op, Request};
use anyhow::{bail, Context, Error, Result};
use std::fmt;
use std::str::FromStr;

/// What an address or a length counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// Single bytes.
    Bytes,
    /// Sectors of 512 bytes.
    Sectors,
}

impl Unit {
    fn word(self) -> &'static str {
        match self {
            Self::Bytes => "bytes",
            Self::Sectors => "sectors",
        }
    }

    fn bytes(self, count: u64) -> u128 {
        u128::from(count) << if self == Self::Sectors { 9 } else { 0 }
    }
}

/// What a trace's addresses and its lengths count. It is written `bytes`, `sectors`, or one for
/// each, as in `sectors,bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Units {
    pub address: Unit,
    pub length: Unit,
}

impl Units {
    /// Both in bytes.
    pub const BYTES: Self = Self::new(Unit::Bytes, Unit::Bytes);
    /// Both in sectors.
    pub const SECTORS: Self = Self::new(Unit::Sectors, Unit::Sectors);
    /// Addresses in sectors, and lengths in bytes.
    pub const MIXED: Self = Self::new(Unit::Sectors, Unit::Bytes);

    pub(crate) const fn new(address: Unit, length: Unit) -> Self {
        Self { address, length }
    }

    /// The request for the whole sectors that hold `length` from `address`.
    pub(crate) fn request(self, op: Op, address: u64, length: u64) -> Request {
        let offset = self.address.bytes(address);
        let sectors = match length {
            0 => 0,
            _ => (offset % 512 + self.length.bytes(length)).div_ceil(512),
        };
        Request::new(
            op,
            (offset / 512) as u64,
            sectors.try_into().unwrap_or(u64::MAX),
        )
    }

    /// Such as "in bytes".
    pub(crate) fn in_words(self) -> String {
        match (self.address.word(), self.length.word()) {
            (both, other) if both == other => format!("in {both}"),
            (address, length) => format!("addresses in {address}, lengths in {length}"),
        }
    }
}

impl fmt::Display for Units {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address.word(), self.length.word()) {
            (both, other) if both == other => f.write_str(both),
            (address, length) => write!(f, "{address},{length}"),
        }
    }
}

impl FromStr for Units {
    type Err = Error;

    fn from_str(words: &str) -> Result<Self> {
        let unit = |word: &str| {
            [Unit::Bytes, Unit::Sectors]
                .into_iter()
                .find(|it| it.word().eq_ignore_ascii_case(word))
                .context("expected bytes, sectors, or one for addresses and one for lengths: sectors,bytes")
        };
        let (address, length) = words.split_once(',').unwrap_or((words, words));
        Ok(Self::new(unit(address)?, unit(length)?))
    }
}

/// The units that a trace is read in, and which of them nobody has vouched for.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) units: Units,
    pub(crate) address_is_assumed: bool,
    pub(crate) length_is_assumed: bool,
}

impl Claim {
    pub(crate) fn certain(units: Units) -> Self {
        Self {
            units,
            address_is_assumed: false,
            length_is_assumed: false,
        }
    }
}

/// Counts over the addresses and lengths of a whole trace, as they are written.
#[derive(Default)]
pub(crate) struct Evidence {
    requests: u64,
    /// The bits that are set in any address.
    address_bits: u64,
    /// Lengths that are no multiple of 512.
    ragged: u64,
    /// Lengths below 512.
    short: u64,
    /// Lengths of 4096 or more.
    long: u64,
}

impl Evidence {
    pub(crate) fn add(&mut self, address: u64, length: u64) {
        self.requests += 1;
        self.address_bits |= address;
        self.ragged += u64::from(length % 512 != 0);
        self.short += u64::from(length < 512);
        self.long += u64::from(length >= 4096);
    }

    /// Other units that fit at least as well as the claimed ones, and why.
    fn doubt(&self, claim: Claim) -> Option<(Units, &'static str)> {
        let most = |count: u64| 2 * count > self.requests;
        let round_addresses = claim.address_is_assumed && self.address_bits % 512 == 0;
        let likely = if round_addresses {
            Units::BYTES
        } else {
            Units::new(claim.units.address, Unit::Bytes)
        };
        match claim.units.length {
            Unit::Sectors if !claim.length_is_assumed => None,
            Unit::Sectors if self.ragged == 0 && round_addresses => {
                Some((likely, "every address and length is a multiple of 512"))
            }
            Unit::Sectors if self.ragged == 0 && self.long > 0 => {
                Some((likely, "every length is a multiple of 512"))
            }
            Unit::Sectors if most(self.long) && 100 * self.short < self.requests => {
                let units = if claim.address_is_assumed {
                    Units::BYTES
                } else {
                    likely
                };
                Some((
                    units,
                    "most lengths are 4096 or more, and hardly any is below 512",
                ))
            }
            Unit::Sectors => None,
            Unit::Bytes if claim.length_is_assumed && most(self.ragged) => {
                Some((Units::SECTORS, "most lengths are no multiple of 512"))
            }
            // A few addresses may all be round by chance.
            Unit::Bytes => {
                let enough = if self.address_bits % 4096 == 0 { 3 } else { 20 };
                let telling = self.requests >= enough && self.address_bits != 0;
                (claim.units.address == Unit::Sectors && round_addresses && telling)
                    .then_some((likely, "every address is a multiple of 512"))
            }
        }
    }

    /// Refuses a `claim` that the numbers put in doubt.
    pub(crate) fn check(&self, format: Format, claim: Claim) -> Result<()> {
        let Some((other, why)) = self.doubt(claim).filter(|_| self.requests > 0) else {
            return Ok(());
        };
        bail!(
            "it has the columns of {format} ({}), but {why}, as in a trace with other units ({}); \
             say which with --units {other} or --units {}",
            claim.units.in_words(),
            other.in_words(),
            claim.units
        )
    }
}
