// SPDX-License-Identifier: GPL-2.0

//! Drives the engine through random requests, faults and power cuts, under the oracle's eye.
//!
//! A run depends on its seed and on nothing else. The runs of a torture have consecutive seeds.

mod accidents;
mod rot;
mod run;
mod setup;
mod unwritable;
mod workload;

use crate::testbed::Halt;
use fastrand::Rng;
use run::Run;
use setup::Setup;
use std::fmt;
use std::num::NonZeroUsize;
use std::ops::AddAssign;
use std::panic::catch_unwind;
use std::sync::Mutex;
use stl::config::LayoutKind;

macro_rules! counts {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What a torture has done. It prints as `name=count` words.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Counts {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl AddAssign for Counts {
            fn add_assign(&mut self, other: Self) {
                $(self.$name += other.$name;)*
            }
        }

        impl fmt::Display for Counts {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let words = [$(format!("{}={}", stringify!($name), self.$name),)*];
                f.write_str(&words.join(" "))
            }
        }
    };
}

counts!(
    /// Drives, each with its own geometry and table line.
    runs,
    /// Power cuts.
    cuts,
    /// Those that fell during formatting or recovery.
    cuts_starting,
    /// Those that fell while a zone was being cleaned.
    cuts_cleaning,
    /// Those that fell while a home had a front.
    cuts_streaming,
    /// Those that fell while over 16 did.
    cuts_many_fronts,
    /// Crashes that left the drive its power.
    host_crashes,
    /// Clean stops.
    stops,
    /// Host requests that ended.
    requests,
    /// Those that failed, through a fault or on a read-only table.
    failed_requests,
    /// Zones rewritten.
    cleaning_cycles,
    /// Checkpoints written.
    checkpoints,
    /// Commands that the drive failed.
    disk_faults,
    /// Times that a copy of the metadata was damaged.
    damages,
    /// Sectors that went bad for good.
    bad_sectors,
    /// Those that a power cut tore.
    torn_sectors,
    /// Boots that ended with sectors listed as lost.
    boots_with_lost,
    /// Runs that ended with an accident, or with a move of the cache.
    accidents,
    /// Those in which a cache device was attached, replaced or detached.
    cache_moves,
    /// Runs with hundreds of homes.
    wide_runs,
    /// Boots that ended with a mirror that could not be written.
    boots_with_bad_mirror,
    /// Scrubs begun.
    scrubs,
    /// Times that the host came back during idle work.
    idle_interruptions,
);

/// A run that failed.
#[derive(Clone, Debug)]
pub struct Failure {
    /// The seed that reproduces it.
    pub seed: u64,
    /// What went wrong, and on what drive.
    pub what: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {}: {}", self.seed, self.what)
    }
}

impl std::error::Error for Failure {}

/// When a torture has done enough.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// After so many runs.
    Runs(u64),
    /// After the run that brings the power cuts to so many.
    Cuts(u64),
}

/// Makes the run of one seed.
pub fn run(layout: LayoutKind, seed: u64) -> Result<Counts, Failure> {
    let mut rng = Rng::with_seed(seed).fork();
    let setup = Setup::random(layout, &mut rng);
    let result = catch_unwind(|| Run::new(setup, rng).finish());
    let result = result.unwrap_or_else(|_| Err(Halt::Broken("panic".into())));
    result.map_err(|halt| Failure {
        seed,
        what: format!(
            "{halt}\n  {:?}\n  {:?}\n  cache {:?}",
            setup.config, setup.spec, setup.cache
        ),
    })
}

#[derive(Default)]
struct Tally {
    begun: u64,
    counts: Counts,
    failure: Option<Failure>,
}

/// Makes runs from `seed` on until the goal is reached or one fails. `progress` hears the counts
/// after each.
pub fn torture(
    layout: LayoutKind,
    seed: u64,
    goal: Goal,
    threads: NonZeroUsize,
    progress: impl Fn(&Counts) + Sync,
) -> Result<Counts, Failure> {
    let tally = Mutex::new(Tally::default());
    let lock = || tally.lock().expect("no panic under the lock");
    let next_seed = || {
        let mut tally = lock();
        let more = match goal {
            Goal::Runs(runs) => tally.begun < runs,
            Goal::Cuts(cuts) => tally.counts.cuts < cuts,
        };
        let seed = seed.wrapping_add(tally.begun);
        tally.begun += 1;
        (more && tally.failure.is_none()).then_some(seed)
    };
    let work = || {
        while let Some(seed) = next_seed() {
            let result = run(layout, seed);
            let mut tally = lock();
            match result {
                Ok(counts) => tally.counts += counts,
                Err(failure) => drop(tally.failure.get_or_insert(failure)),
            }
            progress(&tally.counts);
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads.get() {
            scope.spawn(work);
        }
        work();
    });
    let mut tally = lock();
    tally.failure.take().map_or(Ok(tally.counts), Err)
}
