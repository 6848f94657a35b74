// SPDX-License-Identifier: GPL-2.0

//! Streams go past the cache, whatever the volume held, for each layout that has homes.

use crate::common::{line, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Fault, Kind, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;

const ZONE: u64 = 4096;
const WRITE: u64 = 128;

fn blank(layout: &str, options: &str) -> Result<Bench, Halt> {
    let spec = Spec::new(ZONE, 3, 56);
    let mut bench = Bench::new(spec, line(layout, "16k", options), Schedule::Orderly, 1);
    bench.start(true).map(|()| bench)
}

fn full(layout: &str, options: &str) -> Result<Bench, Halt> {
    let mut bench = blank(layout, options)?;
    for home in 0..bench.plan().homes {
        bench.write(u64::from(home) * ZONE, ZONE)?;
    }
    bench.flush().map(|()| bench)
}

fn run(start: u64, len: u64) -> impl Iterator<Item = u64> + Clone {
    (start..start + len).step_by(WRITE as usize)
}

/// Writes at each address, drains, and gives the sectors moved for each one written.
fn cost(
    bench: &mut Bench,
    depth: usize,
    starts: impl IntoIterator<Item = u64>,
) -> Result<f64, Halt> {
    let moved = |bench: &Bench| bench.stats().sectors_read + bench.stats().sectors_written;
    let (before, mut written) = (moved(bench), 0);
    for start in starts {
        bench.wait_for_depth(depth)?;
        bench.issue(command(Op::Write, start, WRITE));
        written += WRITE;
    }
    bench.wait()?;
    assert_eq!(bench.drain()?, Ok(()));
    let status = bench.status();
    assert_eq!((status.cache_used, status.fronts), (0, 0));
    let cost = (moved(bench) - before) as f64 / written as f64;
    bench.survive_a_cut().map(|()| cost)
}

#[track_caller]
fn at_most(cost: f64, limit: f64) -> Test {
    assert!(cost <= limit, "{cost} sectors moved for each");
    Ok(())
}

/// Every third write changes places with the next.
fn shuffled(start: u64, len: u64) -> Vec<u64> {
    let mut starts: Vec<_> = run(start, len).collect();
    starts
        .chunks_exact_mut(3)
        .for_each(|three| three.swap(1, 2));
    starts
}

macro_rules! for_layout {
    ($name:ident) => {
        mod $name {
            use super::*;

            const NAME: &str = stringify!($name);

            #[test]
            fn an_overwrite_moves_its_own_bytes_unless_streams_are_off() -> Test {
                at_most(cost(&mut full(NAME, "")?, 4, run(0, 40 * ZONE))?, 1.02)?;
                assert!(cost(&mut full(NAME, "streams 0")?, 4, run(0, 8 * ZONE))? > 2.9);
                Ok(())
            }

            #[test]
            fn four_streams_take_turns() -> Test {
                let starts =
                    run(0, 10 * ZONE).flat_map(|at| (0..4).map(move |it| at + it * 10 * ZONE));
                at_most(cost(&mut full(NAME, "")?, 4, starts)?, 1.02)
            }

            #[test]
            fn a_run_within_zones_pays_for_its_two_ends() -> Test {
                let starts = run(ZONE / 2 + 8, 40 * ZONE);
                at_most(cost(&mut full(NAME, "")?, 1, starts)?, 1.08)
            }

            #[test]
            fn a_gap_costs_what_fills_it() -> Test {
                let starts = run(0, 40 * ZONE).filter(|at| at / WRITE % 50 != 49);
                at_most(cost(&mut full(NAME, "")?, 4, starts.clone())?, 1.07)?;
                at_most(cost(&mut blank(NAME, "")?, 4, starts)?, 1.05)
            }

            #[test]
            fn a_gap_that_is_filled_a_zone_later_costs_nothing() -> Test {
                let is_late = |at: &u64| at / WRITE % 20 == 19;
                let in_order = run(0, 41 * ZONE).flat_map(|at| {
                    let late = at.checked_sub(ZONE).filter(is_late);
                    Some(at)
                        .filter(|at| *at < 40 * ZONE && !is_late(at))
                        .into_iter()
                        .chain(late)
                });
                at_most(cost(&mut full(NAME, "")?, 4, in_order.clone())?, 1.03)?;
                at_most(cost(&mut blank(NAME, "")?, 4, in_order)?, 1.03)
            }

            #[test]
            fn more_gaps_than_a_zone_has_pieces_are_filled_at_once() -> Test {
                let starts =
                    run(0, 4 * ZONE).chain((4 * ZONE..40 * ZONE).step_by(WRITE as usize + 8));
                at_most(cost(&mut full(NAME, "")?, 4, starts)?, 1.25)
            }

            #[test]
            fn writes_that_come_early_wait_for_their_turn() -> Test {
                at_most(cost(&mut full(NAME, "")?, 4, shuffled(0, 40 * ZONE))?, 1.05)
            }

            #[test]
            fn one_at_a_time_they_go_through_the_cache_and_need_no_merge() -> Test {
                let mut bench = full(NAME, "")?;
                for start in shuffled(0, 4 * ZONE) {
                    bench.write(start, WRITE)?;
                }
                let status = bench.status();
                assert!(status.counters.cached.0 >= 16 * WRITE, "{status}");
                assert_eq!(status.counters.cleaning_cycles.0, 0, "{status}");
                at_most(cost(&mut full(NAME, "")?, 1, shuffled(0, 40 * ZONE))?, 1.9)
            }

            #[test]
            fn fronts_that_are_left_make_way_for_a_new_stream() -> Test {
                let left = (0..4).flat_map(|home| run(home * ZONE, ZONE / 2));
                let mut bench = full(NAME, "")?;
                at_most(
                    cost(&mut bench, 1, left.chain(run(4 * ZONE, 40 * ZONE)))?,
                    1.35,
                )
            }

            #[test]
            fn a_front_outlives_a_cut_and_a_restart() -> Test {
                let mut bench = full(NAME, "")?;
                bench.write(0, ZONE / 4)?;
                bench.flush()?;
                bench.survive_a_cut()?;
                bench.stop()?;
                bench.start(true)?;
                assert_eq!(bench.status().fronts, 1);
                at_most(cost(&mut bench, 1, run(ZONE / 4, 3 * ZONE / 4))?, 1.02)
            }

            #[test]
            fn a_discard_shortens_a_home_with_a_front() -> Test {
                let mut bench = full(NAME, "")?;
                let used = bench.status().zones_used;
                bench.write(0, ZONE / 2)?;
                bench.must(Op::WriteZeroes, 3 * ZONE / 4, ZONE / 4)?;
                assert_eq!(
                    (bench.status().fronts, bench.status().zones_used),
                    (1, used + 1)
                );
                bench.must(Op::WriteZeroes, ZONE / 4, ZONE / 2)?;
                assert_eq!(
                    (bench.status().fronts, bench.status().zones_used),
                    (0, used)
                );
                bench.flush()?;
                bench.survive_a_cut()
            }

            #[test]
            fn a_stream_goes_through_the_cache_if_catching_up_fails() -> Test {
                let mut bench = full(NAME, "")?;
                bench.write(0, WRITE / 2)?;
                bench.inject(Fault::Fail {
                    kind: Kind::Read,
                    after: 0,
                    count: 1,
                });
                bench.write(WRITE / 2, WRITE)?;
                let status = bench.status();
                assert_eq!((status.fronts, status.counters.disk_errors.0), (0, 1));
                assert!(status.counters.cached.0 >= WRITE, "{status}");
                bench.flush()?;
                bench.survive_a_cut()
            }

            #[test]
            fn a_front_gives_its_zone_back_when_the_spares_fail() -> Test {
                let mut bench = full(NAME, "streams 1")?;
                bench.write(0, ZONE / 2)?;
                bench.write(9, 1)?;
                bench.flush()?;
                for zone in 3..59 {
                    if bench.machine.drive().zone(zone).written == Some(0) {
                        bench.inject(Fault::ReadOnly(zone));
                    }
                }
                assert_eq!(bench.drain()?, Ok(()));
                let status = bench.status();
                assert!(status.writable && status.zones_failed >= 2, "{status}");
                bench.survive_a_cut()
            }

            #[test]
            fn zeros_stay_that_are_written_while_their_unit_is_copied() -> Test {
                for steps in 0..24 {
                    let mut bench = blank(NAME, "")?;
                    bench.write(WRITE, WRITE / 2)?;
                    bench.issue(command(Op::Write, WRITE + WRITE / 2, WRITE));
                    for _ in 0..steps {
                        if !bench.machine.is_waiting() {
                            bench.volume().step()?;
                        }
                    }
                    bench.must(Op::WriteZeroes, WRITE, WRITE / 4)?;
                    assert!(bench.status().counters.caught_up.0 > 0 || steps < 4);
                    bench.verify_extent(command(Op::Read, 0, ZONE).extent, WRITE)?;
                }
                Ok(())
            }

            #[test]
            fn a_log_that_flushes_each_write_is_no_stream() -> Test {
                let mut bench = full(NAME, "")?;
                for start in (0..ZONE / 2).step_by(16) {
                    bench.write(start, 16)?;
                    bench.flush()?;
                }
                assert_eq!(bench.status().fronts, 0);
                Ok(())
            }
        }
    };
}

for_layout!(mucache);
for_layout!(eregion);
for_layout!(adaptive);

/// As md writes a rebuild: deep, in blocks, and now and then a few of them far too early.
#[test]
fn small_writes_that_overtake_each_other_are_a_stream() -> Test {
    let (spec, config) = (Spec::new(128 * ZONE, 1, 24), line("mucache", "256k", ""));
    let mut bench: Bench = Bench::new(spec, config, Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(0, 64 * ZONE)?;
    let mut starts: Vec<_> = (0..64 * ZONE).step_by(8).collect();
    starts
        .chunks_exact_mut(300)
        .for_each(|some| some[..128].rotate_right(3));
    for start in starts {
        bench.wait_for_depth(256)?;
        bench.issue(command(Op::Write, start, 8));
    }
    bench.wait()?;
    let status = bench.status();
    assert!(
        status.counters.promotions.0 < 64 && status.counters.cleaning_cycles.0 <= 1,
        "{status}"
    );
    Ok(())
}

#[test]
fn streams_take_spares_only_from_a_small_disk() -> Test {
    let homes = |zones, options| {
        let config = line("mucache", "16k", options);
        let mut bench: Bench = Bench::new(Spec::new(ZONE, 3, zones), config, Schedule::Orderly, 1);
        bench.start(true).map(|()| bench.plan().homes)
    };
    assert_eq!(
        [homes(23, "")?, homes(24, "")?, homes(48, "")?],
        [21, 21, 42]
    );
    assert_eq!(
        [homes(48, "streams 0")?, homes(48, "streams 16")?],
        [46, 30]
    );
    assert_eq!(homes(3072, "")?, homes(3072, "streams 0")?);
    Ok(())
}
