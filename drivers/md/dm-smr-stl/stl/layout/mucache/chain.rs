// SPDX-License-Identifier: GPL-2.0

//! The chain of bucket headers, which makes promotions durable without a write to the journal.
//!
//! Each transaction starts a new chain, with a new id, and names the slot of its first link. Each
//! link names the slot of the next. Recovery follows the chain of the last transaction for as long
//! as a header has the right id and sequence number and its bucket has the right checksum.
//!
//! A flush may rely on the chain only if recovery would follow it to its end, so it commits instead
//! when a link is still in flight before one that has landed, or when a bucket on the chain has
//! been overwritten and no longer matches its checksum. Once a flush has relied on it, the chain is
//! *promised*: none of its buckets is overwritten until a transaction has recorded them all.

use super::cache::Role;
use super::{Context, MuCache};
use crate::stl::base::{Error, Sectors, SlotId};
use crate::stl::format::header::Header;
use crate::stl::io;
use crate::stl::map::{CommitState, Durability};
use crate::stl::platform::{Buffer, Platform};
use crate::stl::runtime::BufferOf;
use crate::stl::runtime::Runtime;

/// Recovery reads no more links than this, which bounds its time.
const MAX_LINKS: u32 = 256;

/// A promotion's position in a chain.
#[derive(Clone, Copy)]
pub(super) struct ChainLink {
    pub(super) chain: u64,
    pub(super) sequence: u32,
    pub(super) slot: SlotId,
    pub(super) next: SlotId,
}

#[derive(Default)]
pub(super) struct HeaderChain {
    pub(super) id: u64,
    /// Reserved for the next link.
    pub(super) next: SlotId,
    issued: u32,
    landed: u32,
    /// One more than the highest sequence number that has landed.
    reach: u32,
    /// The transaction that records the links of the last promised chain.
    promised: u64,
}

impl HeaderChain {
    /// Starts a new chain where the old one would have gone on.
    pub(super) fn restart(&mut self) {
        self.id = self.id.wrapping_add(1);
        (self.issued, self.landed, self.reach) = (0, 0, 0);
    }

    /// Gives the reserved slot to a promotion, in exchange for `spare`.
    pub(super) fn issue(&mut self, spare: SlotId) -> ChainLink {
        let sequence = self.issued;
        self.issued = sequence.saturating_add(1);
        ChainLink {
            chain: self.id,
            sequence,
            slot: core::mem::replace(&mut self.next, spare),
            next: spare,
        }
    }

    /// Notes that a link is written. A flush makes it durable if recovery could reach it.
    pub(super) fn land(&mut self, link: ChainLink) -> Durability {
        let reachable = link.chain == self.id && link.sequence < MAX_LINKS;
        if !reachable {
            return Durability::Commit;
        }
        self.landed = self.landed.saturating_add(1);
        self.reach = self.reach.max(link.sequence.saturating_add(1));
        Durability::Flush
    }

    /// Promises the chain, unless it has a gap.
    pub(super) fn promise(&mut self, commits: &CommitState) -> bool {
        let whole = self.landed == self.reach;
        if whole {
            self.promised = commits.open();
        }
        whole
    }

    /// Whether recovery may yet need a promised link's checksum to match.
    pub(super) fn is_binding(&self, commits: &CommitState) -> bool {
        !commits.is_durable(self.promised)
    }
}

/// Adds to the replayed map the promotions that the last transaction's chain holds.
pub(super) async fn follow<R: Runtime>(
    cx: Context<'_, R>,
    buffer: &mut BufferOf<R>,
) -> Result<(), Error> {
    let (shape, uuid, id) =
        cx.with(|layout, env| (layout.shape, env.commits.uuid(), layout.chain.id));
    for sequence in 0..MAX_LINKS {
        let slot = cx.with(|layout, _| layout.chain.next);
        let unreadable = |_| Error::UnreadableLink(shape.slot_start(slot));
        io::read(
            cx,
            shape.slot_start(slot),
            shape.header,
            buffer,
            Sectors::ZERO,
        )
        .await
        .map_err(unreadable)?;
        let Some(header) = Header::decode(buffer.head()).filter(|header| {
            (header.uuid, header.chain, header.sequence, header.slot) == (uuid, id, sequence, slot)
                && header.bucket.0 < shape.buckets
        }) else {
            break;
        };
        io::read(
            cx,
            shape.data(slot, Sectors::ZERO),
            shape.bucket,
            buffer,
            shape.header,
        )
        .await
        .map_err(unreadable)?;
        let whole = buffer.checksum(shape.header, shape.bucket) == header.checksum;
        if !whole || !cx.with(|layout, _| layout.adopt(&header)) {
            break;
        }
    }
    Ok(())
}

impl<P: Platform> MuCache<P> {
    /// Takes in a link. False if it points at a slot that is not free.
    fn adopt(&mut self, header: &Header) -> bool {
        let next = self.cache.get(header.next);
        if !next.is_some_and(|next| next.role == Role::Free) {
            return false;
        }
        self.cache.adopt(header.slot, header.bucket);
        self.cache.reserve_this(header.next);
        self.chain.next = header.next;
        true
    }
}
