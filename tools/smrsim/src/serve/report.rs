// SPDX-License-Identifier: GPL-2.0

//! A report of zones as the kernel takes it: an array of `struct blk_zone`, from `blkzoned.h`.

use crate::drive::{Condition, ZoneInfo};

pub(super) const ENTRY_BYTES: usize = 64;
const TYPE_CONVENTIONAL: u8 = 1;
const TYPE_SEQUENTIAL: u8 = 2;
/// What SCSI disks give where the standard defines no write pointer.
const UNDEFINED_POINTER: u64 = u64::MAX;

/// Writes the report to `buffer`, as far as it fits, and gives its length.
pub(super) fn encode(zones: &[ZoneInfo], buffer: &mut [u8]) -> usize {
    let mut len = 0;
    for (zone, entry) in zones.iter().zip(buffer.chunks_exact_mut(ENTRY_BYTES)) {
        let pointer = zone.written.map(|written| zone.start + written);
        entry.fill(0);
        entry[0..8].copy_from_slice(&zone.start.to_ne_bytes());
        entry[8..16].copy_from_slice(&zone.len.to_ne_bytes());
        entry[16..24].copy_from_slice(&pointer.unwrap_or(UNDEFINED_POINTER).to_ne_bytes());
        entry[24..26].copy_from_slice(&type_and_condition(zone.condition));
        entry[32..40].copy_from_slice(&zone.capacity.to_ne_bytes());
        len += ENTRY_BYTES;
    }
    len
}

fn type_and_condition(condition: Condition) -> [u8; 2] {
    match condition {
        Condition::Conventional => [TYPE_CONVENTIONAL, 0x0],
        Condition::Empty => [TYPE_SEQUENTIAL, 0x1],
        Condition::ImplicitOpen => [TYPE_SEQUENTIAL, 0x2],
        Condition::ExplicitOpen => [TYPE_SEQUENTIAL, 0x3],
        Condition::Closed => [TYPE_SEQUENTIAL, 0x4],
        Condition::ReadOnly => [TYPE_SEQUENTIAL, 0xd],
        Condition::Full => [TYPE_SEQUENTIAL, 0xe],
        Condition::Offline => [TYPE_SEQUENTIAL, 0xf],
    }
}
