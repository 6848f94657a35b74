// SPDX-License-Identifier: GPL-2.0

//! What the engine tells its platform to do with a request.

use crate::stl::base::{DiskSector, Sectors, SlotId, ZoneId};

/// What a remapped request keeps from being reused, until `Engine::end_io`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pinned {
    /// A zone that is being read.
    Zone(ZoneId),
    /// A segment that is being read, by its number.
    Segment(ZoneId),
    /// Whatever the map of a write-anywhere disk named in an even period, or an odd one.
    Period(bool),
    /// A slot that is being read.
    Read(SlotId),
    /// A slot that is being written, or by its number an overwrite in the log.
    Write(SlotId),
}

/// What the platform is to do with a request.
///
/// Where `len` is less than the request's, the rest is offered again as a request of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Send the first `len` sectors to the disk, FUA and all, then call `Engine::end_io`.
    Remap {
        /// Where to.
        to: DiskSector,
        /// How many.
        len: Sectors,
        /// For `Engine::end_io`.
        pinned: Pinned,
    },
    /// This many sectors at the start of the read are zeros.
    Zeros(Sectors),
    /// Give this many sectors at the start of the read to `Engine::submit`.
    Serve(Sectors),
    /// Give all of it to `Engine::submit`.
    Defer,
    /// Fail it.
    Fail,
}
