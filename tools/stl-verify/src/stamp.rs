// SPDX-License-Identifier: GPL-2.0

//! The content of a sector: its address, the write that made it, and filler that follows from both.

use std::fmt;

use crate::device::{Extent, SECTOR_BYTES};
use crate::journal::WriteId;

/// What a sector turned out to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Zeros,
    Stamp { sector: u64, write: WriteId },
    Garbage,
}

impl Content {
    pub fn of(data: &[u8]) -> Self {
        let word = |bytes: &[u8]| u64::from_le_bytes(bytes.try_into().expect("eight bytes"));
        let mut expected = [0; SECTOR_BYTES];
        if data == expected {
            return Self::Zeros;
        }
        let (sector, write) = (word(&data[..8]), word(&data[8..16]) as WriteId);
        fill_sector(&mut expected, sector, write);
        if data == expected {
            Self::Stamp { sector, write }
        } else {
            Self::Garbage
        }
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Zeros => write!(f, "zeros"),
            Self::Stamp { sector, write } => write!(f, "what write {write} put in sector {sector}"),
            Self::Garbage => write!(f, "data that no write put anywhere"),
        }
    }
}

/// Fills `data` with what `write` puts in `extent`.
pub fn fill(data: &mut [u8], extent: Extent, write: WriteId) {
    for (data, sector) in data.chunks_exact_mut(SECTOR_BYTES).zip(extent.range()) {
        fill_sector(data, sector, write);
    }
}

fn fill_sector(data: &mut [u8], sector: u64, write: WriteId) {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;

    data[..8].copy_from_slice(&sector.to_le_bytes());
    data[8..16].copy_from_slice(&u64::from(write).to_le_bytes());
    let mut filler = (sector ^ u64::from(write).rotate_right(24)) | (1 << 63);
    for word in data[16..].chunks_exact_mut(8) {
        filler = filler.wrapping_mul(ODD).rotate_left(29);
        word.copy_from_slice(&filler.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_is_noticed() {
        let mut data = [0; SECTOR_BYTES];
        fill(&mut data, Extent::new(7, 1), 3);
        let stamp = Content::Stamp {
            sector: 7,
            write: 3,
        };
        assert_eq!(Content::of(&data), stamp);

        for byte in 0..SECTOR_BYTES {
            let mut damaged = data;
            damaged[byte] ^= 1;
            assert_eq!(Content::of(&damaged), Content::Garbage, "byte {byte}");
        }
    }
}
