// SPDX-License-Identifier: GPL-2.0

//! A map with four bytes for each block or track of the volume, which the log keeps in pages.
//!
//! Zero stands for one that has no data. What any other number means is the layout's to say.

use super::format::block::blocks_for;
use super::format::codec::{Reader, Writer};
use super::format::record::{Record, PAGE_BLOCKS, PAGE_BYTES};
use super::layout::{Layout, Run};
use super::log::Stamp;
use super::platform::{NoMemory, Platform};
use super::state::{Core, State};
use super::tables::{successor, Set, Table};
use super::task::Cx;
use super::units::{BlockId, Extent, HostSector, Id, Sectors};

/// For blocks that are all of one length.
impl BlockId {
    pub(super) fn of(sector: HostSector, unit: Sectors) -> Self {
        Self(sector.offset().count(unit) as u32)
    }

    pub(super) fn extent(self, unit: Sectors) -> Extent {
        Extent {
            start: HostSector(0) + unit.times(self.0.into()),
            len: unit,
        }
    }
}

pub(super) struct Places<P: Platform> {
    places: Table<P, BlockId, u32>,
    /// The transaction that holds each page's last change.
    stamps: Table<P, usize, Stamp>,
    /// Pages: those that were ever set, and those for the next transaction.
    used: Set<P, usize>,
    changed: Set<P, usize>,
    cursor: usize,
}

impl<P: Platform> Places<P> {
    pub(super) fn new(platform: &P, count: u32) -> Result<Self, NoMemory> {
        let pages = (count as usize).div_ceil(PAGE_BLOCKS);
        Ok(Self {
            places: Table::new(platform, count as usize)?,
            stamps: Table::new(platform, pages)?,
            used: Set::new(platform, pages)?,
            changed: Set::new(platform, pages)?,
            cursor: 0,
        })
    }

    /// The number that it has, less one.
    pub(super) fn at(&self, block: BlockId) -> Option<u32> {
        self.places.at(block).checked_sub(1)
    }

    /// Whether the start of an extent, which lies in `block`, has a place. To the engine, that is cached.
    pub(super) fn lookup(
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

    /// The caller tells the ledger.
    pub(super) fn set(&mut self, core: &Core<P>, block: BlockId, place: Option<u32>) {
        let page = block.index() / PAGE_BLOCKS;
        self.places
            .set(block, place.map_or(0, |place| place.saturating_add(1)));
        self.stamps.set(page, core.ledger.stamp());
        self.used.insert(page);
        self.changed.insert(page);
    }

    /// Whether the drive may have dropped what was written to its place.
    pub(super) fn is_in_doubt(&self, core: &Core<P>, block: BlockId) -> bool {
        core.is_in_doubt(self.stamps.at(block.index() / PAGE_BLOCKS))
    }

    fn page(&mut self, page: usize) -> &mut [u32] {
        let first = page.saturating_mul(PAGE_BLOCKS);
        let end = first.saturating_add(PAGE_BLOCKS).min(self.places.len());
        self.places.range_mut(first..end)
    }

    /// Empties a page, ahead of replay. False if all are empty.
    pub(super) fn clear_next(&mut self) -> bool {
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
    fn next_used(&self, from: BlockId) -> Option<BlockId> {
        let page = self.used.next(from.index() / PAGE_BLOCKS)?;
        let block = from.index().max(page.saturating_mul(PAGE_BLOCKS));
        (block < self.places.len()).then(|| BlockId::from_index(block))
    }

    pub(super) fn changed_blocks(&self) -> u32 {
        blocks_for(self.changed.len(), PAGE_BYTES)
    }

    pub(super) fn begin_commit(&mut self, checkpoint: bool) {
        if checkpoint {
            self.changed.extend(&self.used);
        }
        self.cursor = 0;
    }

    pub(super) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(page) = self.changed.next(self.cursor) {
            let mut places = [0; 4 * PAGE_BLOCKS];
            let mut writer = Writer(&mut places);
            for place in self.page(page) {
                writer.u32(*place);
            }
            let (number, places) = (page as u32, &places);
            if !(Record::Page { number, places }).encode(out) {
                return false;
            }
            self.changed.remove(page);
            self.cursor = page;
        }
        true
    }

    pub(super) fn replay(&mut self, page: u32, places: &[u8]) -> Option<()> {
        let page = page as usize;
        (page < self.stamps.len()).then(|| self.used.insert(page))?;
        let mut reader = Reader(places);
        for place in self.page(page) {
            *place = reader.u32()?;
        }
        Some(())
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Whether `is_sound` holds of each block that a layout's map has a place for.
    pub(super) fn all_places(
        self,
        map: impl Fn(&L) -> &Places<P>,
        mut is_sound: impl FnMut(&mut State<P, L>, BlockId, u32) -> bool,
    ) -> bool {
        let (mut from, mut sound) = (BlockId(0), true);
        self.repeat(|s| {
            map(&s.layout).next_used(from).is_some_and(|block| {
                from = successor(block);
                sound = map(&s.layout)
                    .at(block)
                    .is_none_or(|place| is_sound(s, block, place));
                sound
            })
        });
        sound
    }
}
