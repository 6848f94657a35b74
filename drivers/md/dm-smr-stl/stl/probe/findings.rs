// SPDX-License-Identifier: GPL-2.0

//! What a start found of a volume's metadata.

use super::Copies;

/// The state of a volume's metadata, as a start found it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// For each of [`crate::stl::plan::Plan::superblocks`], whether it is good. The rest are true.
    pub superblocks: [bool; 4],
    /// For each mirror of the journal, whether it alone would start the volume.
    pub mirrors: [bool; 2],
    /// Whether the volume was stopped cleanly.
    pub clean: bool,
    /// How many zones hold less data than the journal says. No repair brings that back.
    pub short_zones: u32,
}

impl Findings {
    pub(crate) fn new(superblocks: Copies, clean: bool, short_zones: u32) -> Self {
        Self {
            superblocks,
            mirrors: [true; 2],
            clean,
            short_zones,
        }
    }
}
