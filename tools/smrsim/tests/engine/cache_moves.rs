// SPDX-License-Identifier: GPL-2.0

//! A cache device is attached, detached, or dies. The torture does all that under power cuts.

use crate::common::{line, Story, Test, ZONE};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Command, Drive, Fault, Spec};
use smrsim::testbed::{Halt, Machine, Schedule, Tool};
use stl::format::superblock::Superblock;
use stl::format::Uuid;
use stl::hosted::at_once;
use stl::platform::{IoError, Op};
use stl::rescue::{self, Maps};
use stl::units::Device;
use stl::{Error, Health};

const SSD: u64 = 8192;
const LAYOUTS: [(&str, &str); 2] = [("adaptive", ""), ("mucache", "promotion map")];

/// Eight homes that are full and drained.
fn filled(layout: &str, options: &str, conventional: u32) -> Result<Bench, Halt> {
    let config = line(layout, "16k", options);
    let cache = config.cache_dev.then(|| Spec::ordinary(SSD));
    let spec = Spec::new(ZONE, conventional, 24);
    let mut bench = Bench::with_cache(spec, cache, config, Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(0, 8 * ZONE)?;
    bench.write(8, 8)?;
    assert_eq!(bench.drain()?, Ok(()));
    Ok(bench)
}

fn with_ssd(layout: &str, options: &str) -> Result<Bench, Halt> {
    filled(layout, &format!("cache_dev ssd {options}"), 24)
}

fn tool(bench: &Bench) -> Tool {
    Tool::new(&bench.machine, u32::MAX)
}

fn superblock(bench: &Bench) -> Superblock {
    let found = at_once(stl::identify(&tool(bench)));
    found.expect("a readable disk").expect("a volume")
}

fn plug_in(bench: &mut Bench, cache: Option<Spec>) {
    let (disk, cache) = (
        bench.machine.drive().clone(),
        cache.map(|it| Drive::new(it, 2)),
    );
    bench.config.cache_dev = cache.is_some();
    bench.machine = Machine::new(disk, cache, Schedule::Orderly, 2);
}

fn switch(bench: &mut Bench, cache: Option<Spec>, maps: &Maps) -> Result<(), Error> {
    let old = superblock(bench);
    plug_in(bench, cache);
    let new = at_once(rescue::rehoused(&tool(bench), &old, &bench.config))?;
    assert_eq!(new.plan.capacity(), old.plan.capacity());
    at_once(rescue::rehouse(&tool(bench), &old.plan, &new, maps))
}

fn shadow(bench: &mut Bench) -> Result<Maps, Error> {
    plug_in(bench, None);
    at_once(Maps::of_shadow(&tool(bench), &superblock(bench)))
}

fn cached(maps: &Maps) -> Vec<(u64, u64)> {
    maps.cached
        .iter()
        .map(|it| (it.start.0, it.len.0))
        .collect()
}

#[test]
fn a_volume_with_data_gains_changes_and_loses_a_cache_device() -> Test {
    for (layout, options) in LAYOUTS {
        let mut bench = filled(layout, options, 24)?;
        for cache in [Some(SSD), Some(2 * SSD), None] {
            bench.stop()?;
            let maps = at_once(Maps::of_drained(&tool(&bench), &bench.config));
            let maps = maps.map_err(Halt::Refused)?;
            switch(&mut bench, cache.map(Spec::ordinary), &maps).map_err(Halt::Refused)?;
            bench.survive_a_cut()?;
            bench.write(ZONE + 8, 8)?;
            assert_eq!(
                (bench.drain()?, bench.status().health),
                (Ok(()), Health::Ok)
            );
        }
    }
    Ok(())
}

#[test]
fn a_repair_does_not_go_back_to_the_journal_from_before_an_attach() -> Test {
    let mut bench = filled("adaptive", "", 24)?;
    bench.stop()?;
    let (line, plan) = (bench.config, bench.plan());
    let maps = at_once(Maps::of_drained(&tool(&bench), &line)).map_err(Halt::Refused)?;
    let heads = plan
        .mirrors
        .map(|at| [0, 1].map(|half| (at + plan.log_offset(half, 0)).0));
    let peek = |start| (start, bench.machine.drive().peek(start..start + 8));
    let before: Vec<_> = heads.into_iter().flatten().map(peek).collect();
    switch(&mut bench, Some(Spec::ordinary(SSD)), &maps).map_err(Halt::Refused)?;
    plug_in(&mut bench, None);
    // A power cut has come before the old journal was destroyed.
    for (start, data) in before {
        let fua = true;
        let written = bench
            .machine
            .drive()
            .run(Command::Write { start, data, fua });
        assert!(written.is_ok());
    }
    for at in plan.shape.superblocks() {
        bench.inject(Fault::Corrupt(at.0..at.0 + 8));
    }
    let found = at_once(rescue::search(&tool(&bench), &[line], Default::default()));
    let found = found.map_err(Halt::Refused)?;
    assert!(found.candidates.is_empty() && matches!(found.refusal, Some(Error::CacheDev(_))));
    Ok(())
}

#[test]
fn a_new_uuid_does_not_revive_the_journal_from_before_an_attach() -> Test {
    let mut bench = filled("adaptive", "", 24)?;
    bench.stop()?;
    let (line, plan) = (bench.config, bench.plan());
    let maps = at_once(Maps::of_drained(&tool(&bench), &line)).map_err(Halt::Refused)?;
    switch(&mut bench, Some(Spec::ordinary(SSD)), &maps).map_err(Halt::Refused)?;
    let (machine, uuid) = (tool(&bench), Uuid::from_random(1, 2));
    at_once(rescue::change_uuid(&machine, &bench.config, uuid)).map_err(Halt::Refused)?;
    plug_in(&mut bench, None);
    for at in plan.shape.superblocks() {
        bench.inject(Fault::Corrupt(at.0..at.0 + 8));
    }
    let found = at_once(rescue::search(&tool(&bench), &[line], Default::default()));
    assert!(found.map_err(Halt::Refused)?.candidates.is_empty());
    Ok(())
}

#[test]
fn the_tools_follow_a_switch_that_the_first_superblock_has_missed() -> Test {
    let mut bench = filled("adaptive", "", 24)?;
    bench.stop()?;
    let maps = at_once(Maps::of_drained(&tool(&bench), &bench.config)).map_err(Halt::Refused)?;
    let before = bench.machine.drive().peek(0..8);
    switch(&mut bench, Some(Spec::ordinary(SSD)), &maps).map_err(Halt::Refused)?;
    let (start, data, fua) = (0, before, true);
    let written = bench
        .machine
        .drive()
        .run(Command::Write { start, data, fua });
    assert!(written.is_ok() && superblock(&bench).config().cache_dev);
    bench.survive_a_cut()
}

#[test]
fn a_cache_that_holds_anything_is_not_moved() -> Test {
    let mut bench = with_ssd("adaptive", "")?;
    bench.write(8, 8)?;
    bench.stop()?;
    let maps = at_once(Maps::of_drained(&tool(&bench), &bench.config));
    assert!(matches!(maps, Err(Error::Unsuitable(_))));
    Ok(())
}

#[test]
fn a_device_that_dies_costs_exactly_what_it_held() -> Test {
    for (layout, options) in LAYOUTS {
        for dies_running in [false, true] {
            let mut bench = with_ssd(layout, options)?;
            bench.write(ZONE + 24, 16)?;
            bench.write(3 * ZONE + 8, 8)?;
            bench.flush()?;
            if dies_running {
                bench.inject_into(Device::Cache, Fault::Dead);
                assert_eq!(bench.run(command(Op::Flush, 0, 0))?, Err(IoError));
                bench.idle()?;
            } else {
                bench.stop()?;
            }
            bench.power_cut()?;
            let maps = shadow(&mut bench).map_err(Halt::Refused)?;
            assert!(maps.is_exact);
            assert_eq!(cached(&maps), [(ZONE + 24, 16), (3 * ZONE + 8, 8)]);
            switch(&mut bench, None, &maps).map_err(Halt::Refused)?;
            bench.lose_cache(None);
            bench.start(true)?;
            bench.verify()?;
            assert_eq!(bench.status().lost_sectors.0, 24);
        }
    }
    Ok(())
}

#[test]
fn a_shadow_that_writes_may_have_followed_is_not_exact() -> Test {
    let mut bench = with_ssd("adaptive", "")?;
    bench.stop()?;
    bench.start(true)?;
    bench.write(ZONE + 8, 8)?;
    bench.flush()?;
    bench.power_cut()?;
    assert!(!shadow(&mut bench).map_err(Halt::Refused)?.is_exact);
    Ok(())
}

#[test]
fn after_a_crash_the_disk_knows_what_was_cached_at_the_start_and_is_not_at_home() -> Test {
    let mut bench = with_ssd("adaptive", "")?;
    bench.write(ZONE + 8, 8)?;
    bench.write(2 * ZONE + 8, 8)?;
    bench.stop()?;
    bench.start(true)?;
    bench.write(2 * ZONE, ZONE)?;
    bench.flush()?;
    bench.power_cut()?;
    let maps = shadow(&mut bench).map_err(Halt::Refused)?;
    assert_eq!((cached(&maps), maps.is_exact), (vec![(ZONE + 8, 8)], false));
    Ok(())
}

#[test]
fn either_copy_of_the_shadow_may_be_bad() -> Test {
    for fault in [Fault::Corrupt, Fault::Unreadable, Fault::Unwritable] {
        for copy in 0..2 {
            let mut bench = with_ssd("adaptive", "")?;
            let start = bench.plan().shadow().expect("a shadow")[copy].0;
            bench.inject(fault(start..start + 64));
            bench.write(ZONE, ZONE)?;
            assert_eq!(bench.drain()?, Ok(()));
            bench.power_cut()?;
            let maps = shadow(&mut bench).map_err(Halt::Refused)?;
            bench.machine.drive().heal();
            switch(&mut bench, Some(Spec::ordinary(SSD)), &maps).map_err(Halt::Refused)?;
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn a_shadow_with_a_gap_in_both_copies_is_not_taken_for_whole() -> Test {
    let mut bench = with_ssd("adaptive", "")?;
    for home in 0..6 {
        bench.write(home * ZONE, ZONE)?;
        bench.flush()?;
    }
    for start in bench.plan().shadow().expect("a shadow") {
        bench.inject(Fault::Unreadable(start.0 + 16..start.0 + 17));
    }
    bench.power_cut()?;
    assert!(matches!(shadow(&mut bench), Err(Error::Damaged(_))));
    Ok(())
}

#[test]
fn a_lost_sector_that_was_healed_in_the_cache_is_lost_again_with_it() -> Test {
    let mut bench = with_ssd("adaptive", "")?;
    bench.write(ZONE + 8, 8)?;
    bench.stop()?;
    let maps = shadow(&mut bench).map_err(Halt::Refused)?;
    switch(&mut bench, Some(Spec::ordinary(SSD)), &maps).map_err(Halt::Refused)?;
    bench.start(true)?;
    bench.write(ZONE + 8, 8)?;
    bench.flush()?;
    assert_eq!(bench.status().lost_runs, 0);
    bench.power_cut()?;
    let maps = shadow(&mut bench).map_err(Halt::Refused)?;
    assert_eq!(cached(&maps), [(ZONE + 8, 8)]);
    Ok(())
}

#[test]
fn too_many_runs_are_joined_where_they_lie_closest() -> Test {
    let mut bench = with_ssd("adaptive", "")?;
    bench.stop()?;
    let mut maps = shadow(&mut bench).map_err(Halt::Refused)?;
    let starts = (0..16 * ZONE).step_by(2).filter(|at| at % ZONE < ZONE / 2);
    maps.cached = starts.map(|at| command(Op::Write, at, 1).extent).collect();
    let listed = maps.to_be_lost(&superblock(&bench));
    assert!((16..maps.cached.len() / 2).contains(&listed.len()));
    assert!(maps
        .cached
        .iter()
        .all(|run| listed.iter().any(|it| it.covers(*run))));
    assert!(listed.iter().all(|run| run.len.0 < ZONE / 2));
    Ok(())
}

#[test]
fn what_cannot_work_is_refused_with_the_cause() -> Test {
    let mut bench = filled("adaptive", "cache_dev ssd", 0)?;
    bench.stop()?;
    let maps = at_once(Maps::of_drained(&tool(&bench), &bench.config)).map_err(Halt::Refused)?;
    let coarse = Spec {
        block: 8,
        ..Spec::ordinary(SSD)
    };
    for (refusal, cause) in [
        (shadow(&mut bench).map(drop), "too few conventional zones"),
        (
            switch(&mut bench, None, &maps),
            "conventional zones are too few",
        ),
        (
            switch(&mut bench, Some(coarse), &maps),
            "logical block size",
        ),
        (
            switch(&mut bench, Some(Spec::ordinary(2048)), &maps),
            "too small",
        ),
    ] {
        let said = refusal.expect_err(cause).to_string();
        assert!(said.contains(cause), "{said}");
    }
    switch(&mut bench, Some(Spec::ordinary(SSD)), &maps).map_err(Halt::Refused)?;
    bench.survive_a_cut()
}
