// SPDX-License-Identifier: GPL-2.0

//! The zone map: which zones hold each home, and how much of them is data.
//!
//! The length is the log's, not the drive's. A write pointer also moves on a failed write, on a
//! finish, and on writes that a crash left unrecorded, and none of those may become data.

use super::format::codec::Writer;
use super::format::home;
use super::fronts::Fronts;
use super::layers::{Home, Layer, Pieces, Span};
use super::layout::Layout;
use super::log::Stamp;
use super::plan::Plan;
use super::platform::{Buffer, IoError, IoResult, NoMemory, Platform};
use super::state::Core;
use super::tables::{Link, Set, Table};
use super::task::{Cx, Task};
use super::units::{DiskSector, Extent, HomeId, Sectors, ZoneId};

#[derive(Clone, Copy, Default)]
struct Entry {
    zone: Link<ZoneId>,
    valid: Sectors,
    /// Whether its base is other than plain.
    in_pieces: bool,
    has_front: bool,
    /// The transaction that holds its last change.
    stamp: Stamp,
}

/// Where a run of a home's sectors comes from.
pub(super) enum Source {
    /// This place in this zone, which is now pinned.
    Disk(DiskSector, ZoneId),
    Zeros,
    /// The drive no longer has it.
    Lost,
}

pub(super) struct Homes<P: Platform> {
    homes: Table<P, HomeId, Entry>,
    /// Empty if the volume allows none.
    pieces: Table<P, HomeId, Pieces>,
    pub(super) fronts: Fronts<P>,
    /// To be written in the next transaction.
    changed: Set<P, HomeId>,
    /// With a write at the write pointer in flight.
    pub(super) appending: Set<P, HomeId>,
}

impl<P: Platform> Homes<P> {
    pub(super) fn new(platform: &P, plan: &Plan, fronts: u32) -> Result<Self, NoMemory> {
        let count = plan.homes as usize;
        Ok(Self {
            homes: Table::new(platform, count)?,
            pieces: Table::new(platform, if plan.in_pieces { count } else { 0 })?,
            fronts: Fronts::new(platform, fronts)?,
            changed: Set::new(platform, count)?,
            appending: Set::new(platform, count)?,
        })
    }

    pub(super) fn at(&self, home: HomeId) -> Home {
        let entry = self.homes.at(home);
        let base = entry.zone.get().map(|zone| Layer {
            zone,
            valid: entry.valid,
            pieces: if entry.in_pieces {
                self.pieces.at(home)
            } else {
                Pieces::plain(entry.valid)
            },
        });
        Home {
            base,
            front: entry.has_front.then(|| self.fronts.of(home)).flatten(),
        }
    }

    /// False if there is no room for its front.
    fn set(&mut self, home: HomeId, new: Home, stamp: Stamp, now: Sectors) -> bool {
        if self.homes.at(home).has_front {
            self.fronts.remove(home);
        }
        let scattered = new.base.filter(|base| !base.pieces.is_plain());
        if let Some(base) = scattered {
            self.pieces.set(home, base.pieces);
        }
        let entry = Entry {
            zone: new.base.map(|base| base.zone).into(),
            valid: new.base.map_or(Sectors::ZERO, |base| base.valid),
            in_pieces: scattered.is_some(),
            has_front: new.front.is_some(),
            stamp,
        };
        self.homes.set(home, entry);
        new.front
            .is_none_or(|front| self.fronts.insert(home, front, now))
    }

    /// Empties an entry, ahead of replay.
    pub(super) fn clear(&mut self, home: HomeId) {
        self.set(home, Home::default(), Stamp::default(), Sectors::ZERO);
        self.changed.remove(home);
    }

    pub(super) fn changed(&self) -> u32 {
        self.changed.len()
    }

    /// Has a home written in a checkpoint, unless it is empty.
    pub(super) fn include(&mut self, home: HomeId) {
        if self.homes.at(home).zone.get().is_some() {
            self.changed.insert(home);
        }
    }

    /// Writes changed entries from `cursor` on. Returns whether that was all of them.
    pub(super) fn encode(&mut self, cursor: &mut HomeId, out: &mut Writer<'_>) -> bool {
        while let Some(home) = self.changed.next(*cursor) {
            if !home::encode(home, self.at(home), out) {
                return false;
            }
            self.changed.remove(home);
            *cursor = home;
        }
        true
    }

    /// Sets an entry from the log, unless it is impossible.
    pub(super) fn replay(&mut self, plan: &Plan, home: HomeId, new: Home, now: Sectors) -> bool {
        let is_whole = |at: Sectors| at.remainder(plan.shape.block).is_zero();
        let is_sound = |Layer { valid, pieces, .. }: &Layer| {
            (plan.in_pieces || (pieces.is_plain() && new.front.is_none()))
                && (*valid..=plan.home_size()).contains(&pieces.end())
                && is_whole(*valid)
                && pieces
                    .iter()
                    .all(|it| is_whole(it.start) && is_whole(it.len))
        };
        home.0 < plan.homes
            && new.layers().all(is_sound)
            && new == new.cut(new.end())
            && self.set(home, new, Stamp::default(), now)
    }
}

impl<P: Platform> Core<P> {
    /// Changes a home's entry. A zone that it gives up is retired.
    pub(super) fn set_home(&mut self, home: HomeId, new: Home) {
        let old = self.homes.at(home);
        for layer in old.layers().filter(|it| !new.has(it.zone)) {
            self.zones.retire(layer.zone);
        }
        for layer in new.layers().filter(|it| !old.has(it.zone)) {
            self.zones.map(layer.zone);
        }
        self.homes
            .set(home, new, self.ledger.stamp(), self.counters.host_written);
        self.homes.changed.insert(home);
        self.ledger.change();
    }

    /// Gives a home a layer that has grown, or a new one on top of its base.
    pub(super) fn grow_home(&mut self, home: HomeId, layer: Layer) {
        self.set_home(home, self.homes.at(home).with(layer));
    }

    /// Finds the first run of an extent in its home, whatever the cache holds.
    pub(super) fn locate(&mut self, extent: Extent) -> (Sectors, Source) {
        let (home, offset) = self.plan.home_of(extent.start);
        let mut len = extent.len.min(self.plan.home_size() - offset);
        for layer in self.homes.at(home).layers() {
            match layer.find(offset) {
                Ok(Span { start, len: held }) => {
                    let (len, stamp) = (len.min(held), self.homes.homes.at(home).stamp);
                    return self.pin_span(layer.zone, Span { start, len }, stamp);
                }
                Err(hole) => len = len.min(hole),
            }
        }
        (len, Source::Zeros)
    }

    fn pin_span(&mut self, zone: ZoneId, span: Span, stamp: Stamp) -> (Sectors, Source) {
        let readable = self.zones.written(zone) - span.start;
        if readable.is_zero() || self.is_in_doubt(stamp) {
            return (span.len, Source::Lost);
        }
        self.zones.pin(zone);
        let start = DiskSector(0) + self.plan.shape.zone_size.times(zone.0.into());
        (
            span.len.min(readable),
            Source::Disk(start + span.start, zone),
        )
    }

    pub(super) fn unpin_zone(&mut self, zone: ZoneId) {
        if self.zones.unpin(zone) {
            self.sleepers.wake(Task::RECLAIMER);
        }
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    /// Fills part of a buffer with what an extent's home holds.
    pub(super) async fn read_home(
        self,
        mut extent: Extent,
        buffer: &mut P::Buffer,
        mut at: Sectors,
    ) -> IoResult {
        while !extent.is_empty() {
            let (len, source) = self.with(|s| s.core.locate(extent));
            match source {
                Source::Zeros => buffer.zero(at, len),
                Source::Lost => return Err(IoError),
                Source::Disk(from, zone) => {
                    let read = self.read(from, len, buffer, at).await;
                    self.with(|s| s.core.unpin_zone(zone));
                    read?;
                }
            }
            extent = extent.after(len);
            at += len;
        }
        Ok(())
    }
}
