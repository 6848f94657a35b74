// SPDX-License-Identifier: GPL-2.0

//! For promotion by mapping: which logical blocks of its bucket each slot holds.
//!
//! With promotion by copy the bitmaps are empty, and a slot holds every block.

use super::shape::{BucketPart, SlotShape};
use crate::stl::base::{Id, NoMemory, Sectors, SlotId};
use crate::stl::map::Run;
use crate::stl::platform::Platform;
use core::ops::Range;

pub(super) struct Bitmaps<P: Platform> {
    bytes: P::Array<u8>,
    each: usize,
    block: Sectors,
}

impl<P: Platform> Bitmaps<P> {
    pub(super) fn new(platform: &P, shape: &SlotShape, slots: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            bytes: platform.array(slots.saturating_mul(shape.bitmap_bytes))?,
            each: shape.bitmap_bytes,
            block: shape.block,
        })
    }

    fn range(&self, slot: SlotId) -> Range<usize> {
        let start = slot.index().saturating_mul(self.each);
        start..start.saturating_add(self.each)
    }

    fn blocks(&self, part: BucketPart) -> Range<usize> {
        let block = |offset: Sectors| offset.count(self.block) as usize;
        block(part.offset)..block(part.offset + part.len)
    }

    pub(super) fn get(&self, slot: SlotId) -> &[u8] {
        self.bytes.get(self.range(slot)).unwrap_or_default()
    }

    pub(super) fn get_mut(&mut self, slot: SlotId) -> &mut [u8] {
        let range = self.range(slot);
        self.bytes.get_mut(range).unwrap_or_default()
    }

    /// The start of a part, as far as the slot holds all of it or none.
    pub(super) fn run(&self, slot: SlotId, part: BucketPart) -> Run {
        let bitmap = self.get(slot);
        if bitmap.is_empty() {
            let len = part.len;
            return Run { len, cached: true };
        }
        let holds = |block: usize| {
            bitmap
                .get(block / 8)
                .is_some_and(|b| b & (1 << (block % 8)) != 0)
        };
        let blocks = self.blocks(part);
        let cached = holds(blocks.start);
        let alike = blocks.take_while(|&block| holds(block) == cached).count();
        let len = self.block.times(alike.max(1) as u64).min(part.len);
        Run { len, cached }
    }

    pub(super) fn holds(&self, slot: SlotId, part: BucketPart) -> bool {
        let run = self.run(slot, part);
        run.cached && run.len == part.len
    }

    pub(super) fn add(&mut self, slot: SlotId, part: BucketPart) {
        let blocks = self.blocks(part);
        let bitmap = self.get_mut(slot);
        for block in blocks {
            match bitmap.get_mut(block / 8) {
                Some(byte) => *byte |= 1 << (block % 8),
                None => return,
            }
        }
    }
}
