// SPDX-License-Identifier: GPL-2.0

//! The records of the log. Each gives the whole new value of one entry of a table.

use super::codec::{Reader, Writer};
use crate::stl::error::Error;
use crate::stl::units::{HomeId, Sectors, SlotId, ZoneId};

const END: u16 = 0;
const HOME: u16 = 1;
const SLOT: u16 = 2;
const CHAIN: u16 = 3;

const PREFIX_BYTES: usize = 4;
/// The size of any record, but for a slot's bitmap.
pub const BASE_BYTES: usize = 16;

const NO_ZONE: u32 = u32::MAX;
const NO_BUCKET: u64 = u64::MAX;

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
}

impl<'a> Record<'a> {
    /// Adds the record, or returns false if there is no room.
    pub fn encode(&self, out: &mut Writer<'_>) -> bool {
        let (kind, extra) = match self {
            Self::Home { .. } => (HOME, 0),
            Self::Slot { bitmap, .. } => (SLOT, bitmap.len()),
            Self::Chain { .. } => (CHAIN, 0),
        };
        let size = BASE_BYTES.saturating_add(extra);
        if size > out.room() {
            return false;
        }
        out.u16(kind).u16(size as u16);
        match *self {
            Self::Home { home, zone, valid } => out
                .u32(home.0)
                .u32(zone.map_or(NO_ZONE, |zone| zone.0))
                .u32(valid.0 as u32),
            Self::Slot {
                slot,
                bucket,
                bitmap,
            } => out
                .u32(slot.0)
                .u64(bucket.map_or(NO_BUCKET, |bucket| bucket.0))
                .bytes(bitmap),
            Self::Chain { id, first } => out.u32(first.0).u64(id),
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
            _ => return None,
        };
        body.0.is_empty().then_some(record)
    }
}
