// SPDX-License-Identifier: GPL-2.0

//! The layouts: where a write goes when it cannot go to its home's write pointer.
//!
//! The homes, the pools, the journal, merging, pacing, discards and the order of requests are the
//! shared code's. A layout adds a cache in front of the homes, and the policy for cleaning it. Some
//! keep all of their data themselves, and leave the homes empty. Each fulfils the traits of
//! [`Layout`].
//!
//! Every layout keeps the same rules of order:
//!
//! - Its map points at data only once that is written.
//! - What it gives up is not written again until the transaction that says so is durable, and the
//!   reads that were routed there have ended.
//! - A change that recovery cannot find beside its data is recorded as needing a commit.

mod adaptive;
mod eregion;
mod mucache;
mod sblock;
#[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
mod shingled;

pub use crate::stl::map::{Hit, Lookup, Run};
pub use crate::stl::plan::SlotCost;
pub use crate::stl::runtime::{
    Appending, Cleanable, Journaled, Layout, Merging, Recoverable, Routing, Space, Storing, Usage,
};
pub use adaptive::Adaptive;
pub use eregion::ERegion;
pub use mucache::MuCache;
pub use sblock::SBlock;
#[cfg(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)]
pub use shingled::{Caveat, StrictAppend, VGuard};
