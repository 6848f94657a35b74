// SPDX-License-Identifier: GPL-2.0

//! The layout `sblock`.

use crate::common::{line, refusal, spoil_beyond_salvage, Story, Test, BUCKET as BLOCK, ZONE};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Spec, Survival};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;
use stl::units::ZoneId;
use stl::Event;

/// Room for 8 zones of 16 S-blocks.
fn drive() -> Spec {
    Spec::new(ZONE, 16, 14)
}

fn blank(spec: Spec, options: &str) -> Bench {
    Bench::new(spec, line("sblock", "16k", options), Schedule::Orderly, 1)
}

fn full(spec: Spec, options: &str) -> Result<Bench, Halt> {
    let mut bench = blank(spec, options);
    bench.start(true)?;
    bench.write(0, bench.plan().capacity().0)?;
    bench.flush()?;
    Ok(bench)
}

fn is_cached(bench: &mut Bench, block: u64) -> bool {
    let before = bench.status().counters.read_hits;
    bench.must(Op::Read, block * BLOCK + 8, 1).expect("a read");
    bench.status().counters.read_hits > before
}

#[test]
fn whole_blocks_bypass_the_cache_and_an_overwrite_in_order_moves_nothing_else() -> Test {
    let mut bench = full(drive(), "")?;
    bench.promote([5])?;
    for _ in 0..3 {
        bench.write(0, 8 * ZONE)?;
    }
    let status = bench.status();
    assert_eq!((status.cache_used, status.counters.appends.0), (0, 4 * 128));
    assert_eq!(
        (
            status.counters.defragged.0,
            bench.stats().sequential_sectors_read
        ),
        (0, 0)
    );
    bench.flush()?;
    bench.survive_a_cut()
}

/// Which of three S-blocks is destaged first: 70 is first into the cache, 90 has the most there,
/// and 50 is nearest to its buffer's tail.
fn first_destaged(policy: &str) -> Result<Vec<u64>, Halt> {
    let mut bench = full(
        Spec::new(ZONE, 16, 18),
        &format!("destage {policy} cache_size 1m map_size 4k"),
    )?;
    bench.promote([70, 50])?;
    bench.write(90 * BLOCK + 1, 24)?;
    let mut filler = (100..128).flat_map(|block| (0..4).map(move |at| block * BLOCK + 2 * at + 1));
    while bench
        .status()
        .entries
        .is_some_and(|(used, total)| total - used >= 64)
    {
        bench.write(filler.next().expect("more than the map holds"), 1)?;
    }
    bench.idle()?;
    assert_eq!(bench.status().counters.cleaning_cycles.0, 1);
    Ok([50, 70, 90]
        .into_iter()
        .filter(|&block| !is_cached(&mut bench, block))
        .collect())
}

#[test]
fn each_policy_destages_its_own_choice() {
    assert_eq!(first_destaged("tail"), Ok(vec![50]));
    assert_eq!(first_destaged("most"), Ok(vec![90]));
    assert_eq!(first_destaged("cache_tail"), Ok(vec![70]));
}

#[test]
fn a_destage_takes_all_that_is_cached_of_its_block() -> Test {
    let mut bench = full(drive(), "")?;
    for at in [1, 9, 20, BLOCK + 3] {
        bench.write(at, 2)?;
    }
    assert_eq!(bench.drain()?, Ok(()));
    assert_eq!(
        (
            bench.status().counters.cleaning_cycles.0,
            bench.status().cache_used
        ),
        (2, 0)
    );
    bench.survive_a_cut()
}

#[test]
fn neighbours_at_the_tail_are_all_read_before_any_is_written() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 18), "cache_size 1m map_size 4k")?;
    let is_short = |it: (u32, u32)| it.1 - it.0 < 64;
    let mut filler = (0..128).flat_map(|block| (0..4).map(move |at| block * BLOCK + 2 * at + 1));
    while !bench.status().entries.is_some_and(is_short) {
        bench.write(filler.next().expect("more than the map holds"), 1)?;
    }
    let before = bench.stats().sectors_read;
    bench.until(|it| it.status().counters.cleaning_cycles.0 == 1)?;
    assert_eq!(bench.stats().sectors_read - before, 4 * (BLOCK + 4));
    bench.idle()?;
    bench.survive_a_cut()
}

#[test]
fn a_cache_of_dead_copies_is_defragged_and_seldom_destaged() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 18), "cache_size 1m")?;
    // Each zone is left with a live extent or two.
    for cold in 100..140 {
        bench.promote([cold].into_iter().chain((0..50).map(|write| write % 4)))?;
    }
    let counters = bench.status().counters;
    assert!(
        counters.cleaning_cycles.0 <= 2 && counters.defragged.0 > 0,
        "{}",
        bench.status()
    );
    assert!(
        (100..140)
            .filter(|&cold| is_cached(&mut bench, cold))
            .count()
            >= 38
    );
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn a_deep_load_on_one_section_does_not_starve_a_writer_to_another() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 60), "sections 2 cache_size 4m")?;
    let half = bench.plan().capacity().0 / 2;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut scattered = |from| from + rng.u64(..half / BLOCK) * BLOCK + rng.u64(1..4) * 8;
    while bench.status().counters.defragged.0 == 0 {
        bench.write(scattered(0), 8)?;
    }
    // Only the lone writer's requests have an odd length.
    let parity = |bench: &Bench| bench.status().counters.host_written.0 % 2;
    for _ in 0..600 {
        let (before, mut others) = (parity(&bench), 0);
        bench.issue(command(Op::Write, scattered(0), 7));
        while parity(&bench) == before {
            assert!(others < 100, "{}", bench.status());
            bench.issue(command(Op::Write, scattered(half), 8));
            bench.wait_for_depth(40)?;
            others += 1;
        }
    }
    bench.wait()
}

#[test]
fn defrag_moves_only_as_far_as_the_next_dead_block() -> Test {
    let mut bench = full(drive(), "")?;
    // Every eighth dies, until the spare zone is used up.
    for block in 0..16 {
        bench.write((8 * block + 7) * BLOCK, BLOCK)?;
    }
    for done in 1..=8 {
        bench.write(127 * BLOCK, BLOCK)?;
        assert_eq!(bench.status().counters.defragged.0, done * 7 * BLOCK);
    }
    bench.verify()
}

#[test]
fn defrag_passes_zones_that_are_all_live_without_copying_them() -> Test {
    let mut bench = full(drive(), "")?;
    for block in 0..17 {
        bench.write((96 + block * 15 % 32) * BLOCK, BLOCK)?;
    }
    assert!(
        bench.status().counters.defragged.0 < ZONE,
        "{}",
        bench.status()
    );
    bench.flush()?;
    bench.survive_a_cut()
}

/// How many S-blocks defrag moves for a stream over the whole volume.
fn moved_for_a_stream(bench: &mut Bench) -> Result<u64, Halt> {
    let before = bench.status().counters.defragged;
    bench.write(0, bench.plan().capacity().0)?;
    Ok((bench.status().counters.defragged - before).0 / BLOCK)
}

#[test]
fn a_stream_puts_back_in_order_what_four_have_mixed() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 39), "spare_size 512k")?;
    let quarter = bench.plan().capacity().0 / BLOCK / 4;
    for write in 0..4 * quarter {
        bench.write((write % 4 * quarter + write / 4) * BLOCK, BLOCK)?;
    }
    assert!(moved_for_a_stream(&mut bench)? > 4 * quarter);
    assert!(moved_for_a_stream(&mut bench)? < quarter / 2);
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn defrag_goes_on_at_the_emptiest_zone() -> Test {
    let mut bench = full(drive(), "")?;
    // The oldest zone loses one S-block, and the fifth all but one.
    for block in [15].into_iter().chain(65..80).chain([100]) {
        bench.write(block * BLOCK, BLOCK)?;
    }
    assert_eq!(bench.status().counters.defragged.0, BLOCK);
    bench.verify()
}

#[test]
fn crashes_that_waste_the_guard_leave_it_able_to_defrag() -> Test {
    let mut bench = full(drive(), "")?;
    for round in 0..200 {
        bench.machine.crash_after(20 + round % 90);
        let written = (0..).try_for_each(|write| bench.write((100 + write % 28) * BLOCK, BLOCK));
        assert_eq!(written, Err(Halt::Crash));
        bench.power_cut_with(Survival::Chance(250))?;
        bench.start(true)?;
    }
    (0..64).try_for_each(|write| bench.write(write * 37 % 128 * BLOCK, BLOCK))?;
    assert!(bench.status().counters.defragged.0 > 0);
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn defrag_passes_over_a_zone_that_it_cannot_read() -> Test {
    let mut bench = full(Spec::new(ZONE, 16, 15), "spare_size 512k")?;
    let bad = drive().zone_start(16) + 5;
    spoil_beyond_salvage(&mut bench, bad);
    // Defrag reads only the emptiest zone.
    bench.write(BLOCK, 14 * BLOCK)?;
    (0..200).try_for_each(|write| bench.write((16 + write * 37 % 112) * BLOCK, BLOCK))?;
    let passed_over = Event::Unmovable(ZoneId(16));
    assert!(bench.machine.take_events().contains(&passed_over));
    bench.must(Op::Read, 8, 8 * ZONE - 8)
}

#[test]
fn the_papers_parameters_are_options() -> Test {
    let options = "disk_size 20m sections 2 cache_size 5% spare_size 1536k";
    let mut bench = blank(Spec::new(ZONE, 16, 200), options);
    bench.start(true)?;
    let plan = bench.plan();
    assert_eq!(
        (
            plan.rings.count,
            plan.rings.cache_zones,
            plan.rings.spare_zones
        ),
        (2, 2, 3)
    );
    assert_eq!(plan.homes, 80 - 2 * (2 + 3 + 2) - 2);
    Ok(())
}

#[test]
fn options_that_a_disk_cannot_hold_are_refused_with_the_reason() {
    let few_active = Spec {
        max_active: 6,
        ..Spec::new(ZONE, 0, 60)
    };
    for (spec, options, reason) in [
        (
            few_active,
            "sections 2",
            "active zones, for so many sets or sections: found 6, need 7",
        ),
        (drive(), "sections 3", "sequential zones"),
        (drive(), "cache_size 0", "cache_size"),
        (drive(), "spare_size 0%", "spare_size"),
        (drive(), "disk_size 1g", "disk_size"),
    ] {
        let found = refusal(&mut blank(spec, options)).to_string();
        assert!(found.contains(reason), "{options}: {found}");
    }
}

#[test]
fn on_14_tb_it_takes_at_most_6_mib_for_each_tb_beside_the_extent_map() -> Test {
    let spec = Spec {
        used: false,
        ..Spec::preset("hc620").expect("a preset")
    };
    let mut bench = Bench::new(spec, line("sblock", "1m", ""), Schedule::Orderly, 1);
    bench.start(true)?;
    let map = bench.plan().slots as usize * 25;
    let rest = bench.volume().memory() - map;
    let usable = bench.plan().capacity().0 as f64 / spec.size as f64;
    println!("{rest} bytes beside a map of {map}; {usable} usable");
    assert!(map <= 64 << 20 && map > 63 << 20 && rest <= 14 * (6 << 20));
    bench.stop()?;
    bench.start(true)
}
