// SPDX-License-Identifier: GPL-2.0

//! The host's requests, as the engine sees them.

use crate::stl::base::{Extent, IoResult};

/// What the host asks of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Read an extent.
    Read,
    /// Write an extent.
    Write,
    /// Make every completed write durable.
    Flush,
    /// The extent's content no longer matters.
    Discard,
    /// Make the extent read as zeros.
    WriteZeroes,
}

/// A request without its payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    /// What to do.
    pub op: Op,
    /// Where, in multiples of the logical block size. It is empty for a flush.
    pub extent: Extent,
    /// Whether it must be durable before it completes.
    pub fua: bool,
}

/// How soon the host wants a deferred request. Each kind has its own queues, and they take turns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Urgency {
    /// Somebody waits for this very request: direct I/O, a journal, FUA.
    #[default]
    Direct,
    /// It is part of an `fsync`, which may be of one page or of gigabytes.
    Sync,
    /// Nobody waits for it.
    Writeback,
}

impl Urgency {
    /// All kinds, in the order of their turns after this one's.
    pub(crate) fn turns_after(self) -> [Self; 3] {
        match self {
            Self::Direct => [Self::Sync, Self::Writeback, Self::Direct],
            Self::Sync => [Self::Writeback, Self::Direct, Self::Sync],
            Self::Writeback => [Self::Direct, Self::Sync, Self::Writeback],
        }
    }
}

/// A host request that the engine owns until it completes it.
pub trait Request: Send {
    /// What it asks.
    fn command(&self) -> Command;
    /// How soon it is wanted.
    fn urgency(&self) -> Urgency {
        Urgency::Direct
    }
    /// Hands it back to the host.
    fn complete(self, result: IoResult);
}

/// A first-in, first-out list of requests that never allocates in the kernel.
pub trait Queue<R>: Default + Send {
    /// Adds to the back.
    fn push(&mut self, request: R);
    /// Takes from the front.
    fn pop(&mut self) -> Option<R>;
    /// Whether it holds none.
    fn is_empty(&self) -> bool;
}
