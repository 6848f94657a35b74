// SPDX-License-Identifier: GPL-2.0

//! A slot's way round the cache's map.

#![allow(clippy::unwrap_used)]

use super::cache::SlotMap;
use crate::stl::base::SlotId;
use crate::stl::format::record::Bucket;
use crate::testing::{change, Bare, Woken};

const BUCKET: Bucket = Bucket(5);

fn empty() -> SlotMap<Bare> {
    let machine = Bare::new();
    SlotMap::new(&machine, &machine.mucache_plan()).unwrap()
}

/// A map whose one usable slot holds [`BUCKET`].
fn full() -> (SlotMap<Bare>, SlotId) {
    let mut map = empty();
    map.set_free(SlotId(0));
    let slot = map.reserve().unwrap();
    map.promote(slot, BUCKET, change());
    (map, slot)
}

#[test]
fn a_retired_slot_is_free_only_after_the_commit_that_says_so() {
    let (mut map, slot) = full();
    assert_eq!(map.find(BUCKET), Some(slot));
    map.mark_encoded(slot);
    map.retire(slot, change());
    assert_eq!(map.find(BUCKET), None);
    assert_eq!((map.release_next(SlotId(0)), map.reserve()), (None, None));
    map.mark_encoded(slot);
    assert_eq!(map.release_next(SlotId(0)), Some(slot));
    assert_eq!((map.reserve(), map.releasing()), (Some(slot), 0));
}

#[test]
fn the_last_reader_frees_a_slot_and_wakes_whoever_waits() {
    let ((mut map, slot), mut woken) = (full(), Woken::default());
    map.pin_read(slot);
    map.retire(slot, change());
    map.mark_encoded(slot);
    map.release_next(SlotId(0));
    assert_eq!(map.reserve(), None);
    map.unpin(slot, false, &mut woken);
    assert_eq!((map.reserve(), woken.waiting), (Some(slot), true));
}

#[test]
fn a_write_that_ends_after_the_copy_keeps_its_bucket_in_the_cache() {
    let (mut map, slot) = full();
    map.pin_write(slot);
    map.mark_destaged(slot);
    map.unpin(slot, true, &mut Woken::default());
    assert!(!map.at(slot).destaged);
}

#[test]
fn a_journal_that_puts_one_bucket_in_two_slots_is_found_out() {
    let (mut map, slots) = (empty(), [SlotId(0), SlotId(1)]);
    for slot in slots {
        map.replay(slot, Some(BUCKET)).unwrap();
    }
    assert_eq!(slots.map(|slot| map.index(slot)), [true, false]);
    assert_eq!(map.replay(SlotId(u32::MAX - 1), None), None);
}
