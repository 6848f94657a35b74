// SPDX-License-Identifier: GPL-2.0

//! Counts of what a device has moved.

use crate::timing::Access;

/// An *adjusted* request has at most so many sectors: Cassuto et al., section III.
const ADJUSTED: u64 = 1000;

/// What has moved in one direction.
#[derive(Clone, Copy, Default)]
pub(super) struct Flow {
    pub(super) sectors: u64,
    pub(super) adjusted: u64,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) read: Flow,
    pub(super) written: Flow,
}

impl Traffic {
    pub(super) fn add(&mut self, access: &Access) {
        let (flow, sectors) = match access {
            Access::Read(it) => (&mut self.read, it),
            Access::Write(it) | Access::ForcedWrite(it) => (&mut self.written, it),
            Access::Flush | Access::Zone => return,
        };
        let len = sectors.end - sectors.start;
        flow.sectors += len;
        flow.adjusted += len.div_ceil(ADJUSTED);
    }

    /// The sectors read and written.
    pub(super) fn sectors(&self) -> u64 {
        self.read.sectors + self.written.sectors
    }
}
