// SPDX-License-Identifier: GPL-2.0

//! The *ground*: where a log gets its zones. It is the pool, or else *segments*: parts of the area, or
//! the bands of a write-anywhere disk.
//!
//! Segments are numbered and go round as zones do, so a layout need not tell the two apart. But they
//! need no reset, and nothing shows how far one is written.

use super::engine::Pinned;
use super::layout::Layout;
use super::platform::{Condition, Data, IoResult, Platform};
use super::state::{Core, State};
use super::status::Event;
use super::task::Cx;
use super::units::{Id, Sectors, ZoneId};
use super::zones::{Opening, Zones};

impl<P: Platform> Core<P> {
    pub(super) fn ground(&self) -> &Zones<P> {
        if self.plan.has_segments() {
            &self.segments
        } else {
            &self.zones
        }
    }

    pub(super) fn ground_mut(&mut self) -> &mut Zones<P> {
        if self.plan.has_segments() {
            &mut self.segments
        } else {
            &mut self.zones
        }
    }

    pub(super) fn pin_ground(&mut self, zone: ZoneId) -> Pinned {
        self.ground_mut().pin(zone);
        if self.plan.has_segments() {
            Pinned::Segment(zone)
        } else {
            Pinned::Zone(zone)
        }
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Begins a start. Any segment may hold anything.
    pub(super) fn learn_segments(self) {
        self.with(|s| s.core.segments.clear());
        self.for_each(self.plan().segments() as usize, |s, index| {
            s.core
                .segments
                .learn(ZoneId::from_index(index), true, Condition::Full);
        });
    }

    /// Frees those that the layout has not adopted.
    pub(super) fn sort_segments(self) {
        self.for_each(
            self.plan().segments() as usize,
            |State { core, .. }, index| {
                core.segments.sort(ZoneId::from_index(index));
                core.segments.free_stale();
            },
        );
    }

    /// Takes an empty zone, as [`Cx::open_zone`] does. Of segments, it takes the lowest.
    pub(super) async fn open_ground(self, position: u32) -> IoResult<Option<ZoneId>> {
        if !self.plan().has_segments() {
            return self.open_zone(position, 0).await;
        }
        self.try_wait(|State { core, .. }| {
            core.segments.free_stale();
            match core.segments.open(ZoneId(0), 0) {
                Opening::Opened(segment) => Some(Some(segment)),
                Opening::None => Some(None),
                _ => {
                    core.want_commit();
                    None
                }
            }
        })
        .await
    }

    /// Lets go of one that was opened, and never mapped. Returns whether it is a segment that is lost.
    pub(super) fn abandon_ground(self, zone: ZoneId) -> bool {
        let lost = self.update(|State { core, .. }| {
            if core.plan.has_segments() {
                return !core.segments.reclaimed(zone, true);
            }
            core.zones.release(zone);
            core.zones.abandon(zone);
            false
        });
        if lost {
            self.degrade(Event::SegmentFailed(zone));
        }
        lost
    }

    /// Writes where a busy one has got to.
    pub(super) async fn write_ground(
        self,
        zone: ZoneId,
        len: Sectors,
        data: Data<'_, P>,
    ) -> IoResult {
        if !self.plan().has_segments() {
            return self.write_zone(zone, len, data).await;
        }
        let to = self.plan().ground_start(zone) + self.with(|s| s.core.segments.written(zone));
        let written = self.write(to, len, data).await;
        self.with(|s| match written {
            Ok(()) => s.core.segments.advance(zone, len),
            Err(_) => s.core.segments.strike(zone, len),
        });
        written
    }
}
