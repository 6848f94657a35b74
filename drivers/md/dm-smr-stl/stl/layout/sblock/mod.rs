// SPDX-License-Identifier: GPL-2.0

//! S-blocks, after Cassuto et al., "Indirection systems for shingled-recording disk drives",
//! section V.
//!
//! The volume is cut into sections, each with two rings: a cache, which is a log, and a buffer
//! of S-blocks. A write of a whole S-block goes to the buffer's head, and any other to the cache. A
//! *group destage* rewrites one S-block with all that the cache holds of it. *Defrag* moves what is
//! live at a ring's tail to its head. No home ever has a zone.

mod buffer;
mod cache;
mod destage;
mod map;
mod tail;

use crate::stl::base::{
    BlockId, Error, Extent, HomeId, Id, IoResult, NoMemory, RingId, Sectors, Set, Table,
};
use crate::stl::config::{Config, Destage};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::map::{Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};
use crate::stl::region;
use crate::stl::region::{HasRegion, LogAddress, Region, Shortlists};
use crate::stl::runtime::{
    all_blocks, Cleanable, Env, Job, Journaled, Layout, LayoutCx, Recoverable, Routing, Runtime,
    Storing, Transaction, Usage, WriteRules,
};
use crate::stl::sched::Loan;

type Context<'a, R> = &'a LayoutCx<'a, R, SBlock<<R as Runtime>::P>>;

/// The layout `sblock`.
pub struct SBlock<P: Platform> {
    region: Region<P>,
    blocks: map::SBlockMap<P>,
    unit: Sectors,
    policy: Destage,
    /// The S-blocks that are next at each buffer's tail, and those that the policy favours.
    tails: Shortlists<P>,
    victims: Shortlists<P>,
    /// Sections whose next step of cleaning is a destage.
    owed: Set<P, RingId>,
    /// What the defrag of each cache has moved since it last made one so.
    defragged: Table<P, RingId, Sectors>,
    /// For whoever defrags a buffer.
    mover: Loan<buffer::BlockMover<P>>,
    sorted: destage::SortedExtents<P>,
}

impl<P: Platform> HasRegion<P> for SBlock<P> {
    fn region(&mut self) -> &mut Region<P> {
        &mut self.region
    }
}

impl<P: Platform> SBlock<P> {
    /// Gives an S-block a new address, or none.
    fn relocate(&mut self, txn: &mut Transaction<'_, P>, block: BlockId, to: Option<LogAddress>) {
        let from = self.blocks.at(block);
        if from == to {
            return;
        }
        self.blocks.set(block, to, txn.record());
        if let Some(to) = to {
            self.region.rings.gain(to.segment, self.unit);
        }
        if let Some(from) = from {
            self.region.rings.lose(txn, from.segment, self.unit);
        }
    }

    /// Routes a read of what an S-block itself holds, whatever the cache has.
    fn read_block(&self, env: &mut Env<P>, extent: Extent) -> Lookup {
        let len = extent.within(self.unit).len;
        let Some(start) = self.blocks.at(self.blocks.of(extent.start)) else {
            return Lookup::Home(len);
        };
        let hit = self
            .region
            .pin(env, start + extent.start.offset().remainder(self.unit), len);
        hit.map_or(Lookup::Lost, Lookup::Native)
    }

    /// Counts a replayed S-block as live. False if it cannot lie where the journal says.
    fn count(&mut self, plan: &Plan, block: BlockId) -> bool {
        self.blocks.at(block).is_none_or(|at| {
            let ring = plan.buffer_of(self.blocks.section_of(block));
            self.region.rings.gain(at.segment, self.unit);
            self.region.rings.has_written(ring, at, self.unit)
        })
    }
}

impl<P: Platform> Layout<P> for SBlock<P> {
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let sections = plan.rings.count;
        Ok(Self {
            region: Region::new(platform, plan)?
                .with_bare_records()
                .with_turns()
                .with_defrag(platform)?,
            blocks: map::SBlockMap::new(platform, plan)?,
            unit: plan.params.unit,
            policy: config.destage.unwrap_or_default(),
            tails: Shortlists::new(platform, sections, plan.blocks())?,
            victims: Shortlists::new(platform, sections, plan.entries())?,
            owed: Set::new(platform, sections as usize)?,
            defragged: Table::new(platform, sections as usize)?,
            mover: Loan::new(Some(buffer::BlockMover::new(platform, plan)?)),
            sorted: destage::SortedExtents::new(platform)?,
        })
    }
}

impl<P: Platform> Routing<P> for SBlock<P> {
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        match self.region.read(env, extent) {
            Lookup::Home(len) => self.read_block(env, extent.first(len)),
            found => found,
        }
    }
}

impl<P: Platform> Storing<P> for SBlock<P> {
    fn write_rules() -> WriteRules {
        WriteRules {
            whole_units: false,
            appends: false,
        }
    }

    fn lookup(&self, extent: Extent) -> Run {
        let (blocks, block) = (&self.blocks, self.blocks.of(extent.start));
        match blocks.map.lookup(extent, block, |it| blocks.extent(it)) {
            Run { len, cached: false } => self.region.lookup(extent.first(len)),
            mapped => mapped,
        }
    }

    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run> {
        let len = cx.plan().params.unit;
        if extent.within(len).len < len {
            return region::store(cx, extent, data).await;
        }
        buffer::write_whole(cx, extent.first(len), data).await?;
        Ok(Run::uncached(len))
    }

    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, _gone: Extent) {
        self.region.evict_unit(txn, unit, true);
        self.relocate(txn, self.blocks.of(unit.start), None);
    }
}

impl<P: Platform> Cleanable<P> for SBlock<P> {
    fn usage(&self) -> Usage {
        self.region.usage()
    }

    fn is_short(&self, share: u32) -> bool {
        self.region.is_short(share)
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.region.next_cached_home(from)
    }

    async fn clean<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        job: Job,
        buffer: &mut P::Buffer,
    ) {
        match job {
            Job::MakeRoom { share } => cache::make_room(cx, share, buffer).await,
            Job::Drain(home) => cache::drain(cx, home, buffer).await,
        }
    }
}

impl<P: Platform> Journaled<P> for SBlock<P> {
    fn promise(&mut self, _env: &Env<P>) -> bool {
        self.region.rings.begin_flush();
        true
    }

    fn flushed(&mut self) {
        self.region.rings.end_flush();
    }

    fn changed_blocks(&self) -> u32 {
        self.blocks
            .map
            .changed_blocks()
            .saturating_add(self.region.changed_blocks())
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.blocks.map.begin_commit(checkpoint);
        self.region.begin_commit(checkpoint);
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.blocks.map.encode(out) && self.region.encode(out)
    }

    fn committed<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.with(|layout, _| layout.region.committed());
    }
}

impl<P: Platform> Recoverable<P> for SBlock<P> {
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        region::clear(cx);
        cx.repeat(|layout, _| layout.blocks.map.clear_next());
        cx.for_each(cx.plan().rings.count as usize, |layout, _, section| {
            layout.tails.clear(RingId::from_index(section));
            layout.victims.clear(RingId::from_index(section));
        });
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Page { number, places } => self.blocks.map.replay(number, places),
            other => self.region.replay(other),
        }
    }

    fn adopt_segments<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) -> bool {
        let homes_are_empty = cx.with(|_, env| env.pool.zones().mapped() == 0);
        homes_are_empty && region::adopt_segments(cx)
    }

    async fn recover<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        clean: bool,
    ) -> Result<(), Error> {
        if !all_blocks(
            cx,
            |layout| &layout.blocks.map,
            |layout, _, block, _| layout.count(cx.plan(), block),
        ) {
            return Err(Error::Damaged("the log holds an impossible S-block"));
        }
        region::recover(cx, clean).await
    }
}
