// SPDX-License-Identifier: GPL-2.0

//! The layout `adaptive`: streams go to their homes, and all else to one log in the area.
//!
//! What it does beyond that depends on the work, and on whether the area seeks:
//!
//! - [`cleaning`] merges a home, compacts a segment or gathers a home's fragments, whichever pays.
//! - [`slices`] lets writers in between its steps, as far as their [`debt`] allows.
//! - [`ahead`] reads the fragments that lie ahead of a sequential reader.
//! - [`in_place`] overwrites what the log holds, where seeks cost nothing.
//!
//! Whoever reads many [`fragments`] does so in the order of the disk.

mod ahead;
mod cleaning;
mod debt;
mod fragments;
mod in_place;
mod moving;
mod slices;

use crate::stl::base::{
    await_in_place, Error, Extent, HomeId, IoResult, NoMemory, OverwriteId, RingId, Sectors, SlotId,
};
use crate::stl::config::{Config, Media};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::map::{Hit, Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Pinned, Platform};
use crate::stl::region;
use crate::stl::region::{HasRegion, Region};
use crate::stl::runtime::{
    Appending, Cleanable, Env, Job, Journaled, Layout, LayoutCx, Merging, Recoverable, Routing,
    Runtime, Storing, Transaction, Usage, WriteRules,
};
use fragments::Prefetch;

/// The log's only ring.
const RING: RingId = RingId(0);
/// A stream replaces no more of the log in one hold of the lock.
const MAX_REPLACED: Sectors = Sectors::mib(4);

type Context<'a, R> = &'a LayoutCx<'a, R, Adaptive<<R as Runtime>::P>>;

/// The layout `adaptive`.
pub struct Adaptive<P: Platform> {
    plan: Plan,
    media: Media,
    region: Region<P>,
    policy: cleaning::Policy<P>,
    mover: Option<moving::FragmentMover<P>>,
    slices: slices::Slices,
    overwrites: in_place::Overwrites<P>,
    readers: ahead::Readers,
    /// For the fragments of the home that is being merged, and for those ahead of a reader.
    merge_prefetch: Option<Prefetch<P>>,
    read_prefetch: Option<Prefetch<P>>,
}

impl<P: Platform> HasRegion<P> for Adaptive<P> {
    fn region(&mut self) -> &mut Region<P> {
        &mut self.region
    }
}

impl<P: Platform> Layout<P> for Adaptive<P> {
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let media = config.cache_media.unwrap_or(platform.geometry().media());
        let seeks = media == Media::Rotating;
        let for_merges = seeks.then(|| Prefetch::new(platform, plan, Sectors::ZERO));
        let for_reads =
            seeks.then(|| Prefetch::for_reader(platform, plan, ahead::longest_fragment(plan)));
        Ok(Self {
            plan: *plan,
            media,
            region: Region::new(platform, plan)?.with_bare_records(),
            policy: cleaning::Policy::new(platform, plan)?,
            mover: Some(moving::FragmentMover::new(platform, plan)?),
            slices: slices::Slices::default(),
            overwrites: in_place::Overwrites::new(platform, plan, media)?,
            readers: ahead::Readers::default(),
            merge_prefetch: for_merges.transpose()?,
            read_prefetch: for_reads.transpose()?,
        })
    }

    fn merging(&mut self) -> Option<&mut dyn Merging<P>> {
        Some(self)
    }
}

impl<P: Platform> Routing<P> for Adaptive<P> {
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        self.region.read(env, extent)
    }

    fn defer_read(&mut self, extent: Extent) -> Option<Sectors> {
        self.claim_read(extent)
    }

    fn overwrite(&mut self, env: &mut Env<P>, extent: Extent, _fua: bool) -> Option<Hit> {
        self.begin_overwrite(env, extent)
    }

    fn is_overwriting(&mut self, block: Extent) -> bool {
        !self.overwrites.await_none(|it| it.extent.overlaps(block))
    }

    fn unpin(&mut self, env: &mut Env<P>, pinned: Pinned) {
        if let Pinned::Write(SlotId(number)) = pinned {
            self.overwrites.end(env, OverwriteId(number));
        }
    }
}

impl<P: Platform> Storing<P> for Adaptive<P> {
    fn write_rules() -> WriteRules {
        WriteRules {
            whole_units: false,
            appends: true,
        }
    }

    fn lookup(&self, extent: Extent) -> Run {
        self.region.lookup(extent)
    }

    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run> {
        let is_zeros = matches!(data, Data::Zeros);
        let long = cx.with(|layout, env| layout.region.long_part(env, extent));
        let long = long.filter(|_| !is_zeros);
        let extent = long.unwrap_or(extent.within(cx.plan().params.unit));
        slices::admit(cx, extent, !is_zeros).await?;
        cx.with(|layout, _| layout.note_write(extent));
        let mut stored = Ok(Run::uncached(Sectors::ZERO));
        if is_zeros {
            stored = await_in_place!(region::store_zeros(cx, extent));
        } else if long.is_some() {
            stored = await_in_place!(region::store_long(cx, extent, data)).map(Run::uncached);
        }
        if stored.as_ref().is_ok_and(|run| run.len.is_zero()) {
            stored = await_in_place!(region::store(cx, extent, data));
        }
        cx.with(|layout, env| layout.slices.end_write(&mut env.sleepers));
        stored
    }

    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, _gone: Extent) {
        self.region.evict_unit(txn, unit, true);
    }

    async fn serve_read<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        request: &mut P::Request,
    ) -> IoResult {
        ahead::serve(cx, request).await
    }
}

impl<P: Platform> Cleanable<P> for Adaptive<P> {
    fn usage(&self) -> Usage {
        self.region.usage()
    }

    fn is_short(&self, share: u32) -> bool {
        self.region.is_short(share) || self.home_to_gather().is_some()
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.region.next_cached_home(from)
    }

    fn fragments(&self, home: HomeId) -> u32 {
        self.region.extents.tally(home).entries
    }

    async fn clean<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        job: Job,
        buffer: &mut P::Buffer,
    ) {
        cx.with(|_, env| env.cleaner.set_moving(true));
        cleaning::step(cx, job, buffer).await;
        cx.with(|layout, env| {
            env.cleaner.set_moving(false);
            layout.slices.end_job(&mut env.sleepers);
        });
    }

    async fn before_chunk<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        done: Sectors,
        total: Sectors,
    ) {
        slices::step(cx, slices::CHUNK_WORK, done == total).await;
    }

    async fn fetch_prefetched<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: &Extent,
        found: &Lookup,
        into: &mut P::Buffer,
        at: Sectors,
    ) -> Option<Sectors> {
        fragments::fetch_for_merge(cx, extent, found, into, at).await
    }
}

impl<P: Platform> Appending<P> for Adaptive<P> {
    fn absent(&self, extent: Extent) -> Sectors {
        self.region.absent(extent)
    }

    /// Only a write to the middle of an entry is left to the log, since splitting that takes
    /// another.
    fn appendable(&self, extent: Extent) -> Sectors {
        if self.region.would_split(extent.first(MAX_REPLACED)) {
            return Sectors::ZERO;
        }
        self.absent(extent).max(extent.len.min(MAX_REPLACED))
    }

    fn appended(&mut self, txn: &mut Transaction<'_, P>, extent: Extent) {
        self.region.punch(txn, extent);
    }
}

impl<P: Platform> Merging<P> for Adaptive<P> {
    fn begin_merge(&mut self, env: &mut Env<P>, home: HomeId) {
        self.merge_prefetch.iter_mut().for_each(Prefetch::clear);
        self.pace_merge(env, home);
    }

    fn destage(&mut self, env: &mut Env<P>, extent: Extent, _blocking: bool) -> Option<Lookup> {
        // Catching up has no prefetch, and a log that rotates has no overwrites.
        let home = self.region.extents.home_of(extent.start);
        if self.media == Media::Rotating && !env.cleaner.is_marking(home) {
            return Some(self.region.destage_run(env, extent));
        }
        let found = self.region.find(extent).ok();
        let quiet = found.is_none_or(|(_, entry)| {
            self.overwrites
                .await_none(|it| it.extent.overlaps(entry.extent))
        });
        quiet.then(|| self.region.destage(env, extent))
    }

    fn evict(&mut self, txn: &mut Transaction<'_, P>, part: Extent) -> bool {
        self.region.evict_unit(txn, part, false)
    }
}

impl<P: Platform> Journaled<P> for Adaptive<P> {
    fn promise(&mut self, _env: &Env<P>) -> bool {
        self.region.rings.begin_flush();
        true
    }

    fn flushed(&mut self) {
        self.region.rings.end_flush();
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

    fn committed<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.with(|layout, _| {
            layout.region.committed();
            layout.overwrites.committed();
        });
    }
}

impl<P: Platform> Recoverable<P> for Adaptive<P> {
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        region::clear(cx);
        cx.with(|layout, _| {
            (layout.slices, layout.readers) = Default::default();
            layout.policy.clear();
            layout.overwrites.clear();
            layout.read_prefetch.iter_mut().for_each(Prefetch::clear);
        });
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        self.region.replay(record)
    }

    fn adopt_segments<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) -> bool {
        region::adopt_segments(cx)
    }

    async fn recover<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        clean: bool,
    ) -> Result<(), Error> {
        region::recover(cx, clean).await
    }
}
