// SPDX-License-Identifier: GPL-2.0

//! Sectors that go bad and stay bad, and those that a power cut tears.
//!
//! The bench excuses nothing in such a run: only a read of what such a sector held may fail. That
//! is promised of one bad sector, so these are kept apart wherever two would be one accident: in
//! the two copies of some metadata, or within reach of one record of the log.

use super::setup::{pick, skewed};
use crate::bench::Bench;
use crate::drive::{Fault, Sector};
use crate::testbed::{unstamp, Halt};
use fastrand::Rng;
use std::ops::Range;
use stl::config::{LayoutKind, Promotion};
use stl::format::{manifest, BLOCK};
use stl::plan::Plan;
use stl::units::{Device, DiskSector, Sectors};

/// How many places are looked at for one that may go bad.
const TRIES: u32 = 32;
/// No more runs of a device are bad at once.
const MOST_BAD: usize = 24;

pub(super) struct Rot {
    plan: Plan,
    rng: Rng,
    /// What has gone bad of the metadata since the last writable start.
    scar: Option<(Device, u64)>,
    /// The writes that power cuts since then may have dropped. Recovery cannot tell that one never
    /// came to a sector that is unreadable.
    volatile: Vec<(Device, u64, Vec<Sector>)>,
}

impl Rot {
    /// `None` if the layout's cleaning does not get past a bad sector, or a strip of its records
    /// may be longer than a logical block.
    pub(super) fn new(plan: &Plan, rng: Rng) -> Option<Self> {
        let is_exact = !plan.has_rings() || plan.params.unit <= Sectors::kib(16);
        (!plan.has_shingles() && is_exact).then_some(Self {
            plan: *plan,
            rng,
            scar: None,
            volatile: Vec::new(),
        })
    }

    /// Notes that a writable start has written all metadata anew.
    pub(super) fn renew(&mut self) {
        self.scar = None;
        self.volatile.clear();
    }

    fn devices(&self) -> impl Iterator<Item = Device> {
        let cache = self.plan.shape.cache_dev.map(|_| Device::Cache);
        cache.into_iter().chain([Device::Disk])
    }

    /// Notes what the drives may lose in the power cut that comes next.
    pub(super) fn note_volatile(&mut self, bench: &Bench) {
        for device in self.devices() {
            let writes = bench.machine.device(device).volatile_writes().into_iter();
            self.volatile
                .extend(writes.map(|(start, data)| (device, start, data)));
        }
    }

    /// Allows for errors in reading what dropped writes were to put in some bad sectors.
    fn condemn_dropped(&self, bench: &mut Bench, device: Device, bad: &Range<u64>) {
        for (_, start, data) in self.volatile.iter().filter(|it| it.0 == device) {
            for (_, value) in (*start..).zip(data).filter(|(at, _)| bad.contains(at)) {
                bench.condemn(std::slice::from_ref(value));
            }
        }
    }

    fn device(&mut self) -> Device {
        match self.plan.shape.cache_dev {
            Some(_) if self.rng.bool() => Device::Cache,
            _ => Device::Disk,
        }
    }

    /// Whether only a home's data can ever lie at a sector.
    fn is_for_homes(&self, device: Device, sector: u64) -> bool {
        let plan = &self.plan;
        let pool = plan.shape.zone_size.times(plan.first_pool_zone().0.into());
        device == Device::Disk && sector >= pool.0 && (plan.has_segments() || !plan.has_rings())
    }

    /// Whether a sector may be among the links of `mucache`, which have one header each.
    fn may_be_link(&self, device: Device, sector: u64) -> bool {
        let params = self.plan.params;
        (params.layout, params.promotion) == (LayoutKind::MuCache, Promotion::Copy)
            && !self.is_for_homes(device, sector)
    }

    /// The sectors that recovery may look at together with one.
    fn reach(&self, sector: u64) -> Range<u64> {
        let reach = self.plan.params.unit.0 + 4 * self.plan.rings.header.0;
        sector.saturating_sub(reach)..sector + reach
    }

    /// The same block in the other mirror, if a sector is the journal's.
    fn twin(&self, device: Device, sector: u64) -> Range<u64> {
        let [(on, first), (_, second)] = self.plan.mirrors.map(DiskSector::locate);
        let size = self.plan.mirror_size().0;
        for (own, other) in [(first, second), (second, first)] {
            if on == device && (own..own + size).contains(&sector) {
                let start = other + (sector - own) / BLOCK.0 * BLOCK.0;
                return start..start + BLOCK.0;
            }
        }
        0..0
    }

    fn is_alone(&self, bench: &Bench, device: Device, sector: u64) -> bool {
        let (reach, bad) = (
            self.reach(sector),
            bench.machine.device(device).bad_sectors(),
        );
        let shunned = [reach.clone(), self.twin(device, sector)];
        let near = |it: &Range<u64>| {
            shunned
                .iter()
                .any(|by| it.start < by.end && by.start < it.end)
        };
        !bad.iter().any(near)
            && !self
                .scar
                .is_some_and(|(on, at)| on == device && reach.contains(&at))
    }

    /// Spoils a sector, most often one that was written lately. Metadata is spared unless the
    /// volume `is_settled`. Returns whether it found one.
    pub(super) fn strike(&mut self, bench: &mut Bench, is_settled: bool) -> bool {
        (0..TRIES).any(|_| self.try_strike(bench, is_settled))
    }

    fn try_strike(&mut self, bench: &mut Bench, is_settled: bool) -> bool {
        let (device, block) = (self.device(), self.plan.shape.block.0);
        let drive = bench.machine.device(device);
        let (recent, size) = (drive.recent_writes(), drive.spec().size);
        let among = self.rng.choice(recent).filter(|it| !it.is_empty());
        let among = among.filter(|_| self.rng.u8(..8) == 0).unwrap_or(0..size);
        let sector = self.rng.u64(among) / block * block;
        let in_homes = self.is_for_homes(device, sector);
        let sectors = sector
            ..sector
                + block
                    * if in_homes {
                        skewed(&mut self.rng, 9)
                    } else {
                        1
                    };
        let (held, count) = (drive.peek(sectors.clone()), drive.bad_sectors().len());
        drop(drive);
        let is_data = held.iter().all(|it| unstamp(it).is_some());
        let is_metadata = matches!(held[0], Sector::Bytes(_)) && is_settled && self.scar.is_none();
        let allowed = count < MOST_BAD
            && (is_data || (is_metadata && !in_homes))
            && !self.may_be_link(device, sector)
            && (in_homes || self.is_alone(bench, device, sector));
        if !allowed {
            return false;
        }
        let fault = match &held[0] {
            Sector::Bytes(bytes) if bytes.starts_with(manifest::MAGIC) => pick(
                &mut self.rng,
                &[Fault::Unreadable as fn(_) -> _, Fault::Corrupt],
            ),
            _ => Fault::Unreadable,
        };
        self.scar = self.scar.or((!is_data).then_some((device, sector)));
        self.condemn_dropped(bench, device, &sectors);
        bench.inject_into(device, fault(sectors));
        true
    }

    /// Cuts the power, and perhaps tears a sector that was on its way. Returns whether it did.
    pub(super) fn power_cut(&mut self, bench: &mut Bench) -> Result<bool, Halt> {
        let (device, block) = (self.device(), self.plan.shape.block.0 as usize);
        let writes = bench.machine.device(device).volatile_writes();
        bench.power_cut()?;
        let Some((start, data)) = self.rng.choice(writes).filter(|_| self.scar.is_none()) else {
            return Ok(false);
        };
        let skip = self.rng.usize(..data.len()) / block * block;
        let (sector, torn) = (start + skip as u64, &data[skip..skip + block]);
        if torn[0] == Sector::ZERO || self.may_be_link(device, sector) {
            return Ok(false);
        }
        bench.machine.device(device).mend(self.reach(sector));
        bench.machine.device(device).mend(self.twin(device, sector));
        self.scar = Some((device, sector));
        bench.condemn(torn);
        bench.inject_into(device, Fault::Unreadable(sector..sector + block as u64));
        Ok(true)
    }

    /// Accounts for what a crash has left in the bad sectors. Zeros do not say whose they are, so
    /// those are mended.
    pub(super) fn take_stock(&self, bench: &mut Bench) {
        for device in self.devices() {
            let bad = bench.machine.device(device).bad_sectors();
            for sectors in bad {
                let held = bench.machine.device(device).peek(sectors.clone());
                self.condemn_dropped(bench, device, &sectors);
                if held.contains(&Sector::ZERO) {
                    bench.machine.device(device).mend(sectors);
                }
                bench.condemn(&held);
            }
        }
    }
}
