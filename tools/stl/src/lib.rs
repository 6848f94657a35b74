// SPDX-License-Identifier: GPL-2.0

//! The engine of dm-smr-stl, from the same source files as the kernel module's.

#![cfg_attr(not(test), no_std)]
#![warn(missing_docs, unreachable_pub)]
#![allow(async_fn_in_trait)]

extern crate alloc;

pub mod hosted;
pub mod platform;
pub mod rescue;
#[path = "../../../drivers/md/dm-smr-stl/stl/mod.rs"]
#[allow(unreachable_pub, unused_imports)] // Two of its names are hidden by the ones above.
mod stl;

pub use crc32c::crc32c;
pub use platform::Platform;
pub use stl::*;

#[cfg(test)]
mod testing;
