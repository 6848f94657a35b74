// SPDX-License-Identifier: GPL-2.0

//! The header that μCache writes in front of a bucket that it promotes by copy.

use super::codec::{seal, unseal, Writer};
use super::record::Bucket;
use crate::stl::base::{SlotId, Uuid};

/// How a bucket header begins.
pub const MAGIC: &[u8; 8] = b"STL-BKT\0";
/// How much of its block the header takes. The rest is zeros.
pub const BYTES: usize = 64;

/// One link of a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The volume.
    pub uuid: Uuid,
    /// The chain.
    pub chain: u64,
    /// How many links come before this one.
    pub sequence: u32,
    /// The slot that this header stands in.
    pub slot: SlotId,
    /// Where the next link will be.
    pub next: SlotId,
    /// The bucket that follows the header.
    pub bucket: Bucket,
    /// The CRC-32C of the bucket as it was promoted.
    pub checksum: u32,
}

impl Header {
    /// Fills a block.
    pub fn encode(&self, block: &mut [u8]) {
        block.fill(0);
        let bytes = block.get_mut(..BYTES).unwrap_or_default();
        Writer::framed(bytes)
            .u32(self.checksum)
            .bytes(&self.uuid.0)
            .u64(self.chain)
            .u64(self.bucket.0)
            .u32(self.sequence)
            .u32(self.slot.0)
            .u32(self.next.0);
        seal(bytes, MAGIC);
    }

    /// Reads a block, if it holds a sound header.
    pub fn decode(block: &[u8]) -> Option<Self> {
        let mut fields = unseal(block.get(..BYTES)?, MAGIC)?;
        Some(Self {
            checksum: fields.u32()?,
            uuid: Uuid(fields.array()?),
            chain: fields.u64()?,
            bucket: Bucket(fields.u64()?),
            sequence: fields.u32()?,
            slot: SlotId(fields.u32()?),
            next: SlotId(fields.u32()?),
        })
    }
}
