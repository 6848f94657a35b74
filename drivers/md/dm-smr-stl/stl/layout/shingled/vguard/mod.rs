// SPDX-License-Identifier: GPL-2.0

//! Virtual Guard, after Hajkazemi, Abdi, Shafaei and Desnoyers, "Virtual Guard: a track-based
//! translation layer for shingled disks".
//!
//! Each track of the volume has a fixed home on a write-anywhere disk, and is written in place.
//! Before that, the next track moves to the cache, so that the write destroys nothing. Cleaning
//! brings tracks home again, through a scratch pad.
//!
//! A track of the disk that has just been given up is still named by the journal, and may be being
//! read. So the holder of the write lock first *settles*: it waits for a commit and for those
//! reads.

mod cache;
mod cleaning;
mod store;

use crate::stl::base::{
    BlockId, Error, Extent, HomeId, IoResult, Link, NoMemory, Sectors, Set, Table, TrackId, BLOCK,
};
use crate::stl::config::{Amount, Config};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::map::{BlockMap, Change, Hit, Lookup, Run};
use crate::stl::plan::{Plan, Tracks};
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{
    all_blocks, Cleanable, Env, Job, Journaled, Layout, LayoutCx, Recoverable, Routing, Runtime,
    Storing, Transaction, Usage, WriteRules,
};
use crate::stl::write;

/// The map's address for a track that is at home. Any other is one more than its slot.
const AT_HOME: u32 = 0;
const DEFAULT_ALPHA: Amount = Amount::Share(2000);
const DEFAULT_BETA: Amount = Amount::Share(9000);

type Context<'a, R> = &'a LayoutCx<'a, R, VGuard<<R as Runtime>::P>>;

/// The layout `vguard`.
pub struct VGuard<P: Platform> {
    plan: Plan,
    tracks: Tracks,
    map: BlockMap<P>,
    /// The exception map: which of the volume's tracks are away, and what each slot holds.
    away: Set<P, BlockId>,
    occupants: Table<P, TrackId, Link<BlockId>>,
    occupied: Set<P, TrackId>,
    cache: cache::TrackCache,
    /// How many more writes downstream each track can bear, as far as is known. Empty if there is
    /// no limit.
    allowances: Table<P, TrackId, u16>,
    /// The transaction that the next write must wait for.
    unsettled: Option<u64>,
    /// Cleaning starts with fewer free slots than α, or more than β from the oldest to the
    /// frontier.
    alpha: u32,
    beta: u32,
    /// A trailer and a track, and the tracks of one stage. Lent to whoever has the write lock.
    buffer: Option<P::Buffer>,
    stage: Option<cleaning::Stage<P>>,
}

impl<P: Platform> VGuard<P> {
    /// Where one of the volume's tracks lies, unless it has no data.
    fn position(&self, block: BlockId) -> Option<TrackId> {
        let address = self.map.at(block)?;
        Some(
            address
                .checked_sub(1)
                .map_or(self.tracks.home(block), TrackId),
        )
    }

    /// What a track of the disk holds, if that is live.
    fn content(&self, track: TrackId) -> Option<BlockId> {
        match self.tracks.owner(track) {
            Some(block) => (self.map.at(block) == Some(AT_HOME)).then_some(block),
            None => self.occupants.at(track).get(),
        }
    }

    /// The live data that a write to a track would destroy.
    fn downstream(&self, track: TrackId) -> Option<BlockId> {
        self.content(self.tracks.downstream(track)?)
    }

    /// The live data upstream, if it cannot bear a write to this track.
    fn worn_upstream(&self, track: TrackId) -> Option<BlockId> {
        let upstream = self.tracks.upstream(track)?;
        (self.allowances.get(upstream) == Some(&0)).then(|| self.content(upstream))?
    }

    /// Counts a write that is about to be made, which may be of the `whole` track.
    fn note_write(&mut self, track: TrackId, whole: bool) {
        if let Some(upstream) = self.tracks.upstream(track) {
            self.allowances
                .edit(upstream, |left| *left = left.saturating_sub(1));
        }
        if whole {
            self.allowances.set(track, self.plan.shingles.wear as u16);
        }
    }

    fn occupy(&mut self, slot: TrackId, block: BlockId) {
        self.occupants.set(slot, Some(block).into());
        self.occupied.insert(slot);
        self.away.insert(block);
        if slot.0 < self.plan.slots {
            self.cache.count(1);
        }
    }

    /// Moves one of the volume's tracks in the map.
    fn relocate(&mut self, block: BlockId, to: Option<TrackId>, change: Change) {
        let is_slot = |track: &TrackId| track.0 < self.tracks.slots();
        let (old, slot) = (self.position(block).filter(is_slot), to.filter(is_slot));
        if let Some(old) = old {
            self.occupants.set(old, Link::default());
            self.occupied.remove(old);
            self.away.remove(block);
            if old.0 < self.plan.slots {
                self.cache.count(-1);
            }
        }
        slot.inspect(|&slot| self.occupy(slot, block));
        let number = slot.map_or(AT_HOME, |slot| slot.0.saturating_add(1));
        self.map.set(block, to.map(|_| number), change);
    }

    /// Has the next write wait until the open transaction is durable, and earlier reads have ended.
    fn unsettle(&mut self, txn: &mut Transaction<'_, P>) -> Change {
        self.unsettled = Some(txn.commits.open());
        txn.record()
    }

    /// Takes a replayed address. False if it is impossible.
    fn adopt(&mut self, block: BlockId, address: u32) -> bool {
        address.checked_sub(1).map(TrackId).is_none_or(|slot| {
            let exists = slot.0 < self.plan.slots || self.tracks.scratch().contains(&slot.0);
            let sound = exists && !self.occupied.contains(slot);
            sound.then(|| self.occupy(slot, block)).is_some()
        })
    }
}

/// Makes it safe to write over what has been given up. The caller has the write lock.
async fn settle<R: Runtime>(cx: Context<'_, R>) -> IoResult {
    let Some(transaction) = cx.with(|layout, _| layout.unsettled) else {
        return Ok(());
    };
    if !cx.with(|_, env| env.commits.is_durable(transaction)) {
        cx.with(|_, env| env.want_commit());
        cx.await_commit(transaction).await?;
    }
    write::await_readers(cx).await?;
    cx.with(|layout, _| layout.unsettled = None);
    Ok(())
}

impl<P: Platform> Layout<P> for VGuard<P> {
    fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        let (tracks, unit) = (Tracks::new(plan), plan.params.unit);
        let slots = |amount: Amount| {
            amount
                .of(unit.times(plan.slots.into()))
                .count(unit)
                .min(plan.slots.into()) as u32
        };
        let watched = if plan.shingles.wear > 0 {
            tracks.all()
        } else {
            0
        };
        Ok(Self {
            plan: *plan,
            tracks,
            map: BlockMap::new(platform, tracks.count())?,
            away: Set::new(platform, tracks.count() as usize)?,
            occupants: Table::new(platform, tracks.slots() as usize)?,
            occupied: Set::new(platform, tracks.slots() as usize)?,
            cache: cache::TrackCache::default(),
            allowances: Table::new(platform, watched as usize)?,
            unsettled: None,
            alpha: slots(config.alpha.unwrap_or(DEFAULT_ALPHA)),
            beta: slots(config.beta.unwrap_or(DEFAULT_BETA)),
            buffer: Some(platform.buffer(BLOCK, unit)?),
            stage: Some(cleaning::Stage::new(platform, plan)?),
        })
    }
}

impl<P: Platform> Routing<P> for VGuard<P> {
    fn read(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        let (block, Run { len, .. }) = (self.tracks.block_of(extent.start), self.lookup(extent));
        let Some(track) = self.position(block) else {
            return Lookup::Home(len);
        };
        if env.is_in_doubt(self.map.stamp(block)) {
            return Lookup::Lost;
        }
        let at = self.tracks.start(track) + (extent.start - self.tracks.extent(block).start);
        let pinned = env.readers.pin();
        if self.away.contains(block) {
            Lookup::Cache(Hit { at, len, pinned })
        } else {
            Lookup::Native(Hit { at, len, pinned })
        }
    }
}

impl<P: Platform> Storing<P> for VGuard<P> {
    fn write_rules() -> WriteRules {
        WriteRules {
            whole_units: false,
            appends: false,
        }
    }

    fn lookup(&self, extent: Extent) -> Run {
        let block = self.tracks.block_of(extent.start);
        self.map.lookup(extent, block, |it| self.tracks.extent(it))
    }

    async fn store<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        extent: Extent,
        data: Data<'_, P>,
    ) -> IoResult<Run> {
        store::store(cx, extent, data).await
    }

    /// A track stays while the write lock is taken, since its holder may be copying it.
    fn forget(&mut self, txn: &mut Transaction<'_, P>, unit: Extent, gone: Extent) {
        let [first, last] = [unit.start, unit.after(unit.len - Sectors(1)).start]
            .map(|at| self.tracks.block_of(at));
        for block in (first.0..last.0.saturating_add(1)).map(BlockId) {
            if !txn.write_lock.is_taken()
                && self.position(block).is_some()
                && gone.covers(self.tracks.extent(block))
            {
                let change = self.unsettle(txn);
                self.relocate(block, None, change);
            }
        }
    }
}

impl<P: Platform> Cleanable<P> for VGuard<P> {
    fn usage(&self) -> Usage {
        Usage {
            total: self.plan.slots,
            used: self.occupied.len(),
            free: self.plan.slots.saturating_sub(self.span()),
            ..Usage::default()
        }
    }

    /// It never cleans for idleness, which would only take away the guards of hot tracks.
    fn is_short(&self, _share: u32) -> bool {
        let free = self.plan.slots.saturating_sub(self.cache.used());
        let pressed = free < self.alpha || self.span() > self.beta || !self.has_room();
        self.in_scratch().is_some() || (pressed && self.cache.used() > 0)
    }

    fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        (from.0 < self.plan.homes).then_some(())?;
        let block = self
            .away
            .next(self.tracks.block_of(self.plan.home_extent(from).start))?;
        Some(
            self.plan
                .home_of(self.tracks.extent(block).start)
                .0
                .max(from),
        )
    }

    async fn clean<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        job: Job,
        _buffer: &mut P::Buffer,
    ) {
        cleaning::run(cx, job).await;
    }
}

impl<P: Platform> Journaled<P> for VGuard<P> {
    fn changed_blocks(&self) -> u32 {
        self.map.changed_blocks()
    }

    fn begin_commit(&mut self, checkpoint: bool) {
        self.map.begin_commit(checkpoint);
        self.cache.begin_commit();
    }

    fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        let (id, first) = self.cache.position();
        self.map.encode(out) && Record::Chain { id, first }.encode(out)
    }
}

impl<P: Platform> Recoverable<P> for VGuard<P> {
    fn clear<R: Runtime<P = P>>(cx: &LayoutCx<'_, R, Self>) {
        cx.repeat(|layout, _| layout.map.clear_next());
        let count = cx.with(|layout, _| {
            (layout.cache, layout.unsettled) = (cache::TrackCache::default(), None);
            layout.away.clear();
            layout.occupied.clear();
            layout.allowances.len().max(layout.occupants.len())
        });
        cx.for_each(count, |layout, _, track| {
            layout.occupants.set(TrackId(track as u32), Link::default());
            layout.allowances.set(TrackId(track as u32), 0);
        });
    }

    fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Page { number, places } => self.map.replay(number, places),
            Record::Chain { id, first } if first.0 < self.plan.slots => {
                self.cache.resume_at(id, first);
                Some(())
            }
            _ => None,
        }
    }

    async fn recover<R: Runtime<P = P>>(
        cx: &LayoutCx<'_, R, Self>,
        clean: bool,
    ) -> Result<(), Error> {
        if !all_blocks(
            cx,
            |layout| &layout.map,
            |layout, _, block, address| layout.adopt(block, address),
        ) {
            return Err(Error::Damaged("the log holds an impossible track"));
        }
        if !clean {
            cache::follow(cx).await?;
        }
        let lap = cx.platform().random();
        cx.with(|layout, _| layout.cache.set_lap(lap));
        Ok(())
    }
}
