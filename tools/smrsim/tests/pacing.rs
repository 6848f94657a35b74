// SPDX-License-Identifier: GPL-2.0

//! With `adaptive`, writers slow down and never stop: no request waits 5 s of modelled time.
//!
//! The drives have the zones, the speed and the share of log of real ones, but far fewer zones. A
//! merge thus takes as long, and frees as little.

use serde_json::Value;
use std::process::Command;

const LONGEST_MS: f64 = 5000.0;

fn never_stalls(drive: &str, sizes: &[&str]) {
    for size in sizes {
        for skew in [
            "uniform",
            "zipf --theta 0.6",
            "zipf --theta 0.9 --cluster 64m",
        ] {
            let work = format!("{drive} --size {size} --workload {skew}");
            let output = Command::new(env!("CARGO_BIN_EXE_smrsim"))
                .args("replay --layout adaptive --json --steady-state --turnovers 2".split(' '))
                .args(work.split(' '))
                .output()
                .unwrap();
            assert!(output.status.success(), "{work}: {output:?}");
            let run: Value = serde_json::from_slice(&output.stdout).unwrap();
            let longest = run["latency_ms"]["max"].as_f64().unwrap();
            println!("{work}: {longest} ms");
            assert!(
                run["cleaning_cycles"].as_u64() > Some(0),
                "{work}: no merge"
            );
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
