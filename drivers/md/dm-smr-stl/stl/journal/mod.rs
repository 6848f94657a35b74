// SPDX-License-Identifier: GPL-2.0

//! The journal, which keeps the maps on the disk.
//!
//! A *transaction* holds every entry that has changed since the one before, as of one instant, and
//! counts only if all its blocks are there. A *checkpoint* is a transaction that holds every entry.
//! The journal has two halves. Each starts with a checkpoint and is filled in order; when one is
//! full, a checkpoint starts the other. Every block is written to two mirrors.
//!
//! A map changes only after the data that it points at has been written. So the order of a commit
//! is:
//!
//! 1. Encode the maps, which are frozen meanwhile.
//! 2. Flush, which makes that data durable.
//! 3. Write the transaction's last block.
//! 4. Flush again.
//! 5. Only then release what the transaction freed.
//!
//! A block need reach only one mirror. The other is then *bad* until a checkpoint has been written
//! whole to both. It holds a journal that merely seems to end early, so before step 5 the
//! superblocks are given a *floor*: replay refuses a journal that ends below that.

mod commit;
mod committer;
mod medium;
mod mirrors;
mod reader;
mod replay;
mod scrub;
mod shadow;
mod superblocks;

pub(crate) use commit::commit;
pub(crate) use committer::run_committer;
pub(crate) use mirrors::{mend_checkpoint, whole_mirrors};
pub(crate) use replay::{apply, replay, salvage};
pub use shadow::GENERATION_STEP as SHADOW_GENERATION_STEP;
pub(crate) use superblocks::{copies_on, rewrite_superblock, write_superblock, Written};
