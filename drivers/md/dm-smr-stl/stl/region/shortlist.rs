// SPDX-License-Identifier: GPL-2.0

//! The best few of many candidates, so that one pass over a map serves many choices.
//!
//! A list is cleared, gets offers, is sorted, and is then used up from its start. A candidate may
//! have changed by then, so whoever takes one checks it.

use crate::stl::base::{heap, Id, Memory, NoMemory, RingId, Table};

#[derive(Clone, Copy, Default)]
pub(crate) struct Candidate {
    /// Lower is better.
    pub(crate) rank: u64,
    pub(crate) id: u32,
}

const NOBODY: Candidate = Candidate {
    rank: u64::MAX,
    id: 0,
};

/// One list for each set or section.
pub(crate) struct Shortlists<M: Memory> {
    candidates: Table<M, usize, Candidate>,
    /// How much of each list is left.
    left: Table<M, RingId, usize>,
    each: usize,
}

impl<M: Memory> Shortlists<M> {
    /// `lists` lists, of a length that suits choosing among `candidates` in all.
    pub(crate) fn new(memory: &M, lists: u32, candidates: u32) -> Result<Self, NoMemory> {
        let each = (candidates.checked_div(lists).unwrap_or(0) / 32).clamp(8, 2048) as usize;
        Self::with_length(memory, lists, each)
    }

    pub(crate) fn with_length(memory: &M, lists: u32, each: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            candidates: Table::new(memory, each.saturating_mul(lists as usize))?,
            left: Table::new(memory, lists as usize)?,
            each,
        })
    }

    fn list(&mut self, ring: RingId) -> &mut [Candidate] {
        let start = ring.index().saturating_mul(self.each);
        self.candidates
            .range_mut(start..start.saturating_add(self.each))
    }

    pub(crate) fn clear(&mut self, ring: RingId) {
        self.list(ring).fill(NOBODY);
        self.left.set(ring, 0);
    }

    /// Keeps a candidate if it is better than the worst so far.
    pub(crate) fn offer(&mut self, ring: RingId, new: Candidate) {
        let list = self.list(ring);
        if list.first().is_some_and(|worst| worst.rank > new.rank) {
            heap::sift(list, 0, new, &|it| it.rank);
        }
    }

    pub(crate) fn sort(&mut self, ring: RingId) {
        heap::sort(self.list(ring), |it| it.rank);
        self.left.set(ring, self.each);
    }

    /// The best candidate that is still `valid`. Better ones that are not are dropped.
    pub(crate) fn best(&mut self, ring: RingId, valid: impl Fn(Candidate) -> bool) -> Option<u32> {
        loop {
            let at = self.each.saturating_sub(self.left.at(ring));
            let best = *self
                .list(ring)
                .get(at)
                .filter(|it| it.rank != NOBODY.rank)?;
            if valid(best) {
                return Some(best.id);
            }
            self.drop_best(ring);
        }
    }

    pub(crate) fn drop_best(&mut self, ring: RingId) {
        self.left.edit(ring, |left| *left = left.saturating_sub(1));
    }
}
