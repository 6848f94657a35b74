// SPDX-License-Identifier: GPL-2.0

//! A drive that fails under a running volume.

use crate::common::*;
use smrsim::bench::{command, Bench};
use smrsim::drive::{Fault, Kind, Spec};
use smrsim::testbed::Schedule;
use stl::platform::{IoError, Op};
use stl::units::{HomeId, ZoneId};
use stl::{DrainError, Event, Failure, Health};

fn fail_next(bench: &mut Bench, kind: Kind, count: u32) {
    let after = 0;
    bench.inject(Fault::Fail { kind, after, count });
}

#[test]
fn an_append_that_fails_part_way_goes_to_the_cache() -> Test {
    let mut bench = started("")?;
    bench.write(0, 64)?;
    fail_next(&mut bench, Kind::Write, 1);
    bench.write(64, 64)?;
    bench.write(128, 64)?;
    assert_eq!(bench.stats().faults, 1);
    assert!(bench.status().cache_used >= 1);
    assert_eq!(bench.drain()?, Ok(()));
    bench.idle()?;
    assert_eq!(bench.status().health, Health::Degraded);
    bench.survive_a_cut()
}

#[test]
fn a_zone_that_turns_read_only_is_retired_and_its_data_moved() -> Test {
    let mut bench = started("")?;
    bench.write(0, 64)?;
    bench.inject(Fault::ReadOnly(CONVENTIONAL));
    bench.write(64, 64)?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.idle()?;
    let status = bench.status();
    assert_eq!((status.zones_failed, status.health), (1, Health::Degraded));
    let retired = Event::ZoneFailed(ZoneId(CONVENTIONAL));
    assert!(bench.machine.take_events().contains(&retired));
    bench.write(ZONE, 7 * ZONE)?;
    bench.flush()?;
    bench.survive_a_cut()?;
    assert_eq!(bench.status().zones_failed, 1);
    Ok(())
}

#[test]
fn an_offline_home_reads_as_errors_until_it_is_discarded() -> Test {
    let mut bench = started("")?;
    bench.write(0, 2 * ZONE)?;
    bench.stop()?;
    bench.inject(Fault::Offline(CONVENTIONAL));
    bench.start(true)?;
    assert_eq!(bench.machine.take_events(), [Event::DataLost(1)]);
    assert_eq!(bench.run(command(Op::Read, 0, 8))?, Err(IoError));
    bench.must(Op::Read, ZONE, ZONE)?;
    bench.must(Op::Discard, 0, ZONE)?;
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_zone_that_cannot_be_reset_still_counts_as_active() -> Test {
    let spec = Spec {
        max_active: 1,
        ..small_drive()
    };
    let mut left_active = 0;
    // A failed reset may have happened all the same.
    for seed in 0..16 {
        let mut bench = Bench::new(spec, table("16k", ""), Schedule::Orderly, seed);
        bench.start(true)?;
        bench.write(0, 64)?;
        fail_next(&mut bench, Kind::Reset, 2);
        bench.must(Op::Discard, 0, ZONE)?;
        bench.idle()?;
        assert_eq!(bench.status().zones_failed, 1);
        left_active += u32::from(bench.machine.drive().zone(CONVENTIONAL).written == Some(64));
        bench.write(ZONE, 64)?;
        assert_eq!(bench.status().counters.appends.0, 2);
    }
    assert!(left_active > 0);
    Ok(())
}

#[test]
fn a_home_that_cannot_be_read_stays_cached_while_others_are_cleaned() -> Test {
    let mut bench = started("")?;
    bench.write(0, 2 * ZONE)?;
    bench.promote([0, 16])?;
    let bad = small_drive().zone_start(CONVENTIONAL) + 100;
    spoil_beyond_salvage(&mut bench, bad);
    assert_eq!(bench.drain()?, Err(DrainError::Io));
    assert_eq!(bench.status().cache_used, 1);
    let events = bench.machine.take_events();
    assert!(events.contains(&Event::Uncleanable(HomeId(0))));

    bench.write(100 / BUCKET * BUCKET, BUCKET)?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.machine.drive().heal();
    bench.survive_a_cut()
}

#[test]
fn a_failed_flush_makes_the_volume_read_only() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE)?;
    bench.flush()?;
    bench.write(ZONE, ZONE)?;
    fail_next(&mut bench, Kind::Flush, 1);
    for op in [Op::Flush, Op::Flush, Op::Write, Op::Discard] {
        let len = if op == Op::Flush { 0 } else { 8 };
        assert_eq!(bench.run(command(op, 0, len))?, Err(IoError));
    }
    bench.must(Op::Read, 0, ZONE)?;
    // The drive may have dropped the write, and the reset before it.
    assert_eq!(bench.run(command(Op::Read, ZONE, 8))?, Err(IoError));
    let events = bench.machine.take_events();
    assert!(events.contains(&Event::Failed(Failure::Flush)));
    bench.survive_a_cut()
}

#[test]
fn a_promotion_that_failed_does_not_outlive_flushed_zeros() -> Test {
    // A failed write lands whole only now and then.
    for seed in 0..400 {
        let mut bench = Bench::new(small_drive(), table("16k", ""), Schedule::Orderly, seed);
        bench.start(true)?;
        // The first error sends the monitor to sleep, so that it does not commit after the second.
        for bucket in [1, 2] {
            fail_next(&mut bench, Kind::Write, 1);
            let write = command(Op::Write, bucket * BUCKET + 8, 8);
            assert_eq!(bench.run(write)?, Err(IoError));
            bench.must(Op::WriteZeroes, bucket * BUCKET, BUCKET)?;
            let commits = bench.status().counters.commits;
            bench.flush()?;
            assert!(bucket == 1 || bench.status().counters.commits > commits);
        }
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_write_over_a_bad_sector_of_home_heals_it() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE)?;
    let bad = small_drive().zone_start(CONVENTIONAL) + 10;
    bench.inject(Fault::Unreadable(bad..bad + 1));
    bench.write(8, 8)?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.survive_a_cut()
}

#[test]
fn running_out_of_zones_keeps_the_writes_already_taken() -> Test {
    let mut bench = started("promotion map")?;
    bench.write(0, 8 * ZONE)?;
    bench.promote([3])?;
    for spare in [8, 9] {
        bench.inject(Fault::ReadOnly(CONVENTIONAL + spare));
    }
    assert_eq!(bench.drain()?, Err(DrainError::Io));
    let events = bench.machine.take_events();
    assert!(events.contains(&Event::Failed(Failure::NoZones)));
    assert_eq!(bench.run(command(Op::Write, 0, 8))?, Err(IoError));
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn an_unreadable_link_is_refused_with_its_sector() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE)?;
    bench.flush()?;
    let link = bench.plan().cache_start;
    bench.crash()?;
    bench.inject(Fault::Unreadable(link.0..link.0 + 1));
    assert_eq!(refusal(&mut bench), stl::Error::UnreadableLink(link));
    bench.machine.drive().heal();
    bench.survive_a_cut()
}

#[test]
fn a_disk_that_dies_is_not_blamed_on_its_zones() -> Test {
    let mut bench = started("")?;
    bench.promote([1, 17])?;
    // An earlier error has sent the monitor to sleep.
    fail_next(&mut bench, Kind::Read, 1);
    assert_eq!(bench.run(command(Op::Read, BUCKET, 8))?, Err(IoError));
    bench.flush()?;
    for kind in [Kind::Write, Kind::Reset, Kind::Flush] {
        fail_next(&mut bench, kind, u32::MAX);
    }
    assert_eq!(bench.drain()?, Err(DrainError::Io));
    bench.idle()?;
    let status = bench.status();
    assert_eq!((status.health, status.zones_failed), (Health::Failed, 0));
    Ok(())
}

#[test]
fn a_dead_disk_gives_errors_and_the_volume_stops() -> Test {
    let mut bench = started("cache_size 64k")?;
    bench.write(0, 4 * ZONE)?;
    bench.promote(0..4)?;
    bench.flush()?;
    bench.inject(Fault::Dead);
    let died = bench.machine.now();
    for bucket in 0..64 {
        bench.issue(command(Op::Write, bucket * BUCKET + 1, 2));
    }
    bench.idle()?;
    assert_eq!(bench.failed, 64);
    assert_eq!(bench.status().health, Health::Failed);
    bench.stop()?;
    assert!((bench.machine.now() - died).as_secs() < 3);
    bench.machine.drive().heal();
    bench.survive_a_cut()
}
