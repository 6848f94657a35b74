// SPDX-License-Identifier: GPL-2.0

//! What tasks hold across their I/O: a lock that is granted in order, and things on loan.

use crate::stl::platform::Wake;

/// A place in the queue for a [`TicketLock`].
#[derive(Clone, Copy)]
pub(crate) struct Ticket(u64);

/// A lock that tasks get in the order in which they asked.
///
/// A ticket is never given back. A task gives up its wait only when the volume halts, and then
/// every later one does too.
#[derive(Clone, Copy, Default)]
pub(crate) struct TicketLock {
    issued: u64,
    serving: u64,
}

impl TicketLock {
    /// Joins the queue.
    pub(crate) fn ask(&mut self) -> Ticket {
        let ticket = Ticket(self.issued);
        self.issued = self.issued.wrapping_add(1);
        ticket
    }

    /// Whether the task with this ticket has the lock.
    pub(crate) fn is_granted(&self, ticket: Ticket) -> bool {
        self.serving == ticket.0
    }

    /// Whether any task has the lock, or waits for it.
    pub(crate) fn is_taken(&self) -> bool {
        self.issued != self.serving
    }

    pub(crate) fn release(&mut self, wake: &mut impl Wake) {
        self.serving = self.serving.wrapping_add(1);
        wake.wake_waiting();
    }
}

/// Something that one task at a time borrows, while the others wait for it.
pub(crate) struct Loan<T>(Option<T>);

impl<T> Loan<T> {
    /// With `None`, there is never anything to borrow.
    pub(crate) fn new(item: Option<T>) -> Self {
        Self(item)
    }

    pub(crate) fn is_available(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn borrow(&mut self) -> Option<T> {
        self.0.take()
    }

    pub(crate) fn give_back(&mut self, item: T, wake: &mut impl Wake) {
        self.0 = Some(item);
        wake.wake_waiting();
    }
}
