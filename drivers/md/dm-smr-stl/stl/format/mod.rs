// SPDX-License-Identifier: GPL-2.0

//! The on-disk format, as `smr-stl-format.rst` describes it. Decoders trust nothing.

pub mod block;
pub mod codec;
pub mod entries;
pub mod entry_list;
pub mod header;
pub(super) mod home;
pub mod record;
pub mod signature;
pub mod superblock;

use super::units::Sectors;
use core::fmt;

/// The size of a superblock, of a block of the log, and of a bucket header.
pub const BLOCK: Sectors = Sectors::kib(4);

/// What tells one volume from all others, its own earlier formats included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uuid(pub [u8; 16]);

impl Uuid {
    /// A version 4 UUID from two random numbers.
    pub fn from_random(high: u64, low: u64) -> Self {
        let high = (high & !0xf000) | 0x4000;
        let low = (low >> 2) | (1 << 63);
        Self(((u128::from(high) << 64) | u128::from(low)).to_be_bytes())
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(at, byte)| {
            let dash = if matches!(at, 4 | 6 | 8 | 10) {
                "-"
            } else {
                ""
            };
            write!(f, "{dash}{byte:02x}")
        })
    }
}
