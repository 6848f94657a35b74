// SPDX-License-Identifier: GPL-2.0

//! The layout `adaptive`: streams go to their homes, and all else to one E-region in the area.
//!
//! What it does beyond that depends on the work, and on whether the area seeks:
//!
//! - [`cleaning`] merges a home, compacts a segment or gathers a home's fragments, whichever pays.
//! - [`turns`] lets writers in between its steps, as far as their [`debt`] allows.
//! - [`ahead`] reads the fragments that lie ahead of a sequential reader.
//! - [`in_place`] overwrites what the cache holds, where seeks cost nothing.
//!
//! All that read many fragments do so in the order of the disk, through a [`stage`].

mod ahead;
mod cleaning;
mod debt;
mod in_place;
mod moving;
mod stage;
mod turns;

use super::{Hit, Layout, Lookup, Merging, Run, Usage};
use crate::stl::cleaner::Job;
use crate::stl::config::{Config, Media};
use crate::stl::error::Error;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoResult, NoMemory, Platform};
use crate::stl::region::{self, HasRegion, Region};
use crate::stl::runs::Stream;
use crate::stl::state::Core;
use crate::stl::task::Cx;
use crate::stl::units::{Extent, HomeId, RingId, Sectors, SlotId};

/// It has only the one.
const RING: RingId = RingId(0);
/// A stream replaces no more of the cache in one hold of the lock.
const MAX_REPLACED: Sectors = Sectors::mib(4);

type Context<'a, P> = Cx<'a, P, Adaptive<P>>;

/// The layout `adaptive`.
pub struct Adaptive<P: Platform> {
    plan: Plan,
    media: Media,
    region: Region<P>,
    policy: cleaning::Policy<P>,
    mover: Option<moving::Mover<P>>,
    turns: turns::Turns,
    overwrites: in_place::Overwrites<P>,
    readers: ahead::Readers,
    /// For the fragments of the home that is being merged, and for those ahead of a reader.
    merge_stage: Option<stage::Stage<P>>,
    read_stage: Option<stage::Stage<P>>,
}

impl<P: Platform> HasRegion<P> for Adaptive<P> {
    fn region(&mut self) -> &mut Region<P> {
        &mut self.region
    }
}

impl<P: Platform> Layout<P> for Adaptive<P> {
    const WHOLE_UNITS: bool = false;

    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let media = config.cache_media.unwrap_or(platform.geometry().media());
        let stage =
            |extra| (media == Media::Rotating).then(|| stage::Stage::new(platform, plan, extra));
        Ok(Self {
            plan: *plan,
            media,
            region: Region::new(platform, plan)?,
            policy: cleaning::Policy::new(platform, plan)?,
            mover: Some(moving::Mover::new(platform, plan)?),
            turns: turns::Turns::default(),
            overwrites: in_place::Overwrites::new(platform, plan, media)?,
            readers: ahead::Readers::default(),
            merge_stage: stage(Sectors::ZERO).transpose()?,
            read_stage: stage(ahead::longest_fragment(plan)).transpose()?,
        })
    }

    fn usage(&self) -> Usage {
        self.region.usage()
    }

    fn is_short(&self, share: u32) -> bool {
        self.region.is_short(share) || self.home_to_gather().is_some()
    }

    fn lookup(&self, extent: Extent) -> Run {
        self.region.lookup(extent)
    }

    fn read(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup {
        self.region.read(core, extent)
    }

    fn defer_read(&mut self, extent: Extent) -> Option<Sectors> {
        self.claim_read(extent)
    }

    async fn serve_read(cx: Cx<'_, P, Self>, request: &mut P::Request) -> IoResult {
        ahead::serve(cx, request).await
    }

    fn write(&mut self, core: &mut Core<P>, extent: Extent, _fua: bool) -> Option<Hit> {
        self.begin_overwrite(core, extent)
    }

    fn unpin(&mut self, core: &mut Core<P>, slot: SlotId, _written: bool) -> bool {
        self.overwrites.end(core, slot)
    }

    async fn bypass(
        cx: Cx<'_, P, Self>,
        extent: Extent,
        data: Data<'_, P>,
        stream: &mut Option<Stream>,
    ) -> IoResult<Sectors> {
        cx.append(extent, data, stream).await
    }

    async fn store(cx: Cx<'_, P, Self>, extent: Extent, data: Data<'_, P>) -> IoResult<Run> {
        let extent = extent.within(cx.plan().params.unit);
        turns::admit(cx, extent.len).await?;
        cx.with(|s| s.layout.note_write(extent));
        let stored = region::store(cx, extent, data).await;
        cx.update(|s| s.layout.turns.end_write());
        stored
    }

    fn forget(&mut self, core: &mut Core<P>, unit: Extent, _gone: Extent) {
        self.region.evict_unit(core, unit, true);
    }

    async fn clean(cx: Cx<'_, P, Self>, job: Job, buffer: &mut P::Buffer) {
        cleaning::step(cx, job, buffer).await;
        cx.update(|s| s.layout.turns.debt.end_job());
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.region.next_cached_home(from)
    }

    fn changed_blocks(&self) -> u32 {
        self.region.changed_blocks()
    }

    fn begin_ahead(&mut self) -> bool {
        self.region.begin_ahead();
        true
    }

    fn encode_ahead(&mut self, out: &mut Writer<'_>) -> bool {
        self.region.encode_entries(out)
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.region.begin_commit(checkpoint);
        self.overwrites.begin_commit(self.region.rings.now(RING));
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.region.encode(out)
    }

    fn committed(cx: Cx<'_, P, Self>) {
        cx.with(|s| {
            s.layout.region.committed();
            s.layout.overwrites.committed();
        });
    }

    fn clear(cx: Cx<'_, P, Self>) {
        region::clear(cx);
        cx.with(|s| {
            let layout = &mut s.layout;
            (layout.turns, layout.readers) = Default::default();
            layout.policy.clear();
            layout.overwrites.clear();
            layout.read_stage.iter_mut().for_each(stage::Stage::clear);
        });
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        self.region.replay(record)
    }

    fn adopt_zones(cx: Cx<'_, P, Self>) -> bool {
        region::adopt_zones(cx)
    }

    async fn recover(cx: Cx<'_, P, Self>, clean: bool) -> Result<(), Error> {
        region::recover(cx, clean).await
    }
}

impl<P: Platform> Merging<P> for Adaptive<P> {
    fn absent(&self, extent: Extent) -> Sectors {
        self.region.absent(extent)
    }

    /// Only the middle of an entry is left to the log, since that takes another.
    fn appendable(&self, extent: Extent) -> Sectors {
        if self.region.would_split(extent.first(MAX_REPLACED)) {
            return Sectors::ZERO;
        }
        self.absent(extent).max(extent.len.min(MAX_REPLACED))
    }

    fn appended(&mut self, core: &mut Core<P>, extent: Extent) {
        self.region.punch(core, extent);
    }

    fn victim(cx: Cx<'_, P, Self>, _share: u32) -> Option<HomeId> {
        cx.with(|s| s.layout.policy.chosen)
    }

    fn begin_merge(&mut self, core: &mut Core<P>, home: HomeId) {
        self.merge_stage.iter_mut().for_each(stage::Stage::clear);
        self.pace_merge(core, home);
    }

    async fn before_chunk(cx: Cx<'_, P, Self>, done: Sectors, total: Sectors) {
        turns::step(cx, turns::CHUNK_WORK, done == total).await;
    }

    fn destage(&mut self, core: &mut Core<P>, extent: Extent, _firm: bool) -> Option<Lookup> {
        let found = self.region.find(extent).ok();
        let quiet = found.is_none_or(|(_, entry)| {
            self.overwrites
                .await_none(|it| it.extent.overlaps(entry.extent))
        });
        quiet.then(|| self.region.destage(core, extent))
    }

    async fn fetch(
        cx: Cx<'_, P, Self>,
        extent: Extent,
        found: Lookup,
        into: &mut P::Buffer,
        at: Sectors,
    ) -> IoResult<Sectors> {
        stage::fetch_for_merge(cx, extent, found, into, at).await
    }

    fn evict(&mut self, core: &mut Core<P>, part: Extent) -> bool {
        self.region.evict_unit(core, part, false)
    }
}
