// SPDX-License-Identifier: GPL-2.0

//! What a start accepts, mends and refuses.

use crate::common::*;
use smrsim::bench::{command, Bench};
use smrsim::drive::{Command, Fault, Sector, Spec, Survival};
use smrsim::testbed::{Halt, Schedule};
use std::ops::Range;
use stl::format::BLOCK;
use stl::platform::{IoError, Op};
use stl::units::{DiskSector, ZoneId};
use stl::{DrainError, Error, Event};

/// A stopped volume with a full home, a partly written one and some buckets in the cache.
fn used() -> Result<Bench, Halt> {
    let mut bench = started("")?;
    bench.write(0, ZONE + 64)?;
    bench.promote([2, 40, 41])?;
    bench.stop()?;
    Ok(bench)
}

/// The two superblocks, and the two mirrors of the log.
fn metadata(bench: &Bench) -> [[Range<u64>; 2]; 2] {
    let plan = bench.plan();
    [
        plan.shape.superblocks().map(|at| at.0..(at + BLOCK).0),
        plan.mirrors.map(|at| at.0..(at + plan.mirror_size()).0),
    ]
}

fn scribble(bench: &Bench, start: u64, bytes: &[u8]) {
    let mut sector = bytes.to_vec();
    sector.resize(512, 0);
    let (data, fua) = (Sector::split(&sector).collect(), true);
    let write = Command::Write { start, data, fua };
    assert!(bench.machine.drive().run(write).is_ok());
}

#[test]
fn a_used_drive_reads_as_zeros_once_formatted() -> Test {
    let mut bench = blank(small_drive(), "");
    bench.start(true)?;
    assert_eq!(bench.machine.take_events(), [Event::Formatted]);
    let before = bench.stats().commands;
    bench.verify()?;
    assert_eq!(bench.stats().commands, before);
    Ok(())
}

#[test]
fn each_copy_of_the_metadata_damaged_in_turn_loses_nothing() -> Test {
    for fault in [Fault::Corrupt, Fault::Unreadable] {
        let mut bench = used()?;
        for (copy, bucket) in metadata(&bench).as_flattened().iter().zip(50..) {
            bench.inject(fault(copy.clone()));
            bench.start(true)?;
            bench.verify()?;
            assert_eq!(u64::from(bench.status().cache_used), bucket - 47);
            bench.promote([bucket])?;
            bench.stop()?;
            bench.machine.drive().heal();
        }
        assert_eq!(bench.failed, 0);
        let events = bench.machine.take_events();
        assert!(events.contains(&Event::BadCopy("superblock")));
        assert!(events.contains(&Event::BadCopy("log")));
    }
    Ok(())
}

#[test]
fn a_checkpoint_that_a_cut_left_in_one_mirror_is_copied_to_the_other() -> Test {
    for seed in 0..400 {
        let mut bench: Bench = Bench::new(small_drive(), table("16k", ""), Schedule::Orderly, seed);
        bench.start(true)?;
        // Enough records that a block of the log can tear.
        bench.promote(0..64)?;
        bench.stop()?;
        let [_, [first_mirror, _]] = metadata(&bench);
        for (steps, survival) in [(1, Survival::Everything), (seed % 8, Survival::Chance(200))] {
            bench.machine.crash_after_write(steps);
            assert_eq!(bench.start(true), Err(Halt::Crash));
            bench.power_cut_with(survival)?;
        }
        bench.inject(Fault::Corrupt(first_mirror));
        bench.start(true)?;
        assert_eq!(bench.status().cache_used, 64);
    }
    Ok(())
}

#[test]
fn a_volatile_checkpoint_is_flushed_before_the_one_before_is_overwritten() -> Test {
    // With bitmaps this large, a checkpoint begins to go out before its own flush.
    const BUCKETS: u32 = 400;
    const SIZE: u64 = 8192;
    let (spec, config) = (
        Spec::new(SIZE, 500, BUCKETS + 2),
        table("4m", "promotion map streams 0"),
    );
    let mut bench: Bench = Bench::new(spec, config, Schedule::Orderly, 1);
    bench.start(true)?;
    (0..BUCKETS).try_for_each(|bucket| bench.write(u64::from(bucket) * SIZE + 8, 1))?;
    for round in 0..1280 {
        bench.stop()?;
        bench.machine.crash_after_write(round % 20);
        let _ = bench.start(true);
        bench.crash()?;
        bench.machine.crash_after_write(1 + round / 20 % 8);
        assert_eq!(bench.start(true), Err(Halt::Crash));
        bench.power_cut_with(Survival::Chance(128))?;
        bench.start(true)?;
        assert_eq!(bench.status().cache_used, BUCKETS);
    }
    Ok(())
}

#[test]
fn both_copies_damaged_is_refused_untouched() -> Test {
    for part in 0..2 {
        let mut bench = used()?;
        for copy in metadata(&bench)[part].clone() {
            bench.inject(Fault::Corrupt(copy));
        }
        let error = refusal(&mut bench);
        assert!(matches!(error, Error::Damaged(_) | Error::HasData(_)));
    }
    Ok(())
}

#[test]
fn an_older_map_is_not_taken_for_one_that_both_mirrors_have_lost() -> Test {
    // The newest checkpoint, and a transaction with another after it.
    for index in [0, 1] {
        let mut bench = used()?;
        bench.start(true)?;
        bench.write(ZONE + 64, 8)?;
        bench.flush()?;
        bench.stop()?;
        let plan = bench.plan();
        for mirror in plan.mirrors {
            let start = (mirror + plan.log_offset(2, index)).0;
            bench.inject(Fault::Corrupt(start..start + 1));
        }
        assert!(matches!(refusal(&mut bench), Error::Damaged(_)));
    }
    Ok(())
}

#[test]
fn what_lies_behind_a_pointer_that_is_ahead_is_not_data() -> Test {
    let mut bench = used()?;
    bench.inject(Fault::Pointer(CONVENTIONAL + 1, 200));
    bench.inject(Fault::Pointer(CONVENTIONAL + 5, 8));
    bench.start(true)?;
    bench.verify()?;
    bench.write(ZONE + 64, 7 * ZONE - 64)?;
    assert_eq!(bench.drain()?, Ok(()));
    assert_eq!(bench.machine.take_events(), []);
    bench.survive_a_cut()
}

#[test]
fn what_a_pointer_that_is_behind_has_lost_reads_as_errors() -> Test {
    let mut bench = used()?;
    bench.inject(Fault::Pointer(CONVENTIONAL + 1, 32));
    bench.start(true)?;
    assert_eq!(bench.machine.take_events(), [Event::DataLost(1)]);
    bench.must(Op::Read, 0, ZONE + 32)?;
    assert_eq!(bench.run(command(Op::Read, ZONE + 32, 1))?, Err(IoError));
    bench.write(ZONE + 32, 32)?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.survive_a_cut()
}

#[test]
fn offline_zones_do_not_change_the_recorded_zone_capacity() -> Test {
    let spec = Spec {
        zone_capacity: ZONE - 64,
        ..small_drive()
    };
    let mut bench = started_on(spec, "")?;
    bench.promote([1])?;
    bench.stop()?;
    for zone in CONVENTIONAL..spec.zones() {
        bench.inject(Fault::Offline(zone));
    }
    bench.survive_a_cut()?;
    assert_eq!(bench.status().cache_used, 1);
    Ok(())
}

#[test]
fn a_read_only_table_recovers_without_writing() -> Test {
    let mut bench = started("")?;
    bench.promote([1, 2])?;
    bench.flush()?;
    bench.power_cut()?;
    let before = bench.stats().changes;
    bench.start(false)?;
    bench.verify()?;
    assert_eq!(bench.status().cache_used, 2);
    assert_eq!(bench.run(command(Op::Write, 0, 8))?, Err(IoError));
    assert_eq!(bench.drain()?, Err(DrainError::ReadOnly));
    bench.stop()?;
    assert_eq!(bench.stats().changes, before);
    Ok(())
}

#[test]
fn a_disk_that_is_not_blank_is_refused_untouched() {
    let zone = CONVENTIONAL + 3;
    let written = Error::HasWrittenZone(ZoneId(zone));
    for (start, error) in [
        (0, Error::Foreign("an XFS file system")),
        (2047, Error::HasData(DiskSector(2047))),
        (small_drive().zone_start(zone), written),
    ] {
        let mut bench = blank(small_drive(), "");
        scribble(&bench, start, b"XFSB");
        assert_eq!(refusal(&mut bench), error);
    }
}

#[test]
fn an_unsuitable_disk_is_refused_with_the_cause() {
    let hc670 = Spec::preset("hc670").expect("a preset");
    for (spec, cause) in [
        (hc670, "does not begin with conventional zones"),
        (Spec::new(ZONE, 2, 10), "conventional zones for the cache"),
        (Spec::new(ZONE, 16, 2), "usable sequential zones"),
        (Spec::new(ZONE, 16, 0), "no sequential zones"),
    ] {
        let message = refusal(&mut blank(spec, "")).to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_table_that_disagrees_is_refused_with_both_values() -> Test {
    let mut bench = started("cache_size 64k")?;
    bench.stop()?;
    for (config, values) in [
        (table("32k", ""), ["32k", "16k"]),
        (table("16k", "promotion map"), ["map", "copy"]),
        (table("16k", "cache_size 128k"), ["128k", "64k"]),
    ] {
        bench.config = config;
        let message = refusal(&mut bench).to_string();
        assert!(values.iter().all(|v| message.contains(v)), "{message}");
    }
    Ok(())
}

#[test]
fn each_allocation_that_fails_refuses_the_start() -> Test {
    for promotion in PROMOTIONS {
        let mut bench = blank(small_drive(), promotion);
        let mut refusals = 0;
        loop {
            bench.machine.fail_allocation_after(refusals);
            match bench.start(true) {
                Ok(()) => break,
                Err(halt) => assert_eq!(halt, Halt::Refused(Error::NoMemory)),
            }
            refusals += 1;
        }
        assert!(refusals >= 20, "only {refusals} allocations");
        bench.promote([1])?;
    }
    Ok(())
}

#[test]
fn a_read_error_beside_a_bad_mirror_is_not_called_damage() -> Test {
    let mut bench = started("")?;
    bench.promote(0..4)?;
    bench.stop()?;
    let (mirror, size) = (bench.plan().mirrors[0].0, bench.plan().mirror_size().0);
    bench.inject(Fault::Corrupt(mirror..mirror + size));
    let mut refusals = 0;
    for after in 0..24 {
        let (kind, count) = (smrsim::drive::Kind::Read, 2);
        bench.inject(Fault::Fail { kind, after, count });
        match bench.start(false) {
            Ok(()) => bench.stop()?,
            Err(smrsim::testbed::Halt::Refused(Error::Io(_))) => refusals += 1,
            Err(other) => panic!("with read {after} failing: {other}"),
        }
        bench.machine.drive().heal();
    }
    assert!(refusals > 0);
    Ok(())
}

#[test]
fn a_blank_disk_may_have_a_read_only_zone() -> Test {
    let mut bench = blank(small_drive(), "");
    bench.inject(Fault::ReadOnly(CONVENTIONAL + 2));
    bench.start(true)?;
    assert_eq!((bench.plan().homes, bench.status().zones_failed), (7, 1));
    bench.write(0, 7 * ZONE)?;
    bench.verify()
}
