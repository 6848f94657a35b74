// SPDX-License-Identifier: GPL-2.0

//! The cache's map, into the log and out of it.

use super::cache::Role;
use super::chain::{self, Chain};
use super::MuCache;
use crate::stl::error::Error;
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::platform::Platform;
use crate::stl::task::Cx;
use crate::stl::units::{HomeId, Id, SlotId};

impl<P: Platform> MuCache<P> {
    pub(super) fn begin_transaction(&mut self, checkpoint: bool) {
        if checkpoint {
            self.cache.changed.extend(&self.cache.live);
        }
        self.cursor = SlotId(0);
        self.chain.restart();
        self.chain_record = self
            .is_chained()
            .then_some((self.chain.id, self.chain.next));
    }

    pub(super) fn encode_records(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(slot) = self.cache.changed.next(self.cursor) {
            let entry = self.cache.slots.at(slot);
            let live = entry.role == Role::Live;
            let record = Record::Slot {
                slot,
                bucket: live.then_some(entry.bucket),
                bitmap: if live { self.bitmaps.get(slot) } else { &[] },
            };
            if !record.encode(out) {
                return false;
            }
            if entry.role == Role::Retired {
                self.cache.committing.insert(slot);
            }
            self.cache.changed.remove(slot);
            self.cursor = slot;
        }
        self.cursor = SlotId(0);
        self.chain_record
            .is_none_or(|(id, first)| Record::Chain { id, first }.encode(out))
    }

    pub(super) fn release_next(&mut self) -> bool {
        let Some(slot) = self.cache.committing.next(self.cursor) else {
            return false;
        };
        self.cursor = slot;
        self.cache.committing.remove(slot);
        self.cache.release(slot);
        true
    }

    /// Sets a slot's entry alone. Within a transaction a bucket may be in two slots for a while, so
    /// the index is built when all are applied.
    pub(super) fn apply(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Slot {
                slot,
                bucket: None,
                bitmap: [],
            } => self.cache.slots.get_mut(slot)?.role = Role::Free,
            Record::Slot {
                slot,
                bucket: Some(bucket),
                bitmap,
            } if bucket.0 < self.shape.buckets && self.shape.is_bitmap(bitmap) => {
                let entry = self.cache.slots.get_mut(slot)?;
                (entry.role, entry.bucket) = (Role::Live, bucket);
                for (byte, recorded) in self.bitmaps.get_mut(slot).iter_mut().zip(bitmap) {
                    *byte = *recorded;
                }
            }
            Record::Chain { id, first } if self.is_chained() => {
                (self.chain.id, self.chain.next) = (id, first);
            }
            _ => return None,
        }
        Some(())
    }

    /// Enters a replayed slot in the index or among the free. False if its bucket has another.
    fn index(&mut self, slot: SlotId) -> bool {
        let entry = self.cache.slots.at(slot);
        if entry.role != Role::Live {
            self.cache.set_free(slot);
        } else if self.cache.find(entry.bucket).is_none() {
            self.cache.insert(slot, entry.bucket);
        } else {
            return false;
        }
        true
    }
}

pub(super) fn clear<P: Platform>(cx: Cx<'_, P, MuCache<P>>) {
    cx.with(|s| {
        s.layout.cache.clear();
        s.layout.chain = Chain::default();
    });
    cx.for_each(cx.plan().slots as usize, |s, slot| {
        s.layout.cache.clear_slot(SlotId::from_index(slot));
    });
    cx.for_each(cx.plan().homes as usize, |s, home| {
        s.layout.cache.warmth.clear(HomeId::from_index(home));
    });
}

pub(super) async fn recover<P: Platform>(
    cx: Cx<'_, P, MuCache<P>>,
    clean: bool,
) -> Result<(), Error> {
    let mut sound = true;
    cx.for_each(cx.plan().slots as usize, |s, slot| {
        sound &= s.layout.index(SlotId::from_index(slot));
    });
    if !sound {
        return Err(Error::Damaged("the log puts one bucket in two slots"));
    }
    if !cx.with(|s| s.layout.is_chained()) {
        return Ok(());
    }
    let mut buffer = cx.with(|s| {
        let first = s.layout.chain.next;
        if !s.layout.cache.free.contains(first) {
            return Err(Error::Damaged(
                "the log's chain starts in a slot that is not free",
            ));
        }
        s.layout.cache.reserve_this(first);
        s.layout.take_buffer().ok_or(Error::NoMemory)
    })?;
    let mut result = Ok(());
    if !clean {
        result = chain::follow(cx, &mut buffer).await;
    }
    // Headers may bear the ids that follow the recovered one, from transactions that did not last.
    let id = cx.platform().random();
    cx.with(|s| {
        s.layout.return_buffer(buffer);
        s.layout.chain.id = id;
    });
    result
}
