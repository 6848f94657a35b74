// SPDX-License-Identifier: GPL-2.0

//! Many streams on a full drive: what they move, and that each gets its turn.

mod desk;

use desk::{number, Desk};

#[test]
fn streams_bypass_the_log_and_none_is_starved() {
    for work in [
        "--layout adaptive --streams 20 --requests 60000",
        "--layout adaptive --streams 48 --requests 60000",
        "--layout adaptive --streams 48 --requests 15000 --size 4m --timing queued",
        "--layout eregion --streams 20 --requests 60000",
    ] {
        let streams = "--workload sequential --depth 8 --no-drain";
        let run = &Desk::with("").json(&format!("{streams} {work}"))[0];
        let [moved, longest] = ["io_amplification", "latency_ms/max"].map(|key| number(run, key));
        assert!(moved < 1.25, "{work}: {moved} bytes moved for each");
        assert!(longest < 3000.0, "{work}: one waited {longest} ms");
    }
}

/// As XFS writes five large files: it begins in each of its four groups, goes on in each, and
/// writes their headers last. That is more than the six fronts of this drive can follow.
#[test]
fn a_file_systems_groups_take_turns_with_too_few_fronts() {
    const ZONE: f64 = 32768.0;
    let begun = [(0.006, 3.5), (28.003, 31.5), (60.003, 63.5), (84.003, 87.5)];
    let continued = [(3.5, 14.17), (31.5, 42.62), (63.5, 75.08), (87.5, 99.54)];
    let last = [(14.17, 27.46), (42.62, 45.32)];
    let headers = [0.0, 28.0, 56.0, 84.0].map(|at| (at, at + 0.001));
    let sector = |zones: f64| (zones * ZONE) as u64 / 8 * 8;
    let line = |&(from, to)| format!("0 0 {} {} 0\n", sector(from), sector(to) - sector(from));
    let writes = [&begun[..], &continued, &last, &headers].concat();
    let desk = Desk::with(&writes.iter().map(line).collect::<String>());
    for depth in [1, 2, 4, 10] {
        let run = &desk.json(&format!(
            "trace --format disksim --units sectors --layout adaptive --depth {depth} \
             --zone-size 16m --conventional 8 --sequential 120"
        ))[0];
        let moved = number(run, "io_amplification_drained");
        assert!(
            moved < 1.15,
            "at depth {depth}: {moved} bytes moved for each"
        );
    }
}
