// SPDX-License-Identifier: GPL-2.0

//! Group destage: rewrites S-blocks with what the cache holds of them.
//!
//! Neighbours are read one after the other, then their cached extents in the disk's order, and then
//! they are written one after the other. So they share their seeks.

use super::buffer::BufferHead;
use super::{Context, SBlock};
use crate::stl::base::{await_in_place, heap, BlockId, Extent, NoMemory, Sectors};
use crate::stl::gc::CopyError;
use crate::stl::map::Lookup;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{BufferOf, Runtime};
use crate::stl::{gc, io};

/// The most S-blocks that are destaged together.
pub(super) const MAX_GROUP: usize = 4;
/// A group with more extents in the cache than this has them read in the volume's order.
const MAX_SORTED: usize = 256;

/// An extent of the cache, with its age and where it goes in the buffer.
type AgedExtent = (u64, Extent, Sectors);

/// The memory for sorting.
pub(super) struct SortedExtents<P: Platform>(P::Array<AgedExtent>);

impl<P: Platform> SortedExtents<P> {
    pub(super) fn new(platform: &P) -> Result<Self, NoMemory> {
        platform.array(MAX_SORTED).map(Self)
    }
}

/// Each S-block of a group, with its sectors and where it lies in the buffer.
fn members(
    group: &[BlockId],
    unit: Sectors,
) -> impl Iterator<Item = (BlockId, Extent, Sectors)> + '_ {
    let each = (0..u64::MAX).zip(group);
    each.map(move |(index, &block)| (block, block.extent(unit), unit.times(index)))
}

/// Rewrites S-blocks of one home, which the buffer has room for. It counts as a merge of that home,
/// so discards leave them alone. Fails with [`CopyError::Write`] if their buffer has no room.
pub(super) async fn destage<R: Runtime>(
    cx: Context<'_, R>,
    group: &[BlockId],
    buffer: &mut BufferOf<R>,
) -> Result<(), CopyError> {
    let (unit, &first) = (
        cx.plan().params.unit,
        group.first().ok_or(CopyError::Write)?,
    );
    let (home, _) = cx.plan().home_of(first.extent(unit).start);
    let head = BufferHead::lock(cx, first).await?;
    cx.with(|_, env| env.cleaner.begin_merge(home));
    let mut result = await_in_place!(read_group(cx, group, buffer)).map_err(|_| CopyError::Read);
    for (block, extent, at) in members(group, unit) {
        if result.is_err() {
            break;
        }
        let written = head.write(block, Data::Buffer(&*buffer, at), |layout, txn, at| {
            if txn.cleaner.is_merging(home) {
                layout.relocate(txn, block, Some(at));
                layout.region.evict_unit(txn, extent, false);
                txn.counters.cleaning_cycles += 1;
            }
        });
        result = written.await.map_err(|_| CopyError::Write);
    }
    cx.with(|_, env| env.end_merge());
    head.unlock();
    if !matches!(result, Err(CopyError::Write)) {
        gc::note_cleaning(cx, home, result.is_ok());
    }
    result
}

/// Fills the buffer with the latest content of a group.
async fn read_group<R: Runtime>(
    cx: Context<'_, R>,
    group: &[BlockId],
    buffer: &mut BufferOf<R>,
) -> Result<(), CopyError> {
    let unit = cx.plan().params.unit;
    // One read costs less than several with gaps between, unless a gap holds a bad sector.
    let mut has_all = true;
    for (_, whole, at) in members(group, unit) {
        let found = cx.with(|layout, env| layout.read_block(env, whole));
        has_all &= io::fetch(cx, found, buffer, at).await.is_ok();
    }
    let listed = has_all.then(|| cx.with(|layout, _| layout.list_extents(group)));
    let Some(count) = listed.flatten() else {
        for (_, whole, at) in members(group, unit) {
            await_in_place!(read_part(cx, whole, has_all, buffer, at))?;
        }
        return Ok(());
    };
    for index in 0..count {
        let next = cx.with(|layout, _| layout.sorted.0.get(index).copied());
        let (_, extent, at) = next.unwrap_or_default();
        await_in_place!(read_part(cx, extent, true, buffer, at))?;
    }
    Ok(())
}

impl<P: Platform> SBlock<P> {
    /// Lists what the cache holds of a group, oldest first, and says how many that are. `None` if
    /// they are too many. What is written after this is not marked, and so stays in the cache.
    fn list_extents(&mut self, group: &[BlockId]) -> Option<usize> {
        let (region, mut count) = (&self.region, 0usize);
        for (_, whole, at) in members(group, self.unit) {
            let mut rest = whole;
            while let Some(id) = region.extents.first_in(rest) {
                let entry = region.extents.at(id);
                let to = at + (entry.extent.start - whole.start);
                *self.sorted.0.get_mut(count)? = (region.rings.age(entry.at), entry.extent, to);
                count = count.saturating_add(1);
                rest = Extent::between(entry.extent.end(), rest.end());
            }
        }
        heap::sort(self.sorted.0.get_mut(..count)?, |&(age, ..)| age);
        Some(count)
    }
}

/// Brings what the cache holds of an extent to offset `at` of the buffer, and marks it. So it does
/// with the rest, unless the buffer `has_rest`.
async fn read_part<R: Runtime>(
    cx: Context<'_, R>,
    mut rest: Extent,
    has_rest: bool,
    buffer: &mut BufferOf<R>,
    mut at: Sectors,
) -> Result<(), CopyError> {
    while !rest.is_empty() {
        let len = match cx.with(|layout, env| layout.region.destage(env, rest)) {
            Lookup::Home(len) if has_rest => len,
            Lookup::Home(len) => {
                let found = cx.with(|layout, env| layout.read_block(env, rest.first(len)));
                gc::fetch_or_salvage(cx, rest.first(len), found, buffer, at).await?
            }
            cached => gc::fetch_or_salvage(cx, rest, cached, buffer, at).await?,
        };
        (rest, at) = (rest.after(len), at + len);
    }
    Ok(())
}
