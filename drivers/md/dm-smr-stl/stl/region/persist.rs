// SPDX-License-Identifier: GPL-2.0

//! The log's maps, into the journal and out of it.

use super::chain::RecordChain;
use super::extents::Entry;
use super::rings::LogAddress;
use super::{follow, with_region, HasRegion, Region};
use crate::stl::base::{await_in_place, successor, EntryId, Error, Id, RingId, SegmentId, SlotId};
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::entries;
use crate::stl::format::record::Record;
use crate::stl::map::Thawed;
use crate::stl::plan::sizes::EXTENT_BYTES;
use crate::stl::platform::Platform;
use crate::stl::runtime::{LayoutCx, Runtime};

impl<P: Platform> Region<P> {
    pub(crate) fn changed_blocks(&self) -> u32 {
        self.rings
            .changed_blocks()
            .saturating_add(self.plan.entry_blocks(self.extents.changed().len()))
    }

    /// Has every entry written once more, by [`Region::encode_entries`].
    pub(crate) fn begin_ahead(&mut self) {
        self.extents.mark_all_changed();
        (self.cursor, self.ahead) = (EntryId(0), true);
    }

    pub(crate) fn begin_commit(&mut self, checkpoint: bool) {
        if checkpoint {
            self.rings.include_all();
        }
        if !core::mem::take(&mut self.ahead) && checkpoint {
            self.extents.mark_all_changed();
        }
        self.cursor = EntryId(0);
        self.chain.begin_commit(self.extents.room());
    }

    pub(crate) fn committed(&mut self) {
        self.chain.committed();
    }

    pub(crate) fn encode(&mut self, out: &mut Writer<'_>) -> bool {
        let (id, first) = (self.chain.id, SlotId(0));
        self.rings.encode(out)
            && self.encode_entries(out)
            && Record::Chain { id, first }.encode(out)
    }

    /// Writes more of the changed entries, in one pass. Returns whether the pass has ended.
    pub(crate) fn encode_entries(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(entry) = self.extents.changed().next(self.cursor) {
            self.cursor = entry;
            let written = if self.plan.packs_entries() {
                self.encode_packed(out)
            } else {
                self.encode_one(out)
            };
            if !written {
                return false;
            }
        }
        true
    }

    /// Returns the entry at the cursor, and moves the cursor past it.
    fn take_changed(&mut self) -> Entry {
        let id = self.cursor;
        self.extents.mark_encoded(id);
        self.cursor = successor(id);
        self.extents.at(id)
    }

    fn encode_one(&mut self, out: &mut Writer<'_>) -> bool {
        let entry = self.cursor;
        out.room() >= EXTENT_BYTES && {
            let Entry { extent, at } = self.take_changed();
            Record::Extent {
                entry,
                extent,
                zone: at.segment.as_zone(),
                offset: at.offset,
            }
            .encode(out)
        }
    }

    /// Writes the changed entries that follow each other from the cursor on, as one record.
    fn encode_packed(&mut self, out: &mut Writer<'_>) -> bool {
        let (first, mut packed) = (self.cursor, [0; entries::BYTES * entries::MAX_RUN]);
        let room = out
            .room()
            .saturating_sub(entries::PREFIX_BYTES)
            .min(packed.len());
        let mut run = Writer(packed.get_mut(..room).unwrap_or_default());
        while run.room() >= entries::BYTES && self.extents.changed().contains(self.cursor) {
            let Entry { extent, at } = self.take_changed();
            let address = match at {
                LogAddress::ZEROS => entries::ZEROS,
                _ => self.plan.segment_size().times(at.segment.0.into()) + at.offset,
            };
            entries::encode(&mut run, extent, address);
        }
        let len = room.saturating_sub(run.room());
        let packed = packed.get(..len).unwrap_or_default();
        len > 0 && Record::Entries { first, packed }.encode(out)
    }

    /// Applies a record. Entries are checked against each other only when all are applied.
    pub(crate) fn replay(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Chain { id, .. } => self.chain.id = id,
            Record::Extent {
                entry,
                extent,
                zone,
                offset,
            } if !self.plan.packs_entries() => {
                let at = LogAddress::start_of(SegmentId::from_zone(zone)) + offset;
                self.extents
                    .load(entry, Entry { extent, at })
                    .then_some(())?;
            }
            Record::Entries { mut first, packed } if self.plan.packs_entries() => {
                let (mut packed, each) = (Reader(packed), self.plan.segment_size());
                while let Some((extent, address)) = entries::decode(&mut packed) {
                    let at = match address {
                        entries::ZEROS => LogAddress::ZEROS,
                        _ => LogAddress {
                            segment: SegmentId(u32::try_from(address.count(each)).ok()?),
                            offset: address.remainder(each),
                        },
                    };
                    self.extents
                        .load(first, Entry { extent, at })
                        .then_some(())?;
                    first = successor(first);
                }
            }
            other => self.rings.replay(other)?,
        }
        Some(())
    }

    /// Enters a replayed entry in its tree or among the free. False if it cannot be there.
    fn index(&mut self, id: EntryId) -> bool {
        let Entry { extent, at } = self.extents.at(id);
        if extent.is_empty() {
            self.extents.set_free(id);
            return true;
        }
        let ring = self.plan.cache_of(self.extents.home_of(extent.start));
        let is_zeros = at == LogAddress::ZEROS && self.plan.maps_zeros();
        let sound = self.is_sound(ring, extent)
            && (is_zeros || self.rings.has_written(ring, at, extent.len))
            && at.offset.remainder(self.plan.shape.block).is_zero()
            && self.extents.first_in(extent).is_none();
        if sound {
            self.extents.link(id);
            self.rings.gain(at.segment, extent.len);
        }
        sound
    }
}

/// Empties the log's maps, ahead of replay.
pub(crate) fn clear<R: Runtime, L: HasRegion<R::P>>(cx: &LayoutCx<'_, R, L>) {
    let plan = cx.plan();
    let segments = with_region(cx, |region, env| {
        region.chain = RecordChain::default();
        region.stuck.clear();
        for ring in 0..plan.rings.count {
            region.oldest.clear(RingId(ring));
        }
        region.ahead = false;
        env.pool.len()
    });
    cx.for_each(segments, |layout, _, index| {
        layout.region().rings.clear(plan, index)
    });
    let entries = plan.entries().max(plan.homes) as usize;
    cx.for_each(entries, |layout, _, index| {
        layout.region().extents.clear(index)
    });
}

/// Gives each ring the segments that the journal names. False if one cannot be its own.
pub(crate) fn adopt_segments<R: Runtime, L: HasRegion<R::P>>(cx: &LayoutCx<'_, R, L>) -> bool {
    let mut sound = true;
    cx.for_each(cx.with(|_, env| env.pool.len()), |layout, env, index| {
        sound &= layout
            .region()
            .rings
            .adopt(env, SegmentId::from_index(index));
    });
    sound
}

/// Ends a start, once whatever else points into the rings has been counted as live.
pub(crate) async fn recover<R: Runtime, L: HasRegion<R::P>>(
    cx: &LayoutCx<'_, R, L>,
    clean: bool,
) -> Result<(), Error> {
    let (plan, mut sound) = (cx.plan(), true);
    cx.for_each(plan.entries() as usize, |layout, _, done| {
        let id = plan.entries().saturating_sub(done as u32).saturating_sub(1);
        sound &= layout.region().index(EntryId(id));
    });
    if !sound {
        return Err(Error::Damaged("the log holds an impossible extent"));
    }
    if let Some(mut buffer) = with_region(cx, |region, _| region.batches.lend(0)) {
        let mut result = Ok(());
        for ring in 0..plan.rings.count {
            if result.is_ok() && !clean {
                result = await_in_place!(follow::follow(cx, RingId(ring), &mut buffer));
            }
        }
        with_region(cx, |region, _| region.batches.give_back(0, buffer));
        result?;
    }
    cx.for_each(cx.with(|_, env| env.pool.len()), |layout, env, index| {
        let txn = &mut env.transaction(Thawed::at_start());
        layout
            .region()
            .rings
            .retire_if_dead(txn, SegmentId::from_index(index));
    });
    cx.for_each(plan.ring_count() as usize, |layout, env, ring| {
        let txn = &mut env.transaction(Thawed::at_start());
        layout.region().rings.resume(txn, RingId::from_index(ring));
    });
    let id = cx.platform().random();
    with_region(cx, |region, _| region.chain.id = id);
    Ok(())
}
