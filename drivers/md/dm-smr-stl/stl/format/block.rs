// SPDX-License-Identifier: GPL-2.0

//! A block of the journal: a label, then records.

pub use crate::stl::plan::sizes::{blocks_for, LABEL_BYTES, RECORD_BYTES};

use super::codec::{seal, unseal, Writer};
use crate::stl::base::Uuid;

/// How a block of the journal begins.
pub const MAGIC: &[u8; 8] = b"STL-LOG\0";
/// How one of the shadow does.
pub const SHADOW_MAGIC: &[u8; 8] = b"STL-SHD\0";

/// One use of one half of the journal, from a checkpoint until the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    /// One more than the epoch before.
    pub generation: u64,
    /// Tells this epoch from an attempt at the same generation that a crash cut short.
    pub nonce: u64,
}

/// What a block says of those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// The transaction goes on.
    More = 0,
    /// The transaction ends here.
    Commit = 1,
    /// The transaction ends here, and the volume was stopped cleanly.
    Stop = 2,
    /// A later epoch has a durable checkpoint.
    Superseded = 3,
}

/// What ties a block to its address, so that none is taken for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The volume.
    pub uuid: Uuid,
    /// The epoch.
    pub epoch: Epoch,
    /// The block's position in its half.
    pub index: u32,
    /// The position of its transaction's first block.
    pub first: u32,
    /// See [`Mark`].
    pub mark: Mark,
}

/// Clears a block, and returns a writer for its records.
pub fn begin(block: &mut [u8]) -> Writer<'_> {
    block.fill(0);
    Writer(block.get_mut(LABEL_BYTES..).unwrap_or_default())
}

impl Label {
    /// Completes a block whose records are in place.
    pub fn seal(&self, block: &mut [u8]) {
        self.seal_as(block, MAGIC);
    }

    /// The same, with another `magic`.
    pub fn seal_as(&self, block: &mut [u8], magic: &[u8; 8]) {
        Writer::framed(block.get_mut(..LABEL_BYTES).unwrap_or_default())
            .u32(self.mark as u32)
            .bytes(&self.uuid.0)
            .u64(self.epoch.generation)
            .u64(self.epoch.nonce)
            .u32(self.index)
            .u32(self.first);
        seal(block, magic);
    }

    /// The label of a sound block.
    pub fn decode(block: &[u8]) -> Option<Self> {
        Self::decode_as(block, MAGIC)
    }

    /// The same, with another `magic`.
    pub fn decode_as(block: &[u8], magic: &[u8; 8]) -> Option<Self> {
        let mut fields = unseal(block, magic)?;
        Some(Self {
            mark: match fields.u32()? {
                0 => Mark::More,
                1 => Mark::Commit,
                2 => Mark::Stop,
                3 => Mark::Superseded,
                _ => return None,
            },
            uuid: Uuid(fields.array()?),
            epoch: Epoch {
                generation: fields.u64()?,
                nonce: fields.u64()?,
            },
            index: fields.u32()?,
            first: fields.u32()?,
        })
    }
}
