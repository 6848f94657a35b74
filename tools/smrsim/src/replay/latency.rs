// SPDX-License-Identifier: GPL-2.0

//! How long requests took.

use hdrhistogram::Histogram;
use serde::Serialize;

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

/// Latencies, to a microsecond and three digits.
#[derive(Clone, Debug)]
pub(super) struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Histogram::new(3).expect("a precision that it offers"))
    }
}

impl Latencies {
    pub(super) fn add(&mut self, nanoseconds: u64) {
        self.0 += nanoseconds / 1000;
    }

    pub(super) fn count(&self) -> u64 {
        self.0.len()
    }

    /// The milliseconds within which this share of the requests ended.
    pub(super) fn quantile(&self, share: f64) -> f64 {
        self.0.value_at_quantile(share) as f64 / 1e3
    }

    pub(super) fn percentiles(&self) -> Option<Latency> {
        let [p50, p90, p99, p999, max] = [0.5, 0.9, 0.99, 0.999, 1.0].map(|it| self.quantile(it));
        (!self.0.is_empty()).then_some(Latency {
            p50,
            p90,
            p99,
            p999,
            max,
        })
    }
}
