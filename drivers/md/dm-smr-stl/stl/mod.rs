// SPDX-License-Identifier: GPL-2.0

//! The shingled translation layer: everything that can lose data.
//!
//! The kernel module and the user-space tools compile these same files. They use `core` alone,
//! and reach the world through [`Platform`] and a function `crate::crc32c`.
//!
//! A volume's life is [`probe()`], [`Engine::new`], then any number of rounds of [`Engine::open`],
//! [`Engine::run`] for each of [`Task::background`], and [`Engine::stop`]. While it runs, each
//! request is offered to [`Engine::map`], and given to [`Engine::submit`] if that defers it.
//!
//! The folders are declared below in their order. Each imports only from those before it, which
//! `make lint` checks.

#![forbid(unsafe_code)]
// Some of the shared code serves only the write-anywhere layouts.
#![cfg_attr(
    not(CONFIG_DM_SMR_STL_WRITE_ANYWHERE),
    allow(dead_code, unused_imports)
)]
#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]
// Whoever runs the engine names its platform's concrete type, so it sees whether the futures are
// `Send`.
#![allow(async_fn_in_trait)]

mod base;

pub mod platform;

pub mod config;

pub mod plan;

pub mod format;

mod probe;

mod zone;

pub(crate) mod map;

mod sched;

mod runtime;

mod io;

mod journal;

mod gc;

mod write;

mod region;

pub mod layout;

mod volume;

pub use base::units;
pub use base::{
    Counters, DrainError, Error, Event, Failure, Health, Memory, PartnerError, Whereabouts,
};
pub use config::{Config, TableError};
pub use journal::SHADOW_GENERATION_STEP;
pub use platform::{Pinned, Platform, Route, Task, TaskSet};
pub use probe::{check_pair, check_plan, identify, identify_cache_dev, measure, probe, Findings};
pub use runtime::{Core, Scrub, ScrubError, ScrubStage, State};
pub use volume::{check_built, AnyLayout, Engine, MakeState, Status};
pub use zone::ZoneRole;
