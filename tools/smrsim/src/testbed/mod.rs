// SPDX-License-Identifier: GPL-2.0

//! The engine's test bed: a computer and its drives, on which a seed decides the order of everything.
//!
//! Time is modelled. Each *step* is one poll of a task, one call of the fast path, or one move of a
//! command through the drive. A task is polled only when the engine or its own I/O has woken it, so
//! a lost wake-up is a hang. On a hostile schedule, steps that the kernel would run on other CPUs
//! also run inside a poll, between two holds of the engine's lock.

mod agenda;
mod machine;
mod payload;
mod platform;
mod tool;
mod volume;

pub use agenda::Schedule;
pub use machine::{Halt, Machine};
pub use payload::{stamp, unstamp, RequestId, BLANK};
pub use platform::SeededPlatform;
pub use tool::Tool;
pub use volume::{Completion, Volume};
