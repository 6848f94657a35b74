// SPDX-License-Identifier: GPL-2.0

//! With `adaptive`, writers slow down and never stop: no request waits 5 s of modelled time.
//!
//! The drives have the zones, the speed and the share of log of real ones, but far fewer zones. A
//! merge thus takes as long, and frees as little.

mod desk;

use desk::{number, Desk};

const LONGEST_MS: f64 = 5000.0;

fn never_stalls(drive: &str, sizes: &[&str]) {
    for size in sizes {
        for skew in [
            "uniform",
            "zipf --theta 0.6",
            "zipf --theta 0.9 --cluster 64m",
        ] {
            let work = format!("{drive} --size {size} --workload {skew}");
            let steady = "--layout adaptive --no-drain --steady-state --turnovers 2";
            let run = &Desk::with("").json(&format!("{steady} {work}"))[0];
            let longest = number(run, "latency_ms/max");
            println!("{work}: {longest} ms");
            assert!(number(run, "cleaning_cycles") > 0.0, "{work}: no merge");
            assert!(longest <= LONGEST_MS, "{work}: one waited {longest} ms");
        }
    }
}

const SIZES: [&str; 5] = ["4k", "64k", "256k", "1m", "4m"];

#[test]
fn a_log_in_a_hundredth_of_the_drive() {
    never_stalls("--drive hc680 --conventional 6 --sequential 594", &SIZES);
}

#[test]
fn a_log_in_sequential_zones() {
    never_stalls("--drive hc670 --sequential 1200", &SIZES);
}

/// Here each write of 4 MiB takes a merge of its own, and that alone takes 5 s.
#[test]
fn a_slow_drive_with_a_log_in_a_five_hundredth() {
    never_stalls(
        "--drive st8000 --conventional 2 --sequential 930",
        &SIZES[..4],
    );
}

#[test]
fn a_map_that_fills_before_the_log() {
    let drive = "--drive hc620 --conventional 6 --sequential 594 -o map_size=1m";
    never_stalls(drive, &["4k", "16k"]);
}

/// Each of these takes a merge of its own, and should not have to wait for a second.
#[test]
fn long_writes_do_not_use_up_the_room_of_a_small_log() {
    let run = &Desk::with("").json(
        "--layout adaptive --no-drain --steady-state --turnovers 2 --timing queued \
         --drive hc680 --conventional 6 --sequential 594 --workload uniform --size 16m",
    )[0];
    assert!(number(run, "latency_ms/max") < 7000.0, "{run}");
}
