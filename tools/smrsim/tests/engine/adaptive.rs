// SPDX-License-Identifier: GPL-2.0

//! What `adaptive` decides.

use crate::common::{line, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Fault, Spec, Survival};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;

const ZONE: u64 = 4096;

/// A full volume of 2 MiB zones.
fn full(conventional: u32, options: &str) -> Result<Bench, Halt> {
    let spec = Spec::new(ZONE, conventional, 40);
    let mut bench = Bench::new(spec, line("adaptive", "16k", options), Schedule::Orderly, 1);
    bench.start(true)?;
    for home in 0..bench.plan().homes {
        bench.write(u64::from(home) * ZONE, ZONE)?;
    }
    bench.flush().map(|()| bench)
}

/// Writes of 4 KiB anywhere in the first `span` sectors.
fn scatter(bench: &mut Bench, count: u64, span: u64) -> Test {
    let mut rng = fastrand::Rng::with_seed(count);
    (0..count).try_for_each(|_| bench.write(rng.u64(..span / 8) * 8, 8))
}

fn entries(bench: &Bench) -> u32 {
    bench.status().entries.expect("an extent map").0
}

#[test]
fn a_flushed_small_write_is_one_write_to_the_disk_and_no_read() -> Test {
    for conventional in [4, 0] {
        let mut bench = full(conventional, "")?;
        bench.write(8, 8)?;
        bench.flush()?;
        let before = bench.stats();
        for write in 1..=20 {
            bench.write(write * 1000, 3)?;
            bench.flush()?;
        }
        let after = bench.stats();
        assert_eq!(after.changes - before.changes, 20);
        assert_eq!(after.sectors_read, before.sectors_read);
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn the_log_lies_in_conventional_zones_if_there_are_enough() -> Test {
    assert!(full(4, "")?.plan().has_segments());
    assert!(!full(0, "")?.plan().has_segments());
    assert!(!full(1, "cache_size 8m")?.plan().has_segments());
    Ok(())
}

#[test]
fn hot_data_turns_the_log_over_without_rewriting_a_zone() -> Test {
    let mut bench = full(4, "")?;
    scatter(&mut bench, 8000, 1024)?;
    let status = bench.status();
    assert!(status.counters.cached.0 > 4 * 32 * u64::from(status.cache_total));
    assert_eq!(
        (
            status.counters.cleaning_cycles.0,
            status.counters.write_hits.0
        ),
        (0, 0)
    );
    bench.survive_a_cut()
}

#[test]
fn cold_data_among_hot_is_compacted_rather_than_merged() -> Test {
    let mut bench = full(4, "")?;
    for cold in 0..200 {
        bench.write(ZONE + cold * 512, 8)?;
        scatter(&mut bench, 30, 256)?;
    }
    let counters = bench.status().counters;
    assert!(
        counters.defragged.0 > 0 && counters.cleaning_cycles.0 == 0,
        "{counters:?}"
    );
    bench.survive_a_cut()
}

#[test]
fn homes_that_were_written_once_are_merged_rather_than_compacted() -> Test {
    let mut bench = full(8, "streams 0 idle_budget 0")?;
    for homes in (0..36).step_by(4) {
        for at in (0..ZONE / 32).rev().map(|unit| unit * 32) {
            (homes..homes + 4).try_for_each(|home| bench.write(home * ZONE + at, 32))?;
        }
    }
    let counters = bench.status().counters;
    assert!(counters.defragged.0 < counters.cached.0 / 2, "{counters:?}");
    bench.survive_a_cut()
}

#[test]
fn a_full_map_has_the_home_with_most_entries_merged() -> Test {
    let mut bench = full(4, "map_size 8k")?;
    bench.write(9 * ZONE + 8, 1)?;
    (0..1000).try_for_each(|write| bench.write(write * 4, 1))?;
    assert!(bench.status().counters.cleaning_cycles.0 > 0);
    let before = bench.status().counters.read_hits;
    bench.must(Op::Read, 9 * ZONE + 8, 1)?;
    assert_eq!((bench.status().counters.read_hits - before).0, 1);
    Ok(())
}

#[test]
fn without_seeks_a_committed_write_is_overwritten_in_place() -> Test {
    let mut bench = full(4, "cache_media solid")?;
    bench.write(1000, 8)?;
    bench.idle()?;
    let before = bench.stats().sectors_written;
    (0..50).try_for_each(|_| bench.write(1002, 4))?;
    bench.flush()?;
    assert_eq!(bench.stats().sectors_written - before, 50 * 4);
    assert_eq!(
        (bench.status().counters.write_hits.0, entries(&bench)),
        (50, 1)
    );
    bench.survive_a_cut()
}

#[test]
fn a_record_that_only_its_checksum_vouches_for_is_not_overwritten() -> Test {
    let mut bench = full(4, "cache_media solid")?;
    bench.write(8, 8)?;
    bench.idle()?;
    bench.write(1000, 8)?;
    bench.write(3000, 8)?;
    bench.flush()?;
    bench.write(1000, 8)?;
    assert_eq!(bench.status().counters.write_hits.0, 0);
    bench.power_cut_with(Survival::Everything)?;
    bench.start(true)?;
    bench.verify()
}

#[test]
fn a_stream_replaces_the_fragments_in_its_way() -> Test {
    let mut bench = full(4, "")?;
    scatter(&mut bench, 200, 8 * ZONE)?;
    (0..8 * ZONE)
        .step_by(256)
        .try_for_each(|at| bench.write(at, 256))?;
    let counters = bench.status().counters;
    assert_eq!(
        (
            entries(&bench),
            counters.cleaning_cycles.0,
            counters.caught_up.0
        ),
        (0, 0, 0)
    );
    bench.survive_a_cut()
}

/// The modelled time of reading the first eight homes in order, in seconds.
fn read_time(bench: &mut Bench) -> Result<f64, Halt> {
    let before = bench.stats().busy;
    (0..8 * ZONE)
        .step_by(128)
        .try_for_each(|at| bench.must(Op::Read, at, 128))?;
    Ok((bench.stats().busy - before).as_secs_f64())
}

#[test]
fn a_sequential_reader_has_its_fragments_fetched_together() -> Test {
    let mut times = Vec::new();
    for media in ["cache_media rotating", "cache_media solid"] {
        let mut bench = full(4, &format!("{media} idle_budget 0"))?;
        scatter(&mut bench, 200, 8 * ZONE)?;
        bench.idle()?;
        times.push(read_time(&mut bench)?);
    }
    assert!(3.0 * times[0] < times[1], "{times:?}");
    Ok(())
}

#[test]
fn a_fragment_that_cannot_be_read_ahead_fails_only_its_own_read() -> Test {
    let mut bench = full(4, "idle_budget 0")?;
    (1..=30).try_for_each(|write| bench.write(write * 128 + 8, 8))?;
    // It lies before the record's trailer.
    let last = bench.machine.drive().head() - bench.plan().rings.header.0 - 1;
    bench.idle()?;
    bench.inject(Fault::Unreadable(last..last + 1));
    for at in (0..ZONE).step_by(128) {
        assert_eq!(
            bench.run(command(Op::Read, at, 128))?.is_err(),
            at == 30 * 128,
            "{at}"
        );
    }
    Ok(())
}

#[test]
fn gathering_joins_neighbours_that_were_written_apart() -> Test {
    let mut bench = full(4, "map_size 8k idle_budget 0")?;
    let total = bench.status().entries.expect("an extent map").1;
    // Backwards, so that they are no stream.
    for write in (0..u64::from(total) * 2).rev() {
        bench.write(
            write / 16 % 24 * ZONE + write / 384 * 64 + write % 16 + 1,
            1,
        )?;
    }
    bench.idle()?;
    assert_eq!(bench.status().counters.cleaning_cycles.0, 0);
    assert!(bench.status().counters.defragged.0 > 0);
    assert!(entries(&bench) < total);
    bench.survive_a_cut()
}
