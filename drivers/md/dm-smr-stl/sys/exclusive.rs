// SPDX-License-Identifier: GPL-2.0

//! Keeps two mapped devices off one disk, and off one volume.
//!
//! Device-mapper opens every disk under one holder, so the block layer does not. Nor can it tell
//! that two devices are paths to one disk; only the volume's UUID shows that. The tables of one
//! mapped device may share both, as they must for a reload: only one of them runs at a time.

use super::c;
use super::table::Table;
use kernel::prelude::*;

/// What a table has to itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Subject {
    Device(c::dev_t),
    Volume([u8; 16]),
}

/// A table's use of a subject. The addresses are only compared.
#[derive(Clone, Copy, PartialEq, Eq)]
struct User {
    subject: Subject,
    mapped_device: usize,
    table: usize,
}

type List = Option<KBox<Node>>;

struct Node {
    user: User,
    next: List,
}

kernel::sync::global_lock! {
    // SAFETY: `dm::Registration` initialises it before any table can be loaded.
    unsafe(uninit) static USERS: Mutex<List> = None;
}

kernel::sync::global_lock! {
    // SAFETY: as for `USERS`.
    unsafe(uninit) static FORMATTING: Mutex<()> = ();
}

/// # Safety
///
/// It is called once, before anything else here.
pub(super) unsafe fn init() {
    // SAFETY: by the caller's promise.
    unsafe {
        USERS.init();
        FORMATTING.init();
    }
}

/// Runs `start` for a disk that may be blank, while no other table does. Two paths to a blank disk
/// would otherwise both format it, each with a UUID of its own.
pub(crate) fn while_formatting<R>(start: impl FnOnce() -> R) -> R {
    let _guard = FORMATTING.lock();
    start()
}

/// An entry of the list, until it is dropped.
pub(crate) struct Exclusive(User);

impl Exclusive {
    /// Fails with `EBUSY` if another mapped device, or another line of this table, has the subject.
    pub(crate) fn new(subject: Subject, table: Table) -> Result<Self> {
        let (mapped_device, table) = table.identity();
        let mut users = USERS.lock();
        let rival = |other: &User| {
            other.subject == subject
                && (other.mapped_device != mapped_device || other.table == table)
        };
        let mut nodes = core::iter::successors(users.as_deref(), |node| node.next.as_deref());
        if nodes.any(|node| rival(&node.user)) {
            return Err(EBUSY);
        }
        let user = User {
            subject,
            mapped_device,
            table,
        };
        let mut node = KBox::new(Node { user, next: None }, GFP_KERNEL)?;
        node.next = users.take();
        *users = Some(node);
        Ok(Self(user))
    }

    pub(crate) fn subject(&self) -> Subject {
        self.0.subject
    }
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        let mut users = USERS.lock();
        let mut rest = users.take();
        while let Some(mut node) = rest {
            rest = node.next.take();
            if node.user != self.0 {
                node.next = users.take();
                *users = Some(node);
            }
        }
    }
}
