// SPDX-License-Identifier: GPL-2.0

//! An emulated SMR drive, and the engine of dm-smr-stl running on it.

#![warn(missing_docs, unreachable_pub)]

pub mod bench;
pub mod drive;
pub mod oracle;
#[cfg(feature = "replay")]
pub mod plot;
#[cfg(feature = "replay")]
pub mod replay;
#[cfg(feature = "serve")]
pub mod serve;
pub mod testbed;
pub mod timing;
pub mod torture;

/// Parses a size on the command line, into sectors.
pub fn parse_size(word: &str) -> Result<u64, String> {
    let size = stl::config::parse_size("size", word);
    size.map(|size| size.0).map_err(|error| error.to_string())
}
