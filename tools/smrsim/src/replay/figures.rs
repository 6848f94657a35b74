// SPDX-License-Identifier: GPL-2.0

//! What a replay measures. All times are modelled, but for [`Figures::wall_seconds`].

use super::afterwards::Rest;
use super::latency::{Latencies, Latency};
use super::profile::Profile;
use super::timeline::Timeline;
use serde::Serialize;
use stl::units::Sectors;

/// The result of one replay. Documentation/smrsim.rst defines each. A ratio of nothing is `None`.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs)]
pub struct Figures {
    pub layout: &'static str,
    pub unit_bytes: u64,
    pub cache_bytes: u64,
    pub timing: &'static str,
    pub depth: usize,
    pub timestamps: bool,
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
    pub background_read_bytes: u64,
    pub background_written_bytes: u64,
    pub cache_dev_read_bytes: u64,
    pub cache_dev_written_bytes: u64,
    pub seconds: f64,
    pub conventional_seconds: f64,
    pub busy: Option<f64>,
    pub conventional_busy: Option<f64>,
    pub requests_per_second: Option<f64>,
    pub empty_seconds: u64,
    pub latency_ms: Option<Latency>,
    pub conventional_latency_ms: Option<Latency>,
    pub cleaning_latency_ms: Option<Latency>,
    pub turnovers: f64,
    pub steady_slowdown: Option<f64>,
    pub steady_requests_per_second: Option<f64>,
    pub steady_io_amplification: Option<f64>,
    pub profile: Profile,
    pub steady_profile: Option<Profile>,
    pub idle: Option<Rest>,
    /// The rate of a sequential read afterwards, over a conventional disk's.
    pub read_back_ratio: Option<f64>,
    /// The same after a drain.
    pub read_back_ratio_drained: Option<f64>,
    pub written_before_background_bytes: Option<u64>,
    pub written_before_cleaning_bytes: Option<u64>,
    pub memory_bytes: usize,
    /// The real time that the requests took.
    #[serde(skip)]
    pub wall_seconds: f64,
    /// Steady state was asked for.
    #[serde(skip)]
    pub(super) steady: bool,
    #[serde(skip)]
    pub(super) timeline: Timeline,
    #[serde(skip)]
    pub(super) latencies: Latencies,
}

fn shown(value: Option<f64>, digits: usize) -> String {
    value.map_or("-".into(), |it| format!("{it:.digits$}"))
}

fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |it| format!("{:.1}%", 100.0 * it))
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.1}", bytes as f64 / f64::from(1 << 20))
}

impl Figures {
    /// The main figures for people, each with its heading. The last columns depend on what the
    /// replay was asked for.
    pub fn row(&self) -> Vec<(&'static str, String)> {
        let latency = |pick: fn(Latency) -> f64| shown(self.latency_ms.map(pick), 1);
        let background = self.background_read_bytes + self.background_written_bytes;
        let mut row = vec![
            ("layout", self.layout.into()),
            ("unit", Sectors::from_bytes(self.unit_bytes).to_string()),
            ("cache", self.cache()),
            ("requests", self.requests.to_string()),
            ("slowdown", shown(self.slowdown, 2)),
            ("drained", shown(self.slowdown_drained, 2)),
            ("amplification", shown(self.io_amplification, 2)),
            ("overloading", shown(self.write_overloading, 2)),
            ("cycles", self.cleaning_cycles.to_string()),
            ("write hits", percent(self.write_hit_ratio)),
            ("p50 ms", latency(|it| it.p50)),
            ("p99 ms", latency(|it| it.p99)),
            ("max ms", latency(|it| it.max)),
            ("timing", self.timing.into()),
            ("background MiB", mebibytes(background)),
        ];
        if self.timestamps {
            let p99 = self.conventional_latency_ms.map(|it| it.p99);
            row.extend([
                ("busy", percent(self.busy)),
                ("conv. busy", percent(self.conventional_busy)),
                ("conv. p99 ms", shown(p99, 1)),
            ]);
        }
        if let Some(rest) = self.idle {
            row.push(("idle MiB", mebibytes(rest.read_bytes + rest.written_bytes)));
        }
        if self.steady {
            row.push(("steady", shown(self.steady_slowdown, 2)));
        }
        if self.read_back_ratio.is_some() {
            row.push(("read back", shown(self.read_back_ratio, 2)));
        }
        row
    }

    pub(super) fn cache(&self) -> String {
        match self.cache_bytes as f64 / f64::from(1 << 30) {
            gib if gib >= 1.0 => format!("{gib:.1}g"),
            gib => format!("{:.1}m", gib * 1024.0),
        }
    }
}
