// SPDX-License-Identifier: GPL-2.0

//! The engine as its platform sees it: start, stop, status, and the fast path.
//!
//! This is the one folder that knows every layout. The rules of order:
//!
//! - A start writes nothing until it has read all the metadata and found it sound.
//! - The committer is the last task to end, so a clean stop holds every completed write.
//! - The fast path neither waits nor allocates, and changes no map.

mod admin;
mod engine;
mod layouts;
mod monitor;
mod open;
mod route;
mod scrubber;
mod status;
mod superblocks;

pub use engine::Engine;
pub use layouts::{check_built, AnyLayout, MakeState};
pub use status::Status;
