// SPDX-License-Identifier: GPL-2.0

//! Tests of what the engine is given to read: table lines, mutated disks and old formats.
//!
//! All of it is test code: it panics where something does not hold.

#![warn(missing_docs, unreachable_pub)]

pub mod fuzz;
pub mod image;
pub mod machine;
pub mod sample;
pub mod volume;
