// SPDX-License-Identifier: GPL-2.0

//! Units, ids, tables, errors and events: the vocabulary of every other folder.
//!
//! Nothing here waits or does I/O, and nothing can panic. Arithmetic saturates, and an index beyond
//! the end of a table reads as the default value, so that no number from a disk needs trusting.

mod counters;
mod error;
mod event;
pub(crate) mod heap;
mod memory;
mod packed;
mod stack;
mod tables;
pub mod units;
mod uuid;

pub use counters::Counters;
pub(crate) use error::Value;
pub use error::{DrainError, Error, IoError, IoResult, PartnerError, Whereabouts};
pub use event::{Event, Failure, Health};
pub use memory::{Memory, NoMemory};
pub(crate) use packed::{bits_for, Field, Packed};
pub(crate) use stack::{await_in_place, make_in};
pub(crate) use tables::{successor, Link, Set, Table};
pub use units::*;
pub use uuid::Uuid;
