// SPDX-License-Identifier: GPL-2.0

//! The answers that a map gives.

use crate::stl::base::{DiskSector, Sectors};
use crate::stl::platform::Pinned;

/// The start of an extent, as far as it is all in the cache or all not. It is never empty.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub(crate) len: Sectors,
    pub(crate) cached: bool,
}

impl Run {
    pub(crate) fn uncached(len: Sectors) -> Self {
        Self { len, cached: false }
    }
}

/// Sectors on the disk, which are pinned.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    pub(crate) at: DiskSector,
    pub(crate) len: Sectors,
    pub(crate) pinned: Pinned,
}

/// Where to read the start of an extent.
#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    /// In the cache.
    Cache(Hit),
    /// Where the layout keeps it outside the cache.
    Native(Hit),
    /// This much of it is not the layout's: it is in its home.
    Home(Sectors),
    /// This much of it is zeros, whatever its home holds.
    Zeros(Sectors),
    /// Nowhere that can be trusted.
    Lost,
}
