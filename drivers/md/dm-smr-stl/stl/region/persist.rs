// SPDX-License-Identifier: GPL-2.0

//! The rings and the extent map, into the log and out of it.

use super::chain::{self, Chain};
use super::rings::Segment;
use super::{Entry, HasRegion, Region, Spot};
use crate::stl::error::Error;
use crate::stl::format::block::blocks_for;
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::entries;
use crate::stl::format::record::{Record, EXTENT_BYTES, SEGMENT_BYTES};
use crate::stl::platform::{Condition, Platform};
use crate::stl::state::{Core, State};
use crate::stl::tables::successor;
use crate::stl::task::Cx;
use crate::stl::units::{EntryId, Id, RingId, Sectors, SlotId, ZoneId};

impl<P: Platform> Region<P> {
    pub(crate) fn changed_blocks(&self) -> u32 {
        blocks_for(self.rings.changed.len(), SEGMENT_BYTES)
            .saturating_add(self.plan.entry_blocks(self.extents.changed.len()))
    }

    /// Has every entry written once more.
    pub(crate) fn begin_ahead(&mut self) {
        self.extents.changed.extend(&self.extents.live);
        (self.cursor, self.ahead) = (EntryId(0), true);
    }

    pub(crate) fn begin_commit(&mut self, checkpoint: bool) {
        if checkpoint {
            self.rings.changed.extend(&self.rings.members);
        }
        if !core::mem::take(&mut self.ahead) && checkpoint {
            self.extents.changed.extend(&self.extents.live);
        }
        self.cursor = EntryId(0);
        self.chain.begin_commit(self.extents.room());
    }

    pub(crate) fn committed(&mut self) {
        self.chain.committed();
    }

    pub(crate) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        let mut from = ZoneId(0);
        while let Some(zone) = self.rings.changed.next(from) {
            let (segment, ring) = (self.rings.segments.at(zone), self.rings.ring_of(zone));
            let record = Record::Segment {
                zone,
                ring,
                born: segment.born,
                length: Sectors(segment.length.into()),
                head: ring.is_some_and(|ring| self.rings.at(ring).head == Some(zone)),
            };
            if !record.encode(out) {
                return false;
            }
            self.rings.changed.remove(zone);
            from = zone;
        }
        let (id, first) = (self.chain.id, SlotId(0));
        self.encode_entries(out) && Record::Chain { id, first }.encode(out)
    }

    /// Writes more of the changed entries, in one pass. Returns whether that has ended.
    pub(crate) fn encode_entries(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(entry) = self.extents.changed.next(self.cursor) {
            self.cursor = entry;
            let written = if self.plan.is_adaptive() {
                self.encode_run(out)
            } else {
                self.encode_one(out)
            };
            if !written {
                return false;
            }
        }
        true
    }

    /// Moves the cursor past its entry, and gives that.
    fn take_changed(&mut self) -> Entry {
        let id = self.cursor;
        self.extents.changed.remove(id);
        self.cursor = successor(id);
        self.extents.at(id)
    }

    fn encode_one(&mut self, out: &mut Writer<'_>) -> bool {
        let entry = self.cursor;
        out.room() >= EXTENT_BYTES && {
            let Entry {
                extent,
                spot: Spot { zone, offset },
            } = self.take_changed();
            Record::Extent {
                entry,
                extent,
                zone,
                offset,
            }
            .encode(out)
        }
    }

    fn encode_run(&mut self, out: &mut Writer<'_>) -> bool {
        let (first, mut packed) = (self.cursor, [0; entries::BYTES * entries::MAX_RUN]);
        let room = out
            .room()
            .saturating_sub(entries::PREFIX_BYTES)
            .min(packed.len());
        let mut run = Writer(packed.get_mut(..room).unwrap_or_default());
        while run.room() >= entries::BYTES && self.extents.changed.contains(self.cursor) {
            let Entry { extent, spot } = self.take_changed();
            let place = self.plan.ground_capacity().times(spot.zone.0.into()) + spot.offset;
            entries::encode(&mut run, extent, place);
        }
        let len = room.saturating_sub(run.room());
        let packed = packed.get(..len).unwrap_or_default();
        len > 0 && Record::Entries { first, packed }.encode(out)
    }

    /// Sets one entry alone. They are checked against each other when all are applied.
    pub(crate) fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Chain { id, .. } => self.chain.id = id,
            Record::Extent {
                entry,
                extent,
                zone,
                offset,
            } if !self.plan.is_adaptive() => {
                let spot = Spot { zone, offset };
                self.extents
                    .load(entry, Entry { extent, spot })
                    .then_some(())?;
            }
            Record::Entries { mut first, packed } if self.plan.is_adaptive() => {
                let (mut packed, each) = (Reader(packed), self.plan.ground_capacity());
                while let Some((extent, place)) = entries::decode(&mut packed) {
                    let spot = Spot {
                        zone: ZoneId(u32::try_from(place.count(each)).ok()?),
                        offset: place.remainder(each),
                    };
                    self.extents
                        .load(first, Entry { extent, spot })
                        .then_some(())?;
                    first = successor(first);
                }
            }
            Record::Segment {
                zone,
                ring,
                born,
                length,
                head,
            } => {
                let rings = &mut self.rings;
                if let Some(old) = rings.ring_of(zone) {
                    rings
                        .rings
                        .edit(old, |old| old.head = old.head.filter(|&it| it != zone));
                }
                if let Some(ring) = ring {
                    let ring = rings.rings.get_mut(ring)?;
                    (length <= ring.capacity && (1..u32::MAX / 2).contains(&born)).then_some(())?;
                    ring.head = head.then_some(zone).or(ring.head);
                }
                *rings.segments.get_mut(zone)? = Segment {
                    ring: ring.into(),
                    born,
                    length: length.0 as u32,
                    ..Segment::default()
                };
            }
            _ => return None,
        }
        Some(())
    }

    /// Enters a replayed entry in its tree or among the free. False if it cannot be there.
    fn index(&mut self, id: EntryId) -> bool {
        let Entry { extent, spot } = self.extents.at(id);
        if extent.is_empty() {
            self.extents.set_free(id);
            return true;
        }
        let ring = self.plan.cache_of(self.extents.home_of(extent.start));
        let sound = self.is_sound(ring, extent)
            && self.rings.has_written(ring, spot, extent.len)
            && spot.offset.remainder(self.plan.shape.block).is_zero()
            && self.extents.first_in(extent).is_none();
        if sound {
            self.extents.link(id);
            self.rings.gain(spot.zone, extent.len);
        }
        sound
    }

    /// Has a ring go on at the write pointer, past whatever a crash left unmapped.
    fn resume(&mut self, core: &mut Core<P>, ring: RingId) {
        let Some(Spot { zone, offset }) = self.rings.head(ring) else {
            return;
        };
        if self.plan.has_segments() {
            core.segments.observe(zone, Condition::Partial(offset));
        }
        let written = core.ground().written(zone);
        if (offset..=self.rings.at(ring).capacity).contains(&written)
            && core.ground().is_at(zone, written)
        {
            self.rings.extend(
                core,
                Spot {
                    zone,
                    offset: written,
                },
            );
            core.ground_mut().hold(zone, true);
        } else {
            self.rings.close(core, ring);
        }
    }
}

pub(crate) fn clear<P: Platform, L: HasRegion<P>>(cx: Cx<'_, P, L>) {
    let zones = cx.with(|s| {
        let region = s.layout.region();
        region.chain = Chain::default();
        region.stuck.clear();
        for ring in 0..region.plan.rings.count {
            region.oldest.clear(RingId(ring));
        }
        region.ahead = false;
        s.core.ground().len()
    });
    cx.for_each(zones, |s, index| {
        s.layout.region().rings.clear(cx.plan(), index)
    });
    let entries = cx.plan().slots.max(cx.plan().homes) as usize;
    cx.for_each(entries, |s, index| s.layout.region().extents.clear(index));
}

/// Gives each ring the zones that the log names. False if one cannot be its own.
pub(crate) fn adopt_zones<P: Platform, L: HasRegion<P>>(cx: Cx<'_, P, L>) -> bool {
    let mut sound = true;
    cx.for_each(
        cx.with(|s| s.core.ground().len()),
        |State { core, layout }, index| {
            let (rings, zone) = (&mut layout.region().rings, ZoneId::from_index(index));
            if let Some(ring) = rings.ring_of(zone) {
                let segment = rings.segments.at(zone);
                sound &= core
                    .ground_mut()
                    .adopt(zone, Sectors(segment.length.into()));
                rings.members.insert(zone);
                rings.next_born = rings.next_born.max(segment.born);
                rings
                    .rings
                    .edit(ring, |ring| ring.zones = ring.zones.saturating_add(1));
            }
        },
    );
    sound
}

/// Ends a start, once whatever else points into the rings has been counted.
pub(crate) async fn recover<P: Platform, L: HasRegion<P>>(
    cx: Cx<'_, P, L>,
    clean: bool,
) -> Result<(), Error> {
    let (plan, mut sound) = (cx.plan(), true);
    cx.for_each(plan.slots as usize, |s, done| {
        let id = plan.slots.saturating_sub(done as u32).saturating_sub(1);
        sound &= s.layout.region().index(EntryId(id));
    });
    if !sound {
        return Err(Error::Damaged("the log holds an impossible extent"));
    }
    if let Some(mut buffer) = cx.with(|s| s.layout.region().batches.lend(0)) {
        let mut result = Ok(());
        for ring in 0..plan.rings.count {
            if result.is_ok() && !clean {
                result = chain::follow(cx, RingId(ring), &mut buffer).await;
            }
        }
        cx.with(|s| s.layout.region().batches.give_back(0, buffer));
        result?;
    }
    cx.for_each(
        cx.with(|s| s.core.ground().len()),
        |State { core, layout }, index| {
            let region = layout.region();
            region.rings.retire_if_dead(core, ZoneId::from_index(index));
        },
    );
    cx.for_each(plan.rings.all(plan.params.layout) as usize, |s, ring| {
        s.layout
            .region()
            .resume(&mut s.core, RingId::from_index(ring));
    });
    let id = cx.platform().random();
    cx.with(|s| s.layout.region().chain.id = id);
    Ok(())
}
