// SPDX-License-Identifier: GPL-2.0

//! The log: a cache that is only appended to, found through an extent map. The papers call it an
//! *E-region*. `adaptive`, `eregion` and `sblock` are built on it.
//!
//! It is cut into rings, and each home belongs to one. Writes are appended to their ring in
//! records, and hide whatever the map had for their sectors. A layout adds the way out: it copies
//! extents elsewhere, [`Region::destage`], and then drops those not written since,
//! [`Region::evict_unit`].
//!
//! The rules of order:
//!
//! - A ring has one write in flight, by the task that holds its [`Head`], so records land in order.
//! - The map points at a record only once that is written.
//! - No task waits for room while it holds a head, since the cleaner may need it to make room.

mod batch;
mod chain;
mod extents;
mod follow;
mod head;
mod long;
mod needs;
mod persist;
mod rings;
mod shortlist;
mod tail;
#[cfg(test)]
mod tests;
mod turns;
mod zeros;

pub(crate) use batch::store;
pub(crate) use extents::Entry;
pub(crate) use head::Head;
pub(crate) use long::store_long;
pub(crate) use persist::{adopt_segments, clear, recover};
pub(crate) use rings::{HeadUse, LogAddress};
pub(crate) use shortlist::{Candidate, Shortlists};
pub(crate) use tail::{defrag, each_entry, oldest, rescue};
pub(crate) use zeros::store_zeros;

use crate::stl::base::{EntryId, Extent, HomeId, HostSector, NoMemory, RingId, Sectors, Set};
use crate::stl::format::entry_list::{EntryList, MAX_EXTENTS};
use crate::stl::map::{Change, Hit, Lookup, Run};
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Task};
use crate::stl::runtime::{Env, Layout, LayoutCx, Runtime, Transaction};
use batch::Batches;
use chain::RecordChain;
use extents::ExtentMap;
use head::Reservation;
use rings::RingSet;
use tail::TailLoad;

const _: () = assert!(Task::WORKERS <= MAX_EXTENTS);

/// A layout that has a log.
pub(crate) trait HasRegion<P: Platform>: Layout<P> {
    fn region(&mut self) -> &mut Region<P>;
}

/// Runs `f` on a layout's log, under the lock.
fn with_region<R: Runtime, L: HasRegion<R::P>, T>(
    cx: &LayoutCx<'_, R, L>,
    f: impl FnOnce(&mut Region<R::P>, &mut Env<R::P>) -> T,
) -> T {
    cx.with(|layout, env| f(layout.region(), env))
}

pub(crate) struct Region<P: Platform> {
    plan: Plan,
    pub(crate) extents: ExtentMap<P>,
    pub(crate) rings: RingSet<P>,
    batches: Batches<P>,
    chain: RecordChain,
    /// Records that are not worth chaining have no header.
    bare: bool,
    /// The oldest entries of each ring.
    oldest: Shortlists<P>,
    /// Lent to whoever moves entries from a tail.
    load: Option<TailLoad<P>>,
    /// Rings in which nothing could be cleaned, since cleaning last gave up or they were written.
    stuck: Set<P, RingId>,
    /// The ring in which a writer has had no room for longest.
    wanted: Option<RingId>,
    /// How far the transaction that is being written has got through the entries.
    cursor: EntryId,
    /// That transaction is a checkpoint that has had every entry already.
    ahead: bool,
}

impl<P: Platform> Region<P> {
    /// An empty log, for a layout that uses neither [`defrag`] nor [`rescue`].
    pub(crate) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            plan: *plan,
            extents: ExtentMap::new(platform, plan, platform.random())?,
            rings: RingSet::new(platform, plan)?,
            batches: Batches::new(platform, plan)?,
            chain: RecordChain::default(),
            bare: false,
            oldest: Shortlists::new(platform, plan.rings.count, plan.entries())?,
            load: None,
            stuck: Set::new(platform, plan.rings.count as usize)?,
            wanted: None,
            cursor: EntryId(0),
            ahead: false,
        })
    }

    /// Adds the memory that those two need.
    pub(crate) fn with_defrag(mut self, platform: &P) -> Result<Self, NoMemory> {
        let load = || TailLoad::new(platform, self.moved_header(), self.plan.params.unit);
        self.load = (self.plan.entries() > 0).then(load).transpose()?;
        Ok(self)
    }

    /// Serves writers in turn.
    pub(crate) fn with_turns(mut self) -> Self {
        self.batches.rotation = Some(turns::Rotation::default());
        self
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.extents.next_home(from)
    }

    /// The part of an entry that holds an extent's start, or else how much lies before the next
    /// entry.
    pub(crate) fn find(&self, extent: Extent) -> Result<(EntryId, Entry), Sectors> {
        let extent = extent.within(self.plan.home_size());
        let id = self.extents.first_in(extent).ok_or(extent.len)?;
        let entry = self.extents.at(id).part(extent);
        match entry.extent.start - extent.start {
            Sectors::ZERO => Ok((id, entry)),
            gap => Err(gap),
        }
    }

    pub(crate) fn lookup(&self, extent: Extent) -> Run {
        let found = self.find(extent).map(|(_, entry)| entry.extent.len);
        let (Ok(len) | Err(len)) = found;
        let cached = found.is_ok();
        Run { len, cached }
    }

    /// How much of an extent's start has no entry.
    pub(crate) fn absent(&self, extent: Extent) -> Sectors {
        self.find(extent).err().unwrap_or_default()
    }

    /// Pins `len` sectors of a ring for a request. `None` if the drive has lost them.
    pub(crate) fn pin(&self, env: &mut Env<P>, at: LogAddress, len: Sectors) -> Option<Hit> {
        self.rings.holds(env, at, len).then(|| Hit {
            at: at.sector(&self.plan),
            len,
            pinned: env.pool.pin(at.segment),
        })
    }

    /// Routes a read of `len` sectors that the map has `at` an address.
    pub(crate) fn read_at(&self, env: &mut Env<P>, at: LogAddress, len: Sectors) -> Lookup {
        match at {
            LogAddress::ZEROS => Lookup::Zeros(len),
            _ => self.pin(env, at, len).map_or(Lookup::Lost, Lookup::Cache),
        }
    }

    pub(crate) fn read(&self, env: &mut Env<P>, extent: Extent) -> Lookup {
        match self.find(extent) {
            Ok((_, Entry { extent, at })) => self.read_at(env, at, extent.len),
            Err(gap) => Lookup::Home(gap),
        }
    }

    /// Like [`Region::read`], but marks an entry as copied if this reads all of it.
    pub(crate) fn destage(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        if let Ok((id, part)) = self.find(extent) {
            self.mark_if_whole(id, part);
        }
        self.read(env, extent)
    }

    /// The same, but goes on through the entries that follow both in the extent and on the disk.
    pub(crate) fn destage_run(&mut self, env: &mut Env<P>, extent: Extent) -> Lookup {
        let Ok((_, Entry { at, .. })) = self.find(extent) else {
            return self.read(env, extent);
        };
        let mut len = Sectors::ZERO;
        for _ in 0..MAX_EXTENTS {
            let rest = extent.after(len);
            match self.find(rest) {
                Ok((id, part)) if !rest.is_empty() && part.at == at + len => {
                    self.mark_if_whole(id, part);
                    len += part.extent.len;
                }
                _ => break,
            }
        }
        self.read_at(env, at, len)
    }

    fn mark_if_whole(&mut self, id: EntryId, part: Entry) {
        if part == self.extents.at(id) {
            self.extents.set_destaged(id, true);
        }
    }

    /// Takes that mark off.
    pub(crate) fn unmark(&mut self, id: EntryId) {
        self.extents.set_destaged(id, false);
    }

    /// Drops the entries within `part` of a unit: those that are marked, or `all`. Returns whether
    /// any went.
    pub(crate) fn evict_unit(
        &mut self,
        txn: &mut Transaction<'_, P>,
        part: Extent,
        all: bool,
    ) -> bool {
        let (mut rest, mut any) = (part, false);
        while let Some(id) = self.extents.first_in(rest) {
            let Entry { extent, at } = self.extents.at(id);
            rest = Extent::between(extent.end(), rest.end());
            if part.covers(extent) && (all || self.extents.is_destaged(id)) {
                self.extents.remove(id, txn.record());
                self.rings.lose(txn, at.segment, extent.len);
                any = true;
            }
        }
        any
    }

    /// Maps the extents of a record whose data starts `at` an address, in place of whatever held
    /// their sectors. The map has room for two entries for each.
    #[inline(never)]
    fn put_all(
        &mut self,
        txn: &mut Transaction<'_, P>,
        mut at: LogAddress,
        list: &EntryList,
        change: Change,
    ) {
        for extent in list.iter() {
            self.put(txn, Entry { extent, at }, change);
            at = at + extent.len;
        }
    }

    fn put(&mut self, txn: &mut Transaction<'_, P>, entry: Entry, change: Change) {
        self.rings.gain(entry.at.segment, entry.extent.len);
        self.unmap(txn, entry.extent, change);
        self.extents.add(entry, change);
    }

    /// Maps and counts a record of the host's that has been written, with its data `at` an address.
    #[inline(never)]
    fn put_record(
        &mut self,
        txn: &mut Transaction<'_, P>,
        record: Reservation,
        at: LogAddress,
        list: &EntryList,
        change: Change,
    ) {
        self.put_all(txn, at, list, change);
        if let Some(ring) = self.rings.ring_of(at.segment) {
            self.stuck.remove(ring);
        }
        txn.counters.log_records += 1;
        txn.counters.cached += record.len;
    }

    /// Whether an entry reaches beyond both ends of an extent.
    pub(crate) fn would_split(&self, extent: Extent) -> bool {
        let whole = self
            .extents
            .first_in(extent)
            .map(|id| self.extents.at(id).extent);
        whole.is_some_and(|whole| whole.start < extent.start && extent.end() < whole.end())
    }

    /// Unmaps an extent. If that would split an entry, the map has room for one.
    pub(crate) fn punch(&mut self, txn: &mut Transaction<'_, P>, extent: Extent) {
        let change = txn.record();
        self.unmap(txn, extent, change);
    }

    fn unmap(&mut self, txn: &mut Transaction<'_, P>, extent: Extent, change: Change) {
        while let Some(id) = self.extents.first_in(extent) {
            let old = self.extents.at(id);
            let before = old.part(Extent::between(old.extent.start, extent.start));
            let after = old.part(Extent::between(extent.end(), old.extent.end()));
            match (before.extent.is_empty(), after.extent.is_empty()) {
                (true, true) => self.extents.remove(id, change),
                (true, false) => self.extents.replace(id, after, change),
                (false, true) => self.extents.replace(id, before, change),
                (false, false) => {
                    self.extents.replace(id, before, change);
                    let split = self.extents.add(after, change);
                    if let Some(split) = split.filter(|_| self.extents.is_destaged(id)) {
                        self.extents.set_destaged(split, true);
                    }
                }
            }
            self.rings
                .lose(txn, old.at.segment, old.part(extent).extent.len);
        }
    }

    /// Points an entry at a copy of its data.
    pub(crate) fn relocate(&mut self, txn: &mut Transaction<'_, P>, id: EntryId, at: LogAddress) {
        let old = self.extents.at(id);
        self.extents.replace(id, Entry { at, ..old }, txn.record());
        self.rings.gain(at.segment, old.extent.len);
        self.rings.lose(txn, old.at.segment, old.extent.len);
    }

    /// Makes an entry part of the one before it, if it follows that in its unit and on the disk.
    pub(crate) fn join_to_last(&mut self, txn: &mut Transaction<'_, P>, id: EntryId) {
        let Entry { extent, at } = self.extents.at(id);
        if extent
            .start
            .offset()
            .remainder(self.plan.params.unit)
            .is_zero()
        {
            return;
        }
        let before = Extent::between(HostSector(extent.start.0.saturating_sub(1)), extent.start);
        let last = self
            .extents
            .first_in(before)
            .map(|last| (last, self.extents.at(last)));
        if let Some((last, mut entry)) = last.filter(|(_, it)| it.at + it.extent.len == at) {
            entry.extent.len += extent.len;
            self.extents.remove(id, txn.record());
            self.extents.replace(last, entry, txn.record());
            self.unmark(last);
        }
    }
}
