// SPDX-License-Identifier: GPL-2.0

//! A fault that has passed is not held against a zone or a home.

use crate::common::{line, spoil_beyond_salvage, Story, Test};
use smrsim::bench::Bench;
use smrsim::drive::{Fault, Kind, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;
use stl::Health;

const ZONE: u64 = 4096;

fn started(layout: &str, conventional: u32, options: &str, seed: u64) -> Result<Bench, Halt> {
    let (spec, config) = (
        Spec::new(ZONE, conventional, 40),
        line(layout, "16k", options),
    );
    let mut bench = Bench::new(spec, config, Schedule::Orderly, seed);
    bench.start(true).map(|()| bench)
}

fn fail_next(bench: &mut Bench, kind: Kind) {
    let (after, count) = (0, 1);
    bench.inject(Fault::Fail { kind, after, count });
}

#[test]
fn two_failed_writes_with_good_ones_between_do_not_retire_a_zone() -> Test {
    let mut went_on = 0;
    // A zone goes on only if nothing of the failed write has landed.
    for seed in 0..200 {
        let mut bench = started("adaptive", 4, "", seed)?;
        bench.write(0, 64)?;
        fail_next(&mut bench, Kind::Write);
        bench.write(64, 2)?;
        bench.idle()?;
        bench.write(64, 64)?;
        if bench.status().counters.appends.0 == 2 {
            went_on += 1;
            fail_next(&mut bench, Kind::Write);
            bench.write(128, 64)?;
            bench.must(Op::Discard, 0, ZONE)?;
            bench.idle()?;
            assert_eq!((bench.stats().faults, bench.status().zones_failed), (2, 0));
        }
    }
    assert!(went_on > 0);
    Ok(())
}

#[test]
fn one_failed_reset_of_a_metadata_zone_is_tried_again() -> Test {
    let mut bench = started("adaptive", 0, "", 1)?;
    bench.write(1001, 3)?;
    bench.stop()?;
    fail_next(&mut bench, Kind::Reset);
    bench.start(true)?;
    bench.write(2001, 3)?;
    bench.flush()?;
    assert_eq!(bench.stats().faults, 1);
    assert_ne!(bench.status().health, Health::Failed);
    bench.survive_a_cut()
}

/// Writes to homes 1 to 20 until so many more have been merged.
fn cause_merges(bench: &mut Bench, count: u64) -> Test {
    let merges = |bench: &Bench| bench.status().counters.cleaning_cycles.0;
    let (before, mut rng) = (merges(bench), fastrand::Rng::with_seed(count));
    while merges(bench) < before + count {
        bench.write(ZONE + rng.u64(..20 * ZONE / 8) * 8, 8)?;
    }
    Ok(())
}

fn is_cached(bench: &mut Bench, sector: u64) -> Result<bool, Halt> {
    let before = bench.status().counters.read_hits;
    bench.must(Op::Read, sector, 1)?;
    Ok(bench.status().counters.read_hits > before)
}

#[test]
fn a_home_is_cleaned_again_once_its_bad_sector_is_rewritten() -> Test {
    for (layout, options) in [
        ("adaptive", "map_size 8k cache_media solid"),
        ("eregion", "map_size 8k"),
        ("mucache", "cache_size 2m"),
    ] {
        let mut bench = started(layout, 4, options, 1)?;
        bench.write(0, ZONE)?;
        let bad = bench.machine.drive().head() - 32;
        bench.write(ZONE, 20 * ZONE)?;
        spoil_beyond_salvage(&mut bench, bad);
        (0..60).try_for_each(|write| bench.write(write * 64 + 8, 8))?;
        cause_merges(&mut bench, 40)?;
        assert!(is_cached(&mut bench, 8)?, "{layout}");

        // A drive takes seconds over each failed read.
        let faults = bench.stats().faults;
        bench.write(8, 8)?;
        cause_merges(&mut bench, 41)?;
        assert_eq!(bench.stats().faults, faults, "{layout}");

        bench.write(ZONE - 32, 32)?;
        cause_merges(&mut bench, 42)?;
        assert!(!is_cached(&mut bench, 8)?, "{layout}");
        bench.machine.drive().heal();
        bench.survive_a_cut()?;
    }
    Ok(())
}
