// SPDX-License-Identifier: GPL-2.0

//! Garbage collection: the cleaner, idle work, merges into the homes, and resets of dead zones.
//!
//! Nothing is locked while data is copied. The rules of order:
//!
//! - The layout marks each unit as it is copied, and any write to the unit takes the mark off. Only
//!   units that are still marked at the end leave the cache.
//! - The zone map changes and those units leave in one transaction. Until that is durable the old
//!   zone and the cache stay as they are, so a crash loses only the effort.
//! - Whoever has the cleaning buffer is the only one to merge.

mod cleaner;
mod copy;
mod faults;
mod fronts;
mod idle;
mod merge;
mod reclaimer;
mod salvage;

pub(crate) use cleaner::{awaits_idleness, borrow_buffer, drain, return_buffer, run_cleaner};
pub(crate) use copy::{Copier, CopyError, Patch};
pub(crate) use faults::{note_cleaning, stall};
pub(crate) use fronts::{ask_to_close_front, keep_fronts_free, may_open_front};
pub(crate) use idle::is_interrupted;
pub(crate) use merge::{merge_home, rewrite_damaged, write_through};
pub(crate) use reclaimer::run_reclaimer;
pub(crate) use salvage::{fetch_or_salvage, salvage};
