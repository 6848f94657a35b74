// SPDX-License-Identifier: GPL-2.0

//! A volume on a machine, watched by the oracle.
//!
//! Whatever is done through a [`Bench`], it halts with [`Halt::Broken`] if a read gives wrong data,
//! a request hangs, starves or fails for no reason, the drive's rules are broken, or a read-only
//! table or a refused start changes the drive.

use crate::drive::{Drive, Fault, Sector, Spec, Stats, Survival};
use crate::oracle::{Oracle, PAGE};
use crate::testbed::{Completion, Halt, Machine, Schedule, Volume};
use std::cell::Cell;
use std::rc::Rc;
use stl::format::superblock::Name;
use stl::plan::Plan;
use stl::platform::{Command, IoResult, Op};
use stl::units::{Device, Extent, HostSector, Sectors};
use stl::{Config, DrainError, Error, Health, Scrub, Status};

/// What has not happened after so many steps never will.
const PATIENCE: u64 = 2_000_000;
/// No request waits while the drives are written so many times over, and no other gets on.
const MOST_REWRITES: u64 = 3;
const STEPS_PER_LOOK: u64 = 128;

/// Where the result of a drain will be.
pub type Drain = Rc<Cell<Option<Result<(), DrainError>>>>;

/// A request for `len` sectors from `start` on, without FUA.
pub fn command(op: Op, start: u64, len: u64) -> Command {
    let (start, len, fua) = (HostSector(start), Sectors(len), false);
    let extent = Extent { start, len };
    Command { op, extent, fua }
}

/// Fails with [`Halt::Broken`] unless something holds.
pub fn ensure(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), Halt> {
    holds.then_some(()).ok_or_else(|| Halt::Broken(otherwise()))
}

/// See the [module](self).
pub struct Bench {
    /// The machine.
    pub machine: Rc<Machine>,
    /// The table line of the next start.
    pub config: Config,
    /// What the next start calls the volume.
    pub new_name: Option<Name>,
    /// How many requests have ended.
    pub completed: u64,
    /// How many of them failed.
    pub failed: u64,
    /// The last that failed.
    pub last_failed: Option<Command>,
    /// Errors of the drive excuse nothing, but for a read of what a bad sector held.
    pub exact: bool,
    oracle: Oracle,
    volume: Option<Rc<Volume>>,
    writable: bool,
    in_flight: usize,
    failed_reads: Vec<Extent>,
    /// Nothing has been written since a writable start.
    fresh: bool,
    /// The drive as the volume was last started.
    at_start: Stats,
    /// Zones that have been made read-only.
    worn: u32,
    /// The drive has been made to lose data for good.
    lossy: bool,
    /// It has had an unreadable sector.
    scratched: bool,
    /// The volume was last started with sectors listed as lost.
    had_lost: bool,
    /// A stop of this table has failed, and may have dropped what was gathered. A flush reports that.
    may_have_dropped: bool,
}

impl Bench {
    /// A blank drive, with no volume started.
    pub fn new(spec: Spec, config: Config, schedule: Schedule, seed: u64) -> Self {
        Self::with_cache(spec, None, config, schedule, seed)
    }

    /// The same, perhaps with a blank cache device.
    pub fn with_cache(
        spec: Spec,
        cache: Option<Spec>,
        config: Config,
        schedule: Schedule,
        seed: u64,
    ) -> Self {
        let cache = cache.map(|cache| Drive::new(cache, seed.rotate_left(32)));
        Self {
            machine: Machine::new(Drive::new(spec, !seed), cache, schedule, seed),
            config,
            new_name: None,
            completed: 0,
            failed: 0,
            last_failed: None,
            exact: false,
            oracle: Oracle::default(),
            volume: None,
            writable: false,
            in_flight: 0,
            failed_reads: Vec::new(),
            fresh: false,
            at_start: Stats::default(),
            worn: 0,
            lossy: false,
            scratched: false,
            had_lost: false,
            may_have_dropped: false,
        }
    }

    /// The volume, if a table is loaded.
    pub fn loaded(&self) -> Option<&Volume> {
        self.volume.as_deref()
    }

    /// The volume, which must be loaded.
    pub fn volume(&self) -> &Volume {
        self.loaded().expect("a loaded table")
    }

    /// The volume's status.
    pub fn status(&self) -> Status {
        self.volume().engine().status()
    }

    /// Whether the last table to be loaded was writable.
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// The volume's plan.
    pub fn plan(&self) -> Plan {
        *self.volume().engine().plan()
    }

    /// What the drives have done.
    pub fn stats(&self) -> Stats {
        self.machine.drives().map(|drive| *drive.stats()).sum()
    }

    /// Gives the drive a fault, and allows for the errors that it may cause.
    pub fn inject(&mut self, fault: Fault) {
        self.inject_into(Device::Disk, fault);
    }

    /// The same, for either device.
    pub fn inject_into(&mut self, device: Device, fault: Fault) {
        let mut drive = self.machine.device(device);
        match fault {
            Fault::Unreadable(ref sectors) => {
                self.scratched = true;
                let held = drive.peek(sectors.clone());
                held.iter().for_each(|value| self.oracle.condemn(value));
            }
            Fault::ReadOnly(_) => self.worn += 1,
            Fault::Offline(_) => self.lossy = true,
            Fault::Pointer(zone, to) => self.lossy |= drive.zone(zone).written > Some(to),
            _ => {}
        }
        drive.inject(fault);
    }

    /// The present moment, for [`Bench::lose_cache`].
    pub fn now(&self) -> u64 {
        self.oracle.now()
    }

    /// Allows for the loss of a cache device: sectors may be listed as lost, and any change
    /// `since` a moment may be gone.
    pub fn lose_cache(&mut self, since: Option<u64>) {
        self.scratched = true;
        since.into_iter().for_each(|since| self.oracle.doubt(since));
    }

    /// Allows for errors in reading these values, which a bad sector was to hold.
    pub fn condemn(&mut self, values: &[Sector]) {
        values.iter().for_each(|value| self.oracle.condemn(value));
    }

    /// Whether the drive has given this kind of request a reason to fail. Every volume has spare
    /// zones enough to lose one.
    pub fn is_excused(&self, op: Op) -> bool {
        let (now, then) = (self.stats(), &self.at_start);
        match op {
            _ if self.exact => false,
            Op::Read => {
                self.lossy
                    || (self.had_lost && self.scratched)
                    || now.data_faults > then.data_faults
            }
            _ => self.lossy || now.faults > then.faults || self.worn > 1,
        }
    }

    /// Loads a table and resumes it. Any other must have been stopped, or lost in a crash.
    pub fn start(&mut self, writable: bool) -> Result<(), Halt> {
        self.volume = None;
        (self.writable, self.may_have_dropped) = (writable, false);
        self.at_start = self.stats();
        let loaded = Volume::load(&self.machine, self.config, writable);
        self.check_untouched("loading a table")?;
        self.volume = Some(loaded?);
        if let Some(name) = self.new_name.take() {
            self.volume().engine().rename(name);
        }
        self.resume()
    }

    /// Opens the engine again after [`Bench::stop`].
    pub fn resume(&mut self) -> Result<(), Halt> {
        self.at_start = self.stats();
        let opened = self.volume().control(|e| e.open());
        self.wait_for_control()?;
        if let Some(Err(error)) = opened.take() {
            if error != Error::Io("writing the metadata") {
                self.check_untouched("a refused start")?;
            }
            return Err(Halt::Refused(error));
        }
        self.volume().spawn();
        self.fresh = self.writable;
        self.had_lost = self.status().lost_runs > 0;
        Ok(())
    }

    /// Lets requests end, interrupts drains and stops the engine.
    pub fn stop(&mut self) -> Result<(), Halt> {
        self.volume().engine().bar_drains(true);
        self.wait()?;
        self.wait_for_control()?;
        self.volume().control(|e| e.stop());
        self.wait_for_control()?;
        if self.status().health == Health::Failed {
            ensure(self.is_excused(Op::Write), || "the volume failed".into())?;
            self.oracle.crash();
            self.may_have_dropped = self.plan().rewrites_units();
        } else {
            self.oracle.flush();
        }
        self.check_read_only()
    }

    /// Crashes the host, and leaves the drive's cache as it is.
    pub fn crash(&mut self) -> Result<(), Halt> {
        self.go_down(Drive::abort)
    }

    /// Cuts the power, to every drive.
    pub fn power_cut(&mut self) -> Result<(), Halt> {
        self.go_down(Drive::power_cut)
    }

    /// Cuts the power, with so much of the drive's cache surviving.
    pub fn power_cut_with(&mut self, survival: Survival) -> Result<(), Halt> {
        self.go_down(|drive| drive.power_cut_with(survival))
    }

    fn go_down(&mut self, fate: impl Fn(&mut Drive)) -> Result<(), Halt> {
        self.collect()?;
        self.volume = None;
        self.in_flight = 0;
        self.oracle.crash();
        self.machine.reboot();
        self.machine.drives().for_each(|mut drive| fate(&mut drive));
        self.machine.check_rules()?;
        self.check_read_only()
    }

    fn check_read_only(&self) -> Result<(), Halt> {
        if self.writable {
            return Ok(());
        }
        self.check_untouched("a read-only table")
    }

    fn check_untouched(&self, by: &str) -> Result<(), Halt> {
        let untouched = self.stats().changes == self.at_start.changes;
        ensure(untouched, || format!("{by} wrote to the drive"))
    }

    /// Issues a request, and does not wait for it.
    pub fn issue(&mut self, command: Command) {
        self.fresh &= matches!(command.op, Op::Read | Op::Flush);
        let id = self.oracle.begin(command);
        self.volume().issue(id, command);
        self.in_flight += 1;
    }

    /// Issues a request and waits for all. Fails within if any of them does.
    pub fn run(&mut self, command: Command) -> Result<IoResult, Halt> {
        let before = self.failed;
        self.issue(command);
        self.wait()?;
        let clean = self.failed == before;
        Ok(clean.then_some(()).ok_or(stl::platform::IoError))
    }

    /// Begins a drain, and does not wait for it.
    pub fn begin_drain(&mut self) -> Drain {
        self.volume().control(|e| e.drain())
    }

    /// Drains the cache.
    pub fn drain(&mut self) -> Result<Result<(), DrainError>, Halt> {
        let drain = self.begin_drain();
        self.wait_for_control()?;
        Ok(drain.take().expect("an ended drain"))
    }

    /// Scrubs the volume, in place of any scrub that is running.
    pub fn scrub(&mut self, with_data: bool) -> Result<Scrub, Halt> {
        self.volume().engine().cancel_scrub();
        let begun = self.volume().engine().scrub(with_data);
        ensure(begun.is_ok() || self.is_excused(Op::Write), || {
            format!("a scrub gave {begun:?}")
        })?;
        self.until(|bench| !bench.status().scrub.stage.is_running())?;
        Ok(self.status().scrub)
    }

    /// Reads an extent of whole pages, `piece` sectors at a time.
    pub fn verify_extent(&mut self, mut extent: Extent, piece: u64) -> Result<(), Halt> {
        while !extent.is_empty() {
            let part = extent.first(Sectors(piece));
            self.wait_for_depth(8)?;
            self.issue(command(Op::Read, part.start.0, part.len.0));
            extent = extent.after(part.len);
        }
        self.wait()
    }

    /// Reads the whole volume. If errors are to be expected, each hides no more than a page, or
    /// than a logical block if the bench is `exact`.
    pub fn verify(&mut self) -> Result<(), Halt> {
        let whole = command(Op::Read, 0, self.plan().capacity().0).extent;
        let before = self.failed;
        self.verify_extent(whole, 64 * PAGE)?;
        if self.failed > before {
            self.failed_reads.clear();
            self.verify_extent(whole, PAGE)?;
            let (block, exact) = (self.plan().shape.block.0, self.exact);
            for page in std::mem::take(&mut self.failed_reads)
                .into_iter()
                .filter(|_| exact)
            {
                self.verify_extent(page, block)?;
            }
        }
        Ok(())
    }

    /// Waits for every request.
    pub fn wait(&mut self) -> Result<(), Halt> {
        self.wait_for_depth(1)
    }

    /// Waits until fewer than `depth` requests are in flight.
    pub fn wait_for_depth(&mut self, depth: usize) -> Result<(), Halt> {
        self.until(|bench| bench.in_flight < depth)
    }

    /// Waits until the engine has nothing to do, now or later.
    pub fn idle(&mut self) -> Result<(), Halt> {
        self.until(|bench| bench.in_flight == 0 && bench.machine.is_idle())
    }

    fn wait_for_control(&mut self) -> Result<(), Halt> {
        self.until(|bench| !bench.volume().is_controlled())
    }

    /// Takes steps until something holds.
    pub fn until(&mut self, mut holds: impl FnMut(&Self) -> bool) -> Result<(), Halt> {
        let mut watch = None;
        for step in 0..PATIENCE {
            if step % STEPS_PER_LOOK == STEPS_PER_LOOK - 1 {
                self.demand_progress(&mut watch)?;
            }
            self.collect()?;
            if holds(self) {
                return Ok(());
            }
            // The alarm wakes every task, and would hide that a wake-up was lost.
            let waiting = self.in_flight > 0 || self.volume().is_controlled();
            ensure(!waiting || !self.machine.is_waiting(), || {
                format!(
                    "hang: all tasks sleep while requests wait: {}\n  the oldest is {:?}",
                    self.status(),
                    self.volume().unfinished().first()
                )
            })?;
            self.volume().step()?;
        }
        Err(Halt::Broken(format!("livelock: {}", self.status())))
    }

    /// Fails if requests have stood still while the drives were rewritten several times over.
    /// `watch` has how far they had got, and what had been written by then.
    fn demand_progress(&self, watch: &mut Option<(u64, u64)>) -> Result<(), Halt> {
        let (counters, written) = (self.status().counters, self.stats().sectors_written);
        let stored = counters.log_records + counters.appends + counters.promotions;
        let progress = self.completed + stored.0;
        let still = watch.filter(|&(then, _)| then == progress && self.in_flight > 0);
        let (_, since) = *watch.insert(still.unwrap_or((progress, written)));
        let size: u64 = self.machine.drives().map(|drive| drive.spec().size).sum();
        ensure(written - since <= MOST_REWRITES * size, || {
            format!(
                "starved: cleaning goes on while requests wait: {}",
                self.status()
            )
        })
    }

    fn collect(&mut self) -> Result<(), Halt> {
        while let Some(completion) = self.loaded().and_then(Volume::completion) {
            self.in_flight -= 1;
            self.completed += 1;
            if completion.result.is_err() {
                self.failed += 1;
                self.last_failed = Some(completion.command);
                let Command { op, extent, .. } = completion.command;
                self.failed_reads.extend((op == Op::Read).then_some(extent));
            }
            self.judge(&completion)?;
        }
        Ok(())
    }

    fn judge(&mut self, completion: &Completion) -> Result<(), Halt> {
        let Command { op, extent, fua } = completion.command;
        let barred = !self.writable && !matches!(op, Op::Read | Op::Flush);
        let succeeded = completion.result.is_ok();
        ensure(!(succeeded && barred), || {
            format!("a read-only table took a {op:?}")
        })?;
        let spoilt = || op == Op::Read && self.oracle.may_fail(completion.id);
        let reports_a_drop = self.may_have_dropped && (op == Op::Flush || fua);
        ensure(
            succeeded || barred || self.is_excused(op) || spoilt() || reports_a_drop,
            || {
                format!(
                    "a {op:?} of {extent:?} failed for no reason: {}",
                    self.status()
                )
            },
        )?;
        self.oracle.end(completion).map_err(Halt::Broken)?;
        if succeeded && self.fresh && extent.start.0 % PAGE == 0 {
            self.oracle.settle(completion);
        }
        Ok(())
    }
}
