// SPDX-License-Identifier: GPL-2.0

//! `smrsim replay`, against figures that can be worked out by hand.

mod desk;

use desk::{number, Desk};
use serde_json::Value;
use std::fs;

/// 100 GiB, with 1 GiB of conventional zones.
const SMALL: &str = "--conventional 4 --sequential 400";

fn synthetic(arguments: &str) -> Vec<Value> {
    Desk::with("").json(&format!("{SMALL} --workload {arguments}"))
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
fn a_stream_of_short_writes_moves_only_its_own_bytes() {
    for size in ["12k", "128k", "512k --depth 8"] {
        let work = format!("sequential --size {size} --requests 20000 --no-drain");
        for run in synthetic(&format!("{work} --layout sblock,caveat,strict-append")) {
            assert!(number(&run, "io_amplification") < 1.1, "{run}");
        }
    }
}

#[test]
fn a_drive_that_stops_to_clean_holds_a_request_for_a_whole_merge() {
    let work = "uniform --layout eregion -o map_size=1m --steady-state --turnovers 2 --no-drain";
    let goes_on = &synthetic(work)[0];
    let stops = &synthetic(&format!("{work} --stop-to-clean"))[0];
    // A write costs no seek unless it shares the head with a merge.
    assert!(number(goes_on, "latency_ms/p90") > 4.0, "{goes_on}");
    assert!(number(stops, "latency_ms/p99") < 1.0, "{stops}");
    // A merge reads a zone and writes it, at 233 MB/s or less.
    assert!(number(stops, "latency_ms/p999") > 2000.0, "{stops}");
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
        ("trace --timing fast", "possible values: simple, queued"),
        ("trace --idle -1", "expected a number of seconds"),
        ("trace --idle 1e30", "expected a number of seconds"),
        ("trace -o cache_dev=/dev/sdc", "give --cache-dev SIZE"),
        ("--workload uniform --timestamps", "cannot be used with"),
        ("--workload uniform --size 0", "do not fit"),
    ] {
        let error = desk.run(&format!("{arguments} {SMALL}")).unwrap_err();
        assert!(error.contains(message), "{arguments}: {error}");
    }
}

/// 200 appends of 4 KiB, `gap` seconds apart, as blkparse prints requests with these flags.
fn appends(flags: &str, gap: f64) -> Desk {
    let line = |index: u32| {
        let (time, sector) = (f64::from(index) * gap, 1_000_000 + 8 * index);
        format!("8,0 0 {index} {time:.9} 7 Q {flags} {sector} + 8 [app]\n")
    };
    Desk::with(&(0..200).map(line).collect::<String>())
}

#[test]
fn the_output_names_the_model() {
    let desk = appends("W", 1.0);
    for (flag, model) in [("", "simple"), ("--timing queued", "queued")] {
        let arguments = format!("trace {SMALL} {flag}");
        assert_eq!(desk.json(&arguments)[0]["timing"], model);
        assert!(desk.run(&arguments).unwrap().contains(model));
    }
}

#[test]
fn both_disks_are_timed_by_the_chosen_model() {
    let reads = "uniform --reads 100 --requests 3000 --layout adaptive --depth 16";
    let simple = &synthetic(reads)[0];
    let queued = &synthetic(&format!("{reads} --timing queued"))[0];
    for key in ["seconds", "conventional_seconds"] {
        near(queued, key, number(simple, key) * 85.0 / 180.0, 0.1);
    }
}

#[test]
fn a_replay_lasts_until_the_write_cache_is_empty() {
    let run = &appends("W", 1.0).json(&format!("trace {SMALL} --timing queued"))[0];
    assert_eq!(run["conventional_latency_ms"]["max"], 0.0);
    assert!((3.5e-3..0.02).contains(&number(run, "conventional_seconds")));
    assert!(number(run, "seconds") > 3.5e-3);
}

#[test]
fn flushes_and_fua_in_a_trace_cost_a_turn_each() {
    for flags in ["FW", "WF"] {
        let arguments = format!("trace {SMALL} --timing queued --layout adaptive,mucache");
        for run in appends(flags, 1.0).json(&arguments) {
            near(&run, "conventional_seconds", 200.0 * 8.33e-3, 0.02);
            assert!(number(&run, "slowdown") > 0.95, "{flags}: {run}");
        }
    }
}

#[test]
fn at_its_own_times_a_trace_leaves_the_disk_mostly_idle() {
    for timing in ["simple", "queued"] {
        let arguments = format!("trace {SMALL} --timestamps --timing {timing}");
        let run = &appends("R", 0.5).json(&arguments)[0];
        near(run, "seconds", 99.5, 1e-3);
        near(run, "conventional_seconds", 99.5, 1e-3);
        for key in ["busy", "conventional_busy"] {
            near(run, key, (200.0 * 4096.0 / 233e6 + 8e-3) / 99.5, 0.6);
        }
        near(run, "latency_ms/p50", 0.017, 0.1);
    }
}

#[test]
fn a_request_that_finds_the_queue_full_counts_its_wait() {
    let arguments = format!("trace {SMALL} --timestamps --timing queued --depth 1");
    let run = &appends("WF", 1e-3).json(&arguments)[0];
    near(
        run,
        "conventional_latency_ms/max",
        200.0 * (8.35 - 1.0),
        0.02,
    );
    near(run, "conventional_busy", 1.0, 1e-6);
    assert!(number(run, "latency_ms/max") > 1400.0, "{run}");
}

#[test]
fn a_rest_lets_the_engine_clean_and_is_counted_apart() {
    let work = "uniform --size 64k --span 1g --requests 16000 --read-back 1g --timing queued \
                --layout eregion";
    let hurried = &synthetic(work)[0];
    let rested = &synthetic(&format!("{work} --idle 600"))[0];
    for key in ["seconds", "disk_written_bytes", "background_written_bytes"] {
        assert_eq!(hurried[key], rested[key]);
    }
    assert!(hurried["idle"].is_null());
    assert_eq!(rested["idle"]["seconds"], 600.0);
    assert!(
        number(rested, "idle/written_bytes") >= 256.0 * 1048576.0,
        "{rested}"
    );
    assert!(number(rested, "idle/busy_seconds") <= number(rested, "idle/quiet_after_seconds"));
    assert!(
        number(rested, "idle/quiet_after_seconds") < 100.0,
        "{rested}"
    );
    assert!(number(rested, "read_back_ratio") > number(hurried, "read_back_ratio"));
}

#[test]
fn what_cleaning_moves_is_counted_apart() {
    let work = "uniform --size 1m --layout adaptive --timing queued --no-drain";
    let fresh = &synthetic(&format!("{work} --requests 100"))[0];
    assert_eq!(fresh["background_written_bytes"], 0);
    assert!(fresh["slowdown_drained"].is_null());

    let aged = &synthetic(&format!("{work} --steady-state"))[0];
    assert!((10.0..10.5).contains(&number(aged, "turnovers")), "{aged}");
    assert_eq!(aged["background_read_bytes"], aged["disk_read_bytes"]);
    let own = number(aged, "disk_written_bytes") - number(aged, "background_written_bytes");
    near(aged, "host_written_bytes", own, 0.05);
}

#[test]
fn with_a_cache_device_small_writes_leave_the_disk_alone() {
    let run =
        &synthetic("uniform --requests 2000 --layout adaptive --timing queued --cache-dev 8g")[0];
    assert_eq!(run["disk_written_bytes"], 0);
    assert!(number(run, "cache_dev_written_bytes") >= 2000.0 * 4096.0);
    assert!(number(run, "seconds") > 2000.0 * 20e-6 && number(run, "slowdown") < 0.05);
}

#[test]
fn threads_change_nothing() {
    let desk = appends("W", 1.0);
    let arguments = format!("trace {SMALL} --layout adaptive,mucache,eregion --unit 64k,1m");
    let [one, many] = [1, 6].map(|count| desk.json(&format!("{arguments} --threads {count}")));
    assert!(one.len() == 6 && one == many);
}

#[test]
fn a_trace_can_be_timed_on_the_drive_alone() {
    let desk = appends("WF", 1.0);
    let said = desk.command("time", "trace --timing queued").unwrap();
    let cost: Value = serde_json::from_str(&said).unwrap();
    near(&cost, "seconds", 200.0 * 8.33e-3, 0.02);
    assert_eq!(cost["disk_written_bytes"], 200 * 4096);
    let error = desk.command("time", "trace --conventional 0 --sequential 1");
    assert!(error.unwrap_err().contains("choose a larger drive"));
}

#[test]
fn the_profile_accounts_for_all_time_and_bytes() {
    let work = "uniform --size 1m --layout adaptive --timing queued --steady-state --turnovers 3";
    let run = &synthetic(&format!("{work} --no-drain"))[0];
    let sum = |unit: &str| -> f64 {
        let parts = ["host", "merges", "compaction", "journal"].iter();
        parts
            .map(|it| number(run, &format!("profile/{it}/{unit}")))
            .sum()
    };
    // The cleaner's last job may not have ended.
    let moved = number(run, "disk_read_bytes") + number(run, "disk_written_bytes");
    assert!((0.99..=1.0).contains(&(sum("bytes") / moved)), "{run}");
    assert!(
        (0.99..=1.0).contains(&(sum("seconds") / number(run, "seconds"))),
        "{run}"
    );

    let steady = |key: &str| number(run, &format!("steady_profile/{key}"));
    let mebibytes_each = steady("merges/bytes") / steady("cleaning_cycles") / f64::from(1 << 20);
    assert!((505.0..520.0).contains(&mebibytes_each), "{run}");
    assert!(steady("compaction/bytes") > 0.0, "{run}");
}
