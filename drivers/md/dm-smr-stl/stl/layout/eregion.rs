// SPDX-License-Identifier: GPL-2.0

//! An E-region in front of the homes: the set-associative disk cache of Cassuto et al.,
//! "Indirection systems for shingled-recording disk drives", section IV.
//!
//! Cleaning is first in, first out: the home of a set's oldest extent is merged, until the segment
//! of that extent holds nothing. With no cache, each write is such a merge: read, modify, write.

use crate::stl::base::{Error, Extent, HomeId, IoResult, NoMemory, Sectors};
use crate::stl::config::Config;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::map::{Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, Platform};
use crate::stl::region::{HasRegion, Region};
use crate::stl::runtime::{
    Appending, Cleanable, Env, Job, Journaled, Layout, LayoutCx, Merging, Recoverable, Routing,
    Runtime, Storing, Transaction, Usage, WriteRules, CHUNK,
};
use crate::stl::{gc, region};

/// The layout `eregion`.
pub struct ERegion<P: Platform>(Region<P>);

impl<P: Platform> HasRegion<P> for ERegion<P> {
    fn region(&mut self) -> &mut Region<P> {
        &mut self.0
    }
}

impl<P: Platform> Layout<P> for ERegion<P> {
    fn new(platform: &P, plan: &Plan, _config: &Config) -> Result<Self, NoMemory> {
        let region = Region::new(platform, plan)?.with_turns();
        region.with_defrag(platform).map(Self)
    }

    fn merging(&mut self) -> Option<&mut dyn Merging<P>> {
        Some(self)
    }
}

impl<P: Platform> Routing<P> for ERegion<P> {
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        self.0.read(env, extent)
    }
}

impl<P: Platform> Storing<P> for ERegion<P> {
    fn write_rules() -> WriteRules {
        WriteRules {
            whole_units: false,
            appends: true,
        }
    }

    fn lookup(&self, extent: Extent) -> Run {
        self.0.lookup(extent)
    }

    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run> {
        if cx.plan().rings.cache_zones > 0 {
            return region::store(cx, extent, data).await;
        }
        gc::write_through(cx, extent, data).await?;
        Ok(Run::uncached(extent.len))
    }

    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, _gone: Extent) {
        self.0.evict_unit(txn, unit, true);
    }
}

/// The home of the oldest extent, in the set that is furthest from having 1/`share` free.
fn victim<R: Runtime>(cx: &LayoutCx<'_, R, ERegion<R::P>>, share: u32) -> Option<HomeId> {
    loop {
        let ring = cx.with(|layout, _| layout.0.need(share))?;
        match region::oldest(cx, ring, None) {
            Some((_, entry)) => {
                cx.with(|layout, _| layout.0.pace(entry.at.segment));
                return Some(cx.plan().home_of(entry.extent.start).0);
            }
            None => cx.with(|layout, _| layout.0.give_up(ring)),
        }
    }
}

impl<P: Platform> Cleanable<P> for ERegion<P> {
    fn usage(&self) -> Usage {
        self.0.usage()
    }

    fn is_short(&self, share: u32) -> bool {
        self.0.is_short(share)
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.0.next_cached_home(from)
    }

    async fn clean<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        job: Job,
        buffer: &mut P::Buffer,
    ) {
        let home = match job {
            Job::MakeRoom { share } if region::rescue(cx, share).await => victim(cx, share),
            Job::MakeRoom { .. } => return,
            Job::Drain(home) => Some(home),
        };
        match home {
            Some(home) => gc::merge_home(cx, home, job.makes_room(), buffer).await,
            None => gc::stall(cx),
        }
    }

    async fn before_chunk<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        done: Sectors,
        total: Sectors,
    ) {
        cx.with(|layout, env| {
            if (done - CHUNK).times(2) <= total && total < done.times(2) {
                layout.0.pace_halfway(&mut env.sleepers);
            }
        });
    }
}

impl<P: Platform> Appending<P> for ERegion<P> {
    fn absent(&self, extent: Extent) -> Sectors {
        self.0.absent(extent)
    }
}

impl<P: Platform> Merging<P> for ERegion<P> {
    /// A write makes a new entry, so it never spoils what a merge frees, and need not wait.
    fn destage(&mut self, env: &mut Env<P>, extent: Extent, _blocking: bool) -> Option<Lookup> {
        Some(self.0.destage(env, extent))
    }

    fn evict(&mut self, txn: &mut Transaction<'_, P>, part: Extent) -> bool {
        self.0.evict_unit(txn, part, false)
    }
}

impl<P: Platform> Journaled<P> for ERegion<P> {
    fn promise(&mut self, _env: &Env<P>) -> bool {
        self.0.rings.begin_flush();
        true
    }

    fn flushed(&mut self) {
        self.0.rings.end_flush();
    }

    fn changed_blocks(&self) -> u32 {
        self.0.changed_blocks()
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.0.begin_commit(checkpoint);
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        self.0.encode(out)
    }

    fn committed<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.with(|layout, _| layout.0.committed());
    }
}

impl<P: Platform> Recoverable<P> for ERegion<P> {
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        region::clear(cx);
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        self.0.replay(record)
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
