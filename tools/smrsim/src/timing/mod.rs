// SPDX-License-Identifier: GPL-2.0

//! When a device ends each command. These are models, fixed so that figures stay comparable.
//!
//! A [`Server`] is given commands as time passes, and tells when each ends. It moves no data. Times
//! are in nanoseconds, and addresses in sectors.

mod in_order;
mod platter;
mod queued;
mod write_cache;

use crate::drive::Spec;
use in_order::InOrder;
use queued::Queued;
use std::ops::Range;

/// Nanoseconds.
pub const SECOND: u64 = 1_000_000_000;

/// A model of a rotating drive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Model {
    /// One request at a time, with no write cache
    #[default]
    Simple,
    /// A drive as it is shipped: rotation, a queue, a write cache, and flushes that cost
    Queued,
}

impl Model {
    /// Its name.
    pub fn word(self) -> &'static str {
        match self {
            Self::Simple => "simple",
            Self::Queued => "queued",
        }
    }
}

/// A command, as far as its time depends on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Access {
    /// A read.
    Read(Range<u64>),
    /// A write that may end in the cache.
    Write(Range<u64>),
    /// A write with FUA.
    ForcedWrite(Range<u64>),
    /// A flush.
    Flush,
    /// A reset or a finish of a zone.
    Zone,
}

enum Kind<T> {
    InOrder(InOrder<T>),
    Queued(Box<Queued<T>>),
}

/// A device at work. Each command bears a tag `T`, which comes back when it ends.
pub struct Server<T>(Kind<T>);

impl<T> Server<T> {
    /// A drive whose head is at its first sector.
    pub fn drive(spec: &Spec, model: Model) -> Self {
        Self(match model {
            Model::Simple => Kind::InOrder(InOrder::drive(spec)),
            Model::Queued => Kind::Queued(Box::new(Queued::new(spec))),
        })
    }

    /// A SATA SSD.
    pub fn solid() -> Self {
        Self(Kind::InOrder(InOrder::solid()))
    }

    /// Gives it a command. [`Server::next`] has been asked for all that ends before `now`.
    pub fn send(&mut self, now: u64, access: Access, tag: T) {
        match &mut self.0 {
            Kind::InOrder(it) => it.send(now, &access, tag),
            Kind::Queued(it) => it.send(now, access, tag),
        }
    }

    /// Works until the next command ends, and gives the time and its tag. If none ends by `until`,
    /// it starts nothing at that time or later, so that it can take account of what is sent then.
    pub fn next(&mut self, until: u64) -> Option<(u64, T)> {
        match &mut self.0 {
            Kind::InOrder(it) => it.next(until),
            Kind::Queued(it) => it.next(until),
        }
    }

    /// When the next command ends, if it serves them in order. Only then is that known beforehand.
    pub fn due(&self) -> Option<u64> {
        match &self.0 {
            Kind::InOrder(it) => it.due(),
            Kind::Queued(_) => None,
        }
    }

    /// When the last work that it has settled on ends.
    pub fn busy_until(&self) -> u64 {
        match &self.0 {
            Kind::InOrder(it) => it.free_at,
            Kind::Queued(it) => it.free_at,
        }
    }

    /// For how long it has worked up to `now`.
    pub fn busy_time(&self, now: u64) -> u64 {
        let total = match &self.0 {
            Kind::InOrder(it) => it.busy,
            Kind::Queued(it) => it.busy,
        };
        total - self.busy_until().saturating_sub(now)
    }

    /// Puts the head back at the first sector.
    pub fn park(&mut self) {
        match &mut self.0 {
            Kind::InOrder(it) => it.park(),
            Kind::Queued(it) => it.park(),
        }
    }
}
