// SPDX-License-Identifier: GPL-2.0

//! The E-region: a cache that is a log, found through an extent map.
//!
//! It is cut into rings, and each home belongs to one. Writes are appended to their ring in
//! records, and hide whatever the map had for their sectors. A layout adds the way out: it copies
//! extents elsewhere, [`Region::destage`], and then drops those not written since, [`Region::evict_unit`].
//!
//! A writer waits while its ring or the map is full. Both are a [`Region::need`], which the cleaner
//! serves.

mod batch;
mod chain;
mod extents;
mod head;
mod persist;
mod rings;
mod shortlist;
mod tail;

pub(crate) use batch::store;
pub(crate) use extents::{entry_bits, Entry};
pub(crate) use head::Head;
pub(crate) use persist::{adopt_zones, clear, recover};
pub(crate) use rings::Spot;
pub(crate) use shortlist::{Candidate, Shortlists};
pub(crate) use tail::{defrag, each_entry, oldest, rescue};

use super::format::entry_list::{EntryList, MAX_EXTENTS};
use super::layout::{Hit, Layout, Lookup, Run, Usage};
use super::plan::Plan;
use super::platform::{NoMemory, Platform};
use super::state::Core;
use super::tables::Set;
use super::task::Task;
use super::units::{EntryId, Extent, HomeId, HostSector, RingId, Sectors, ZoneId};
use batch::Batches;
use chain::Chain;
use extents::Extents;
use rings::Rings;

/// A write takes two entries at most, so with this many free, every worker's can be mapped.
pub(crate) const ENTRY_RESERVE: u32 = 2 * Task::WORKERS as u32;
const _: () = assert!(Task::WORKERS <= MAX_EXTENTS);

/// A layout that has an E-region.
pub(crate) trait HasRegion<P: Platform>: Layout<P> {
    fn region(&mut self) -> &mut Region<P>;
}

pub(crate) struct Region<P: Platform> {
    plan: Plan,
    pub(crate) extents: Extents<P>,
    pub(crate) rings: Rings<P>,
    batches: Batches<P>,
    chain: Chain,
    oldest: Shortlists<P>,
    spare: Option<tail::Load<P>>,
    /// Rings in which nothing could be cleaned, since cleaning last gave up or they were written.
    stuck: Set<P, RingId>,
    /// The ring in which a writer last had no room.
    wanted: Option<RingId>,
    /// How far the transaction that is being written has got through the entries.
    cursor: EntryId,
    /// It is a checkpoint that has had every entry already.
    ahead: bool,
}

impl<P: Platform> Region<P> {
    pub(crate) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            plan: *plan,
            extents: Extents::new(platform, plan)?,
            rings: Rings::new(platform, plan)?,
            batches: Batches::new(platform, plan)?,
            chain: Chain::default(),
            oldest: Shortlists::new(platform, plan.rings.count, plan.slots)?,
            spare: (plan.slots > 0 && !plan.is_adaptive())
                .then(|| tail::Load::new(platform, plan))
                .transpose()?,
            stuck: Set::new(platform, plan.rings.count as usize)?,
            wanted: None,
            cursor: EntryId(0),
            ahead: false,
        })
    }

    fn caches(&self) -> impl Iterator<Item = RingId> {
        (0..self.plan.rings.count).map(RingId)
    }

    pub(crate) fn usage(&self) -> Usage {
        let unit = self.plan.params.unit;
        let spans = self.caches().map(|ring| self.rings.span(ring));
        let span = spans.fold(Sectors::ZERO, |sum, span| sum + span);
        let total = self.plan.cache_units();
        let used = span.round_up(unit).count(unit).min(total.into()) as u32;
        Usage {
            total,
            used,
            free: total.saturating_sub(used),
            entries: Some((self.extents.live.len(), self.extents.total())),
            ..Usage::default()
        }
    }

    /// Whether less than one part in `share` of the map is free.
    pub(crate) fn is_map_short(&self, share: u32) -> bool {
        let part = self.extents.total().checked_div(share).unwrap_or(0);
        self.extents.room() < part.max(ENTRY_RESERVE)
    }

    /// The same of a ring. One of a single zone is cleaned only when it is full.
    pub(crate) fn is_ring_short(&self, id: RingId, share: u32) -> bool {
        let ring = self.rings.at(id);
        let mut watermark = self.plan.longest_record();
        if ring.quota > 1 {
            watermark = watermark.max(Sectors(ring.size().count(Sectors(share.into()))));
        }
        !ring.live.is_zero() && self.rings.room(id) < watermark
    }

    pub(crate) fn is_short(&self, share: u32) -> bool {
        (self.is_map_short(share) && !self.extents.live.is_empty())
            || self.caches().any(|ring| self.is_ring_short(ring, share))
    }

    /// The ring that most needs cleaning. `None` if all that do are stuck, which they then cease to be.
    pub(crate) fn need(&mut self, share: u32) -> Option<RingId> {
        let open = || self.caches().filter(|&ring| !self.stuck.contains(ring));
        let fullest = open()
            .filter(|&ring| self.is_ring_short(ring, share))
            .min_by_key(|&ring| (Some(ring) != self.wanted, self.rings.room(ring)));
        let need = fullest.or_else(|| {
            let live = |ring: &RingId| self.rings.at(*ring).live;
            let busiest = open().max_by_key(live);
            busiest.filter(|ring| self.is_map_short(share) && !live(ring).is_zero())
        });
        if need.is_none() {
            self.stuck.clear();
        }
        need
    }

    /// Passes over a ring in which nothing can be cleaned.
    pub(crate) fn give_up(&mut self, ring: RingId) {
        self.stuck.insert(ring);
        self.rings.stop_pacing(ring);
    }

    /// Has writers keep step with the cleaning of a zone, as [`Rings::pace`] says.
    pub(crate) fn pace(&mut self, zone: ZoneId) {
        self.rings.pace(zone, self.plan.longest_record());
    }

    pub(crate) fn next_cached_home(&self, from: HomeId) -> Option<HomeId> {
        self.extents.homes.next(from)
    }

    /// The entry that holds an extent's first sector, or else how much lies before the next.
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

    pub(crate) fn absent(&self, extent: Extent) -> Sectors {
        self.find(extent).err().unwrap_or_default()
    }

    /// Pins what a ring holds of an extent's start, for a read.
    pub(crate) fn pin(&self, core: &mut Core<P>, spot: Spot, len: Sectors) -> Option<Hit> {
        self.rings.holds(core, spot, len).then(|| Hit {
            at: spot.sector(&self.plan),
            len,
            pinned: core.pin_ground(spot.zone),
        })
    }

    pub(crate) fn read(&self, core: &mut Core<P>, extent: Extent) -> Lookup {
        match self.find(extent) {
            Ok((_, Entry { extent, spot })) => {
                let hit = self.pin(core, spot, extent.len);
                hit.map_or(Lookup::Lost, Lookup::Cache)
            }
            Err(gap) => Lookup::Home(gap),
        }
    }

    /// Like [`Region::read`], but marks an entry as copied if this reads all of it.
    pub(crate) fn destage(&mut self, core: &mut Core<P>, extent: Extent) -> Lookup {
        if let Ok((id, part)) = self.find(extent) {
            if part == self.extents.at(id) {
                self.extents.destaged.insert(id);
            }
        }
        self.read(core, extent)
    }

    /// Takes that mark off.
    pub(crate) fn unmark(&mut self, id: EntryId) {
        self.extents.destaged.remove(id);
    }

    /// Drops the entries within part of a unit: those that are marked, or `all`. Returns whether any went.
    pub(crate) fn evict_unit(&mut self, core: &mut Core<P>, part: Extent, all: bool) -> bool {
        let (mut rest, mut any) = (part, false);
        while let Some(id) = self.extents.first_in(rest) {
            let Entry { extent, spot } = self.extents.at(id);
            rest = Extent::between(extent.end(), rest.end());
            if part.covers(extent) && (all || self.extents.destaged.contains(id)) {
                self.extents.remove(id);
                self.rings.lose(core, spot.zone, extent.len);
                core.ledger.change();
                any = true;
            }
        }
        any
    }

    /// Maps an extent, in place of whatever held its sectors. The map has room for two entries.
    fn put(&mut self, core: &mut Core<P>, new: Entry) {
        self.rings.gain(new.spot.zone, new.extent.len);
        self.punch(core, new.extent);
        self.extents.add(new);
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
    pub(crate) fn punch(&mut self, core: &mut Core<P>, extent: Extent) {
        while let Some(id) = self.extents.first_in(extent) {
            let old = self.extents.at(id);
            let before = old.part(Extent::between(old.extent.start, extent.start));
            let after = old.part(Extent::between(extent.end(), old.extent.end()));
            match (before.extent.is_empty(), after.extent.is_empty()) {
                (true, true) => self.extents.remove(id),
                (true, false) => self.extents.change(id, after),
                (false, true) => self.extents.change(id, before),
                (false, false) => {
                    self.extents.change(id, before);
                    let split = self.extents.add(after);
                    if let Some(split) = split.filter(|_| self.extents.destaged.contains(id)) {
                        self.extents.destaged.insert(split);
                    }
                }
            }
            let hidden = old.part(extent).extent.len;
            self.rings.lose(core, old.spot.zone, hidden);
        }
    }

    /// Points an entry at a copy of its data.
    pub(crate) fn relocate(&mut self, core: &mut Core<P>, id: EntryId, spot: Spot) {
        let old = self.extents.at(id);
        self.extents.change(id, Entry { spot, ..old });
        self.rings.gain(spot.zone, old.extent.len);
        self.rings.lose(core, old.spot.zone, old.extent.len);
    }

    /// Makes an entry part of the one before it, if it follows that in its unit and on the disk.
    pub(crate) fn join_to_last(&mut self, id: EntryId) {
        let Entry { extent, spot } = self.extents.at(id);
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
        if let Some((last, mut entry)) = last.filter(|(_, it)| it.spot + it.extent.len == spot) {
            entry.extent.len += extent.len;
            self.extents.remove(id);
            self.extents.change(last, entry);
            self.unmark(last);
        }
    }

    /// Maps the extents of a record whose data starts at a spot.
    fn put_all(&mut self, core: &mut Core<P>, mut spot: Spot, list: &EntryList) {
        for extent in list.iter() {
            self.put(core, Entry { extent, spot });
            spot = spot + extent.len;
        }
    }
}
