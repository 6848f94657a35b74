// SPDX-License-Identifier: GPL-2.0

//! Short writes of a stream, under the layouts that rewrite whole units.

use crate::common::{line, Story, Test, BUCKET as UNIT, ZONE};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Fault, Harm, Shingles, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::platform::{IoError, Op};
use stl::{Event, Failure};

const LAYOUTS: [&str; 3] = ["sblock", "strict-append", "caveat"];
/// What the tests write to.
const SPAN: u64 = 32 * UNIT;

fn used(layout: &str) -> Result<Bench, Halt> {
    let (unshingled, did, dpid) = (8192, UNIT, UNIT);
    let harm = Harm::Distances { did, dpid };
    let (spec, options) = match layout {
        "caveat" => (
            Spec::ordinary(unshingled + 600 * UNIT).write_anywhere(Shingles { unshingled, harm }),
            "did 16k dpid 16k",
        ),
        _ => (Spec::new(ZONE, 16, 18), ""),
    };
    let mut bench = Bench::new(spec, line(layout, "16k", options), Schedule::Orderly, 1);
    bench.start(true)?;
    bench.write(0, SPAN)?;
    bench.flush().map(|()| bench)
}

/// Whole units stored, records of the log, and sectors read.
fn costs(bench: &Bench) -> [u64; 3] {
    let counters = bench.status().counters;
    [
        counters.appends.0,
        counters.log_records.0,
        counters.disk_read.0,
    ]
}

fn costs_of(bench: &mut Bench, work: impl FnOnce(&mut Bench) -> Test) -> Result<[u64; 3], Halt> {
    let before = costs(bench);
    work(bench)?;
    let after = costs(bench);
    Ok([0, 1, 2].map(|index| after[index] - before[index]))
}

#[test]
fn a_stream_of_any_size_and_depth_stores_each_unit_once_and_reads_nothing() -> Test {
    for layout in LAYOUTS {
        for (size, depth) in [(1, 1), (8, 1), (8, 8), (13, 8), (45, 1), (45, 8)] {
            let mut bench = used(layout)?;
            let cost = costs_of(&mut bench, |bench| {
                for start in (0..SPAN).step_by(size as usize) {
                    bench.wait_for_depth(depth)?;
                    bench.issue(command(Op::Write, start, size.min(SPAN - start)));
                }
                bench.wait()
            })?;
            assert_eq!(cost, [32, 0, 0], "{layout}, {size} at depth {depth}");
            bench.flush()?;
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn pieces_may_come_in_any_order_once_a_stream_has_begun() -> Test {
    for layout in LAYOUTS {
        let cost = costs_of(&mut used(layout)?, |bench| {
            let mut starts = [0, 16, 8, 24, 56, 40, 32, 48].into_iter();
            starts.try_for_each(|start| bench.write(start, 8))
        })?;
        assert_eq!(cost, [2, 0, 0], "{layout}");
    }
    Ok(())
}

#[test]
fn what_is_gathered_is_read_from_memory() -> Test {
    for layout in LAYOUTS {
        let mut bench = used(layout)?;
        bench.write(UNIT, 8)?;
        let cost = costs_of(&mut bench, |bench| bench.must(Op::Read, UNIT - 8, 24))?;
        assert_eq!(cost, [0, 0, 16], "{layout}");
    }
    Ok(())
}

#[test]
fn a_flush_a_stop_or_a_pause_in_the_middle_of_a_unit_stores_what_has_come() -> Test {
    let ends: [fn(&mut Bench) -> Test; 3] = [Story::flush, Bench::stop, Bench::idle];
    for (layout, end) in LAYOUTS.into_iter().flat_map(|it| ends.map(|end| (it, end))) {
        let mut bench = used(layout)?;
        bench.write(UNIT, 8)?;
        let [units, records, _] = costs_of(&mut bench, end)?;
        assert_eq!(units + records, 1, "{layout}");
        bench.survive_a_cut()?;
    }
    Ok(())
}

#[test]
fn a_unit_is_stored_whole_although_a_flush_fell_in_its_middle() -> Test {
    let mut bench = used("sblock")?;
    bench.write(0, 8)?;
    bench.flush()?;
    let cost = costs_of(&mut bench, |bench| bench.write(8, UNIT - 8))?;
    assert_eq!((cost, bench.status().cache_used), ([1, 0, 0], 0));
    bench.survive_a_cut()
}

#[test]
fn a_later_request_wins_over_what_is_gathered() -> Test {
    for layout in LAYOUTS {
        for (op, len) in [(Op::Write, 4), (Op::Write, UNIT), (Op::WriteZeroes, UNIT)] {
            let mut bench = used(layout)?;
            bench.write(0, 8)?;
            bench.must(op, 0, len)?;
            bench.verify()?;
            bench.flush()?;
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

/// A volume with a gathered write, whose store fails for as long as every read does.
fn unable_to_store() -> Result<Bench, Halt> {
    let mut bench = used("strict-append")?;
    bench.write(UNIT, 8)?;
    let data = bench.plan().shape.conventional as u64 * ZONE;
    bench.inject(Fault::Unreadable(data..data + 18 * ZONE));
    assert_eq!(bench.run(command(Op::Flush, 0, 0))?, Err(IoError));
    Ok(bench)
}

#[test]
fn what_cannot_be_stored_fails_each_flush_until_its_unit_is_replaced() -> Test {
    for op in [Op::Write, Op::WriteZeroes, Op::Discard] {
        let mut bench = unable_to_store()?;
        assert_eq!(bench.run(command(Op::Flush, 0, 0))?, Err(IoError));
        assert!(bench.drain()?.is_err());
        bench.must(op, UNIT, UNIT)?;
        bench.flush()?;
    }
    Ok(())
}

#[test]
fn a_stop_that_drops_a_write_says_so_and_fails_the_first_flush_after_a_resume() -> Test {
    let mut bench = unable_to_store()?;
    bench.stop()?;
    let events = bench.machine.take_events();
    assert!(events.contains(&Event::Failed(Failure::Unstored)));
    bench.machine.drive().heal();
    bench.resume()?;
    assert_eq!(bench.run(command(Op::Flush, 0, 0))?, Err(IoError));
    bench.flush()?;
    bench.verify()
}
