// SPDX-License-Identifier: GPL-2.0

//! Entries of the extent map in the short form of [`super::record::Record::Entries`].

pub use crate::stl::plan::sizes::{
    ENTRY_ADDRESS_BITS as ADDRESS_BITS, ENTRY_BYTES as BYTES, ENTRY_PREFIX_BYTES as PREFIX_BYTES,
};

use super::codec::{Reader, Writer};
use crate::stl::base::{Extent, HostSector, Sectors};

/// The most entries in one record.
pub const MAX_RUN: usize = 32;

/// The address of an extent that reads as zeros.
pub const ZEROS: Sectors = Sectors((1 << (8 * BYTES as u32 - ADDRESS_SHIFT)) - 1);

const LENGTH_BITS: u32 = 16;
const ADDRESS_SHIFT: u32 = ADDRESS_BITS + LENGTH_BITS;

/// Adds an extent, and its `address`: how far into the segments, laid end to end, it lies.
pub fn encode(out: &mut Writer<'_>, extent: Extent, address: Sectors) {
    out.u64(extent.start.0 | (extent.len.0 << ADDRESS_BITS) | (address.0 << ADDRESS_SHIFT))
        .u32((address.0 >> (u64::BITS - ADDRESS_SHIFT)) as u32);
}

/// The reverse of [`encode`].
pub fn decode(bytes: &mut Reader<'_>) -> Option<(Extent, Sectors)> {
    let (low, high) = (bytes.u64()?, u64::from(bytes.u32()?));
    let extent = Extent {
        start: HostSector(low & ((1 << ADDRESS_BITS) - 1)),
        len: Sectors((low >> ADDRESS_BITS) & ((1 << LENGTH_BITS) - 1)),
    };
    let address = (low >> ADDRESS_SHIFT) | (high << (u64::BITS - ADDRESS_SHIFT));
    Some((extent, Sectors(address)))
}
