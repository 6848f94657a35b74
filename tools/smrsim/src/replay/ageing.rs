// SPDX-License-Identifier: GPL-2.0

//! Files that are created and deleted, as a file system that discards would show them to its disk.
//!
//! Sizes and lifetimes are log-normal, and a lifetime is counted in files created. The next file to be
//! deleted is the one whose life ends first. Creates and deletes come in runs, which hold the disk
//! close to the fullness that was asked for.

use anyhow::{ensure, Result};
use rand::{rngs::SmallRng, Rng, SeedableRng};
use rand_distr::{Distribution, LogNormal};
use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use stl_trace::{Op, Request};

/// The chance that a create follows a create, or a delete a delete.
const PERSISTENCE: f64 = 0.9;
/// A run ends anyway when the files are more or less than their target by this share of it.
const LEEWAY: f64 = 0.02;

/// The parameters of ageing. Lengths are in sectors.
#[derive(Clone, Copy, Debug, clap::Args)]
#[group(skip)]
pub struct Ageing {
    /// For ageing: how much of the disk the files take
    #[arg(long, value_name = "PERCENT", default_value_t = 70, value_parser = clap::value_parser!(u8).range(1..100))]
    pub fullness: u8,
    /// The median size of a file
    #[arg(long, value_name = "SIZE", default_value = "16m", value_parser = crate::parse_size)]
    pub file_size: u64,
    /// The standard deviation of the natural logarithm of that
    #[arg(long, value_name = "SIGMA", default_value_t = 1.5)]
    pub size_spread: f64,
    /// The same of a file's lifetime, whose median is as many files as the disk holds
    #[arg(long, value_name = "SIGMA", default_value_t = 2.0)]
    pub age_spread: f64,
}

pub(super) struct Files {
    /// The length of a block, and how many of them the files are to take.
    block: u64,
    target: f64,
    sizes: LogNormal<f64>,
    lifetimes: LogNormal<f64>,
    rng: SmallRng,
    free: BTreeSet<u64>,
    cursor: u64,
    /// When each dies, and its blocks.
    files: BinaryHeap<Reverse<(u64, Vec<u64>)>>,
    used: u64,
    created: u64,
    creating: bool,
    queue: VecDeque<Request>,
}

impl Ageing {
    /// The requests, for a volume of `capacity` on a disk of `size`.
    pub(super) fn files(&self, block: u64, size: u64, capacity: u64, seed: u64) -> Result<Files> {
        let (blocks, target) = (
            capacity / block,
            (size / block) as f64 * f64::from(self.fullness) / 100.0,
        );
        ensure!(
            target >= 1.0 && target * (1.0 + LEEWAY) < blocks as f64,
            "--fullness is {}% of the disk, and the volume has {}% of it, in {blocks} requests",
            self.fullness,
            100 * capacity / size
        );
        for (flag, spread) in [
            ("--size-spread", self.size_spread),
            ("--age-spread", self.age_spread),
        ] {
            ensure!(
                (0.0..=5.0).contains(&spread),
                "{flag} is {spread}: expected 0 to 5"
            );
        }
        let median = (self.file_size as f64 / block as f64).max(1.0);
        let count = target / (median * (self.size_spread.powi(2) / 2.0).exp());
        let log_normal =
            |median: f64, spread| LogNormal::new(median.ln(), spread).map_err(anyhow::Error::msg);
        Ok(Files {
            block,
            target,
            sizes: log_normal(median, self.size_spread)?,
            lifetimes: log_normal(count.max(1.0), self.age_spread)?,
            rng: SmallRng::seed_from_u64(seed),
            free: (0..blocks).collect(),
            cursor: 0,
            files: BinaryHeap::new(),
            used: 0,
            created: 0,
            creating: true,
            queue: VecDeque::new(),
        })
    }
}

impl Files {
    fn create(&mut self) {
        let size = self
            .sizes
            .sample(&mut self.rng)
            .min(self.target * LEEWAY)
            .ceil();
        let next_fit = self
            .free
            .range(self.cursor..)
            .chain(self.free.range(..self.cursor));
        let blocks: Vec<u64> = next_fit.take(size as usize).copied().collect();
        for &block in &blocks {
            self.free.remove(&block);
            self.queue
                .push_back(Request::new(Op::Write, block * self.block, self.block));
            self.cursor = block;
        }
        self.used += blocks.len() as u64;
        self.created += 1;
        let death = self
            .created
            .saturating_add(self.lifetimes.sample(&mut self.rng) as u64);
        self.files.push(Reverse((death, blocks)));
    }

    fn delete(&mut self) {
        let Reverse((_, blocks)) = self.files.pop().unwrap_or_default();
        for run in blocks.chunk_by(|one, next| one + 1 == *next) {
            let len = run.len() as u64 * self.block;
            self.queue
                .push_back(Request::new(Op::Discard, run[0] * self.block, len));
        }
        self.used -= blocks.len() as u64;
        self.free.extend(blocks);
    }
}

impl Iterator for Files {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        while self.queue.is_empty() {
            let excess = self.used as f64 / self.target - 1.0;
            self.creating = match excess.abs() < LEEWAY {
                true => self.creating == self.rng.random_bool(PERSISTENCE),
                false => excess < 0.0,
            };
            if self.creating {
                self.create();
            } else {
                self.delete();
            }
        }
        self.queue.pop_front()
    }
}
