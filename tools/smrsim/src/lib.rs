// SPDX-License-Identifier: GPL-2.0

//! An emulated SMR drive, and the engine of dm-smr-stl running on it.

#![warn(missing_docs, unreachable_pub)]

pub mod bench;
pub mod drive;
pub mod host;
pub mod oracle;
#[cfg(feature = "replay")]
pub mod plot;
#[cfg(feature = "replay")]
pub mod replay;
#[cfg(feature = "serve")]
pub mod serve;
pub mod torture;
