// SPDX-License-Identifier: GPL-2.0

//! The arithmetic of buckets and slots.

use crate::stl::base::{DiskSector, Extent, HomeId, Sectors, SlotId};
use crate::stl::format::record::Bucket;
use crate::stl::plan::Plan;

/// The part of an extent that lies in its first bucket.
#[derive(Clone, Copy)]
pub(super) struct BucketPart {
    pub(super) bucket: Bucket,
    pub(super) offset: Sectors,
    pub(super) len: Sectors,
}

#[derive(Clone, Copy)]
pub(super) struct SlotShape {
    pub(super) bucket: Sectors,
    pub(super) header: Sectors,
    pub(super) block: Sectors,
    pub(super) bitmap_bytes: usize,
    pub(super) home: Sectors,
    /// How many buckets the volume has.
    pub(super) buckets: u64,
    start: DiskSector,
}

impl SlotShape {
    pub(super) fn new(plan: &Plan) -> Self {
        Self {
            bucket: plan.params.unit,
            header: plan.slot_header(),
            block: plan.shape.block,
            bitmap_bytes: plan.bitmap_bytes(),
            home: plan.home_size(),
            buckets: plan.capacity().count(plan.params.unit),
            start: plan.cache_start,
        }
    }

    /// Whether a live slot can have this bitmap. One that held nothing could never be cleaned.
    pub(super) fn is_bitmap(&self, bitmap: &[u8]) -> bool {
        let blocks = self.bucket.count(self.block);
        let in_bucket = if blocks < 8 {
            !(u8::MAX << blocks)
        } else {
            u8::MAX
        };
        bitmap.len() == self.bitmap_bytes
            && (bitmap.is_empty() || bitmap.iter().any(|byte| byte & in_bucket != 0))
    }

    pub(super) fn part(&self, extent: Extent) -> BucketPart {
        BucketPart {
            bucket: Bucket(extent.start.offset().count(self.bucket)),
            offset: extent.start.offset().remainder(self.bucket),
            len: extent.within(self.bucket).len,
        }
    }

    pub(super) fn home_of(&self, bucket: Bucket) -> HomeId {
        HomeId(self.bucket.times(bucket.0).count(self.home) as u32)
    }

    /// Where a slot starts: at its header, if it has one.
    pub(super) fn slot_start(&self, slot: SlotId) -> DiskSector {
        self.start + (self.header + self.bucket).times(slot.0.into())
    }

    /// Where a slot holds the sector at `offset` of its bucket.
    pub(super) fn data(&self, slot: SlotId, offset: Sectors) -> DiskSector {
        self.slot_start(slot) + self.header + offset
    }
}
