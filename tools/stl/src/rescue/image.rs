// SPDX-License-Identifier: GPL-2.0

//! A copy of a volume's device in a file or on an ordinary disk, where there are no write pointers.
//!
//! The superblock says what the device was. Each sequential zone counts as written as far as the
//! image goes, which is safe to read by, since the journal has the length of all data.

use crate::format::superblock::{Decoded, Superblock, UNFINISHED};
use crate::format::{block, signature, BLOCK};
use crate::plan::{Shape, BLANK_AREA};
use crate::platform::{Condition, Geometry, ZoneReport};
use crate::units::{Device, DiskSector, Sectors};
use crate::Error;
use alloc::vec::Vec;

/// The zone sizes that are tried, in sectors, as powers of two: 64 KiB to 4 GiB.
const ZONE_BITS: core::ops::RangeInclusive<u32> = 7..=23;
const MOST_CONVENTIONAL: u64 = 2048;
/// No disk has more, and each costs memory.
const MOST_ZONES: u64 = 1 << 24;

/// The device that an image of `len` sectors is of, and its superblock. `read` gives the block at a
/// sector, unless that is unreadable.
pub fn identify(
    len: Sectors,
    mut read: impl FnMut(Sectors) -> Option<Vec<u8>>,
) -> Result<Option<(Device, Superblock)>, Error> {
    let mut read = |at: Sectors| (at + BLOCK <= len).then(|| read(at)).flatten();
    let first = read(Sectors::ZERO).unwrap_or_default();
    if let Some(found) = decode(Sectors::ZERO, &first)? {
        return Ok(Some(found));
    }
    let is_ours = [Device::Disk, Device::Cache]
        .iter()
        .any(|&device| Superblock::decode(device, &first) == Ok(Decoded::Corrupt));
    if !is_ours && signature::identify(&first).is_some() {
        return Ok(None);
    }
    // The second lies at the end of a cache device, in zone 1, or ends the conventional zones.
    let zone_sizes = || ZONE_BITS.rev().map(|bits| Sectors(1 << bits));
    let mut places = Vec::from_iter(zone_sizes().chain([len.round_down(BLOCK) - BLOCK]));
    if is_ours || read(BLANK_AREA).is_some_and(|it| it.starts_with(block::MAGIC)) {
        let ends = |size: Sectors| (1..=MOST_CONVENTIONAL).map(move |n| size.times(n) - BLOCK);
        places.extend(zone_sizes().flat_map(ends));
    }
    let mut found = places.into_iter().map(|at| decode(at, &read(at)?).ok()?);
    Ok(found.find_map(|found| found))
}

/// The superblock in a block, if it belongs at that sector and its shape makes sense.
fn decode(at: Sectors, block: &[u8]) -> Result<Option<(Device, Superblock)>, Error> {
    for (device, start) in [
        (Device::Disk, DiskSector(0)),
        (Device::Cache, DiskSector::CACHE_DEV),
    ] {
        if let Decoded::Found(found) = Superblock::decode(device, block)? {
            let Shape {
                size, zone_size, ..
            } = found.plan.shape;
            if zone_size.is_zero() || size.count(zone_size) > MOST_ZONES || size.0 >= 1 << 54 {
                return Err(Error::Damaged("the superblock describes no possible disk"));
            }
            let belongs = found.plan.superblocks().any(|place| place == start + at);
            return Ok((belongs && found.revision != UNFINISHED).then_some((device, found)));
        }
    }
    Ok(None)
}

/// What one of a volume's devices said of itself.
pub fn geometry(device: Device, shape: &Shape) -> Geometry {
    let (size, zone_size) = match device {
        Device::Disk if shape.unshingled.is_none() => (shape.size, shape.zone_size),
        Device::Disk => (shape.size, Sectors::ZERO),
        Device::Cache => (shape.cache_dev.unwrap_or_default(), Sectors::ZERO),
    };
    Geometry {
        size,
        zone_size,
        block: shape.block,
        write_granule: shape.block,
        ..Geometry::default()
    }
}

/// The zones of a disk, as an image of `len` sectors shows them.
pub fn zones(shape: &Shape, len: Sectors) -> impl Iterator<Item = ZoneReport> + '_ {
    let disk = geometry(Device::Disk, shape);
    (0..disk.zones()).map(move |zone| {
        let held = (len - shape.zone_size.times(zone.into())).round_down(shape.block);
        let (condition, capacity) = match held {
            _ if zone < shape.conventional => (Condition::Conventional, shape.zone_size),
            Sectors::ZERO => (Condition::Empty, shape.zone_capacity),
            _ if held < shape.zone_capacity => (Condition::Partial(held), shape.zone_capacity),
            _ => (Condition::Full, shape.zone_capacity),
        };
        ZoneReport {
            condition,
            capacity,
        }
    })
}
