// SPDX-License-Identifier: GPL-2.0

//! Whether the data on a disk bears out a plan under which its journal replays.
//!
//! The journal names a zone by its number, which no plan changes. But it names slots and segments
//! by numbers too, and where those lie follows from the plan. Their headers tell.

use super::reader::DiskReader;
use crate::format::block::{Epoch, Label, LABEL_BYTES};
use crate::format::codec::Reader;
use crate::format::entry_list::RecordHeader;
use crate::format::header::Header;
use crate::format::manifest::Manifest;
use crate::format::record::{Bucket, Record};
use crate::format::{Uuid, BLOCK};
use crate::hosted::Machine;
use crate::plan::{Plan, ZONES_PER_SPARE};
use crate::units::{Extent, Sectors, SegmentId, SlotId};
use crate::Error;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

/// How much of a log is searched for a header, and how many slots.
const MOST_SEARCHED: Sectors = Sectors::mib(4096);
const MOST_SLOTS: usize = 64;

/// From the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Support {
    Contradicted,
    /// No header says anything.
    Silent,
    Confirmed,
}

#[derive(Clone, Copy)]
struct Segment {
    born: u32,
    length: Sectors,
    head: bool,
}

/// What the journal says that can be held against the disk.
#[derive(Default)]
pub(super) struct Claims {
    uuid: Uuid,
    homes: BTreeMap<u32, u32>,
    segments: BTreeMap<u32, Segment>,
    slots: BTreeMap<u32, Option<Bucket>>,
    chain: u64,
    first_link: SlotId,
}

impl Claims {
    /// Reads the blocks that the engine has replayed.
    pub(super) async fn read<M: Machine>(
        reader: &mut DiskReader<'_, M>,
        plan: &Plan,
        (epoch, end): (Epoch, u32),
    ) -> Result<Self, Error> {
        let (mut claims, mut mirrors) = (Self::default(), plan.mirrors);
        for index in 0..end {
            let mut found = false;
            for _ in 0..mirrors.len() {
                let at = mirrors[0] + plan.log_offset(epoch.generation, index);
                let block = reader.read(at, BLOCK).await.unwrap_or_default();
                let label =
                    Label::decode(block).filter(|it| (it.epoch, it.index) == (epoch, index));
                if let Some(label) = label {
                    claims.uuid = label.uuid;
                    claims.add(Reader(&block[LABEL_BYTES..]))?;
                    found = true;
                    break;
                }
                mirrors.reverse();
            }
            found.then_some(()).ok_or(Error::Io("reading the log"))?;
        }
        Ok(claims)
    }

    fn add(&mut self, mut records: Reader<'_>) -> Result<(), Error> {
        while let Some(record) = Record::decode(&mut records)? {
            match record {
                Record::Home {
                    home,
                    zone: Some(zone),
                    ..
                } => drop(self.homes.insert(home.0, zone.0)),
                Record::Segment {
                    zone, ring: None, ..
                } => drop(self.segments.remove(&zone.0)),
                Record::Segment {
                    zone,
                    born,
                    length,
                    head,
                    ..
                } => drop(self.segments.insert(zone.0, Segment { born, length, head })),
                Record::Slot { slot, bucket, .. } => drop(self.slots.insert(slot.0, bucket)),
                Record::Chain { id, first } => (self.chain, self.first_link) = (id, first),
                _ => {}
            }
        }
        Ok(())
    }

    /// How many homes lie in the zone that the plan has them try first.
    pub(super) fn homes_in_place(&self, plan: &Plan) -> usize {
        let first = plan.first_pool_zone().0 + plan.first_home_position();
        let is_in_place =
            |&(home, &zone): &(&u32, &u32)| zone == first + home + home / ZONES_PER_SPARE;
        self.homes.iter().filter(is_in_place).count()
    }

    /// Whether a log goes on in some segment, where a crash may have left records.
    pub(super) fn has_head(&self) -> bool {
        self.segments.values().any(|segment| segment.head)
    }

    /// Whether a plan has room for the segments.
    pub(super) fn fit(&self, plan: &Plan) -> bool {
        let mut segments = self.segments.iter();
        segments.all(|(&id, it)| id < plan.segment_count() && it.length <= plan.segment_size())
    }

    pub(super) async fn weigh<M: Machine>(
        &self,
        reader: &mut DiskReader<'_, M>,
        plan: &Plan,
    ) -> Support {
        if !plan.has_rings() {
            self.weigh_slots(reader, plan).await
        } else if self.drops_a_record(reader, plan).await {
            Support::Contradicted
        } else if plan.has_segments() {
            self.weigh_segments(reader, plan).await
        } else {
            Support::Silent
        }
    }

    /// Slot 0 starts the cache whatever the size of a bucket, so any other says more.
    async fn weigh_slots<M: Machine>(
        &self,
        reader: &mut DiskReader<'_, M>,
        plan: &Plan,
    ) -> Support {
        if plan.has_shingles() || plan.slot_header().is_zero() {
            return Support::Silent;
        }
        if self.drops_a_link(reader, plan).await {
            return Support::Contradicted;
        }
        let mapped = self.slots.iter().map(|(&slot, &bucket)| (slot, bucket));
        let first = [(0, None), (1, None), (self.first_link.0, None)];
        let mut support = Support::Silent;
        for (slot, bucket) in first.into_iter().chain(mapped).take(MOST_SLOTS) {
            let at = plan.cache_start + plan.cost().disk.times(slot.into());
            let header = Header::decode(reader.block(at).await.unwrap_or_default());
            // A header keeps the UUID that the volume had then.
            let header = header.filter(|it| it.uuid == self.uuid || Some(it.bucket) == bucket);
            match header {
                Some(header) if header.slot.0 != slot => return Support::Contradicted,
                Some(_) if slot > 0 => return Support::Confirmed,
                Some(header) if has_checksum(reader, plan, &header).await => {
                    support = Support::Confirmed;
                }
                None if bucket.is_some() && slot > 0 => support = Support::Contradicted,
                _ => {}
            }
        }
        support
    }

    /// Whether recovery would drop a link of the chain, as beyond the plan's capacity.
    async fn drops_a_link<M: Machine>(&self, reader: &mut DiskReader<'_, M>, plan: &Plan) -> bool {
        let mut slot = self.first_link;
        for sequence in 0..plan.slots {
            let at = plan.cache_start + plan.cost().disk.times(slot.0.into());
            let header = Header::decode(reader.block(at).await.unwrap_or_default());
            let expected = (self.uuid, self.chain, sequence, slot);
            match header.filter(|it| (it.uuid, it.chain, it.sequence, it.slot) == expected) {
                Some(link) if link.bucket.0 >= plan.capacity().count(plan.params.unit) => {
                    return true
                }
                Some(link) => slot = link.next,
                None => break,
            }
        }
        false
    }

    /// Where a record's header or trailer says that it stands: its segment's birth, and the offset.
    async fn mark<M: Machine>(
        &self,
        reader: &mut DiskReader<'_, M>,
        plan: &Plan,
        (segment, offset): (u32, Sectors),
    ) -> Option<(u32, Sectors)> {
        let (at, grain) = (
            plan.segment_start(SegmentId(segment)) + offset,
            plan.rings.header,
        );
        let block = reader.read(at, plan.shape.block).await?;
        if let Some(header) = RecordHeader::decode(block) {
            return (header.uuid == self.uuid).then_some((header.born, header.offset));
        }
        let manifest = Manifest::decode(block).filter(|it| it.uuid == self.uuid)?;
        let trailer = manifest.offset + grain + manifest.list.len().round_up(grain);
        Some((
            manifest.born,
            if offset == trailer {
                trailer
            } else {
                manifest.offset
            },
        ))
    }

    /// Whether recovery would drop a chained record, as beyond the plan's unit or its capacity.
    async fn drops_a_record<M: Machine>(
        &self,
        reader: &mut DiskReader<'_, M>,
        plan: &Plan,
    ) -> bool {
        let (unit, grain) = (plan.params.unit, plan.rings.header);
        for (&id, segment) in self.segments.iter().filter(|(_, it)| it.head) {
            let mut offset = segment.length;
            while offset < plan.segment_size() {
                let at = plan.segment_start(SegmentId(id)) + offset;
                let found = reader
                    .read(at, plan.shape.block)
                    .await
                    .and_then(Manifest::decode);
                let expected = (self.uuid, self.chain, segment.born, offset);
                let found = found.filter(|it| (it.uuid, it.chain, it.born, it.offset) == expected);
                let Some(Manifest {
                    list, has_trailer, ..
                }) = found
                else {
                    break;
                };
                let fits =
                    |it: Extent| it.within(unit) == it && it.end().offset() <= plan.capacity();
                if list.len() > unit || !list.iter().all(fits) {
                    return true;
                }
                offset += grain.times(1 + u64::from(has_trailer)) + list.len().round_up(grain);
            }
        }
        false
    }

    /// Looks for a header that says it stands where the plan puts it. Bare records have none.
    async fn weigh_segments<M: Machine>(
        &self,
        reader: &mut DiskReader<'_, M>,
        plan: &Plan,
    ) -> Support {
        let mut segments = Vec::from_iter(&self.segments);
        segments.sort_by_key(|(_, segment)| core::cmp::Reverse(segment.born));
        let (grain, mut support) = (plan.rings.header, Support::Silent);
        let places = segments.into_iter().flat_map(|(&id, segment)| {
            // The first record of the chain counts too.
            let end = segment.length + grain.times(segment.head.into());
            let count = end.min(plan.segment_size()).count(grain);
            (0..count).map(move |number| (id, segment, grain.times(number)))
        });
        for (id, segment, offset) in places.take(MOST_SEARCHED.count(grain) as usize) {
            match self.mark(reader, plan, (id, offset)).await {
                Some(mark) if mark == (segment.born, offset) => {
                    return Support::Confirmed;
                }
                // Beyond the length lies what the segment held before.
                Some(_) if offset < segment.length => support = Support::Contradicted,
                _ => {}
            }
        }
        support
    }
}

/// Whether the bucket in slot 0 is as its header says it was promoted.
async fn has_checksum<M: Machine>(
    reader: &mut DiskReader<'_, M>,
    plan: &Plan,
    header: &Header,
) -> bool {
    let (start, mut checksum) = (plan.cache_start + plan.slot_header(), 0);
    for block in 0..plan.params.unit.count(BLOCK) {
        let bytes = reader.read(start + BLOCK.times(block), BLOCK).await;
        checksum = crc32c::crc32c_append(checksum, bytes.unwrap_or_default());
    }
    checksum == header.checksum
}
