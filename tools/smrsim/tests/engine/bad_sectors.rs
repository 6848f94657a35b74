// SPDX-License-Identifier: GPL-2.0

//! Bad sectors among the data. The bench lets only reads of what they held fail.

use crate::common::{line, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Command, Fault, Kind, Sector, Spec, Survival};
use smrsim::testbed::{unstamp, Halt, Schedule};
use std::ops::Range;
use stl::format::superblock::{Decoded, Superblock};
use stl::platform::{IoError, Op};
use stl::units::{Device, HostSector, Sectors};
use stl::{DrainError, Event, Health};

pub const ZONE: u64 = 2048;
pub const BLOCK: u64 = 8;
const LAYOUTS: [(&str, &str); 6] = [
    ("adaptive", "cache_media rotating"),
    ("adaptive", "cache_media solid"),
    ("mucache", "promotion copy"),
    ("mucache", "promotion map"),
    ("eregion", "cache_size 4m"),
    ("sblock", "cache_size 4m"),
];

pub fn started(layout: &str, options: &str, seed: u64) -> Result<Bench, Halt> {
    started_with(layout, options, Schedule::Orderly, seed)
}

pub fn started_with(
    layout: &str,
    options: &str,
    schedule: Schedule,
    seed: u64,
) -> Result<Bench, Halt> {
    let spec = Spec {
        block: BLOCK,
        write_granule: BLOCK,
        ..Spec::new(ZONE, 8, 24)
    };
    let mut bench = Bench::new(spec, line(layout, "64k", options), schedule, seed);
    bench.exact = true;
    bench.start(true).map(|()| bench)
}

/// The runs of the volume that are listed as lost.
pub fn lost(bench: &Bench) -> Vec<Range<u64>> {
    let next = |from| bench.volume().engine().lost_from(from);
    let runs = std::iter::successors(next(HostSector(0)), |run| next(run.end()));
    runs.map(|run| run.start.0..run.end().0).collect()
}

/// The same as start and length, which a single run is easier to write in.
fn runs(bench: &Bench) -> Vec<(u64, u64)> {
    let runs = lost(bench).into_iter();
    runs.map(|run| (run.start, run.end - run.start)).collect()
}

/// Makes every copy of the latest data of some blocks unreadable.
fn spoil(bench: &mut Bench, addresses: impl IntoIterator<Item = u64>) {
    let size = bench.machine.drive().spec().size;
    let held: Vec<_> = bench
        .machine
        .drive()
        .peek(0..size)
        .iter()
        .map(unstamp)
        .collect();
    for address in addresses {
        let latest = held.iter().flatten().filter(|it| it.1 == address).max();
        assert!(latest.is_some(), "{address} was never written");
        for at in (0..size).filter(|&at| held[at as usize].as_ref() == latest) {
            bench.inject(Fault::Unreadable(at..at + BLOCK));
        }
    }
}

fn restart(bench: &mut Bench) -> Test {
    bench.power_cut_with(Survival::Nothing)?;
    bench.start(true)?;
    bench.verify()
}

fn filled(layout: &str, options: &str) -> Result<Bench, Halt> {
    let mut bench = started(layout, options, 1)?;
    bench.write(0, 4 * ZONE)?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.idle().map(|()| bench)
}

#[test]
fn a_bad_sector_of_a_home_costs_that_sector_until_it_is_written() -> Test {
    for (layout, options) in LAYOUTS {
        let (mut bench, bad) = (filled(layout, options)?, ZONE + 520);
        spoil(&mut bench, [bad]);
        bench.write(bad + 16, BLOCK)?;
        assert_eq!(bench.drain()?, Ok(()), "{layout} {options}");
        let event = Event::Lost(HostSector(bad), Sectors(BLOCK));
        assert!(bench.machine.take_events().contains(&event));
        restart(&mut bench)?;
        assert_eq!(runs(&bench), [(bad, BLOCK)], "{layout} {options}");
        assert_eq!(bench.status().health, Health::Degraded);
        assert!(bench
            .status()
            .to_string()
            .contains(" lost_sectors=8 lost_runs=1"));
        assert_eq!(bench.run(command(Op::Read, bad, BLOCK))?, Err(IoError));

        bench.write(bad, BLOCK)?;
        bench.flush()?;
        bench.survive_a_cut()?;
        assert_eq!((runs(&bench), bench.status().health), (vec![], Health::Ok));
    }
    Ok(())
}

#[test]
fn a_write_with_fua_to_a_sector_that_has_just_healed_outlives_a_cut() -> Test {
    for (layout, options) in LAYOUTS {
        let (mut bench, bad) = (filled(layout, options)?, ZONE + 520);
        spoil(&mut bench, [bad]);
        bench.write(bad + 16, BLOCK)?;
        assert_eq!(bench.drain()?, Ok(()));
        bench.write(bad + 16, BLOCK)?;
        bench.flush()?;
        restart(&mut bench)?;
        bench.write(bad, BLOCK)?;
        let mut again = command(Op::Write, bad, BLOCK);
        again.fua = true;
        assert_eq!(bench.run(again)?, Ok(()));
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_bad_sector_of_the_cache_costs_that_sector() -> Test {
    for (layout, options) in LAYOUTS {
        let (mut bench, bad) = (filled(layout, options)?, ZONE + 520);
        bench.write(bad - 8, 64)?;
        bench.flush()?;
        spoil(&mut bench, [bad]);
        assert_eq!(bench.drain()?, Ok(()), "{layout} {options}");
        restart(&mut bench)?;
        assert_eq!(runs(&bench), [(bad, BLOCK)], "{layout} {options}");
    }
    Ok(())
}

#[test]
fn compaction_moves_a_segment_that_has_a_bad_sector() -> Test {
    let mut bench = started(
        "adaptive",
        "cache_media rotating cache_size 1m idle_budget 0",
        1,
    )?;
    bench.write(520, 24)?;
    spoil(&mut bench, [528]);
    // Each round leaves a little alive, so that no segment empties by itself.
    for round in 0..60 {
        bench.write(1024 + round * 16 + 8, BLOCK)?;
        (0..8).try_for_each(|_| bench.write(ZONE + 8, 32))?;
    }
    let counters = bench.status().counters;
    assert!(counters.cleaning_cycles.0 == 0 && counters.defragged.0 > 0);
    assert_eq!(runs(&bench), [(528, BLOCK)]);
    bench.flush()?;
    restart(&mut bench)
}

#[test]
fn zeros_and_discards_take_sectors_off_the_list() -> Test {
    let mut bench = filled("adaptive", "")?;
    spoil(&mut bench, (512..552).step_by(8));
    bench.write(8, BLOCK)?;
    assert_eq!(bench.drain()?, Ok(()));
    bench.must(Op::Discard, 528, BLOCK)?;
    assert_eq!(runs(&bench), [(512, 16), (536, 16)]);
    bench.must(Op::WriteZeroes, 504, 16)?;
    bench.flush()?;
    restart(&mut bench)?;
    assert_eq!(runs(&bench), [(520, BLOCK), (536, 16)]);
    bench.must(Op::Discard, 0, ZONE)?;
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_sector_that_a_scrub_has_listed_reads_again_after_a_discard() -> Test {
    for (layout, options) in LAYOUTS {
        let mut bench = filled(layout, options)?;
        spoil(&mut bench, [520]);
        bench.scrub(true)?;
        assert_eq!(runs(&bench), [(520, BLOCK)], "{layout} {options}");
        bench.must(Op::Discard, 512, 128)?;
        assert_eq!(runs(&bench), []);
        assert_eq!(bench.run(command(Op::Read, 512, 128))?, Ok(()));
    }
    Ok(())
}

#[test]
fn a_list_of_several_blocks_outlives_checkpoints() -> Test {
    let mut bench = filled("adaptive", "")?;
    for part in 0..4 {
        spoil(&mut bench, (0..4 * ZONE).skip(part * 16).step_by(64));
        (0..4).try_for_each(|home| bench.write(home * ZONE + 8, BLOCK))?;
        assert_eq!(bench.drain()?, Ok(()));
    }
    let before = lost(&bench);
    assert_eq!(before.len(), 512);
    (0..2).try_for_each(|_| restart(&mut bench))?;
    assert_eq!(lost(&bench), before);
    Ok(())
}

#[test]
fn reads_that_fail_for_a_while_lose_nothing() -> Test {
    for count in 1..24 {
        let mut bench = filled("adaptive", "")?;
        bench.exact = false;
        bench.write(8, BLOCK)?;
        let (kind, after) = (Kind::Read, 0);
        bench.inject(Fault::Fail { kind, after, count });
        let _ = bench.drain()?;
        assert_eq!(runs(&bench), []);
        bench.machine.drive().heal();
        assert_eq!(bench.drain()?, Ok(()));
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_zone_that_is_bad_throughout_is_not_given_up_at_one_go() -> Test {
    let mut bench = filled("adaptive", "")?;
    spoil(&mut bench, (128..ZONE).step_by(8));
    bench.write(8, BLOCK)?;
    assert_eq!(bench.drain()?, Err(DrainError::Io));
    assert_eq!(runs(&bench), [(128, 1024)]);
    assert_eq!(bench.drain()?, Ok(()));
    assert_eq!(runs(&bench), [(128, ZONE - 128)]);
    Ok(())
}

#[test]
fn a_disk_that_is_bad_throughout_loses_only_so_much_until_the_next_start() -> Test {
    let mut bench = filled("adaptive", "")?;
    bench.write(4 * ZONE, 2 * ZONE)?;
    spoil(&mut bench, (0..6 * ZONE).step_by(8));
    (0..6).try_for_each(|home| bench.write(home * ZONE + 8, BLOCK))?;
    for _ in 0..3 {
        assert_eq!(bench.drain()?, Err(DrainError::Io));
    }
    assert_eq!(bench.status().lost_sectors, Sectors::mib(4));
    Ok(())
}

/// Whether each superblock has the feature bits, after `edit` has changed them.
fn feature_bits(bench: &Bench, plan: &stl::plan::Plan, edit: fn(&mut Superblock)) -> Vec<bool> {
    let mut drive = bench.machine.drive();
    let each = plan.superblocks().map(|at| {
        let (start, mut bytes) = (at.0, vec![0; 4096]);
        Sector::join(&drive.peek(start..start + BLOCK), &mut bytes);
        let Ok(Decoded::Found(mut superblock)) = Superblock::decode(Device::Disk, &bytes) else {
            panic!("no superblock at {start}");
        };
        edit(&mut superblock);
        superblock.encode(Device::Disk, &mut bytes);
        let (data, fua) = (Sector::split(&bytes).collect(), true);
        assert!(drive.run(Command::Write { start, data, fua }).is_ok());
        superblock.bears_bad_sectors && superblock.maps_zeros
    });
    each.collect()
}

#[test]
fn an_older_volume_gains_the_features_through_any_power_cut() -> Test {
    gains_features(|it| (it.bears_bad_sectors, it.maps_zeros) = (false, false))?;
    gains_features(|it| it.maps_zeros = false)
}

fn gains_features(make_older: fn(&mut Superblock)) -> Test {
    for step in 0.. {
        let mut bench = started("adaptive", "", step)?;
        bench.write(8, 64)?;
        bench.stop()?;
        let plan = bench.plan();
        feature_bits(&bench, &plan, make_older);
        bench.start(false)?;
        bench.stop()?;
        assert_eq!(feature_bits(&bench, &plan, |_| ()), [false; 2]);
        bench.machine.crash_after_write(step);
        let started = bench.start(true);
        bench.power_cut()?;
        bench.survive_a_cut()?;
        assert_eq!(feature_bits(&bench, &plan, |_| ()), [true; 2]);
        if started.is_ok() {
            assert!(step > 8);
            break;
        }
    }
    Ok(())
}
