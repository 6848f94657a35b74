// SPDX-License-Identifier: GPL-2.0

//! Which writes get a front, how many do, and what the others wait for.

use crate::common::{line, Story, Test};
use smrsim::bench::Bench;
use smrsim::drive::Spec;
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;

const ZONE: u64 = 4096;
const MIB: u64 = 2048;
const LAYOUTS: [&str; 3] = ["adaptive", "mucache", "eregion"];

/// A volume whose first `homes` are full.
fn filled(spec: Spec, table: [&str; 3], homes: u64) -> Result<Bench, Halt> {
    let config = line(table[0], table[1], table[2]);
    let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
    bench.start(true)?;
    (0..homes).try_for_each(|home| bench.write(home * spec.zone_size, spec.zone_size))?;
    bench.flush().map(|()| bench)
}

fn write_run(bench: &mut Bench, start: u64, len: u64, each: u64) -> Test {
    let mut starts = (start..start + len).step_by(each as usize);
    starts.try_for_each(|at| bench.write(at, each))
}

#[test]
fn each_of_128_streams_has_a_front_that_outlives_checkpoints() -> Test {
    for layout in LAYOUTS {
        let mut bench = filled(Spec::new(512, 24, 300), [layout, "16k", "streams 128"], 128)?;
        for at in [0, 128, 256] {
            (0..128).try_for_each(|home| bench.write(home * 512 + at, 128))?;
            bench.flush()?;
            bench.survive_a_cut()?;
            assert_eq!((bench.status().fronts, bench.status().cache_used), (128, 0));
        }
        (0..128).try_for_each(|home| bench.write(home * 512 + 384, 128))?;
        let status = bench.status();
        assert_eq!((status.fronts, status.counters.cleaning_cycles.0), (0, 0));
    }
    Ok(())
}

#[test]
fn fronts_that_were_left_long_ago_give_their_spares_back() -> Test {
    let table = ["adaptive", "16k", "streams 64"];
    let mut bench = filled(Spec::new(512, 24, 300), table, 200)?;
    (0..24).try_for_each(|home| bench.write(home * 512, 256))?;
    assert_eq!(bench.status().fronts, 24);
    write_run(&mut bench, 24 * 512, 176 * 512, 128)?;
    bench.idle()?;
    assert!(
        (15..=16).contains(&bench.status().fronts),
        "{}",
        bench.status()
    );
    bench.survive_a_cut()
}

#[test]
fn a_stream_goes_on_while_a_front_is_closed_for_it() -> Test {
    const HOME: u64 = 64 * MIB;
    for layout in LAYOUTS {
        let mut bench = filled(Spec::new(HOME, 2, 20), [layout, "256k", "streams 1"], 8)?;
        write_run(&mut bench, 0, 4 * MIB, 4 * MIB)?;
        write_run(&mut bench, 8 * HOME, 4 * HOME, HOME)?;
        let mut ended_meanwhile = 0;
        for at in (HOME..4 * HOME).step_by(512) {
            bench.write(at, 512)?;
            ended_meanwhile += u32::from(bench.status().cleaning);
        }
        assert!(ended_meanwhile > 2, "{layout}: {}", bench.status());
        assert_eq!(bench.status().counters.cleaning_cycles.0, 1, "{layout}");
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn small_files_open_no_front_and_a_large_one_does() -> Test {
    const HOME: u64 = 128 * MIB;
    let mut bench = filled(Spec::new(HOME, 3, 10), ["adaptive", "256k", "streams 3"], 3)?;
    write_run(&mut bench, 0, 24 * MIB, MIB)?;
    (0..20).try_for_each(|file| bench.write(HOME + file * (3 * MIB + 64), 3 * MIB))?;
    assert_eq!(bench.status().fronts, 0);
    write_run(&mut bench, 2 * HOME, 48 * MIB, MIB)?;
    assert_eq!(bench.status().fronts, 1);
    Ok(())
}

#[test]
fn a_stream_of_tiny_writes_leaves_its_beginning_to_the_cleaner() -> Test {
    const HOME: u64 = 128 * MIB;
    let mut bench = filled(Spec::new(HOME, 3, 10), ["adaptive", "256k", "streams 3"], 1)?;
    write_run(&mut bench, 0, 36 * MIB, 16)?;
    let status = bench.status();
    assert_eq!((status.fronts, status.counters.caught_up.0), (1, 0));
    assert!(status.counters.appends.0 > 500, "{status}");
    bench.flush()?;
    bench.survive_a_cut()?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.survive_a_cut()
}

#[test]
fn zeros_within_a_home_go_past_the_cache() -> Test {
    for layout in LAYOUTS {
        let mut bench = filled(Spec::new(ZONE, 3, 56), [layout, "16k", ""], 4)?;
        bench.must(Op::WriteZeroes, ZONE / 2, 256)?;
        for at in (ZONE + 512..4 * ZONE - 512).step_by(256) {
            bench.must(Op::WriteZeroes, at, 256)?;
        }
        assert_eq!(bench.status().counters.cached.0, 0, "{layout}");
        bench.flush()?;
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn long_zeros_stay_out_of_the_log_after_catching_up() -> Test {
    let table = ["eregion", "256k", "streams 1"];
    let mut bench = filled(Spec::new(32 * MIB, 2, 10), table, 1)?;
    bench.write(MIB, 8)?;
    let before = bench.status().counters.cached;
    bench.must(Op::WriteZeroes, MIB + 16, 20 * MIB)?;
    let counters = bench.status().counters;
    assert!(counters.caught_up.0 > 0);
    assert_eq!(counters.cached, before);
    bench.flush()?;
    bench.survive_a_cut()
}
