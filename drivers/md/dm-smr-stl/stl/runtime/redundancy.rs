// SPDX-License-Identifier: GPL-2.0

//! What it takes to go on with a bad copy of the metadata, and to write it anew.
//!
//! Which copies are bad is in the core's `findings`.

use crate::stl::base::{Memory, NoMemory};
use crate::stl::format::floor::Floor;
use crate::stl::format::superblock::Superblock;

/// The least time between two checkpoints that are written to mend a mirror. Each doubles it.
const FIRST_DELAY_MS: u64 = 10_000;
const LAST_DELAY_MS: u64 = 3_600_000;

pub(crate) struct Redundancy<M: Memory> {
    /// The superblock, once there is one. It is too large for the stack that the state is made on.
    superblock: M::Array<Option<Superblock>>,
    /// What each superblock beside the journal is written with.
    pub(crate) floor: Floor,
    /// The mirrors that lack a block of the transaction being written. In sequential zones, they
    /// then lack the rest of the epoch.
    pub(crate) missed: [bool; 2],
    /// The next transaction is a checkpoint, though its half is not full.
    mending: bool,
    mend_after_ms: u64,
    delay_ms: u64,
}

impl<M: Memory> Redundancy<M> {
    pub(super) fn new(memory: &M) -> Result<Self, NoMemory> {
        Ok(Self {
            superblock: memory.array(1)?,
            floor: Floor::default(),
            missed: [false; 2],
            mending: false,
            mend_after_ms: 0,
            delay_ms: FIRST_DELAY_MS,
        })
    }

    /// Begins a start.
    pub(super) fn clear(&mut self) {
        self.superblock.fill(None);
        (self.floor, self.missed, self.mending) = Default::default();
        (self.mend_after_ms, self.delay_ms) = (0, FIRST_DELAY_MS);
    }

    pub(crate) fn superblock(&self) -> Option<&Superblock> {
        self.superblock.first()?.as_ref()
    }

    #[inline(never)]
    pub(crate) fn set_superblock(&mut self, superblock: &Superblock) {
        if let Some(place) = self.superblock.first_mut() {
            *place = Some(*superblock);
        }
    }

    /// Whether the last attempt to mend a mirror is long enough ago for another.
    pub(crate) fn may_mend(&self, now_ms: u64) -> bool {
        now_ms >= self.mend_after_ms
    }

    /// Makes the next transaction a checkpoint.
    pub(crate) fn begin_mending(&mut self, now_ms: u64) {
        (self.mending, self.mend_after_ms) = (true, now_ms.saturating_add(self.delay_ms));
        self.delay_ms = self.delay_ms.saturating_mul(2).min(LAST_DELAY_MS);
    }

    pub(crate) fn is_mending(&self) -> bool {
        self.mending
    }

    /// Notes a checkpoint. One that was due anyway may have gone to the half that has the bad
    /// sector, so it may be followed by another at once.
    pub(crate) fn end_checkpoint(&mut self) {
        if !core::mem::take(&mut self.mending) {
            self.mend_after_ms = 0;
        }
    }
}
