// SPDX-License-Identifier: GPL-2.0

//! A small drive, and short ways to use it.

use smrsim::bench::{command, Bench};
use smrsim::drive::{Fault, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;
use stl::Config;

pub type Test = Result<(), Halt>;

/// In sectors, as all lengths here are.
pub const BUCKET: u64 = 32;
pub const ZONE: u64 = 512;
pub const CONVENTIONAL: u32 = 16;
pub const PROMOTIONS: [&str; 2] = ["promotion copy", "promotion map"];

/// Room for 8 homes of 16 buckets.
pub fn small_drive() -> Spec {
    Spec::new(ZONE, CONVENTIONAL, 10)
}

pub fn table(bucket: &str, options: &str) -> Config {
    line("mucache", bucket, options)
}

pub fn line(layout: &str, unit: &str, options: &str) -> Config {
    let count = options.split_whitespace().count();
    let line = format!("{layout} {unit} disk {count} {options}");
    let words: Vec<_> = line.split_whitespace().collect();
    Config::parse(words.into_iter()).expect("a sound line").0
}

pub fn blank(spec: Spec, options: &str) -> Bench {
    Bench::new(spec, table("16k", options), Schedule::Orderly, 1)
}

pub fn started_on(spec: Spec, options: &str) -> Result<Bench, Halt> {
    let mut bench = blank(spec, options);
    bench.start(true)?;
    bench.machine.take_events();
    Ok(bench)
}

pub fn started(options: &str) -> Result<Bench, Halt> {
    started_on(small_drive(), options)
}

/// Requests that must succeed, each waited for.
pub trait Story {
    fn must(&mut self, op: Op, start: u64, len: u64) -> Test;
    /// Cuts the power, starts again and reads everything.
    fn survive_a_cut(&mut self) -> Test;

    fn write(&mut self, start: u64, len: u64) -> Test {
        self.must(Op::Write, start, len)
    }

    fn flush(&mut self) -> Test {
        self.must(Op::Flush, 0, 0)
    }

    /// Brings buckets into the cache, with a write that cannot be an append.
    fn promote(&mut self, buckets: impl IntoIterator<Item = u64>) -> Test {
        let mut buckets = buckets.into_iter();
        buckets.try_for_each(|bucket| self.write(bucket * BUCKET + 8, 8))
    }
}

impl Story for Bench {
    fn must(&mut self, op: Op, start: u64, len: u64) -> Test {
        let result = self.run(command(op, start, len))?;
        assert_eq!(result, Ok(()), "{op:?} of {len} sectors at {start}");
        Ok(())
    }

    fn survive_a_cut(&mut self) -> Test {
        self.power_cut_with(smrsim::drive::Survival::Nothing)?;
        self.start(true)?;
        let before = self.failed;
        self.verify()?;
        assert_eq!(self.failed, before, "reads failed");
        Ok(())
    }
}

/// Makes a sector unreadable, and the superblocks too. The engine then takes the whole disk to be
/// at fault, and gives nothing up.
pub fn spoil_beyond_salvage(bench: &mut Bench, sector: u64) {
    let plan = bench.plan();
    for at in plan.superblocks().map(|at| at.0).chain([sector]) {
        bench.inject(Fault::Unreadable(at..at + 1));
    }
}

/// The reason for which the volume does not start. The bench checks that nothing was written.
pub fn refusal(bench: &mut Bench) -> stl::Error {
    match bench.start(true) {
        Err(Halt::Refused(error)) => error,
        other => panic!("expected a refusal, got {other:?}"),
    }
}
