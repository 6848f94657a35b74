// SPDX-License-Identifier: GPL-2.0

//! Workloads that need no file. The same seed gives the same requests.

use super::ageing::{Ageing, Files};
use crate::parse_size;
use anyhow::{ensure, Context, Result};
use clap::value_parser;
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
    /// Files are created and deleted, on a volume that starts empty
    Ageing,
}

/// A pattern and its parameters. Lengths are in sectors.
#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "A synthetic workload, in place of a trace")]
#[group(conflicts_with_all = ["trace", "reading"], args = ["workload", "size", "span", "reads", "theta", "cluster", "streams", "seed", "fullness", "file_size", "size_spread", "age_spread"])]
pub struct Synthetic {
    /// Where the requests go
    #[arg(long, ignore_case = true)]
    pub workload: Option<Pattern>,
    /// The length of a request: 4k, or a count of sectors [default: 1m if sequential or ageing, or else 4k]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    size: Option<u64>,
    /// How much of the volume they cover [default: 90% of the drive]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    span: Option<u64>,
    /// How many in a hundred are reads
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    reads: Option<u8>,
    /// Zipf's exponent
    #[arg(long, default_value_t = 0.99)]
    theta: f64,
    /// The size of one of Zipf's places, within which requests are uniform
    #[arg(long, value_name = "SIZE", default_value = "4k", value_parser = parse_size)]
    cluster: u64,
    /// How many sequential streams take turns
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = value_parser!(u64).range(1..))]
    streams: u64,
    /// The seed
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    ageing: Ageing,
}

impl Synthetic {
    pub(super) fn is_ageing(&self) -> bool {
        self.workload == Some(Pattern::Ageing)
    }

    pub(super) fn files(&self, disk: u64, capacity: u64) -> Result<Files> {
        let block = self.size.unwrap_or(LARGE);
        ensure!(block > 0, "--size is 0: expected the length of a request");
        self.ageing.files(block, disk, capacity, self.seed)
    }

    pub(super) fn requests(
        &self,
        usual_span: u64,
        capacity: u64,
    ) -> Result<impl Iterator<Item = Request>> {
        let Self {
            theta,
            streams,
            seed,
            ..
        } = *self;
        let pattern = self.workload.context("no workload")?;
        ensure!(
            (0.0..=10.0).contains(&theta),
            "--theta is {theta}: expected 0 to 10"
        );
        let size = self.size.unwrap_or(if pattern == Pattern::Sequential {
            LARGE
        } else {
            SMALL
        });
        let reads = self
            .reads
            .map_or(if pattern == Pattern::Mixed { 0.5 } else { 0.0 }, |it| {
                f64::from(it) / 100.0
            });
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
                Pattern::Uniform | Pattern::Ageing => rng.u64(..places),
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
