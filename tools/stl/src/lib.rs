// SPDX-License-Identifier: GPL-2.0

//! The engine of dm-smr-stl, from the same source files as the kernel module's.

#![no_std]
#![warn(missing_docs, unreachable_pub)]

extern crate alloc;

pub mod hosted;
#[path = "../../../drivers/md/dm-smr-stl/stl/mod.rs"]
mod stl;

pub use crc32c::crc32c;
pub use stl::*;
