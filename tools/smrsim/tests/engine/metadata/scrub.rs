// SPDX-License-Identifier: GPL-2.0

//! The scrub, which finds bad sectors and mends what it can.

use super::*;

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
