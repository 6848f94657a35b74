// SPDX-License-Identifier: GPL-2.0

//! The commit state: how far the journal on the disk is behind the maps in memory.

use crate::stl::base::Uuid;
use crate::stl::format::block::Epoch;
use crate::stl::platform::{Task, Wake};
use core::marker::PhantomData;

/// Where the journal's next block goes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Position {
    pub(crate) uuid: Uuid,
    /// Of generation 0 on a disk that has no journal yet.
    pub(crate) epoch: Epoch,
    pub(crate) index: u32,
}

/// The low bits of a transaction's number. An old stamp may be taken for a new one, which errs on
/// the safe side.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stamp(u16);

/// Proof that no transaction is being encoded, so that the maps may change.
///
/// Only a background task begins a transaction, so the proof holds until its holder next awaits. It
/// is not `Send`: a task that kept it any longer would not compile for the kernel.
#[derive(Clone, Copy)]
pub(crate) struct Thawed(PhantomData<*const ()>);

impl Thawed {
    /// For a volume that is starting, which has no committer yet.
    pub(crate) fn at_start() -> Self {
        Self(PhantomData)
    }
}

/// What makes a change durable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// Only a commit does.
    Commit,
    /// A flush of the disk does, since recovery finds the change beside its data.
    Flush,
}

/// Proof that a change is in the open transaction. Every map asks for one before it changes. Like
/// [`Thawed`], it cannot be kept over an await.
#[derive(Clone, Copy)]
pub(crate) struct Change(Stamp, PhantomData<*const ()>);

impl Change {
    pub(crate) fn stamp(self) -> Stamp {
        self.0
    }
}

/// Transactions are numbered from 1 at each start.
pub(crate) struct CommitState {
    position: Position,
    /// The transaction that a change made now will be in.
    open: u64,
    durable: u64,
    wanted: u64,
    /// The open transaction has changes.
    dirty: bool,
    /// Some of them need [`Durability::Commit`].
    needs_commit: bool,
    /// The maps are being encoded, and must not change.
    frozen: bool,
}

impl CommitState {
    pub(crate) fn new(uuid: Uuid) -> Self {
        Self {
            position: Position {
                uuid,
                ..Position::default()
            },
            open: 1,
            durable: 0,
            wanted: 0,
            dirty: false,
            needs_commit: false,
            frozen: false,
        }
    }

    pub(crate) fn uuid(&self) -> Uuid {
        self.position.uuid
    }

    pub(crate) fn position(&self) -> Position {
        self.position
    }

    /// Has the journal go on where replay found its end.
    pub(crate) fn resume_at(&mut self, position: Position) {
        self.position = position;
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.dirty
    }

    /// Whether a flush of the disk alone would leave some change out.
    pub(crate) fn needs_commit(&self) -> bool {
        self.needs_commit
    }

    /// The transaction that a change made now will be in.
    pub(crate) fn open(&self) -> u64 {
        self.open
    }

    /// The last transaction that has any changes.
    pub(crate) fn latest(&self) -> u64 {
        self.open.saturating_sub((!self.dirty).into())
    }

    pub(crate) fn is_durable(&self, transaction: u64) -> bool {
        transaction <= self.durable
    }

    /// Whether a task waits for a transaction that is not yet durable.
    pub(crate) fn is_wanted(&self) -> bool {
        !self.is_durable(self.wanted)
    }

    /// The stamp of the open transaction.
    pub(crate) fn stamp(&self) -> Stamp {
        Stamp(self.open as u16)
    }

    /// Whether a change with this stamp is known to be durable.
    pub(crate) fn is_settled(&self, stamp: Stamp) -> bool {
        let age = self.stamp().0.wrapping_sub(stamp.0);
        self.is_durable(self.open.saturating_sub(age.into()))
    }

    /// `None` while the maps are being encoded.
    pub(crate) fn thawed(&self) -> Option<Thawed> {
        (!self.frozen).then_some(Thawed(PhantomData))
    }

    /// Enters a change in the open transaction.
    pub(crate) fn record(&mut self, _: Thawed, durability: Durability) -> Change {
        self.dirty = true;
        self.needs_commit |= durability == Durability::Commit;
        Change(self.stamp(), PhantomData)
    }

    /// For what a start recovers, which the checkpoint of that start will hold anyway.
    pub(crate) fn change_at_start(&self) -> Change {
        Change(self.stamp(), PhantomData)
    }

    /// Has the next flush write a transaction, even if no map changes.
    pub(crate) fn require_commit(&mut self) {
        (self.dirty, self.needs_commit) = (true, true);
    }

    /// Forgets the changes that a read-only start made in memory, which are never to be written.
    pub(crate) fn disown_changes(&mut self) {
        (self.dirty, self.needs_commit) = (false, false);
    }

    /// Asks for every change so far to be made durable. Returns the transaction that will do it.
    pub(crate) fn want(&mut self, wake: &mut impl Wake) -> u64 {
        let latest = self.latest();
        if latest > self.wanted.max(self.durable) {
            wake.wake(Task::COMMITTER);
        }
        self.wanted = self.wanted.max(latest);
        latest
    }

    /// Closes the open transaction, and bars changes while it is encoded.
    pub(crate) fn freeze(&mut self) {
        self.open = self.open.wrapping_add(1);
        (self.dirty, self.needs_commit, self.frozen) = (false, false, true);
    }

    /// Lets the maps change again.
    pub(crate) fn thaw(&mut self, wake: &mut impl Wake) {
        self.frozen = false;
        wake.wake_waiting();
    }

    /// Notes that the closed transaction is durable, and that the journal goes on at `position`.
    pub(crate) fn finish(&mut self, position: Position) -> Durable {
        (self.position, self.durable) = (position, self.open.wrapping_sub(1));
        Durable(())
    }
}

/// A durable transaction, of which the waiting tasks have yet to hear.
#[must_use]
pub(crate) struct Durable(());

impl Durable {
    /// Wakes them, once all that the transaction freed has been released.
    pub(crate) fn announce(self, wake: &mut impl Wake) {
        wake.wake_waiting();
    }
}
