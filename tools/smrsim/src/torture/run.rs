// SPDX-License-Identifier: GPL-2.0

//! One run: a random drive, booted again and again, each boot ending in a crash or a stop.

use super::rot::Rot;
use super::setup::{pick, skewed, Setup, WIDE};
use super::unwritable::Unwritable;
use super::workload::Workload;
use super::Counts;
use crate::bench::{ensure, Bench};
use crate::drive::{Command, Condition, Fault, Kind};
use crate::testbed::{Halt, Schedule};
use fastrand::Rng;
use stl::format::BLOCK;
use stl::platform::{Op, Urgency};
use stl::units::Device;
use stl::{Error, Health, ScrubStage, Whereabouts};

/// What a run suffers, besides crashes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    None,
    /// One copy of the metadata at a time is destroyed.
    Damage,
    /// Sectors of the metadata cannot be written.
    Unwritable,
    /// Commands fail, until the next boot.
    Errors,
    /// Zones fail for good, too.
    Wear,
    /// Sectors go bad for good, and cuts tear them.
    Rot,
}

pub(super) struct Run {
    pub(super) setup: Setup,
    pub(super) rng: Rng,
    pub(super) bench: Bench,
    workload: Workload,
    trouble: Trouble,
    rot: Option<Rot>,
    unwritable: Option<Unwritable>,
    formatted: bool,
    /// The copy of the metadata that has been damaged since the last writable start.
    damaged: Option<usize>,
    /// The volume is being started.
    starting: bool,
    /// A writable start or its stop was cut short, and may have torn a superblock in a sequential zone.
    unsettled: bool,
    /// So many more boots will crash as soon as they write.
    flickers: u32,
    pub(super) counts: Counts,
}

impl Run {
    pub(super) fn new(setup: Setup, mut rng: Rng) -> Self {
        use Trouble::{Damage, Errors, None as Spared, Wear};
        let (spec, cache, config) = (setup.spec, setup.cache, setup.config);
        let mut bench = Bench::with_cache(spec, cache, config, Schedule::Hostile, rng.u64(..));
        let rot = Rot::new(&setup.plan, rng.fork()).filter(|_| rng.u8(..4) == 0);
        bench.exact = rot.is_some();
        let mut run = Self {
            bench,
            workload: Workload::new(&setup.plan, rng.fork()),
            trouble: match rot {
                Some(_) => Trouble::Rot,
                None => pick(&mut rng, &[Spared, Spared, Spared, Damage, Errors, Wear]),
            },
            rot,
            unwritable: None,
            formatted: false,
            damaged: None,
            starting: false,
            unsettled: false,
            flickers: 0,
            counts: Counts::default(),
            setup,
            rng,
        };
        if run.trouble == Spared && run.one_in(3) {
            (run.trouble, run.bench.exact) = (Trouble::Unwritable, true);
            run.unwritable = Some(Unwritable::new(&setup.plan, run.rng.fork()));
        }
        run
    }

    pub(super) fn finish(mut self) -> Result<Counts, Halt> {
        let boots = self.rng.u32(if self.setup.large { 4..12 } else { 20..100 });
        for _ in 0..boots {
            match self.boot() {
                Ok(()) | Err(Halt::Crash) => {}
                Err(Halt::Refused(Error::BlankReadOnly)) if !self.formatted => {}
                Err(Halt::Refused(
                    Error::Io(_) | Error::UnreadableLink(_) | Error::UnreadableRecords(_),
                )) if self.bench.is_excused(Op::Write) => {}
                Err(halt) => self.wipe_if_torn(halt)?,
            }
            self.go_down()?;
        }
        let disk_faults = self.bench.stats().faults;
        if self.trouble == Trouble::None && self.formatted {
            self.suffer_an_accident()?;
        }
        self.last_boot()?;
        Ok(Counts {
            runs: 1,
            wide_runs: (self.setup.plan.homes >= WIDE).into(),
            requests: self.bench.completed,
            failed_requests: self.bench.failed,
            disk_faults,
            ..self.counts
        })
    }

    fn last_boot(&mut self) -> Result<(), Halt> {
        match self.bench.start(true) {
            Ok(()) => {}
            // Flushed records may have gone offline with their zone, and nothing says whose.
            Err(Halt::Refused(Error::UnreadableRecords(Whereabouts::Zone(zone))))
                if self.bench.machine.drive().zone(zone.0).condition == Condition::Offline =>
            {
                return Ok(())
            }
            Err(halt) => {
                self.wipe_if_torn(halt)?;
                self.bench.start(true)?;
            }
        }
        self.bench.verify()?;
        self.bench.stop()
    }

    /// A cut in the first write to a sequential zone leaves nothing to show that the disk was being
    /// formatted. It is refused, and the operator wipes it.
    fn wipe_if_torn(&mut self, halt: Halt) -> Result<(), Halt> {
        use Error::{Damaged, HasWrittenZone};
        let torn = matches!(halt, Halt::Refused(HasWrittenZone(_) | Damaged(_)));
        let mut drive = self.bench.machine.drive();
        let alone = (1..self.setup.spec.zones()).all(|zone| drive.zone(zone).written == Some(0));
        if self.formatted || self.setup.spec.conventional > 0 || !torn || !alone {
            return Err(halt);
        }
        if !self.bench.is_writable() {
            return Ok(());
        }
        drive.heal();
        let wiped = drive.run(Command::Reset(0)).and(drive.run(Command::Flush));
        ensure(wiped.is_ok(), || "the wipe failed".into())
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn go_down(&mut self) -> Result<(), Halt> {
        let status = self.bench.loaded().map(|volume| volume.engine().status());
        if let Some(status) = status {
            self.counts.cleaning_cycles += status.counters.cleaning_cycles.0;
            self.counts.checkpoints += status.counters.checkpoints.0;
            self.counts.boots_with_lost += u64::from(status.lost_runs > 0);
            self.counts.scrubs += u64::from(status.scrub.number);
            self.counts.boots_with_bad_mirror += u64::from(status.bad_mirrors > 0);
        }
        if self.one_in(if self.flickers > 0 { 2 } else { 6 }) {
            self.counts.host_crashes += 1;
            self.bench.crash()?;
        } else {
            self.counts.cuts += 1;
            self.counts.cuts_starting += u64::from(self.starting);
            self.counts.cuts_cleaning += u64::from(status.is_some_and(|s| s.cleaning));
            self.counts.cuts_streaming += u64::from(status.is_some_and(|s| s.fronts > 0));
            self.counts.cuts_many_fronts += u64::from(status.is_some_and(|s| s.fronts > 16));
            self.rot
                .iter_mut()
                .for_each(|it| it.note_volatile(&self.bench));
            match self
                .rot
                .as_mut()
                .filter(|_| self.formatted && self.rng.bool())
            {
                Some(rot) => self.counts.torn_sectors += u64::from(rot.power_cut(&mut self.bench)?),
                None => self.bench.power_cut()?,
            }
        }
        match &self.rot {
            Some(rot) => rot.take_stock(&mut self.bench),
            None => self.bench.machine.drives().for_each(|mut d| d.heal()),
        }
        self.bench.machine.take_events();
        Ok(())
    }

    fn boot(&mut self) -> Result<(), Halt> {
        if self.trouble == Trouble::Damage && self.formatted && self.one_in(3) {
            self.damage();
        }
        if let Some(unwritable) = self.unwritable.as_mut().filter(|_| self.formatted) {
            unwritable.lose_the_other(&mut self.bench)?;
        }
        if self.one_in(if self.rot.is_some() { 2 } else { 8 }) {
            self.fault();
        }
        let writable = !self.one_in(12);
        if self.flickers > 0 {
            self.flickers -= 1;
            self.bench.machine.crash_after_write(self.rng.u64(1..10));
        } else if self.one_in(4) {
            self.plan_cut_in_start();
        }
        if self.one_in(16) && self.unwritable.iter().all(Unwritable::allows_renaming) {
            self.bench.new_name = Some([self.rng.u8(..); 64]);
        }
        (self.starting, self.unsettled) = (true, self.unsettled || writable);
        self.bench.start(writable)?;
        self.starting = false;
        if writable {
            (self.formatted, self.damaged, self.unsettled) = (true, None, false);
            self.rot.iter_mut().for_each(Rot::renew);
        }
        // Only a checkpoint with records in several sectors is harmed by tearing.
        if self.bench.status().cache_used > 32 && self.one_in(3) {
            self.flickers = 8;
        }
        if !self.one_in(8) {
            self.bench.verify()?;
        }
        let longest = if !writable {
            64
        } else if self.setup.large || self.one_in(40) {
            12_000
        } else {
            1 << self.rng.u32(6..=10)
        };
        self.bench.machine.crash_after(self.rng.u64(..longest));
        while self.episode(writable)? {}
        Ok(())
    }

    /// Most steps of a start only read, so half of the cuts wait for it to write.
    fn plan_cut_in_start(&mut self) {
        let machine = &self.bench.machine;
        if self.rng.bool() {
            machine.crash_after(skewed(&mut self.rng, 200));
        } else {
            machine.crash_after_write(self.rng.u64(..40));
        }
    }

    /// Returns whether the volume is still running.
    fn episode(&mut self, writable: bool) -> Result<bool, Halt> {
        match self.rng.u8(..32) {
            0..=1 => self.idle()?,
            16..=19 if self.bench.status().idle_budget.is_some() => self.interrupt_idle_work()?,
            2..=3 => drop(self.bench.begin_drain()),
            4 => self.bench.volume().engine().cancel_drain(),
            5 if writable => self.drain()?,
            6..=7 => {
                let moves = self.bench.is_writable() && self.bench.config.cache_dev;
                let before = self.unsettled;
                self.unsettled |= moves;
                self.bench.stop()?;
                self.unsettled = before;
                self.counts.stops += 1;
                if self.rng.bool() {
                    return Ok(false);
                }
                self.bench.resume()?;
            }
            8..=11 => self.fault(),
            12..=15 => self.bench.wait()?,
            20..=22 if self.trouble == Trouble::Damage && writable => self.damage_and_scrub()?,
            20 => self.begin_or_cancel_scrub(),
            _ => self.burst()?,
        }
        Ok(true)
    }

    pub(super) fn burst(&mut self) -> Result<(), Halt> {
        self.workload.remix();
        let depth = skewed(&mut self.rng, 48) as usize;
        let most = if self.setup.large { 600 } else { 100 };
        let flaky = self.has_errors() && self.rng.bool();
        for _ in 0..self.rng.u32(1..most) {
            if flaky && self.one_in(6) {
                let (kind, after, count) = (Kind::Write, 0, self.rng.u32(1..=2));
                let device = self.device();
                self.bench
                    .inject_into(device, Fault::Fail { kind, after, count });
            }
            self.bench.wait_for_depth(depth)?;
            if let Some(failed) = self.bench.last_failed.take() {
                self.workload.retry(failed);
            }
            if self.one_in(16) {
                let kinds = [Urgency::Direct, Urgency::Sync, Urgency::Writeback];
                self.bench.volume().urgency.set(pick(&mut self.rng, &kinds));
            }
            self.bench.issue(self.workload.next());
        }
        Ok(())
    }

    fn idle(&mut self) -> Result<(), Halt> {
        self.bench.idle()?;
        let status = self.bench.status();
        let spec = &self.setup.spec;
        let pool = spec.shingles.map_or(spec.size / spec.zone_size, |_| 0) as u32
            - self.setup.plan.first_pool_zone().0;
        let counted = status.zones_used + status.zones_free + status.zones_failed;
        ensure(counted == pool, || format!("{pool} zones became: {status}"))?;
        let good = status.bad_mirrors + status.bad_superblocks == 0;
        // A power cut may leave one copy behind. A read-only table cannot mend that, and its scrub
        // says so.
        let behind = !good && !self.bench.is_writable();
        let well = self.trouble != Trouble::None
            || match status.health {
                Health::Ok => good || behind,
                health => health == Health::Degraded && behind && status.scrub.number > 0,
            };
        ensure(well, || format!("a sound drive gave: {status}"))
    }

    /// Rests until some way into idle work, if there is any, and then sends requests.
    fn interrupt_idle_work(&mut self) -> Result<(), Halt> {
        let moved = |bench: &Bench| bench.status().counters.idle_moved.0;
        let enough = moved(&self.bench) + skewed(&mut self.rng, 1024);
        self.bench.wait()?;
        self.bench
            .until(|bench| moved(bench) >= enough || bench.machine.is_idle())?;
        self.counts.idle_interruptions += u64::from(moved(&self.bench) >= enough);
        self.burst()
    }

    /// With no write beside it, a drain leaves nothing in the cache.
    fn drain(&mut self) -> Result<(), Halt> {
        self.bench.wait()?;
        let result = self.bench.drain()?;
        let status = self.bench.status();
        let sound = match result {
            Ok(()) => status.is_drained(),
            Err(_) => self.bench.is_excused(Op::Write),
        };
        ensure(sound, || format!("a drain gave {result:?}: {status}"))
    }

    fn begin_or_cancel_scrub(&mut self) {
        let (with_data, engine) = (self.rng.u8(..4) == 0, self.bench.volume().engine());
        if engine.scrub(with_data).is_err() {
            engine.cancel_scrub();
        }
    }

    /// A scrub mends what is damaged, so the other copy is next.
    fn damage_and_scrub(&mut self) -> Result<(), Halt> {
        self.damage();
        let (scrub, status) = (self.bench.scrub(false)?, self.bench.status());
        let (plan, spec) = (&self.setup.plan, &self.setup.spec);
        let waits_for_a_start = plan.shape.has_zoned_superblocks()
            && !plan.is_log_zoned()
            && spec.max_open + spec.max_active > 0;
        let mended = status.bad_mirrors == 0 && (status.bad_superblocks == 0 || waits_for_a_start);
        if status.bad_superblocks == 0 {
            self.damaged = self.damaged.map(|copy| 1 - copy);
            self.damage();
        }
        ensure(scrub.stage == ScrubStage::Done && mended, || {
            format!("a scrub left: {status}")
        })
    }

    fn has_errors(&self) -> bool {
        matches!(self.trouble, Trouble::Errors | Trouble::Wear)
    }

    fn device(&mut self) -> Device {
        match self.setup.cache {
            Some(_) if self.rng.bool() => Device::Cache,
            _ => Device::Disk,
        }
    }

    fn fault(&mut self) {
        if let Some(rot) = self.rot.as_mut().filter(|_| self.formatted) {
            self.counts.bad_sectors += u64::from(rot.strike(&mut self.bench, !self.unsettled));
        }
        if let Some(unwritable) = self.unwritable.as_mut().filter(|_| self.formatted) {
            unwritable.strike(&mut self.bench);
        }
        if !self.has_errors() {
            return;
        }
        let device = self.device();
        let spec = *self.bench.machine.device(device).spec();
        let rng = &mut self.rng;
        let zone = rng.u32(self.setup.plan.first_pool_zone().0..self.setup.spec.zones());
        let wears = self.trouble == Trouble::Wear
            && self.formatted
            && device == Device::Disk
            && spec.shingles.is_none();
        let fault = match rng.u8(..32) {
            0 => Fault::Dead,
            1..=2 if wears => Fault::ReadOnly(zone),
            3 if wears => Fault::Offline(zone),
            4..=9 => {
                let start = rng.u64(..spec.size);
                Fault::Unreadable(start..start + skewed(rng, 256))
            }
            _ => {
                use Kind::{Finish, Flush, Read, Report, Reset, Write};
                let kinds = [
                    Read, Read, Write, Write, Write, Flush, Reset, Finish, Report,
                ];
                let kind = pick(rng, &kinds);
                let most = if matches!(kind, Read | Write) { 32 } else { 3 };
                let (after, count) = (rng.u32(..most), skewed(rng, 4) as u32);
                Fault::Fail { kind, after, count }
            }
        };
        self.bench.inject_into(device, fault);
    }

    fn damage(&mut self) {
        let (rng, plan) = (&mut self.rng, &self.setup.plan);
        let copy = *self.damaged.get_or_insert(rng.usize(..2));
        let ((device, mirror), size) = (plan.mirrors[copy].locate(), plan.mirror_size().0);
        let (device, sectors) = match rng.u8(..4) {
            0 if !(self.unsettled && plan.shape.has_zoned_superblocks()) => {
                let places: Vec<_> = plan.superblocks().skip(copy).step_by(2).collect();
                let (device, start) = pick(rng, &places).locate();
                (device, start..start + BLOCK.0)
            }
            1 => (device, mirror..mirror + size),
            _ => {
                let half = pick(rng, &[0, size / 2]);
                let start = mirror + half + skewed(rng, size / 2) - 1;
                (device, start..(start + skewed(rng, 64)).min(mirror + size))
            }
        };
        self.counts.damages += 1;
        self.bench.inject_into(
            device,
            if rng.u8(..4) == 0 {
                Fault::Unreadable(sectors)
            } else {
                Fault::Corrupt(sectors)
            },
        );
    }
}
