// SPDX-License-Identifier: GPL-2.0

//! The floor, which lies in the sector behind a superblock.

use super::codec::{seal, unseal, Writer};
use super::superblock;
use crate::stl::base::Uuid;
use core::ops::Range;

/// How a floor begins.
pub const MAGIC: &[u8; 8] = b"STL-FLR\0";
/// Where it lies in the superblock's block.
const BYTES: Range<usize> = superblock::BYTES..superblock::BYTES + 64;

/// How far the journal is known to go. The default says nothing, and is not written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Floor {
    /// The generation of a durable transaction.
    pub generation: u64,
    /// The index of the block after that transaction.
    pub index: u32,
}

impl Floor {
    /// Adds the floor of the volume `uuid` to a block that holds its superblock.
    pub fn encode(self, uuid: Uuid, block: &mut [u8]) {
        if let Some(bytes) = block.get_mut(BYTES).filter(|_| self != Self::default()) {
            Writer::framed(bytes)
                .u32(self.index)
                .bytes(&uuid.0)
                .u64(self.generation);
            seal(bytes, MAGIC);
        }
    }

    /// The floor in a superblock's block, if it has a sound one of the volume `uuid`.
    pub fn decode(uuid: Uuid, block: &[u8]) -> Option<Self> {
        let mut fields = unseal(block.get(BYTES)?, MAGIC)?;
        let (index, owner, generation) = (fields.u32()?, Uuid(fields.array()?), fields.u64()?);
        (owner == uuid).then_some(Self { generation, index })
    }
}
