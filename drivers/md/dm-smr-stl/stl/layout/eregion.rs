// SPDX-License-Identifier: GPL-2.0

//! An E-region in front of the homes: the set-associative disk cache of Cassuto et al., "Indirection
//! systems for shingled-recording disk drives", section IV.
//!
//! Cleaning is first in, first out: the home of a set's oldest extent is merged, until the zone of
//! that extent holds nothing. With no cache, each write is such a merge: read, modify, write.

use super::{Layout, Lookup, Merging, Run, Usage};
use crate::stl::cleaner::Job;
use crate::stl::config::Config;
use crate::stl::error::Error;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::plan::Plan;
use crate::stl::platform::{Data, IoResult, NoMemory, Platform};
use crate::stl::region::{self, HasRegion, Region};
use crate::stl::runs::Stream;
use crate::stl::state::Core;
use crate::stl::task::Cx;
use crate::stl::units::{Extent, HomeId, Sectors};

/// The layout `eregion`.
pub struct ERegion<P: Platform>(Region<P>);

impl<P: Platform> HasRegion<P> for ERegion<P> {
    fn region(&mut self) -> &mut Region<P> {
        &mut self.0
    }
}

impl<P: Platform> Layout<P> for ERegion<P> {
    const WHOLE_UNITS: bool = false;

    fn new(platform: &P, plan: &Plan, _config: &Config) -> Result<Self, NoMemory> {
        Region::new(platform, plan).map(Self)
    }

    fn usage(&self) -> Usage {
        self.0.usage()
    }

    fn is_short(&self, share: u32) -> bool {
        self.0.is_short(share)
    }

    fn lookup(&self, extent: Extent) -> Run {
        self.0.lookup(extent)
    }

    fn read(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup {
        self.0.read(core, extent)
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
        if cx.plan().rings.cache_zones > 0 {
            return region::store(cx, extent, data).await;
        }
        cx.write_through(extent, data).await?;
        let (len, cached) = (extent.len, false);
        Ok(Run { len, cached })
    }

    fn forget(&mut self, core: &mut Core<P>, unit: Extent, _gone: Extent) {
        self.0.evict_unit(core, unit, true);
    }

    async fn clean(cx: Cx<'_, P, Self>, job: Job, buffer: &mut P::Buffer) {
        if let Job::MakeRoom(share) = job {
            if !region::rescue(cx, share).await {
                return;
            }
        }
        cx.merge_for(job, buffer).await;
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.0.next_cached_home(from)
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

    fn committed(cx: Cx<'_, P, Self>) {
        cx.with(|s| s.layout.0.committed());
    }

    fn clear(cx: Cx<'_, P, Self>) {
        region::clear(cx);
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        self.0.replay(record)
    }

    fn adopt_zones(cx: Cx<'_, P, Self>) -> bool {
        region::adopt_zones(cx)
    }

    async fn recover(cx: Cx<'_, P, Self>, clean: bool) -> Result<(), Error> {
        region::recover(cx, clean).await
    }
}

impl<P: Platform> Merging<P> for ERegion<P> {
    fn absent(&self, extent: Extent) -> Sectors {
        self.0.absent(extent)
    }

    fn victim(cx: Cx<'_, P, Self>, share: u32) -> Option<HomeId> {
        loop {
            let ring = cx.with(|s| s.layout.0.need(share))?;
            match region::oldest(cx, ring, None) {
                Some((_, entry)) => {
                    cx.with(|s| s.layout.0.pace(entry.spot.zone));
                    return Some(cx.plan().home_of(entry.extent.start).0);
                }
                None => cx.with(|s| s.layout.0.give_up(ring)),
            }
        }
    }

    /// A write makes a new entry, so it never spoils what a merge frees, and need not wait.
    fn destage(&mut self, core: &mut Core<P>, extent: Extent, _firm: bool) -> Option<Lookup> {
        Some(self.0.destage(core, extent))
    }

    fn evict(&mut self, core: &mut Core<P>, part: Extent) -> bool {
        self.0.evict_unit(core, part, false)
    }
}
