// SPDX-License-Identifier: GPL-2.0

//! Keeps two volumes off one disk.
//!
//! Device-mapper opens every disk under one holder, so the block layer does not. The tables of one
//! mapped device may share a disk, as they must for a reload: only one of them runs at a time.

use super::c;
use super::table::Table;
use kernel::prelude::*;

/// A table's use of a disk. The addresses are only compared.
#[derive(Clone, Copy, PartialEq, Eq)]
struct User {
    disk: c::dev_t,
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

/// # Safety
///
/// It is called once, before any [`Exclusive`] is made.
pub(super) unsafe fn init() {
    // SAFETY: by the caller's promise.
    unsafe { USERS.init() };
}

/// An entry of the list, until it is dropped.
pub(super) struct Exclusive(User);

impl Exclusive {
    pub(super) fn new(disk: c::dev_t, table: Table) -> Result<Self> {
        let (mapped_device, table) = table.identity();
        let mut users = USERS.lock();
        let rival = |other: &User| {
            other.disk == disk && (other.mapped_device != mapped_device || other.table == table)
        };
        let mut nodes = core::iter::successors(users.as_deref(), |node| node.next.as_deref());
        if nodes.any(|node| rival(&node.user)) {
            return Err(EBUSY);
        }
        let user = User {
            disk,
            mapped_device,
            table,
        };
        let mut node = KBox::new(Node { user, next: None }, GFP_KERNEL)?;
        node.next = users.take();
        *users = Some(node);
        Ok(Self(user))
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
