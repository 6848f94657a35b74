// SPDX-License-Identifier: GPL-2.0

//! One small trace, in every format and saved in many ways.

use crate::{gzip, read, read_with, refused};
use stl_trace::{Format, Op, Options, Request, MAX_LINE_BYTES};

const EXPECTED: [Request; 2] = [
    Request::new(Op::Write, 70_000, 2),
    Request::new(Op::Read, 80_000, 8),
];
const MSR: &str = "128166481075232275,web,1,Write,35840000,1024,948\n128166481075232718,web,1,Read,40960000,4096,944\n";
const CLOUDPHYSICS: &str = "version,time,op,size,lbn\n1,10,2a,1024,70000\n1,11,28,4096,80000\n";
const SPC: &str = "0,70000,1024,w,0.000000\n0,80000,4096,R,0.026214,extra\n";
const DISKSIM: &str = "2333.081 0 70000 2 0\n2346.188 0 80000 8 1\n";
const BLKPARSE: &str = "  8,16   3  1  0.000011950  3645  I  WS 70000 + 2 [java]
  8,16   3  2  0.000026421  3645  D  WS 70000 + 2 [java]
  8,16   3  0  0.000026500     0  m   N cfq3645 dispatched a request
  8,16   3  3  0.001795683  3557  C  WS 70000 + 2 [0]
  8,16   2  4  0.002036907  3643  D  RA 80000 + 8 [Web Content]
CPU0 (8,16):
 Reads Queued:           0,        0KiB	 Writes Queued:           0,        0KiB
";
const FIO2: &str = "fio version 2 iolog\n/dev/sdb add\n/dev/sdb open\n/dev/sdb write 35840000 1024\n/dev/sdb wait 100 0\n/dev/sdb read 40960000 4096\n/dev/sdb close\n";
const FIO3: &str =
    "fio version 3 iolog\n1 f add\n2 f write 35840000 1024\n3 f read 40960000 4096\n";
const ALIBABA: &str = "7,W,35840000,1024,1577808000000626\n7,R,40960000,4096,1577808000001626\n";
const TENCENT: &str = "1538323199,70000,2,1,12\n1538323201,80000,8,0,12\n";
const SYSTOR: &str = "Timestamp,Response,IOType,LUN,Offset,Size\n1455592568.25,0.0004,W,2,35840000,1024\n1455592568.75,,R,2,40960000,4096\n";
const BLKREPLAY: &str = "   0.000000000 ;   70000 ;  2 ; W ; 0.0 ; 0.0\n   0.250000000 ;   80000 ;  8 ; RA ; 0.0 ; 0.0\n";
const FIU: &str = "89968195792462 20782 gzip 70000 2 W 6 0 56f11b71\n89968195892462 311 Web Content 80000 8 R 6 0 0a2b6458\n";
const BIOSNOOP: &str = "TIME(s)     COMM           PID     DISK      T SECTOR     BYTES  LAT(ms)
0.000000    jbd2/sda1-8    301     sda       W 70000      1024      0.74
0.125000    Web Content    4410    sda       R 80000      4096      8.01
";
const FTRACE: &str = "# tracer: nop
   dd-700   [000] ..... 10.000001: block_rq_issue: 8,0 WS 1024 () 70000 + 2 be,0,4 [dd]
   <idle>-0 [001] d.h1. 10.000050: block_rq_complete: 8,0 WS () 70000 + 2 be,0,4 [0]
   Web Content-9 [000] ..... 10.500001: block_rq_issue: 8,0 RA 4096 () 80000 + 8 none,0,0 [Web Content]
";
/// The tables with no spaces in their fields come first.
const TEXTS: [(Format, &str); 14] = [
    (Format::Msr, MSR),
    (Format::CloudPhysics, CLOUDPHYSICS),
    (Format::Spc, SPC),
    (Format::DiskSim, DISKSIM),
    (Format::Alibaba, ALIBABA),
    (Format::Tencent, TENCENT),
    (Format::Systor, SYSTOR),
    (Format::Blkreplay, BLKREPLAY),
    (Format::Fiu, FIU),
    (Format::Biosnoop, BIOSNOOP),
    (Format::Ftrace, FTRACE),
    (Format::Blkparse, BLKPARSE),
    (Format::Fio, FIO2),
    (Format::Fio, FIO3),
];

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// Each record's time is its sector.
fn vscsi(version: u8, records: &[(u8, u32, u64)]) -> Vec<u8> {
    let record = |&(op, bytes, sector): &(u8, u32, u64)| {
        let (command, bytes, sector) = (
            [op, 0, 0, version],
            bytes.to_le_bytes(),
            sector.to_le_bytes(),
        );
        match version {
            1 => [&[9; 4][..], &bytes, &[1; 4], &command, &sector, &sector].concat(),
            _ => [
                &command[..],
                &[9; 4],
                &bytes,
                &[1; 4],
                &sector,
                &sector,
                &[7; 8],
            ]
            .concat(),
        }
    };
    records.iter().flat_map(record).collect()
}

#[test]
fn every_format_reads_the_same_however_it_was_saved() {
    for (format, text) in TEXTS {
        let marked = format!("\u{feff}{text}");
        for file in [
            text.into(),
            text.trim_end().into(),
            gzip(text),
            gzip(utf16(&marked, u16::to_le_bytes)),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            marked.clone().into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.replace('\n', " \n\n# a remark\n,,,\n").into(),
            text.replace(' ', "\t").into(),
            text.to_uppercase().into(),
            text.to_lowercase().into(),
            format!("Disk 3, traced on 2024-05-06\n\n{text}").into(),
            [b"Caf\xe9\n", text.as_bytes()].concat(),
        ] {
            assert_eq!(
                read(&file),
                Ok((format, EXPECTED.into())),
                "{:?}",
                String::from_utf8_lossy(&file)
            );
        }
        let joined = read(format!("{marked}{marked}"));
        assert_eq!(joined, Ok((format, EXPECTED.repeat(2))), "{text}");
    }
}

#[test]
fn each_format_s_times_are_in_its_own_unit() {
    let nanos = [
        44_300,
        1_000_000_000,
        26_214_000,
        13_107_000,
        1_000_000,
        2_000_000_000,
        500_000_000,
        250_000_000,
        100_000,
        125_000_000,
        500_000_000,
        2_010_486,
        100_000,
        1_000,
    ];
    for ((_, text), nanos) in TEXTS.into_iter().zip(nanos) {
        assert_eq!(crate::times(&crate::open(text)), [0, nanos], "{text}");
    }
    for version in [1, 2] {
        let file = vscsi(version, &[(0x2a, 512, 7), (0x2a, 512, 10)]);
        assert_eq!(crate::times(&crate::open(file)), [0, 3000]);
    }
}

#[test]
fn a_table_may_have_any_separator_quotes_and_empty_columns() {
    for (format, text) in &TEXTS[..7] {
        let commas = text.replace(",,", ",0,").replace(' ', ",");
        let each_line = |edit: fn(&str) -> String| {
            commas
                .lines()
                .map(|line| edit(line) + "\n")
                .collect::<String>()
        };
        for file in [
            commas.replace(',', " ; ").replace('.', ","),
            commas.replace(',', "\t"),
            commas.replace(',', "|"),
            commas.replace(',', "  "),
            format!("sep=,\n{commas}"),
            each_line(|line| format!("\"{}\"", line.replace(',', "\",\""))),
            each_line(|line| format!(",{line},,")),
            commas
                .replace("1024", "1024.0")
                .replace("128166481075232275", "1.28166E+17"),
        ] {
            assert_eq!(read(&file), Ok((*format, EXPECTED.into())), "{file}");
        }
    }
}

#[test]
fn a_header_may_order_the_columns() {
    for (format, file) in [
        (
            Format::CloudPhysics,
            "lbn,op,size\n70000,0x8a,1024\n80000,88,4096\n",
        ),
        (
            Format::Msr,
            ",Size,Offset,Type\n0,1024,35840000,Write\n1,4096,40960000,Read\n",
        ),
        (
            Format::Spc,
            "ASU,Size,LBA,Opcode,Timestamp\n0,1024,70000,W,0\n0,4096,80000,R,0\n",
        ),
        (
            Format::DiskSim,
            "time device sectors sector flag\n1 0 2 70000 0\n1 0 8 80000 1\n",
        ),
        (
            Format::DiskSim,
            "when disk where length kind\n1 0 70000 2 0\n1 0 80000 8 1\n",
        ),
        (
            Format::CloudPhysics,
            "1,10,2a,1024,70000\n1,11,28,4096,80000\n",
        ),
    ] {
        assert_eq!(read(file), Ok((format, EXPECTED.into())), "{file}");
    }
}

#[test]
fn vscsi_records_of_both_versions_are_read() {
    for version in [1, 2] {
        let file = vscsi(
            version,
            &[(0x2a, 1024, 70_000), (0x12, 36, 0), (0x28, 4096, 80_000)],
        );
        assert_eq!(read(gzip(&file)), Ok((Format::Vscsi, EXPECTED.into())));
        refused(&file[..file.len() - 1], "record 3: it is cut short");
    }
}

#[test]
fn flushes_discards_and_fua_are_kept() {
    let flush = Request::new(Op::Flush, 0, 0);
    let (write, discard) = (
        Request::new(Op::Write, 8, 8),
        Request::new(Op::Discard, 16, 1 << 23),
    );
    let queued = "8,0 0 1 0.1 1 Q FWS [jbd2]\n8,0 0 2 0.1 1 Q FWFSM 8 + 8 [jbd2]\n8,0 0 3 0.1 1 D W 0 + 16 [x]\n8,0 0 4 0.1 1 Q DS 16 + 8388608 [fstrim]\n";
    assert_eq!(
        read(queued).unwrap().1,
        [flush, flush, Request { fua: true, ..write }, discard]
    );
    let logged = "fio version 2 iolog\nf write 4100 4000\nf sync 4096 0\nf write 0 0\nf trim 8192 4294967296\n";
    assert_eq!(read(logged).unwrap().1, [write, flush, discard]);
}

#[test]
fn devices_lie_end_to_end_unless_one_is_chosen() {
    let file = "10,8,512,w,0\n2,16,512,w,0\n";
    let starts = |device: Option<&str>| {
        let options = Options {
            device: device.map(String::from),
            ..Options::default()
        };
        read_with(file, &options).map(|(_, all)| all.iter().map(|it| it.start).collect::<Vec<_>>())
    };
    assert_eq!(starts(None), Ok(vec![(1 << 21) + 8, 16]));
    assert_eq!(starts(Some("10")), Ok(vec![8]));
    assert!(starts(Some("3"))
        .unwrap_err()
        .contains(r#"no device 3, but ["2", "10"]"#));
}

#[test]
fn a_doubtful_number_is_named_by_line_and_value() {
    for (offset, message) in [
        (
            "3.58E+07",
            r#"line 1: offset is "3.58E+07", which a spreadsheet has rounded"#,
        ),
        (
            "35800000",
            "line 1: offset is 35800000; expected a multiple of 512",
        ),
        ("35840.000", r#"line 1: offset is "35840.000""#),
        ("\"35,840,000\"", r#"line 1: offset is "35,840,000""#),
        ("35,840,000", "line 1: found 9 fields; expected 7"),
        ("-512", r#"line 1: offset is "-512""#),
        ("", r#"line 1: offset is """#),
        ("99999999999999999999", "line 1: offset is"),
        (
            "9223372036854775808",
            "line 1: sector 18014398509481986 is beyond",
        ),
    ] {
        refused(MSR.replace("35840000", offset), message);
    }
    for (text, line) in [(CLOUDPHYSICS, 3), (SPC, 2), (DISKSIM, 2), (BLKPARSE, 5)] {
        refused(
            text.replace("80000", "8E+04").replace('\n', "\r\n"),
            &format!("line {line}: "),
        );
    }
    refused(FIO2.replace("40960000", "4.096e7"), "line 6: offset is");
}

#[test]
fn a_bad_line_is_not_passed_over() {
    refused(
        format!("{CLOUDPHYSICS}\n1,12,42,512,0\n"),
        r#"line 5: op is "42""#,
    );
    refused(
        format!("{CLOUDPHYSICS}1,12,2a,500,0\n"),
        "line 4: size is 500",
    );
    refused(
        format!("{CLOUDPHYSICS}1,12,2a,512"),
        "line 4: found 4 fields",
    );
    refused(format!("{MSR}Total,2\n"), "line 3: found 2 fields");
    refused(MSR.replace("Write", "Wrote"), r#"line 1: type is "Wrote""#);
    refused(
        format!("{DISKSIM}1 0 0 2097153 0\n"),
        "line 3: the request is 2097153 sectors long",
    );
    refused(
        format!("{DISKSIM}{}", "1".repeat(MAX_LINE_BYTES + 1)),
        "line 3 is longer than",
    );
    refused(
        BLKPARSE.replace("80000 + 8 [Web Content]", "80000 + 1"),
        "line 5: expected SECTOR",
    );
    refused(
        BLKPARSE.replace("CPU0 (8,16):", "lost 5 events"),
        "line 6: it is",
    );
    refused(
        FIO2.replace("wait", "erase"),
        r#"line 5: the action is "erase""#,
    );
}

#[test]
fn a_spreadsheet_s_error_is_no_comment_and_no_title() {
    for cell in ["#N/A", "########"] {
        assert_eq!(
            read(MSR.replace("128166481075232275", cell)).unwrap().1,
            EXPECTED
        );
    }
    refused(format!("0,#VALUE!,#VALUE!,w,0.0\n{SPC}"), "line 1: lba is");
    assert_eq!(
        read(format!("Trace of 22 02 2007\n{DISKSIM}")).unwrap().1,
        EXPECTED
    );
}

#[test]
fn a_header_is_never_overruled() {
    let rows = "1,0,2,70000,0\n1,0,8,80000,1\n";
    assert_eq!(
        read(format!("time,dev,Size (sectors),LBA,flag\n{rows}"))
            .unwrap()
            .1,
        EXPECTED
    );
    refused(
        format!("time,dev,size,where,flag\n{rows}"),
        "line 1 has the columns of disksim in another order",
    );
    let two_disks = format!(
        "Time,Machine,Drive,Type,Offset,Size,Wait\n{}",
        MSR.replacen(",1,", ",2,", 1)
    );
    assert_eq!(read(two_disks).unwrap().1[0].start, (1 << 21) + 70_000);
    assert_eq!(read(MSR.replacen("web", "WEB", 1)).unwrap().1, EXPECTED);
}

#[test]
fn what_moves_no_data_is_left_out() {
    assert_eq!(
        read(format!("{CLOUDPHYSICS}1,12,12,36,0\n")).unwrap().1,
        EXPECTED
    );
    let extras = "8,16 0 9 0.1 1 Q FWS [sync]\n8,16 4 0 0.1 17 1,0 m N bfq17 add\n8,16 0 9 0.1 1 D ZRS 524288 + 0 [x]\njava (3645)\n Reads Queued: 0\nCPU0";
    assert_eq!(read(BLKPARSE.replace("CPU0", extras)).unwrap().1, EXPECTED);
}

#[test]
fn what_is_not_one_whole_trace_is_refused() {
    let packed = gzip(MSR.repeat(20_000));
    refused("", "it is empty");
    refused("op,size,lbn\n", "no requests");
    refused(
        "Dear reader,\n",
        "line 1 is \"Dear reader,\", and no line is in a known format",
    );
    refused(b"\x01\0\0\0", "is binary");
    refused(b"PK\x03\x04", "zip archive");
    refused("fio version 9 iolog\n", "line 1: the iolog is of version 9");
    refused(&packed[..packed.len() - 4], "cut short");

    let either = "1,0,28,512,0\n";
    refused(
        either,
        "line 1 and the rest could be cloudphysics or disksim",
    );
    let options = Options {
        format: Some(Format::DiskSim),
        ..Options::default()
    };
    assert_eq!(
        read_with(either, &options).unwrap().1,
        [Request::new(Op::Write, 28, 512)]
    );
}
