// SPDX-License-Identifier: GPL-2.0

//! Tables and sets that are sized once, and indexed by typed numbers without panicking.

use super::platform::{NoMemory, Platform};
use super::units::Id;
use core::marker::PhantomData;
use core::ops::Range;

/// An `Option<I>` in four bytes, which are zeros for `None`.
#[derive(Clone, Copy, Default)]
pub(super) struct Link<I>(u32, PhantomData<fn(I)>);

impl<I: Id> Link<I> {
    pub(super) fn get(self) -> Option<I> {
        self.0
            .checked_sub(1)
            .map(|index| I::from_index(index as usize))
    }
}

impl<I: Id> From<Option<I>> for Link<I> {
    fn from(id: Option<I>) -> Self {
        Self(
            id.map_or(0, |id| (id.index() as u32).wrapping_add(1)),
            PhantomData,
        )
    }
}

/// One `T` for each `I`.
pub(super) struct Table<P: Platform, I, T: Send> {
    entries: P::Array<T>,
    index: PhantomData<fn(I)>,
}

impl<P: Platform, I: Id, T: Default + Send> Table<P, I, T> {
    pub(super) fn new(platform: &P, len: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            entries: platform.array(len)?,
            index: PhantomData,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.entries.iter()
    }

    pub(super) fn get(&self, id: I) -> Option<&T> {
        self.entries.get(id.index())
    }

    pub(super) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.entries.get_mut(id.index())
    }

    /// Some entries, or none unless it has them all.
    pub(super) fn range_mut(&mut self, indices: Range<usize>) -> &mut [T] {
        self.entries.get_mut(indices).unwrap_or_default()
    }

    /// A copy of the entry, or the default if there is none.
    pub(super) fn at(&self, id: I) -> T
    where
        T: Copy,
    {
        self.get(id).copied().unwrap_or_default()
    }

    /// Changes the entry, if there is one.
    pub(super) fn edit(&mut self, id: I, f: impl FnOnce(&mut T)) {
        if let Some(entry) = self.get_mut(id) {
            f(entry);
        }
    }

    pub(super) fn set(&mut self, id: I, value: T) {
        self.edit(id, |entry| *entry = value);
    }
}

/// A set of the `I`s below a bound.
///
/// It has a bit for each, and then a bit for each word of those that is not zero. So the next member
/// is soon found, however large the bound.
pub(super) struct Set<P: Platform, I> {
    words: P::Array<u64>,
    /// Where the second part starts.
    summary: usize,
    count: u32,
    index: PhantomData<fn(I)>,
}

/// The lowest bit at or above `from` that is set.
fn next_bit(words: &[u64], from: usize) -> Option<usize> {
    let mut position = from / 64;
    let mut word = words.get(position)? & (u64::MAX << (from % 64));
    while word == 0 {
        position = position.checked_add(1)?;
        word = *words.get(position)?;
    }
    Some(position.checked_mul(64)? | word.trailing_zeros() as usize)
}

impl<P: Platform, I: Id> Set<P, I> {
    pub(super) fn new(platform: &P, bound: usize) -> Result<Self, NoMemory> {
        let summary = bound.div_ceil(64);
        Ok(Self {
            words: platform.array(summary.saturating_add(summary.div_ceil(64)))?,
            summary,
            count: 0,
            index: PhantomData,
        })
    }

    pub(super) fn len(&self) -> u32 {
        self.count
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    fn word(&self, position: usize) -> u64 {
        let word = self.words.get(position).filter(|_| position < self.summary);
        word.copied().unwrap_or(0)
    }

    /// The first word from `position` on that is not zero.
    fn next_word(&self, position: usize) -> Option<usize> {
        next_bit(self.words.get(self.summary..)?, position)
    }

    fn edit_word(&mut self, position: usize, edit: impl FnOnce(u64) -> u64) {
        let Some((words, summary)) = self.words.split_at_mut_checked(self.summary) else {
            return;
        };
        if let (Some(word), Some(used)) = (words.get_mut(position), summary.get_mut(position / 64))
        {
            let others = self.count.wrapping_sub(word.count_ones());
            *word = edit(*word);
            self.count = others.wrapping_add(word.count_ones());
            *used = if *word == 0 {
                *used & !bit(position)
            } else {
                *used | bit(position)
            };
        }
    }

    pub(super) fn contains(&self, id: I) -> bool {
        self.word(id.index() / 64) & bit(id.index()) != 0
    }

    pub(super) fn insert(&mut self, id: I) {
        self.edit_word(id.index() / 64, |word| word | bit(id.index()));
    }

    pub(super) fn remove(&mut self, id: I) {
        self.edit_word(id.index() / 64, |word| word & !bit(id.index()));
    }

    pub(super) fn put(&mut self, id: I, member: bool) {
        match (member, self.contains(id)) {
            (true, false) => self.insert(id),
            (false, true) => self.remove(id),
            _ => {}
        }
    }

    pub(super) fn clear(&mut self) {
        let mut from = 0;
        while let Some(position) = (!self.is_empty()).then(|| self.next_word(from)).flatten() {
            self.edit_word(position, |_| 0);
            from = position;
        }
    }

    /// Adds every member of `other`.
    pub(super) fn extend(&mut self, other: &Self) {
        let mut from = 0;
        while let Some(position) = other.next_word(from) {
            self.edit_word(position, |word| word | other.word(position));
            from = position.saturating_add(1);
        }
    }

    /// Moves every member of `other` here.
    pub(super) fn take_all(&mut self, other: &mut Self) {
        self.extend(other);
        other.clear();
    }

    /// The lowest member at or above `from`.
    pub(super) fn next(&self, from: I) -> Option<I> {
        if self.is_empty() {
            return None;
        }
        let mut position = from.index() / 64;
        let mut word = self.word(position) & (u64::MAX << (from.index() % 64));
        if word == 0 {
            position = self.next_word(position.checked_add(1)?)?;
            word = self.word(position);
        }
        let index = position.checked_mul(64)? | word.trailing_zeros() as usize;
        Some(I::from_index(index))
    }

    /// The lowest member at or above `from`, or failing that the lowest of all.
    pub(super) fn next_around(&self, from: I) -> Option<I> {
        self.next(from).or_else(|| self.next(I::from_index(0)))
    }

    /// The members at or above `from`, in order.
    pub(super) fn iter_from(&self, from: I) -> impl Iterator<Item = I> + '_ {
        core::iter::successors(self.next(from), |&id| self.next(successor(id)))
    }
}

/// The number after `id`.
pub(super) fn successor<I: Id>(id: I) -> I {
    I::from_index(id.index().saturating_add(1))
}

fn bit(index: usize) -> u64 {
    1 << (index % 64)
}
