// SPDX-License-Identifier: GPL-2.0

//! For promotion by mapping: which logical blocks of its bucket each slot holds.
//!
//! With promotion by copy the bitmaps are empty, and a slot holds every block.

use super::shape::{Piece, Shape};
use crate::stl::layout::Run;
use crate::stl::platform::{NoMemory, Platform};
use crate::stl::units::{Id, Sectors, SlotId};
use core::ops::Range;

pub(super) struct Bitmaps<P: Platform> {
    bytes: P::Array<u8>,
    each: usize,
    block: Sectors,
}

impl<P: Platform> Bitmaps<P> {
    pub(super) fn new(platform: &P, shape: &Shape, slots: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            bytes: platform.array(slots.saturating_mul(shape.bitmap_bytes))?,
            each: shape.bitmap_bytes,
            block: shape.block,
        })
    }

    fn place(&self, slot: SlotId) -> Range<usize> {
        let start = slot.index().saturating_mul(self.each);
        start..start.saturating_add(self.each)
    }

    fn blocks(&self, piece: Piece) -> Range<usize> {
        let block = |offset: Sectors| offset.count(self.block) as usize;
        block(piece.offset)..block(piece.offset + piece.len)
    }

    pub(super) fn get(&self, slot: SlotId) -> &[u8] {
        self.bytes.get(self.place(slot)).unwrap_or_default()
    }

    pub(super) fn get_mut(&mut self, slot: SlotId) -> &mut [u8] {
        let place = self.place(slot);
        self.bytes.get_mut(place).unwrap_or_default()
    }

    /// The start of a piece, as far as the slot holds all of it or none.
    pub(super) fn run(&self, slot: SlotId, piece: Piece) -> Run {
        let bitmap = self.get(slot);
        if bitmap.is_empty() {
            let len = piece.len;
            return Run { len, cached: true };
        }
        let holds = |block: usize| {
            bitmap
                .get(block / 8)
                .is_some_and(|b| b & (1 << (block % 8)) != 0)
        };
        let blocks = self.blocks(piece);
        let cached = holds(blocks.start);
        let alike = blocks.take_while(|&block| holds(block) == cached).count();
        let len = self.block.times(alike.max(1) as u64).min(piece.len);
        Run { len, cached }
    }

    pub(super) fn holds(&self, slot: SlotId, piece: Piece) -> bool {
        let run = self.run(slot, piece);
        run.cached && run.len == piece.len
    }

    pub(super) fn add(&mut self, slot: SlotId, piece: Piece) {
        let blocks = self.blocks(piece);
        let bitmap = self.get_mut(slot);
        for block in blocks {
            match bitmap.get_mut(block / 8) {
                Some(byte) => *byte |= 1 << (block % 8),
                None => return,
            }
        }
    }
}
