// SPDX-License-Identifier: GPL-2.0

//! How long the journal is, and where its blocks lie: in the area, or in sequential zones.

use super::sizes::{
    blocks_for, lost_blocks, BASE_BYTES, ENTRY_BYTES, ENTRY_PREFIX_BYTES, EXTENT_BYTES,
    FRONTS_PER_BLOCK, MAX_LOST_RUNS, PAGE_BLOCKS, PAGE_BYTES, PIECES_BYTES, SEGMENT_BYTES,
};
use super::Plan;
use crate::stl::base::{DiskSector, Sectors, ZoneId, BLOCK};
use crate::stl::config::MAX_STREAMS;
use core::ops::Range;

/// The room for transactions after a checkpoint is as large as the checkpoint, within these bounds.
const TRANSACTION_BLOCKS: (u32, u32) = (64, 4096);
/// The fronts that the journal's length is planned for. It is part of the format.
const PLANNED_FRONTS: u32 = 16;

/// The shortest list of lost sectors. It holds a record whose strips are all bad.
const MIN_LOST_RUNS: u64 = 256;

// A checkpoint with every front and every lost run leaves half of the room for transactions.
const _: () = assert!(
    MAX_STREAMS.div_ceil(FRONTS_PER_BLOCK) + lost_blocks(MAX_LOST_RUNS) <= TRANSACTION_BLOCKS.0 / 2
);

impl Plan {
    fn with_journal_blocks(mut self) -> Self {
        let checkpoint = self.checkpoint_blocks();
        let transactions = checkpoint.clamp(TRANSACTION_BLOCKS.0, TRANSACTION_BLOCKS.1);
        self.log_blocks = checkpoint.saturating_add(transactions);
        self
    }

    /// Puts the mirrors at the area's two ends, whether they fit or not.
    #[inline(never)]
    pub(super) fn with_journal_in_area(self) -> Self {
        let plan = self.with_journal_blocks();
        let ([start, end], size) = (plan.shape.area(), plan.half_size().times(2));
        let first = start + plan.shape.journal_offset();
        Self {
            mirrors: [first, start + (end - start - size)],
            cache_start: first + size,
            ..plan
        }
    }

    pub(super) fn with_journal_in_zones(self) -> Self {
        let plan = self.with_journal_blocks();
        Self {
            mirrors: plan.zoned_mirrors(),
            cache_start: DiskSector(0),
            ..plan
        }
    }

    fn zoned_mirrors(&self) -> [DiskSector; 2] {
        let zones = |count: u32| self.shape.zone_size.times(count.into());
        let first = DiskSector(0) + zones(self.shape.first_plain_zone().0);
        [first, first + zones(self.half_zones()).times(2)]
    }

    /// How much of an area the plan takes, if its journal is there.
    pub(super) fn area_need(&self) -> Sectors {
        let [start, _] = self.shape.area();
        self.cache_end() - start + self.half_size().times(2) + BLOCK
    }

    pub(super) fn is_journal_sound(&self) -> bool {
        let ([first, second], [start, end]) = (self.mirrors, self.shape.area());
        let aligned = |at: &DiskSector| at.offset().remainder(BLOCK).is_zero();
        // The journal is sized before the rings take their zones from the homes.
        let homes = self.shape.size.count(if self.has_shingles() {
            self.home_size()
        } else {
            self.shape.zone_size
        }) as u32;
        let most = Self { homes, ..*self }
            .checkpoint_blocks()
            .saturating_add(TRANSACTION_BLOCKS.1);
        self.log_blocks > self.checkpoint_blocks()
            && self.log_blocks <= most
            && if self.is_log_zoned() {
                self.mirrors == self.zoned_mirrors()
                    && self.shape.zone_capacity.remainder(BLOCK).is_zero()
            } else {
                first >= start + self.shape.journal_offset()
                    && first + self.mirror_size() <= self.cache_start
                    && self.cache_end() <= second
                    && second + self.mirror_size() <= end
                    && [first, second, end, self.cache_start].iter().all(aligned)
            }
    }

    /// The most blocks that a transaction takes which names `homes` homes, if the layout's own
    /// records take `blocks`. The last are for the chain's record, and for [`PLANNED_FRONTS`].
    pub(crate) fn transaction_blocks(&self, homes: u32, blocks: u32) -> u32 {
        let (each, last) = if self.in_pieces {
            (BASE_BYTES + PIECES_BYTES, 3)
        } else {
            (BASE_BYTES, 1)
        };
        blocks_for(homes, each)
            .saturating_add(blocks)
            .saturating_add(last)
    }

    /// What a transaction may take beyond [`Plan::transaction_blocks`], with so many `fronts`.
    pub(crate) fn further_front_blocks(&self, fronts: u32) -> u32 {
        fronts
            .saturating_sub(PLANNED_FRONTS)
            .div_ceil(FRONTS_PER_BLOCK)
    }

    /// Whether a checkpoint may be longer than planned, at the expense of the transactions.
    fn has_slack(&self) -> bool {
        self.log_blocks.saturating_sub(self.checkpoint_blocks()) >= TRANSACTION_BLOCKS.0
    }

    /// How many fronts a checkpoint has room for.
    pub(crate) fn most_fronts(&self) -> u32 {
        if self.has_slack() {
            MAX_STREAMS
        } else {
            PLANNED_FRONTS
        }
    }

    /// How many runs of lost sectors it has room for.
    pub(crate) fn most_lost_runs(&self) -> u32 {
        self.wanted_lost_runs()
            .saturating_mul(self.has_slack().into())
    }

    /// How many it would have in a journal with slack.
    pub(crate) fn wanted_lost_runs(&self) -> u32 {
        let most = self.capacity().count(BLOCK).max(MIN_LOST_RUNS);
        most.min(MAX_LOST_RUNS.into()) as u32
    }

    /// The most blocks that `count` entries of the extent map take.
    pub(crate) fn entry_blocks(&self, count: u32) -> u32 {
        if !self.packs_entries() {
            return blocks_for(count, EXTENT_BYTES);
        }
        // At worst each entry is alone in its record. That takes no more than the whole map does,
        // at one more byte for each entry.
        let alone = blocks_for(count, ENTRY_PREFIX_BYTES + ENTRY_BYTES);
        alone.min(blocks_for(self.entries(), ENTRY_BYTES + 1).saturating_add(1))
    }

    /// The room for the entries that change while a checkpoint is written ahead.
    fn ahead_blocks(&self) -> u32 {
        if self.packs_entries() {
            self.entry_blocks(self.entries()).saturating_add(1)
        } else {
            0
        }
    }

    /// The block of a half that only a checkpoint may pass.
    pub(crate) fn transactions_end(&self) -> u32 {
        self.log_blocks.saturating_sub(self.ahead_blocks())
    }

    fn checkpoint_blocks(&self) -> u32 {
        let pages = blocks_for(self.blocks().div_ceil(PAGE_BLOCKS as u32), PAGE_BYTES);
        if self.has_slots() {
            return self.transaction_blocks(self.homes, blocks_for(self.slots, self.cost().record));
        } else if self.has_shingles() {
            return self.transaction_blocks(0, pages);
        }
        let blocks = self
            .entry_blocks(self.entries())
            .saturating_add(self.ahead_blocks())
            .saturating_add(blocks_for(self.segment_count(), SEGMENT_BYTES))
            .saturating_add(pages);
        self.transaction_blocks(self.homes, blocks)
    }

    /// Whether the journal lies in sequential zones. Each half of each mirror then has its own.
    #[inline(never)]
    pub fn is_log_zoned(&self) -> bool {
        self.shape.cache_dev.is_none()
            && self.shape.unshingled.is_none()
            && (self.shape.conventional == 0
                || !self.has_slots() && self.cache_start == DiskSector(0))
    }

    fn half_size(&self) -> Sectors {
        BLOCK.times(self.log_blocks.into())
    }

    #[inline(never)]
    fn half_zones(&self) -> u32 {
        let capacity = self.shape.zone_capacity;
        u32::try_from(self.half_size().round_up(capacity).count(capacity)).unwrap_or(u32::MAX)
    }

    /// How many sequential zones the journal takes.
    pub(super) fn journal_zones(&self) -> u32 {
        self.half_zones()
            .saturating_mul(if self.is_log_zoned() { 4 } else { 0 })
    }

    /// The zones from this one on can hold data.
    pub fn first_pool_zone(&self) -> ZoneId {
        ZoneId(
            self.shape
                .first_plain_zone()
                .0
                .saturating_add(self.journal_zones()),
        )
    }

    /// The distance from a mirror's start to its end.
    pub fn mirror_size(&self) -> Sectors {
        if self.is_log_zoned() {
            self.shape
                .zone_size
                .times(self.half_zones().into())
                .times(2)
        } else {
            self.half_size().times(2)
        }
    }

    /// How far into a mirror a block of the journal lies. Generations take the halves in turn.
    pub fn log_offset(&self, generation: u64, index: u32) -> Sectors {
        let half = Sectors(self.mirror_size().0 / 2).times(generation % 2);
        let within = BLOCK.times(index.into());
        if !self.is_log_zoned() {
            return half + within;
        }
        let capacity = self.shape.zone_capacity;
        half + self.shape.zone_size.times(within.count(capacity)) + within.remainder(capacity)
    }

    /// How much of its half follows on from a block without a gap.
    pub(crate) fn journal_run(&self, index: u32) -> Sectors {
        let (within, capacity) = (BLOCK.times(index.into()), self.shape.zone_capacity);
        let rest = self.half_size() - within;
        if self.is_log_zoned() {
            rest.min(capacity - within.remainder(capacity))
        } else {
            rest
        }
    }

    /// The sequential zones of a generation's half of a mirror, if it has any.
    pub(crate) fn zones_of_half(&self, mirror: DiskSector, generation: u64) -> Range<u32> {
        let (ZoneId(first), _) = self.zone_of(mirror + self.log_offset(generation, 0));
        first..first.saturating_add(self.journal_zones() / 4)
    }

    /// The zone that holds a sector of the disk, and how far into it the sector lies.
    #[inline(never)]
    pub(crate) fn zone_of(&self, at: DiskSector) -> (ZoneId, Sectors) {
        let (offset, size) = (at.offset(), self.shape.zone_size);
        (ZoneId(offset.count(size) as u32), offset.remainder(size))
    }
}
