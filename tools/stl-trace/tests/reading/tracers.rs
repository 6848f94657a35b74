// SPDX-License-Identifier: GPL-2.0

//! The text of ftrace, perf, blkparse and biosnoop.

use crate::*;

/// ftrace's lines for some events, given without `block_`.
fn ftrace(events: &[&str]) -> String {
    let line = |(at, event)| format!("  dd-700 [001] d..1. 52.{at:06}: block_{event} [dd]\n");
    events.iter().enumerate().map(line).collect()
}

#[test]
fn an_event_is_found_behind_any_tool_s_context() {
    for (line, timed) in [
        ("kworker/0:1H-97 [000] d... T: block_rq_issue: 8,0 W 0 () 72 + 8 [kworker/0:1H]", true),
        ("<...>-700 (    700) [003] ..... T: block_rq_issue: 259,0 W 4096 () 72 + 8 0x2,0,4 [a + b]", true),
        ("inst: dd-700 [000] T: block_rq_issue:       8,0 W 4096 () 72 + 8 [dd]", true),
        ("Web Content 700/701 [000] T: block:block_rq_issue: 8,0 W 4096 () 72 + 8 be,0,4 [Web Content]", true),
        ("dd 700 T:     1 block:block_rq_issue: 8,0 W 4096 () 72 + 8 [dd]", true),
        ("dd-700 [000] ..... T:   8,0    Q   W 72 + 8 [dd]", true),
        ("dd-700 [000] T: block_rq_issue: dev=8388608 sector=72 nr_sector=8 rwbs=W comm=dd", true),
        ("dd-7 [0] T: block_rq_issue: [FAILED] dev=0x800000 sector=0x48 nr_sector=0x8 rwbs=W", true),
        ("block_rq_issue: 8,0 W 4096 () 72 + 8 [dd]", false),
    ] {
        let file = ["4.250000", "4.750000"].map(|time| line.replace('T', time) + "\n").concat();
        gives(&file, Format::Ftrace, &[w(72, 8); 2]);
        assert_eq!(times(&open(file))[1], if timed { 500_000_000 } else { 0 });
    }
}

#[test]
fn each_of_the_kernel_s_flags_means_what_it_does_there() {
    for (flags, extent, expected) in [
        ("RAM", "72 + 8", &[r(72, 8)][..]),
        ("WSMU", "72 + 8", &[w(72, 8)]),
        ("WFS", "72 + 8", &[fua(72, 8)]),
        ("FWS", "72 + 8", &[FLUSH, w(72, 8)]),
        ("FWFSM", "72 + 8", &[FLUSH, fua(72, 8)]),
        ("FWS", "0 + 0", &[FLUSH]),
        ("FF", "18446744073709551615 + 0", &[FLUSH]),
        ("F", "0 + 0", &[FLUSH]),
        ("DS", "72 + 8", &[discard(72, 8)]),
        ("DE", "72 + 8", &[discard(72, 8)]),
        ("WZS", "72 + 8", &[discard(72, 8)]),
        ("ZAS", "72 + 8", &[w(72, 8)]),
        ("ZAF", "72 + 8", &[fua(72, 8)]),
        ("ZRS", "72 + 8", &[]),
        ("ZRAS", "72 + 8", &[]),
        ("ZFS", "72 + 0", &[]),
        ("ZO", "72 + 0", &[]),
        ("ZC", "72 + 0", &[]),
        ("N", "72 + 8", &[]),
        ("R", "0 + 0", &[]),
    ] {
        let event = format!("rq_issue: 8,0 {flags} 0 (12 00 00 00 24 00) {extent}");
        let parsed =
            format!("8,0 0 1 0.1 7 D R 1 + 1 [dd]\n8,0 0 2 0.2 7 D {flags} {extent} [dd]\n");
        for trace in [
            open(ftrace(&["rq_issue: 8,0 R 512 () 1 + 1", &event])),
            open(parsed),
        ] {
            assert_eq!(requests(&trace)[1..], *expected, "{flags}");
            assert_eq!(trace.skipped(), expected.is_empty().into(), "{flags}");
        }
    }
}

#[test]
fn appends_follow_each_other_until_their_zone_is_reset() {
    let append = "rq_issue: 8,0 ZA 4096 () 1024 + 8";
    let file = ftrace(&[
        append,
        append,
        "rq_issue: 8,0 ZR 0 () 1024 + 0",
        append,
        "rq_issue: 8,0 ZRA 0 () 0 + 0",
        append,
    ]);
    gives(
        &file,
        Format::Ftrace,
        &[1024, 1032, 1024, 1024].map(|it| w(it, 8)),
    );
}

#[test]
fn a_request_counts_once_whichever_events_were_on() {
    let life = [
        "bio_queue: 8,0 FWFS 72 + 8",
        "getrq: 8,0 FWFS 72 + 8",
        "rq_insert: 8,0 FF 0 () 0 + 0",
        "rq_issue: 8,0 FF 0 () 0 + 0",
        "rq_complete: 8,0 FF () 18446744073709551615 + 0",
        "rq_insert: 8,0 WFS 4096 () 72 + 8",
        "rq_issue: 8,0 WFS 4096 () 72 + 8",
        "rq_complete: 8,0 WFS () 72 + 8",
        "rq_complete: 8,0 WFS () 72 + 0",
    ];
    for enabled in 1..16 {
        let names = ["bio_queue", "rq_insert", "rq_issue", "rq_complete"];
        let is_on = |event: &&str| {
            (0..4).any(|bit| (enabled >> bit) & 1 == 1 && event.starts_with(names[bit]))
        };
        let file = ftrace(&Vec::from_iter(life.into_iter().filter(is_on)));
        gives(&file, Format::Ftrace, &[FLUSH, fua(72, 8)]);
    }
}

#[test]
fn a_requeued_request_counts_once() {
    let (issue, requeue) = (
        "rq_issue: 8,0 W 4096 () 72 + 8",
        "rq_requeue: 8,0 W () 72 + 8",
    );
    let complete = "rq_complete: 8,0 W () 72 + 8";
    gives(
        &ftrace(&[issue, requeue, issue, requeue, issue]),
        Format::Ftrace,
        &[w(72, 8)],
    );
    gives(
        &ftrace(&[issue, complete, requeue, issue]),
        Format::Ftrace,
        &[w(72, 8); 2],
    );
    let parsed = ["D", "R", "D"].map(|action| format!("8,0 0 1 0.1 7 {action} W 72 + 8 [dd]\n"));
    gives(&parsed.concat(), Format::Blkparse, &[w(72, 8)]);
}

#[test]
fn a_request_to_a_volume_counts_only_on_its_disk() {
    let (volume, disk) = ("bio_queue: 253,0 W 8 + 8", "bio_queue: 8,0 W 2056 + 8");
    for other in [
        "rq_issue: 8,0 W 4096 () 2056 + 8",
        "bio_remap: 8,0 W 2056 + 8 <- (253,0) 8",
    ] {
        let file = ftrace(&[volume, other, disk]);
        gives(&file, Format::Ftrace, &[w(2056, 8)]);
        noted(&open(&file), "the requests to 253,0 are left out");
        let options = Options {
            device: Some("253,0".into()),
            ..Options::default()
        };
        assert_eq!(read_with(file, &options).unwrap().1, [w(8, 8)]);
    }
}

#[test]
fn other_events_and_stacks_are_passed_over_and_losses_are_told() {
    let others = " <idle>-0 [000] d..2. 51.000001: sched_switch: prev_comm=swapper/0 prev_pid=0\n";
    let file = [
        "cpus=2\n",
        &others.repeat(300),
        &ftrace(&["rq_issue: 8,0 W 4096 () 72 + 8"]),
        " => submit_bio\n\tffffffff8140 submit_bio+0x1 ([kernel.kallsyms])\nCPU:1 [LOST 12 EVENTS]\nhello\n",
    ];
    let trace = open(file.concat());
    assert_eq!(requests(&trace), [w(72, 8)]);
    noted(
        &trace,
        "in 1 of the trace's lines the recorder says that it lost",
    );
    noted(&trace, "1 of the trace's lines are no events");
}

#[test]
fn a_damaged_event_is_refused() {
    for (event, message) in [
        (
            "rq_issue: dev=8388608 sector=72",
            "line 1: the event begins with \"dev=8388608\"",
        ),
        (
            "rq_issue: 8,0 X 4096 () 72 + 8",
            "line 1: the flags are \"X\"",
        ),
        (
            "rq_issue: 8,0 W 4096 () 7e2 + 8",
            "line 1: sector is \"7e2\"",
        ),
        (
            "rq_issue: 8,0 W 4096 ()",
            "line 1: expected SECTOR + LENGTH",
        ),
    ] {
        refused(ftrace(&[event]), message);
    }
    refused(
        "dd-7 [0] 1.5: block_rq_issue: 8,0 W 65536 () 72 + 1",
        "line 1: expected SECTOR",
    );
    let damaged = "0 WS 72 + 8 [dd]\n";
    refused(
        format!("{damaged}{}", ftrace(&["rq_issue: 8,0 W 0 () 8 + 8"])),
        "line 1: it is",
    );
    refused(
        format!("{damaged}8,0 0 1 0.1 7 Q W 8 + 8 [dd]\n"),
        "line 1: it is",
    );
    refused(b"PERFILE2\0\0", "perf script");
    refused(b"\x17\x08\x44tracing6\0", "trace-cmd report");
}

#[test]
fn biosnoop_is_read_with_any_of_its_columns() {
    for (header, after) in [
        ("LAT(ms)", "0.50"),
        ("QUE(ms) LAT(ms)", "0.01 0.50"),
        ("P LAT(ms)", "R 0.50"),
    ] {
        let rows = format!(
            "0.000000000 ? 0 vda W 72 4096 {after}\n0.001 a R 1 b 700 vda R 800 512 {after}\n0.002  0 vda W 8 512 {after}\n"
        );
        let header = format!("TIME(s) COMM PID DISK T SECTOR BYTES {header}\n");
        for file in [header + &rows, rows] {
            gives(&file, Format::Biosnoop, &[w(72, 8), r(800, 1), w(8, 1)]);
        }
    }
}

#[test]
fn biosnoop_s_flushes_are_kept_and_its_commands_left_out() {
    let trace = open(
        "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)
0.1 jbd2 3 sda FF -1 0 1.0
0.2 jbd2 3 sda WFSM 72 4096 1.0
0.3 smartd 4 sda R 18446744073709551615 512 1.0
0.3 kworker 4  R 0 8 1.0
Possibly lost 3 samples
0.4 sync 5 sda W 0 0 1.0
0.5 fstrim 6 sda DS 800 1048576 1.0
",
    );
    assert_eq!(
        requests(&trace),
        [FLUSH, fua(72, 8), FLUSH, discard(800, 2048)]
    );
    assert_eq!(trace.skipped(), 2);
    noted(&trace, "lost events");
}
