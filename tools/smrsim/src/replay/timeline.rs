// SPDX-License-Identifier: GPL-2.0

//! A replay's course in a bounded number of intervals, which grow longer as it does.

use crate::timing::SECOND;
use stl::layout::Space;

const MOST: usize = 240;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Interval {
    pub(super) requests: u64,
    /// The share of the cache that was used as its first request ended.
    pub(super) cache_use: Option<f64>,
    pub(super) space: Option<Space>,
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
    pub(super) fn add(&mut self, at: u64, look: impl FnOnce() -> (f64, Option<Space>)) {
        self.empty_seconds += (at / SECOND).saturating_sub(self.next_second);
        self.next_second = at / SECOND + 1;
        while at >= self.width * MOST as u64 {
            self.width *= 2;
            let joined = self.intervals.chunks(2).map(|pair| Interval {
                requests: pair.iter().map(|it| it.requests).sum(),
                cache_use: pair.iter().find_map(|it| it.cache_use),
                space: pair.iter().find_map(|it| it.space),
            });
            self.intervals = joined.collect();
        }
        let index = (at / self.width) as usize;
        self.intervals.resize(index + 1, Interval::default());
        let interval = &mut self.intervals[index];
        interval.requests += 1;
        if interval.cache_use.is_none() {
            let (cache_use, space) = look();
            (interval.cache_use, interval.space) = (Some(cache_use), space);
        }
    }
}
