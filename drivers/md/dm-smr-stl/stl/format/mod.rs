// SPDX-License-Identifier: GPL-2.0

//! Encoders and decoders of the on-disk format, as `smr-stl-format.rst` describes it.
//!
//! They work on bytes in memory. A decoder checks the checksum and the syntax, and trusts nothing;
//! whether a value makes sense for this volume is for its caller to check.

pub mod block;
pub mod codec;
pub mod entries;
pub mod entry_list;
pub mod floor;
pub mod header;
pub mod manifest;
pub mod record;
pub mod signature;
pub mod superblock;

pub use crate::stl::base::{Uuid, BLOCK};
