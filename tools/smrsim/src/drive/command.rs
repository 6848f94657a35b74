// SPDX-License-Identifier: GPL-2.0

//! What a drive is asked, and what it answers. Addresses and lengths are in sectors of 512 bytes.

use super::sector::Sector;
use super::zones::ZoneInfo;
use std::fmt;

/// A request to the drive.
#[derive(Clone, Debug)]
pub enum Command {
    /// Reads within one zone.
    Read {
        /// The first sector.
        start: u64,
        /// How many.
        len: u64,
    },
    /// Writes within one zone.
    Write {
        /// The first sector.
        start: u64,
        /// What to write.
        data: Vec<Sector>,
        /// Whether it is durable when it completes.
        fua: bool,
    },
    /// Makes durable all that completed before this was submitted.
    Flush,
    /// Empties a sequential zone.
    Reset(u32),
    /// Makes a sequential zone full.
    Finish(u32),
    /// Opens a sequential zone until it is closed, full or reset.
    Open(u32),
    /// Closes a sequential zone.
    Close(u32),
    /// Describes zones, as far as there are any.
    Report {
        /// The first zone.
        first: u32,
        /// How many.
        count: u32,
    },
}

/// A [`Command`] without its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    Read,
    Write,
    Flush,
    Reset,
    Finish,
    Open,
    Close,
    Report,
}

impl Command {
    /// Which command this is.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Read { .. } => Kind::Read,
            Self::Write { .. } => Kind::Write,
            Self::Flush => Kind::Flush,
            Self::Reset(_) => Kind::Reset,
            Self::Finish(_) => Kind::Finish,
            Self::Open(_) => Kind::Open,
            Self::Close(_) => Kind::Close,
            Self::Report { .. } => Kind::Report,
        }
    }
}

/// The answer to a command that succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// It is done.
    Done,
    /// What was read.
    Data(Vec<Sector>),
    /// The zones asked about.
    Zones(Vec<ZoneInfo>),
}

/// Why a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The drive is at fault.
    Fault,
    /// The host is.
    Illegal(Rule),
}

/// How a command ended.
pub type Outcome = Result<Reply, Error>;

/// What a host must not do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Address nothing, or something beyond the drive or a zone's capacity.
    OutOfRange,
    /// Address part of a logical block, or write part of a granule.
    Unaligned,
    /// Read or write across the end of a zone.
    CrossesZone,
    /// Write a sequential zone elsewhere than at its pointer.
    OffPointer,
    /// Read beyond a write pointer. Such a read succeeds all the same, with stale data or garbage.
    BeyondPointer,
    /// Reset, finish, open or close a conventional zone.
    NotSequential,
    /// Open, or write at once, more zones than may be open.
    TooManyOpen,
    /// Make more zones active than may be.
    TooManyActive,
}

/// A broken rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    /// Which.
    pub rule: Rule,
    /// By what command.
    pub kind: Kind,
    /// Where the command started.
    pub sector: u64,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rule, kind, sector } = self;
        write!(f, "{kind:?} at disk sector {sector} broke a rule: {rule:?}")
    }
}
