// SPDX-License-Identifier: GPL-2.0

//! How full a layout is.

/// How many slots for allocation blocks are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// With data.
    pub readable: u32,
    /// Free of any limit.
    pub writable: u32,
    /// Close behind data that will bear one write there.
    pub write_once: u32,
    /// Dead, or too close to data.
    pub not_writable: u32,
}

impl Space {
    /// Whether less than `percent` percent can be written.
    pub(crate) fn is_below(&self, percent: u32) -> bool {
        let open = u64::from(self.writable) + u64::from(self.write_once);
        let all = open + u64::from(self.readable) + u64::from(self.not_writable);
        open * 100 < all.saturating_mul(percent.into())
    }
}

/// How full the cache is, in units.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub(crate) total: u32,
    pub(crate) used: u32,
    pub(crate) free: u32,
    /// Given up, and free after the next commit.
    pub(crate) releasing: u32,
    /// How many entries of an extent map are used, and how many it has.
    pub(crate) entries: Option<(u32, u32)>,
    pub(crate) space: Option<Space>,
}

impl Usage {
    /// What can be had without cleaning.
    pub(crate) fn room(&self) -> u32 {
        self.free.saturating_add(self.releasing)
    }
}
