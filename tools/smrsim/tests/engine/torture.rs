// SPDX-License-Identifier: GPL-2.0

use smrsim::torture::{run, torture, Goal};
use std::num::NonZeroUsize;
use stl::config::LayoutKind::{self, *};

fn breaks_no_promise(layout: LayoutKind) {
    // Only one cut in 40 finds `caveat` cleaning.
    let cuts = if layout == Caveat { 16_000 } else { 10_000 };
    let counts = torture(layout, 1, Goal::Cuts(cuts), NonZeroUsize::MIN, |_| ());
    let counts = counts.unwrap_or_else(|failure| panic!("{failure}"));
    println!("{counts}");
    assert!(counts.cuts_starting > 1_000 && counts.cuts_cleaning > 300);
    assert!(counts.cleaning_cycles > 2_000 && counts.host_crashes > 1_000);
    assert!(counts.disk_faults > 500 && counts.damages > 200);
    let rots = !layout.suits_write_anywhere();
    assert!(!rots || (counts.bad_sectors > 500 && counts.torn_sectors > 50));
    assert!(!rots || (counts.boots_with_lost > 200 && counts.wide_runs > 0));
    assert!(counts.cuts_many_fronts > 0 || layout != Adaptive);
    assert!(counts.idle_interruptions > 100 || layout != Adaptive);
}

#[test]
fn mucache_breaks_no_promise() {
    breaks_no_promise(MuCache);
}

#[test]
fn eregion_breaks_no_promise() {
    breaks_no_promise(ERegion);
}

#[test]
fn sblock_breaks_no_promise() {
    breaks_no_promise(SBlock);
}

#[test]
fn adaptive_breaks_no_promise() {
    breaks_no_promise(Adaptive);
}

#[test]
fn vguard_breaks_no_promise() {
    breaks_no_promise(VGuard);
}

#[test]
fn caveat_breaks_no_promise() {
    breaks_no_promise(Caveat);
}

#[test]
fn strict_append_breaks_no_promise() {
    breaks_no_promise(StrictAppend);
}

/// Its cache has room for one record in each zone, and writers waste what defrag gains.
#[test]
fn sblock_does_not_defrag_for_ever() {
    run(SBlock, 572).unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn a_seed_reproduces_its_run() {
    let counts = |seed| run(Adaptive, seed).unwrap_or_else(|failure| panic!("{failure}"));
    assert_eq!(counts(7), counts(7));
    assert_ne!(counts(7), counts(8));
}
