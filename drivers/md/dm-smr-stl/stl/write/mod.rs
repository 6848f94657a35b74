// SPDX-License-Identifier: GPL-2.0

//! The requests that the fast path defers: workers, appends to the homes, discards and admission.
//!
//! The rules of order:
//!
//! - A worker claims a request's sectors as it takes it, and waits for earlier claims on them.
//! - A write goes to its home's write pointer if it can, and to the layout if not. A map follows
//!   only once the data has been written.
//! - A request with FUA completes only after a flush that began when its data had been written.

mod admission;
mod append;
mod discard;
mod gather;
mod heal;
mod lock;
mod points;
mod tasks;
mod worker;

pub(crate) use admission::{admit, await_room};
pub(crate) use append::may_append;
pub(crate) use gather::{await_stored, run_gatherer, store_for_stop};
pub(crate) use lock::{await_readers, lock, unlock};
pub(crate) use tasks::{run_reader, run_sorter};
pub(crate) use worker::run_worker;
