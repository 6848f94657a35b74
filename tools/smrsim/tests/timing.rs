// SPDX-License-Identifier: GPL-2.0

//! The model `queued`, against data sheets and against times that can be worked out by hand.

use smrsim::drive::Spec;
use smrsim::timing::Access::{self, Flush, ForcedWrite, Read, Write, Zone};
use smrsim::timing::{Model, Server};
use std::ops::Range;

const TURN: f64 = 8.33e-3;
const MIB: u64 = 2048;
/// The longest seek, and a whole turn.
const WORST: f64 = 14.8e-3 + TURN;

fn hc620() -> Spec {
    Spec::preset("hc620").unwrap()
}

/// When each command ends, in seconds, if `depth` are kept in flight.
fn ends(depth: usize, commands: impl IntoIterator<Item = Access>) -> Vec<f64> {
    let mut drive = Server::drive(&hc620(), Model::Queued);
    let mut commands = commands.into_iter();
    let (mut ends, mut now, mut in_flight) = (Vec::new(), 0, 0);
    loop {
        for access in commands.by_ref().take(depth - in_flight) {
            drive.send(now, access, ends.len());
            ends.push(f64::NAN);
            in_flight += 1;
        }
        let Some((at, index)) = drive.next(u64::MAX) else {
            assert_eq!(in_flight, 0, "commands that never end");
            return ends;
        };
        assert!(at >= now && ends[index].is_nan());
        (now, ends[index], in_flight) = (at, at as f64 / 1e9, in_flight - 1);
    }
}

/// The time until all is on the platters.
fn total(depth: usize, commands: impl IntoIterator<Item = Access>) -> f64 {
    let ends = ends(depth, commands.into_iter().chain([Flush]));
    ends.into_iter().fold(0.0, f64::max)
}

fn scattered(count: usize) -> impl Iterator<Item = Range<u64>> {
    let (mut rng, blocks) = (fastrand::Rng::with_seed(1), hc620().size / 8);
    std::iter::repeat_with(move || rng.u64(..blocks) * 8)
        .map(|start| start..start + 8)
        .take(count)
}

fn in_a_row(start: u64, len: u64, count: u64) -> impl Iterator<Item = Range<u64>> {
    (0..count).map(move |index| start + index * len..start + (index + 1) * len)
}

#[track_caller]
fn near(found: f64, expected: f64, within: f64) {
    let error = (found / expected - 1.0).abs();
    assert!(error <= within, "{found}, not {expected}");
}

/// The sheets of the WD HC690, and of Seagate's Exos X24 and Exos M.
#[test]
fn random_reads_are_within_15_percent_of_the_data_sheets() {
    for (depth, rate) in [(1, 81.0), (4, 117.0), (16, 168.0), (16, 170.0)] {
        near(5000.0 / total(depth, scattered(5000).map(Read)), rate, 0.15);
    }
}

#[test]
fn random_writes_lie_between_the_data_sheets() {
    for depth in [1, 16, 32] {
        let rate = 20_000.0 / total(depth, scattered(20_000).map(Write));
        assert!((350.0..=550.0).contains(&rate), "{rate} at depth {depth}");
    }
}

#[test]
fn a_stream_runs_at_the_rate_of_its_place() {
    for (start, rate) in [(0, 233e6), (hc620().size - 1024 * MIB, 116e6)] {
        for access in [Read, Write] {
            for (depth, len) in [(1, 8), (1, MIB), (32, 256), (1, 512 * MIB)] {
                let time = total(depth, in_a_row(start, len, 1024 * MIB / len).map(access));
                near((1 << 30) as f64 / time, rate, 0.02);
            }
        }
    }
}

#[test]
fn the_same_sector_comes_round_once_in_a_turn() {
    let ends = ends(1, std::iter::repeat_n(Read(1 << 30..(1 << 30) + 8), 11));
    near(ends[10] - ends[0], 10.0 * TURN, 1e-6);
}

#[test]
fn a_short_gap_costs_only_its_passing() {
    let ends = ends(1, [Read(0..8), Read(16..24)]);
    near(ends[1] - ends[0], 8192.0 / 233e6, 0.01);
}

#[test]
fn a_read_that_continues_the_last_is_read_ahead() {
    let mut drive = Server::drive(&hc620(), Model::Queued);
    drive.send(0, Read(0..8), ());
    drive.next(u64::MAX).unwrap();
    drive.send(1_000_000, Read(8..16), ());
    let (end, ()) = drive.next(u64::MAX).unwrap();
    near((end - 1_000_000) as f64 / 1e9, 4096.0 / 233e6, 0.01);
}

#[test]
fn the_cache_holds_512_runs() {
    let ends = ends(1, scattered(513).map(Write));
    assert!(ends[511] == 0.0 && ends[512] > 0.0);
}

#[test]
fn the_cache_holds_64_mib() {
    let ends = ends(1, in_a_row(0, MIB / 2, 129).map(Write));
    assert!(ends[127] == 0.0 && ends[128] > 0.0);
}

#[test]
fn writes_that_touch_or_overlap_join() {
    let even = (0..500).map(|block| block * 16..block * 16 + 8);
    let odd = (0..500).rev().map(|block| block * 16 + 4..block * 16 + 16);
    let writes = even.chain(odd).chain(scattered(511)).map(Write);
    let ends = ends(1, writes.chain([Write(0..8000), Read(0..8000)]));
    assert_eq!(ends.last(), Some(&0.0));
}

#[test]
fn a_read_is_served_from_the_cache_only_if_all_of_it_is_there() {
    let ends = ends(1, [Write(800..816), Read(804..816), Read(804..817)]);
    assert!(ends[1] == 0.0 && ends[2] > 0.0);
}

#[test]
fn a_flush_waits_for_the_cache_and_fua_for_its_own_write() {
    let then = |last| ends(1, scattered(200).map(Write).chain([last]))[200];
    assert!(then(Flush) > 200.0 * 1e-3);
    assert!((1e-4..=WORST).contains(&then(ForcedWrite(80..88))));
    assert_eq!(ends(1, [Flush]), [0.0]);
}

#[test]
fn an_append_after_a_flush_waits_for_the_platter_to_come_round() {
    let flushed = in_a_row(0, 8, 100).flat_map(|it| [Write(it), Flush]);
    near(total(1, flushed), 100.0 * TURN, 0.01);
    near(
        total(1, in_a_row(0, 8, 100).map(ForcedWrite)),
        100.0 * TURN,
        0.01,
    );
}

#[test]
fn a_flush_does_not_wait_for_later_writes() {
    let commands = [Write(0..8), Flush].into_iter();
    let ends = ends(2, commands.chain(in_a_row(8, MIB, 1000).map(Write)));
    assert!(ends[1] < 3.0 * TURN && ends[1001] > 4.0, "{}", ends[1]);
}

/// The writes before it in its zone take 32 MiB.
#[test]
fn fua_does_not_overtake_the_writes_that_it_continues() {
    let commands = [Write(0..32 * MIB), ForcedWrite(32 * MIB..32 * MIB + 8)];
    assert!(ends(2, commands)[1] > (32 << 20) as f64 / 233e6);
}

#[test]
fn the_nearest_goes_first_but_no_command_waits_for_ever() {
    let far = hc620().size - 8..hc620().size;
    for first in [Read(far.clone()), ForcedWrite(far)] {
        let ends = ends(
            2,
            [first].into_iter().chain(in_a_row(0, MIB, 1000).map(Read)),
        );
        assert!((0.5..0.5 + 2.0 * WORST).contains(&ends[0]), "{}", ends[0]);
    }
}

#[test]
fn no_more_than_32_commands_are_weighed() {
    let time = |depth| total(depth, scattered(2000).map(Read));
    assert!(time(32) < 0.95 * time(16));
    near(time(64), time(32), 0.02);
}

#[test]
fn an_idle_drive_writes_its_cache_out() {
    let mut drive = Server::drive(&hc620(), Model::Queued);
    for write in scattered(100) {
        drive.send(0, Write(write), ());
    }
    let later = 2_000_000_000;
    while drive.next(later).is_some() {}
    assert!((100_000_000..later).contains(&drive.busy_time(later)));
    drive.send(later, Flush, ());
    assert_eq!(drive.next(u64::MAX), Some((later, ())));
}

#[test]
fn any_mix_of_commands_ends() {
    let mut rng = fastrand::Rng::with_seed(7);
    for depth in [1, 3, 32, 64] {
        let mix = std::iter::repeat_with(|| {
            let (reach, longest) = [(64, 16), (1 << 16, 1 << 13), (1 << 34, 64)][rng.usize(..3)];
            let start = rng.u64(..reach);
            let sectors = start..start + rng.u64(..longest);
            match rng.u16(..1000) {
                0 => Flush,
                1..10 => Zone,
                10..100 => ForcedWrite(sectors),
                100..300 => Read(sectors),
                _ => Write(sectors),
            }
        });
        assert!(ends(depth, mix.take(20_000))
            .iter()
            .all(|it| it.is_finite()));
    }
}
