// SPDX-License-Identifier: GPL-2.0

//! The pools of zones and of segments: which are free, busy, active or waiting to be reset.
//!
//! These are plain structs that do no I/O. They keep three rules of order:
//!
//! - A zone that leaves the maps is not reset until the transaction that says so is durable.
//! - Nor is it reset while a read of it is in flight.
//! - No more zones are open or active than the drive allows.

mod pool;
mod segments;
#[cfg(test)]
mod tests;

pub use pool::ZoneRole;
pub(crate) use pool::{Opening, Pool};
pub(crate) use segments::SegmentPool;
