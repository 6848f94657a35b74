// SPDX-License-Identifier: GPL-2.0

//! The log, which keeps the maps.
//!
//! A *transaction* holds every entry that has changed since the one before, as of one instant, and
//! counts only if all its blocks are there. A *checkpoint* is a transaction that holds every entry.
//! The log has two halves. Each starts with a checkpoint and is filled in order; when one is full,
//! a checkpoint starts the other. Every block is written to two mirrors.

mod commit;
mod medium;
mod reader;
mod replay;

use super::format::block::Epoch;
use super::format::Uuid;

/// Where the next block goes.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    pub(super) uuid: Uuid,
    /// Of generation 0 on a disk that has no log yet.
    pub(super) epoch: Epoch,
    pub(super) index: u32,
}

/// How far the disk is behind the maps in memory. Transactions are numbered from each start.
pub(super) struct Ledger {
    pub(super) position: Position,
    /// The transaction that a change made now will be in.
    open: u64,
    durable: u64,
    wanted: u64,
    /// The open transaction has changes.
    dirty: bool,
    /// Some of them are such that only a commit can make them durable.
    needs_commit: bool,
    /// The maps are being encoded, and must not change.
    frozen: bool,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            position: Position::default(),
            open: 1,
            durable: 0,
            wanted: 0,
            dirty: false,
            needs_commit: false,
            frozen: false,
        }
    }
}

impl Ledger {
    pub(super) fn frozen(&self) -> bool {
        self.frozen
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.dirty
    }

    pub(super) fn open(&self) -> u64 {
        self.open
    }

    /// The last transaction that has any changes.
    pub(super) fn latest(&self) -> u64 {
        self.open.saturating_sub((!self.dirty).into())
    }

    pub(super) fn is_durable(&self, transaction: u64) -> bool {
        transaction <= self.durable
    }

    /// Notes a change that the next flush must commit.
    pub(super) fn change(&mut self) {
        self.dirty = true;
        self.needs_commit = true;
    }

    /// Notes a change that the layout can also recover by itself.
    pub(super) fn change_recoverably(&mut self) {
        self.dirty = true;
    }

    /// Forgets the changes that a read-only start made in memory, which are never to be written.
    pub(super) fn disown_changes(&mut self) {
        (self.dirty, self.needs_commit) = (false, false);
    }

    /// Returns whether that is news.
    pub(super) fn want(&mut self, transaction: u64) -> bool {
        let news = transaction > self.wanted.max(self.durable);
        self.wanted = self.wanted.max(transaction);
        news
    }

    /// The open transaction, in short.
    pub(super) fn stamp(&self) -> Stamp {
        Stamp(self.open as u16)
    }

    /// Whether a change with this stamp is known to be durable.
    pub(super) fn is_settled(&self, stamp: Stamp) -> bool {
        let age = self.stamp().0.wrapping_sub(stamp.0);
        self.is_durable(self.open.saturating_sub(age.into()))
    }
}

/// The low bits of a transaction's number. An old stamp may be taken for a new one, which errs on
/// the safe side.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Stamp(u16);
