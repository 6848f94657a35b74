// SPDX-License-Identifier: GPL-2.0

//! Heaps with the greatest key at the root, and sorting by them. The sorts of `core` can panic.

/// Stores `new` at index `hole` of a heap, and sifts it down to where its key belongs.
pub(crate) fn sift<T: Copy>(heap: &mut [T], mut hole: usize, new: T, key: &impl Fn(&T) -> u64) {
    let wanted = key(&new);
    loop {
        let left = hole.wrapping_mul(2).wrapping_add(1);
        let greater = match heap.get(left..) {
            Some([one, other, ..]) if key(other) >= key(one) => {
                Some((left.wrapping_add(1), *other))
            }
            Some([one, ..]) => Some((left, *one)),
            _ => None,
        };
        let greater = greater.filter(|(_, child)| key(child) > wanted);
        if let Some(item) = heap.get_mut(hole) {
            *item = greater.map_or(new, |(_, child)| child);
        }
        match greater {
            Some((at, _)) => hole = at,
            None => return,
        }
    }
}

/// Sorts from the least key up.
pub(crate) fn sort<T: Copy>(mut items: &mut [T], key: impl Fn(&T) -> u64) {
    if items.is_sorted_by_key(&key) {
        return;
    }
    for at in (0..items.len() / 2).rev() {
        if let Some(&item) = items.get(at) {
            sift(items, at, item, &key);
        }
    }
    while let Some((last, rest)) = items.split_last_mut() {
        if let Some(&greatest) = rest.first() {
            sift(rest, 0, core::mem::replace(last, greatest), &key);
        }
        items = rest;
    }
}
