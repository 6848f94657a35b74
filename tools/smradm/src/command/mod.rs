// SPDX-License-Identifier: GPL-2.0

//! The commands.

pub mod cache;
pub mod check;
pub mod drain;
pub mod export;
pub mod format;
pub mod info;
pub mod list;
pub mod probe;
mod rebuild;
pub mod relabel;
pub mod scrub;
pub mod start;
pub mod status;
pub mod stop;
pub mod wait;
