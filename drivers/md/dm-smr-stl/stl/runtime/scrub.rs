// SPDX-License-Identifier: GPL-2.0

//! How far a scrub has come, and what it has found.

use crate::stl::base::Sectors;
use core::fmt;

/// What the latest scrub is doing, or how it ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ScrubStage {
    /// There has been none since the table was loaded.
    #[default]
    None,
    /// It reads the superblocks and the journal.
    Metadata,
    /// It reads the volume's data.
    Data,
    /// It has come to its end.
    Done,
    /// A message or a suspend ended it early.
    Cancelled,
    /// The volume failed meanwhile.
    Failed,
}

impl ScrubStage {
    /// The word in the status line.
    pub fn word(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Metadata => "metadata",
            Self::Data => "data",
            Self::Done => "done",
            Self::Cancelled => "cancelled",
            Self::Failed => "failed",
        }
    }

    /// Whether the scrub has yet to end.
    pub fn is_running(self) -> bool {
        matches!(self, Self::Metadata | Self::Data)
    }
}

/// The latest scrub.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scrub {
    /// How many have been begun, this one included.
    pub number: u32,
    /// See [`ScrubStage`].
    pub stage: ScrubStage,
    /// Whether it goes on to the data.
    pub with_data: bool,
    /// How far its last stage has come, in a mirror of the journal or in the volume.
    pub done: Sectors,
    /// Where that stage ends.
    pub total: Sectors,
    /// How many copies of blocks of metadata it has found bad.
    pub bad_copies: u32,
    /// Data that it could not read, and could not list as lost either.
    pub unread: Sectors,
}

impl Scrub {
    /// Begins the next, unless this one still runs.
    pub(crate) fn begin(&mut self, with_data: bool) -> Result<(), ScrubError> {
        if self.stage.is_running() {
            return Err(ScrubError::Busy);
        }
        *self = Self {
            number: self.number.wrapping_add(1),
            stage: ScrubStage::Metadata,
            with_data,
            ..Self::default()
        };
        Ok(())
    }

    /// Ends it at `stage`, if it still runs.
    pub(crate) fn end(&mut self, stage: ScrubStage) {
        if self.stage.is_running() {
            self.stage = stage;
        }
    }

    /// Takes the result of a `step`, which was made on a copy, unless the scrub has ended since.
    pub(crate) fn advance(&mut self, step: &Self) {
        if self.stage.is_running() && self.number == step.number {
            *self = *step;
        }
    }
}

/// Why no scrub was begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScrubError {
    /// One is running.
    Busy,
    /// The volume is suspended.
    Stopped,
    /// The volume has failed.
    Failed,
}

impl fmt::Display for ScrubError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Busy => "a scrub is already running",
            Self::Stopped => "the volume is not running",
            Self::Failed => "the volume has failed",
        })
    }
}

impl core::error::Error for ScrubError {}
