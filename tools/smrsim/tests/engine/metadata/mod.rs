// SPDX-License-Identifier: GPL-2.0

//! Bad sectors in the metadata: what their tests share.

mod scrub;
mod spoilt;

use crate::common::{line, refusal, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Drive, Fault, Spec, Survival};
use smrsim::testbed::{unstamp, Halt, Schedule};
use std::ops::Range;
use std::time::Duration;
use stl::format::BLOCK;
use stl::platform::{IoError, Op};
use stl::units::{DiskSector, HostSector, Sectors};
use stl::{Error, Event, Failure, Health, ScrubError, ScrubStage};

const ZONE: u64 = 1024;

const PLACES: [Place; 3] = [Place::Conventional, Place::CacheDevice, Place::Zones];

/// Where the journal lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Conventional,
    CacheDevice,
    Zones,
}

type Spoil = fn(Range<u64>) -> Fault;

/// A running volume, with data at home and in the log, and transactions behind its checkpoint.
fn used_with(place: Place, schedule: Schedule, seed: u64) -> Result<Bench, Halt> {
    let (spec, cache, options) = match place {
        Place::Conventional => (Spec::new(ZONE, 12, 6), None, ""),
        Place::CacheDevice => (
            Spec::new(ZONE, 1, 6),
            Some(Spec::ordinary(12 * ZONE)),
            "cache_dev ssd",
        ),
        Place::Zones => {
            let spec = Spec {
                max_active: 5,
                ..Spec::new(ZONE, 0, 22)
            };
            (spec, None, "cache_size 2m")
        }
    };
    let config = line("adaptive", "16k", options);
    let mut bench = Bench::with_cache(spec, cache, config, schedule, seed);
    bench.start(true)?;
    assert_eq!(bench.plan().is_log_zoned(), place == Place::Zones);
    assert_eq!(bad_copies(&bench), (0, 0));
    bench.write(0, ZONE)?;
    bench.stop()?;
    bench.start(true)?;
    (0..3).try_for_each(|round| transact(&mut bench, round))?;
    bench.machine.take_events();
    Ok(bench)
}

fn used(place: Place) -> Result<Bench, Halt> {
    used_with(place, Schedule::Orderly, 1)
}

/// Makes a change that only a transaction records, and flushes it.
fn transact(bench: &mut Bench, round: u64) -> Test {
    bench.write(round % 50 * 16 + 1, 3)?;
    bench.must(Op::WriteZeroes, 2 * ZONE, ZONE)?;
    bench.write(2 * ZONE, 8)?;
    bench.flush()
}

fn spoil(bench: &mut Bench, how: Spoil, at: DiskSector, len: Sectors) {
    let (device, start) = at.locate();
    bench.inject_into(device, how(start..start + len.0));
}

fn spoil_mirror(bench: &mut Bench, how: Spoil, mirror: usize) {
    let plan = bench.plan();
    spoil(bench, how, plan.mirrors[mirror], plan.mirror_size());
}

/// A block of the half that a volume from [`used`] is in. `later` counts epochs from there.
fn block(bench: &Bench, mirror: usize, later: u64, index: u32) -> DiskSector {
    bench.plan().mirrors[mirror] + bench.plan().log_offset(2 + later, index)
}

fn bad_copies(bench: &Bench) -> (u32, u32) {
    (bench.status().bad_superblocks, bench.status().bad_mirrors)
}
