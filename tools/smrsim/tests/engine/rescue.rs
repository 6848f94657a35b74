// SPDX-License-Identifier: GPL-2.0

//! Copies of a disk, and disks without superblocks.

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

/// Expects the copies of a disk and of its cache device each to be refused as the older.
fn are_old(bench: &mut Bench, [disk, cache]: &[Drive; 2]) {
    let error = refusal_with(bench, Device::Disk, disk);
    assert_eq!(error, PartnerError::StaleDisk.into());
    let error = refusal_with(bench, Device::Cache, cache);
    assert_eq!(error, PartnerError::Stale.into());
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

#[test]
fn an_old_copy_of_either_device_is_refused_as_the_older() -> Test {
    for (setup, seed) in WITH_CACHE.into_iter().flat_map(|it| [(it, 0), (it, 1)]) {
        let mut bench = started(setup, seed)?;
        use_and_leave(&mut bench, seed)?;
        let mut old = Vec::new();
        for round in 0..3 {
            old.push(copies(&bench));
            starts_whole(&mut bench)?;
            use_and_leave(&mut bench, seed + 2 * round)?;
            old.iter().for_each(|old| are_old(&mut bench, old));
        }
        starts_whole(&mut bench)?;
    }
    Ok(())
}

#[test]
fn a_copy_made_while_the_volume_ran_is_refused_once_that_has_stopped() -> Test {
    for (setup, seed) in WITH_CACHE.into_iter().zip(0..) {
        let (mut bench, rng) = (started(setup, seed)?, &mut Rng::with_seed(seed));
        for steps in 0..120 {
            work(&mut bench, rng, 3)?;
            let old = copies(&bench);
            work(&mut bench, rng, 3)?;
            bench.idle()?;
            bench.machine.crash_after(steps * 2);
            let stopped = bench.stop();
            bench.power_cut()?;
            match stopped {
                Ok(()) => are_old(&mut bench, &old),
                Err(halt) => assert_eq!(halt, Halt::Crash),
            }
            starts_whole(&mut bench)?;
        }
        let old = copies(&bench);
        bench.stop()?;
        are_old(&mut bench, &old);
    }
    Ok(())
}

#[test]
fn copies_that_have_each_run_as_often_do_not_mix() -> Test {
    let mut bench = started(WITH_CACHE[0], 1)?;
    bench.stop()?;
    let mut twin = started(WITH_CACHE[0], 2)?;
    twin.stop()?;
    for (mut drive, copy) in twin.machine.drives().zip(copies(&bench)) {
        *drive = copy;
    }
    for bench in [&mut bench, &mut twin] {
        bench.start(true)?;
        bench.stop()?;
    }
    for device in [Device::Disk, Device::Cache] {
        let error = refusal_with(&mut bench, device, &copy_of(&twin, device));
        assert_eq!(error, PartnerError::Parted.into());
    }
    Ok(())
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

#[test]
fn power_cuts_in_a_row_between_the_superblocks_leave_a_pair_that_starts() -> Test {
    for (setup, seed) in WITH_CACHE.into_iter().zip(0..) {
        let (mut bench, mut rng) = (started(setup, seed)?, Rng::with_seed(seed));
        use_and_leave(&mut bench, seed)?;
        let mut cuts = 0;
        for _ in 0..60 {
            let before = copies(&bench);
            for _ in 0..rng.u8(1..6) {
                cuts += u32::from(cut_a_start(&mut bench, rng.u64(..110))?);
            }
            // Even with one of the disk's superblocks lost, unless a cut may have torn the other.
            if setup.2 > 0 && rng.bool() {
                let at = rng.choice([0, u64::from(setup.2) * ZONE - 8]).unwrap();
                bench.inject(Fault::Corrupt(at..at + 1));
            }
            starts_whole(&mut bench)?;
            work(&mut bench, &mut rng, 4)?;
            bench.power_cut()?;
            are_old(&mut bench, &before);
        }
        assert!(cuts > 60, "only {cuts} cuts");
    }
    Ok(())
}

/// Leaves the superblocks as a release without moments does, at these revisions.
fn forget_moments(bench: &Bench, revisions: [u64; 2]) {
    let known = superblock(bench);
    for (device, start) in known.plan.superblocks().map(DiskSector::locate) {
        let (mut block, revision) = ([0; BLOCK.size()], revisions[device as usize]);
        let old = Superblock {
            moment: Moment::default(),
            revision,
            ..known
        };
        old.encode(device, &mut block);
        let data = Sector::split(&block).collect();
        write(&mut bench.machine.device(device), start, data);
    }
}

#[test]
fn a_pair_without_tokens_is_judged_by_its_revisions() -> Test {
    let mut bench = started(WITH_CACHE[0], 1)?;
    use_and_leave(&mut bench, 0)?;
    for (revisions, error) in [
        ([8, 7], PartnerError::Stale),
        ([7, 8], PartnerError::StaleDisk),
        ([7, 9], PartnerError::StaleDisk),
    ] {
        forget_moments(&bench, revisions);
        assert_eq!(refusal(&mut bench), error.into());
    }
    for (revisions, steps) in (0..110).step_by(3).map(|n| ([7, 7 + n % 2], n)) {
        forget_moments(&bench, [7, 7]);
        starts_whole(&mut bench)?;
        bench.power_cut()?;
        forget_moments(&bench, revisions);
        let before = copies(&bench);
        cut_a_start(&mut bench, steps)?;
        starts_whole(&mut bench)?;
        bench.power_cut()?;
        are_old(&mut bench, &before);
    }
    Ok(())
}

/// Replaces the disk by a copy on another, of each zone to its write pointer or else to its end.
fn move_to(bench: &Bench, spec: Spec, to_the_end: bool) {
    let (mut old, mut new) = (bench.machine.drive(), Drive::new(spec, 5));
    for zone in 0..old.spec().zones().min(spec.zones()) {
        let (start, whole) = (old.spec().zone_start(zone), old.spec().capacity_of(zone));
        let len = old.zone(zone).written.unwrap_or(whole);
        let mut data = match len {
            0 => Vec::new(),
            _ => read(&mut old, start, len),
        };
        let most = spec.capacity_of(zone) as usize;
        data.resize(
            if to_the_end {
                most
            } else {
                most.min(data.len())
            },
            Sector::ZERO,
        );
        let is_partial = spec.is_sequential(zone) && data.len() < most;
        if !data.is_empty() {
            write(&mut new, start, data);
            if is_partial && spec.max_active > 0 {
                assert!(new.run(Command::Finish(zone)).is_ok());
            }
        }
    }
    assert!(new.run(Command::Flush).is_ok());
    *old = new;
}

#[test]
fn a_copy_works_on_a_larger_disk() -> Test {
    for (setup, seed) in ALONE.into_iter().chain(WITH_CACHE).zip(0..) {
        let (layout, options, conventional) = setup;
        let old = Spec {
            zone_capacity: ZONE - 64,
            ..Spec::new(ZONE, conventional, if conventional == 0 { 34 } else { 22 })
        };
        let longer = Spec {
            size: old.size + 70 * ZONE + 40,
            ..old
        };
        let roomier = Spec {
            zone_capacity: ZONE,
            max_active: if conventional == 0 { 0 } else { 6 },
            ..longer
        };
        let more_conventional = Spec {
            conventional: conventional * 3 / 2,
            ..longer
        };
        for (new, seed) in [longer, roomier, more_conventional]
            .repeat(2)
            .into_iter()
            .zip(6 * seed..)
        {
            let mut bench = started_on(old, line(layout, "16k", options), seed)?;
            let (plan, rng) = (bench.plan(), &mut Rng::with_seed(seed));
            use_and_leave(&mut bench, seed / 2)?;
            move_to(&bench, new, seed % 6 < 3);
            for _ in 0..2 {
                starts_whole(&mut bench)?;
                work(&mut bench, rng, 60)?;
                bench.machine.crash_after(rng.u64(..2000));
                assert_eq!(work(&mut bench, rng, 2000), Err(Halt::Crash));
                bench.power_cut()?;
            }
            starts_whole(&mut bench)?;
            assert_eq!((bench.drain()?, bench.plan()), (Ok(()), plan));
            bench.verify()?;
        }
    }
    Ok(())
}

#[test]
fn a_copy_that_cannot_work_is_refused_with_the_cause() -> Test {
    let old = Spec::new(ZONE, 20, 22);
    let narrower = Spec {
        zone_capacity: ZONE - 64,
        ..old
    };
    for (new, cause) in [
        (Spec::new(ZONE, 20, 21), "disk's size is"),
        (
            Spec::new(ZONE, 19, 30),
            "conventional zones is 19, but was 20",
        ),
        (narrower, "zone capacity is 224k"),
    ] {
        let mut bench = started(ALONE[0], 1)?;
        bench.stop()?;
        move_to(&bench, new, true);
        let message = refusal(&mut bench).to_string();
        assert!(message.contains(cause), "{message}");
    }
    let mut bench = started(ALONE[1], 1)?;
    use_and_leave(&mut bench, 1)?;
    move_to(&bench, Spec::new(ZONE, 16, 30), false);
    let message = refusal(&mut bench).to_string();
    assert!(message.contains("only be started read-only"), "{message}");
    bench.start(false)?;
    bench.verify()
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

fn search_unaided(bench: &Bench) -> Vec<Candidate> {
    let lines = rescue::default_lines(bench.config.cache_dev);
    search(bench, &lines, Hints::default())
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

#[test]
fn lost_superblocks_are_rebuilt_from_the_line_under_power_cuts() -> Test {
    for setup in ALONE.into_iter().chain(WITH_CACHE) {
        for seed in 0..SEEDS {
            let mut bench = started(setup, seed)?;
            for round in 0..=seed % 3 {
                (0..round.min(1)).try_for_each(|_| bench.start(true))?;
                use_and_leave(&mut bench, seed + round)?;
            }
            let known = superblock(&bench);
            let devices = [Device::Disk, Device::Cache];
            for device in match seed % 3 {
                _ if !bench.config.cache_dev => &devices[..1],
                0 => &devices[..1],
                1 => &devices[1..],
                _ => &devices[..],
            } {
                wipe(&bench, &known, *device);
            }
            let hints = Hints {
                unit_known: true,
                ..Hints::default()
            };
            let lines = [bench.config];
            let found = rebuild(&mut bench, &lines, hints, seed)?.superblock;
            assert_eq!((found.uuid, found.plan), (known.uuid, known.plan));
            starts_whole(&mut bench)?;
        }
    }
    Ok(())
}

#[test]
fn superblocks_that_cannot_be_read_are_rebuilt() -> Test {
    for (setup, wiped) in ALONE[..2].iter().flat_map(|&it| [(it, 0), (it, 1)]) {
        let mut bench = started(setup, 1)?;
        use_and_leave(&mut bench, 0)?;
        for (copy, at) in superblock(&bench).plan.superblocks().enumerate() {
            let fault = if copy < wiped {
                Fault::Corrupt
            } else {
                Fault::Unreadable
            };
            bench.inject(fault(at.0..at.0 + BLOCK.0));
        }
        let hints = Hints {
            unit_known: true,
            ..Hints::default()
        };
        let lines = [bench.config];
        rebuild(&mut bench, &lines, hints, 1)?;
        starts_whole(&mut bench)?;
    }
    Ok(())
}

/// A disk on which every zoned layout can have its default unit.
fn large_zones(conventional: u32) -> Spec {
    Spec::new(2 * MIB, conventional, 24)
}

#[test]
fn a_volume_of_default_settings_needs_no_hint() -> Test {
    let lines = rescue::default_lines(false);
    for config in lines.iter().filter(|line| line.layout.suits_zoned()) {
        for (conventional, seed) in [(6, 0), (6, 1), (0, 2), (0, 3)] {
            let mut bench = match started_on(large_zones(conventional), *config, seed) {
                Err(Halt::Refused(Error::Unsuitable(_))) if conventional == 0 => continue,
                started => started?,
            };
            use_and_leave(&mut bench, seed)?;
            let known = superblock(&bench);
            wipe(&bench, &known, Device::Disk);
            // A journal in zones does not show its length, by which the others are told apart.
            let is_plain = conventional > 0 || *config == lines[0];
            let lines = if is_plain { &lines[..] } else { &[*config] };
            let found = rebuild(&mut bench, lines, Hints::default(), seed)?;
            assert_eq!(found.superblock.plan, known.plan);
            starts_whole(&mut bench)?;
        }
    }
    Ok(())
}

#[test]
fn a_wrong_guess_is_refused_or_holds_the_same_data() -> Test {
    let mut refused = 0;
    for (layout, unit, options) in [
        ("adaptive", "256k", "cache_size 6m"),
        ("adaptive", "256k", "cache_size 8m"),
        ("adaptive", "256k", "cache_size 9m"),
        ("adaptive", "256k", "map_size 16k"),
        ("adaptive", "256k", "streams 5"),
        ("adaptive", "64k", ""),
        ("adaptive", "1m", ""),
        ("mucache", "128k", ""),
        ("mucache", "512k", "cache_size 4m"),
        ("mucache", "32k", "promotion map"),
        ("eregion", "256k", "sets 2"),
        ("sblock", "512k", ""),
        ("strict-append", "512k", ""),
    ] {
        for seed in 0..4 {
            let mut bench = started_on(large_zones(6), line(layout, unit, options), seed)?;
            bench.write(3 * MIB + 64, MIB / 2)?;
            use_and_leave(&mut bench, seed)?;
            wipe(&bench, &superblock(&bench), Device::Disk);
            match &search_unaided(&bench)[..] {
                [only] if only.doubts.is_empty() => {
                    let tool = Tool::new(&bench.machine, u32::MAX);
                    assert!(finishes(&mut bench, rescue::restore(&tool, only))?);
                    bench.config = only.config;
                    starts_whole(&mut bench)?;
                }
                _ => refused += 1,
            }
        }
    }
    assert!((1..40).contains(&refused), "{refused} were refused");
    Ok(())
}

#[test]
fn a_cache_of_another_size_with_the_same_journal_is_told_by_its_headers() -> Test {
    // With the map's size fixed, the journal's length does not show the cache's.
    let config = |size| {
        line(
            "adaptive",
            "256k",
            &format!("map_size 8k cache_size {size}"),
        )
    };
    let mut bench = started_on(large_zones(6), config("6m"), 1)?;
    use_and_leave(&mut bench, 2)?;
    wipe(&bench, &superblock(&bench), Device::Disk);
    let doubts = |size| {
        let hints = Hints {
            unit_known: true,
            ..Hints::default()
        };
        let found = search(&bench, &[config(size)], hints).into_iter();
        Vec::from_iter(found.map(|it| it.doubts))
    };
    assert_eq!(doubts("6m"), [[]]);
    assert_eq!(doubts("8m"), [[Doubt::CacheSize]]);
    Ok(())
}

#[test]
fn the_journal_of_an_earlier_volume_is_not_taken_for_the_disks() -> Test {
    let mut bench = started(ALONE[0], 1)?;
    bench.stop()?;
    bench.start(true)?;
    bench.write(8, 8)?;
    bench.stop()?;
    wipe(&bench, &superblock(&bench), Device::Disk);
    let mut later = started(ALONE[0], 2)?;
    later.stop()?;
    *later.machine.drive() = copy_of(&bench, Device::Disk);
    later.start(true)?;
    use_and_leave(&mut later, 2)?;
    let known = superblock(&later);
    wipe(&later, &known, Device::Disk);
    let lines = [later.config];
    let found = rebuild(&mut later, &lines, Hints::default(), 1)?;
    assert_eq!(found.superblock.uuid, known.uuid);
    starts_whole(&mut later)
}

#[test]
fn a_repair_does_not_pair_an_old_disk_that_has_a_superblock_left() -> Test {
    let mut bench = started(WITH_CACHE[0], 1)?;
    use_and_leave(&mut bench, 0)?;
    let old = copy_of(&bench, Device::Disk);
    bench.start(true)?;
    bench.stop()?;
    *bench.machine.drive() = old;
    bench.inject(Fault::Corrupt(0..8));
    let (tool, lines) = (Tool::new(&bench.machine, 0), [bench.config]);
    let outcome = at_once(rescue::search(&tool, &lines, Hints::default()));
    assert_eq!(outcome.err(), Some(PartnerError::StaleDisk.into()));
    Ok(())
}

#[test]
fn a_new_uuid_may_lose_power_at_any_point() -> Test {
    for (setup, seed) in ALONE.into_iter().chain(WITH_CACHE).zip(0..) {
        let (mut bench, mut rng) = (started(setup, seed)?, Rng::with_seed(seed));
        let (config, mut changed) = (bench.config, 0);
        for round in 0..3 * SEEDS {
            let old = superblock(&bench).uuid;
            use_and_leave(&mut bench, seed + round)?;
            let mut allowed = vec![old];
            for _ in 0..rng.u8(1..4) {
                let uuid = Uuid::from_random(rng.u64(..), rng.u64(..));
                let most = if config.cache_dev { 130 } else { 50 };
                let tool = Tool::new(&bench.machine, rng.u32(..most));
                if finishes(&mut bench, rescue::change_uuid(&tool, &config, uuid))? {
                    allowed.clear();
                }
                allowed.push(uuid);
                if rng.bool() {
                    cut_a_start(&mut bench, rng.u64(..80))?;
                }
            }
            bench.start(false)?;
            bench.verify()?;
            bench.stop()?;
            starts_whole(&mut bench)?;
            let now = superblock(&bench);
            assert!(allowed.contains(&now.uuid) && now.former_uuid.is_none());
            changed += u32::from(now.uuid != old);
        }
        assert!(changed > 5, "{setup:?} changed only {changed} times");
    }
    Ok(())
}

#[test]
fn a_copy_with_a_new_uuid_shares_nothing_with_the_original() -> Test {
    let mut bench = started(WITH_CACHE[0], 1)?;
    use_and_leave(&mut bench, 1)?;
    let (original, uuid, config) = (copies(&bench), Uuid([7; 16]), bench.config);
    let tool = Tool::new(&bench.machine, u32::MAX);
    assert!(finishes(
        &mut bench,
        rescue::change_uuid(&tool, &config, uuid)
    )?);
    for (device, drive) in [Device::Disk, Device::Cache].into_iter().zip(&original) {
        let error = refusal_with(&mut bench, device, drive);
        assert!(matches!(error, Error::CacheDev(PartnerError::Wrong { .. })));
    }
    let known = superblock(&bench);
    wipe(&bench, &known, Device::Disk);
    wipe(&bench, &known, Device::Cache);
    let found = rebuild(&mut bench, &[config], Hints::default(), 1)?;
    assert_eq!(found.superblock.uuid, uuid);
    starts_whole(&mut bench)
}

#[test]
fn an_image_is_known_by_either_superblock_and_has_zones_as_far_as_it_goes() -> Test {
    let mut bench = started(ALONE[0], 1)?;
    assert_eq!(bench.run(command(Op::Write, 0, 8))?, Ok(()));
    bench.stop()?;
    let (known, len) = (superblock(&bench), Sectors(20 * ZONE + ZONE + 16));
    let identify = |bench: &Bench| {
        rescue::image::identify(Sectors(20 * ZONE), |at| {
            let mut block = vec![0; BLOCK.size()];
            Sector::join(&read(&mut bench.machine.drive(), at.0, 8), &mut block);
            Some(block)
        })
    };
    assert_eq!(identify(&bench), Ok(Some((Device::Disk, known))));
    let mut block = [0; BLOCK.size()];
    known.encode(Device::Disk, &mut block);
    block[100] ^= 1;
    assert_eq!(
        Superblock::decode(Device::Disk, &block),
        Ok(Decoded::Corrupt)
    );
    write(
        &mut bench.machine.drive(),
        0,
        Sector::split(&block).collect(),
    );
    assert_eq!(identify(&bench), Ok(Some((Device::Disk, known))));
    let zones =
        rescue::image::zones(&known.plan.shape, len).map(|it| format!("{:?}", it.condition));
    let expected = ["Conventional", "Full", "Partial(Sectors(16))", "Empty"];
    assert_eq!(Vec::from_iter(zones.skip(19).take(4)), expected);
    Ok(())
}
