// SPDX-License-Identifier: GPL-2.0

//! Discard and write-zeroes.

use crate::common::*;
use smrsim::bench::command;
use stl::platform::Op;

#[test]
fn small_adjacent_discards_add_up_to_freed_zones_and_slots() -> Test {
    let mut bench = started("")?;
    bench.write(0, 3 * ZONE)?;
    bench.promote([1, 20])?;
    bench.idle()?;
    let before = bench.stats().commands;
    for start in (0..2 * ZONE).step_by(8) {
        bench.wait_for_depth(4)?;
        bench.issue(command(Op::Discard, start, 8));
    }
    bench.wait()?;
    assert_eq!(bench.stats().commands, before);
    bench.flush()?;
    bench.survive_a_cut()?;
    let status = bench.status();
    assert_eq!((status.zones_used, status.cache_used), (1, 0));
    Ok(())
}

#[test]
fn a_write_among_small_discards_is_kept() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE)?;
    bench.must(Op::Discard, 0, ZONE / 2)?;
    bench.write(100, 1)?;
    bench.must(Op::Discard, ZONE / 2, ZONE / 2)?;
    assert_eq!(bench.status().cache_used, 1);
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn zeroing_whole_homes_writes_no_data() -> Test {
    let mut bench = started("")?;
    bench.write(0, 2 * ZONE)?;
    bench.promote([1, 20])?;
    let before = bench.stats().sectors_written;
    bench.must(Op::WriteZeroes, 0, 8 * ZONE)?;
    assert_eq!(bench.stats().sectors_written, before);
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn zeroing_part_of_a_bucket_leaves_the_rest() -> Test {
    for promotion in PROMOTIONS {
        let mut bench = started(promotion)?;
        bench.write(0, ZONE)?;
        bench.must(Op::WriteZeroes, BUCKET - 3, 5)?;
        assert_eq!(bench.status().cache_used, 2);
        bench.flush()?;
        bench.survive_a_cut()?;
    }
    Ok(())
}
