// SPDX-License-Identifier: GPL-2.0

//! The block map: an address of four bytes for each block or track of the volume.
//!
//! What an address means is for the layout to say. The journal keeps the map in pages.

use super::commits::{Change, Stamp};
use super::lookup::Run;
use crate::stl::base::{
    successor, BlockId, Extent, HostSector, Id, Memory, NoMemory, Sectors, Set, Table,
};
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::record::Record;
use crate::stl::plan::sizes::{blocks_for, PAGE_BLOCKS, PAGE_BYTES};

/// For blocks that are all of one length.
impl BlockId {
    pub(crate) fn of(sector: HostSector, unit: Sectors) -> Self {
        Self(sector.offset().count(unit) as u32)
    }

    pub(crate) fn extent(self, unit: Sectors) -> Extent {
        Extent {
            start: HostSector(0) + unit.times(self.0.into()),
            len: unit,
        }
    }
}

pub(crate) struct BlockMap<M: Memory> {
    /// One more than each address, or zero.
    addresses: Table<M, BlockId, u32>,
    /// The transaction that holds each page's last change.
    stamps: Table<M, usize, Stamp>,
    /// Pages: those that were ever set, and those for the next transaction.
    used: Set<M, usize>,
    changed: Set<M, usize>,
    cursor: usize,
}

impl<M: Memory> BlockMap<M> {
    pub(crate) fn new(memory: &M, count: u32) -> Result<Self, NoMemory> {
        let pages = (count as usize).div_ceil(PAGE_BLOCKS);
        Ok(Self {
            addresses: Table::new(memory, count as usize)?,
            stamps: Table::new(memory, pages)?,
            used: Set::new(memory, pages)?,
            changed: Set::new(memory, pages)?,
            cursor: 0,
        })
    }

    /// A block's address, unless it has no data.
    pub(crate) fn at(&self, block: BlockId) -> Option<u32> {
        self.addresses.at(block).checked_sub(1)
    }

    /// Whether the start of an extent, which lies in `block`, has an address. `bounds` gives the
    /// sectors of a block.
    pub(crate) fn lookup(
        &self,
        extent: Extent,
        block: BlockId,
        bounds: impl Fn(BlockId) -> Extent,
    ) -> Run {
        let cached = self.at(block).is_some();
        let end = if cached {
            bounds(block).end()
        } else {
            let next = self.next_used(successor(block));
            next.map_or(extent.end(), |next| bounds(next).start)
        };
        let len = extent.len.min(end - extent.start);
        Run { len, cached }
    }

    pub(crate) fn set(&mut self, block: BlockId, address: Option<u32>, change: Change) {
        let page = block.index() / PAGE_BLOCKS;
        self.addresses.set(
            block,
            address.map_or(0, |address| address.saturating_add(1)),
        );
        self.stamps.set(page, change.stamp());
        self.used.insert(page);
        self.changed.insert(page);
    }

    /// The transaction that holds the last change to a block, or a later one.
    pub(crate) fn stamp(&self, block: BlockId) -> Stamp {
        self.stamps.at(block.index() / PAGE_BLOCKS)
    }

    fn page(&mut self, page: usize) -> &mut [u32] {
        let first = page.saturating_mul(PAGE_BLOCKS);
        let end = first.saturating_add(PAGE_BLOCKS).min(self.addresses.len());
        self.addresses.range_mut(first..end)
    }

    /// Empties one more page, ahead of replay. False once all are empty.
    pub(crate) fn clear_next(&mut self) -> bool {
        let page = self.used.next(self.cursor).or_else(|| self.used.next(0));
        page.is_some_and(|page| {
            self.page(page).fill(0);
            self.used.remove(page);
            self.changed.remove(page);
            self.cursor = page;
            true
        })
    }

    /// The first block from `from` on whose page was ever set.
    pub(crate) fn next_used(&self, from: BlockId) -> Option<BlockId> {
        let page = self.used.next(from.index() / PAGE_BLOCKS)?;
        let block = from.index().max(page.saturating_mul(PAGE_BLOCKS));
        (block < self.addresses.len()).then(|| BlockId::from_index(block))
    }

    pub(crate) fn changed_blocks(&self) -> u32 {
        blocks_for(self.changed.len(), PAGE_BYTES)
    }

    pub(crate) fn begin_commit(&mut self, checkpoint: bool) {
        if checkpoint {
            self.changed.extend(&self.used);
        }
        self.cursor = 0;
    }

    pub(crate) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(page) = self.changed.next(self.cursor) {
            let mut addresses = [0; 4 * PAGE_BLOCKS];
            let mut writer = Writer(&mut addresses);
            for address in self.page(page) {
                writer.u32(*address);
            }
            let (number, addresses) = (page as u32, &addresses);
            if !(Record::Page {
                number,
                places: addresses,
            })
            .encode(out)
            {
                return false;
            }
            self.changed.remove(page);
            self.cursor = page;
        }
        true
    }

    pub(crate) fn replay(&mut self, page: u32, addresses: &[u8]) -> Option<()> {
        let page = page as usize;
        (page < self.stamps.len()).then(|| self.used.insert(page))?;
        let mut reader = Reader(addresses);
        for address in self.page(page) {
            *address = reader.u32()?;
        }
        Some(())
    }
}
