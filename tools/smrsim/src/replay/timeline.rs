// SPDX-License-Identifier: GPL-2.0

//! A replay's course in a bounded number of intervals, which grow longer as it does.

const MOST: usize = 240;
pub(super) const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Interval {
    pub(super) requests: u64,
    /// The share of the cache that was used as its first request ended.
    pub(super) cache_use: Option<f64>,
}

/// Times are in nanoseconds since the start.
#[derive(Clone, Debug)]
pub(super) struct Timeline {
    pub(super) width: u64,
    pub(super) intervals: Vec<Interval>,
    pub(super) empty_seconds: u64,
    /// The second after that in which the last request ended.
    next_second: u64,
}

impl Timeline {
    pub(super) fn new() -> Self {
        Self {
            width: SECOND / 64,
            intervals: Vec::new(),
            empty_seconds: 0,
            next_second: 0,
        }
    }

    /// Counts a request that has ended.
    pub(super) fn add(&mut self, at: u64, cache_use: impl FnOnce() -> f64) {
        self.empty_seconds += (at / SECOND).saturating_sub(self.next_second);
        self.next_second = at / SECOND + 1;
        while at >= self.width * MOST as u64 {
            self.width *= 2;
            let joined = self.intervals.chunks(2).map(|pair| Interval {
                requests: pair.iter().map(|it| it.requests).sum(),
                cache_use: pair.iter().find_map(|it| it.cache_use),
            });
            self.intervals = joined.collect();
        }
        let index = (at / self.width) as usize;
        self.intervals.resize(index + 1, Interval::default());
        self.intervals[index].requests += 1;
        self.intervals[index]
            .cache_use
            .get_or_insert_with(cache_use);
    }
}
