// SPDX-License-Identifier: GPL-2.0

//! When the cache is cleaned, and what goes on meanwhile.

use crate::common::*;
use smrsim::bench::Bench;
use smrsim::drive::Spec;
use smrsim::testbed::Halt;
use stl::platform::Op;
use stl::DrainError;

const PER_HOME: u64 = ZONE / BUCKET;
const LARGE_ZONE: u64 = 64 * 2048;

/// A volume that has just begun to merge a full home of 64 MiB, which takes 16 chunks.
fn merging() -> Result<(Bench, smrsim::bench::Drain), Halt> {
    let mut bench = started_on(Spec::new(LARGE_ZONE, 1, 4), "")?;
    bench.write(0, LARGE_ZONE)?;
    bench.promote([0, 1, 4000])?;
    let drain = bench.begin_drain();
    bench.until(|bench| bench.status().cleaning)?;
    Ok((bench, drain))
}

#[test]
fn reads_and_writes_go_on_during_a_merge() -> Test {
    let (mut bench, drain) = merging()?;
    for bucket in [0, 2, 4000, 4001] {
        bench.must(Op::Read, bucket * BUCKET, BUCKET)?;
        bench.write(bucket * BUCKET + 3, 2)?;
    }
    let status = bench.status();
    assert!(status.cleaning && status.counters.cleaning_cycles.0 == 0);
    bench.idle()?;
    assert_eq!(drain.take(), Some(Ok(())));
    assert_eq!(bench.status().counters.cleaning_cycles.0, 1);
    bench.survive_a_cut()
}

#[test]
fn a_stop_does_not_wait_for_cleaning() -> Test {
    let (mut bench, drain) = merging()?;
    let before = bench.stats().sectors_written;
    bench.stop()?;
    assert!(bench.stats().sectors_written - before < LARGE_ZONE / 8);
    assert_eq!(bench.status().counters.cleaning_cycles.0, 0);
    assert_eq!(drain.take(), Some(Err(DrainError::Interrupted)));
    bench.survive_a_cut()?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.verify()
}

/// Fills a cache of 20 until one home must be cleaned, and gives the homes that are still cached.
fn survivors(policy: &str, buckets: &[u64], touched: &[u64]) -> Result<Vec<u64>, Halt> {
    let mut bench = started(&format!("cleaning {policy} cache_size 320k"))?;
    let (last, earlier) = buckets.split_last().expect("some buckets");
    bench.promote(earlier.iter().chain(touched).copied())?;
    assert_eq!(bench.status().counters.cleaning_cycles.0, 0);
    bench.promote([*last])?;
    bench.until(|bench| bench.status().counters.cleaning_cycles.0 == 1)?;
    let mut homes = Vec::new();
    for bucket in buckets {
        let hits = bench.status().counters.read_hits;
        bench.must(Op::Read, bucket * BUCKET + 8, 8)?;
        if bench.status().counters.read_hits > hits {
            homes.push(bucket / PER_HOME);
        }
    }
    homes.dedup();
    Ok(homes)
}

/// So many buckets of each home, in order.
fn spread(counts: &[u64]) -> Vec<u64> {
    let homes = counts.iter().zip(0..);
    let buckets = homes.flat_map(|(count, home)| home * PER_HOME..home * PER_HOME + count);
    buckets.collect()
}

#[test]
fn benefit_cleans_the_home_that_frees_most() -> Test {
    assert_eq!(survivors("benefit", &spread(&[1, 14, 4]), &[])?, [0, 2]);
    Ok(())
}

#[test]
fn benefit_cleans_the_colder_of_equal_homes() -> Test {
    let buckets = spread(&[8, 8, 3]);
    assert_eq!(survivors("benefit", &buckets, &[])?, [1, 2]);
    assert_eq!(survivors("benefit", &buckets, &buckets[..8])?, [0, 2]);
    Ok(())
}

#[test]
fn lru_cleans_the_home_of_the_least_recently_written_bucket() -> Test {
    let buckets = spread(&[1, 14, 4]);
    assert_eq!(survivors("lru", &buckets, &[])?, [1, 2]);
    assert_eq!(survivors("lru", &buckets, &[0])?, [0, 2]);
    Ok(())
}

#[test]
fn idle_cleaning_reaches_its_watermark_and_then_all_is_quiet() -> Test {
    let mut bench = started("cache_size 640k")?;
    bench.promote(spread(&[5; 7]))?;
    assert_eq!(bench.status().counters.cleaning_cycles.0, 0);
    bench.idle()?;
    let status = bench.status();
    assert_eq!((status.cache_used, status.cache_total), (30, 40));
    assert!(bench.machine.is_idle(), "a task or the alarm is pending");

    // A read is no reason to start again.
    let before = bench.stats().commands;
    bench.must(Op::Read, 6 * ZONE, 8)?;
    assert!(bench.machine.is_idle());
    assert_eq!(bench.stats().commands, before + 1);
    bench.survive_a_cut()
}

#[test]
fn a_drain_empties_the_cache_durably() -> Test {
    for promotion in PROMOTIONS {
        let mut bench = started(promotion)?;
        bench.promote(spread(&[3, 0, 16, 1]))?;
        assert_eq!(bench.drain()?, Ok(()));
        assert_eq!(bench.status().counters.cleaning_cycles.0, 3);
        bench.survive_a_cut()?;
        let status = bench.status();
        assert_eq!((status.cache_used, status.zones_used), (0, 3));
    }
    Ok(())
}

#[test]
fn one_slot_and_one_active_zone_are_enough() -> Test {
    let spec = Spec {
        max_open: 1,
        max_active: 1,
        ..small_drive()
    };
    let mut bench = started_on(spec, "cache_size 16k")?;
    bench.promote((0..100).map(|turn| turn * 37 % 128))?;
    assert!(bench.status().counters.cleaning_cycles.0 >= 99);
    bench.flush()?;
    bench.survive_a_cut()
}
