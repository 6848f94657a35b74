// SPDX-License-Identifier: GPL-2.0

//! Room of a ring that is kept from writers, so that they slow down for cleaning and do not stop.

use super::RingSet;
use crate::stl::base::{RingId, Sectors, SegmentId};
use crate::stl::platform::Platform;

/// Room that is let go as a segment is cleaned.
#[derive(Clone, Copy)]
pub(super) struct HeldBack {
    pub(super) segment: SegmentId,
    /// What was live in the segment when cleaning began.
    live: u32,
    room: Sectors,
}

impl<P: Platform> RingSet<P> {
    /// The part of that room which is not yet due.
    fn undue(&self, ring: RingId) -> Sectors {
        self.at(ring).held_back.map_or(Sectors::ZERO, |it| {
            let left = self.segments.at(it.segment).live;
            Sectors(it.room.times(left.into()).count(Sectors(it.live.into())))
        })
    }

    /// All that writers may not have.
    pub(super) fn withheld(&self, ring: RingId) -> Sectors {
        self.undue(ring).min(self.at(ring).withheld_at_most) + self.at(ring).rationed
    }

    /// Begins a step of the cleaning of `segment`. That frees nothing until it ends, which may take
    /// hours. So a segment's worth of room beyond `spared`, or all there is, is held back and let
    /// go as the segment empties. Each step leaves writers `spared` all the same, unless they are
    /// ahead by half of what is left.
    pub(crate) fn pace(&mut self, segment: SegmentId, spared: Sectors) {
        let Some(id) = self.ring_of(segment) else {
            return;
        };
        let (ring, beyond) = (self.at(id), self.free(id) - spared);
        if ring.head != Some(segment) && ring.held_back.is_none_or(|it| it.segment != segment) {
            let live = self.segments.at(segment).live;
            let room = beyond.min(ring.capacity);
            let held_back = Some(HeldBack {
                segment,
                live,
                room,
            });
            self.rings.edit(id, |ring| ring.held_back = held_back);
        }
        let most = beyond.max(Sectors(self.undue(id).0 / 2));
        self.rings.edit(id, |ring| ring.withheld_at_most = most);
    }

    /// Leaves writers `spared` once more in this step, unless they are ahead by an eighth.
    pub(crate) fn spare_more(&mut self, id: RingId, spared: Sectors) {
        let undue = self.undue(id);
        let most = (self.free(id) - spared).max(undue - Sectors(undue.0 / 8));
        self.rings.edit(id, |ring| {
            ring.withheld_at_most = ring.withheld_at_most.min(most)
        });
    }

    pub(crate) fn stop_pacing(&mut self, ring: RingId) {
        self.rings.edit(ring, |ring| {
            (ring.held_back, ring.rationed) = Default::default()
        });
    }

    /// The room that writers would have with no ration.
    pub(crate) fn unrationed_room(&self, id: RingId) -> Sectors {
        self.free(id) - (self.withheld(id) - self.at(id).rationed)
    }

    /// Keeps all but `granted` of a ring's room from writers.
    pub(crate) fn ration(&mut self, id: RingId, granted: Sectors) {
        let rationed = self.room(id) - granted;
        self.rings.edit(id, |ring| ring.rationed += rationed);
    }
}
