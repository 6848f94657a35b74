// SPDX-License-Identifier: GPL-2.0

//! The drive model is as strict and as hostile as it says.

use smrsim::drive::*;
use std::collections::BTreeSet;

const ZONE: u64 = 64;

fn spec() -> Spec {
    Spec {
        zone_capacity: 48,
        write_granule: 8,
        size: 6 * ZONE + 16,
        ..Spec::new(ZONE, 2, 4)
    }
}

fn write(start: u64, len: usize, word: u64) -> Command {
    let (data, fua) = (vec![Sector::Fill(word); len], false);
    Command::Write { start, data, fua }
}

fn read(drive: &mut Drive, start: u64, len: u64) -> Vec<Sector> {
    match drive.run(Command::Read { start, len }) {
        Ok(Reply::Data(data)) => data,
        other => panic!("{other:?}"),
    }
}

fn run_all<const N: usize>(drive: &mut Drive, commands: [Command; N]) {
    for command in commands {
        assert_eq!(drive.run(command), Ok(Reply::Done));
    }
}

/// All that `look` sees after `story` and a power cut, over many seeds.
fn fates<T: Ord>(story: impl Fn(&mut Drive), look: impl Fn(&mut Drive) -> T) -> Vec<T> {
    let fate = |seed| {
        let mut drive = Drive::new(spec(), seed);
        story(&mut drive);
        drive.power_cut();
        look(&mut drive)
    };
    Vec::from_iter((0..2000).map(fate).collect::<BTreeSet<_>>())
}

fn landed(drive: &mut Drive, sector: u64) -> bool {
    read(drive, sector, 1) != [Sector::ZERO]
}

#[test]
fn any_bytes_come_back_from_the_far_end_of_14_tb() {
    let spec = Spec::preset("hc620").expect("a preset");
    let mut drive = std::thread::spawn(move || Drive::new(spec, 1))
        .join()
        .expect("a drive");
    let mut bytes: Vec<u8> = (0..4096).map(|i| (i % 251) as u8).collect();
    bytes[512..1024].fill(7);
    let (start, data) = (spec.zone_start(52_155), Sector::split(&bytes).collect());
    let fua = true;
    run_all(&mut drive, [Command::Write { start, data, fua }]);
    drive.power_cut_with(Survival::Nothing);
    let mut back = vec![0; 4096];
    Sector::join(&read(&mut drive, start, 8), &mut back);
    assert_eq!(back, bytes);
}

#[test]
fn each_broken_rule_is_recorded() {
    let read = |start, len| Command::Read { start, len };
    for (command, rule) in [
        (write(2 * ZONE + 8, 8, 1), Rule::OffPointer),
        (write(2 * ZONE, 4, 1), Rule::Unaligned),
        (write(2 * ZONE, 56, 1), Rule::OutOfRange),
        (write(6 * ZONE, 24, 1), Rule::OutOfRange),
        (write(ZONE - 1, 2, 1), Rule::CrossesZone),
        (read(2 * ZONE, 1), Rule::BeyondPointer),
        (Command::Reset(1), Rule::NotSequential),
    ] {
        let mut drive = Drive::new(spec(), 1);
        assert_eq!(drive.run(command).is_ok(), rule == Rule::BeyondPointer);
        assert_eq!(drive.take_violation().map(|v| v.rule), Some(rule));
    }
}

#[test]
fn the_drive_closes_implicit_opens_but_they_stay_active() {
    let spec = Spec {
        max_open: 1,
        max_active: 2,
        ..spec()
    };
    let mut drive = Drive::new(spec, 1);
    run_all(&mut drive, [write(2 * ZONE, 8, 1), write(3 * ZONE, 8, 1)]);
    assert_eq!(drive.zone(2).condition, Condition::Closed);
    let third = write(4 * ZONE, 8, 1);
    let refusal = |rule| Err(Error::Illegal(rule));
    assert_eq!(drive.run(third.clone()), refusal(Rule::TooManyActive));
    run_all(&mut drive, [Command::Finish(2), third, Command::Open(3)]);
    let outcome = drive.run(write(4 * ZONE + 8, 8, 1));
    assert_eq!(outcome, refusal(Rule::TooManyOpen));
}

#[test]
fn a_cut_keeps_any_subset_of_unflushed_sectors() {
    let story = |drive: &mut Drive| run_all(drive, [write(0, 2, 1), write(9, 1, 1)]);
    let seen = fates(story, |drive| [0, 1, 9].map(|at| landed(drive, at)));
    assert_eq!(seen.len(), 8);
}

#[test]
fn a_flush_covers_only_what_had_completed_before_it() {
    let story = |drive: &mut Drive| {
        run_all(drive, [write(0, 1, 1)]);
        let late = drive.submit(write(1, 1, 1));
        drive.execute(late);
        let flush = drive.submit(Command::Flush);
        assert!(drive.complete(late).is_ok() && drive.complete(flush).is_ok());
    };
    let seen = fates(story, |drive| [0, 1].map(|at| landed(drive, at)));
    assert_eq!(seen, [[true, false], [true, true]]);
}

#[test]
fn fua_covers_only_its_own_write() {
    let story = |drive: &mut Drive| {
        let (start, data, fua) = (1, vec![Sector::Fill(1)], true);
        run_all(drive, [write(0, 1, 1), Command::Write { start, data, fua }]);
    };
    let seen = fates(story, |drive| [0, 1].map(|at| landed(drive, at)));
    assert_eq!(seen, [[false, true], [true, true]]);
}

#[test]
fn a_reset_may_outlive_an_earlier_write_or_be_lost() {
    let story = |drive: &mut Drive| {
        run_all(drive, [write(2 * ZONE, 8, 1), Command::Flush]);
        run_all(drive, [write(0, 1, 1), Command::Reset(2)]);
    };
    let seen = fates(story, |drive| (landed(drive, 0), drive.zone(2).written));
    assert_eq!(seen.len(), 4);
}

#[test]
fn a_write_in_flight_may_leave_the_pointer_at_any_granule() {
    let story = |drive: &mut Drive| {
        drive.submit(write(2 * ZONE, 24, 1));
    };
    let seen = fates(story, |drive| drive.zone(2).written);
    assert_eq!(seen, [0, 8, 16, 24].map(Some));
}

#[test]
fn a_failed_write_moves_the_pointer_part_way() {
    let pointer = |seed| {
        let mut drive = Drive::new(spec(), seed);
        let (kind, after, count) = (Kind::Write, 0, 1);
        drive.inject(Fault::Fail { kind, after, count });
        assert_eq!(drive.run(write(2 * ZONE, 16, 1)), Err(Error::Fault));
        drive.zone(2).written
    };
    assert_eq!((0..100).map(pointer).collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn a_finish_uncovers_what_a_reset_left() {
    let mut drive = Drive::new(spec(), 1);
    let old = write(2 * ZONE, 8, 9);
    run_all(&mut drive, [old, Command::Reset(2), Command::Finish(2)]);
    assert_eq!(read(&mut drive, 2 * ZONE, 1), [Sector::Fill(9)]);
}

#[test]
fn modelled_time_follows_the_formula() {
    let Spec { size, timing, .. } = Spec::preset("hc620").expect("a preset");
    let micros = |head, start, len| timing.access(size, head, start, len).as_micros();
    // 1 MiB at 233 and at 116 MB/s; a forward gap of half; a quarter stroke, 0.3 + 7.25 + 4.17 ms.
    assert_eq!(micros(0, 0, 2048), 4500);
    assert_eq!(micros(size, size, 2048), 9039);
    assert_eq!(micros(0, 1024, 0), 2250);
    assert!(micros(size / 4, 0, 0).abs_diff(11_720) <= 1);
}

/// The sectors that hold garbage after 64 from sector 64 on are written in order, and then these runs.
fn destroyed(harm: Harm, writes: &[(u64, usize)]) -> Vec<u64> {
    let spec = Spec::ordinary(1024).write_anywhere(Shingles {
        unshingled: 64,
        harm,
    });
    let mut drive = Drive::new(spec, 1);
    run_all(&mut drive, [write(0, 128, 1), Command::Flush]);
    for &(start, len) in writes {
        run_all(&mut drive, [write(start, len, 1)]);
    }
    drive.power_cut_with(Survival::Nothing);
    let sectors = (0..).zip(read(&mut drive, 0, 128));
    sectors
        .filter(|(_, it)| *it != Sector::Fill(1))
        .map(|(at, _)| at)
        .collect()
}

#[test]
fn a_write_destroys_all_within_did_and_a_second_one_all_within_dpid() {
    let harm = Harm::Distances { did: 3, dpid: 2 };
    assert_eq!(destroyed(harm, &[(60, 4)]), [0; 0]);
    assert_eq!(destroyed(harm, &[(64, 2)]), [66, 67, 68]);
    assert_eq!(destroyed(harm, &[(80, 1)]), [78, 79, 81, 82, 83]);
    assert_eq!(destroyed(harm, &[(128, 1), (129, 1)]), [0; 0]);
    assert_eq!(destroyed(harm, &[(129, 1), (129, 1)]), [127]);
}

#[test]
fn a_write_destroys_what_is_beside_it_on_the_next_track_and_wears_the_one_before() {
    let harm = Harm::Tracks {
        outer: 8,
        inner: 8,
        band: 4,
        wear: 3,
    };
    assert_eq!(destroyed(harm, &[(66, 2)]), [74, 75]);
    assert_eq!(
        destroyed(harm, &[(90, 2), (90, 2)]),
        [0; 0],
        "the last track of a band"
    );
    assert_eq!(destroyed(harm, &[(90, 2), (90, 2), (90, 1)]), [82]);
}
