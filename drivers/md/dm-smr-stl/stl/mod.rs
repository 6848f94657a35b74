// SPDX-License-Identifier: GPL-2.0

//! The shingled translation layer: everything that can lose data.
//!
//! The kernel module and the user-space tools compile these same files. They use `core` alone,
//! and reach the world through [`Platform`] and a function `crate::crc32c`.
//!
//! A volume's life is [`probe`], [`Engine::new`], then any number of rounds of [`Engine::open`],
//! [`Engine::run`] for each of [`Task::background`], and [`Engine::stop`]. While it runs, each
//! request is offered to [`Engine::map`], and given to [`Engine::submit`] if that defers it.

#![forbid(unsafe_code)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]
// Each host names its platform's concrete type, so it sees whether the futures are `Send`.
#![allow(async_fn_in_trait)]

mod admin;
mod append;
mod backlog;
mod claims;
mod cleaner;
pub mod config;
mod copy;
mod discard;
mod discarded;
mod disk;
mod engine;
mod error;
mod fixed_zones;
pub mod format;
mod fronts;
mod ground;
mod heap;
mod homes;
mod intake;
mod layers;
pub mod layout;
mod log;
mod merge;
mod monitor;
mod open;
mod pacing;
mod packed;
mod places;
pub mod plan;
pub mod platform;
mod probe;
mod queues;
mod region;
mod runs;
mod state;
mod status;
mod stuck;
mod superblocks;
mod tables;
mod task;
mod tips;
mod turn;
pub mod units;
mod urgency;
mod worker;
mod zone_io;
mod zones;

pub use admin::{Findings, ZoneRole};
pub use config::Config;
pub use engine::{Engine, Pinned, Route};
pub use error::{DrainError, Error, PartnerError, TableError, Whereabouts};
pub use platform::Platform;
pub use probe::{identify, identify_cache_dev, probe};
pub use state::{Core, State};
pub use status::{Counters, Event, Failure, Health, Status};
pub use task::{Task, TaskSet};
