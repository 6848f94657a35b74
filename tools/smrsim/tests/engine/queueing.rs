// SPDX-License-Identifier: GPL-2.0

//! Which deferred writes wait for which, and which reach the disk as one.

use crate::common::{line, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::Spec;
use smrsim::testbed::{Halt, Schedule};
use stl::platform::{Op, Urgency};

const ZONE: u64 = 4096;
const WITH_HOMES: [&str; 3] = ["adaptive", "mucache", "eregion"];

fn blank(layout: &str) -> Result<Bench, Halt> {
    let spec = Spec::new(ZONE, 4, 56);
    let mut bench = Bench::new(spec, line(layout, "16k", ""), Schedule::Orderly, 1);
    bench.start(true).map(|()| bench)
}

fn full(layout: &str) -> Result<Bench, Halt> {
    let mut bench = blank(layout)?;
    bench.write(0, bench.plan().capacity().0)?;
    bench.flush().map(|()| bench)
}

/// Issues a write of one sector behind others of 4 KiB or more. Returns how many of those end first.
fn overtaken_by(bench: &mut Bench, urgency: Urgency) -> Result<u64, Halt> {
    bench.volume().urgency.set(urgency);
    let before = bench.status().counters.writes;
    bench.issue(command(Op::Write, 30 * ZONE + 1001, 1));
    bench.until(|bench| bench.status().counters.host_written.0 % 8 == 1)?;
    Ok((bench.status().counters.writes - before).0 - 1)
}

#[test]
fn streams_of_short_writes_reach_the_disk_as_long_ones() -> Test {
    for layout in WITH_HOMES {
        for (mut bench, streams) in [(blank(layout)?, 1), (full(layout)?, 1), (full(layout)?, 3)] {
            let before = bench.stats();
            for at in (0..4 * ZONE).step_by(8) {
                for stream in 0..streams {
                    bench.wait_for_depth(64 * streams as usize)?;
                    bench.issue(command(Op::Write, stream * 8 * ZONE + at, 8));
                }
            }
            bench.wait()?;
            let each = streams * 4 * ZONE / (bench.stats().changes - before.changes);
            assert!(each >= 128, "{layout}: {each} sectors a command");
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn a_stream_that_waits_leaves_the_workers_to_others() -> Test {
    for layout in WITH_HOMES {
        let mut bench = blank(layout)?;
        (0..400).for_each(|write| bench.issue(command(Op::Write, write * 128, 128)));
        let ahead = overtaken_by(&mut bench, Urgency::Direct)?;
        assert!(ahead < 20, "{layout}: {ahead} writes went first");
        bench.wait()?;
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_stream_that_never_pauses_holds_up_none_further_on_in_its_home() -> Test {
    let mut bench = full("adaptive")?;
    let (mut low, mut high) = ((0..ZONE / 2).step_by(8), (3000..3400).step_by(8));
    high.try_for_each(|at| bench.write(at, 8))?;
    for at in low.by_ref().take(32) {
        bench.write(at, 8)?;
    }
    let before = bench.completed;
    for (count, at) in low.enumerate() {
        bench.wait_for_depth(24)?;
        bench.issue(command(Op::Write, at, 8));
        if count == 4 {
            bench.issue(command(Op::Write, 3400, 1));
        }
        let passed = bench.status().counters.host_written.0 % 8 == 1;
        assert!(passed || bench.completed - before < 100);
    }
    bench.wait()
}

#[test]
fn a_more_urgent_write_passes_scattered_ones() -> Test {
    use Urgency::{Direct, Sync, Writeback};
    for layout in ["adaptive", "mucache", "eregion", "sblock"] {
        for (crowd, one) in [
            (Writeback, Sync),
            (Writeback, Direct),
            (Sync, Direct),
            (Sync, Sync),
        ] {
            let mut bench = full(layout)?;
            bench.volume().urgency.set(crowd);
            for write in 0..400 {
                let at = write % 20 * ZONE + write / 20 * 128 + 32;
                bench.issue(command(Op::Write, at, 32));
            }
            let ahead = overtaken_by(&mut bench, one)?;
            let expected = if one == crowd { 350..401 } else { 0..50 };
            assert!(
                expected.contains(&ahead),
                "{layout}: {ahead} {crowd:?} before {one:?}"
            );
            bench.wait()?;
        }
    }
    Ok(())
}

#[test]
fn urgent_writes_do_not_starve_writeback() -> Test {
    let mut bench = full("adaptive")?;
    (0..400).for_each(|write| bench.issue(command(Op::Write, write * 256 + 32, 32)));
    assert!(overtaken_by(&mut bench, Urgency::Writeback)? < 100);
    bench.wait()
}
