// SPDX-License-Identifier: GPL-2.0

//! The rings and the extent map, into the log and out of it.

use super::chain::{self, Chain};
use super::rings::Segment;
use super::{Entry, HasRegion, Region, Spot};
use crate::stl::error::Error;
use crate::stl::format::block::blocks_for;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::{Record, EXTENT_BYTES, SEGMENT_BYTES};
use crate::stl::platform::Platform;
use crate::stl::state::{Core, State};
use crate::stl::task::Cx;
use crate::stl::units::{EntryId, Id, RingId, Sectors, SlotId, ZoneId};

impl<P: Platform> Region<P> {
    pub(crate) fn changed_blocks(&self) -> u32 {
        blocks_for(self.rings.changed.len(), SEGMENT_BYTES)
            .saturating_add(blocks_for(self.extents.changed.len(), EXTENT_BYTES))
    }

    pub(crate) fn begin_commit(&mut self, checkpoint: bool) {
        if checkpoint {
            self.rings.changed.extend(&self.rings.members);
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
        while let Some(entry) = self.extents.changed.next(self.cursor) {
            let Entry { extent, spot } = self.extents.at(entry);
            let Spot { zone, offset } = spot;
            if !(Record::Extent {
                entry,
                extent,
                zone,
                offset,
            })
            .encode(out)
            {
                return false;
            }
            self.extents.changed.remove(entry);
            self.cursor = entry;
        }
        let (id, first) = (self.chain.id, SlotId(0));
        Record::Chain { id, first }.encode(out)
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
            } if entry.0 < self.extents.total() => {
                let spot = Spot { zone, offset };
                self.extents.load(entry, Entry { extent, spot });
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
                    (length <= ring.capacity && born < u32::MAX / 2).then_some(())?;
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
        let written = core.zones.written(zone);
        if (offset..=self.rings.at(ring).capacity).contains(&written)
            && core.zones.is_at(zone, written)
        {
            self.rings.extend(
                core,
                Spot {
                    zone,
                    offset: written,
                },
            );
            core.zones.hold(zone, true);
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
        s.core.zones.len()
    });
    cx.for_each(zones, |s, index| {
        s.layout.region().rings.clear(cx.plan(), index)
    });
    let entries = cx.plan().slots.max(cx.plan().homes) as usize;
    cx.for_each(entries, |s, index| s.layout.region().extents.clear(index));
}

/// Gives each ring the zones that the log names. Returns how many of them have lost data.
pub(crate) fn adopt_zones<P: Platform, L: HasRegion<P>>(cx: Cx<'_, P, L>) -> Option<u32> {
    let (mut sound, mut short) = (true, 0u32);
    cx.for_each(
        cx.with(|s| s.core.zones.len()),
        |State { core, layout }, index| {
            let (rings, zone) = (&mut layout.region().rings, ZoneId::from_index(index));
            if let Some(ring) = rings.ring_of(zone) {
                let segment = rings.segments.at(zone);
                let length = Sectors(segment.length.into());
                sound &= core.zones.adopt(zone, length);
                short = short.saturating_add((core.zones.written(zone) < length).into());
                rings.members.insert(zone);
                rings.next_born = rings.next_born.max(segment.born);
                rings
                    .rings
                    .edit(ring, |ring| ring.zones = ring.zones.saturating_add(1));
            }
        },
    );
    sound.then_some(short)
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
        cx.with(|s| s.core.zones.len()),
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
