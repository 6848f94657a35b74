// SPDX-License-Identifier: GPL-2.0

//! Files that could be read in two ways.

use crate::*;

fn in_units(file: &str, units: &str) -> Result<Vec<Request>, String> {
    let options = Options {
        units: Some(units.parse().unwrap()),
        ..Options::default()
    };
    read_with(file, &options).map(|(_, requests)| requests)
}

fn as_format(file: &str, format: Format) -> Vec<Request> {
    let options = Options {
        format: Some(format),
        ..Options::default()
    };
    read_with(file, &options).unwrap().1
}

#[test]
fn units_in_doubt_are_refused_until_the_flag_settles_them() {
    for (file, units, last) in [
        ("0.5 0 1048576 4096 0\n", "bytes", w(2048, 8)),
        ("0.5 0 1024 512 0\n", "bytes", w(2, 1)),
        ("0.5 0 72 4096 0\n", "sectors,bytes", w(72, 8)),
        ("0.5 0 100 5000 0\n", "bytes", w(0, 10)),
        ("0.5 0 1048576 4194304 0\n", "bytes", w(2048, 8192)),
        ("1538323199,1048576,4096,1,1200\n", "bytes", w(2048, 8)),
        ("9 7 dd 1048576 4096 W 8 0 ab\n", "bytes", w(2048, 8)),
        (
            "0.5 ; 1048576 ; 4096 ; W ; 0.0 ; 0.0\n",
            "bytes",
            w(2048, 8),
        ),
        ("0,72,8,W,0.5\n", "sectors", w(72, 8)),
        (
            "0,0,512,W,0\n0,8192,512,W,0\n0,1048576,4096,W,0\n",
            "bytes",
            w(2048, 8),
        ),
        ("3,W,2048,8,1\n", "sectors", w(2048, 8)),
        ("1,web,0,Write,72,8,1\n", "sectors", w(72, 8)),
    ] {
        refused(file, &format!("--units {units}"));
        assert_eq!(in_units(file, units).unwrap().last(), Some(&last), "{file}");
    }
    let file = "0.5 0 1048576 4096 0\n";
    refused(file, "--units bytes or --units sectors");
    assert_eq!(in_units(file, "sectors"), Ok(vec![w(1_048_576, 4096)]));
}

#[test]
fn one_small_request_anywhere_shows_that_large_ones_are_in_sectors() {
    let stream = String::from_iter((0..400).map(|it| format!("{it} 0 {} 2048 0\n", it * 2048)));
    refused(&stream, "every address and length is a multiple of 512");
    assert_eq!(read(stream + "400 0 0 8 0\n").unwrap().1[1], w(2048, 2048));
}

#[test]
fn a_header_may_name_the_units() {
    let row = "\n0.5,0,1048576,4096,0\n";
    gives(
        &format!("time,dev,LBA (bytes),Size (bytes),flag{row}"),
        Format::DiskSim,
        &[w(2048, 8)],
    );
    gives(
        &format!("time,dev,sector,sectors,flag{row}"),
        Format::DiskSim,
        &[w(1_048_576, 4096)],
    );
    refused(
        format!("time,dev,sector,size,flag{row}"),
        "--units sectors,bytes",
    );
}

#[test]
fn a_tool_s_own_units_are_neither_doubted_nor_changed() {
    let file = "8,0 0 1 0.1 1 Q W 1048576 + 4096 [dd]\n";
    gives(file, Format::Blkparse, &[w(1_048_576, 4096)]);
    assert!(in_units(file, "bytes")
        .unwrap_err()
        .contains("the units of blkparse are fixed"));
}

#[test]
fn five_numbers_are_told_apart_by_what_is_typical() {
    gives("1538323199,2048,8,1,1\n", Format::Tencent, &[w(2048, 8)]);
    gives(
        "17 0 2048 1 0\n18 0 72 1 1\n",
        Format::DiskSim,
        &[w(2048, 1), r(72, 1)],
    );
    let rows = "1538323199,2048,8,1,1\n".repeat(3);
    refused(
        format!("{rows}1538323199,2048,8,2,1\n"),
        "line 4: iotype is \"2\"",
    );
}

#[test]
fn a_file_that_fits_two_formats_is_refused_until_the_flag_settles_it() {
    let file = "0,2048,8,1,1\n";
    refused(file, "could be disksim or tencent; say which with --format");
    assert_eq!(as_format(file, Format::Tencent), [w(2048, 8)]);
    assert_eq!(as_format(file, Format::DiskSim), [r(8, 1)]);

    let file = "0;72;1024;W;0;0\n";
    refused(file, "could be spc or blkreplay; say which with --format");
    assert_eq!(as_format(file, Format::Spc), [w(72, 2)]);
    assert_eq!(as_format(file, Format::Blkreplay), [w(72, 1024)]);

    let file = "0,2048,8,1,1500\n";
    refused(file, "say --format tencent");
    assert_eq!(as_format(file, Format::Tencent), [w(2048, 8)]);
}
