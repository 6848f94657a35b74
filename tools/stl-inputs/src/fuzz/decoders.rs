// SPDX-License-Identifier: GPL-2.0

//! The decoders of single structures.
//!
//! The input is XORed over a sound structure, whose checksum is then made valid again. So no bytes
//! at all give a sound one, and any content can be reached.

use crate::volume::config;
use stl::config::Promotion;
use stl::format::block::{self, Epoch, Label, Mark, LABEL_BYTES};
use stl::format::codec::{seal, Reader, Writer, FRAME_BYTES};
use stl::format::header::{self, Header};
use stl::format::record::{Bucket, Record};
use stl::format::superblock::{self as sb, Decoded, Superblock};
use stl::format::{Uuid, BLOCK};
use stl::plan::{Plan, Shape, BLANK_AREA};
use stl::platform::Geometry;
use stl::units::{Device, HomeId, Sectors, SlotId, ZoneId};

type Block = [u8; BLOCK.size()];

const UUID: Uuid = Uuid([7; 16]);
const SEQUENTIAL_ZONES: u32 = 1000;

fn overlay(structure: &mut [u8], input: &[u8], magic: &[u8; 8]) {
    for (byte, change) in structure[FRAME_BYTES..].iter_mut().zip(input) {
        *byte ^= change;
    }
    seal(structure, magic);
}

/// A structure of `len` bytes with one of them changed, but not its checksum.
fn flipped(mut block: Block, len: usize) -> Block {
    block[stl::crc32c(&block) as usize % len] ^= 1;
    block
}

/// A superblock that decodes encodes to the same fields. If its plan passes the check, its regions
/// lie apart and within the conventional zones.
pub fn superblock(input: &[u8]) -> bool {
    let zone_size = Sectors::mib(256);
    let shape = Shape {
        size: zone_size.times(u64::from(SEQUENTIAL_ZONES) + 8),
        zone_size,
        zone_capacity: zone_size,
        block: Sectors(1),
        conventional: 8,
        cache_dev: None,
        unshingled: None,
    };
    let config = config("mucache 256k disk 2 cache_size 1g");
    let plan = Plan::new(&config, &Geometry::default(), shape, SEQUENTIAL_ZONES).expect("room");
    let mut block = [0; BLOCK.size()];
    Superblock::new(UUID, plan, &config).encode(Device::Disk, &mut block);
    overlay(&mut block[..sb::BYTES], input, sb::MAGIC);

    let found = match Superblock::decode(Device::Disk, &block) {
        Ok(Decoded::Found(found)) => found,
        Ok(other) => panic!("a sealed superblock is {other:?}"),
        Err(error) => {
            assert!(!error.to_string().is_empty());
            return false;
        }
    };
    let spoilt = Superblock::decode(Device::Disk, &flipped(block, sb::BYTES));
    assert!(matches!(spoilt, Ok(Decoded::Corrupt | Decoded::Absent)));
    found.encode(Device::Disk, &mut block);
    assert_eq!(
        Superblock::decode(Device::Disk, &block),
        Ok(Decoded::Found(found))
    );

    let checks = [
        shape.check(&found.plan.shape),
        found.plan.check(SEQUENTIAL_ZONES),
        found.plan.check_table(&config),
    ];
    for error in checks.iter().filter_map(|check| check.err()) {
        assert!(!error.to_string().is_empty());
    }
    let sound = checks[..2].iter().all(Result::is_ok)
        && found.plan.shape.cache_dev.is_none()
        && !found.plan.has_rings()
        && !found.plan.has_shingles();
    if sound {
        check_regions(&found.plan);
    }
    sound
}

/// Works them out afresh, in numbers too wide to overflow.
fn check_regions(plan: &Plan) {
    let block = u128::from(BLOCK.0);
    let header = match plan.params.promotion {
        Promotion::Copy => block,
        Promotion::Map => 0,
    };
    let mirror = 2 * block * u128::from(plan.log_blocks);
    let cache = (header + u128::from(plan.params.unit.0)) * u128::from(plan.slots);
    let mut end = u128::from(BLANK_AREA.0);
    for (start, len) in [
        (plan.mirrors[0], mirror),
        (plan.cache_start, cache),
        (plan.mirrors[1], mirror),
    ] {
        assert!(len > 0 && u128::from(start.0) >= end, "{plan:?}");
        end = u128::from(start.0) + len;
    }
    let conventional = u128::from(plan.shape.zone_size.0) * u128::from(plan.shape.conventional);
    assert!(end + block <= conventional, "{plan:?}");
    assert!(plan.homes < SEQUENTIAL_ZONES, "{plan:?}");
}

fn sound_log_block() -> Block {
    let mut block = [0; BLOCK.size()];
    let mut out = block::begin(&mut block);
    let (home, zone, valid) = (HomeId(1), Some(ZoneId(2)), Sectors(8));
    let (slot, bucket, bitmap) = (SlotId(3), Some(Bucket(4)), &[5; 4][..]);
    for record in [
        Record::Home {
            home,
            zone,
            valid,
            more: &[],
        },
        Record::Home {
            home,
            zone,
            valid,
            more: &[7; 12],
        },
        Record::Slot {
            slot,
            bucket,
            bitmap,
        },
        Record::Chain { id: 6, first: slot },
    ] {
        assert!(record.encode(&mut out));
    }
    let label = Label {
        uuid: UUID,
        epoch: Epoch::default(),
        index: 0,
        first: 0,
        mark: Mark::Commit,
    };
    label.seal(&mut block);
    block
}

/// The label and each record of a block encode to the very bytes that they were decoded from.
pub fn log_block(input: &[u8]) -> bool {
    let mut block = sound_log_block();
    overlay(&mut block, input, block::MAGIC);
    let Some(label) = Label::decode(&block) else {
        return false;
    };
    assert_eq!(Label::decode(&flipped(block, block.len())), None);
    let mut again = block;
    label.seal(&mut again);
    assert_eq!(again, block);

    let mut records = Reader(&block[LABEL_BYTES..]);
    loop {
        let before = records.0;
        let record = match Record::decode(&mut records) {
            Ok(Some(record)) => record,
            Ok(None) => return true,
            Err(_) => return false,
        };
        let taken = &before[..before.len() - records.0.len()];
        let place = &mut again[..taken.len()];
        place.fill(0);
        assert!(record.encode(&mut Writer(place)), "{record:?}");
        assert_eq!(place, taken, "{record:?}");
    }
}

/// A header decodes exactly when it is whole, and encodes to the same fields. The first byte of the
/// input says how much of it is there.
pub fn bucket_header(input: &[u8]) -> bool {
    let (&missing, input) = input.split_first().unwrap_or((&0, &[]));
    let sound = Header {
        uuid: UUID,
        chain: 1,
        sequence: 2,
        slot: SlotId(3),
        next: SlotId(4),
        bucket: Bucket(5),
        checksum: 6,
    };
    let mut block = [0; BLOCK.size()];
    sound.encode(&mut block);
    overlay(&mut block[..header::BYTES], input, header::MAGIC);

    let len = usize::from(u8::MAX - missing);
    let found = Header::decode(&block[..len]);
    assert_eq!(found.is_some(), len >= header::BYTES);
    let Some(found) = found else {
        return false;
    };
    assert_eq!(Header::decode(&flipped(block, header::BYTES)), None);
    found.encode(&mut block);
    assert_eq!(Header::decode(&block), Some(found));
    true
}
