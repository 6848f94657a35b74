// SPDX-License-Identifier: GPL-2.0

//! What a write costs.

use crate::common::*;
use smrsim::bench::{command, Bench};
use smrsim::drive::Spec;
use smrsim::testbed::Schedule;
use stl::platform::{Command, Op};

#[test]
fn a_write_that_covers_its_bucket_reads_nothing() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE)?;
    let before = bench.stats().sectors_read;
    bench.write(BUCKET, BUCKET)?;
    assert_eq!(bench.stats().sectors_read, before);
    bench.write(3 * BUCKET + 1, 1)?;
    assert_eq!(bench.stats().sectors_read, before + BUCKET);
    assert_eq!(bench.status().counters.promotions.0, 2);
    bench.verify()
}

#[test]
fn the_buckets_of_one_write_share_a_read_and_take_slots_in_a_row() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE)?;
    bench.idle()?;
    let before = bench.stats();
    bench.write(BUCKET + 8, 2 * BUCKET)?;
    assert_eq!(bench.status().counters.promotions.0, 3);
    assert_eq!(bench.stats().commands - before.commands, 1 + 3);
    let mut slots = bench.machine.drive().volatile_writes();
    slots.sort_by_key(|(start, _)| *start);
    let last = &slots[slots.len() - 3..];
    let in_a_row = |it: &[(u64, Vec<_>)]| it[0].0 + it[0].1.len() as u64 == it[1].0;
    assert!(last.windows(2).all(in_a_row));
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_home_that_was_never_written_is_not_read() -> Test {
    let mut bench = started("")?;
    let before = bench.stats().sectors_read;
    bench.promote([0, 7, 40])?;
    assert_eq!(bench.status().counters.promotions.0, 3);
    assert_eq!(bench.stats().sectors_read, before);
    bench.verify()
}

#[test]
fn promotion_by_mapping_moves_only_what_is_written() -> Test {
    let mut bench = started("promotion map")?;
    bench.write(0, ZONE)?;
    let before = bench.stats();
    bench.write(BUCKET + 1, 3)?;
    assert_eq!(bench.stats().sectors_read, before.sectors_read);
    assert_eq!(bench.stats().sectors_written, before.sectors_written + 3);
    bench.verify()
}

#[test]
fn many_promotions_are_in_flight_at_once() -> Test {
    for promotion in PROMOTIONS {
        let mut bench = started(promotion)?;
        for bucket in 0..32 {
            bench.issue(command(Op::Write, 2 * bucket * BUCKET + 1, 1));
        }
        bench.wait()?;
        assert_eq!(bench.stats().deepest_queue, 32);
        bench.verify()?;
    }
    Ok(())
}

#[test]
fn an_overwrite_needs_no_map_update() -> Test {
    let mut bench = started("")?;
    bench.promote([3])?;
    bench.idle()?;
    let (disk, commits) = (bench.stats(), bench.status().counters.commits);
    for sector in 0..BUCKET {
        let write = command(Op::Write, 3 * BUCKET + sector, 1);
        let fua = sector % 2 == 0;
        assert_eq!(bench.run(Command { fua, ..write })?, Ok(()));
        bench.flush()?;
    }
    bench.idle()?;
    assert_eq!(bench.status().counters.commits, commits);
    assert_eq!(bench.status().counters.write_hits.0, BUCKET);
    assert_eq!(bench.stats().sectors_written, disk.sectors_written + BUCKET);
    bench.survive_a_cut()
}

#[test]
fn flushed_promotions_survive_by_the_chain_alone() -> Test {
    let mut bench = started("")?;
    let (disk, commits) = (bench.stats(), bench.status().counters.commits);
    for bucket in 0..10 {
        bench.promote([5 * bucket])?;
        bench.flush()?;
    }
    assert_eq!(bench.status().counters.commits, commits);
    assert_eq!(bench.stats().changes, disk.changes + 10);
    assert_eq!(bench.stats().flushes, disk.flushes + 10);
    bench.survive_a_cut()?;
    assert_eq!(bench.status().cache_used, 10);
    Ok(())
}

#[test]
fn flushed_promotions_survive_beyond_the_longest_chain() -> Test {
    let mut bench = started_on(Spec::new(128 * ZONE, 1, 3), "")?;
    for bucket in 0..300 {
        bench.issue(command(Op::Write, bucket * BUCKET + 8, 8));
    }
    bench.wait()?;
    assert_eq!(bench.status().counters.commits.0, 1);
    bench.flush()?;
    bench.survive_a_cut()?;
    assert_eq!(bench.status().cache_used, 300);
    Ok(())
}

#[test]
fn an_overwrite_does_not_cost_the_chain_its_flushed_links() -> Test {
    let mut bench = started("")?;
    bench.promote([0, 1, 2])?;
    bench.flush()?;
    bench.write(0, 1)?;
    bench.power_cut_with(smrsim::drive::Survival::Everything)?;
    bench.start(true)?;
    assert_eq!(bench.status().cache_used, 3);
    bench.verify()
}

#[test]
fn a_sequential_fill_at_depth_4_moves_each_byte_once() -> Test {
    for (promotion, len) in PROMOTIONS.into_iter().zip([8, 2048]).chain([("", 256)]) {
        let spec = Spec {
            write_granule: 8,
            ..Spec::new(32 * 2048, 1, 6)
        };
        let config = table("256k", promotion);
        let mut bench: Bench = Bench::new(spec, config, Schedule::Orderly, 1);
        bench.start(true)?;
        let (before, capacity) = (bench.stats(), bench.plan().capacity().0);
        for start in (0..capacity).step_by(len) {
            bench.wait_for_depth(4)?;
            bench.issue(command(Op::Write, start, len as u64));
        }
        bench.idle()?;
        let after = bench.stats();
        let read = after.sectors_read - before.sectors_read;
        let moved = read + after.sectors_written - before.sectors_written;
        assert!(moved * 100 <= capacity * 105, "{moved} for {capacity}");
        assert_eq!(bench.status().counters.promotions.0, 0);
        bench.survive_a_cut()?;
    }
    Ok(())
}
