// SPDX-License-Identifier: GPL-2.0

//! The commands, on a file that stands in for the device.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use tempfile::TempDir;

const STRESS: &str = "stress disk --journal journal --requests 300";
const CHECK: &str = "check disk --journal journal";

struct Bench(TempDir);

impl Bench {
    fn new() -> Self {
        let bench = Self(TempDir::new().unwrap());
        let disk = File::create(bench.0.path().join("disk")).unwrap();
        disk.set_len(4 << 20).unwrap();
        bench
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn damage_sector(&self, sector: u64) {
        let disk = File::options().write(true).open(self.0.path().join("disk"));
        disk.unwrap().write_all_at(b"rot", sector * 512).unwrap();
    }

    #[track_caller]
    fn expect(&self, arguments: &str, status: i32, text: &str) {
        let output = Command::new(env!("CARGO_BIN_EXE_stl-verify"))
            .args(arguments.split(' '))
            .current_dir(self.0.path())
            .output()
            .unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(status), "{printed}");
        assert!(printed.contains(text), "{printed}");
    }
}

#[test]
fn a_faithful_device_passes_run_after_run() {
    let bench = Bench::new();
    bench.expect(STRESS, 0, "writes=");
    bench.expect(&format!("{STRESS} --seed 2"), 0, "writes=");
    bench.expect(CHECK, 0, "checked_sectors=8192");
}

#[test]
fn a_device_that_forgets_flushed_writes_is_caught() {
    let bench = Bench::new();
    bench.expect(STRESS, 0, "writes=");
    let earlier = bench.read("disk");
    bench.expect(STRESS, 0, "writes=");
    bench.write("disk", earlier);
    bench.expect(CHECK, 1, "; expected ");
}

#[test]
fn stress_checks_its_own_reads() {
    let bench = Bench::new();
    bench.write("disk", vec![1; 4 << 20]);
    bench.expect(STRESS, 1, "holds data that no write put anywhere");
}

#[test]
fn a_replay_counts_its_requests_and_can_be_checked_later() {
    let bench = Bench::new();
    bench.write("trace", "op,size,lbn\n2a,1536,9\n2a,512,10\n28,4096,7\n");
    let totals = "reads=1 read_bytes=4096 writes=2 written_bytes=2048";
    bench.expect("replay trace disk --journal journal", 0, totals);
    bench.expect(&format!("{CHECK} --written-only"), 0, "durable=2");
    bench.damage_sector(11);
    bench.expect(&format!("{CHECK} --written-only"), 1, "sector 11 holds");
}

#[test]
fn a_wrong_read_is_named_by_its_line_of_the_trace() {
    let bench = Bench::new();
    bench.damage_sector(8);
    bench.write("trace", "op,size,lbn\n2a,512,9\n28,4096,7\n");
    bench.expect("replay trace disk", 1, "line 3: sector 8");
}

#[test]
fn a_trace_too_large_for_the_device_writes_nothing() {
    let bench = Bench::new();
    bench.write("trace", "op,size,lbn\n2a,512,0\n2a,1024,8191\n");
    bench.expect("replay trace disk", 2, "line 3: 2 sectors at");
    assert!(bench.read("disk").iter().all(|&byte| byte == 0));
}

#[test]
fn an_iolog_has_whole_blocks() {
    let bench = Bench::new();
    bench.write("trace", "op,size,lbn\n2a,1024,7\n28,4096,16\n");
    let log = "d open\nd write 0 8192\nd read 8192 4096\nd close";
    bench.expect("iolog trace d --block 8", 0, log);
}

#[test]
fn a_trace_in_doubtful_units_is_read_once_they_are_given() {
    let bench = Bench::new();
    bench.write("trace", "0.5 0 8192 4096 0\n");
    bench.expect("iolog trace d", 2, "--units bytes");
    bench.expect("iolog trace d --units bytes", 0, "d write 8192 4096");
    bench.expect(
        "replay trace disk --units bytes",
        0,
        "read as disksim (in bytes)",
    );
}

#[test]
fn a_device_is_compared_with_its_image_and_with_zeros_beyond_it() {
    let bench = Bench::new();
    bench.expect("compare disk image 0 8192", 0, "");
    bench.expect("randomise image 2047 3", 0, "");
    bench.expect("compare disk image 1 8191", 1, "sector 2047 differs");

    let mut copy = bench.read("image");
    copy.resize(4 << 20, 0);
    bench.write("disk", copy);
    bench.expect("compare disk image 0 8192", 0, "");
    bench.expect("randomise image 2049 1", 0, "");
    bench.expect("compare disk image 0 8192", 1, "sector 2049 differs");
    bench.damage_sector(8191);
    bench.expect("compare disk image 2050 6142", 1, "sector 8191 differs");
    bench.expect("compare disk image 8192 1", 3, "cannot read 1 sectors");
}
