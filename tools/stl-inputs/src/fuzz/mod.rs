// SPDX-License-Identifier: GPL-2.0

//! The bodies of the fuzz targets, which the seeded property tests run too.
//!
//! Each takes any bytes, panics if a property does not hold, and returns whether the engine
//! accepted what was made of them.

mod decoders;
mod mutation;
mod start;
mod table_line;

pub use decoders::{bucket_header, log_block, superblock};
pub use start::start;
pub use table_line::table_line;
