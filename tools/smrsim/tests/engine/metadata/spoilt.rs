// SPDX-License-Identifier: GPL-2.0

//! A volume goes on, and starts, with bad sectors in its metadata.

use super::*;

fn snapshot(bench: &Bench) -> Vec<Drive> {
    bench.machine.drives().map(|drive| drive.clone()).collect()
}

fn restore(bench: &Bench, saved: &[Drive]) {
    for (mut drive, saved) in bench.machine.drives().zip(saved) {
        drive.clone_from(saved);
    }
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
