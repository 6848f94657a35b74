// SPDX-License-Identifier: GPL-2.0

//! The layout `eregion`, and with it the E-region that `sblock` shares.

use crate::common::{line, refusal, spoil_beyond_salvage, Story, Test, BUCKET, ZONE};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Condition, Fault, Spec, Survival};
use smrsim::testbed::{Halt, Schedule};
use stl::config::Recovery;
use stl::platform::Op;
use stl::{Error, Event, Health};

fn drive() -> Spec {
    Spec::new(ZONE, 16, 16)
}

fn blank(spec: Spec, options: &str) -> Bench {
    Bench::new(spec, line("eregion", "16k", options), Schedule::Orderly, 1)
}

/// A volume whose homes are all written.
fn full(spec: Spec, options: &str) -> Result<Bench, Halt> {
    let mut bench = blank(spec, options);
    bench.start(true)?;
    bench.write(0, bench.plan().capacity().0)?;
    bench.flush()?;
    bench.machine.take_events();
    Ok(bench)
}

fn cycles(bench: &Bench) -> u64 {
    bench.status().counters.cleaning_cycles.0
}

fn is_cached(bench: &mut Bench, sector: u64) -> Result<bool, Halt> {
    let before = bench.status().counters.read_hits;
    bench.must(Op::Read, sector, 1)?;
    Ok(bench.status().counters.read_hits > before)
}

fn head_zone(bench: &Bench) -> u32 {
    let drive = bench.machine.drive();
    let partial = |zone: &u32| drive.zone(*zone).written > Some(0);
    (0..drive.spec().zones()).find(partial).expect("a head")
}

#[test]
fn a_write_costs_its_sectors_and_a_header_and_no_read() -> Test {
    let mut bench = full(drive(), "")?;
    let before = bench.stats();
    bench.write(77, 3)?;
    let after = bench.stats();
    assert_eq!(
        (
            after.commands - before.commands,
            after.sectors_written - before.sectors_written
        ),
        (1, 4)
    );
    let cached = [76, 77, 79, 80].map(|sector| is_cached(&mut bench, sector));
    assert_eq!(cached, [Ok(false), Ok(true), Ok(true), Ok(false)]);
    Ok(())
}

#[test]
fn writes_that_wait_together_share_a_header_and_a_request() -> Test {
    let mut bench = full(drive(), "")?;
    let before = bench.stats();
    for write in 0..17 {
        bench.issue(command(Op::Write, 5 * write, 2));
    }
    bench.wait()?;
    assert_eq!(bench.status().counters.log_records.0, 2);
    assert_eq!(bench.stats().commands - before.commands, 2);
    assert_eq!(
        bench.stats().sectors_written - before.sectors_written,
        // The first record opens a zone, and so has no trailer.
        17 * 2 + 1 + 2
    );
    bench.verify()
}

#[test]
fn a_flush_of_records_writes_nothing_and_they_survive_a_cut() -> Test {
    let mut bench = full(drive(), "")?;
    bench.write(1, 1)?;
    bench.flush()?;
    bench.promote(0..8)?;
    let before = bench.stats().changes;
    bench.flush()?;
    assert_eq!(bench.stats().changes, before);
    bench.survive_a_cut()?;
    assert_eq!(bench.status().entries.map(|(used, _)| used), Some(9));
    Ok(())
}

#[test]
fn cleaning_merges_the_homes_of_the_oldest_zone_and_no_others() -> Test {
    let mut bench = full(drive(), "cache_size 768k map_size 64k")?;
    // Each write takes a 16th of a zone, and each zone gets two homes.
    for write in 0..45 {
        bench.write((write / 8) * ZONE + (write % 8) * BUCKET, BUCKET - 1)?;
    }
    bench.idle()?;
    assert_eq!(cycles(&bench), 2);
    let cached = [0, 1, 2, 5].map(|home| is_cached(&mut bench, home * ZONE));
    assert_eq!(cached, [Ok(false), Ok(false), Ok(true), Ok(true)]);
    bench.survive_a_cut()
}

#[test]
fn a_home_belongs_to_the_set_of_its_number_modulo_their_count() -> Test {
    let mut bench = full(drive(), "sets 3 cache_size 768k")?;
    bench.promote((0..6).map(|home| home * ZONE / BUCKET))?;
    while cycles(&bench) == 0 {
        bench.write(ZONE + BUCKET, BUCKET)?;
    }
    bench.idle()?;
    let cached = [0, 1, 2, 3, 4, 5].map(|home| is_cached(&mut bench, home * ZONE + 8) == Ok(true));
    assert_eq!(cached, [true, false, true, true, false, true]);
    Ok(())
}

#[test]
fn without_a_cache_each_write_rewrites_its_home() -> Test {
    let mut bench = full(drive(), "cache_size 0")?;
    let before = bench.stats().sequential_sectors_read;
    bench.promote([3, 4, 40])?;
    assert_eq!((cycles(&bench), bench.status().cache_total), (3, 0));
    assert_eq!(
        bench.stats().sequential_sectors_read - before,
        3 * (ZONE - 8)
    );
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_full_map_causes_cleaning_and_no_failure() -> Test {
    let mut bench = full(Spec::new(8 * ZONE, 2, 10), "map_size 4k")?;
    let capacity = bench.plan().capacity().0;
    for write in 0..1000 {
        bench.wait_for_depth(32)?;
        bench.issue(command(Op::Write, write * 7919 % capacity, 1));
    }
    bench.wait()?;
    assert_eq!(
        bench.status().entries.map(|(_, total)| total),
        Some(4096 / 25)
    );
    assert!(
        cycles(&bench) > 20 && bench.failed == 0,
        "{}",
        bench.status()
    );
    bench.verify()
}

#[test]
fn it_works_with_no_conventional_zones_short_zones_and_few_active_ones() -> Test {
    let spec = Spec {
        zone_capacity: 360,
        block: 8,
        write_granule: 8,
        max_open: 4,
        max_active: 4,
        ..Spec::new(ZONE, 0, 24)
    };
    let mut bench = full(spec, "")?;
    let buckets = bench.plan().capacity().0 / BUCKET;
    bench.promote((0..500).map(|write| write * 13 % buckets))?;
    assert!(cycles(&bench) > 20 && bench.plan().is_log_zoned());
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn options_that_a_disk_cannot_hold_are_refused_with_the_reason() {
    let few_active = Spec {
        max_active: 4,
        ..drive()
    };
    let one_open = Spec {
        max_open: 1,
        ..Spec::new(ZONE, 0, 24)
    };
    for (spec, options, reason) in [
        (
            few_active,
            "sets 4",
            "active zones, for so many sets or sections: found 4, need 5",
        ),
        (one_open, "", "open zones"),
        (
            drive(),
            "sets 7",
            "sequential zones for the caches, the spares and the data: found 16, need 17",
        ),
        (drive(), "cache_size 50%", "sequential zones"),
        (drive(), "map_size 1k", "map_size"),
        (
            Spec::new(BUCKET, 200, 16),
            "",
            "zone capacity for two units",
        ),
    ] {
        let found = refusal(&mut blank(spec, options)).to_string();
        assert!(found.contains(reason), "{options}: {found}");
    }
}

#[test]
fn a_table_that_disagrees_is_refused_with_both_values() -> Test {
    let mut bench = full(drive(), "sets 2 cache_size 1m map_size 8k")?;
    bench.stop()?;
    for (options, reason) in [
        ("sets 3", "sets 3, but the disk was formatted with 2"),
        (
            "cache_size 2m",
            "cache_size 2m (4096 sectors), but the disk was formatted with 1m",
        ),
        (
            "map_size 16k",
            "map_size 16k (32 sectors), but the disk was formatted with 8k",
        ),
    ] {
        bench.config = line("eregion", "16k", options);
        let found = refusal(&mut bench).to_string();
        assert!(found.contains(reason), "{found}");
    }
    bench.config = line("eregion", "16k", "");
    bench.start(true)
}

#[test]
fn unreadable_records_refuse_a_start_unless_it_is_told_to_salvage() -> Test {
    let mut bench = full(drive(), "")?;
    bench.write(1, 1)?;
    bench.flush()?;
    bench.write(5, 16)?;
    bench.power_cut_with(Survival::Everything)?;
    let zone = head_zone(&bench);
    let record = drive().zone_start(zone) + 2;
    bench.inject(Fault::Unreadable(record..record + 18));
    assert!(
        matches!(refusal(&mut bench), Error::UnreadableRecords(stl::Whereabouts::Zone(found)) if found.0 == zone)
    );
    bench.config.recovery = Some(Recovery::Salvage);
    bench.start(true)?;
    assert!(matches!(
        bench.machine.take_events()[..],
        [Event::Salvaged(_), Event::Recovered]
    ));
    assert_eq!(bench.status().health, Health::Degraded);
    assert!(is_cached(&mut bench, 1)? && !is_cached(&mut bench, 5)?);
    Ok(())
}

#[test]
fn a_full_head_zone_that_goes_offline_does_not_refuse_a_start() -> Test {
    let mut bench = full(drive(), "")?;
    bench.write(1, 15)?;
    let zone = head_zone(&bench);
    for record in 1.. {
        let left = ZONE - bench.machine.drive().zone(zone).written.unwrap_or(ZONE);
        match left {
            0 => break,
            1..=32 => bench.write(32 * record, left - 1)?,
            _ => bench.write(32 * record + 1, 14)?,
        }
    }
    bench.idle()?;
    bench.power_cut_with(Survival::Everything)?;
    assert_eq!(bench.machine.drive().zone(zone).condition, Condition::Full);
    bench.inject(Fault::Offline(zone));
    bench.start(true)?;
    assert_eq!(bench.status().health, Health::Degraded);
    assert!(bench.run(command(Op::Read, 1, 1))?.is_err());
    bench.must(Op::Read, 16, 16)
}

#[test]
fn a_head_zone_that_goes_read_only_is_replaced() -> Test {
    let mut bench = full(drive(), "")?;
    bench.promote([1])?;
    bench.inject(Fault::ReadOnly(head_zone(&bench)));
    bench.promote([2])?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.idle()?;
    assert_eq!(bench.status().zones_failed, 1);
    bench.survive_a_cut()
}

#[test]
fn a_home_that_cannot_be_read_does_not_stop_the_rest_from_being_cleaned() -> Test {
    let mut bench = full(drive(), "cache_size 1m")?;
    let bad = drive().zone_start(16) + 400;
    spoil_beyond_salvage(&mut bench, bad);
    // It gets a sector in every zone of the log, many times over.
    for round in 0..60 {
        bench.write(2 * round, 1)?;
        (0..30)
            .try_for_each(|write| bench.write(ZONE + (30 * round + write) * 104 % (8 * ZONE), 8))?;
    }
    assert!(cycles(&bench) > 20 && is_cached(&mut bench, 0)?);
    Ok(())
}

#[test]
fn writers_keep_step_with_the_cleaning_of_a_zone() -> Test {
    let mut bench = full(Spec::new(ZONE, 20, 200), "cache_size 5m streams 0")?;
    let (capacity, mut longest) = (bench.plan().capacity().0, 0);
    for write in 0..2000 {
        let before = cycles(&bench);
        bench.write(write * 7919 * 8 % capacity, 8)?;
        longest = longest.max(cycles(&bench) - before);
    }
    // A zone has data of some fifty homes.
    assert!(
        cycles(&bench) > 100 && longest <= 8,
        "a write waited for {longest} merges"
    );
    Ok(())
}

#[test]
fn zones_worn_in_both_mirrors_leave_the_data_readable() -> Test {
    let mut bench = full(Spec::new(ZONE, 0, 24), "")?;
    bench.stop()?;
    bench.inject(Fault::Offline(1));
    bench.start(true)?;
    assert_eq!(bench.status().health, Health::Degraded);
    bench.stop()?;
    for mirror in bench.plan().mirrors {
        bench.inject(Fault::ReadOnly((mirror.0 / ZONE) as u32));
    }
    assert!(matches!(refusal(&mut bench), Error::WornLog(zone) if zone.0 == 2));
    bench.start(false)?;
    bench.must(Op::Read, 0, bench.plan().capacity().0)
}

#[test]
fn formatting_in_sequential_zones_survives_cut_after_cut() {
    let spec = Spec {
        max_active: 4,
        ..Spec::new(ZONE, 0, 16)
    };
    let mut formatted = 0;
    for seed in 0..1500 {
        let mut bench = Bench::new(spec, line("eregion", "16k", ""), Schedule::Orderly, seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        let outcome = loop {
            bench.machine.crash_after_write(rng.u64(10..40));
            match bench.start(true) {
                Err(Halt::Crash) => bench.power_cut().expect("no broken rule"),
                outcome => break outcome,
            }
        };
        assert_eq!(outcome, Ok(()), "seed {seed}");
        formatted += u32::from(bench.machine.take_events().contains(&Event::Formatted));
    }
    assert!(
        formatted < 1400,
        "only {} cuts left a volume",
        1500 - formatted
    );
}

#[test]
fn a_write_waits_for_one_merge_however_little_that_frees() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 40), "cache_size 1m streams 0")?;
    // The oldest zone of the log begins with a sector each of twelve homes.
    (0..12).try_for_each(|home| bench.write(home * ZONE, 1))?;
    let mut at = 20 * ZONE;
    while !bench.status().cleaning {
        bench.write(at, 16)?;
        at += 16;
    }
    let mut longest = 0;
    while cycles(&bench) < 12 {
        let before = cycles(&bench);
        bench.write(at, 1)?;
        (at, longest) = (at + 1, longest.max(cycles(&bench) - before));
    }
    assert_eq!(longest, 1);
    bench.verify()
}

#[test]
fn writers_that_wait_for_room_are_served_in_turn() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 40), "cache_size 1m streams 0")?;
    let units = bench.plan().capacity().0 / BUCKET;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut write = |len| command(Op::Write, rng.u64(..units) * BUCKET, len);
    // One write at a time has an odd length. The others that end before it are counted.
    let parity = |bench: &Bench| bench.status().counters.host_written.0 % 2;
    let mut most = 0;
    for _ in 0..100 {
        let (before, mut others) = (parity(&bench), 0);
        bench.issue(write(BUCKET - 1));
        while parity(&bench) == before && others < 1000 {
            bench.issue(write(BUCKET));
            bench.wait_for_depth(24)?;
            others += 1;
        }
        most = most.max(others);
    }
    assert!(cycles(&bench) > 100 && most < 64, "{most}");
    bench.wait()
}
