// SPDX-License-Identifier: GPL-2.0

//! Superblocks that are rebuilt from the journal.

use super::*;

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

fn search_unaided(bench: &Bench) -> Vec<Candidate> {
    let lines = rescue::default_lines(bench.config.cache_dev);
    search(bench, &lines, Hints::default())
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
