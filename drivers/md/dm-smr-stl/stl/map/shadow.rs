// SPDX-License-Identifier: GPL-2.0

//! How far the shadow on the disk has been written.

use crate::stl::format::block::Epoch;

#[derive(Clone, Copy, Default)]
pub(crate) struct ShadowState {
    pub(crate) epoch: Epoch,
    /// The next block of each copy, unless it lacks any of this epoch.
    pub(crate) next: [Option<u32>; 2],
    /// Its checkpoint lists cached sectors.
    pub(crate) lists_cached: bool,
    /// A scrub has asked for a checkpoint.
    pub(crate) is_due_anew: bool,
    /// The operator has heard that a copy cannot be written.
    pub(crate) told: bool,
    /// It is not written again: it has the last state of a failed volume, or the disk has failed a
    /// flush and may lack what the maps name.
    pub(crate) closed: bool,
}
