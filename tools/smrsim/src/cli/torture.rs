// SPDX-License-Identifier: GPL-2.0

//! `smrsim torture`.

use smrsim::torture::{torture, Counts, Goal};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;
use stl::config::LayoutKind;
use stl::Config;

const PROGRESS_SECONDS: u64 = 30;

/// Run the engine through random requests, faults and power cuts, and check every read
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The layout, as a table line names it
    #[arg(long, default_value = "mucache", value_parser = parse_layout)]
    layout: LayoutKind,
    /// The seed of the first run; each further run takes the next
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many runs to make, each on a drive of its own
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// Make runs until there have been so many power cuts
    #[arg(long, conflicts_with = "runs", value_parser = clap::value_parser!(u64).range(1..))]
    cuts: Option<u64>,
    /// How many runs to make at once [default: one for each CPU]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
}

fn parse_layout(word: &str) -> Result<LayoutKind, String> {
    let parsed = Config::parse([word, "256k", "disk"].into_iter());
    let (config, _) = parsed.map_err(|error| error.to_string())?;
    Ok(config.layout)
}

impl Args {
    pub(crate) fn run(self) -> ExitCode {
        let goal = self.cuts.map_or(Goal::Runs(self.runs), Goal::Cuts);
        let cpus = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        let threads = self.threads.unwrap_or(cpus);
        let (began, reports) = (Instant::now(), AtomicU64::new(0));
        let progress = |counts: &Counts| {
            let due = began.elapsed().as_secs() / PROGRESS_SECONDS;
            if reports.fetch_max(due, Ordering::Relaxed) < due {
                eprintln!("{} runs, {} power cuts", counts.runs, counts.cuts);
            }
        };
        match torture(self.layout, self.seed, goal, threads, progress) {
            Ok(counts) => {
                println!("passed: {counts} seconds={}", began.elapsed().as_secs());
                ExitCode::SUCCESS
            }
            Err(failure) => {
                let (layout, seed) = (self.layout.word(), failure.seed);
                println!("FAILED: {failure}");
                println!("To reproduce: smrsim torture --layout {layout} --seed {seed} --runs 1");
                ExitCode::FAILURE
            }
        }
    }
}
