// SPDX-License-Identifier: GPL-2.0

//! Goes through a trace again and again. One of moderate length is parsed only once.

use anyhow::Result;
use std::ops::ControlFlow;
use std::sync::OnceLock;
use std::time::Duration;
use stl_trace::{Request, Trace};

/// They take 160 MB.
const MOST_KEPT: u64 = 4_000_000;

/// A trace, and its requests once they have been asked for a second time.
pub struct Passes {
    /// The file.
    pub trace: Trace,
    kept: OnceLock<Vec<(Request, Duration)>>,
}

impl Passes {
    /// Keeps nothing yet.
    pub fn new(trace: Trace) -> Self {
        let kept = OnceLock::new();
        Self { trace, kept }
    }

    /// Gives `take` each request and its time, until it breaks off. Passes count from 0.
    pub(super) fn each(
        &self,
        pass: u64,
        mut take: impl FnMut(Request, Duration) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if pass > 0 && self.kept.get().is_none() && self.trace.requests() <= MOST_KEPT {
            let mut all = Vec::with_capacity(self.trace.requests() as usize);
            self.trace.each_timed(|request, time| {
                all.push((request, time));
                Ok(ControlFlow::Continue(()))
            })?;
            self.kept.get_or_init(|| all);
        }
        let Some(kept) = self.kept.get() else {
            return self.trace.each_timed(take);
        };
        for &(request, time) in kept {
            if take(request, time)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}
