// SPDX-License-Identifier: GPL-2.0

//! When requests were made.

use crate::*;
use stl_trace::TimeUnit;

/// DiskSim's columns, with these milliseconds.
fn at(times: &[&str]) -> String {
    String::from_iter(times.iter().map(|time| format!("{time};0;72;8;0\n")))
}

#[track_caller]
fn timeless(file: &str, why: &str) {
    let trace = open(file);
    let error = format!("{:#}", trace.duration().unwrap_err());
    assert!(error.contains(why), "{error}");
    assert!(times(&trace).iter().all(|&time| time == 0));
}

#[test]
fn times_count_from_the_first_and_never_decrease() {
    let trace = open(at(&["5", "4.5", "7", "6", "7,25", "8000e-3"]));
    assert_eq!(
        times(&trace),
        [0, 0, 2_000_000, 2_000_000, 2_250_000, 3_000_000]
    );
}

#[test]
fn the_flag_overrides_a_format_s_unit() {
    let options = Options {
        time_unit: Some(TimeUnit::Microseconds),
        ..Options::default()
    };
    let ticks = "a-1 [0] 5: block_rq_issue: 8,0 W 0 () 8 + 8 [a]\na-1 [0] 7: block_rq_issue: 8,0 W 0 () 8 + 8 [a]\n";
    for file in [&at(&["5", "7"]), ticks] {
        assert_eq!(times(&open_with(file, &options).unwrap()), [0, 2000]);
    }
    timeless(ticks, "say its unit with --time-unit");
}

#[test]
fn a_trace_without_usable_times_is_read_and_says_why() {
    timeless(
        &at(&["1", "1.28166E+17"]),
        "the time of line 2 is \"1.28166E+17\"",
    );
    timeless(&at(&["", "2"]), "the time of line 1 is \"\"");
    timeless(&at(&["12:00:01"]), "the time of line 1 is \"12:00:01\"");
    timeless(&at(&["3", "3"]), "all its times are equal");
    timeless(
        &at(&["0", "9000", "0", "9000"]),
        "goes back by 9.0 s at line 3",
    );
    timeless(
        &at(&["0", "1", "1600000000000"]),
        "leaps by years at line 3",
    );
    timeless("op,size,lbn\n2a,512,1\n", "it records no times");
}

#[test]
fn only_the_requests_that_count_give_times() {
    let file = "50000 1 8 8 0\n50002 1 8 8 0\n3 2 8 8 0\n4 2 8 8 0\n#N/A 3 8 8 0\n";
    let options = Options {
        device: Some("2".into()),
        ..Options::default()
    };
    assert_eq!(times(&open_with(file, &options).unwrap()), [0, 1_000_000]);
}

#[test]
fn fio_s_waits_add_up() {
    let file = "fio version 2 iolog\nf write 0 512\nf wait 300 0\nf wait 200 0\nf write 0 512\nf sync 0 0\n";
    assert_eq!(times(&open(file)), [0, 500_000, 500_000]);
}

#[test]
fn a_time_that_wrapped_in_blkparse_is_not_the_end() {
    let lines = ["0.0", "2.0", "1266874889.708658509"]
        .map(|time| format!("8,0 0 1 {time} 7 Q W 8 + 8 [a]\n"));
    assert_eq!(
        times(&open(lines.concat())),
        [0, 2_000_000_000, 2_000_000_000]
    );
}
