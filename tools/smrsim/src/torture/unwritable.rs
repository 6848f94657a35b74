// SPDX-License-Identifier: GPL-2.0

//! Sectors of the metadata that cannot be written. Each block keeps a copy that can, so no request
//! and no start may fail.

use super::setup::{pick, skewed};
use crate::bench::Bench;
use crate::drive::{Drive, Fault};
use crate::testbed::Halt;
use fastrand::Rng;
use stl::format::BLOCK;
use stl::plan::Plan;
use stl::units::{DiskSector, Sectors};
use stl::Error;

/// Which sectors go bad in one run.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pattern {
    /// Any of one copy: of its mirror, and of its superblocks unless those lie in zones.
    OneCopy,
    /// Even blocks of one mirror, and odd blocks of the other.
    Interleaved,
    /// One superblock in a zone. The other is then never reset, so the mirrors must stay good.
    ZonedSuperblock,
}

pub(super) struct Unwritable {
    plan: Plan,
    rng: Rng,
    pattern: Pattern,
    copy: usize,
}

fn spoil(bench: &mut Bench, how: fn(std::ops::Range<u64>) -> Fault, at: DiskSector, len: u64) {
    let (device, start) = at.locate();
    bench.inject_into(device, how(start..start + len));
}

impl Unwritable {
    pub(super) fn new(plan: &Plan, mut rng: Rng) -> Self {
        let pattern = match rng.u8(..4) {
            0 if plan.shape.has_zoned_superblocks() => Pattern::ZonedSuperblock,
            1 | 2 if !plan.is_log_zoned() => Pattern::Interleaved,
            _ => Pattern::OneCopy,
        };
        Self {
            plan: *plan,
            copy: rng.usize(..2),
            rng,
            pattern,
        }
    }

    /// Whether a start can change the superblock.
    pub(super) fn allows_renaming(&self) -> bool {
        self.pattern != Pattern::ZonedSuperblock
    }

    /// Makes some more sectors unwritable, or now and then all of them good again.
    pub(super) fn strike(&mut self, bench: &mut Bench) {
        let (rng, plan, mut copy) = (&mut self.rng, &self.plan, self.copy);
        let index = skewed(rng, plan.log_blocks.into()) as u32 - 1;
        let offset = plan.log_offset(rng.u64(..2), index);
        let superblocks: Vec<_> = plan.superblocks().skip(copy).step_by(2).collect();
        let superblock = pick(rng, &superblocks);
        let (at, len) = match (self.pattern, rng.u8(..8)) {
            (_, 0) => return bench.machine.drives().for_each(|mut it| it.reallocate()),
            (Pattern::ZonedSuperblock, _) => (superblock, 1),
            (_, 1) if !plan.shape.has_zoned_superblocks() => (superblock, 1),
            (Pattern::OneCopy, 2) => (plan.mirrors[copy], plan.mirror_size().0),
            (Pattern::OneCopy, 3) if plan.is_log_zoned() && rng.u8(..4) == 0 => {
                let zone = (plan.mirrors[copy] + offset).0 / plan.shape.zone_size.0;
                return bench.inject(Fault::ReadOnly(zone as u32));
            }
            (pattern, _) => {
                if pattern == Pattern::Interleaved {
                    copy ^= index as usize % 2;
                }
                (plan.mirrors[copy] + offset + Sectors(rng.u64(..BLOCK.0)), 1)
            }
        };
        spoil(bench, Fault::Unwritable, at, len);
    }

    /// Destroys some of the mirror that has been taking the writes, and starts read-only. That
    /// must be refused, or find all that was flushed. The drives are then put back as they were.
    pub(super) fn lose_the_other(&mut self, bench: &mut Bench) -> Result<(), Halt> {
        let (rng, plan) = (&mut self.rng, &self.plan);
        let saved: Vec<Drive> = bench.machine.drives().map(|it| it.clone()).collect();
        let size = plan.mirror_size().0;
        let skip = pick(rng, &[0, size / 2]) + skewed(rng, size / 2) - 1;
        let skip = pick(rng, &[0, skip]);
        let at = plan.mirrors[1 - self.copy] + Sectors(skip);
        spoil(bench, Fault::Corrupt, at, size - skip);
        match bench.start(false) {
            Ok(()) => bench.verify()?,
            Err(Halt::Refused(Error::Damaged(_))) => {}
            Err(halt) => return Err(halt),
        }
        bench.crash()?;
        for (mut drive, saved) in bench.machine.drives().zip(saved) {
            *drive = saved;
        }
        Ok(())
    }
}
