// SPDX-License-Identifier: GPL-2.0

//! The maps from the volume to the disk that layouts share: homes, fronts, blocks, and the runs
//! that are discarded or lost.
//!
//! These are plain structs that do no I/O. They keep two rules of order:
//!
//! - A map changes only after the data that it will point at has been written.
//! - A map changes only with a [`Change`] in hand. That enters the change in the open transaction,
//!   and cannot be had while a transaction is being encoded.

mod blocks;
mod commits;
mod discarded;
mod fronts;
mod homes;
mod lookup;
mod lost;
mod mapping;
mod record;
mod shadow;
#[cfg(test)]
mod tests;

pub(crate) use blocks::BlockMap;
pub(crate) use commits::{Change, CommitState, Durability, Position, Stamp, Thawed};
pub(crate) use discarded::Discarded;
pub(crate) use fronts::Front;
pub(crate) use homes::Homes;
pub use lookup::{Hit, Lookup, Run};
pub(crate) use lost::LostList;
pub(crate) use mapping::{Home, Pieces, ZoneMapping};
pub(crate) use shadow::ShadowState;
