// SPDX-License-Identifier: GPL-2.0

//! The two layouts of Kadekodi, Pimpale and Gibson, "Caveat-Scriptor: write anywhere shingled disks".
//!
//! The paper's SMRfs is a file system. Here its allocators serve a volume, which is cut into *blocks*
//! as its files are, and a discard is its delete. A block is never written in place: each write gives it a
//! new *place*, with what a short one leaves read from the old. Only the choice of places differs
//! between the two, and with it the cleaning.

mod bands;
mod defrag;
mod gaps;

use super::{Hit, Layout, Lookup, Run, Space, Usage};
use crate::stl::cleaner::{Job, IDLE_SHARE};
use crate::stl::config::Config;
use crate::stl::copy::CHUNK;
use crate::stl::error::Error;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::places::Places;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoError, IoResult, NoMemory, Platform};
use crate::stl::state::{Core, State};
use crate::stl::tables::{Link, Table};
use crate::stl::task::Cx;
use crate::stl::units::{BlockId, Extent, HomeId, PlaceId, Sectors};

/// The layout `caveat`.
pub type Caveat<P> = Blocks<P, gaps::Gaps<P>>;
/// The layout `strict-append`.
pub type StrictAppend<P> = Blocks<P, bands::Bands<P>>;

/// Cleaning starts with less than so many hundredths writable: under load, and when the volume is idle.
const BUSY_PERCENT: u32 = 5;
const IDLE_PERCENT: u32 = 35;

type Context<'a, P, A> = Cx<'a, P, Blocks<P, A>>;

/// Chooses places. Whoever writes to one has the turn.
pub trait Allocator<P: Platform>: Sized + Send {
    /// Also gives how many places there are, and the most blocks that it moves together.
    fn new(platform: &P, plan: &Plan) -> Result<(Self, u32, u32), NoMemory>;
    /// Frees every place, ahead of replay.
    fn clear(cx: Context<'_, P, Self>);
    /// Takes a place that the log names. False if there is no such.
    fn adopt(&mut self, core: &mut Core<P>, place: PlaceId) -> bool;
    /// Ends a start.
    fn ready(cx: Context<'_, P, Self>);
    /// Pins a place for a read of so much from an offset on, unless the drive has lost that.
    fn pin(&self, core: &mut Core<P>, place: PlaceId, offset: Sectors, len: Sectors)
        -> Option<Hit>;
    /// Whether the host may have a place.
    fn has_room(&self) -> bool;
    /// Takes back what has become safe to use.
    async fn sweep(cx: Context<'_, P, Self>) -> IoResult;
    /// Writes a block to a new place, which then counts as live. `None` if there is none.
    async fn put(cx: Context<'_, P, Self>, data: Data<'_, P>) -> IoResult<Option<PlaceId>>;
    /// Gives up a place that the log on the disk may still name.
    fn lose(&mut self, core: &mut Core<P>, place: PlaceId);
    /// Starts a transaction.
    fn begin_commit(&mut self) {}
    /// Ends it.
    fn committed(&mut self) {}
    /// How many places are in each state.
    fn space(&self) -> Space;
    /// Whether it has cleaning to do, to keep so many hundredths writable.
    fn is_short(&self, percent: u32) -> bool;
    /// Takes a step of that. Fails if it cannot gain.
    async fn clean(cx: Context<'_, P, Self>, buffer: &mut P::Buffer) -> IoResult;
}

/// A block that is being moved, and its old place and any new one.
type Move = (BlockId, PlaceId, Option<PlaceId>);

/// A layout of blocks.
pub struct Blocks<P: Platform, A> {
    unit: Sectors,
    places: Places<P>,
    owners: Table<P, PlaceId, Link<BlockId>>,
    allocator: A,
    /// Lent to whoever has the turn.
    buffer: Option<P::Buffer>,
    party: Option<P::Array<Move>>,
}

impl<P: Platform, A: Allocator<P>> Blocks<P, A> {
    fn relocate(&mut self, core: &mut Core<P>, block: BlockId, to: Option<PlaceId>) {
        if let Some(old) = self.places.at(block).map(PlaceId) {
            self.owners.set(old, Link::default());
            self.allocator.lose(core, old);
        }
        to.inspect(|&to| self.owners.set(to, Some(block).into()));
        self.places.set(core, block, to.map(|to| to.0));
        core.ledger.change();
    }
}

/// Writes what an extent has in its first block. False if there is no room.
async fn write<P: Platform, A: Allocator<P>>(
    cx: Context<'_, P, A>,
    extent: Extent,
    data: Data<'_, P>,
    buffer: &mut P::Buffer,
) -> IoResult<bool> {
    A::sweep(cx).await?;
    if !cx.with(|s| s.layout.allocator.has_room()) {
        return Ok(false);
    }
    let whole = extent.widen(cx.plan().params.unit);
    let is_whole = extent == whole;
    if !is_whole {
        let found = cx.with(|s| s.layout.read(&mut s.core, whole));
        cx.fetch(found, buffer, Sectors::ZERO).await?;
        data.copy_to(buffer, extent.start - whole.start, extent.len);
    }
    let data = if is_whole {
        data
    } else {
        Data::Buffer(&*buffer, Sectors::ZERO)
    };
    let Some(place) = A::put(cx, data).await? else {
        return Ok(false);
    };
    cx.change(|State { core, layout }| {
        layout.relocate(core, BlockId::of(extent.start, layout.unit), Some(place));
        core.counters.appends += 1;
    })
    .await
    .map(|()| true)
}

/// Why blocks were not moved.
enum Unmoved {
    Unreadable(PlaceId),
    NoRoom,
    Failed,
}

/// Moves the blocks in some places, as many as make a party, in one transaction. If one cannot be moved
/// none is, so neither a crash nor a fault leaves room half spent. The caller has the turn.
async fn move_party<P: Platform, A: Allocator<P>>(
    cx: Context<'_, P, A>,
    places: impl Iterator<Item = PlaceId>,
    buffer: &mut P::Buffer,
) -> Result<(), Unmoved> {
    let mut list = cx.with(|s| s.layout.party.take()).ok_or(Unmoved::Failed)?;
    let live = places
        .filter_map(|place| Some((cx.with(|s| s.layout.owners.at(place).get())?, place, None)));
    let count = list
        .iter_mut()
        .zip(live)
        .map(|(entry, found)| *entry = found)
        .count();
    let party = list.get_mut(..count).unwrap_or_default();
    let mut result = copy_party(cx, party, buffer).await;
    if cx.change(|_| ()).await.is_err() {
        result = Err(Unmoved::Failed);
    }
    for (block, old, new) in party
        .iter()
        .filter_map(|&(block, old, new)| Some((block, old, new?)))
    {
        cx.update(|State { core, layout }| {
            // Only a discard can have changed it.
            if result.is_ok() && layout.places.at(block) == Some(old.0) {
                layout.relocate(core, block, Some(new));
                core.counters.defragged += layout.unit;
            } else {
                layout.allocator.lose(core, new);
            }
        });
    }
    cx.with(|s| s.layout.party = Some(list));
    result
}

async fn copy_party<P: Platform, A: Allocator<P>>(
    cx: Context<'_, P, A>,
    mut party: &mut [Move],
    buffer: &mut P::Buffer,
) -> Result<(), Unmoved> {
    let unit = cx.plan().params.unit;
    let most = CHUNK.min(cx.plan().home_size()).count(unit).max(1) as usize;
    while !party.is_empty() {
        let (chunk, rest) = party
            .split_at_mut_checked(most.min(party.len()))
            .unwrap_or_default();
        for (index, &(block, old, _)) in (0..u64::MAX).zip(chunk.iter()) {
            let (found, start) = cx.with(|State { core, layout }| {
                let extent = block.extent(unit);
                (layout.read(core, extent), extent.start)
            });
            let read = cx.fetch(found, buffer, unit.times(index)).await;
            cx.note_cleaning(cx.plan().home_of(start).0, read.is_ok());
            read.map_err(|_| Unmoved::Unreadable(old))?;
        }
        for (index, (.., new)) in (0..u64::MAX).zip(chunk.iter_mut()) {
            let put = A::put(cx, Data::Buffer(&*buffer, unit.times(index))).await;
            *new = Some(put.map_err(|_| Unmoved::Failed)?.ok_or(Unmoved::NoRoom)?);
        }
        party = rest;
    }
    Ok(())
}

impl<P: Platform, A: Allocator<P>> Layout<P> for Blocks<P, A> {
    const WHOLE_UNITS: bool = true;

    fn new(platform: &P, plan: &Plan, _config: &Config) -> Result<Self, NoMemory> {
        let (allocator, places, party) = A::new(platform, plan)?;
        Ok(Self {
            unit: plan.params.unit,
            places: Places::new(platform, plan.blocks())?,
            owners: Table::new(platform, places as usize)?,
            allocator,
            buffer: Some(platform.buffer(Sectors::ZERO, plan.params.unit)?),
            party: Some(platform.array(party as usize)?),
        })
    }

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

    fn lookup(&self, extent: Extent) -> Run {
        let block = BlockId::of(extent.start, self.unit);
        self.places.lookup(extent, block, |it| it.extent(self.unit))
    }

    fn read(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup {
        let (block, len) = (
            BlockId::of(extent.start, self.unit),
            self.lookup(extent).len,
        );
        let Some(place) = self.places.at(block).map(PlaceId) else {
            return Lookup::Home(len);
        };
        if self.places.is_in_doubt(core, block) {
            return Lookup::Lost;
        }
        let offset = extent.start.offset().remainder(self.unit);
        self.allocator
            .pin(core, place, offset, len)
            .map_or(Lookup::Lost, Lookup::Native)
    }

    async fn store(cx: Cx<'_, P, Self>, extent: Extent, data: Data<'_, P>) -> IoResult<Run> {
        let extent = extent.within(cx.plan().params.unit);
        loop {
            cx.take_turn().await?;
            let mut written = Err(IoError);
            if let Some(mut buffer) = cx.with(|s| s.layout.buffer.take()) {
                written = write(cx, extent, data, &mut buffer).await;
                cx.with(|s| s.layout.buffer = Some(buffer));
            }
            cx.leave_turn();
            if written? {
                let (len, cached) = (extent.len, false);
                return Ok(Run { len, cached });
            }
            cx.await_room(|layout| layout.allocator.has_room()).await?;
        }
    }

    fn forget(&mut self, core: &mut Core<P>, unit: Extent, _gone: Extent) {
        let block = BlockId::of(unit.start, self.unit);
        if self.places.at(block).is_some() {
            self.relocate(core, block, None);
        }
    }

    async fn clean(cx: Cx<'_, P, Self>, _job: Job, buffer: &mut P::Buffer) {
        let cleaned = A::clean(cx, buffer).await;
        cx.with(|s| s.core.cleaner.working = false);
        if cleaned.is_err() {
            cx.stall();
        }
        // A writer that was waiting for room gets its turn before the next step.
        cx.pause().await;
    }

    fn next_cached_home(&self, _from: HomeId) -> Option<HomeId> {
        None
    }

    fn changed_blocks(&self) -> u32 {
        self.places.changed_blocks()
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.places.begin_commit(checkpoint);
        self.allocator.begin_commit();
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.places.encode(out)
    }

    fn committed(cx: Cx<'_, P, Self>) {
        cx.with(|s| s.layout.allocator.committed());
    }

    fn clear(cx: Cx<'_, P, Self>) {
        cx.repeat(|s| s.layout.places.clear_next());
        cx.for_each(cx.with(|s| s.layout.owners.len()), |s, place| {
            s.layout.owners.set(PlaceId(place as u32), Link::default());
        });
        A::clear(cx);
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Page { number, places } => self.places.replay(number, places),
            _ => None,
        }
    }

    fn adopt_zones(cx: Cx<'_, P, Self>) -> bool {
        let homeless = cx.with(|s| s.core.zones.mapped() == 0);
        let sound = cx.all_places(
            |layout| &layout.places,
            |State { core, layout }, block, place| {
                let owner = layout.owners.get_mut(PlaceId(place));
                owner.is_some_and(|owner| {
                    core::mem::replace(owner, Some(block).into())
                        .get()
                        .is_none()
                }) && layout.allocator.adopt(core, PlaceId(place))
            },
        );
        homeless && sound
    }

    async fn recover(cx: Cx<'_, P, Self>, _clean: bool) -> Result<(), Error> {
        A::ready(cx);
        Ok(())
    }
}
