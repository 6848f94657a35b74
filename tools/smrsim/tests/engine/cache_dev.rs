// SPDX-License-Identifier: GPL-2.0

//! A volume with its cache and metadata on a second device.

use crate::common::{refusal, small_drive, table, Story, Test, BUCKET, ZONE};
use smrsim::bench::Bench;
use smrsim::drive::{Drive, Fault, Kind, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;
use stl::units::Device;
use stl::{Error, Event, PartnerError};

const CACHE: u64 = 8192;

fn blank(disk: Spec, cache: Spec, seed: u64) -> Bench {
    let config = table("16k", "cache_dev ssd");
    Bench::with_cache(disk, Some(cache), config, Schedule::Orderly, seed)
}

/// A stopped volume with some data at home and some in the cache.
fn used(disk: Spec, seed: u64) -> Result<Bench, Halt> {
    let mut bench = blank(disk, Spec::ordinary(CACHE), seed);
    bench.start(true)?;
    bench.write(0, ZONE)?;
    bench.promote([1, 20])?;
    bench.stop()?;
    bench.machine.take_events();
    Ok(bench)
}

fn partner_error(bench: &mut Bench) -> PartnerError {
    match refusal(bench) {
        Error::CacheDev(error) => error,
        other => panic!("refused for another reason: {other}"),
    }
}

#[test]
fn a_disk_without_conventional_zones_needs_one() -> Test {
    let disk = Spec::new(ZONE, 0, 12);
    let reason = refusal(&mut crate::common::blank(disk, "")).to_string();
    assert!(reason.contains("cache_dev"), "{reason}");
    let mut bench = used(disk, 1)?;
    assert_eq!(bench.plan().homes, 8);
    bench.survive_a_cut()
}

#[test]
fn a_hit_and_its_flush_leave_the_disk_alone() -> Test {
    let mut bench = used(small_drive(), 1)?;
    bench.start(true)?;
    let before = bench.machine.drive().stats().commands;
    bench.write(BUCKET, 8)?;
    bench.flush()?;
    bench.must(Op::Read, BUCKET, 8)?;
    assert_eq!(bench.machine.drive().stats().commands, before);
    bench.survive_a_cut()
}

#[test]
fn the_wrong_partner_is_refused_and_the_right_one_still_works() -> Test {
    let (mut bench, other) = (used(small_drive(), 1)?, used(small_drive(), 2)?);
    let own = bench.machine.device(Device::Cache).clone();
    *bench.machine.device(Device::Cache) = other.machine.device(Device::Cache).clone();
    assert!(matches!(
        partner_error(&mut bench),
        PartnerError::Wrong {
            expected: Some(_),
            ..
        }
    ));
    *bench.machine.device(Device::Cache) = Drive::new(Spec::ordinary(CACHE), 1);
    assert!(matches!(
        partner_error(&mut bench),
        PartnerError::Unmarked(_)
    ));
    *bench.machine.device(Device::Cache) = own;
    bench.start(true)?;
    bench.verify()
}

#[test]
fn a_copy_of_the_cache_device_is_refused_once_the_volume_has_run_without_it() -> Test {
    let mut bench = used(small_drive(), 1)?;
    let old = bench.machine.device(Device::Cache).clone();
    bench.start(true)?;
    bench.crash()?;
    *bench.machine.device(Device::Cache) = old;
    assert_eq!(partner_error(&mut bench), PartnerError::Stale);
    Ok(())
}

#[test]
fn a_blank_disk_does_not_take_another_volumes_cache() -> Test {
    let mut bench = used(small_drive(), 1)?;
    *bench.machine.drive() = Drive::new(small_drive(), 1);
    assert!(matches!(
        partner_error(&mut bench),
        PartnerError::Wrong { expected: None, .. }
    ));
    Ok(())
}

#[test]
fn a_table_must_name_a_cache_device_exactly_if_the_volume_has_one() -> Test {
    let with = used(small_drive(), 1)?;
    let mut without = crate::common::started("")?;
    without.stop()?;
    std::mem::swap(&mut *with.machine.drive(), &mut *without.machine.drive());
    assert!(matches!(
        partner_error(&mut without),
        PartnerError::Missing(_)
    ));
    assert_eq!(partner_error(&mut { with }), PartnerError::Unexpected);
    Ok(())
}

#[test]
fn a_cache_device_with_data_or_zones_or_no_room_is_refused() {
    let mut bench = blank(small_drive(), Spec::ordinary(CACHE), 1);
    bench.inject_into(Device::Cache, Fault::Corrupt(100..101));
    assert_eq!(partner_error(&mut bench), PartnerError::HasData(100));
    let mut zoned = blank(small_drive(), small_drive(), 1);
    assert_eq!(
        partner_error(&mut zoned),
        PartnerError::Unsuitable("it is zoned")
    );
    let reason = refusal(&mut blank(small_drive(), Spec::ordinary(2048), 1)).to_string();
    assert!(reason.contains("too small: cache device"), "{reason}");
}

#[test]
fn a_read_error_does_not_make_an_unfinished_cache_device_a_strangers() {
    let mut bench = blank(small_drive(), Spec::ordinary(CACHE), 1);
    bench.inject_into(Device::Cache, Fault::Corrupt(0..1));
    let (kind, after, count) = (Kind::Read, 0, 1);
    bench.inject_into(Device::Cache, Fault::Fail { kind, after, count });
    assert_eq!(refusal(&mut bench), Error::Io("reading the superblock"));
}

#[test]
fn a_cache_device_that_another_program_has_taken_over_is_refused() -> Test {
    let mut bench = used(small_drive(), 1)?;
    bench.inject_into(Device::Cache, Fault::Corrupt(8..9));
    assert_eq!(partner_error(&mut bench), PartnerError::Overwritten(8));
    bench.inject_into(Device::Cache, Fault::Unreadable(100..101));
    assert_eq!(partner_error(&mut bench), PartnerError::Overwritten(8));
    Ok(())
}

#[test]
fn either_superblock_of_the_cache_device_is_mended() -> Test {
    let mut bench = used(small_drive(), 1)?;
    for start in [0, CACHE - 8, 0] {
        bench.inject_into(Device::Cache, Fault::Corrupt(start..start + 8));
        bench.start(true)?;
        assert_eq!(bench.machine.take_events(), [Event::BadCopy("superblock")]);
        bench.verify()?;
        bench.stop()?;
    }
    Ok(())
}

#[test]
fn the_larger_logical_block_is_the_volumes() -> Test {
    let native = Spec {
        block: 8,
        ..Spec::ordinary(CACHE)
    };
    let mut bench = blank(small_drive(), native, 1);
    bench.start(true)?;
    assert_eq!(bench.plan().shape.block.0, 8);
    Ok(())
}
