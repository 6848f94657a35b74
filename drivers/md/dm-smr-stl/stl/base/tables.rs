// SPDX-License-Identifier: GPL-2.0

//! Tables and sets that are sized once, and indexed by typed numbers without panicking.

use super::memory::{Memory, NoMemory};
use super::units::Id;
use core::marker::PhantomData;
use core::mem::{replace, take};
use core::ops::Range;

/// An `Option<I>` in four bytes, which are zeros for `None`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Link<I>(u32, PhantomData<fn(I)>);

impl<I: Id> Link<I> {
    pub(crate) fn get(self) -> Option<I> {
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
pub(crate) struct Table<M: Memory, I, T: Send> {
    entries: M::Array<T>,
    index: PhantomData<fn(I)>,
}

impl<M: Memory, I: Id, T: Default + Send> Table<M, I, T> {
    #[inline(never)]
    pub(crate) fn new(memory: &M, len: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            entries: memory.array(len)?,
            index: PhantomData,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.entries.iter()
    }

    pub(crate) fn get(&self, id: I) -> Option<&T> {
        self.entries.get(id.index())
    }

    pub(crate) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.entries.get_mut(id.index())
    }

    /// Some entries, or none unless it has them all.
    pub(crate) fn range_mut(&mut self, indices: Range<usize>) -> &mut [T] {
        self.entries.get_mut(indices).unwrap_or_default()
    }

    /// A copy of the entry, or the default if there is none.
    pub(crate) fn at(&self, id: I) -> T
    where
        T: Copy,
    {
        self.get(id).copied().unwrap_or_default()
    }

    /// Changes the entry, if there is one.
    pub(crate) fn edit(&mut self, id: I, f: impl FnOnce(&mut T)) {
        if let Some(entry) = self.get_mut(id) {
            f(entry);
        }
    }

    pub(crate) fn set(&mut self, id: I, value: T) {
        self.edit(id, |entry| *entry = value);
    }
}

/// A set of the `I`s below a bound.
///
/// It has a bit for each, and then a bit for each word of those that is not zero. So the next
/// member is soon found, however large the bound. The longer methods are not inlined, since their
/// hundreds of callers would make the module a tenth larger.
pub(crate) struct Set<M: Memory, I> {
    words: M::Array<u64>,
    /// The index of the first word of the summary, which has a bit for each word before it.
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

impl<M: Memory, I: Id> Set<M, I> {
    #[inline(never)]
    pub(crate) fn new(memory: &M, bound: usize) -> Result<Self, NoMemory> {
        let summary = bound.div_ceil(64);
        Ok(Self {
            words: memory.array(summary.saturating_add(summary.div_ceil(64)))?,
            summary,
            count: 0,
            index: PhantomData,
        })
    }

    pub(crate) fn len(&self) -> u32 {
        self.count
    }

    pub(crate) fn is_empty(&self) -> bool {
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

    /// `edit` returns how many members the word has gained.
    fn edit_word(&mut self, position: usize, edit: impl FnOnce(&mut u64) -> i32) {
        let Some((words, summary)) = self.words.split_at_mut_checked(self.summary) else {
            return;
        };
        if let (Some(word), Some(used)) = (words.get_mut(position), summary.get_mut(position / 64))
        {
            self.count = self.count.wrapping_add_signed(edit(word));
            *used = if *word == 0 {
                *used & !bit(position)
            } else {
                *used | bit(position)
            };
        }
    }

    pub(crate) fn contains(&self, id: I) -> bool {
        self.word(id.index() / 64) & bit(id.index()) != 0
    }

    #[inline(never)]
    pub(crate) fn insert(&mut self, id: I) {
        self.edit_word(id.index() / 64, |word| {
            let old = replace(word, *word | bit(id.index()));
            i32::from(old != *word)
        });
    }

    #[inline(never)]
    pub(crate) fn remove(&mut self, id: I) {
        self.edit_word(id.index() / 64, |word| {
            let old = replace(word, *word & !bit(id.index()));
            i32::from(old != *word).wrapping_neg()
        });
    }

    pub(crate) fn put(&mut self, id: I, member: bool) {
        match (member, self.contains(id)) {
            (true, false) => self.insert(id),
            (false, true) => self.remove(id),
            _ => {}
        }
    }

    #[inline(never)]
    pub(crate) fn clear(&mut self) {
        let mut from = 0;
        while let Some(position) = (!self.is_empty()).then(|| self.next_word(from)).flatten() {
            self.edit_word(position, |word| members(take(word)).wrapping_neg());
            from = position;
        }
    }

    /// Adds every member of `other`.
    #[inline(never)]
    pub(crate) fn extend(&mut self, other: &Self) {
        let mut from = 0;
        while let Some(position) = other.next_word(from) {
            self.edit_word(position, |word| {
                let old = replace(word, *word | other.word(position));
                members(*word ^ old)
            });
            from = position.saturating_add(1);
        }
    }

    /// Moves every member of `other` here.
    pub(crate) fn take_all(&mut self, other: &mut Self) {
        self.extend(other);
        other.clear();
    }

    /// The lowest member at or above `from`.
    #[inline(never)]
    pub(crate) fn next(&self, from: I) -> Option<I> {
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
    pub(crate) fn next_around(&self, from: I) -> Option<I> {
        self.next(from).or_else(|| self.next(I::from_index(0)))
    }

    /// The members at or above `from`, in order.
    pub(crate) fn iter_from(&self, from: I) -> impl Iterator<Item = I> + '_ {
        core::iter::successors(self.next(from), |&id| self.next(successor(id)))
    }
}

/// The number after `id`.
pub(crate) fn successor<I: Id>(id: I) -> I {
    I::from_index(id.index().saturating_add(1))
}

fn members(word: u64) -> i32 {
    word.count_ones() as i32
}

fn bit(index: usize) -> u64 {
    1 << (index % 64)
}
