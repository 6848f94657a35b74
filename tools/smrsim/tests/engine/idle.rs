// SPDX-License-Identifier: GPL-2.0

//! What `adaptive` does while the host is quiet.

use crate::common::{line, spoil_beyond_salvage, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::Spec;
use smrsim::testbed::{Halt, Schedule};
use std::time::Duration;
use stl::platform::Op;

const ZONE: u64 = 32768;
const HOMES: u64 = 4;
const HOUR: Duration = Duration::from_secs(3600);

/// A volume whose first homes, of 16 MiB each, are full.
fn filled(options: &str) -> Result<Bench, Halt> {
    let config = line("adaptive", "16k", options);
    let cache = config.cache_dev.then(|| Spec::ordinary(4 * ZONE));
    let spec = Spec::new(ZONE, 3, 12);
    let mut bench = Bench::with_cache(spec, cache, config, Schedule::Orderly, 1);
    bench.start(true)?;
    (0..HOMES).try_for_each(|home| bench.write(home * ZONE, ZONE))?;
    bench.flush().map(|()| bench)
}

/// Gives a home so many fragments, which are written out of order.
fn fragment(bench: &mut Bench, home: u64, count: u64) -> Test {
    let gap = (ZONE / count) & !31;
    (0..count).try_for_each(|at| bench.write(home * ZONE + at * 7919 % count * gap + 8, 8))
}

fn entries(bench: &Bench) -> u32 {
    bench.status().entries.expect("an extent map").0
}

fn merges(bench: &Bench) -> u64 {
    bench.status().counters.cleaning_cycles.0
}

fn moved(bench: &Bench) -> u64 {
    bench.status().counters.idle_moved.0
}

/// Reads a sector from the zoned disk, and rests.
fn touch_the_disk(bench: &mut Bench) -> Test {
    bench.must(Op::Read, 0, 1)?;
    bench.idle()
}

#[test]
fn fragmented_homes_are_merged_and_then_all_is_quiet() -> Test {
    let mut bench = filled("")?;
    fragment(&mut bench, 0, 50)?;
    fragment(&mut bench, 1, 3)?;
    fragment(&mut bench, 2, 4)?;
    bench.idle()?;
    assert_eq!((merges(&bench), entries(&bench)), (2, 3));
    assert_eq!(moved(&bench), 4 * ZONE);
    bench.survive_a_cut()
}

#[test]
fn the_budget_goes_to_the_worst_home_and_a_new_day_wakes_nobody() -> Test {
    let mut bench = filled("idle_budget 48m")?;
    fragment(&mut bench, 0, 10)?;
    fragment(&mut bench, 1, 30)?;
    fragment(&mut bench, 2, 20)?;
    bench.stop()?;
    bench.start(true)?;
    bench.idle()?;
    let left = |bench: &Bench| bench.status().idle_budget.expect("a budget").0 .0;
    assert_eq!((entries(&bench), left(&bench)), (30, ZONE));

    bench.machine.sleep(23 * HOUR);
    touch_the_disk(&mut bench)?;
    bench.machine.sleep(HOUR);
    assert_eq!((entries(&bench), left(&bench)), (30, 3 * ZONE));
    touch_the_disk(&mut bench)?;
    assert_eq!((entries(&bench), moved(&bench)), (10, 4 * ZONE));
    Ok(())
}

#[test]
fn without_a_budget_nothing_is_moved() -> Test {
    let mut bench = filled("idle_budget 0 map_size 8k")?;
    let total = bench.status().entries.expect("an extent map").1;
    fragment(&mut bench, 0, u64::from(total) * 85 / 100)?;
    bench.idle()?;
    bench.write(ZONE + 8, 8)?;
    bench.idle()?;
    assert_eq!((merges(&bench), moved(&bench)), (0, 0));
    Ok(())
}

#[test]
fn room_is_made_even_of_hot_data() -> Test {
    let mut bench = filled("map_size 8k")?;
    let total = bench.status().entries.expect("an extent map").1;
    fragment(&mut bench, 0, u64::from(total) * 85 / 100)?;
    let written = bench.machine.now();
    bench.until(|bench| merges(bench) == 1)?;
    assert!(bench.machine.now() - written < Duration::from_secs(20));
    assert_eq!(moved(&bench), 2 * ZONE);
    Ok(())
}

#[test]
fn any_request_stops_it_at_once() -> Test {
    for (op, len) in [
        (Op::Read, 8),
        (Op::Write, 8),
        (Op::Flush, 0),
        (Op::Discard, 8),
    ] {
        for progress in [1, 6000, 7000, ZONE] {
            let mut bench = filled("")?;
            fragment(&mut bench, 0, 1000)?;
            bench.until(|bench| moved(bench) >= progress)?;
            let (asked, before) = (bench.machine.now(), moved(&bench));
            bench.issue(command(op, 3 * ZONE * u64::from(len > 0), len));
            bench.until(|bench| !bench.status().cleaning)?;
            assert!(bench.machine.now() - asked < Duration::from_millis(100));
            assert!(moved(&bench) <= before + 8, "{op:?} at {progress}");
            assert_eq!(merges(&bench), 0);
            bench.idle()?;
            assert_eq!(merges(&bench), 1);
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn a_host_that_keeps_interrupting_is_not_tried_again_and_again() -> Test {
    let mut bench = filled("")?;
    fragment(&mut bench, 0, 50)?;
    let mut waits = Vec::new();
    for _ in 0..5 {
        bench.until(|bench| bench.status().cleaning)?;
        bench.must(Op::Read, ZONE, 8)?;
        bench.until(|bench| !bench.status().cleaning)?;
        let stopped = bench.machine.now();
        bench.until(|bench| bench.status().cleaning)?;
        waits.push((bench.machine.now() - stopped).as_secs());
    }
    let doubles = (2..).zip(&waits).all(|(log, &wait)| wait >= 1 << log);
    assert!(doubles, "{waits:?}");
    Ok(())
}

#[test]
fn a_home_that_is_written_again_and_again_is_merged_once() -> Test {
    let mut bench = filled("")?;
    for _ in 0..10 {
        fragment(&mut bench, 1, 50)?;
        bench.idle()?;
        bench.machine.sleep(HOUR);
        touch_the_disk(&mut bench)?;
    }
    assert_eq!((merges(&bench), entries(&bench)), (1, 50));
    bench.machine.sleep(HOUR);
    touch_the_disk(&mut bench)?;
    assert_eq!((merges(&bench), entries(&bench)), (2, 0));
    Ok(())
}

#[test]
fn overwrites_in_the_log_keep_a_home_hot() -> Test {
    let mut bench = filled("")?;
    fragment(&mut bench, 1, 50)?;
    for _ in 0..10 {
        let written = bench.machine.now();
        bench.write(ZONE + 8, 8)?;
        bench.until(|bench| bench.machine.now() - written > Duration::from_secs(15))?;
    }
    assert_eq!(merges(&bench), 0);
    bench.idle()?;
    assert_eq!(merges(&bench), 1);
    Ok(())
}

#[test]
fn reads_that_keep_paying_for_a_fragment_have_it_merged() -> Test {
    let mut bench = filled("")?;
    bench.write(ZONE + 8, 8)?;
    for expected in [0, 1] {
        (0..8).try_for_each(|_| bench.must(Op::Read, ZONE, 32))?;
        bench.idle()?;
        assert_eq!(merges(&bench), expected);
    }
    bench.survive_a_cut()
}

#[test]
fn writes_to_a_cache_device_do_not_wake_the_disk() -> Test {
    let mut bench = filled("cache_dev ssd")?;
    bench.idle()?;
    bench.machine.sleep(HOUR);
    let before = bench.machine.drive().stats().commands;
    fragment(&mut bench, 1, 50)?;
    bench.idle()?;
    assert_eq!(bench.machine.drive().stats().commands, before);
    touch_the_disk(&mut bench)?;
    assert_eq!((merges(&bench), entries(&bench)), (1, 0));
    bench.survive_a_cut()
}

#[test]
fn a_home_that_cannot_be_read_is_tried_once() -> Test {
    let mut bench = filled("")?;
    fragment(&mut bench, 1, 50)?;
    let last = bench.machine.drive().head() - bench.plan().rings.header.0 - 1;
    spoil_beyond_salvage(&mut bench, last);
    fragment(&mut bench, 2, 10)?;
    bench.idle()?;
    let before = moved(&bench);
    bench.machine.sleep(3 * HOUR);
    touch_the_disk(&mut bench)?;
    assert_eq!((merges(&bench), entries(&bench)), (1, 50));
    assert_eq!(moved(&bench), before);
    Ok(())
}

#[test]
fn a_read_only_volume_rests() -> Test {
    let mut bench = filled("")?;
    fragment(&mut bench, 1, 50)?;
    bench.stop()?;
    bench.start(false)?;
    touch_the_disk(&mut bench)?;
    assert_eq!(entries(&bench), 50);
    Ok(())
}
