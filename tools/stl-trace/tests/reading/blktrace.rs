// SPDX-License-Identifier: GPL-2.0

//! blktrace's binary files.

use crate::*;
use std::fs;
use tempfile::TempDir;

// Events, with their categories.
const QUEUE: u64 = 1 | (1 << 20);
const MERGE: u64 = 2 | (1 << 20);
const ISSUE: u64 = 7 | (1 << 22);
const COMPLETE: u64 = 8 | (1 << 23);
const INSERT: u64 = 12 | (1 << 20);
const REMAP: u64 = 15 | (1 << 20);
/// It has the number of [`QUEUE`].
const CLOCK_NOTE: u64 = 1 | (1 << 26);
const CGROUP: u64 = 1 << 8;
// Further categories.
const READ: u64 = 1 << 16;
const WRITE: u64 = 1 << 17;
const PREFLUSH: u64 = 1 << 18;
const PASSED_THROUGH: u64 = 1 << 25;
const DISCARD: u64 = 1 << 29;
const FUA: u64 = 1 << 31;
const ZONE_APPEND: u64 = 1 << 32;
const ZONE_RESET: u64 = 1 << 33;
const WRITE_ZEROES: u64 = 1 << 38;

/// The time, the action, the sector, the bytes and the length of the payload.
type Event = (u64, u64, u64, u64, u64);

fn encode(version: u64, big_endian: bool, events: &[Event]) -> Vec<u8> {
    let mut file = Vec::new();
    for &(time, action, sector, bytes, payload) in events {
        let head = [
            (0x6561_7400 | version, 4),
            (1, 4),
            (time, 8),
            (sector, 8),
            (bytes, 4),
        ];
        let middle = match version {
            8 => [(700, 4), (action, 8)],
            _ => [(action, 4), (700, 4)],
        };
        let tail = [((8 << 20) | 16, 4), (0, 4), (0, 2), (payload, 2)];
        for (value, size) in [&head[..], &middle, &tail].concat() {
            match big_endian {
                true => file.extend(&value.to_be_bytes()[8 - size..]),
                false => file.extend(&value.to_le_bytes()[..size]),
            }
        }
        file.extend(vec![0; if version == 8 { 12 } else { 0 }]);
        file.extend(vec![0xee; payload as usize]);
    }
    file
}

fn writes(times_and_sectors: &[(u64, u64)]) -> Vec<u8> {
    let event = |&(time, sector): &(u64, u64)| (time, QUEUE | WRITE, sector, 4096, 0);
    encode(
        7,
        false,
        &Vec::from_iter(times_and_sectors.iter().map(event)),
    )
}

fn open_among(files: &[(&str, Vec<u8>)], name: &str) -> Result<Trace, String> {
    let directory = TempDir::new().unwrap();
    for (name, bytes) in files {
        fs::write(directory.path().join(name), bytes).unwrap();
    }
    Trace::open(&directory.path().join(name), &Options::default())
        .map_err(|error| format!("{error:#}"))
}

#[test]
fn a_recording_of_queue_events_and_notes_is_read_in_any_version_and_byte_order() {
    let events = [
        (5, CLOCK_NOTE, 0, 0, 8),
        (100, REMAP | WRITE, 72, 4096, 16),
        (100, QUEUE | WRITE | CGROUP, 72, 4096, 8),
        (110, INSERT | WRITE, 72, 4096, 0),
        (200, QUEUE | READ, 800, 1024, 0),
        (210, MERGE | READ, 800, 1024, 0),
        (300, QUEUE | WRITE | PREFLUSH, 0, 0, 0),
        (400, QUEUE | WRITE | PREFLUSH | FUA, 8, 512, 0),
        (500, QUEUE | WRITE | DISCARD, 4096, 1 << 31, 0),
    ];
    let expected = [
        w(72, 8),
        r(800, 2),
        FLUSH,
        FLUSH,
        fua(8, 1),
        discard(4096, 1 << 22),
    ];
    for (version, big_endian) in [(7, false), (7, true), (8, false), (8, true)] {
        let file = encode(version, big_endian, &events);
        for trace in [open(&file), open(gzip(&file))] {
            assert_eq!(
                (trace.format(), requests(&trace)),
                (Format::Blktrace, expected.into())
            );
            assert_eq!(times(&trace), [0, 100, 200, 300, 300, 400]);
            assert_eq!(trace.notes(), [""; 0]);
        }
    }
}

#[test]
fn without_queue_events_those_of_issue_count() {
    let events = [
        (1, ISSUE | READ | PASSED_THROUGH, 0, 512, 6),
        (2, ISSUE | READ | PREFLUSH, 0, 0, 0),
        (3, COMPLETE | READ | PREFLUSH, 0, 0, 0),
        (4, ISSUE | WRITE | ZONE_APPEND, 1024, 4096, 0),
        (5, COMPLETE | WRITE | ZONE_APPEND, 1024, 4096, 0),
        (6, ISSUE | WRITE | ZONE_RESET, 1024, 0, 0),
        (7, ISSUE | WRITE | WRITE_ZEROES, 64, 8192, 0),
    ];
    let options = Options {
        device: Some("8:16".into()),
        ..Options::default()
    };
    let trace = open_with(encode(8, false, &events), &options).unwrap();
    assert_eq!(requests(&trace), [FLUSH, w(1024, 8), discard(64, 16)]);
    assert_eq!(trace.skipped(), 2);
}

#[test]
fn any_name_of_a_set_reads_all_of_it_in_the_order_of_time() {
    let files = [
        ("my.disk.blktrace.0", Vec::new()),
        ("my.disk.blktrace.1", writes(&[(20, 16), (50, 40)])),
        ("my.disk.blktrace.1.gz", gzip(writes(&[(20, 16), (50, 40)]))),
        ("my.disk.blktrace.2.gz", gzip(writes(&[(30, 24)]))),
        ("my.disk.blktrace.10", writes(&[(10, 8), (40, 32)])),
        ("my.blktrace.3", writes(&[(15, 999)])),
        ("my.disk.blktrace.txt", b"notes".into()),
    ];
    for name in [
        "",
        ".blktrace",
        ".blktrace.0",
        ".blktrace.1.gz",
        ".blktrace.10",
    ] {
        let trace = open_among(&files, &format!("my.disk{name}")).unwrap();
        assert_eq!(requests(&trace), [8, 16, 24, 32, 40].map(|it| w(it, 8)));
        assert_eq!(times(&trace), [0, 10, 20, 30, 40]);
        assert!(trace
            .furthest()
            .starts_with("record 2 in my.disk.blktrace.1"));
        noted(
            &trace,
            "the 4 files my.disk.blktrace.0 to my.disk.blktrace.10",
        );
    }
}

#[test]
fn a_file_of_the_set_s_bare_name_is_read_by_itself() {
    let files = [
        ("a", writes(&[(1, 8)])),
        ("a.blktrace.0", writes(&[(1, 16)])),
    ];
    assert_eq!(requests(&open_among(&files, "a").unwrap()), [w(8, 8)]);
}

#[test]
fn damage_is_named_by_file_and_record() {
    let two = writes(&[(1, 8), (2, 16)]);
    for (other, name, message) in [
        (
            two[..90].to_vec(),
            "a",
            "record 2 in a.blktrace.1: it is cut short",
        ),
        (
            [&two[..], &[9; 48]].concat(),
            "a",
            "record 3 in a.blktrace.1: it does not start as",
        ),
        (
            b"text".into(),
            "a",
            "a.blktrace.1 is named as one of blktrace's",
        ),
        (Vec::new(), "a.blktrace.7", "No such file"),
    ] {
        let files = [("a.blktrace.0", two.clone()), ("a.blktrace.1", other)];
        let error = open_among(&files, name).err().unwrap();
        assert!(error.contains(message), "{error}");
    }
    let note = encode(7, false, &[(1, CLOCK_NOTE, 0, 0, 8)]);
    refused(&note, "it holds no requests");
    refused(&note[..50], "record 1: it is cut short");
    refused(
        encode(6, false, &[(1, QUEUE, 0, 512, 0)]),
        "of version 6; expected 7 or 8",
    );
}

#[test]
fn a_time_that_wrapped_in_a_dump_is_not_the_end() {
    assert_eq!(
        times(&open(writes(&[(0, 8), (7, 16), (u64::MAX - 9, 24)]))),
        [0, 7, 7]
    );
}
