// SPDX-License-Identifier: GPL-2.0

//! The content of one sector, in a form that is cheap to copy.

use std::sync::Arc;

/// The size of a [`Sector`].
pub const SECTOR_BYTES: usize = 512;

/// Any 512 bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sector {
    /// One little-endian word, 64 times over.
    Fill(u64),
    /// Anything else.
    Bytes(Arc<[u8; SECTOR_BYTES]>),
}

impl Sector {
    /// A sector of zeros.
    pub const ZERO: Self = Self::Fill(0);

    /// Something that nobody wrote. Its word has the top bit set, and spells no signature.
    pub fn garbage(salt: u64) -> Self {
        Self::Fill((salt.wrapping_mul(0x9e37_79b9_7f4a_7c15) | (3 << 62)) & !1)
    }

    /// The whole sectors of `bytes`.
    pub fn split(bytes: &[u8]) -> impl Iterator<Item = Self> + '_ {
        bytes.chunks_exact(SECTOR_BYTES).map(|bytes| {
            if bytes[8..] == bytes[..SECTOR_BYTES - 8] {
                Self::Fill(u64::from_le_bytes(std::array::from_fn(|i| bytes[i])))
            } else {
                Self::Bytes(Arc::new(bytes.try_into().expect("a whole sector")))
            }
        })
    }

    /// Copies sectors to `bytes`, as far as both go.
    pub fn join(sectors: &[Self], bytes: &mut [u8]) {
        for (sector, place) in sectors.iter().zip(bytes.chunks_exact_mut(SECTOR_BYTES)) {
            match sector {
                Self::Fill(0) => place.fill(0),
                Self::Fill(word) => place
                    .chunks_exact_mut(8)
                    .for_each(|part| part.copy_from_slice(&word.to_le_bytes())),
                Self::Bytes(bytes) => place.copy_from_slice(&bytes[..]),
            }
        }
    }
}
