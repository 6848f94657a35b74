// SPDX-License-Identifier: GPL-2.0

//! Moves a volume's journal and its empty cache to another area. Only `smradm` calls this.
//!
//! The new journal is written where the old plan has nothing that counts. Then the superblocks
//! switch to the new plan, so a power cut leaves the volume whole under one plan or the other.

use super::{clear, learn_zones, lineage, share_out_zones, write_checkpoint};
use crate::stl::base::{successor, Error, HomeId};
use crate::stl::format::block::{Epoch, RECORD_BYTES};
use crate::stl::format::codec::{Reader, Writer};
use crate::stl::format::record::Record;
use crate::stl::format::superblock::Superblock;
use crate::stl::map::Position;
use crate::stl::platform::Platform;
use crate::stl::probe::Scratch;
use crate::stl::runtime::{Cx, Runtime};
use crate::stl::volume::Engine;
use crate::stl::{io, journal};

impl<P: Platform, L> Engine<P, L> {
    /// Shows `visit` the record of each home of an opened volume that has a zone.
    pub fn each_home(&self, mut visit: impl FnMut(HomeId, &[u8])) {
        let (cx, mut from, mut bytes) = (self.control(), HomeId(0), [0; RECORD_BYTES]);
        while let Some(home) = cx.with(|core, _| core.homes.next_for_shadow(from, true)) {
            let mut out = Writer(&mut bytes);
            cx.with(|core, _| core.homes.encode_for_shadow(home, true, &mut out));
            let len = RECORD_BYTES.saturating_sub(out.room());
            visit(home, bytes.get(..len).unwrap_or_default());
            from = successor(home);
        }
    }

    /// Makes a volume that has not been opened the one of this `superblock`, with the homes and the
    /// lost sectors that some `records` give. Its journal goes on after `generation`.
    pub async fn rehouse(
        &self,
        superblock: &Superblock,
        records: &[u8],
        generation: u64,
    ) -> Result<(), Error> {
        let cx = &self.control();
        let scratch = cx.with(|core, _| core.scratch.take());
        let mut scratch = scratch.ok_or(Error::NoMemory)?;
        let result = rehouse(cx, &mut scratch, superblock, records, generation).await;
        cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
        result
    }
}

async fn rehouse<R: Runtime>(
    cx: &Cx<'_, R>,
    scratch: &mut Scratch<R::P>,
    superblock: &Superblock,
    records: &[u8],
    generation: u64,
) -> Result<(), Error> {
    clear(cx, superblock.uuid);
    learn_zones(cx, scratch).await?;
    let mut records = Reader(records);
    while let Some(record) = Record::decode(&mut records)? {
        cx.with(|core, layout| journal::apply(core, layout, record))?;
    }
    share_out_zones(cx)?;
    R::recover(cx, true).await?;
    // The checkpoint supersedes this epoch at its first block, and so ends any older journal there.
    let position = Position {
        uuid: superblock.uuid,
        epoch: Epoch {
            generation: generation.max(1),
            nonce: cx.platform().random(),
        },
        index: 0,
    };
    // A mirror that misses a block has the floor raised, in this superblock.
    let mut superblock = Superblock {
        revision: superblock.revision.saturating_add(1),
        ..*superblock
    };
    cx.with(|core, _| {
        core.env.commits.resume_at(position);
        core.redundancy.set_superblock(&superblock);
    });
    let buffer = &mut scratch.buffer;
    let written = async {
        write_checkpoint(cx, buffer, &superblock, false).await?;
        io::flush(cx).await?;
        lineage::rewrite(cx, buffer, &mut superblock).await
    };
    written.await.map_err(|_| Error::Io("writing the metadata"))
}
