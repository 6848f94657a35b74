// SPDX-License-Identifier: GPL-2.0

//! The extent map.

#![allow(clippy::unwrap_used)]

use super::extents::{Entry, ExtentMap};
use super::LogAddress;
use crate::stl::base::{EntryId, HomeId, Sectors, SegmentId};
use crate::testing::{change, extent, Bare, ZONE};
use std::collections::BTreeMap;

/// A map with room for `room` entries.
fn map(room: u32) -> ExtentMap<Bare> {
    let machine = Bare::new();
    let mut map = ExtentMap::new(&machine, &machine.plan(), 7).unwrap();
    (0..room).for_each(|id| map.set_free(EntryId(id)));
    map
}

fn entry(start: u64, len: u64) -> Entry {
    Entry {
        extent: extent(start, len),
        at: LogAddress::start_of(SegmentId(1)) + Sectors(8),
    }
}

#[test]
fn a_search_finds_the_first_entry_that_overlaps() {
    let (mut map, mut model) = (map(64), BTreeMap::new());
    // Each of 64 places is filled or emptied many times, in a scrambled order.
    for step in 0..1000u64 {
        let start = (step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) * 16;
        match model.remove(&start) {
            Some(id) => map.remove(id, change()),
            None => drop(model.insert(start, map.add(entry(start, 8), change()).unwrap())),
        }
        let wanted = extent(step, 20);
        let first = model.iter().find(|(&at, _)| extent(at, 8).overlaps(wanted));
        assert_eq!(map.first_in(wanted), first.map(|(_, &id)| id));
        assert_eq!(map.used() as usize, model.len());
    }
}

#[test]
fn a_full_map_takes_an_entry_once_another_has_left() {
    let mut map = map(1);
    let first = map.add(entry(0, 8), change()).unwrap();
    assert_eq!(map.add(entry(8, 8), change()), None);
    map.set_destaged(first, true);
    map.remove(first, change());
    let second = map.add(entry(8, 8), change()).unwrap();
    assert!(map.at(second) == entry(8, 8) && !map.is_destaged(second));
}

#[test]
fn each_home_has_a_tally_while_it_has_entries() {
    let (mut map, home) = (map(2), HomeId(3));
    let ids = [8, 16].map(|len| map.add(entry(3 * ZONE.0 + len * 2, len), change()).unwrap());
    assert_eq!(
        (map.tally(home).entries, map.tally(home).len()),
        (2, Sectors(24))
    );
    assert_eq!(map.next_home(HomeId(0)), Some(home));
    ids.into_iter().for_each(|id| map.remove(id, change()));
    assert_eq!(map.next_home(HomeId(0)), None);
}

#[test]
fn an_entry_is_written_again_after_a_change_or_for_a_checkpoint() {
    let mut map = map(1);
    let id = map.add(entry(0, 16), change()).unwrap();
    let steps: [fn(&mut ExtentMap<Bare>, EntryId); 3] = [
        |map, id| map.replace(id, entry(0, 8), change()),
        |map, _| map.mark_all_changed(),
        |map, id| map.remove(id, change()),
    ];
    for step in steps {
        map.mark_encoded(id);
        assert!(map.changed().is_empty());
        step(&mut map, id);
        assert!(map.changed().contains(id));
    }
}
