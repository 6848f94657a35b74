// SPDX-License-Identifier: GPL-2.0

//! Short scripts, with the power cut before each of their steps in turn.

use crate::common::*;
use smrsim::bench::{command, Bench};
use smrsim::drive::{Spec, Survival};
use smrsim::host::{Halt, Schedule};
use stl::platform::{Command, Op};

type Script = fn(&mut Bench) -> Test;

const SURVIVALS: [Survival; 4] = [
    Survival::Nothing,
    Survival::Everything,
    Survival::Chance(100),
    Survival::Chance(200),
];

fn bench(promotion: &str, schedule: Schedule) -> Bench {
    let spec = Spec {
        max_open: 1,
        max_active: 2,
        ..Spec::new(4 * BUCKET, 40, 5)
    };
    let config = table("16k", &format!("{promotion} cache_size 64k"));
    Bench::new(spec, config, schedule, 5)
}

/// Whether the script was cut short.
fn crashed(result: Test) -> Result<bool, Halt> {
    match result {
        Err(Halt::Crash) => Ok(true),
        other => other.map(|()| false),
    }
}

/// The volume holds what it promised, takes writes, and keeps those too.
fn recover(bench: &mut Bench) -> Test {
    bench.start(true)?;
    bench.verify()?;
    bench.promote([1, 6])?;
    bench.flush()?;
    bench.survive_a_cut()
}

fn enumerate(prologue: Script, script: Script, at_least: u64) {
    let mut points = 0;
    for promotion in PROMOTIONS {
        for schedule in [Schedule::Orderly, Schedule::Hostile] {
            let cut_at = |point, survival| {
                let mut bench = bench(promotion, schedule);
                prologue(&mut bench)?;
                bench.machine.crash_after(point);
                let crashed = crashed(script(&mut bench))?;
                bench.power_cut_with(survival)?;
                recover(&mut bench).map(|()| crashed)
            };
            let is_inside = |&point: &u64| {
                let crashed = SURVIVALS.map(|survival| {
                    cut_at(point, survival).unwrap_or_else(|halt| {
                        panic!("{promotion}, {schedule:?}, step {point}, {survival:?}: {halt}")
                    })
                });
                crashed.contains(&true)
            };
            points += (0..).take_while(is_inside).count() as u64;
        }
    }
    println!("{points} crash points, {} cuts at each", SURVIVALS.len());
    assert!(points >= at_least, "only {points} crash points");
}

fn start(bench: &mut Bench) -> Test {
    bench.start(true)
}

/// Leaves data in two homes and in the cache, all flushed.
fn fill(bench: &mut Bench) -> Test {
    bench.start(true)?;
    bench.write(0, 6 * BUCKET)?;
    bench.promote([0, 2, 5])?;
    bench.flush()
}

#[test]
fn formatting() {
    enumerate(|_| Ok(()), start, 200);
}

#[test]
fn promotions_overwrites_and_flushes() {
    let script = |bench: &mut Bench| {
        for bucket in [1, 4, 9] {
            bench.issue(command(Op::Write, bucket * BUCKET + 3, 5));
        }
        bench.wait()?;
        bench.flush()?;
        bench.write(BUCKET + 4, 9)?;
        let write = command(Op::Write, 4 * BUCKET, 7);
        bench.issue(Command { fua: true, ..write });
        bench.promote([10])?;
        bench.write(10 * BUCKET + 9, 1)?;
        bench.flush()
    };
    enumerate(start, script, 400);
}

#[test]
fn cleaning_under_writes_and_reuse_of_slots_and_zones() {
    let script = |bench: &mut Bench| {
        for bucket in [8, 0, 3, 10, 2, 7, 1] {
            bench.wait_for_depth(2)?;
            bench.issue(command(Op::Write, bucket * BUCKET + 5, 6));
        }
        bench.flush()?;
        bench.drain()?.expect("a drain");
        Ok(())
    };
    enumerate(fill, script, 800);
}

#[test]
fn discards_zeroes_and_appends() {
    let script = |bench: &mut Bench| {
        bench.must(Op::WriteZeroes, 2 * BUCKET - 3, BUCKET + 9)?;
        bench.must(Op::Discard, 4 * BUCKET, 4 * BUCKET)?;
        bench.write(4 * BUCKET, BUCKET + 8)?;
        bench.flush()?;
        bench.must(Op::WriteZeroes, 0, 4 * BUCKET)?;
        bench.write(8 * BUCKET, 24)?;
        bench.stop()
    };
    enumerate(fill, script, 400);
}

#[test]
fn a_checkpoint_of_a_full_log() {
    let prologue = |bench: &mut Bench| {
        fill(bench)?;
        let room = u64::from(bench.plan().log_blocks) - 8;
        while bench.status().counters.commits.0 < room {
            bench.write(6 * BUCKET + bench.status().counters.commits.0, 1)?;
            bench.must(Op::Discard, 6 * BUCKET, 2 * BUCKET)?;
            bench.flush()?;
        }
        Ok(())
    };
    let script = |bench: &mut Bench| {
        let mut at = 8 * BUCKET;
        while bench.status().counters.checkpoints.0 < 2 {
            bench.write(at, 1)?;
            bench.flush()?;
            at += 1;
        }
        Ok(())
    };
    enumerate(prologue, script, 300);
}

#[test]
fn recovery_from_a_crash_that_left_the_cache_volatile() {
    let prologue = |bench: &mut Bench| {
        fill(bench)?;
        bench.promote([9])?;
        bench.write(6 * BUCKET, 8)?;
        bench.crash()
    };
    enumerate(prologue, start, 300);
}
