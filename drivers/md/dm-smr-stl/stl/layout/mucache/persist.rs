// SPDX-License-Identifier: GPL-2.0

//! The cache's map, into the journal and out of it.

use super::cache::Role;
use super::chain::HeaderChain;
use super::{chain, Context, MuCache};
use crate::stl::base::{Error, HomeId, Id, SlotId};
use crate::stl::format::codec::Writer;
use crate::stl::format::record::Record;
use crate::stl::platform::Platform;
use crate::stl::runtime::Runtime;

impl<P: Platform> MuCache<P> {
    pub(super) fn begin_transaction(&mut self, checkpoint: bool) {
        if checkpoint {
            self.cache.mark_all_changed();
        }
        self.cursor = SlotId(0);
        self.chain.restart();
        self.chain_record = self
            .is_chained()
            .then_some((self.chain.id, self.chain.next));
    }

    pub(super) fn encode_records(&mut self, out: &mut Writer<'_>) -> bool {
        while let Some(slot) = self.cache.changed().next(self.cursor) {
            let entry = self.cache.at(slot);
            let live = entry.role == Role::Live;
            let record = Record::Slot {
                slot,
                bucket: live.then_some(entry.bucket),
                bitmap: if live { self.bitmaps.get(slot) } else { &[] },
            };
            if !record.encode(out) {
                return false;
            }
            self.cache.mark_encoded(slot);
            self.cursor = slot;
        }
        self.cursor = SlotId(0);
        self.chain_record
            .is_none_or(|(id, first)| Record::Chain { id, first }.encode(out))
    }

    pub(super) fn release_next(&mut self) -> bool {
        let released = self.cache.release_next(self.cursor);
        released.map(|slot| self.cursor = slot).is_some()
    }

    pub(super) fn apply(&mut self, record: Record<'_>) -> Option<()> {
        match record {
            Record::Slot {
                slot,
                bucket: None,
                bitmap: [],
            } => self.cache.replay(slot, None)?,
            Record::Slot {
                slot,
                bucket: Some(bucket),
                bitmap,
            } if bucket.0 < self.shape.buckets && self.shape.is_bitmap(bitmap) => {
                self.cache.replay(slot, Some(bucket))?;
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
}

pub(super) fn clear<R: Runtime>(cx: Context<'_, R>) {
    cx.with(|layout, _| {
        layout.cache.clear();
        layout.chain = HeaderChain::default();
    });
    cx.for_each(cx.plan().slots as usize, |layout, _, slot| {
        layout.cache.clear_slot(SlotId::from_index(slot));
    });
    cx.for_each(cx.plan().homes as usize, |layout, _, home| {
        layout.cache.clear_home(HomeId::from_index(home));
    });
}

pub(super) async fn recover<R: Runtime>(cx: Context<'_, R>, clean: bool) -> Result<(), Error> {
    let mut sound = true;
    cx.for_each(cx.plan().slots as usize, |layout, _, slot| {
        sound &= layout.cache.index(SlotId::from_index(slot));
    });
    if !sound {
        return Err(Error::Damaged("the log puts one bucket in two slots"));
    }
    if !cx.with(|layout, _| layout.is_chained()) {
        return Ok(());
    }
    let mut buffer = cx.with(|layout, _| {
        let first = layout.chain.next;
        if !layout.cache.free().contains(first) {
            return Err(Error::Damaged(
                "the log's chain starts in a slot that is not free",
            ));
        }
        layout.cache.reserve_this(first);
        layout.take_buffer().ok_or(Error::NoMemory)
    })?;
    let mut result = Ok(());
    if !clean {
        result = chain::follow(cx, &mut buffer).await;
    }
    // Headers may bear the ids that follow the recovered one, from transactions that did not last.
    let id = cx.platform().random();
    cx.with(|layout, env| {
        layout.return_buffer(buffer, &mut env.sleepers);
        layout.chain.id = id;
    });
    result
}
