// SPDX-License-Identifier: GPL-2.0

//! What is peculiar to single kinds of table.

use crate::*;

#[test]
fn blkreplay_is_read_behind_a_licence_and_with_the_kernel_s_flags() {
    let rows = "0.0 ; 2048 ; 8 ; RA ; 0.0 ; 0.0\n0.5 ; 72 ; 512 ; FWFS ; 0.0 ; 0.0\n";
    let header = "start ; sector; length ; op ;  replay_delay=0 ; replay_duration=0\n";
    let licence = "Copyright A. Person / 2&2 Ltd\n\nmade on Mo 7. Mai 10:00:00 CEST 2012\nUse it, copy it, keep this.\n#####\n";
    for before in ["", header, &format!("{licence}{header}"), licence] {
        gives(
            &format!("{before}{rows}"),
            Format::Blkreplay,
            &[r(2048, 8), FLUSH, fua(72, 512)],
        );
    }
    gives(
        "0.0 ; 2048 ; 8 ; W ; 0.0 ; 0.0\n",
        Format::Blkreplay,
        &[w(2048, 8)],
    );
    gives(
        "0,2048,8,W,0,0\n1,72,8,R,0,0\n",
        Format::Blkreplay,
        &[w(2048, 8), r(72, 8)],
    );
    for saved in ["0.25\t2048\t8\tW\t0.0\t0.0\n", "0.25;2048;8;W;0.0;0.0;\n"] {
        gives(saved, Format::Blkreplay, &[w(2048, 8)]);
    }
    gives("0.25;2048;8;W\n", Format::Blkreplay, &[w(2048, 8)]);
    gives(
        &format!("{header}0.5 ; 2048 ; 1024 ; W ; 0.0 ; 0.0\n"),
        Format::Blkreplay,
        &[w(2048, 1024)],
    );
    refused(
        format!("{rows}0.6 ; 8 ; 8 ; Rubbish ; 0.0 ; 0.0\n"),
        "line 3: op is \"Rubbish\"",
    );
}

#[test]
fn the_published_headers_may_order_the_columns() {
    for (format, file) in [
        (
            Format::Alibaba,
            "timestamp,device_id,length,offset,opcode\n1,3,4096,36864,W\n",
        ),
        (
            Format::Tencent,
            "VolumeID,IOType,Size,Offset,Timestamp\n3,1,8,72,0\n",
        ),
        (
            Format::Systor,
            "Size,Offset,LUN,IOType,Response,Timestamp\n4096,36864,0,W,,1.5\n",
        ),
        (Format::Blkreplay, "op;length;sector;start\nW;8;72;0\n"),
        (
            Format::Fiu,
            "ts pid process size lba op major minor\n1 2 a b 8 72 W 8 0\n",
        ),
        (
            Format::Biosnoop,
            "TIME(s),COMM,PID,DISK,T,BYTES,SECTOR\n0.1,a b,7,sda,W,4096,72\n",
        ),
    ] {
        gives(file, format, &[w(72, 8)]);
    }
}

#[test]
fn a_command_that_systor_never_saw_answered_is_left_out() {
    let trace = open("1.5,,,0,512,512\n1.6,0.1,W,0,36864,4096\n1.7,,,0,512,512\n");
    assert_eq!((requests(&trace), trace.skipped()), (vec![w(72, 8)], 2));
}

#[test]
fn a_damaged_number_is_no_further_device() {
    let rows = "3,W,512,512,1\n".repeat(2);
    refused(
        format!("#N/A,W,512,512,1\n{rows}"),
        "line 1: the device is \"#N/A\"",
    );
    refused(
        format!("{rows},W,512,512,1\n"),
        "line 3: the device is \"\"",
    );
}

#[test]
fn one_of_more_volumes_than_fit_can_be_picked() {
    let rows = (0..5000).map(|volume| format!("1538323199,{volume},8,1,{}\n", 1000 + volume));
    let file = String::from_iter(rows);
    refused(
        &file,
        "line 4097: it names more than 4096 devices; --device picks one",
    );
    let options = Options {
        device: Some("5999".into()),
        ..Options::default()
    };
    assert_eq!(
        read_with(file, &options),
        Ok((Format::Tencent, vec![w(4999, 8)]))
    );
}

#[test]
fn the_summary_says_what_was_read() {
    let file = "8,0 0 1 0.5 1 Q FWFS 8 + 4096 [a]\n8,0 0 2 1.0 1 Q R 0 + 8 [a]\n8,0 0 3 3.0 1 Q D 0 + 2097152 [a]\n";
    assert_eq!(
        open(file).summary().to_string(),
        "4 requests, read as blkparse (in sectors, times in s): 4096 bytes read, 2097152 bytes (2.0 MiB) \
         written, 1 flush, 1 FUA write, 1 discard; spans 1073741824 bytes (1.0 GiB) and 2.5 s"
    );
    assert_eq!(
        open("op,size,lbn\n2a,512,1\n28,512,0\n").summary().to_string(),
        "2 requests, read as cloudphysics (addresses in sectors, lengths in bytes): 512 bytes read, \
         512 bytes written; spans 1024 bytes, with no usable times"
    );
}
