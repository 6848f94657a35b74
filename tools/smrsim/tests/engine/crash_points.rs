// SPDX-License-Identifier: GPL-2.0

//! Short scripts, with the power cut before each of their steps in turn.

use crate::common::*;
use smrsim::bench::{command, Bench};
use smrsim::drive::{self, Spec, Survival};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::{Command, Op};
use stl::Error;

type Script = fn(&mut Bench) -> Test;

const SURVIVALS: [Survival; 4] = [
    Survival::Nothing,
    Survival::Everything,
    Survival::Chance(100),
    Survival::Chance(200),
];

/// A layout, its options and its drive, which has room for three homes of four buckets or more.
#[derive(Clone, Copy)]
struct Subject {
    layout: &'static str,
    options: &'static str,
    spec: Spec,
}

impl Subject {
    fn new(layout: &'static str, options: &'static str) -> Self {
        let spec = Spec {
            max_open: 1,
            max_active: 2,
            ..Spec::new(4 * BUCKET, 40, 5)
        };
        Self {
            layout,
            options,
            spec,
        }
    }

    fn bench(self, schedule: Schedule) -> Bench {
        let options = format!("{} cache_size 64k", self.options);
        Bench::new(self.spec, line(self.layout, "16k", &options), schedule, 5)
    }
}

/// On a rotating drive: with its log and metadata in conventional zones, and in sequential ones.
fn adaptive() -> [Subject; 2] {
    let usual = Subject::new("adaptive", "");
    let spec = Spec {
        max_open: 4,
        max_active: 5,
        ..Spec::new(4 * BUCKET, 0, 34)
    };
    [usual, Subject { spec, ..usual }]
}

fn mucache() -> [Subject; 2] {
    PROMOTIONS.map(|promotion| Subject::new("mucache", promotion))
}

/// Whether the script was cut short.
fn crashed(result: Test) -> Result<bool, Halt> {
    match result {
        Err(Halt::Crash) => Ok(true),
        other => other.map(|()| false),
    }
}

/// Without conventional zones, a cut in the very first write of formatting leaves a disk that is
/// refused. The operator resets that zone.
fn restart(bench: &mut Bench) -> Test {
    let started = bench.start(true);
    let Err(Halt::Refused(Error::HasWrittenZone(_) | Error::Damaged(_))) = started else {
        return started;
    };
    let mut drive = bench.machine.drive();
    if (1..drive.spec().zones()).any(|zone| drive.zone(zone).written != Some(0)) {
        return started;
    }
    for command in [drive::Command::Reset(0), drive::Command::Flush] {
        assert!(drive.run(command).is_ok());
    }
    drop(drive);
    bench.start(true)
}

/// The volume holds what it promised, takes writes, and keeps those too.
fn recover(bench: &mut Bench) -> Test {
    restart(bench)?;
    bench.verify()?;
    bench.promote([1, 6])?;
    bench.flush()?;
    bench.survive_a_cut()
}

fn enumerate(subjects: &[Subject], prologue: Script, script: Script, at_least: u64) {
    let mut points = 0;
    for (index, subject) in subjects.iter().enumerate() {
        for schedule in [Schedule::Orderly, Schedule::Hostile] {
            let cut_at = |point, survival| {
                let mut bench = subject.bench(schedule);
                prologue(&mut bench)?;
                bench.machine.crash_after(point);
                let crashed = crashed(script(&mut bench))?;
                bench.power_cut_with(survival)?;
                recover(&mut bench).map(|()| crashed)
            };
            let is_inside = |&point: &u64| {
                let crashed = SURVIVALS.map(|survival| {
                    cut_at(point, survival).unwrap_or_else(|halt| {
                        panic!("subject {index}, {schedule:?}, step {point}, {survival:?}: {halt}")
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

fn formatting(subjects: &[Subject]) {
    enumerate(subjects, |_| Ok(()), start, 200);
}

fn small_writes_overwrites_and_flushes(subjects: &[Subject]) {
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
    enumerate(subjects, start, script, 400);
}

fn cleaning_under_writes_and_reuse_of_the_cache_and_of_zones(subjects: &[Subject]) {
    let script = |bench: &mut Bench| {
        for bucket in [8, 0, 3, 10, 2, 7, 1] {
            bench.wait_for_depth(2)?;
            bench.issue(command(Op::Write, bucket * BUCKET + 5, 6));
        }
        bench.flush()?;
        bench.drain()?.expect("a drain");
        assert!(bench.status().counters.cleaning_cycles.0 >= 3);
        Ok(())
    };
    enumerate(subjects, fill, script, 800);
}

fn discards_zeroes_and_appends(subjects: &[Subject]) {
    let script = |bench: &mut Bench| {
        bench.must(Op::WriteZeroes, 2 * BUCKET - 3, BUCKET + 9)?;
        bench.must(Op::Discard, 4 * BUCKET, 4 * BUCKET)?;
        bench.write(4 * BUCKET, BUCKET + 8)?;
        bench.flush()?;
        bench.must(Op::WriteZeroes, 0, 4 * BUCKET)?;
        bench.write(8 * BUCKET, 24)?;
        bench.stop()
    };
    enumerate(subjects, fill, script, 400);
}

fn a_checkpoint_of_a_full_log(subjects: &[Subject]) {
    let prologue = |bench: &mut Bench| {
        fill(bench)?;
        let room = u64::from(bench.plan().log_blocks) - 8;
        while bench.status().counters.commits.0 < room {
            bench.write(6 * BUCKET + bench.status().counters.commits.0, 1)?;
            bench.must(Op::Discard, 6 * BUCKET, 2 * BUCKET)?;
            bench.flush()?;
        }
        assert_eq!(bench.status().counters.checkpoints.0, 1);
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
    enumerate(subjects, prologue, script, 300);
}

fn recovery_from_a_crash_that_left_the_cache_volatile(subjects: &[Subject]) {
    let prologue = |bench: &mut Bench| {
        fill(bench)?;
        bench.promote([9])?;
        bench.write(6 * BUCKET, 8)?;
        bench.crash()
    };
    enumerate(subjects, prologue, start, 300);
}

/// Makes each of the scripts a test for `adaptive` and one for `mucache`.
macro_rules! for_both_layouts {
    ($($script:ident),*) => {$(
        mod $script {
            #[test]
            fn adaptive() {
                super::$script(&super::adaptive());
            }

            #[test]
            fn mucache() {
                super::$script(&super::mucache());
            }
        }
    )*};
}

for_both_layouts!(
    formatting,
    small_writes_overwrites_and_flushes,
    cleaning_under_writes_and_reuse_of_the_cache_and_of_zones,
    discards_zeroes_and_appends,
    a_checkpoint_of_a_full_log,
    recovery_from_a_crash_that_left_the_cache_volatile
);

#[test]
fn compaction_of_a_log_that_hot_writes_turn_over() {
    let script = |bench: &mut Bench| {
        for _ in 0..24 {
            bench.write(BUCKET + 1, 15)?;
            bench.flush()?;
        }
        assert!(bench.status().counters.defragged.0 > 0);
        Ok(())
    };
    enumerate(&adaptive(), fill, script, 400);
}

#[test]
fn a_stream_that_replaces_fragments() {
    let script = |bench: &mut Bench| {
        bench.write(0, 8 * BUCKET)?;
        bench.flush()?;
        let status = bench.status();
        let merges = status.counters.cleaning_cycles.0;
        assert_eq!((status.cache_used, merges), (0, 0), "{status}");
        Ok(())
    };
    let subject = Subject {
        spec: small_drive(),
        ..Subject::new("adaptive", "streams 1")
    };
    enumerate(&[subject], fill, script, 20);
}
