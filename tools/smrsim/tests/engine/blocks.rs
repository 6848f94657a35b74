// SPDX-License-Identifier: GPL-2.0

//! `caveat` and `strict-append`, on a drive that destroys all that it may.

use crate::common::{line, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Condition, Fault, Harm, Kind, Shingles, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::layout::Space;
use stl::platform::Op;
use stl::Health;

const BLOCK: u64 = 32;
const GEOMETRY: &str = "did 48k dpid 32k";

fn drive(did: u64) -> Spec {
    let (unshingled, harm) = (
        8192,
        Harm::Distances {
            did,
            dpid: 2 * BLOCK,
        },
    );
    Spec::ordinary(unshingled + 600 * BLOCK).write_anywhere(Shingles { unshingled, harm })
}

fn started(layout: &str, options: &str) -> Result<Bench, Halt> {
    let mut bench = Bench::new(
        drive(3 * BLOCK),
        line(layout, "16k", options),
        Schedule::Orderly,
        1,
    );
    bench.start(true).map(|()| bench)
}

fn space(bench: &mut Bench) -> Result<Space, Halt> {
    bench.idle()?;
    Ok(bench.status().space.expect("a layout of blocks"))
}

/// Readable, write-once and not writable.
fn states(bench: &mut Bench) -> Result<[u32; 3], Halt> {
    space(bench).map(|it| [it.readable, it.write_once, it.not_writable])
}

fn delete(bench: &mut Bench, first: u64, count: u64) -> Test {
    bench.must(Op::Discard, first * BLOCK, count * BLOCK)
}

#[test]
fn the_states_follow_the_papers_second_and_third_figures() -> Test {
    let mut bench = started("caveat", GEOMETRY)?;
    bench.write(0, 10 * BLOCK)?;
    assert_eq!(states(&mut bench)?, [10, 2, 0]);
    bench.write(10 * BLOCK, 10 * BLOCK)?;
    assert_eq!(
        states(&mut bench)?,
        [20, 2, 0],
        "the run grows into its write-once places"
    );
    delete(&mut bench, 10, 10)?;
    assert_eq!(
        states(&mut bench)?,
        [10, 0, 2],
        "its end has had its one write"
    );
    bench.write(30 * BLOCK, 5 * BLOCK)?;
    assert_eq!(
        states(&mut bench)?,
        [15, 2, 5],
        "a new run has DID before it"
    );
    delete(&mut bench, 0, 10)?;
    assert_eq!(states(&mut bench)?, [5, 2, 3]);
    delete(&mut bench, 30, 5)?;
    assert_eq!(states(&mut bench)?, [0, 0, 0], "free cleaning");
    assert_eq!(bench.status().counters.defragged.0, 0);
    Ok(())
}

fn overwrite(bench: &mut Bench, count: u64) -> Test {
    let (mut rng, capacity) = (fastrand::Rng::with_seed(count), bench.plan().capacity().0);
    (0..count).try_for_each(|_| bench.write(rng.u64(..capacity - 8), 8))
}

fn full(layout: &str, options: &str) -> Result<Bench, Halt> {
    let mut bench = started(layout, options)?;
    bench.write(0, bench.plan().capacity().0)?;
    bench.flush().map(|()| bench)
}

#[test]
fn a_full_volume_takes_scattered_writes_for_ever() -> Test {
    for (layout, band) in [("caveat", ""), ("strict-append", "band 256k")] {
        let mut bench = full(layout, &format!("{GEOMETRY} {band}"))?;
        overwrite(&mut bench, 400)?;
        assert!(bench.status().counters.cleaning_cycles.0 > 10);
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn defragmentation_gains_when_a_single_place_is_writable() -> Test {
    let (spec, config) = (drive(BLOCK), line("caveat", "16k", "did 16k dpid 32k"));
    let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(0, bench.plan().capacity().0)?;
    bench.flush()?;
    overwrite(&mut bench, 400)?;
    bench.idle()?;
    assert!(bench.status().counters.defragged.0 > 0);
    bench.verify()
}

#[test]
fn a_crash_after_every_write_never_leaves_it_without_room() -> Test {
    for (layout, band) in [("caveat", ""), ("strict-append", "band 256k")] {
        let mut bench = full(layout, &format!("{GEOMETRY} {band}"))?;
        for turn in 0..80 {
            overwrite(&mut bench, 1 + turn % 3)?;
            bench.flush()?;
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn distances_that_are_too_short_destroy_data() -> Test {
    for options in ["did 16k dpid 32k", "did 48k dpid 0"] {
        let mut bench = full("caveat", options)?;
        let outcome = overwrite(&mut bench, 400).and_then(|()| bench.verify());
        assert!(
            matches!(&outcome, Err(Halt::Broken(why)) if why.contains("wrong data")),
            "{options}: {outcome:?}"
        );
    }
    Ok(())
}

#[test]
fn strict_append_cleans_at_five_percent_under_load_and_at_35_when_idle() -> Test {
    let mut bench = started("strict-append", &format!("{GEOMETRY} band 128k"))?;
    let (all, half) = (
        space(&mut bench)?.writable,
        bench.plan().capacity().0 / 2 / BLOCK,
    );
    let writable = |bench: &Bench| bench.status().space.map_or(0, |it| 100 * it.writable / all);
    let mut rng = fastrand::Rng::with_seed(1);
    while bench.status().counters.cleaning_cycles.0 == 0 && !bench.status().cleaning {
        assert!(writable(&bench) >= 4);
        bench.write(rng.u64(..half) * BLOCK, BLOCK)?;
    }
    assert!(writable(&bench) <= 8);
    bench.idle()?;
    assert!(writable(&bench) >= 35);
    bench.survive_a_cut()
}

#[test]
fn strict_append_fails_when_its_only_active_zone_cannot_be_finished() -> Test {
    let mut failures = 0;
    for seed in 0..8 {
        let spec = Spec {
            max_open: 1,
            max_active: 1,
            ..Spec::new(4096, 4, 40)
        };
        let config = line("strict-append", "16k", "");
        let mut bench = Bench::new(spec, config, Schedule::Orderly, seed);
        bench.start(true)?;
        bench.write(0, BLOCK)?;
        bench.stop()?;
        bench.start(true)?;
        bench.inject(Fault::Fail {
            kind: Kind::Finish,
            after: 0,
            count: 1,
        });
        // A finish that fails may have happened.
        if bench.run(command(Op::Write, BLOCK, BLOCK))?.is_err() {
            assert_eq!(bench.status().health, Health::Failed);
            failures += 1;
        }
        bench.survive_a_cut()?;
        bench.write(BLOCK, BLOCK)?;
    }
    assert!(failures > 0);
    Ok(())
}

#[test]
fn strict_append_outlives_the_zone_that_it_kept_for_cleaning() -> Test {
    let mut worn = 0;
    for writes in 1..24 {
        let (spec, config) = (Spec::new(512, 16, 14), line("strict-append", "64k", ""));
        let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
        bench.start(true)?;
        bench.write(0, bench.plan().capacity().0)?;
        overwrite(&mut bench, writes)?;
        bench.stop()?;
        let is_empty = |zone: &u32| bench.machine.drive().zone(*zone).condition == Condition::Empty;
        if let Some(zone) = (0..spec.zones()).find(is_empty) {
            bench.inject(Fault::ReadOnly(zone));
            worn += 1;
        }
        bench.start(true)?;
        overwrite(&mut bench, 24)?;
        bench.verify()?;
    }
    assert!(worn > 0, "no zone was ever kept empty");
    Ok(())
}
