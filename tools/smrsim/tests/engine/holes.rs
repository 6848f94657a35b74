// SPDX-License-Identifier: GPL-2.0

//! Bad and torn sectors among the records that only recovery would find.

use crate::bad_sectors::{lost, started, started_with, BLOCK};
use crate::common::{refusal, Story, Test};
use smrsim::bench::{command, Bench};
use smrsim::drive::{Fault, Survival};
use smrsim::testbed::{Halt, Schedule};
use std::ops::Range;
use stl::config::Recovery;
use stl::platform::Op;
use stl::Error;

const LAYOUTS: [(&str, &str); 3] = [
    ("adaptive", "cache_media rotating"),
    ("eregion", "cache_size 4m"),
    ("sblock", "cache_size 4m"),
];
/// Each record has two blocks of data between its manifests.
const DATA: u64 = 2 * BLOCK;
const RECORD: u64 = DATA + 2 * BLOCK;

fn address(record: u64) -> u64 {
    record * 256 + 8
}

/// Three flushed records over older data. Also gives the sector where each starts.
fn chained(layout: &str, options: &str) -> Result<(Bench, Vec<u64>), Halt> {
    let (mut bench, mut starts) = (started(layout, options, 1)?, Vec::new());
    (0..4).try_for_each(|record| bench.write(address(record), DATA))?;
    bench.flush()?;
    let commits = bench.status().counters.commits;
    for record in 0..3 {
        bench.write(address(record), DATA)?;
        starts.push(bench.machine.drive().head() - RECORD);
        bench.flush()?;
    }
    assert_eq!(bench.status().counters.commits, commits);
    Ok((bench, starts))
}

/// Starts again after a cut and a fault, and gives what is lost. The bench checks all else.
fn lost_by(bench: &mut Bench, fault: Fault) -> Result<Vec<Range<u64>>, Halt> {
    bench.power_cut_with(Survival::Everything)?;
    bench.inject(fault);
    bench.start(true)?;
    bench.verify().map(|()| lost(bench))
}

fn block(at: u64) -> Range<u64> {
    at..at + BLOCK
}

#[test]
fn either_manifest_of_any_flushed_record_may_go_bad() -> Test {
    for (layout, options) in LAYOUTS {
        for fault in [Fault::Unreadable, Fault::Corrupt] {
            for (record, skip) in (0..3).flat_map(|it| [(it, 0), (it, RECORD - BLOCK)]) {
                let (mut bench, starts) = chained(layout, options)?;
                assert_eq!(
                    lost_by(&mut bench, fault(block(starts[record] + skip)))?,
                    []
                );
                bench.survive_a_cut()?;
            }
        }
    }
    Ok(())
}

#[test]
fn unreadable_data_of_any_flushed_record_costs_that_block() -> Test {
    for (layout, options) in LAYOUTS {
        for (record, skip) in (0..3).flat_map(|it| [(it, 0), (it, BLOCK)]) {
            let (mut bench, starts) = chained(layout, options)?;
            let fault = Fault::Unreadable(block(starts[record] + BLOCK + skip));
            let expected = block(address(record as u64) + skip);
            assert_eq!(lost_by(&mut bench, fault)?, [expected]);
        }
    }
    Ok(())
}

#[test]
fn data_that_rots_unnoticed_is_a_hole_if_a_later_record_shows_it_flushed() -> Test {
    for (layout, options) in LAYOUTS {
        let (mut bench, starts) = chained(layout, options)?;
        let data = block(starts[1] + BLOCK);
        let held = bench.machine.drive().peek(data.clone());
        bench.condemn(&held);
        assert_eq!(
            lost_by(&mut bench, Fault::Corrupt(data))?,
            [block(address(1))]
        );
    }
    Ok(())
}

#[test]
fn a_discard_does_not_uncover_what_a_hole_held() -> Test {
    for (layout, options) in LAYOUTS {
        let (mut bench, starts) = chained(layout, options)?;
        let data = block(starts[1] + BLOCK);
        let held = bench.machine.drive().peek(data.clone());
        bench.condemn(&held);
        lost_by(&mut bench, Fault::Corrupt(data))?;
        assert_eq!(bench.drain()?, Ok(()));
        bench.must(Op::Discard, 256, 128)?;
        assert_eq!(lost(&bench), []);
        bench.verify()?;
    }
    Ok(())
}

#[test]
fn a_later_record_heals_a_hole() -> Test {
    let (mut bench, starts) = chained("adaptive", "cache_media rotating")?;
    bench.write(address(0), BLOCK)?;
    bench.flush()?;
    let fault = Fault::Unreadable(starts[0] + BLOCK..starts[0] + BLOCK + DATA);
    assert_eq!(lost_by(&mut bench, fault)?, [block(address(0) + BLOCK)]);
    Ok(())
}

#[test]
fn a_write_that_is_torn_at_any_block_costs_nothing() -> Test {
    for (layout, options) in LAYOUTS {
        for torn in (0..RECORD).step_by(BLOCK as usize) {
            let (mut bench, starts) = chained(layout, options)?;
            bench.write(address(3), DATA)?;
            let (torn, end) = (starts[2] + RECORD + torn, starts[2] + 2 * RECORD);
            bench.power_cut_with(Survival::Everything)?;
            // The drive never came to the rest.
            bench.inject(Fault::Corrupt(torn..end));
            assert_eq!(lost_by(&mut bench, Fault::Unreadable(block(torn)))?, []);
            bench.write(address(3), DATA)?;
            bench.flush()?;
            bench.survive_a_cut()?;
        }
    }
    Ok(())
}

#[test]
fn a_record_that_overtakes_a_flush_does_not_make_a_torn_one_a_hole() -> Test {
    let mut overtaken = 0;
    for seed in 0..100 {
        let mut bench = started_with("adaptive", "cache_media rotating", Schedule::Hostile, seed)?;
        bench.write(address(2), DATA)?;
        bench.flush()?;
        bench.write(address(0), DATA)?;
        let torn = block(bench.machine.drive().head() - RECORD + BLOCK);
        bench.issue(command(Op::Flush, 0, 0));
        bench.issue(command(Op::Write, address(1), DATA));
        bench.wait_for_depth(2)?;
        if bench
            .volume()
            .unfinished()
            .iter()
            .any(|it| it.op == Op::Flush)
        {
            overtaken += 1;
            assert_eq!(lost_by(&mut bench, Fault::Corrupt(torn))?, [], "{seed}");
        }
    }
    assert!(overtaken > 0);
    Ok(())
}

#[test]
fn a_flushed_record_that_has_gone_whole_is_not_passed_over_in_silence() -> Test {
    for (fault, record) in [(Fault::Corrupt as fn(_) -> _, 1), (Fault::Unreadable, 2)] {
        let (mut bench, starts) = chained("adaptive", "cache_media rotating")?;
        bench.power_cut()?;
        bench.inject(fault(starts[record]..starts[record] + RECORD));
        assert!(matches!(refusal(&mut bench), Error::UnreadableRecords(_)));
        bench.config.recovery = Some(Recovery::Salvage);
        bench.start(true)?;
    }
    Ok(())
}
