// SPDX-License-Identifier: GPL-2.0

//! What a replay measures. All times are modelled, but for [`Figures::wall_seconds`].

use super::disk::Disk;
use super::rig::{Ended, Rig};
use super::timeline::{Timeline, SECOND};
use super::GLANCE;
use crate::drive::Spec;
use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;
use std::time::Instant;
use stl::platform::{Command, Op};
use stl::units::Sectors;
use stl::{Counters, Status};

/// Percentiles of a latency, in milliseconds.
#[derive(Clone, Copy, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// The result of one replay. Documentation/smrsim.rst defines each. A ratio of nothing is `None`.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Figures {
    pub layout: &'static str,
    pub unit_bytes: u64,
    pub cache_bytes: u64,
    pub requests: u64,
    pub slowdown: Option<f64>,
    pub slowdown_drained: Option<f64>,
    pub io_amplification: Option<f64>,
    pub io_amplification_drained: Option<f64>,
    pub write_overloading: Option<f64>,
    pub cleaning_cycles: u64,
    pub write_hit_ratio: Option<f64>,
    pub promotions: u64,
    pub footprint_bytes: u64,
    pub host_read_bytes: u64,
    pub host_written_bytes: u64,
    pub disk_read_bytes: u64,
    pub disk_written_bytes: u64,
    pub seconds: f64,
    pub conventional_seconds: f64,
    pub requests_per_second: Option<f64>,
    pub empty_seconds: u64,
    pub latency_ms: Option<Latency>,
    pub cleaning_latency_ms: Option<Latency>,
    pub turnovers: f64,
    pub steady_slowdown: Option<f64>,
    pub steady_requests_per_second: Option<f64>,
    /// The rate of a sequential read afterwards, over a conventional disk's.
    pub read_back_ratio: Option<f64>,
    /// The same after a drain.
    pub read_back_ratio_drained: Option<f64>,
    pub written_before_cleaning_bytes: Option<u64>,
    pub memory_bytes: usize,
    /// The real time that the requests took.
    #[serde(skip)]
    pub wall_seconds: f64,
    #[serde(skip)]
    pub(super) timeline: Timeline,
    /// In microseconds.
    #[serde(skip)]
    pub(super) latencies: Histogram<u64>,
}

fn ratio(above: u64, below: u64) -> Option<f64> {
    (below > 0).then(|| above as f64 / below as f64)
}

fn latency(micros: &Histogram<u64>) -> Option<Latency> {
    let [p50, p90, p99, p999, max] =
        [0.5, 0.9, 0.99, 0.999, 1.0].map(|share| micros.value_at_quantile(share) as f64 / 1e3);
    (!micros.is_empty()).then_some(Latency {
        p50,
        p90,
        p99,
        p999,
        max,
    })
}

fn cache_use(status: &Status) -> f64 {
    let entries = status
        .entries
        .and_then(|(used, total)| ratio(used.into(), total.into()));
    let units = ratio(status.cache_used.into(), status.cache_total.into());
    units.unwrap_or(0.0).max(entries.unwrap_or(0.0))
}

/// A moment of a replay: the two disks' clocks, and the requests that had ended.
#[derive(Clone, Copy, Default)]
struct Moment {
    time: u64,
    conventional: u64,
    requests: u64,
}

pub(super) struct Meter {
    start: Moment,
    before: Counters,
    wall: Instant,
    /// It is given the same requests.
    conventional: Disk,
    unit: u64,
    requests: u64,
    /// A bit for each unit that has been written.
    footprint: Vec<u64>,
    latencies: Histogram<u64>,
    cleaning_latencies: Histogram<u64>,
    timeline: Timeline,
    last_turnover: Option<Moment>,
    /// What the host had written when cleaning was first seen.
    before_cleaning: Option<u64>,
}

impl Meter {
    pub(super) fn new(spec: Spec, rig: &Rig) -> Self {
        let (plan, time) = (rig.plan(), rig.machine.scheduler.now());
        let histogram = || Histogram::new(3).expect("a precision that it offers");
        Self {
            start: Moment {
                time,
                ..Moment::default()
            },
            before: rig.status().counters,
            wall: Instant::now(),
            conventional: Disk::conventional(spec),
            requests: 0,
            unit: plan.params.unit.0,
            footprint: vec![0; plan.capacity().count(plan.params.unit).div_ceil(64) as usize],
            latencies: histogram(),
            cleaning_latencies: histogram(),
            timeline: Timeline::new(),
            last_turnover: None,
            before_cleaning: None,
        }
    }

    pub(super) fn begin(&mut self, Command { op, extent, .. }: Command) {
        if matches!(op, Op::Read | Op::Write) {
            self.conventional
                .access(0, extent.start.0, extent.len.0, op == Op::Write);
        }
        if op == Op::Write {
            for unit in extent.start.0 / self.unit..extent.end().0.div_ceil(self.unit) {
                self.footprint[unit as usize / 64] |= 1 << (unit % 64);
            }
        }
    }

    pub(super) fn end(&mut self, ended: &Ended, rig: &Rig) {
        let now = rig.machine.scheduler.now();
        self.requests += 1;
        if ended.moves_data {
            self.latencies += (now - ended.began) / 1000;
            if ended.fast && rig.machine.cleaning_until.get() > ended.began {
                self.cleaning_latencies += (now - ended.began) / 1000;
            }
        }
        self.timeline.add(now - self.start.time, || {
            (cache_use(&rig.status()), rig.status().space)
        });
        if self.before_cleaning.is_none() && self.requests % GLANCE == 0 {
            let cleaned = rig.status().counters.cleaning_cycles != self.before.cleaning_cycles;
            self.before_cleaning = cleaned.then_some(self.conventional.written.sectors);
        }
    }

    /// How many times over the cache has been filled, or its map if that is more.
    pub(super) fn turnovers(&self, rig: &Rig) -> f64 {
        let Status {
            counters,
            cache_total,
            entries,
            ..
        } = rig.status();
        let taken = (counters.cached - self.before.cached).0;
        let records = (counters.log_records - self.before.log_records).0;
        let map = entries.and_then(|(_, total)| ratio(records, total.into()));
        ratio(taken, u64::from(cache_total) * self.unit)
            .unwrap_or(0.0)
            .max(map.unwrap_or(0.0))
    }

    fn now(&self, rig: &Rig) -> Moment {
        Moment {
            time: rig.machine.scheduler.now(),
            conventional: self.conventional.free_at,
            requests: self.requests,
        }
    }

    pub(super) fn begin_last_turnover(&mut self, rig: &Rig) {
        self.last_turnover = self.last_turnover.or(Some(self.now(rig)));
    }

    /// Works out the figures, and drains the cache for the last of them. So much is read back
    /// before that, and after.
    pub(super) fn finish(self, rig: &mut Rig, read_back: u64) -> Result<Figures> {
        let (wall_seconds, turnovers) = (self.wall.elapsed().as_secs_f64(), self.turnovers(rig));
        let (end, status, machine) = (self.now(rig), rig.status(), &self.conventional);
        let traffic = |rig: &Rig| {
            let disk = rig.machine.disk.borrow();
            (disk.read, disk.written)
        };
        let (read, written) = traffic(rig);
        let read_back_ratio = time_read(rig, read_back)?;
        let (paused, (paused_read, paused_written)) = (rig.machine.scheduler.now(), traffic(rig));
        rig.drain()?;
        let (drained, (drained_read, drained_written)) =
            (rig.machine.scheduler.now(), traffic(rig));
        let cleaned = drained_read.sectors + drained_written.sectors
            - paused_read.sectors
            - paused_written.sectors;

        let slowdown =
            |from: Moment| ratio(end.time - from.time, end.conventional - from.conventional);
        let rate = |from: Moment| {
            ratio(end.requests - from.requests, end.time - from.time).map(|it| it * SECOND as f64)
        };
        let count = |of: fn(&Counters) -> std::num::Wrapping<u64>| {
            (of(&status.counters) - of(&self.before)).0
        };
        let bytes = |sectors| Sectors(sectors).bytes();
        let moved = machine.read.sectors + machine.written.sectors;
        let overload = (written.adjusted + read.adjusted).saturating_sub(machine.read.adjusted);
        let units: u64 = self
            .footprint
            .iter()
            .map(|word| u64::from(word.count_ones()))
            .sum();
        Ok(Figures {
            layout: status.layout.word(),
            unit_bytes: bytes(self.unit),
            cache_bytes: bytes(u64::from(status.cache_total) * self.unit),
            requests: end.requests,
            slowdown: slowdown(self.start),
            slowdown_drained: ratio(
                end.time - self.start.time + drained - paused,
                end.conventional,
            ),
            io_amplification: ratio(read.sectors + written.sectors, moved),
            io_amplification_drained: ratio(read.sectors + written.sectors + cleaned, moved),
            write_overloading: ratio(overload, machine.written.adjusted),
            cleaning_cycles: count(|it| it.cleaning_cycles),
            write_hit_ratio: ratio(count(|it| it.write_hits), count(|it| it.writes)),
            promotions: count(|it| it.promotions),
            footprint_bytes: bytes(units * self.unit),
            host_read_bytes: bytes(machine.read.sectors),
            host_written_bytes: bytes(machine.written.sectors),
            disk_read_bytes: bytes(read.sectors),
            disk_written_bytes: bytes(written.sectors),
            seconds: (end.time - self.start.time) as f64 / SECOND as f64,
            conventional_seconds: end.conventional as f64 / SECOND as f64,
            requests_per_second: rate(self.start),
            empty_seconds: self.timeline.empty_seconds,
            latency_ms: latency(&self.latencies),
            cleaning_latency_ms: latency(&self.cleaning_latencies),
            turnovers,
            steady_slowdown: self.last_turnover.and_then(slowdown),
            steady_requests_per_second: self.last_turnover.and_then(rate),
            read_back_ratio,
            read_back_ratio_drained: time_read(rig, read_back)?,
            written_before_cleaning_bytes: self.before_cleaning.map(bytes),
            memory_bytes: rig.machine.memory.get(),
            wall_seconds,
            timeline: self.timeline,
            latencies: self.latencies,
        })
    }
}

/// Reads the start of the volume in order. Gives the rate, over a conventional disk's.
fn time_read(rig: &mut Rig, len: u64) -> Result<Option<f64>> {
    const REQUEST: u64 = Sectors::mib(1).0;
    let (began, len) = (
        rig.machine.scheduler.now(),
        len.min(rig.plan().capacity().0),
    );
    let mut conventional = Disk::conventional(rig.machine.disk.borrow().spec);
    for start in (0..len).step_by(REQUEST as usize) {
        let len = REQUEST.min(len - start);
        conventional.access(0, start, len, false);
        rig.issue(crate::bench::command(Op::Read, start, len));
        while rig.next_ended(1)?.is_some() {}
    }
    Ok(ratio(
        conventional.free_at,
        rig.machine.scheduler.now() - began,
    ))
}

impl Figures {
    /// The headings of [`Figures::row`].
    pub const HEADINGS: [&str; 13] = [
        "layout",
        "unit",
        "cache",
        "requests",
        "slowdown",
        "drained",
        "amplification",
        "overloading",
        "cycles",
        "write hits",
        "p50 ms",
        "p99 ms",
        "max ms",
    ];

    /// The main figures, for people.
    pub fn row(&self) -> [String; 13] {
        let shown = |value: Option<f64>, digits: usize| {
            value.map_or("-".into(), |it| format!("{it:.digits$}"))
        };
        let latency = |pick: fn(Latency) -> f64| shown(self.latency_ms.map(pick), 1);
        [
            self.layout.into(),
            Sectors::from_bytes(self.unit_bytes).to_string(),
            self.cache(),
            self.requests.to_string(),
            shown(self.slowdown, 2),
            shown(self.slowdown_drained, 2),
            shown(self.io_amplification, 2),
            shown(self.write_overloading, 2),
            self.cleaning_cycles.to_string(),
            self.write_hit_ratio
                .map_or("-".into(), |it| format!("{:.1}%", 100.0 * it)),
            latency(|it| it.p50),
            latency(|it| it.p99),
            latency(|it| it.max),
        ]
    }

    pub(super) fn cache(&self) -> String {
        match self.cache_bytes as f64 / f64::from(1 << 30) {
            gib if gib >= 1.0 => format!("{gib:.1}g"),
            gib => format!("{:.1}m", gib * 1024.0),
        }
    }
}
