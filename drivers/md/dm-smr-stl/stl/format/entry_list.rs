// SPDX-License-Identifier: GPL-2.0

//! The header of a record in the log, which lists the extents that follow it.

use super::codec::{seal, unseal, Reader, Writer};
use super::record::{pack, unpack};
use crate::stl::base::{Extent, Sectors, Uuid};

/// How a record's header begins.
pub const MAGIC: &[u8; 8] = b"STL-REC\0";
/// How much of its sectors the header takes. The rest is zeros.
pub const BYTES: usize = 512;
/// The most extents in one record.
pub const MAX_EXTENTS: usize = 32;

/// The extents of a record, in the order of their data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EntryList {
    packed: [u64; MAX_EXTENTS],
    count: u32,
    len: Sectors,
}

impl EntryList {
    /// Adds an extent, unless the list is full.
    pub fn push(&mut self, extent: Extent) {
        if let Some(word) = self.packed.get_mut(self.count as usize) {
            *word = pack(extent);
            self.count = self.count.saturating_add(1);
            self.len += extent.len;
        }
    }

    /// How many extents it has.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The length of their data.
    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> Sectors {
        self.len
    }

    /// The extents.
    pub fn iter(&self) -> impl Iterator<Item = Extent> + '_ {
        let packed = self.packed.get(..self.count as usize).unwrap_or_default();
        packed.iter().map(|&word| unpack(word))
    }

    /// Puts the count, and then the extents.
    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.count);
        for extent in self.iter() {
            out.u64(pack(extent));
        }
    }

    pub(super) fn decode(fields: &mut Reader<'_>) -> Option<Self> {
        let mut list = Self::default();
        for _ in 0..fields
            .u32()
            .filter(|&count| count as usize <= MAX_EXTENTS)?
        {
            list.push(unpack(fields.u64()?));
        }
        Some(list)
    }
}

/// What a record says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordHeader {
    /// The volume.
    pub uuid: Uuid,
    /// The start of the volume during which it was written.
    pub chain: u64,
    /// The number with which its segment joined the ring.
    pub born: u32,
    /// Where in that segment the header stands.
    pub offset: Sectors,
    /// Whether recovery may adopt it. A volume with manifests gives one to every such record.
    pub chained: bool,
    /// The CRC-32C of its data.
    pub checksum: u32,
    /// Whose data that is.
    pub list: EntryList,
}

impl RecordHeader {
    /// Fills the header's sectors.
    pub fn encode(&self, sectors: &mut [u8]) {
        sectors.fill(0);
        let bytes = sectors.get_mut(..BYTES).unwrap_or_default();
        let mut out = Writer::framed(bytes);
        out.u32(self.checksum)
            .bytes(&self.uuid.0)
            .u64(self.chain)
            .u32(self.born)
            .u32(self.offset.0 as u32)
            .u32(self.chained.into());
        self.list.encode(&mut out);
        seal(bytes, MAGIC);
    }

    /// Reads a header, if it is sound.
    pub fn decode(sectors: &[u8]) -> Option<Self> {
        let mut fields = unseal(sectors.get(..BYTES)?, MAGIC)?;
        Some(Self {
            checksum: fields.u32()?,
            uuid: Uuid(fields.array()?),
            chain: fields.u64()?,
            born: fields.u32()?,
            offset: Sectors(fields.u32()?.into()),
            chained: fields.u32()? == 1,
            list: EntryList::decode(&mut fields)?,
        })
    }
}
