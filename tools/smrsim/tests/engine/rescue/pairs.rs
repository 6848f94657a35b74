// SPDX-License-Identifier: GPL-2.0

//! A disk and a cache device that may not be of one moment.

use super::*;

/// Expects the copies of a disk and of its cache device each to be refused as the older.
fn are_old(bench: &mut Bench, [disk, cache]: &[Drive; 2]) {
    let error = refusal_with(bench, Device::Disk, disk);
    assert_eq!(error, PartnerError::StaleDisk.into());
    let error = refusal_with(bench, Device::Cache, cache);
    assert_eq!(error, PartnerError::Stale.into());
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
