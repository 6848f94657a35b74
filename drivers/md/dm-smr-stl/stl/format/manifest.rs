// SPDX-License-Identifier: GPL-2.0

//! The manifest of a chained record, which stands both before its data and behind it.
//!
//! Either copy gives the record's extents. The data is checked in *strips*, so that a bad sector
//! leaves only its own strip in doubt.

use super::codec::{seal, unseal, Writer};
use super::entry_list::{EntryList, RecordHeader, BYTES};
use crate::stl::base::{Sectors, Uuid};

/// How a manifest begins.
pub const MAGIC: &[u8; 8] = b"STL-MAN\0";
/// How that starts, and a header's too.
pub(crate) const PREFIX: &[u8] = b"STL-";
/// The most strips of one record.
pub const MAX_STRIPS: usize = 112;

/// What comes before the extents.
const FIXED_BYTES: u64 = 56;

/// What a chained record says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// The volume.
    pub uuid: Uuid,
    /// The start of the volume during which it was written.
    pub chain: u64,
    /// The number with which its segment joined the ring.
    pub born: u32,
    /// Where in that segment the record starts.
    pub offset: Sectors,
    /// How far the segment was known to be flushed when it was written.
    pub flushed: Sectors,
    /// Whose data it holds.
    pub list: EntryList,
    /// The length of each strip but the last.
    pub strip: Sectors,
    /// The CRC-32C of each strip.
    pub checksums: [u32; MAX_STRIPS],
    /// False for a [`RecordHeader`], which has no second copy.
    pub has_trailer: bool,
}

impl Manifest {
    /// The shortest strips, of at least a `block`, whose checksums fit beside a list.
    pub fn strip_for(list: &EntryList, block: Sectors) -> Sectors {
        let room = (BYTES as u64 - FIXED_BYTES).saturating_sub(u64::from(list.count()) * 8) / 4;
        let mut strip = block.max(Sectors(1));
        while strip.times(room.max(1)) < list.len() {
            strip = strip.times(2);
        }
        strip
    }

    /// How many strips there are.
    pub fn strips(&self) -> usize {
        self.list.len().round_up(self.strip).count(self.strip) as usize
    }

    /// Fills the sectors of one copy.
    pub fn encode(&self, sectors: &mut [u8]) {
        sectors.fill(0);
        let bytes = sectors.get_mut(..BYTES).unwrap_or_default();
        let mut out = Writer::framed(bytes);
        out.u32(self.flushed.0 as u32)
            .bytes(&self.uuid.0)
            .u64(self.chain)
            .u32(self.born)
            .u32(self.offset.0 as u32)
            .u32(self.strip.0 as u32);
        self.list.encode(&mut out);
        for &checksum in self.checksums.get(..self.strips()).unwrap_or_default() {
            out.u32(checksum);
        }
        seal(bytes, MAGIC);
    }

    /// Reads a copy, if it is sound. The header of a record that an earlier release has chained
    /// counts as one, with a single strip.
    pub fn decode(sectors: &[u8]) -> Option<Self> {
        if sectors.starts_with(MAGIC) {
            Self::of_copy(sectors)
        } else {
            Self::of_header(sectors)
        }
    }

    #[inline(never)]
    fn of_copy(sectors: &[u8]) -> Option<Self> {
        let mut fields = unseal(sectors.get(..BYTES)?, MAGIC)?;
        let mut manifest = Self {
            flushed: Sectors(fields.u32()?.into()),
            uuid: Uuid(fields.array()?),
            chain: fields.u64()?,
            born: fields.u32()?,
            offset: Sectors(fields.u32()?.into()),
            strip: Sectors(fields.u32().filter(|&len| len > 0)?.into()),
            list: EntryList::decode(&mut fields)?,
            checksums: [0; MAX_STRIPS],
            has_trailer: true,
        };
        let strips = manifest.strips();
        for checksum in manifest.checksums.get_mut(..strips)? {
            *checksum = fields.u32()?;
        }
        Some(manifest)
    }

    #[inline(never)]
    fn of_header(sectors: &[u8]) -> Option<Self> {
        let header = RecordHeader::decode(sectors).filter(|header| header.chained)?;
        Some(Self {
            uuid: header.uuid,
            chain: header.chain,
            born: header.born,
            offset: header.offset,
            flushed: Sectors::ZERO,
            list: header.list,
            strip: header.list.len(),
            checksums: [header.checksum; MAX_STRIPS],
            has_trailer: false,
        })
    }
}
