// SPDX-License-Identifier: GPL-2.0

//! Where the tracks of a write-anywhere disk lie, and what `vguard` has on each.
//!
//! The shingled part is cut into sixteen equal *steps*, whose tracks get shorter from the first to
//! the last. Bands follow each other without a gap, and each belongs to the first step that it ends
//! within.
//!
//! The outermost tracks are *slots*: the cache, a track that stays empty, and the scratch pad. The
//! volume's own start with the next band.

use super::Plan;
use crate::stl::base::{BlockId, DiskSector, Extent, HostSector, Sectors, TrackId, BLOCK};

const STEPS: u64 = 16;

/// Tracks of one length.
#[derive(Clone, Copy, Default)]
struct Step {
    first: u32,
    end: u32,
    start: DiskSector,
    len: Sectors,
    /// How much of each the volume uses, and where in the volume the first such lies.
    used: Sectors,
    host: HostSector,
}

/// See the [module](self).
#[derive(Clone, Copy)]
pub(crate) struct Tracks {
    steps: [Step; STEPS as usize],
    band: u32,
    cache: u32,
    first_data: u32,
    capacity: Sectors,
}

impl Tracks {
    pub(crate) const MIN_SLOTS: u32 = 12;

    pub(crate) fn new(plan: &Plan) -> Self {
        let (outer, band) = (plan.params.unit, plan.shingles.band_tracks);
        // However a band's tracks lie in the scratch pad, it then has a slot with no live
        // neighbour.
        let slots = plan
            .slots
            .saturating_add(band.saturating_mul(3))
            .saturating_add(3);
        let mut tracks = Self {
            steps: Default::default(),
            band,
            cache: plan.slots,
            first_data: slots.checked_next_multiple_of(band).unwrap_or(u32::MAX),
            capacity: Sectors::ZERO,
        };
        let (mut first, mut start) = (0u32, plan.shingled_start());
        for (index, step) in (0..STEPS).zip(&mut tracks.steps) {
            let less = (outer - plan.shingles.inner_track).times(index).0 / (STEPS - 1);
            let len = (outer - Sectors(less)).round_down(BLOCK);
            let edge =
                plan.shingled_start() + Sectors(plan.shingled_size().times(index + 1).0 / STEPS);
            let count = (edge - start)
                .count(len.times(band.into()))
                .saturating_mul(band.into());
            let end = first.saturating_add(count.min(u32::MAX.into()) as u32);
            *step = Step {
                first,
                end,
                start,
                len,
                ..Step::default()
            };
            (first, start) = (end, start + len.times(count));
        }
        // Any track must fit any slot, with a trailer.
        let most = tracks
            .step(TrackId(tracks.first_data.saturating_sub(1)))
            .len
            - BLOCK;
        for step in &mut tracks.steps {
            (step.used, step.host) = (step.len.min(most), HostSector(0) + tracks.capacity);
            let count = step.end.saturating_sub(step.first.max(tracks.first_data));
            tracks.capacity += step.used.times(count.into());
        }
        tracks
    }

    #[inline(never)]
    fn step(&self, TrackId(track): TrackId) -> Step {
        let found = self.steps.iter().find(|step| track < step.end);
        found.copied().unwrap_or_default()
    }

    pub(crate) fn capacity(&self) -> Sectors {
        self.capacity
    }

    /// How many the disk has, and how many of those the volume has.
    pub(crate) fn all(&self) -> u32 {
        self.steps.last().map_or(0, |step| step.end)
    }

    pub(crate) fn count(&self) -> u32 {
        self.all().saturating_sub(self.first_data)
    }

    pub(crate) fn slots(&self) -> u32 {
        self.first_data
    }

    /// The slots of the scratch pad. The last has nothing downstream.
    pub(crate) fn scratch(&self) -> core::ops::Range<u32> {
        self.cache.saturating_add(1)..self.first_data
    }

    /// Where a track of the volume belongs.
    pub(crate) fn home(&self, BlockId(block): BlockId) -> TrackId {
        TrackId(block.saturating_add(self.first_data))
    }

    /// The reverse, unless it is a slot.
    pub(crate) fn owner(&self, TrackId(track): TrackId) -> Option<BlockId> {
        track.checked_sub(self.first_data).map(BlockId)
    }

    pub(crate) fn start(&self, track: TrackId) -> DiskSector {
        let step = self.step(track);
        step.start + step.len.times(track.0.saturating_sub(step.first).into())
    }

    /// The last block of a slot.
    pub(crate) fn trailer(&self, slot: TrackId) -> DiskSector {
        self.start(slot) + (self.step(slot).len - BLOCK)
    }

    /// The track that a write to this one destroys.
    pub(crate) fn downstream(&self, TrackId(track): TrackId) -> Option<TrackId> {
        let next = track.checked_add(1)?;
        (next.checked_rem(self.band)? != 0).then_some(TrackId(next))
    }

    /// The track that a write to this one wears.
    pub(crate) fn upstream(&self, TrackId(track): TrackId) -> Option<TrackId> {
        (track.checked_rem(self.band)? != 0).then(|| TrackId(track.saturating_sub(1)))
    }

    /// The volume's tracks that share a band with one.
    pub(crate) fn band_of(&self, BlockId(block): BlockId) -> core::ops::Range<u32> {
        let first = block.saturating_sub(block.checked_rem(self.band).unwrap_or(0));
        first..first.saturating_add(self.band)
    }

    /// The sectors of one of the volume's tracks.
    pub(crate) fn extent(&self, block: BlockId) -> Extent {
        let track = self.home(block);
        let step = self.step(track);
        let before = track.0.saturating_sub(step.first.max(self.first_data));
        Extent {
            start: step.host + step.used.times(before.into()),
            len: step.used,
        }
    }

    /// The one that holds a sector.
    pub(crate) fn block_of(&self, sector: HostSector) -> BlockId {
        let is_data = |step: &&Step| step.end > step.first.max(self.first_data);
        let step = self
            .steps
            .iter()
            .filter(is_data)
            .rfind(|step| step.host <= sector);
        step.map_or(BlockId(0), |step| {
            let before = (sector - step.host).count(step.used) as u32;
            BlockId(
                step.first
                    .saturating_sub(self.first_data)
                    .saturating_add(before),
            )
        })
    }
}
