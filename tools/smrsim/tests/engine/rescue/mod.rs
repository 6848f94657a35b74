// SPDX-License-Identifier: GPL-2.0

//! Copies of a disk, and disks without superblocks: what their tests share.

mod copies;
mod images;
mod pairs;
mod relabel;
mod repair;

use crate::common::{line, refusal, Story, Test, ZONE};
use fastrand::Rng;
use smrsim::bench::{command, Bench};
use smrsim::drive::{Command, Drive, Fault, Reply, Sector, Spec};
use smrsim::testbed::{Halt, Schedule, Tool};
use std::future::Future;
use std::pin::pin;
use stl::format::superblock::{Decoded, Moment, Superblock};
use stl::format::{Uuid, BLOCK};
use stl::hosted::{at_once, poll};
use stl::platform::Op;
use stl::rescue::{self, Candidate, Doubt, Hints};
use stl::units::{Device, DiskSector, Sectors};
use stl::{Config, Error, Health, PartnerError};

const MIB: u64 = 2048;

const SEEDS: u64 = 12;

/// A layout, its options, and its disk's conventional zones.
type Setup = (&'static str, &'static str, u32);

const WITH_CACHE: [Setup; 3] = [
    ("adaptive", "cache_dev ssd", 16),
    ("adaptive", "cache_dev ssd", 0),
    ("mucache", "cache_dev ssd", 16),
];

const ALONE: [Setup; 8] = [
    ("adaptive", "", 20),
    ("adaptive", "", 0),
    ("mucache", "", 16),
    ("mucache", "promotion map", 16),
    ("eregion", "", 16),
    ("eregion", "", 0),
    ("sblock", "", 16),
    ("strict-append", "", 16),
];

fn started_on(spec: Spec, config: Config, seed: u64) -> Result<Bench, Halt> {
    let cache = config.cache_dev.then(|| Spec::ordinary(4 * MIB));
    let mut bench = Bench::with_cache(spec, cache, config, Schedule::Orderly, seed);
    bench.start(true)?;
    Ok(bench)
}

fn started((layout, options, conventional): Setup, seed: u64) -> Result<Bench, Halt> {
    let spec = Spec::new(ZONE, conventional, if conventional == 0 { 32 } else { 22 });
    started_on(spec, line(layout, "16k", options), seed)
}

/// Writes whole homes and small runs, and flushes now and then.
fn work(bench: &mut Bench, rng: &mut Rng, requests: u32) -> Test {
    let (home, capacity) = (bench.plan().home_size().0, bench.plan().capacity().0);
    for _ in 0..requests {
        match rng.u8(..12) {
            0 => bench.write(rng.u64(..capacity / home) * home, home)?,
            1 => bench.flush()?,
            _ => bench.write(rng.u64(..capacity / 8 - 8) * 8, rng.u64(1..8) * 8)?,
        }
    }
    Ok(())
}

/// Uses a volume, and then stops it or, for an odd seed, cuts its power.
fn use_and_leave(bench: &mut Bench, seed: u64) -> Test {
    let rng = &mut Rng::with_seed(seed);
    let requests = rng.u32(5..80);
    work(bench, rng, requests)?;
    if seed % 2 == 0 {
        return bench.stop();
    }
    bench.flush()?;
    work(bench, rng, 3)?;
    bench.power_cut()
}

fn starts_whole(bench: &mut Bench) -> Test {
    bench.start(true)?;
    bench.verify()?;
    assert_eq!((bench.failed, bench.status().health), (0, Health::Ok));
    Ok(())
}

fn copy_of(bench: &Bench, device: Device) -> Drive {
    let mut copy = bench.machine.device(device).clone();
    copy.power_cut();
    copy
}

/// Why the volume does not start with this in the place of one of its devices.
fn refusal_with(bench: &mut Bench, device: Device, copy: &Drive) -> Error {
    let own = std::mem::replace(&mut *bench.machine.device(device), copy.clone());
    let error = refusal(bench);
    *bench.machine.device(device) = own;
    error
}

fn copies(bench: &Bench) -> [Drive; 2] {
    [Device::Disk, Device::Cache].map(|device| copy_of(bench, device))
}

fn read(drive: &mut Drive, start: u64, len: u64) -> Vec<Sector> {
    match drive.run(Command::Read { start, len }) {
        Ok(Reply::Data(data)) => data,
        other => panic!("reading at {start} gave {other:?}"),
    }
}

fn write(drive: &mut Drive, start: u64, data: Vec<Sector>) {
    let fua = true;
    assert!(drive.run(Command::Write { start, data, fua }).is_ok());
}

fn superblock(bench: &Bench) -> Superblock {
    let found = at_once(stl::identify(&Tool::new(&bench.machine, 0)));
    found.expect("a readable disk").expect("a volume")
}

/// Cuts the power early in a start. Returns whether it came before the start was over.
fn cut_a_start(bench: &mut Bench, steps: u64) -> Result<bool, Halt> {
    bench.machine.crash_after_write(steps);
    let cut = match bench.start(true) {
        Ok(()) => false,
        Err(Halt::Crash) => true,
        Err(other) => return Err(other),
    };
    bench.power_cut().map(|()| cut)
}

/// Zeros a device's superblocks, or resets their zones.
fn wipe(bench: &Bench, known: &Superblock, device: Device) {
    let mut drive = bench.machine.device(device);
    for (on, start) in known.plan.superblocks().map(DiskSector::locate) {
        let zone = drive.spec().zone_of(start);
        if on == device && drive.spec().is_sequential(zone) {
            assert!(drive.run(Command::Reset(zone)).is_ok());
        } else if on == device {
            write(&mut drive, start, vec![Sector::ZERO; 8]);
        }
    }
    assert!(drive.run(Command::Flush).is_ok());
}

/// What a search finds with these lines. It may not write.
fn search(bench: &Bench, lines: &[Config], hints: Hints) -> Vec<Candidate> {
    let outcome = at_once(rescue::search(&Tool::new(&bench.machine, 0), lines, hints));
    outcome.expect("readable devices").candidates
}

/// Runs a tool, and cuts the power. Returns whether it had finished.
fn finishes(bench: &mut Bench, job: impl Future<Output = Result<(), Error>>) -> Result<bool, Halt> {
    let outcome = poll(pin!(job)).transpose().map_err(Halt::Refused)?;
    bench.power_cut().map(|()| outcome.is_some())
}

/// Repairs a volume under power cuts, until one repair gets to its end.
fn rebuild(
    bench: &mut Bench,
    lines: &[Config],
    hints: Hints,
    seed: u64,
) -> Result<Candidate, Halt> {
    let mut rng = Rng::with_seed(seed);
    loop {
        let [candidate] = <[_; 1]>::try_from(search(bench, lines, hints)).expect("one candidate");
        assert_eq!(candidate.doubts, [], "{candidate:?}");
        let tool = Tool::new(&bench.machine, rng.u32(..24));
        if finishes(bench, rescue::restore(&tool, &candidate))? {
            return Ok(candidate);
        }
    }
}
