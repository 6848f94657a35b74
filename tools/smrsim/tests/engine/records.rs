// SPDX-License-Identifier: GPL-2.0

//! What `adaptive` writes to its log for a host that flushes and one that does not, and how it
//! reads that back.

use crate::common::{line, Story, Test};
use smrsim::bench::Bench;
use smrsim::drive::{Fault, Kind, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;

const ZONE: u64 = 4096;
const HEADER: u64 = 8;

fn blank(options: &str) -> Result<Bench, Halt> {
    let config = line("adaptive", "16k", options);
    let cache = config.cache_dev.then(|| Spec::ordinary(4 * ZONE));
    let spec = Spec {
        write_granule: HEADER,
        ..Spec::new(ZONE, 4, 40)
    };
    let mut bench = Bench::with_cache(spec, cache, config, Schedule::Orderly, 1);
    bench.start(true).map(|()| bench)
}

/// Writes 4 KiB to so many places of the last homes. Returns the sectors of the log that it took.
fn scatter(bench: &mut Bench, count: u64) -> Result<u64, Halt> {
    let before = bench.status().counters.cached;
    (0..count).try_for_each(|at| bench.write(20 * ZONE + (count - at) * 128 + 8, 8))?;
    Ok((bench.status().counters.cached - before).0)
}

fn append_and_flush(bench: &mut Bench, blocks: std::ops::Range<u64>) -> Test {
    blocks.into_iter().try_for_each(|block| {
        bench.write(block * 8, 8)?;
        bench.flush()
    })
}

#[test]
fn an_append_and_its_flush_in_fresh_space_are_one_write_and_one_flush() -> Test {
    let mut bench = blank("")?;
    append_and_flush(&mut bench, 0..4)?;
    let before = bench.stats();
    append_and_flush(&mut bench, 4..12)?;
    let after = bench.stats();
    assert_eq!(
        (
            after.changes - before.changes,
            after.flushes - before.flushes
        ),
        (8, 8)
    );
    bench.survive_a_cut()
}

#[test]
fn with_a_cache_device_they_leave_the_disk_alone() -> Test {
    let mut bench = blank("cache_dev ssd")?;
    append_and_flush(&mut bench, 0..2)?;
    let before = bench.machine.drive().stats().commands;
    append_and_flush(&mut bench, 2..400)?;
    assert_eq!(bench.machine.drive().stats().commands, before);
    bench.survive_a_cut()
}

#[test]
fn a_long_write_still_goes_to_its_zone_among_such_appends() -> Test {
    let mut bench = blank("")?;
    append_and_flush(&mut bench, 0..4)?;
    let before = bench.status().counters.cached;
    bench.write(ZONE, ZONE / 2)?;
    assert_eq!(bench.status().counters.cached, before);
    Ok(())
}

#[test]
fn records_lose_their_headers_until_the_host_flushes() -> Test {
    let mut bench = blank("")?;
    // The first record opens a segment, and so is not chained.
    assert_eq!(scatter(&mut bench, 1)?, 8 + HEADER);
    assert_eq!(scatter(&mut bench, 10)?, 10 * (8 + 2 * HEADER));
    scatter(&mut bench, 100)?;
    assert_eq!(scatter(&mut bench, 200)?, 200 * 8);
    bench.flush()?;
    assert_eq!(scatter(&mut bench, 2)?, 2 * (8 + 2 * HEADER));
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_bare_write_of_several_units_is_one_record() -> Test {
    let mut bench = blank("streams 0")?;
    scatter(&mut bench, 100)?;
    let before = bench.status().counters.log_records;
    (0..16).try_for_each(|home| bench.write(home * ZONE + 8, 96))?;
    let records = (bench.status().counters.log_records - before).0;
    // One that reaches the end of a segment is cut there.
    assert!((16..=24).contains(&records), "{records}");
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_long_record_that_fails_is_tried_again_from_a_copy() -> Test {
    let mut bench = blank("streams 0")?;
    scatter(&mut bench, 100)?;
    let before = bench.status().counters.log_records;
    bench.inject(Fault::Fail {
        kind: Kind::Write,
        after: 0,
        count: 1,
    });
    bench.write(32, 96)?;
    // The first unit is copied, and the other two are a long record again.
    assert_eq!((bench.status().counters.log_records - before).0, 2);
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn without_a_cache_a_flushed_append_rewrites_no_zone() -> Test {
    let config = line("eregion", "16k", "cache_size 0");
    let mut bench = Bench::new(Spec::new(ZONE, 4, 40), config, Schedule::Orderly, 1);
    bench.start(true)?;
    append_and_flush(&mut bench, 0..20)?;
    assert_eq!(bench.status().counters.cleaning_cycles.0, 0);
    Ok(())
}

#[test]
fn a_sequential_reader_reads_no_fragment_twice() -> Test {
    let config = line("adaptive", "256k", "idle_budget 0 streams 0");
    let mut bench = Bench::new(Spec::new(16 * ZONE, 2, 8), config, Schedule::Orderly, 1);
    bench.start(true)?;
    // Each write straddles two units, and leaves a short fragment in the second.
    (0..64).try_for_each(|piece| bench.write(piece * 37 % 64 * 512 + 64, 512))?;
    let before = bench.stats().sectors_read;
    (0..65).try_for_each(|at| bench.must(Op::Read, at * 512, 512))?;
    assert_eq!(bench.stats().sectors_read - before, 64 * 512);
    Ok(())
}

/// 32 blocks of a home, each in a record of its own and in reverse order. Also gives the sector of
/// the third record's header.
fn written_backwards() -> Result<(Bench, u64), Halt> {
    let (mut bench, mut ends) = (blank("idle_budget 0")?, Vec::new());
    for block in (1..=32).rev() {
        bench.write(ZONE + block * 8, 8)?;
        ends.push(bench.machine.drive().head());
    }
    bench.idle().map(|()| (bench, ends[1]))
}

#[test]
fn a_read_fetches_fragments_that_lie_close_in_few_requests() -> Test {
    let (mut bench, _) = written_backwards()?;
    let before = bench.stats().commands;
    bench.must(Op::Read, ZONE + 8, 32 * 8)?;
    let requests = bench.stats().commands - before;
    assert!(requests <= 5, "{requests}");
    Ok(())
}

#[test]
fn a_bad_sector_between_fragments_fails_no_read() -> Test {
    let (mut bench, header) = written_backwards()?;
    bench.inject(Fault::Unreadable(header..header + 1));
    bench.must(Op::Read, ZONE + 8, 32 * 8)?;
    assert_eq!(bench.status().counters.disk_errors.0, 1);
    Ok(())
}
