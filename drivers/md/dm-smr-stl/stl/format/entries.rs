// SPDX-License-Identifier: GPL-2.0

//! Entries of the extent map in the short form of [`super::record::Record::Entries`].

use super::codec::{Reader, Writer};
use crate::stl::units::{Extent, HostSector, Sectors};

/// The size of one.
pub const BYTES: usize = 12;
/// What a record takes besides.
pub const PREFIX_BYTES: usize = 8;
/// The most in one record.
pub const MAX_RUN: usize = 32;
/// The bits of a sector of the volume, or of the disk.
pub const ADDRESS_BITS: u32 = 40;

const LENGTH_BITS: u32 = 16;
const PLACE_SHIFT: u32 = ADDRESS_BITS + LENGTH_BITS;

/// Adds an extent, and how far into the ground it lies.
pub fn encode(out: &mut Writer<'_>, extent: Extent, place: Sectors) {
    out.u64(extent.start.0 | (extent.len.0 << ADDRESS_BITS) | (place.0 << PLACE_SHIFT))
        .u32((place.0 >> (u64::BITS - PLACE_SHIFT)) as u32);
}

/// The reverse of [`encode`].
pub fn decode(bytes: &mut Reader<'_>) -> Option<(Extent, Sectors)> {
    let (low, high) = (bytes.u64()?, u64::from(bytes.u32()?));
    let extent = Extent {
        start: HostSector(low & ((1 << ADDRESS_BITS) - 1)),
        len: Sectors((low >> ADDRESS_BITS) & ((1 << LENGTH_BITS) - 1)),
    };
    let place = (low >> PLACE_SHIFT) | (high << (u64::BITS - PLACE_SHIFT));
    Some((extent, Sectors(place)))
}
