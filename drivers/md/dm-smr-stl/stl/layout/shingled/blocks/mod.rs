// SPDX-License-Identifier: GPL-2.0

//! The two layouts of Kadekodi, Pimpale and Gibson, "Caveat-Scriptor: write anywhere shingled
//! disks".
//!
//! The paper's SMRfs is a file system. Here its allocators serve a volume, which is cut into
//! *blocks* as its files are, and a discard is its delete. A block is never written in place: each
//! write gives it a new *slot*, with what a short one leaves read from the old. Only the choice of
//! slots differs between the two, and with it the cleaning.

mod bands;
mod gaps;

use crate::stl::base::{
    BlockId, Error, Extent, HomeId, IoError, IoResult, Link, NoMemory, Sectors, SlotId, Table,
};
use crate::stl::config::Config;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::map::{BlockMap, Hit, Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform, Wake};
use crate::stl::runtime::{
    all_blocks, BufferOf, Cleanable, Env, Job, Journaled, Layout, LayoutCx, Recoverable, Routing,
    Runtime, Space, Storing, Transaction, Usage, WriteRules, CHUNK,
};
use crate::stl::sched::IDLE_SHARE;
use crate::stl::{gc, io, write};

/// The layout `caveat`.
pub type Caveat<P> = Blocks<P, gaps::Gaps<P>>;
/// The layout `strict-append`.
pub type StrictAppend<P> = Blocks<P, bands::Bands<P>>;

/// Cleaning starts when less than this percentage is writable: under load, and when the volume is
/// idle.
const BUSY_PERCENT: u32 = 5;
const IDLE_PERCENT: u32 = 35;

type Context<'a, R, A> = &'a LayoutCx<'a, R, Blocks<<R as Runtime>::P, A>>;

/// Chooses slots. Whoever writes to one has the write lock.
pub trait Allocator<P: Platform>: Sized + Send {
    /// Also returns how many slots there are, and the most blocks that it moves together.
    fn new(platform: &P, plan: &Plan) -> Result<(Self, u32, u32), NoMemory>;
    /// Frees every slot, ahead of replay.
    fn clear<R: Runtime<P = P>>(cx: Context<'_, R, Self>);
    /// Takes a slot that the journal names. False if there is no such.
    fn adopt(&mut self, env: &mut Env<P>, slot: SlotId) -> bool;
    /// Ends a start.
    fn ready<R: Runtime<P = P>>(cx: Context<'_, R, Self>);
    /// Pins a slot for a read of `len` sectors from `offset` on, unless the drive has lost that.
    fn pin(&self, env: &mut Env<P>, slot: SlotId, offset: Sectors, len: Sectors) -> Option<Hit>;
    /// Whether the host may have a slot.
    fn has_room(&self) -> bool;
    /// Takes back what has become safe to use.
    async fn sweep<R: Runtime<P = P>>(cx: Context<'_, R, Self>) -> IoResult;
    /// Writes a block to a new slot, which then counts as live. `None` if there is none.
    async fn put<R: Runtime<P = P>>(
        cx: Context<'_, R, Self>,
        data: Data<'_, P>,
    ) -> IoResult<Option<SlotId>>;
    /// Gives up a slot that the journal on the disk may still name.
    fn lose(&mut self, env: &mut Env<P>, slot: SlotId);
    /// Starts a transaction.
    fn begin_commit(&mut self) {}
    /// Ends it.
    fn committed(&mut self) {}
    /// How many slots are in each state.
    fn space(&self) -> Space;
    /// Whether it has cleaning to do, to keep `percent` percent writable.
    fn is_short(&self, percent: u32) -> bool;
    /// Takes a step of that. Fails if it cannot gain.
    async fn clean<R: Runtime<P = P>>(cx: Context<'_, R, Self>, buffer: &mut P::Buffer)
        -> IoResult;
}

/// A block that is being moved, and its old slot and any new one.
type Move = (BlockId, SlotId, Option<SlotId>);

/// A layout of blocks.
pub struct Blocks<P: Platform, A> {
    unit: Sectors,
    map: BlockMap<P>,
    owners: Table<P, SlotId, Link<BlockId>>,
    allocator: A,
    /// Lent to whoever has the write lock.
    buffer: Option<P::Buffer>,
    group: Option<P::Array<Move>>,
}

impl<P: Platform, A: Allocator<P>> Blocks<P, A> {
    /// Gives a block a new slot, or none.
    fn relocate(&mut self, txn: &mut Transaction<'_, P>, block: BlockId, to: Option<SlotId>) {
        if let Some(old) = self.map.at(block).map(SlotId) {
            self.owners.set(old, Link::default());
            self.allocator.lose(txn, old);
        }
        to.inspect(|&to| self.owners.set(to, Some(block).into()));
        self.map.set(block, to.map(|to| to.0), txn.record());
    }
}

/// Writes what an extent has in its first block. False if there is no room.
async fn write_block<R: Runtime, A: Allocator<R::P>>(
    cx: Context<'_, R, A>,
    extent: Extent,
    data: Data<'_, R::P>,
    buffer: &mut BufferOf<R>,
) -> IoResult<bool> {
    A::sweep(cx).await?;
    if !cx.with(|layout, _| layout.allocator.has_room()) {
        return Ok(false);
    }
    let whole = extent.widen(cx.plan().params.unit);
    let is_whole = extent == whole;
    if !is_whole {
        let found = cx.with(|layout, env| layout.read(env, whole));
        io::fetch(cx, found, buffer, Sectors::ZERO).await?;
        data.copy_to(buffer, extent.start - whole.start, extent.len);
    }
    let data = if is_whole {
        data
    } else {
        Data::Buffer(&*buffer, Sectors::ZERO)
    };
    let Some(slot) = A::put(cx, data).await? else {
        return Ok(false);
    };
    cx.change(|layout, txn| {
        layout.relocate(txn, BlockId::of(extent.start, layout.unit), Some(slot));
        txn.counters.appends += 1;
    })
    .await
    .map(|()| true)
}

/// Why blocks were not moved.
enum Unmoved {
    Unreadable(SlotId),
    NoRoom,
    Failed,
}

/// Moves the blocks in `slots`, or as many as the allocator moves together, in one transaction. If
/// one cannot be moved none is, so neither a crash nor a fault leaves room half spent. The caller
/// has the write lock.
async fn move_group<R: Runtime, A: Allocator<R::P>>(
    cx: Context<'_, R, A>,
    slots: impl Iterator<Item = SlotId>,
    buffer: &mut BufferOf<R>,
) -> Result<(), Unmoved> {
    let mut list = cx
        .with(|layout, _| layout.group.take())
        .ok_or(Unmoved::Failed)?;
    let live = slots.filter_map(|slot| {
        Some((
            cx.with(|layout, _| layout.owners.at(slot).get())?,
            slot,
            None,
        ))
    });
    let count = list
        .iter_mut()
        .zip(live)
        .map(|(entry, found)| *entry = found)
        .count();
    let group = list.get_mut(..count).unwrap_or_default();
    let mut result = copy_group(cx, group, buffer).await;
    let thawed = cx.change(|_, txn| txn.thawed()).await;
    if thawed.is_err() {
        result = Err(Unmoved::Failed);
    }
    for (block, old, new) in group
        .iter()
        .filter_map(|&(block, old, new)| Some((block, old, new?)))
    {
        cx.with(|layout, env| {
            // Only a discard can have changed it.
            let moved = result.is_ok() && layout.map.at(block) == Some(old.0);
            match thawed.ok().filter(|_| moved) {
                Some(thawed) => {
                    layout.relocate(&mut env.transaction(thawed), block, Some(new));
                    env.counters.defragged += layout.unit;
                }
                None => layout.allocator.lose(env, new),
            }
            // Either may have freed a band.
            env.sleepers.wake_waiting();
        });
    }
    cx.with(|layout, _| layout.group = Some(list));
    result
}

async fn copy_group<R: Runtime, A: Allocator<R::P>>(
    cx: Context<'_, R, A>,
    mut group: &mut [Move],
    buffer: &mut BufferOf<R>,
) -> Result<(), Unmoved> {
    let unit = cx.plan().params.unit;
    let most = CHUNK.min(cx.plan().home_size()).count(unit).max(1) as usize;
    while !group.is_empty() {
        let (chunk, rest) = group
            .split_at_mut_checked(most.min(group.len()))
            .unwrap_or_default();
        for (index, &(block, old, _)) in (0..u64::MAX).zip(chunk.iter()) {
            let (found, start) = cx.with(|layout, env| {
                let extent = block.extent(unit);
                (layout.read(env, extent), extent.start)
            });
            let read = io::fetch(cx, found, buffer, unit.times(index)).await;
            gc::note_cleaning(cx, cx.plan().home_of(start).0, read.is_ok());
            read.map_err(|_| Unmoved::Unreadable(old))?;
        }
        for (index, (.., new)) in (0..u64::MAX).zip(chunk.iter_mut()) {
            let put = A::put(cx, Data::Buffer(&*buffer, unit.times(index))).await;
            *new = Some(put.map_err(|_| Unmoved::Failed)?.ok_or(Unmoved::NoRoom)?);
        }
        group = rest;
    }
    Ok(())
}

impl<P: Platform, A: Allocator<P>> Layout<P> for Blocks<P, A> {
    fn new(platform: &P, plan: &Plan, _config: &Config) -> Result<Self, NoMemory> {
        let (allocator, slots, group) = A::new(platform, plan)?;
        Ok(Self {
            unit: plan.params.unit,
            map: BlockMap::new(platform, plan.blocks())?,
            owners: Table::new(platform, slots as usize)?,
            allocator,
            buffer: Some(platform.buffer(Sectors::ZERO, plan.params.unit)?),
            group: Some(platform.array(group as usize)?),
        })
    }
}

impl<P: Platform, A: Allocator<P>> Routing<P> for Blocks<P, A> {
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        let (block, len) = (
            BlockId::of(extent.start, self.unit),
            self.lookup(extent).len,
        );
        let Some(slot) = self.map.at(block).map(SlotId) else {
            return Lookup::Home(len);
        };
        if env.is_in_doubt(self.map.stamp(block)) {
            return Lookup::Lost;
        }
        let offset = extent.start.offset().remainder(self.unit);
        self.allocator
            .pin(env, slot, offset, len)
            .map_or(Lookup::Lost, Lookup::Native)
    }
}

impl<P: Platform, A: Allocator<P>> Storing<P> for Blocks<P, A> {
    fn write_rules() -> WriteRules {
        WriteRules {
            whole_units: true,
            appends: false,
        }
    }

    fn lookup(&self, extent: Extent) -> Run {
        let block = BlockId::of(extent.start, self.unit);
        self.map.lookup(extent, block, |it| it.extent(self.unit))
    }

    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run> {
        let extent = extent.within(cx.plan().params.unit);
        loop {
            write::lock(cx).await?;
            let mut written = Err(IoError);
            if let Some(mut buffer) = cx.with(|layout, _| layout.buffer.take()) {
                written = write_block(cx, extent, data, &mut buffer).await;
                cx.with(|layout, _| layout.buffer = Some(buffer));
            }
            write::unlock(cx);
            if written? {
                return Ok(Run::uncached(extent.len));
            }
            write::await_room(cx, |layout| layout.allocator.has_room()).await?;
        }
    }

    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, _gone: Extent) {
        let block = BlockId::of(unit.start, self.unit);
        if self.map.at(block).is_some() {
            self.relocate(txn, block, None);
        }
    }
}

impl<P: Platform, A: Allocator<P>> Cleanable<P> for Blocks<P, A> {
    fn usage(&self) -> Usage {
        Usage {
            space: Some(self.allocator.space()),
            ..Usage::default()
        }
    }

    fn is_short(&self, share: u32) -> bool {
        let idle = share == IDLE_SHARE;
        self.allocator
            .is_short(if idle { IDLE_PERCENT } else { BUSY_PERCENT })
    }

    fn next_cached_home(&self, _from: HomeId) -> Option<HomeId> {
        None
    }

    async fn clean<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        _job: Job,
        buffer: &mut P::Buffer,
    ) {
        let cleaned = A::clean(cx, buffer).await;
        cx.with(|_, env| env.cleaner.set_moving(false));
        if cleaned.is_err() {
            gc::stall(cx);
        }
        // A writer that was waiting for room gets the lock before the next step.
        cx.pause().await;
    }
}

impl<P: Platform, A: Allocator<P>> Journaled<P> for Blocks<P, A> {
    fn changed_blocks(&self) -> u32 {
        self.map.changed_blocks()
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.map.begin_commit(checkpoint);
        self.allocator.begin_commit();
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.map.encode(out)
    }

    fn committed<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.with(|layout, _| layout.allocator.committed());
    }
}

impl<P: Platform, A: Allocator<P>> Recoverable<P> for Blocks<P, A> {
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.repeat(|layout, _| layout.map.clear_next());
        cx.for_each(
            cx.with(|layout, _| layout.owners.len()),
            |layout, _, slot| {
                layout.owners.set(SlotId(slot as u32), Link::default());
            },
        );
        A::clear(cx);
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Page { number, places } => self.map.replay(number, places),
            _ => None,
        }
    }

    fn adopt_segments<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) -> bool {
        let homes_are_empty = cx.with(|_, env| env.pool.zones().mapped() == 0);
        let sound = all_blocks(
            cx,
            |layout| &layout.map,
            |layout, env, block, slot| {
                let owner = layout.owners.get_mut(SlotId(slot));
                let was_free = owner.is_some_and(|owner| {
                    core::mem::replace(owner, Some(block).into())
                        .get()
                        .is_none()
                });
                was_free && layout.allocator.adopt(env, SlotId(slot))
            },
        );
        homes_are_empty && sound
    }

    async fn recover<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        _clean: bool,
    ) -> Result<(), Error> {
        A::ready(cx);
        Ok(())
    }
}
