// SPDX-License-Identifier: GPL-2.0

//! Measures the engine on a workload, in modelled time.
//!
//! The host here moves no data and keeps none, so a disk of any size takes only the engine's own
//! memory. A replay starts from a full volume and an empty cache, unless it is to age
//! one, and makes no pauses.

mod ageing;
mod disk;
mod figures;
mod machine;
mod report;
mod rig;
mod synthetic;
mod timeline;

pub use ageing::Ageing;
pub use figures::{Figures, Latency};
pub use report::report;
pub use synthetic::{Pattern, Synthetic};

use crate::drive::{Harm, Shingles, Spec};
use anyhow::{ensure, Result};
use figures::Meter;
use rig::Rig;
use std::ops::ControlFlow;
use stl::Config;
use stl_trace::{Request, Trace};

/// The deepest queue.
pub const MAX_DEPTH: usize = 64;
/// How often progress is looked at, in requests.
const GLANCE: u64 = 256;
/// From so many requests on, steady state is given up if the cache has gained next to nothing
/// since there were half as many.
const FIRST_REVIEW: u64 = 1 << 20;
const LEAST_GAIN: f64 = 1e-4;

/// Where the requests come from.
pub enum Workload {
    /// A file.
    Trace(Box<Trace>),
    /// A pattern.
    Synthetic(Synthetic),
}

/// All of a replay but the table line.
pub struct Replay {
    /// The drive.
    pub spec: Spec,
    /// The requests.
    pub workload: Workload,
    /// How many are in flight at once.
    pub depth: usize,
    /// To go on until the cache has taken in so many times what it holds.
    pub steady: Option<u8>,
    /// The most requests.
    pub limit: Option<u64>,
    /// How many sectors to read in order afterwards.
    pub read_back: u64,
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
    fn issue(&mut self, request: Request) -> Result<ControlFlow<()>> {
        let command = self.rig.command(request);
        self.meter.begin(command);
        self.rig.issue(command);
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

    fn trace(&mut self, trace: &Trace) -> Result<()> {
        let (capacity, zone) = (self.rig.plan().capacity().0, self.replay.spec.zone_size);
        ensure!(
            trace.reach() <= capacity,
            "{} of the trace reaches sector {}, and the volume has {capacity}: choose a larger drive",
            trace.furthest(),
            trace.reach()
        );
        // Multiples of the golden ratio spread evenly, however many there come to be.
        let room = self.span().saturating_sub(trace.reach()) / zone;
        let offsets =
            (0u64..).map(|pass| (pass as f64 * 0.618_033_988_749_895).fract() * room as f64);
        let mut flow = ControlFlow::Continue(());
        for offset in offsets {
            trace.each(|request| {
                let start = request.start + offset as u64 * zone;
                flow = self.issue(Request { start, ..request })?;
                Ok(flow)
            })?;
            if flow.is_break()
                || self.replay.steady.is_none()
                || self.meter.turnovers(&self.rig) == 0.0
            {
                break;
            }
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
            if self.issue(request)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Replay {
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
        let mut rig = Rig::blank(self.drive_for(&config), config)?;
        if !matches!(&self.workload, Workload::Synthetic(it) if it.is_ageing()) {
            rig.fill()?;
        }
        rig.machine.disk.borrow_mut().restart();
        let mut run = Run {
            replay: self,
            meter: Meter::new(self.spec, &rig),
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
        run.meter.finish(&mut run.rig, self.read_back)
    }
}
