// SPDX-License-Identifier: GPL-2.0

//! Bad sectors in the metadata, and the scrub that finds them.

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

fn snapshot(bench: &Bench) -> Vec<Drive> {
    bench.machine.drives().map(|drive| drive.clone()).collect()
}

fn restore(bench: &Bench, saved: &[Drive]) {
    for (mut drive, saved) in bench.machine.drives().zip(saved) {
        drive.clone_from(saved);
    }
}

fn bad_copies(bench: &Bench) -> (u32, u32) {
    (bench.status().bad_superblocks, bench.status().bad_mirrors)
}

fn spoil_each_sector_in_turn(place: Place, clean: bool) -> Test {
    let mut bench = used(place)?;
    let plan = bench.plan();
    if clean {
        bench.stop()?;
    }
    bench.power_cut_with(Survival::Nothing)?;
    let saved = snapshot(&bench);
    let halves = [0, 1].map(|half| (0..plan.log_blocks).map(move |i| plan.log_offset(half, i)));
    let offsets = halves.into_iter().flatten();
    let journal = offsets.flat_map(|offset| plan.mirrors.map(|mirror| mirror + offset));
    bench.exact = true;
    for start in plan.superblocks().chain(journal) {
        for sector in (0..BLOCK.0).map(|sector| start + Sectors(sector)) {
            for how in [Fault::Unreadable, Fault::Corrupt] {
                restore(&bench, &saved);
                spoil(&mut bench, how, sector, Sectors(1));
                let read = bench.start(true).and_then(|()| bench.verify());
                assert_eq!(read, Ok(()), "{:?}", how(sector.0..sector.0 + 1));
                bench.crash()?;
            }
        }
    }
    Ok(())
}

#[test]
fn any_one_sector_of_metadata_in_conventional_zones_may_be_bad() -> Test {
    spoil_each_sector_in_turn(Place::Conventional, true)?;
    spoil_each_sector_in_turn(Place::Conventional, false)
}

#[test]
fn any_one_sector_of_metadata_beside_a_cache_device_may_be_bad() -> Test {
    spoil_each_sector_in_turn(Place::CacheDevice, true)?;
    spoil_each_sector_in_turn(Place::CacheDevice, false)
}

#[test]
fn any_one_sector_of_metadata_in_sequential_zones_may_be_bad() -> Test {
    spoil_each_sector_in_turn(Place::Zones, true)?;
    spoil_each_sector_in_turn(Place::Zones, false)
}

#[test]
fn a_mirror_with_an_unwritable_sector_is_written_anew_in_its_other_half() -> Test {
    for (place, mirror) in PLACES.into_iter().flat_map(|it| [(it, 0), (it, 1)]) {
        let mut bench = used(place)?;
        let bad = block(&bench, mirror, 0, 8) + Sectors(3);
        spoil(&mut bench, Fault::Unwritable, bad, Sectors(1));
        (0..10).try_for_each(|round| transact(&mut bench, round))?;
        bench.idle()?;
        let (status, events) = (bench.status(), bench.machine.take_events());
        assert_eq!((status.health, status.bad_mirrors), (Health::Degraded, 0));
        assert_eq!(status.counters.checkpoints.0, 2);
        assert!(events.contains(&Event::UnwritableCopy("journal")));
        assert!(events.contains(&Event::Mended));
        bench.power_cut()?;
        bench.start(false)?;
        bench.stop()?;
        spoil_mirror(&mut bench, Fault::Corrupt, 1 - mirror);
        bench.start(false)?;
        bench.verify()?;
    }
    Ok(())
}

#[test]
fn a_mirror_that_stays_unwritable_causes_few_checkpoints_and_lets_the_disk_rest() -> Test {
    for place in PLACES {
        let mut bench = used(place)?;
        spoil_mirror(&mut bench, Fault::Unwritable, 0);
        bench.exact = true;
        for round in 0..30 {
            transact(&mut bench, round)?;
            bench.idle()?;
            bench.machine.sleep(Duration::from_secs(2));
        }
        let (status, minutes) = (bench.status(), bench.machine.now().as_secs() / 60);
        assert_eq!((status.health, status.bad_mirrors), (Health::Degraded, 1));
        let checkpoints = status.counters.checkpoints.0;
        assert!(
            (3..=10).contains(&checkpoints),
            "{checkpoints} in {minutes} minutes"
        );
        let events = bench.machine.take_events();
        let told = events
            .iter()
            .filter(|&&it| it == Event::UnwritableCopy("journal"));
        assert_eq!(told.count(), 1);

        bench.machine.drives().for_each(|mut it| it.reallocate());
        bench.machine.sleep(Duration::from_secs(3600));
        transact(&mut bench, 0)?;
        bench.idle()?;
        assert_eq!(bad_copies(&bench), (0, 0));
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_worn_zone_in_one_mirror_does_not_stop_a_start() -> Test {
    for fault in [Fault::ReadOnly, Fault::Offline] {
        let mut bench = used(Place::Zones)?;
        let zone = block(&bench, 0, 0, 0).0 / ZONE;
        bench.inject(fault(zone as u32));
        bench.exact = true;
        for round in 0..3 {
            bench.survive_a_cut()?;
            transact(&mut bench, round)?;
            assert_eq!(bad_copies(&bench), (0, 0));
        }
    }
    Ok(())
}

#[test]
fn a_mirror_that_has_fallen_behind_does_not_pass_for_the_journal() -> Test {
    for place in PLACES {
        for (behind, how) in [(0, Fault::Corrupt as Spoil), (1, Fault::Unreadable)] {
            let mut bench = used(place)?;
            spoil_mirror(&mut bench, Fault::Unwritable, behind);
            transact(&mut bench, 7)?;
            let plan = bench.plan();
            bench.power_cut()?;
            let saved = snapshot(&bench);
            spoil(
                &mut bench,
                how,
                plan.mirrors[1 - behind],
                plan.mirror_size(),
            );
            let error = refusal(&mut bench);
            assert!(matches!(error, Error::Damaged(_) | Error::Io(_)), "{error}");
            restore(&bench, &saved);
            bench.start(true)?;
            bench.verify()?;
            assert_eq!(bad_copies(&bench), (0, 1));
        }
    }
    Ok(())
}

#[test]
fn an_unreadable_block_does_not_hide_that_the_journal_goes_on() -> Test {
    let mut bench = used(Place::Conventional)?;
    let [first, second] = [0, 1].map(|mirror| block(&bench, mirror, 0, 1));
    let next = block(&bench, 1, 0, 2);
    bench.power_cut()?;
    spoil(&mut bench, Fault::Unreadable, first, BLOCK);
    spoil(&mut bench, Fault::Corrupt, second, BLOCK);
    spoil(&mut bench, Fault::Unreadable, next, BLOCK);
    assert!(matches!(refusal(&mut bench), Error::Io(_)));
    Ok(())
}

#[test]
fn the_volume_fails_only_if_one_block_can_be_written_to_neither_mirror() -> Test {
    for (second_bad, survives) in [(1, true), (0, false)] {
        let (spec, config) = (Spec::new(ZONE, 64, 40), line("adaptive", "16k", ""));
        let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
        bench.start(true)?;
        // The checkpoint then has several blocks, which one request writes.
        (0..1000).try_for_each(|write| bench.write(write * 16 + 1, 1))?;
        bench.stop()?;
        for later in [0, 1] {
            for at in [
                block(&bench, 0, later, 0),
                block(&bench, 1, later, second_bad),
            ] {
                spoil(&mut bench, Fault::Unwritable, at, Sectors(1));
            }
        }
        if survives {
            bench.survive_a_cut()?;
            assert_eq!(bad_copies(&bench), (0, 2));
        } else {
            let refused = Halt::Refused(Error::Io("writing the metadata"));
            assert_eq!(bench.start(true), Err(refused));
            bench.start(false)?;
        }
        bench.verify()?;
    }
    Ok(())
}

#[test]
fn a_flush_fails_if_no_superblock_can_say_that_a_mirror_is_behind() -> Test {
    let mut bench = used(Place::Conventional)?;
    spoil_mirror(&mut bench, Fault::Unwritable, 1);
    for at in bench.plan().superblocks().collect::<Vec<_>>() {
        spoil(&mut bench, Fault::Unwritable, at, BLOCK);
    }
    bench.must(Op::WriteZeroes, 0, ZONE)?;
    assert_eq!(bench.run(command(Op::Flush, 0, 0))?, Err(IoError));
    let events = bench.machine.take_events();
    assert!(events.contains(&Event::Failed(Failure::Log)));
    assert_eq!(
        bench.volume().engine().scrub(false),
        Err(ScrubError::Failed)
    );
    Ok(())
}

#[test]
fn a_superblock_that_cannot_be_written_does_not_stop_a_start() -> Test {
    for place in PLACES {
        for copy in 0..used(place)?.plan().superblocks().count() {
            let mut bench = used(place)?;
            let at = bench.plan().superblocks().nth(copy).expect("a copy");
            bench.stop()?;
            spoil(&mut bench, Fault::Corrupt, at, Sectors(1));
            spoil(&mut bench, Fault::Unwritable, at, Sectors(1));
            bench.exact = true;
            for _ in 0..2 {
                bench.survive_a_cut()?;
                assert_eq!(bad_copies(&bench), (1, 0));
                assert_eq!(bench.status().health, Health::Degraded);
                let events = bench.machine.take_events();
                assert!(events.contains(&Event::UnwritableCopy("superblock")));
            }
            assert_eq!(bench.scrub(false)?.bad_copies, 1);
            assert_eq!(bad_copies(&bench), (1, 0));
            bench.machine.drives().for_each(|mut it| it.reallocate());
            bench.scrub(false)?;
            assert_eq!(bad_copies(&bench), (0, 0));
            assert_eq!(bench.scrub(false)?.bad_copies, 0);
        }
    }
    Ok(())
}

#[test]
fn the_last_good_superblock_in_a_zone_is_not_reset() -> Test {
    let mut bench = used(Place::Zones)?;
    bench.stop()?;
    bench.inject(Fault::Offline(1));
    bench.new_name = Some([b'x'; 64]);
    let refused = Halt::Refused(Error::Io("writing the metadata"));
    assert_eq!(bench.start(true), Err(refused));
    bench.survive_a_cut()
}

#[test]
fn a_superblock_is_not_reset_under_a_task_that_tests_the_disk() -> Test {
    for seed in 0..32 {
        let mut bench = used_with(Place::Zones, Schedule::Hostile, seed)?;
        // Each transaction then rewrites the superblocks.
        spoil_mirror(&mut bench, Fault::Unwritable, 1);
        let home = (0..22 * ZONE).find(|&at| {
            let held = bench.machine.drive().peek(at..at + 1);
            unstamp(&held[0]).is_some_and(|(_, address)| address == ZONE / 2)
        });
        let home = home.expect("a home");
        bench.inject(Fault::Unreadable(home..home + 64));
        let drain = bench.begin_drain();
        while drain.take().is_none() {
            bench.write(2 * ZONE, 8)?;
            bench.must(Op::WriteZeroes, 2 * ZONE, ZONE)?;
            bench.flush()?;
        }
        assert_eq!(bench.status().lost_sectors, Sectors(64));
    }
    Ok(())
}

#[test]
fn a_disk_is_not_formatted_with_a_copy_that_cannot_be_written() -> Test {
    let (spec, config) = (Spec::new(ZONE, 12, 6), line("adaptive", "16k", ""));
    let plan = used(Place::Conventional)?.plan();
    let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
    spoil(
        &mut bench,
        Fault::Unwritable,
        plan.mirrors[1],
        plan.mirror_size(),
    );
    let refused = Halt::Refused(Error::Io("writing the metadata"));
    assert_eq!(bench.start(true), Err(refused));
    Ok(())
}

#[test]
fn unwritable_metadata_and_random_power_cuts_lose_nothing() -> Test {
    for (seed, place) in (0..90).zip(PLACES.into_iter().cycle()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bench = used_with(place, Schedule::Hostile, seed)?;
        let mirror = rng.usize(..2);
        for _ in 0..rng.u32(1..4) {
            let at = block(&bench, mirror, rng.u64(..2), rng.u32(..6));
            spoil(&mut bench, Fault::Unwritable, at, Sectors(rng.u64(1..40)));
        }
        bench.exact = true;
        for _ in 0..12 {
            bench.machine.crash_after(rng.u64(..800));
            let mut live = || -> Test {
                if bench.loaded().is_none() {
                    bench.start(true)?;
                    bench.verify()?;
                }
                loop {
                    transact(&mut bench, rng.u64(..))?;
                    let _ = bench.volume().engine().scrub(rng.bool());
                }
            };
            assert_eq!(live(), Err(Halt::Crash), "seed {seed}");
            bench.power_cut()?;
        }
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_scrub_of_sound_metadata_reads_both_mirrors_and_writes_nothing() -> Test {
    for place in PLACES {
        let mut bench = used(place)?;
        bench.idle()?;
        let (before, copies) = (bench.stats(), bench.plan().superblocks().count() as u64);
        let scrub = bench.scrub(false)?;
        assert_eq!((scrub.stage, scrub.bad_copies), (ScrubStage::Done, 0));
        assert!(scrub.done == scrub.total && scrub.total >= BLOCK.times(4));
        let read = bench.stats().sectors_read - before.sectors_read;
        assert!(read >= 2 * scrub.total.0 + copies * BLOCK.0);
        assert_eq!(bench.stats().changes, before.changes);
        assert_eq!(bench.status().health, Health::Ok);
    }
    Ok(())
}

#[test]
fn a_scrub_mends_each_copy_so_that_the_other_may_then_be_lost() -> Test {
    for (place, how) in PLACES
        .map(|it| [(it, Fault::Corrupt as Spoil), (it, Fault::Unreadable)])
        .concat()
    {
        for copy in 0..2 {
            let mut bench = used(place)?;
            let superblocks: Vec<_> = bench.plan().superblocks().collect();
            let mut bad: Vec<_> = superblocks.iter().copied().skip(copy).step_by(2).collect();
            bad.push(block(&bench, copy, 0, 2));
            for &at in &bad {
                spoil(&mut bench, how, at, Sectors(1));
            }
            assert_eq!(bench.scrub(false)?.bad_copies as usize, bad.len());
            assert_eq!(bad_copies(&bench), (0, 0));
            assert_eq!(bench.scrub(false)?.bad_copies, 0);
            for &at in superblocks.iter().skip(1 - copy).step_by(2) {
                spoil(&mut bench, how, at, BLOCK);
            }
            spoil_mirror(&mut bench, Fault::Corrupt, 1 - copy);
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn a_scrub_writes_from_memory_what_every_copy_has_lost() -> Test {
    let mut bench = used(Place::Conventional)?;
    for copy in 0..2 {
        let at = bench.plan().shape.superblocks()[copy];
        spoil(&mut bench, Fault::Corrupt, at, BLOCK);
        spoil_mirror(&mut bench, Fault::Unreadable, copy);
    }
    bench.scrub(false)?;
    assert_eq!(bad_copies(&bench), (0, 0));
    bench.machine.drive().heal();
    bench.survive_a_cut()
}

#[test]
fn a_scrub_rewrites_an_unreadable_start_of_the_other_half() -> Test {
    let mut bench = used(Place::Conventional)?;
    for mirror in 0..2 {
        let at = block(&bench, mirror, 1, 0);
        spoil(&mut bench, Fault::Unreadable, at, Sectors(1));
    }
    assert_eq!(bench.scrub(false)?.bad_copies, 2);
    bench.survive_a_cut()
}

#[test]
fn a_scrub_under_a_read_only_table_reports_and_mends_nothing() -> Test {
    for place in PLACES {
        let mut bench = used(place)?;
        bench.stop()?;
        bench.start(false)?;
        for at in [block(&bench, 1, 0, 1), DiskSector(0)] {
            spoil(&mut bench, Fault::Corrupt, at, Sectors(1));
        }
        let scrub = bench.scrub(true)?;
        assert_eq!((scrub.stage, scrub.bad_copies), (ScrubStage::Done, 2));
        assert_eq!(bad_copies(&bench), (1, 1));
        bench.stop()?;
    }
    Ok(())
}

#[test]
fn one_scrub_runs_at_a_time_and_a_message_or_a_stop_ends_it() -> Test {
    let mut bench = used(Place::Conventional)?;
    let scrub = |bench: &Bench| bench.volume().engine().scrub(true);
    assert_eq!(scrub(&bench), Ok(()));
    assert_eq!(scrub(&bench), Err(ScrubError::Busy));
    bench.until(|bench| bench.status().scrub.stage == ScrubStage::Data)?;
    bench.volume().engine().cancel_scrub();
    bench.idle()?;
    assert_eq!(bench.status().scrub.stage, ScrubStage::Cancelled);

    assert_eq!(scrub(&bench), Ok(()));
    bench.stop()?;
    assert_eq!(bench.status().scrub.stage, ScrubStage::Cancelled);
    assert_eq!(scrub(&bench), Err(ScrubError::Stopped));
    bench.resume()?;
    let scrub = bench.scrub(true)?;
    assert_eq!((scrub.number, scrub.stage), (3, ScrubStage::Done));
    Ok(())
}

#[test]
fn a_scrub_of_the_data_reads_what_is_written_and_gives_way_to_the_host() -> Test {
    let (spec, config) = (Spec::new(ZONE, 12, 40), line("adaptive", "16k", ""));
    let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(0, 8 * ZONE)?;
    bench.write(20 * ZONE + 100, 8)?;
    bench.idle()?;
    let before = bench.stats();
    let scrub = bench.scrub(true)?;
    assert_eq!(
        (scrub.done, scrub.unread),
        (bench.plan().capacity(), Sectors::ZERO)
    );
    let read = bench.stats().sectors_read - before.sectors_read;
    assert!((8 * ZONE + 8..9 * ZONE).contains(&read), "{read}");

    let mut requests = 0;
    assert_eq!(bench.volume().engine().scrub(true), Ok(()));
    while bench.status().scrub.stage.is_running() {
        bench.must(Op::Read, requests * 37 % (8 * ZONE), 1)?;
        requests += 1;
    }
    assert!(
        requests > 8 * 20,
        "only {requests} requests beside 8 chunks"
    );
    Ok(())
}

#[test]
fn a_scrub_of_the_data_lists_bad_sectors_for_good_unless_the_table_is_read_only() -> Test {
    let (spec, config) = (Spec::new(ZONE, 12, 6), line("adaptive", "16k", ""));
    let mut bench = Bench::new(spec, config, Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(ZONE, ZONE)?;
    let in_home = bench.machine.drive().head() - 24;
    bench.stop()?;
    bench.inject(Fault::Unreadable(in_home..in_home + 2));

    bench.start(false)?;
    assert_eq!(bench.scrub(true)?.unread, Sectors(ZONE));
    assert_eq!(bench.status().lost_runs, 0);
    bench.stop()?;

    bench.start(true)?;
    assert_eq!(bench.scrub(true)?.unread, Sectors::ZERO);
    bench.power_cut_with(Survival::Nothing)?;
    bench.start(true)?;
    let lost = bench.volume().engine().lost_from(HostSector(0));
    assert_eq!(lost, Some(command(Op::Read, 2 * ZONE - 24, 2).extent));

    // A drive takes seconds over each failed read.
    let faults = bench.stats().faults;
    bench.scrub(true)?;
    assert_eq!(bench.stats().faults, faults);
    Ok(())
}
