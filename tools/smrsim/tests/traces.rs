// SPDX-License-Identifier: GPL-2.0

//! The flags that say how to read a trace, and what a replay says of it.

use std::io::Write;
use std::process::Command;

/// DiskSim's columns, in bytes.
const TRACE: &str = "0 0 1048576 4096 0\n3 0 2097152 8192 0\n4 1 1048576 4096 1\n";

/// Whether the replay succeeded, and its standard output and error.
fn replay(flags: &str) -> (bool, String, String) {
    let mut trace = tempfile::NamedTempFile::new().unwrap();
    trace.write_all(TRACE.as_bytes()).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_smrsim"))
        .arg("replay")
        .arg(trace.path())
        .args("--conventional 4 --sequential 400".split(' '))
        .args(flags.split(' '))
        .output()
        .unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    (output.status.success(), out, error)
}

#[test]
fn a_doubt_stops_the_replay_and_names_its_flag() {
    let (succeeded, out, error) = replay("--format disksim");
    assert!(!succeeded && out.is_empty());
    assert!(
        error.contains("--units bytes or --units sectors"),
        "{error}"
    );
}

#[test]
fn a_replay_first_says_what_it_read_and_keeps_that_out_of_the_json() {
    let (succeeded, out, error) = replay("--units bytes --time-unit s --json");
    assert!(succeeded, "{error}");
    assert_eq!(
        Vec::from_iter(error.lines().take(2)),
        [
            "3 requests, read as disksim (in bytes, times in s): 4096 bytes read, 12288 bytes \
             written; spans 1074794496 bytes (1.0 GiB) and 4.0 s",
            "smrsim: the trace's 2 devices lie end to end; --device picks one"
        ]
    );
    let figures: serde_json::Value = serde_json::from_str(&out).unwrap();
    assert_eq!(figures["host_written_bytes"], 12288);
}
