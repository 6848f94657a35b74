// SPDX-License-Identifier: GPL-2.0

//! A table whose fields are only as wide as the volume needs.

use super::memory::{Memory, NoMemory};
use super::units::Id;
use core::marker::PhantomData;
use core::ops::Range;

/// How many bits hold any number up to `most`.
pub(crate) fn bits_for(most: u64) -> u32 {
    u64::BITS.saturating_sub(most.leading_zeros())
}

/// Some bits of each row, at most 64.
#[derive(Clone, Copy, Default)]
pub(crate) struct Field {
    at: u32,
    width: u32,
}

impl Field {
    /// The field of `width` bits that follows this one.
    pub(crate) fn then(self, width: u32) -> Self {
        let at = self.end();
        Self { at, width }
    }

    /// The length in bits of a row whose last field is this one.
    pub(crate) fn end(self) -> u32 {
        self.at.saturating_add(self.width)
    }

    fn mask(self) -> u64 {
        !u64::MAX.checked_shl(self.width).unwrap_or(0)
    }

    pub(crate) fn holds(self, value: u64) -> bool {
        value <= self.mask()
    }
}

/// A row of bits for each `I`. Those beyond the last read as zeros.
pub(crate) struct Packed<M: Memory, I> {
    /// There is a spare word at the end, since each access reads two.
    words: M::Array<u64>,
    rows: usize,
    row_bits: usize,
    index: PhantomData<fn(I)>,
}

impl<M: Memory, I: Id> Packed<M, I> {
    pub(crate) fn new(memory: &M, rows: usize, last: Field) -> Result<Self, NoMemory> {
        let row_bits = last.end() as usize;
        let bits = rows.checked_mul(row_bits).ok_or(NoMemory)?;
        Ok(Self {
            words: memory.array((bits / 64).saturating_add(2))?,
            rows,
            row_bits,
            index: PhantomData,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.rows
    }

    /// The word in which a field starts, and how far into it.
    fn locate(&self, id: I, field: Field) -> Option<(usize, u32)> {
        let row = id.index().wrapping_mul(self.row_bits);
        let bit = row.wrapping_add(field.at as usize);
        (id.index() < self.rows).then_some((bit / 64, (bit % 64) as u32))
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: I, field: Field) -> u64 {
        let found = self.locate(id, field).and_then(|(word, shift)| {
            let pair = join(*self.words.get(word..)?.first_chunk()?);
            Some(pair.wrapping_shr(shift) as u64 & field.mask())
        });
        found.unwrap_or(0)
    }

    /// Takes rows from the start of `rows` until one has this value in a field, and returns that.
    /// It serves passes over a whole table, so it works out where each row lies from the last.
    #[inline(never)]
    pub(crate) fn find(&self, rows: &mut Range<usize>, field: Field, value: u64) -> Option<I> {
        let (words, mask, step) = (&*self.words, field.mask(), self.row_bits);
        let end = rows.end.min(self.rows);
        let mut bit = rows
            .start
            .wrapping_mul(step)
            .wrapping_add(field.at as usize);
        for row in rows.start..end {
            let pair = join(*words.get(bit / 64..)?.first_chunk()?);
            if pair.wrapping_shr(bit as u32 % 64) as u64 & mask == value {
                rows.start = row.wrapping_add(1);
                return Some(I::from_index(row));
            }
            bit = bit.wrapping_add(step);
        }
        rows.start = end;
        None
    }

    /// Drops the bits of the value that the field has no room for.
    pub(crate) fn set(&mut self, id: I, field: Field, value: u64) {
        let Some((word, shift)) = self.locate(id, field) else {
            return;
        };
        if let Some(pair) = self
            .words
            .get_mut(word..)
            .and_then(<[u64]>::first_chunk_mut)
        {
            let placed = |bits: u64| u128::from(bits & field.mask()).wrapping_shl(shift);
            let new = (join(*pair) & !placed(u64::MAX)) | placed(value);
            *pair = [new as u64, (new >> 64) as u64];
        }
    }
}

fn join([low, high]: [u64; 2]) -> u128 {
    u128::from(low) | (u128::from(high) << 64)
}
