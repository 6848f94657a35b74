// SPDX-License-Identifier: GPL-2.0

//! Who goes next: sleepers, locks, claims, pacing, streams, idle time and the intake of requests.
//!
//! These are plain structs that do no I/O and never wait. Each answers whether a task may go on,
//! and `runtime` does the waiting. They keep two rules of order:
//!
//! - Requests that touch the same sectors are served in the order in which workers took them.
//! - A method that can end another task's wait takes a `Wake`, and wakes that task itself. Those
//!   that only the cleaner calls may leave it to the cleaner's next wait.

mod appends;
mod backlog;
mod claims;
mod cleaner;
mod flushes;
mod gatherings;
mod heat;
mod idle;
mod intake;
mod lanes;
mod locks;
mod pacing;
mod periods;
mod queues;
mod sleepers;
mod streams;
mod stuck;
#[cfg(test)]
mod tests;

pub(crate) use appends::Appends;
pub(crate) use backlog::Backlogs;
pub(crate) use claims::Claims;
pub(crate) use cleaner::{Cleaner, BUSY_SHARE, IDLE_SHARE};
pub(crate) use flushes::{FlushRate, FLUSH_COST};
pub(crate) use gatherings::{Borrowed, Choice, Gatherings};
pub(crate) use heat::{Heat, Worth};
pub(crate) use idle::{IdleTime, DEFAULT_BUDGET};
pub(crate) use intake::Intake;
pub(crate) use locks::{Loan, Ticket, TicketLock};
pub(crate) use pacing::Pacing;
pub(crate) use periods::ReadPeriods;
pub(crate) use sleepers::Sleepers;
pub(crate) use streams::Stream;
