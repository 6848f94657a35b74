// SPDX-License-Identifier: GPL-2.0

//! The records of the journal. Each gives the whole new value of one entry of a table.

pub use crate::stl::plan::sizes::{
    ADDRESS_BITS, BASE_BYTES, EXTENT_BYTES, PAGE_BLOCKS, PAGE_BYTES, SEGMENT_BYTES,
};

use super::codec::{Reader, Writer};
use super::entries;
use crate::stl::base::{
    EntryId, Error, Extent, HomeId, HostSector, RingId, Sectors, SlotId, ZoneId,
};
use crate::stl::plan::sizes::{LOST_PREFIX_BYTES, LOST_RUN_BYTES};

const END: u16 = 0;
const HOME: u16 = 1;
const SLOT: u16 = 2;
const CHAIN: u16 = 3;
const SEGMENT: u16 = 4;
const EXTENT: u16 = 5;
const PAGE: u16 = 6;
const ENTRIES: u16 = 7;
const LOST: u16 = 8;
const CACHED: u16 = 9;

const PREFIX_BYTES: usize = 4;

const NO_ZONE: u32 = u32::MAX;
const NO_BUCKET: u64 = u64::MAX;
const NO_RING: u16 = u16::MAX;

/// An extent within one unit, in eight bytes.
pub fn pack(extent: Extent) -> u64 {
    extent.start.0 | (extent.len.0 << ADDRESS_BITS)
}

/// The reverse of [`pack`].
pub fn unpack(word: u64) -> Extent {
    Extent {
        start: HostSector(word & ((1 << ADDRESS_BITS) - 1)),
        len: Sectors(word >> ADDRESS_BITS),
    }
}

/// A bucket-sized part of the volume, by number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bucket(pub u64);

/// One change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// An entry of the zone map.
    Home {
        /// Which.
        home: HomeId,
        /// The zone that holds its data.
        zone: Option<ZoneId>,
        /// How much of the zone is data. The rest of the home reads as zeros.
        valid: Sectors,
        /// Its pieces and its front, unless it is the start of the zone and no more.
        more: &'a [u8],
    },
    /// An entry of μCache's map.
    Slot {
        /// Which.
        slot: SlotId,
        /// The bucket that it holds.
        bucket: Option<Bucket>,
        /// Which blocks of the bucket it holds. Empty if promotion is by copy.
        bitmap: &'a [u8],
    },
    /// The start of the chain of bucket headers that follows this transaction.
    Chain {
        /// What its headers bear.
        id: u64,
        /// Where its first header will be.
        first: SlotId,
    },
    /// A segment's part in a ring.
    Segment {
        /// Which.
        zone: ZoneId,
        /// The ring, if it is in one.
        ring: Option<RingId>,
        /// Greater for a segment that joined later.
        born: u32,
        /// How much of it is written.
        length: Sectors,
        /// Whether the ring goes on from there.
        head: bool,
    },
    /// An entry of the extent map.
    Extent {
        /// Which.
        entry: EntryId,
        /// The sectors that it maps. It is empty if the entry is free.
        extent: Extent,
        /// The segment that holds them.
        zone: ZoneId,
        /// Where in that.
        offset: Sectors,
    },
    /// A run of such entries.
    Entries {
        /// The first of them.
        first: EntryId,
        /// See [`super::entries`].
        packed: &'a [u8],
    },
    /// A page of a block map.
    Page {
        /// Which.
        number: u32,
        /// Four bytes for each block.
        places: &'a [u8; 4 * PAGE_BLOCKS],
    },
    /// The end of the list of lost sectors.
    Lost {
        /// How many runs of the list come before these.
        first: u32,
        /// A start and a length for each run.
        runs: &'a [u8],
    },
    /// Sectors that the cache holds. Only the shadow has these.
    Cached(Extent),
}

impl<'a> Record<'a> {
    /// Adds the record, or returns false if there is no room.
    pub fn encode(&self, out: &mut Writer<'_>) -> bool {
        let (kind, size) = match self {
            Self::Home { more, .. } => (HOME, BASE_BYTES.saturating_add(more.len())),
            Self::Slot { bitmap, .. } => (SLOT, BASE_BYTES.saturating_add(bitmap.len())),
            Self::Chain { .. } => (CHAIN, BASE_BYTES),
            Self::Segment { .. } => (SEGMENT, SEGMENT_BYTES),
            Self::Extent { .. } => (EXTENT, EXTENT_BYTES),
            Self::Entries { packed, .. } => {
                (ENTRIES, entries::PREFIX_BYTES.saturating_add(packed.len()))
            }
            Self::Page { .. } => (PAGE, PAGE_BYTES),
            Self::Lost { runs, .. } => (LOST, LOST_PREFIX_BYTES.saturating_add(runs.len())),
            Self::Cached(_) => (CACHED, PREFIX_BYTES + LOST_RUN_BYTES),
        };
        if size > out.room() {
            return false;
        }
        out.u16(kind).u16(size as u16);
        match *self {
            Self::Home {
                home,
                zone,
                valid,
                more,
            } => out
                .u32(home.0)
                .u32(zone.map_or(NO_ZONE, |zone| zone.0))
                .u32(valid.0 as u32)
                .bytes(more),
            Self::Slot {
                slot,
                bucket,
                bitmap,
            } => out
                .u32(slot.0)
                .u64(bucket.map_or(NO_BUCKET, |bucket| bucket.0))
                .bytes(bitmap),
            Self::Chain { id, first } => out.u32(first.0).u64(id),
            Self::Segment {
                zone,
                ring,
                born,
                length,
                head,
            } => out
                .u32(zone.0)
                .u32(born)
                .u32(length.0 as u32)
                .u16(ring.map_or(NO_RING, |ring| ring.0 as u16))
                .u16(head.into()),
            Self::Extent {
                entry,
                extent,
                zone,
                offset,
            } => out
                .u32(entry.0)
                .u64(pack(extent))
                .u32(zone.0)
                .u32(offset.0 as u32),
            Self::Entries { first, packed } => out.u32(first.0).bytes(packed),
            Self::Page { number, places } => out.u32(number).bytes(places),
            Self::Lost { first, runs } => out.u32(first).bytes(runs),
            Self::Cached(extent) => out.u64(extent.start.0).u64(extent.len.0),
        };
        true
    }

    /// Takes the next record of a block, or `None` after the last.
    pub fn decode(records: &mut Reader<'a>) -> Result<Option<Self>, Error> {
        match records.u16() {
            None | Some(END) => Ok(None),
            Some(kind) => Self::decode_body(kind, records)
                .map(Some)
                .ok_or(Error::Damaged("the log holds a malformed record")),
        }
    }

    fn decode_body(kind: u16, records: &mut Reader<'a>) -> Option<Self> {
        let len = usize::from(records.u16()?).checked_sub(PREFIX_BYTES)?;
        let mut body = Reader(records.bytes(len)?);
        let record = match kind {
            HOME => Self::Home {
                home: HomeId(body.u32()?),
                zone: Some(body.u32()?).filter(|&n| n != NO_ZONE).map(ZoneId),
                valid: Sectors(body.u32()?.into()),
                more: core::mem::take(&mut body.0),
            },
            SLOT => Self::Slot {
                slot: SlotId(body.u32()?),
                bucket: Some(body.u64()?).filter(|&n| n != NO_BUCKET).map(Bucket),
                bitmap: core::mem::take(&mut body.0),
            },
            CHAIN => Self::Chain {
                first: SlotId(body.u32()?),
                id: body.u64()?,
            },
            SEGMENT => Self::Segment {
                zone: ZoneId(body.u32()?),
                born: body.u32()?,
                length: Sectors(body.u32()?.into()),
                ring: Some(body.u16()?)
                    .filter(|&n| n != NO_RING)
                    .map(|n| RingId(n.into())),
                head: body.u16().filter(|&flag| flag <= 1)? == 1,
            },
            EXTENT => Self::Extent {
                entry: EntryId(body.u32()?),
                extent: unpack(body.u64()?),
                zone: ZoneId(body.u32()?),
                offset: Sectors(body.u32()?.into()),
            },
            ENTRIES if body.0.len() % entries::BYTES == size_of::<u32>() => Self::Entries {
                first: EntryId(body.u32()?),
                packed: core::mem::take(&mut body.0),
            },
            PAGE => Self::Page {
                number: body.u32()?,
                places: body.bytes(4 * PAGE_BLOCKS)?.try_into().ok()?,
            },
            LOST => Self::Lost {
                first: body.u32()?,
                runs: core::mem::take(&mut body.0),
            },
            CACHED => Self::Cached(Extent {
                start: HostSector(body.u64()?),
                len: Sectors(body.u64()?),
            }),
            _ => return None,
        };
        body.0.is_empty().then_some(record)
    }
}
