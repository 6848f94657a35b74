// SPDX-License-Identifier: GPL-2.0

//! How full the log and its map are, and which ring needs cleaning.

use super::Region;
use crate::stl::base::{RingId, Sectors, SegmentId};
use crate::stl::plan::ENTRY_RESERVE;
use crate::stl::platform::{Platform, Wake};
use crate::stl::runtime::Usage;
use crate::stl::sched::BUSY_SHARE;

/// A step of cleaning lets writers have as great a share of a ring's room as this is of its size. The
/// first lap of defrag gains little, and has more steps in a larger ring.
const RATION: Sectors = Sectors::kib(128);

impl<P: Platform> Region<P> {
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
            entries: Some((self.extents.used(), self.extents.total())),
            ..Usage::default()
        }
    }

    /// Whether a write of any length would find room.
    pub(crate) fn can_store(&self, ring: RingId) -> bool {
        self.has_room(ring, self.plan.longest_record())
    }

    /// The same, but if not, has the cleaner see to this ring once no other waits for that.
    pub(super) fn ask_for_room(&mut self, ring: RingId) -> bool {
        let has_room = self.can_store(ring);
        let is_served = |ring| self.can_store(ring) || self.stuck.contains(ring);
        if !has_room && self.wanted.is_none_or(is_served) {
            self.wanted = Some(ring);
        }
        has_room
    }

    /// Whether a ring has room for a record of `len` sectors, and the map for its entries.
    #[inline(never)]
    pub(super) fn has_room(&self, ring: RingId, len: Sectors) -> bool {
        self.rings.room(ring) >= len && self.extents.room() >= ENTRY_RESERVE
    }

    /// Whether less than 1/`share` of the map is free.
    pub(crate) fn is_map_short(&self, share: u32) -> bool {
        let part = self.extents.total().checked_div(share).unwrap_or(0);
        self.extents.room() < part.max(ENTRY_RESERVE)
    }

    /// Whether less than 1/`share` of a ring is free. A ring of one segment is short only when it
    /// is full.
    pub(crate) fn is_ring_short(&self, id: RingId, share: u32) -> bool {
        let ring = self.rings.at(id);
        let mut watermark = self.plan.longest_record();
        if ring.quota > 1 {
            watermark = watermark.max(Sectors(ring.size().count(Sectors(share.into()))));
        }
        !ring.live.is_zero() && self.rings.room(id) < watermark
    }

    /// Whether the map or any ring is short.
    #[inline(never)]
    pub(crate) fn is_short(&self, share: u32) -> bool {
        (self.is_map_short(share) && self.extents.used() > 0)
            || self.caches().any(|ring| self.is_ring_short(ring, share))
    }

    /// The ring that most needs cleaning. `None` if all that do are stuck; the next call then tries
    /// them again.
    pub(crate) fn need(&mut self, share: u32) -> Option<RingId> {
        let open = || self.caches().filter(|&ring| !self.stuck.contains(ring));
        let wanted = self.wanted.filter(|&ring| !self.can_store(ring));
        let fullest = open()
            .filter(|&ring| self.is_ring_short(ring, share))
            .min_by_key(|&ring| (Some(ring) != wanted, self.rings.unrationed_room(ring)));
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

    /// Ends a step of cleaning. While a ring is short, writers get only a share of its room until
    /// the next, so that there is some left for a row of steps that gain nothing. The ring that a
    /// writer waits for gets a new share too.
    pub(crate) fn ration(&mut self, cleaned: RingId, wake: &mut impl Wake) {
        wake.wake_waiting();
        for ring in [cleaned, self.wanted.unwrap_or(cleaned)] {
            self.rings.stop_pacing(ring);
            if self.is_ring_short(ring, BUSY_SHARE) && !self.stuck.contains(ring) {
                let room = self.rings.room(ring).times(RATION.0);
                let share = Sectors(room.count(self.rings.at(ring).size()));
                self.rings.ration(ring, self.plan.longest_record() + share);
            }
        }
    }

    /// Lets writers have all the room, while the cleaner takes no such steps.
    pub(crate) fn lift_rations(&mut self, wake: &mut impl Wake) {
        wake.wake_waiting();
        for ring in self.caches() {
            self.rings.stop_pacing(ring);
        }
    }

    /// Has writers keep step with the cleaning of a segment.
    pub(crate) fn pace(&mut self, segment: SegmentId) {
        self.rings.pace(segment, self.plan.longest_record());
    }

    /// Lets in one more record in the middle of such a step, since a write may need two.
    pub(crate) fn pace_halfway(&mut self, wake: &mut impl Wake) {
        if let Some(ring) = self.wanted {
            self.rings.spare_more(ring, self.plan.longest_record());
            wake.wake_waiting();
        }
    }
}
