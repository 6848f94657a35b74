// SPDX-License-Identifier: GPL-2.0

//! The sizes of what the journal holds, from which its length is planned. `format` has the
//! encodings.

use crate::stl::base::BLOCK;

/// The frame and the label of a journal block.
pub const LABEL_BYTES: usize = 56;
/// What is left for records.
pub const RECORD_BYTES: usize = BLOCK.size() - LABEL_BYTES;

/// The size of a chain's record, a home's in one piece, and a slot's without its bitmap.
pub const BASE_BYTES: usize = 16;
/// The size of a segment's record.
pub const SEGMENT_BYTES: usize = 20;
/// The size of an extent's record.
pub const EXTENT_BYTES: usize = 24;
/// How many blocks a page of a block map has.
pub const PAGE_BLOCKS: usize = 64;
/// The size of a page's record.
pub const PAGE_BYTES: usize = 8 + 4 * PAGE_BLOCKS;
/// An extent is packed in eight bytes: its start in this many bits, and its length above them.
pub const ADDRESS_BITS: u32 = 48;

/// The size of an entry of the extent map in its short form.
pub const ENTRY_BYTES: usize = 12;
/// What a record of such entries takes besides.
pub const ENTRY_PREFIX_BYTES: usize = 8;
/// The bits that such an entry has for a sector of the volume, or of the disk.
pub const ENTRY_ADDRESS_BITS: u32 = 40;

/// The most pieces of a home that one zone holds.
pub(crate) const MAX_PIECES: usize = 20;
/// The most that a list of pieces takes.
pub(crate) const PIECES_BYTES: usize = 4 + 8 * MAX_PIECES;
/// How many homes with a front fit a block, however many pieces they have.
pub(crate) const FRONTS_PER_BLOCK: u32 =
    (RECORD_BYTES / (BASE_BYTES + 2 * PIECES_BYTES + 8)) as u32;

/// The size of a run of lost sectors.
pub(crate) const LOST_RUN_BYTES: usize = 16;
/// The most such runs in one record, and in the list.
pub(crate) const LOST_RUNS_PER_RECORD: usize = 31;
pub(crate) const MAX_LOST_RUNS: u32 = 4096;
/// What such a record takes besides.
pub(crate) const LOST_PREFIX_BYTES: usize = 8;

/// The most blocks that a list of so many `runs` takes.
pub(crate) const fn lost_blocks(runs: u32) -> u32 {
    const EACH: usize = RECORD_BYTES / (LOST_PREFIX_BYTES + LOST_RUNS_PER_RECORD * LOST_RUN_BYTES);
    runs / (EACH * LOST_RUNS_PER_RECORD) as u32 + 1
}

/// How many blocks hold `count` records of `size` bytes.
pub fn blocks_for(count: u32, size: usize) -> u32 {
    let each = RECORD_BYTES.checked_div(size).unwrap_or(0) as u32;
    let rounded = count.saturating_add(each.saturating_sub(1));
    rounded.checked_div(each).unwrap_or(u32::MAX)
}
