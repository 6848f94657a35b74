// SPDX-License-Identifier: GPL-2.0

//! The cache's map: which bucket each slot holds, and the way back.
//!
//! A slot goes round: *free*; *reserved* by a promotion; *live* once its data is written; *retired*
//! when its bucket leaves; *draining* when the transaction that says so is durable; and free again
//! when the last request to it has ended.

use super::shape::SlotShape;
use super::warmth::Warmth;
use crate::stl::base::{HomeId, Link, NoMemory, Set, SlotId, Table};
use crate::stl::format::record::Bucket;
use crate::stl::map::{Change, Stamp};
use crate::stl::plan::{Plan, SLOT_MEMORY};
use crate::stl::platform::{Platform, Wake};

const _: () = assert!(size_of::<Slot>() + size_of::<Link<SlotId>>() < SLOT_MEMORY);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Role {
    #[default]
    Free,
    Reserved,
    Live,
    Retired,
    Draining,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Slot {
    pub(super) bucket: Bucket,
    /// The next slot in its hash chain.
    next: Link<SlotId>,
    /// When it was last written, by [`Warmth`]'s clock.
    pub(super) written_at: u32,
    /// Counts of requests in flight. One that reaches its limit stays there, and the slot with it.
    readers: u16,
    pub(super) writers: u16,
    /// The transaction that holds its last change.
    pub(super) stamp: Stamp,
    pub(super) role: Role,
    /// The merge of its home has copied it, and no write to it has ended since.
    pub(super) destaged: bool,
}

pub(super) struct SlotMap<P: Platform> {
    shape: SlotShape,
    slots: Table<P, SlotId, Slot>,
    heads: Table<P, usize, Link<SlotId>>,
    free: Set<P, SlotId>,
    live: Set<P, SlotId>,
    changed: Set<P, SlotId>,
    /// Retired by the transaction that is being written.
    committing: Set<P, SlotId>,
    releasing: u32,
    last_reserved: SlotId,
    warmth: Warmth<P>,
}

impl<P: Platform> SlotMap<P> {
    pub(super) fn new(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let count = plan.slots as usize;
        Ok(Self {
            shape: SlotShape::new(plan),
            slots: Table::new(platform, count)?,
            heads: Table::new(platform, count)?,
            free: Set::new(platform, count)?,
            live: Set::new(platform, count)?,
            changed: Set::new(platform, count)?,
            committing: Set::new(platform, count)?,
            releasing: 0,
            last_reserved: SlotId(0),
            warmth: Warmth::new(platform, plan)?,
        })
    }

    /// Empties the sets. Each slot is then to be [`SlotMap::clear_slot`]ed.
    pub(super) fn clear(&mut self) {
        self.free.clear();
        self.live.clear();
        self.changed.clear();
        self.committing.clear();
        self.releasing = 0;
    }

    pub(super) fn clear_slot(&mut self, slot: SlotId) {
        self.slots.set(slot, Slot::default());
        self.heads.set(slot.0 as usize, Link::default());
    }

    pub(super) fn clear_home(&mut self, home: HomeId) {
        self.warmth.clear(home);
    }

    pub(super) fn at(&self, slot: SlotId) -> Slot {
        self.slots.at(slot)
    }

    /// `None` if the cache has no such slot.
    pub(super) fn get(&self, slot: SlotId) -> Option<&Slot> {
        self.slots.get(slot)
    }

    pub(super) fn free(&self) -> &Set<P, SlotId> {
        &self.free
    }

    pub(super) fn live(&self) -> &Set<P, SlotId> {
        &self.live
    }

    /// The slots that the next transaction is to write.
    pub(super) fn changed(&self) -> &Set<P, SlotId> {
        &self.changed
    }

    /// How many slots are retired or draining.
    pub(super) fn releasing(&self) -> u32 {
        self.releasing
    }

    pub(super) fn warmth(&self) -> &Warmth<P> {
        &self.warmth
    }

    /// See [`Warmth::sample`].
    pub(super) fn sample(
        &mut self,
        class: usize,
        eligible: impl Fn(HomeId) -> bool,
    ) -> Option<(u64, HomeId)> {
        self.warmth.sample(class, eligible)
    }

    /// Fibonacci hashing spreads runs of buckets evenly.
    fn head_of(&self, bucket: Bucket) -> usize {
        let hash = bucket.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        (hash.wrapping_mul(self.heads.len() as u64) >> 32) as usize
    }

    fn chain(&self, bucket: Bucket) -> impl Iterator<Item = SlotId> + '_ {
        let first = self.heads.at(self.head_of(bucket)).get();
        core::iter::successors(first, |&slot| self.slots.get(slot)?.next.get())
    }

    pub(super) fn find(&self, bucket: Bucket) -> Option<SlotId> {
        self.chain(bucket)
            .find(|&slot| self.slots.get(slot).is_some_and(|s| s.bucket == bucket))
    }

    /// Takes the next free slot along the disk, so that promotions in a row lie together.
    pub(super) fn reserve(&mut self) -> Option<SlotId> {
        let slot = self.free.next_around(self.last_reserved)?;
        self.reserve_this(slot);
        Some(slot)
    }

    pub(super) fn reserve_this(&mut self, slot: SlotId) {
        self.free.remove(slot);
        self.slots.edit(slot, |s| s.role = Role::Reserved);
        self.last_reserved = slot;
    }

    /// Frees a slot that nothing names, in memory or on the disk.
    pub(super) fn set_free(&mut self, slot: SlotId) {
        self.slots.set(slot, Slot::default());
        self.free.insert(slot);
    }

    /// Frees a slot that a promotion has reserved and not used.
    pub(super) fn unreserve(&mut self, slot: SlotId, wake: &mut impl Wake) {
        self.set_free(slot);
        wake.wake_waiting();
    }

    /// Puts a bucket that is not in the cache in a slot.
    pub(super) fn promote(&mut self, slot: SlotId, bucket: Bucket, change: Change) {
        self.insert(slot, bucket);
        self.note_change(slot, change);
    }

    /// Sets a slot's entry alone, from the journal. Within a transaction a bucket may be in two
    /// slots for a while, so [`SlotMap::index`] follows when all are applied.
    pub(super) fn replay(&mut self, slot: SlotId, bucket: Option<Bucket>) -> Option<()> {
        let entry = self.slots.get_mut(slot)?;
        match bucket {
            Some(bucket) => (entry.role, entry.bucket) = (Role::Live, bucket),
            None => entry.role = Role::Free,
        }
        Some(())
    }

    /// Enters a replayed slot in the index or among the free. False if its bucket has another.
    pub(super) fn index(&mut self, slot: SlotId) -> bool {
        let entry = self.slots.at(slot);
        if entry.role != Role::Live {
            self.set_free(slot);
        } else if self.find(entry.bucket).is_none() {
            self.insert(slot, entry.bucket);
        } else {
            return false;
        }
        true
    }

    /// Takes in a promotion that recovery has found beyond the journal. If the bucket has an older
    /// slot, it had left that since.
    pub(super) fn adopt(&mut self, slot: SlotId, bucket: Bucket) {
        if let Some(older) = self.find(bucket) {
            self.remove(older);
            self.set_free(older);
        }
        self.insert(slot, bucket);
    }

    fn insert(&mut self, slot: SlotId, bucket: Bucket) {
        let head = self.head_of(bucket);
        let entry = Slot {
            bucket,
            next: self.heads.at(head),
            written_at: self.warmth.add(self.shape.home_of(bucket)),
            role: Role::Live,
            ..Slot::default()
        };
        self.slots.set(slot, entry);
        self.heads.set(head, Some(slot).into());
        self.live.insert(slot);
    }

    /// Takes a live slot's bucket out of the cache. The caller gives the slot its next role.
    fn remove(&mut self, slot: SlotId) {
        let entry = self.slots.at(slot);
        let before = self
            .chain(entry.bucket)
            .take_while(|&other| other != slot)
            .last();
        match before {
            Some(before) => self.slots.edit(before, |s| s.next = entry.next),
            None => self.heads.set(self.head_of(entry.bucket), entry.next),
        }
        self.live.remove(slot);
        self.warmth
            .remove(self.shape.home_of(entry.bucket), entry.written_at);
    }

    /// Has a slot written in the open transaction.
    pub(super) fn note_change(&mut self, slot: SlotId, change: Change) {
        self.changed.insert(slot);
        self.slots.edit(slot, |s| s.stamp = change.stamp());
    }

    /// Takes a live slot's bucket out of the cache. The slot is freed after the next commit.
    pub(super) fn retire(&mut self, slot: SlotId, _: Change) {
        self.remove(slot);
        self.slots.edit(slot, |s| s.role = Role::Retired);
        self.changed.insert(slot);
        self.releasing = self.releasing.saturating_add(1);
    }

    /// Has every live slot written again, for a checkpoint.
    pub(super) fn mark_all_changed(&mut self) {
        self.changed.extend(&self.live);
    }

    /// Notes that a slot is in the transaction that is being written.
    pub(super) fn mark_encoded(&mut self, slot: SlotId) {
        if self.slots.at(slot).role == Role::Retired {
            self.committing.insert(slot);
        }
        self.changed.remove(slot);
    }

    /// Notes that the merge of its home has copied a slot.
    pub(super) fn mark_destaged(&mut self, slot: SlotId) {
        self.slots.edit(slot, |s| s.destaged = true);
    }

    /// Lets go of the first slot from `from` on that the transaction just written has retired.
    pub(super) fn release_next(&mut self, from: SlotId) -> Option<SlotId> {
        let slot = self.committing.next(from)?;
        self.committing.remove(slot);
        self.slots.edit(slot, |s| s.role = Role::Draining);
        self.free_if_drained(slot);
        Some(slot)
    }

    fn free_if_drained(&mut self, slot: SlotId) -> bool {
        let entry = self.slots.at(slot);
        let drained = entry.role == Role::Draining && entry.readers == 0 && entry.writers == 0;
        if drained {
            self.set_free(slot);
            self.releasing = self.releasing.saturating_sub(1);
        }
        drained
    }

    pub(super) fn pin_read(&mut self, slot: SlotId) {
        self.slots
            .edit(slot, |s| s.readers = s.readers.saturating_add(1));
    }

    pub(super) fn pin_write(&mut self, slot: SlotId) {
        let entry = self.slots.at(slot);
        let now = self
            .warmth
            .touch(self.shape.home_of(entry.bucket), entry.written_at);
        self.slots.edit(slot, |s| {
            s.writers = s.writers.saturating_add(1);
            s.written_at = now;
        });
    }

    /// Ends a request to a slot, which has `written` it or only read it.
    pub(super) fn unpin(&mut self, slot: SlotId, written: bool, wake: &mut impl Wake) {
        self.slots.edit(slot, |s| {
            let count = if written {
                &mut s.writers
            } else {
                &mut s.readers
            };
            if *count != u16::MAX {
                *count = count.saturating_sub(1);
            }
            s.destaged &= !written;
        });
        if self.free_if_drained(slot) {
            wake.wake_waiting();
        }
    }
}
