// SPDX-License-Identifier: GPL-2.0

//! A volume that has been copied to another disk.

use super::*;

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
