// SPDX-License-Identifier: GPL-2.0

//! The layouts for *write-anywhere* disks, where a write destroys the tracks downstream of it.
//!
//! They keep all data in a block map and leave the homes empty. One task writes at a time, under
//! the write lock, since each write must know what lies around it.

mod blocks;
mod vguard;

pub use blocks::{Caveat, StrictAppend};
pub use vguard::VGuard;
