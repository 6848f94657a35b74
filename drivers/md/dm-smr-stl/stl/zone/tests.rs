// SPDX-License-Identifier: GPL-2.0

//! The life of a zone, and the limits on open and active ones.

#![allow(clippy::unwrap_used, clippy::panic)]

use super::{Opening, Pool, SegmentPool};
use crate::stl::base::{Sectors, SegmentId, ZoneId};
use crate::stl::platform::{Condition, Geometry, Pinned, Task};
use crate::testing::{Bare, Woken, ZONE};

/// A pool in which the first `count` zones are empty.
fn pool(count: u32, max_open: u32, max_active: u32) -> Pool<Bare> {
    let machine = Bare::new();
    let geometry = Geometry {
        max_open,
        max_active,
        ..machine.0
    };
    let mut pool = Pool::new(&machine, &geometry, &machine.plan()).unwrap();
    for zone in (0..count).map(ZoneId) {
        pool.learn(zone, true, Condition::Empty);
        pool.sort(zone);
    }
    pool
}

fn open(pool: &mut Pool<Bare>) -> ZoneId {
    match pool.open(ZoneId(0), 0) {
        Opening::Opened(zone) => zone,
        _ => panic!("no zone was opened"),
    }
}

/// Opens a zone, writes part of it, and gives it to a home.
fn fill(pool: &mut Pool<Bare>) -> ZoneId {
    let zone = open(pool);
    pool.advance(zone, Sectors(8));
    pool.map(zone);
    pool.release(zone, &mut Woken::default());
    zone
}

#[test]
fn a_retired_zone_is_reset_only_after_a_commit_that_began_later() {
    let mut pool = pool(1, 0, 0);
    let zone = fill(&mut pool);
    pool.begin_commit();
    pool.retire(zone);
    pool.committed();
    assert_eq!(pool.take_stale(), None);
    assert!(matches!(pool.open(zone, 0), Opening::Reclaim));
    pool.begin_commit();
    assert_eq!(pool.take_stale(), None);
    pool.committed();
    assert_eq!(pool.take_stale(), Some(zone));
    let mut woken = Woken::default();
    assert!(pool.reclaimed(zone, true, &mut woken));
    assert!(woken.waiting && pool.is_free(zone));
}

#[test]
fn a_zone_is_not_reset_under_a_reader() {
    let mut pool = pool(1, 0, 0);
    let zone = fill(&mut pool);
    pool.pin(zone);
    pool.retire(zone);
    pool.begin_commit();
    pool.committed();
    assert_eq!(pool.take_stale(), None);
    assert!(pool.unpin(zone));
    assert_eq!(pool.take_stale(), Some(zone));
}

#[test]
fn the_reserve_is_left_spare() {
    let mut pool = pool(2, 0, 0);
    fill(&mut pool);
    assert!(matches!(pool.open(ZoneId(0), 1), Opening::None));
    assert!(matches!(pool.open(ZoneId(0), 0), Opening::Opened(_)));
}

#[test]
fn a_writer_waits_at_the_limit_on_open_zones_and_is_woken() {
    let (mut pool, mut woken) = (pool(3, 1, 0), Woken::default());
    let first = open(&mut pool);
    assert!(matches!(pool.open(first, 0), Opening::Wait));
    pool.release(first, &mut woken);
    assert!(woken.waiting);
    assert_ne!(open(&mut pool), first);
}

#[test]
fn at_the_limit_on_active_zones_one_is_finished_but_never_a_head() {
    let mut pool = pool(3, 0, 2);
    let (head, other) = (fill(&mut pool), fill(&mut pool));
    pool.hold(head, true);
    assert!(matches!(pool.open(head, 0), Opening::Finish(zone) if zone == other));
}

#[test]
fn two_failures_at_one_address_retire_a_zone() {
    let (mut pool, mut woken) = (pool(1, 0, 0), Woken::default());
    for usable in [true, false] {
        let zone = open(&mut pool);
        pool.strike(zone, Sectors(8));
        pool.abandon(zone, &mut woken);
        assert_eq!(pool.take_stale(), Some(zone));
        assert_eq!(pool.reclaimed(zone, true, &mut woken), usable);
    }
    assert_eq!((pool.failed(), pool.usable()), (1, 0));
}

#[test]
fn a_zone_that_holds_less_than_the_journal_says_is_short() {
    let mut pool = pool(0, 0, 0);
    pool.learn(ZoneId(0), true, Condition::Partial(Sectors(8)));
    assert!(pool.adopt(ZoneId(0), ZONE));
    assert_eq!(pool.short(), 1);
    assert!(!pool.adopt(ZoneId(0), Sectors(8)), "it has two owners");
}

#[test]
fn segments_in_the_area_are_apart_from_the_zones() {
    let (machine, mut woken) = (Bare::new(), Woken::default());
    let mut pool = SegmentPool::new(&machine, &machine.0, &machine.plan()).unwrap();
    pool.area_mut().learn(ZoneId(0), true, Condition::Full);
    assert!(pool.adopt(SegmentId(0), Sectors(8)));
    assert_eq!(pool.zones().mapped(), 0);
    assert_eq!(pool.pin(SegmentId(0)), Pinned::Segment(ZoneId(0)));
    pool.retire(SegmentId(0));
    pool.begin_commit();
    pool.committed();
    pool.unpin_area(SegmentId(0), &mut woken);
    assert!(woken.waiting && !woken.tasks.contains(Task::RECLAIMER));
}
