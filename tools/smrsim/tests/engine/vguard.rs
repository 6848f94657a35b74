// SPDX-License-Identifier: GPL-2.0

//! Virtual Guard, on a drive that destroys what it would.

use crate::common::{line, refusal, Story, Test};
use smrsim::bench::Bench;
use smrsim::drive::{Fault, Harm, Shingles, Spec};
use smrsim::testbed::{Halt, Schedule};
use stl::config::Recovery;
use stl::{Error, Health, Whereabouts};

/// A track has 64 sectors, of which the volume has 56.
const TRACK: u64 = 56;
const BAND: u64 = 8;

fn blank(wear: u64, options: &str) -> Bench {
    let harm = Harm::Tracks {
        outer: 64,
        inner: 64,
        band: BAND,
        wear,
    };
    let spec = Spec::ordinary(8192 + 64 * 512).write_anywhere(Shingles {
        unshingled: 8192,
        harm,
    });
    let options = format!("inner_track 32k band_tracks {BAND} cache_size 1m {options}");
    Bench::new(spec, line("vguard", "32k", &options), Schedule::Orderly, 1)
}

fn full(wear: u64, options: &str) -> Result<Bench, Halt> {
    let mut bench = blank(wear, options);
    bench.start(true)?;
    bench.write(0, bench.plan().capacity().0)?;
    assert_eq!(bench.status().cache_used, 0, "a fill needs no guard");
    bench.flush().map(|()| bench)
}

/// Writes a sector of a track, and gives how many tracks that moved.
fn moves(bench: &mut Bench, track: u64) -> Result<u64, Halt> {
    let before = bench.status().counters.promotions;
    bench.write(track * TRACK + 3, 1)?;
    Ok((bench.status().counters.promotions - before).0)
}

#[test]
fn the_four_cases_of_the_papers_first_figure() -> Test {
    let mut bench = full(0, "")?;
    assert_eq!(moves(&mut bench, BAND - 1)?, 0, "the last track of a band");
    assert_eq!(
        [moves(&mut bench, 2)?, moves(&mut bench, 2)?],
        [1, 0],
        "a guard is made once"
    );
    assert_eq!(
        moves(&mut bench, 3)?,
        0,
        "a cached track just before the frontier"
    );
    assert_eq!(moves(&mut bench, 20)?, 1);
    assert_eq!(
        moves(&mut bench, 3)?,
        1,
        "a cached track with another in front"
    );
    assert_eq!(bench.status().cache_used, 2);
    bench.flush()?;
    bench.survive_a_cut()
}

#[test]
fn the_exception_map_is_recovered_from_the_cached_tracks() -> Test {
    let mut bench = full(0, "")?;
    let commits = bench.status().counters.commits;
    (0..10).try_for_each(|band| moves(&mut bench, band * BAND).map(drop))?;
    bench.flush()?;
    assert_eq!(bench.status().counters.commits, commits);
    bench.survive_a_cut()?;
    assert_eq!(bench.status().cache_used, 10);
    Ok(())
}

/// Guards a track in each band until cleaning starts. Gives how many that took.
fn guards_before_cleaning(options: &str) -> Result<u64, Halt> {
    let mut bench = full(0, options)?;
    let mut count = 0;
    while bench.status().counters.cleaning_cycles.0 == 0 {
        count += moves(&mut bench, count * BAND)?;
        bench.idle()?;
    }
    assert_eq!(
        bench.status().counters.cleaning_cycles.0,
        2,
        "the bands of an episode"
    );
    bench.verify().map(|()| count)
}

#[test]
fn cleaning_starts_at_alpha_or_beta_and_not_for_idleness() -> Test {
    assert_eq!(guards_before_cleaning("alpha 50%")?, 17);
    assert_eq!(guards_before_cleaning("alpha 0% beta 25%")?, 9);
    Ok(())
}

/// The tracks that a drain writes, after a write to one of a band's.
fn tracks_written_by_a_drain(track: u64, options: &str) -> Result<u64, Halt> {
    let mut bench = full(0, options)?;
    moves(&mut bench, track)?;
    bench.idle()?;
    let metadata = |bench: &Bench| 16 * bench.status().counters.commits.0;
    let before = bench.stats().sectors_written - metadata(&bench);
    assert_eq!(bench.drain()?, Ok(()));
    let written = bench.stats().sectors_written - metadata(&bench) - before;
    bench.survive_a_cut().map(|()| written / TRACK)
}

#[test]
fn cleaning_skips_the_leading_tracks_and_stages_the_rest() -> Test {
    assert_eq!(tracks_written_by_a_drain(BAND - 2, "")?, 1);
    // Four go home, and three of those through the scratch pad.
    assert_eq!(tracks_written_by_a_drain(3, "")?, 7);
    assert_eq!(tracks_written_by_a_drain(3, "scratch_size 64k")?, 7);
    Ok(())
}

#[test]
fn cleaning_stops_before_a_later_track_that_is_cached() -> Test {
    let mut bench = full(0, "alpha 0% beta 64k")?;
    for track in [0, 2 * BAND, 4] {
        moves(&mut bench, track)?;
    }
    bench.idle()?;
    assert_eq!(bench.status().cache_used, 1);
    assert_eq!(moves(&mut bench, 4)?, 0);
    bench.survive_a_cut()
}

#[test]
fn the_wear_limit_moves_the_track_upstream_in_time() -> Test {
    let mut bench = full(4, "wear 4")?;
    let moved: Result<Vec<_>, _> = (0..8).map(|_| moves(&mut bench, 2)).collect();
    assert_eq!(
        moved?,
        [1, 0, 1, 0, 0, 0, 0, 0],
        "the fill wrote it in two parts"
    );
    assert_eq!(bench.drain()?, Ok(()));
    bench.verify()
}

#[test]
fn without_that_limit_the_drive_destroys_data() -> Test {
    let mut bench = full(4, "")?;
    (0..8).try_for_each(|_| moves(&mut bench, 2).map(drop))?;
    assert!(matches!(bench.verify(), Err(Halt::Broken(why)) if why.contains("garbage")));
    Ok(())
}

#[test]
fn a_disk_that_md_has_taken_since_is_refused() -> Test {
    let mut bench = full(0, "")?;
    bench.stop()?;
    bench.inject(Fault::Corrupt(8..16));
    assert!(refusal(&mut bench).to_string().contains("another program"));
    bench.inject(Fault::Unreadable(100..101));
    assert!(refusal(&mut bench).to_string().contains("another program"));
    Ok(())
}

#[test]
fn another_geometry_or_a_zoned_disk_is_refused() -> Test {
    let mut bench = full(0, "")?;
    bench.stop()?;
    bench.config = line("vguard", "32k", "band_tracks 9");
    assert!(refusal(&mut bench).to_string().contains("band_tracks"));
    let mut zoned = Bench::new(Spec::new(4096, 4, 40), bench.config, Schedule::Orderly, 1);
    assert!(refusal(&mut zoned).to_string().contains("write-anywhere"));
    Ok(())
}

#[test]
fn an_unreadable_trailer_refuses_a_start_unless_it_is_told_to_salvage() -> Test {
    let mut bench = full(0, "")?;
    bench.write(0, 1)?;
    bench.flush()?;
    bench.power_cut()?;
    // The first slot holds the guard, and the frontier is at the second.
    let start = 8192;
    bench.inject(Fault::Unreadable(start + 64 + TRACK..start + 2 * 64));
    let unreadable = Error::UnreadableRecords(Whereabouts::Frontier);
    assert_eq!(refusal(&mut bench), unreadable);
    bench.config.recovery = Some(Recovery::Salvage);
    bench.start(true)?;
    assert_eq!(bench.status().health, Health::Degraded);
    bench.verify()
}
