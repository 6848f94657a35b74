// SPDX-License-Identifier: GPL-2.0

//! Write-zeroes within the data of a home, which `adaptive` keeps in its extent map.

use crate::common::{line, Story, Test, BUCKET as UNIT, ZONE};
use smrsim::bench::Bench;
use smrsim::drive::Spec;
use smrsim::testbed::{Halt, Schedule};
use stl::platform::Op;

const MEDIA: [&str; 2] = ["cache_media rotating", "cache_media solid"];
const HOMES: u64 = 8;

fn full(options: &str) -> Result<Bench, Halt> {
    let table = line("adaptive", "16k", options);
    let mut bench = Bench::new(Spec::new(ZONE, 16, 18), table, Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(0, HOMES * ZONE)?;
    bench.flush().map(|()| bench)
}

#[test]
fn zeros_of_any_length_cost_the_disk_nothing_and_outlive_a_cut() -> Test {
    for len in [1, 8, UNIT, 3 * UNIT + 5, ZONE / 2] {
        let mut bench = full("")?;
        let before = bench.stats().commands;
        bench.must(Op::WriteZeroes, ZONE + 3, len)?;
        bench.must(Op::Read, ZONE + 3, len)?;
        assert_eq!(bench.stats().commands, before, "{len}");
        bench.flush()?;
        bench.survive_a_cut()?;
        let status = bench.status();
        assert_eq!((status.cache_used, status.fronts), (0, 0), "{len}");
    }
    Ok(())
}

#[test]
fn zeros_and_writes_to_the_log_split_each_other() -> Test {
    for media in MEDIA {
        let mut bench = full(media)?;
        for (op, start, len) in [
            (Op::Write, 8, 20),
            (Op::WriteZeroes, 12, 8),
            (Op::Write, 14, 2),
            (Op::WriteZeroes, 40, 16),
            (Op::Write, 40, 16),
        ] {
            bench.must(op, start, len)?;
            bench.flush()?;
            bench.verify()?;
        }
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_drain_writes_zeros_to_their_home() -> Test {
    let mut bench = full("")?;
    bench.must(Op::WriteZeroes, 40, 2 * UNIT)?;
    assert!(!bench.status().is_drained());
    assert_eq!(bench.drain()?, Ok(()));
    let status = bench.status();
    assert!(status.is_drained());
    assert_eq!(status.counters.cleaning_cycles.0, 1, "{status}");
    bench.survive_a_cut()
}

#[test]
fn zeros_that_fill_the_map_are_merged_to_make_room() -> Test {
    for media in MEDIA {
        let mut bench = full(&format!("{media} map_size 8k"))?;
        for start in (1..HOMES * ZONE - 1).step_by(2) {
            bench.must(Op::WriteZeroes, start, 1)?;
        }
        let counters = bench.status().counters;
        assert!(counters.cleaning_cycles.0 > 0, "{media}");
        assert_eq!(counters.cached.0, 0, "{media}");
        bench.flush()?;
        bench.survive_a_cut()?;
    }
    Ok(())
}
