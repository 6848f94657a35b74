// SPDX-License-Identifier: GPL-2.0

//! `smrsim replay`, against figures that can be worked out by hand.

use serde_json::Value;
use std::fs;
use std::process::Command;
use tempfile::TempDir;

/// 100 GiB, with 1 GiB of conventional zones.
const SMALL: &str = "--conventional 4 --sequential 400";

struct Desk(TempDir);

impl Desk {
    fn with(trace: &str) -> Self {
        let desk = Self(TempDir::new().unwrap());
        fs::write(desk.0.path().join("trace"), trace).unwrap();
        desk
    }

    fn run(&self, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_smrsim"));
        command.arg("replay").args(arguments.split_whitespace());
        let output = command.current_dir(self.0.path()).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        output
            .status
            .success()
            .then(|| text(output.stdout))
            .ok_or(text(output.stderr))
    }

    fn json(&self, arguments: &str) -> Vec<Value> {
        let lines = self.run(&format!("{arguments} --json")).unwrap();
        lines
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

fn synthetic(arguments: &str) -> Vec<Value> {
    Desk::with("").json(&format!("{SMALL} --workload {arguments}"))
}

fn number(run: &Value, key: &str) -> f64 {
    run.pointer(&format!("/{key}"))
        .and_then(Value::as_f64)
        .expect(key)
}

#[track_caller]
fn near(run: &Value, key: &str, expected: f64, within: f64) {
    let found = number(run, key);
    assert!(
        (found / expected - 1.0).abs() <= within,
        "{key} is {found}, not {expected}"
    );
}

#[test]
fn a_promotion_a_hit_and_a_read_cost_what_the_model_says() {
    let desk = Desk::with("0 0 1000008 8 0\n1 0 1000016 8 0\n2 0 2000000 8 1\n");
    let run = &desk.json("trace --drive hc620")[0];
    assert_eq!(run["layout"], "mucache");
    for (key, expected) in [
        ("requests", 3.0),
        ("promotions", 1.0),
        ("write_hit_ratio", 0.5),
        ("footprint_bytes", 262_144.0),
        // The bucket and the host's block are read; it, its header and the hit are written.
        ("io_amplification", (256.0 + 4.0 + 260.0 + 4.0) / 12.0),
        ("write_overloading", (2.0 + 2.0 - 1.0) / 2.0),
    ] {
        near(run, key, expected, 1e-12);
    }
    assert_eq!(run["cleaning_cycles"], 0);
    let seek = |sectors: f64| 4.47e-3 + 14.5e-3 * (sectors / (52_156.0 * 524_288.0)).sqrt();
    let conventional = 2.0 * seek(1e6) + 3.0 * 4096.0 / 233e6;
    near(run, "conventional_seconds", conventional, 1e-3);
    // Three seeks between the cache and the homes behind it, and one within the cache.
    let seconds = 3.0 * seek(525.0 * 524_288.0) + seek(500.0) + 524.0 * 1024.0 / 232e6;
    near(run, "slowdown", seconds / conventional, 0.01);
    assert!(number(run, "slowdown_drained") * conventional > 2.0 * 268e6 / 233e6);
}

#[test]
fn each_layout_unit_and_cache_gets_a_line() {
    let runs = synthetic(
        "zipf --requests 2000 --layout mucache,ERegion --unit 64k,1m --cache-size 512m,768m",
    );
    let key = |run: &Value| {
        (
            number(run, "cache_bytes") as u64 >> 20,
            number(run, "unit_bytes") as u64 >> 10,
        )
    };
    let expected = [(512, 64), (768, 64), (512, 1024), (768, 1024)].repeat(2);
    assert_eq!(runs.iter().map(key).collect::<Vec<_>>(), expected);
    assert_eq!(runs[4]["layout"], "eregion");
    assert!(number(&runs[0], "write_hit_ratio") > 0.1);
    assert!(number(&runs[4], "slowdown") < 0.1);
}

#[test]
fn a_sequential_overwrite_runs_at_nearly_the_disk_s_rate() {
    for run in synthetic("sequential --streams 4 --requests 40000 --layout mucache,eregion,sblock")
    {
        assert!(number(&run, "io_amplification") < 1.05, "{run}");
    }
    near(
        &Desk::with("").json("--workload sequential --requests 100000")[0],
        "slowdown",
        1.0,
        0.05,
    );
}

#[test]
fn in_steady_state_reads_and_hits_wait_for_one_chunk_of_cleaning() {
    let run = &synthetic("mixed --steady-state")[0];
    assert!(
        number(run, "turnovers") >= 3.0 && number(run, "cleaning_cycles") > 100.0,
        "{run}"
    );
    assert!(
        number(run, "steady_slowdown") > number(run, "slowdown"),
        "{run}"
    );
    assert!(number(run, "cleaning_latency_ms/p99") < 100.0, "{run}");
    assert!(number(run, "cleaning_latency_ms/max") < 1000.0, "{run}");
}

#[test]
fn in_steady_state_a_trace_is_repeated_at_new_offsets() {
    let lines = (0..512).map(|bucket| format!("0 0 {} 8 0", bucket * 1024 + 1));
    let trace = lines.collect::<Vec<_>>().join("\n");
    let run = &Desk::with(&trace).json(&format!("trace {SMALL} --steady-state"))[0];
    assert_eq!(run["write_hit_ratio"], 0.0);
    near(
        run,
        "promotions",
        3.0 * number(run, "cache_bytes") / 262_144.0,
        0.03,
    );
}

#[test]
fn a_report_is_one_page_that_needs_no_other() {
    let desk = Desk::with("0 0 8 8 0\n1 0 99992 8 0\n");
    let table = desk
        .run(&format!(
            "trace {SMALL} --layout mucache,sblock --report r.html"
        ))
        .unwrap();
    assert!(
        table.starts_with("layout ") && table.lines().count() == 3,
        "{table}"
    );
    let page = fs::read_to_string(desk.0.path().join("r.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 7);
    assert!(["src=", "href=", "NaN"]
        .iter()
        .all(|word| !page.contains(word)));
}

#[test]
fn mistakes_are_named() {
    let desk = Desk::with("0 0 8 8 0\n1 0 999999999 8 0\n");
    for (arguments, message) in [
        ("trace", "line 2 of the trace reaches sector 1000000007"),
        ("nothing", "cannot read the trace nothing"),
        ("trace --report trace", "would overwrite the trace"),
        ("trace --unit 3k", "'3k'"),
        ("trace -o sets=2", "unknown option 'sets' for mucache"),
        ("trace --workload zipf", "cannot be used with"),
        ("--workload uniform --cache-size 5g", "too small"),
        ("--workload uniform --span 200g", "--span is"),
        ("--workload uniform --size 0", "do not fit"),
    ] {
        let error = desk.run(&format!("{arguments} {SMALL}")).unwrap_err();
        assert!(error.contains(message), "{arguments}: {error}");
    }
}
