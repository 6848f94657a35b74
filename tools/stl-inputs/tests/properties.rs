// SPDX-License-Identifier: GPL-2.0

//! The fuzz targets' properties, on inputs drawn from a seed.

use fastrand::Rng;
use std::panic::catch_unwind;
use stl::config::LayoutKind;
use stl_inputs::fuzz;

/// Runs a target, which must accept a fair share of the inputs and refuse a fair share.
fn check(target: fn(&[u8]) -> bool, runs: u32, draw: impl Fn(&mut Rng) -> Vec<u8>) {
    let mut rng = Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..runs {
        let input = draw(&mut rng);
        let outcome = catch_unwind(|| target(&input));
        accepted += u32::from(outcome.unwrap_or_else(|_| panic!("the input was {input:?}")));
    }
    let fair = runs / 20..runs - runs / 20;
    assert!(fair.contains(&accepted), "{accepted} of {runs} accepted");
}

/// Zeros, but for a few short runs of bytes.
fn sparse(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut input = vec![0; len];
    for _ in 0..rng.u8(1..6) {
        let (at, byte) = (rng.usize(..len), [rng.u8(..), 1 << rng.u8(..8), u8::MAX]);
        input[at..len.min(at + (1 << rng.u8(..4)))].fill(byte[rng.usize(..3)]);
    }
    input
}

fn size(rng: &mut Rng) -> String {
    let number = [1 << rng.u8(..14), rng.u64(..) >> rng.u8(..64)][rng.usize(..2)];
    let suffix = ["", "", "k", "k", "M", "GiB", "t", "é"][rng.usize(..8)];
    format!("{number}{suffix}")
}

#[test]
fn a_table_line_is_refused_or_formats_a_volume_that_it_starts_again() {
    check(fuzz::table_line, 50_000, |rng| {
        let layout = LayoutKind::ALL[rng.usize(..LayoutKind::ALL.len())].word();
        let amount =
            |rng: &mut Rng| [size(rng), format!("{}.5%", rng.u8(..12))][rng.usize(..2)].clone();
        let count = 1 + (rng.u32(..1100) >> rng.u8(..11));
        let mut options = match layout {
            "mucache" => vec![
                format!("promotion {}", ["copy", "MAP"][rng.usize(..2)]),
                format!("cleaning {}", ["lru", "benefit"][rng.usize(..2)]),
                "cache_dev 8:32".into(),
            ],
            "eregion" => vec![format!("sets {count}"), format!("map_size {}", size(rng))],
            "adaptive" => vec![format!("map_size {}", size(rng)), "cache_dev 8:32".into()],
            "vguard" => vec![
                format!("unshingled {}", size(rng)),
                format!("inner_track {}", size(rng)),
                format!("band_tracks {count}"),
                format!("scratch_size {}", size(rng)),
                format!("alpha {}", amount(rng)),
            ],
            "caveat" | "strict-append" => vec![
                format!("did {}", size(rng)),
                format!("dpid {}", size(rng)),
                format!("band {}", size(rng)),
                format!("spare_size {}", amount(rng)),
            ],
            _ => vec![
                format!("sections {count}"),
                format!("spare_size {}", amount(rng)),
                format!("disk_size {}", size(rng)),
                "destage most".into(),
            ],
        };
        options.push(format!("cache_size {}", amount(rng)));
        rng.shuffle(&mut options);
        options.truncate(rng.usize(..4));
        let (unit, count) = (size(rng), 2 * options.len());
        let mut line = format!("{layout} {unit} 8:16 {count} {}", options.join(" ")).into_bytes();
        if rng.u8(..4) == 0 {
            let at = rng.usize(..line.len());
            line[at] = rng.u8(..);
        }
        line
    });
}

#[test]
fn a_superblock_is_refused_or_its_regions_lie_apart() {
    check(fuzz::superblock, 50_000, |rng| sparse(rng, 330));
}

#[test]
fn a_block_of_the_log_is_refused_or_encodes_to_the_same_bytes() {
    check(fuzz::log_block, 50_000, |rng| sparse(rng, 120));
}

#[test]
fn a_bucket_header_decodes_exactly_when_it_is_whole() {
    check(fuzz::bucket_header, 50_000, |rng| {
        (0..rng.u8(..64)).map(|_| rng.u8(..)).collect()
    });
}

#[test]
fn a_mutated_disk_is_refused_untouched_or_is_a_working_volume() {
    check(fuzz::start, 5_000, |rng| {
        (0..rng.u8(10..40)).map(|_| rng.u8(..)).collect()
    });
}
