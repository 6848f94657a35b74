// SPDX-License-Identifier: GPL-2.0

//! A second head for a ring, which keeps what defrag moves apart from new data.
//!
//! The two take turns as the ring's head, and the other is *parked* meanwhile. The journal knows of
//! one head, which may be either, so a start closes the other.

use super::RingSet;
use crate::stl::base::{RingId, Sectors, SegmentId};
use crate::stl::platform::Platform;

/// What a head is for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum HeadUse {
    #[default]
    New,
    Defrag,
}

impl<P: Platform> RingSet<P> {
    /// How much more can be written to a segment of a ring.
    pub(crate) fn left_in(&self, id: RingId, segment: SegmentId) -> Sectors {
        let (ring, length) = (self.at(id), self.segments.at(segment).length);
        let is_open = [ring.head, ring.parked].contains(&Some(segment));
        (ring.capacity - Sectors(length.into())).times(is_open.into())
    }

    pub(super) fn left_in_heads(&self, id: RingId) -> Sectors {
        let parked = self.at(id).parked.map(|it| self.left_in(id, it));
        self.left_in_head(id) + parked.unwrap_or_default()
    }

    /// Makes the head the one for `purpose`. The caller has the ring's lock.
    pub(crate) fn turn_to(&mut self, id: RingId, purpose: HeadUse) {
        self.rings.edit(id, |ring| {
            if core::mem::replace(&mut ring.purpose, purpose) != purpose {
                core::mem::swap(&mut ring.head, &mut ring.parked);
            }
        });
    }

    /// Gives the parked head to a ring that has no other, and may open no segment. Returns whether it
    /// did.
    pub(crate) fn unpark(&mut self, id: RingId) -> bool {
        let needy = |ring: &&mut super::Ring| ring.head.is_none() && ring.segments >= ring.quota;
        self.rings.get_mut(id).filter(needy).is_some_and(|ring| {
            ring.head = ring.parked.take();
            ring.head.is_some()
        })
    }
}
