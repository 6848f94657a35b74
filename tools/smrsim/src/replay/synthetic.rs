// SPDX-License-Identifier: GPL-2.0

//! Workloads that need no file. The same seed gives the same requests.

use anyhow::{ensure, Result};
use fastrand::Rng;
use rand::{rngs::SmallRng, SeedableRng};
use rand_distr::{Distribution, Zipf};
use stl_trace::{Op, Request};

const SMALL: u64 = 8;
const LARGE: u64 = 2048;
/// A prime beyond any count of places, so that multiplying by it shuffles them.
const SHUFFLE: u128 = (1 << 61) - 1;
/// In [`Pattern::Mixed`], one request in so many is a stream's, and one a stray.
const MIX: u8 = 10;
/// How many requests a stream of [`Pattern::Mixed`] has before it starts elsewhere.
const MIXED_RUN: u64 = 2048;

/// Where requests go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Pattern {
    /// Anywhere
    Uniform,
    /// Most often to a few places, which lie anywhere
    Zipf,
    /// Each after the last
    Sequential,
    /// A tenth uniform, a tenth in runs of 2 GiB, and the rest Zipf; of those not in runs, half read
    Mixed,
}

/// A pattern and its parameters. Lengths are in sectors.
#[derive(Clone, Copy, Debug)]
pub struct Synthetic {
    /// Where requests go.
    pub pattern: Pattern,
    /// The length of a request, if not the pattern's own.
    pub size: Option<u64>,
    /// How much of the volume they cover, if not nearly all.
    pub span: Option<u64>,
    /// The share that are reads, if not the pattern's own.
    pub reads: Option<f64>,
    /// Zipf's exponent.
    pub theta: f64,
    /// The length of one of Zipf's places, within which requests are uniform.
    pub cluster: u64,
    /// How many sequential streams take turns.
    pub streams: u64,
    /// The seed.
    pub seed: u64,
}

impl Synthetic {
    pub(super) fn requests(
        &self,
        usual_span: u64,
        capacity: u64,
    ) -> Result<impl Iterator<Item = Request>> {
        let Self {
            pattern,
            theta,
            streams,
            seed,
            ..
        } = *self;
        let size = self.size.unwrap_or(if pattern == Pattern::Sequential {
            LARGE
        } else {
            SMALL
        });
        let reads = self
            .reads
            .unwrap_or(if pattern == Pattern::Mixed { 0.5 } else { 0.0 });
        let span = self.span.unwrap_or(usual_span);
        ensure!(
            span <= capacity,
            "--span is {span} sectors, and the volume has {capacity}"
        );
        let least = if pattern == Pattern::Mixed {
            size.max(LARGE)
        } else {
            size.saturating_mul(streams)
        };
        ensure!(
            size > 0 && least <= span,
            "requests of {size} sectors do not fit a span of {span}"
        );
        let per_cluster = (self.cluster.min(span) / size).max(1);
        let (places, clusters) = (span / size, span / size / per_cluster);
        let zipf = Zipf::new(clusters as f64, theta).map_err(anyhow::Error::msg)?;
        let (mut rng, mut ranks) = (Rng::with_seed(seed), SmallRng::seed_from_u64(seed));
        let (mut streamed, mut run) = (0, 0);
        Ok(std::iter::repeat_with(move || {
            let kind = match (pattern, rng.u8(..MIX)) {
                (Pattern::Mixed, 0) => {
                    if streamed % MIXED_RUN == 0 {
                        run = rng.u64(..span / LARGE);
                    }
                    (streamed, run) = (streamed + 1, (run + 1) % (span / LARGE));
                    return Request::new(Op::Write, run * LARGE, LARGE);
                }
                (Pattern::Mixed, 1) => Pattern::Uniform,
                _ => pattern,
            };
            let place = match kind {
                Pattern::Uniform => rng.u64(..places),
                Pattern::Sequential => {
                    let (turn, stream) = (streamed / streams, streamed % streams);
                    streamed += 1;
                    (stream * (places / streams) + turn) % places
                }
                Pattern::Zipf | Pattern::Mixed => {
                    let cluster = zipf.sample(&mut ranks) as u128 * SHUFFLE % u128::from(clusters);
                    cluster as u64 * per_cluster + rng.u64(..per_cluster)
                }
            };
            let op = if rng.f64() < reads {
                Op::Read
            } else {
                Op::Write
            };
            Request::new(op, place * size, size)
        }))
    }
}
