// SPDX-License-Identifier: GPL-2.0

//! Measures the engine on a workload, in modelled time.
//!
//! The host here moves no data and keeps none, so a disk of any size takes only the engine's own
//! memory. A replay starts from a full volume and an empty cache, unless it is told to
//! start from a new one, or is to age one. It makes no pauses, unless it follows a trace's timestamps.

mod afterwards;
mod ageing;
mod bare;
mod conventional;
mod devices;
mod figures;
mod latency;
mod machine;
mod meter;
mod passes;
mod profile;
mod report;
mod rig;
mod synthetic;
mod timeline;
mod traffic;

pub use afterwards::Rest;
pub use ageing::Ageing;
pub use bare::{time_trace, Cost};
pub use figures::Figures;
pub use latency::Latency;
pub use passes::Passes;
pub use profile::{Profile, Share};
pub use report::report;
pub use synthetic::{Pattern, Synthetic};

use crate::bench::command;
use crate::drive::{Harm, Shingles, Spec};
use crate::timing::{Model, SECOND};
use anyhow::{bail, ensure, Context, Result};
use meter::Meter;
use rig::Rig;
use std::ops::ControlFlow;
use std::time::Duration;
use stl::platform::{Command, Op};
use stl::units::Sectors;
use stl::Config;
use stl_trace::Request;

/// The deepest queue.
pub const MAX_DEPTH: usize = 64;
/// How often progress is looked at, in requests.
const GLANCE: u64 = 256;
/// From so many requests on, steady state is given up if the cache has gained next to nothing
/// since there were half as many.
const FIRST_REVIEW: u64 = 1 << 20;
const LEAST_GAIN: f64 = 1e-4;

/// The clock counts to 584 years. A replay may pause for a hundred.
pub const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

fn ratio(above: u64, below: u64) -> Option<f64> {
    (below > 0).then(|| above as f64 / below as f64)
}

fn bytes(sectors: u64) -> u64 {
    Sectors(sectors).bytes()
}

fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / SECOND as f64
}

/// A trace's request, in whole blocks of the drive.
fn command_for(request: Request, spec: &Spec) -> Command {
    let (op, start) = match request.op {
        stl_trace::Op::Read => (Op::Read, request.start),
        stl_trace::Op::Write => (Op::Write, request.start),
        stl_trace::Op::Discard => (Op::Discard, request.start),
        stl_trace::Op::Flush => (Op::Flush, 0),
    };
    let mut extent = command(op, start, request.sectors).extent;
    if spec.block > 1 {
        extent = extent.widen(Sectors(spec.block));
    }
    let fua = request.fua;
    Command { op, extent, fua }
}

/// Where the requests come from.
pub enum Workload {
    /// A file.
    Trace(Box<Passes>),
    /// A pattern.
    Synthetic(Synthetic),
}

/// All of a replay but the table line.
pub struct Replay {
    /// The drive.
    pub spec: Spec,
    /// Its model, and the conventional disk's.
    pub timing: Model,
    /// An SSD, for a table line with `cache_dev`.
    pub cache_dev: Option<Spec>,
    /// The requests.
    pub workload: Workload,
    /// Whether the volume starts as if it had just been formatted.
    pub empty: bool,
    /// How many are in flight at once.
    pub depth: usize,
    /// Whether a trace's requests wait for their times.
    pub timestamps: bool,
    /// Whether a request waits for the end of the rewrite that is going on.
    pub stop_to_clean: bool,
    /// To go on until the cache has taken in so many times what it holds.
    pub steady: Option<u8>,
    /// The most requests.
    pub limit: Option<u64>,
    /// For how many nanoseconds to rest afterwards.
    pub idle: Option<u64>,
    /// How many sectors to read in order after that.
    pub read_back: u64,
    /// Whether to clean everything at the end.
    pub drain: bool,
}

struct Run<'a> {
    replay: &'a Replay,
    rig: Rig,
    meter: Meter,
    issued: u64,
    reviewed: f64,
    progress: &'a dyn Fn(u64, f64),
}

impl Run<'_> {
    fn issue(&mut self, request: Request, due: Option<u64>) -> Result<ControlFlow<()>> {
        let command = command_for(request, &self.replay.spec);
        self.meter.begin(command, due);
        while let Some(ended) = due.map_or(Ok(None), |due| self.rig.next_ended_by(due))? {
            self.meter.end(&ended, &self.rig);
        }
        let came = due.unwrap_or(self.rig.now());
        if self.replay.stop_to_clean {
            self.settle(1)?;
            self.rig.await_rewrite()?;
        }
        self.rig.issue(command, Some(came));
        self.settle(self.replay.depth)?;
        self.issued += 1;
        let done = self.replay.limit == Some(self.issued)
            || (self.issued % GLANCE == 0 && self.has_settled());
        Ok(if done {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        })
    }

    /// Waits until fewer than `depth` requests are in flight.
    fn settle(&mut self, depth: usize) -> Result<()> {
        while let Some(ended) = self.rig.next_ended(depth)? {
            self.meter.end(&ended, &self.rig);
        }
        Ok(())
    }

    fn has_settled(&mut self) -> bool {
        let turnovers = self.meter.turnovers(&self.rig);
        (self.progress)(self.issued, turnovers);
        let Some(wanted) = self.replay.steady.map(f64::from) else {
            return false;
        };
        if turnovers >= wanted - 1.0 {
            self.meter.begin_last_turnover(&self.rig);
        }
        let review = self.issued >= FIRST_REVIEW / 2 && self.issued.is_power_of_two();
        let gain = review.then(|| turnovers - std::mem::replace(&mut self.reviewed, turnovers));
        turnovers >= wanted
            || (self.issued >= FIRST_REVIEW && gain.is_some_and(|gain| gain < LEAST_GAIN))
    }

    /// What workloads spread over. Unless a volume is smaller, it is the same for every layout.
    fn span(&self) -> u64 {
        let spec = &self.replay.spec;
        (spec.size / 10 * 9 / spec.zone_size * spec.zone_size).min(self.rig.plan().capacity().0)
    }

    fn trace(&mut self, passes: &Passes) -> Result<()> {
        let (trace, began) = (&passes.trace, self.rig.now());
        let (capacity, zone) = (self.rig.plan().capacity().0, self.replay.spec.zone_size);
        ensure!(
            trace.reach() <= capacity,
            "{} of the trace reaches sector {}, and the volume has {capacity}: choose a larger drive",
            trace.furthest(),
            trace.reach()
        );
        // Multiples of the golden ratio spread evenly, however many there come to be.
        let room = self.span().saturating_sub(trace.reach()) / zone;
        let (period, mut elapsed) = (self.replay.period()?, Duration::ZERO);
        let mut flow = ControlFlow::Continue(());
        for pass in 0u64.. {
            let offset = (pass as f64 * 0.618_033_988_749_895).fract() * room as f64;
            ensure!(
                elapsed.saturating_add(period.unwrap_or_default()) <= LONGEST,
                "at the trace's own times, the replay would take over a hundred years"
            );
            passes.each(pass, |request, time| {
                let start = request.start + offset as u64 * zone;
                let due = period.map(|_| began + (elapsed + time).as_nanos() as u64);
                flow = self.issue(Request { start, ..request }, due)?;
                Ok(flow)
            })?;
            if flow.is_break()
                || self.replay.steady.is_none()
                || self.meter.turnovers(&self.rig) == 0.0
            {
                break;
            }
            elapsed += period.unwrap_or_default();
        }
        Ok(())
    }

    fn synthetic(&mut self, synthetic: &Synthetic) -> Result<()> {
        let capacity = self.rig.plan().capacity().0;
        let requests: Box<dyn Iterator<Item = Request>> = match synthetic.is_ageing() {
            true => Box::new(synthetic.files(self.replay.spec.size, capacity)?),
            false => Box::new(synthetic.requests(self.span(), capacity)?),
        };
        for request in requests {
            if self.issue(request, None)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Replay {
    /// The time from one pass to the next, if it follows the timestamps. A mean gap lies between.
    fn period(&self) -> Result<Option<Duration>> {
        match &self.workload {
            _ if !self.timestamps => Ok(None),
            Workload::Synthetic(_) => bail!("a synthetic workload has no timestamps"),
            Workload::Trace(passes) => {
                let time = passes
                    .trace
                    .duration()
                    .context("cannot follow the trace's times")?;
                let gaps = passes.trace.requests().saturating_sub(1).max(1);
                Ok(Some(time.saturating_add(time.div_f64(gaps as f64))))
            }
        }
    }

    /// A layout that needs a write-anywhere drive gets one of the same size and speed. So does
    /// `strict-append`, if its line describes one. It holds no data, so what it harms is of no account.
    fn drive_for(&self, config: &Config) -> Spec {
        let described = config
            .band
            .or(config.did)
            .or(config.dpid)
            .or(config.unshingled)
            .is_some();
        if config.layout.suits_zoned() && !described {
            return self.spec;
        }
        let harm = Harm::Distances { did: 0, dpid: 0 };
        self.spec.write_anywhere(Shingles {
            unshingled: 0,
            harm,
        })
    }

    /// Replays on one table line. `progress` hears of the requests and the turnovers so far.
    pub fn run(&self, config: Config, progress: &dyn Fn(u64, f64)) -> Result<Figures> {
        ensure!(
            (1..=MAX_DEPTH).contains(&self.depth),
            "the depth must be 1 to {MAX_DEPTH}"
        );
        self.period()?;
        let cache_dev = self.cache_dev.as_ref().filter(|_| config.cache_dev);
        let mut rig = Rig::blank(self.drive_for(&config), cache_dev, config)?;
        if !self.empty && !matches!(&self.workload, Workload::Synthetic(it) if it.is_ageing()) {
            rig.fill()?;
        }
        rig.restart(self.timing)?;
        let mut run = Run {
            replay: self,
            meter: Meter::new(self, &rig),
            rig,
            issued: 0,
            reviewed: 0.0,
            progress,
        };
        match &self.workload {
            Workload::Trace(trace) => run.trace(trace)?,
            Workload::Synthetic(synthetic) => run.synthetic(synthetic)?,
        }
        run.settle(1)?;
        run.meter.finish(self, &mut run.rig)
    }
}
