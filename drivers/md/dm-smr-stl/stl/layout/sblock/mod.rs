// SPDX-License-Identifier: GPL-2.0

//! S-blocks, after Cassuto et al., "Indirection systems for shingled-recording disk drives",
//! section V.
//!
//! The volume is cut into sections, each with two rings: a cache, which is an E-region, and a buffer
//! of S-blocks. A write of a whole S-block goes to the buffer's head, and any other to the cache. A
//! *group destage* rewrites one S-block with all that the cache holds of it. *Defrag* moves what is
//! live at a ring's tail to its head. No home ever has a zone.

mod blocks;
mod buffer;
mod cache;

use super::{Layout, Lookup, Run, Usage};
use crate::stl::cleaner::Job;
use crate::stl::config::{Config, Destage};
use crate::stl::error::Error;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoResult, NoMemory, Platform};
use crate::stl::region::{self, HasRegion, Region, Shortlists, Spot};
use crate::stl::state::Core;
use crate::stl::tables::Set;
use crate::stl::task::Cx;
use crate::stl::units::{BlockId, Extent, HomeId, RingId, Sectors};
use blocks::Blocks;

/// The layout `sblock`.
pub struct SBlock<P: Platform> {
    region: Region<P>,
    blocks: Blocks<P>,
    unit: Sectors,
    policy: Destage,
    /// The S-blocks that are nearest to each buffer's tail, and those that the policy favours.
    tails: Shortlists<P>,
    victims: Shortlists<P>,
    /// Sections whose next step of cleaning is a destage.
    owed: Set<P, RingId>,
    /// Lent to whoever defrags a buffer.
    mover: Option<buffer::Mover<P>>,
}

impl<P: Platform> HasRegion<P> for SBlock<P> {
    fn region(&mut self) -> &mut Region<P> {
        &mut self.region
    }
}

impl<P: Platform> SBlock<P> {
    /// Gives an S-block a new place, or none.
    fn relocate(&mut self, core: &mut Core<P>, block: BlockId, to: Option<Spot>) {
        let from = self.blocks.at(block);
        if from == to {
            return;
        }
        self.blocks.set(core, block, to);
        if let Some(to) = to {
            self.region.rings.gain(to.zone, self.unit);
        }
        if let Some(from) = from {
            self.region.rings.lose(core, from.zone, self.unit);
        }
        core.ledger.change();
    }

    /// Routes a read of what an S-block itself holds, whatever the cache has.
    fn read_block(&self, core: &mut Core<P>, extent: Extent) -> Lookup {
        let len = extent.within(self.unit).len;
        let Some(spot) = self.blocks.at(self.blocks.of(extent.start)) else {
            return Lookup::Home(len);
        };
        let spot = spot + extent.start.offset().remainder(self.unit);
        let hit = self.region.pin(core, spot, len);
        hit.map_or(Lookup::Lost, Lookup::Native)
    }

    /// Counts a replayed S-block as live. False if it cannot lie where the log says.
    fn count(&mut self, plan: &Plan, block: BlockId) -> bool {
        self.blocks.at(block).is_none_or(|spot| {
            let ring = plan.buffer_of(self.blocks.section_of(block));
            self.region.rings.gain(spot.zone, self.unit);
            self.region.rings.has_written(ring, spot, self.unit)
        })
    }
}

impl<P: Platform> Layout<P> for SBlock<P> {
    const WHOLE_UNITS: bool = false;

    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let sections = plan.rings.count;
        Ok(Self {
            region: Region::new(platform, plan)?,
            blocks: Blocks::new(platform, plan)?,
            unit: plan.params.unit,
            policy: config.destage.unwrap_or_default(),
            tails: Shortlists::new(platform, sections, plan.blocks())?,
            victims: Shortlists::new(platform, sections, plan.slots)?,
            owed: Set::new(platform, sections as usize)?,
            mover: Some(buffer::Mover::new(platform, plan)?),
        })
    }

    fn usage(&self) -> Usage {
        self.region.usage()
    }

    fn is_short(&self, share: u32) -> bool {
        self.region.is_short(share)
    }

    fn lookup(&self, extent: Extent) -> Run {
        let (blocks, block) = (&self.blocks, self.blocks.of(extent.start));
        match blocks.places.lookup(extent, block, |it| blocks.extent(it)) {
            Run { len, cached: false } => self.region.lookup(extent.first(len)),
            placed => placed,
        }
    }

    fn read(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup {
        match self.region.read(core, extent) {
            Lookup::Home(len) => self.read_block(core, extent.first(len)),
            found => found,
        }
    }

    async fn store(cx: Cx<'_, P, Self>, extent: Extent, data: Data<'_, P>) -> IoResult<Run> {
        let len = cx.plan().params.unit;
        if extent.within(len).len < len {
            return region::store(cx, extent, data).await;
        }
        buffer::write_whole(cx, extent.first(len), data).await?;
        Ok(Run { len, cached: false })
    }

    fn forget(&mut self, core: &mut Core<P>, unit: Extent, _gone: Extent) {
        self.region.evict_unit(core, unit, true);
        self.relocate(core, self.blocks.of(unit.start), None);
    }

    async fn clean(cx: Cx<'_, P, Self>, job: Job, buffer: &mut P::Buffer) {
        match job {
            Job::MakeRoom(share) => cache::make_room(cx, share, buffer).await,
            Job::Drain(home) => cache::drain(cx, home, buffer).await,
        }
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.region.next_cached_home(from)
    }

    fn changed_blocks(&self) -> u32 {
        let pages = self.blocks.places.changed_blocks();
        pages.saturating_add(self.region.changed_blocks())
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.blocks.places.begin_commit(checkpoint);
        self.region.begin_commit(checkpoint);
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.blocks.places.encode(out) && self.region.encode(out)
    }

    fn committed(cx: Cx<'_, P, Self>) {
        cx.with(|s| s.layout.region.committed());
    }

    fn clear(cx: Cx<'_, P, Self>) {
        region::clear(cx);
        cx.repeat(|s| s.layout.blocks.places.clear_next());
        cx.for_each(cx.plan().rings.count as usize, |s, section| {
            let section = RingId(section as u32);
            s.layout.tails.clear(section);
            s.layout.victims.clear(section);
        });
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Page { number, places } => self.blocks.places.replay(number, places),
            other => self.region.replay(other),
        }
    }

    fn adopt_zones(cx: Cx<'_, P, Self>) -> bool {
        let homeless = cx.with(|s| s.core.zones.mapped() == 0);
        homeless && region::adopt_zones(cx)
    }

    async fn recover(cx: Cx<'_, P, Self>, clean: bool) -> Result<(), Error> {
        if !cx.all_places(
            |layout| &layout.blocks.places,
            |s, block, _| s.layout.count(cx.plan(), block),
        ) {
            return Err(Error::Damaged("the log holds an impossible S-block"));
        }
        region::recover(cx, clean).await
    }
}
