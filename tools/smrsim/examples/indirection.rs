// SPDX-License-Identifier: GPL-2.0

//! The random-write experiments of Cassuto et al., "Indirection systems for shingled-recording disk
//! drives", on the real engine and the drive model. Arguments choose experiments by name.
//!
//! The volume starts full, with an empty cache. Writes of 4 KiB go to uniform addresses, one at a
//! time. All times are modelled.

use smrsim::bench::command;
use smrsim::drive::{Drive, Spec};
use smrsim::testbed::{Halt, Machine, Schedule, Volume, BLANK};
use std::rc::Rc;
use std::time::Duration;
use stl::platform::Op;
use stl::Config;

/// 307 GB.
const SECTORS: u64 = 600_000_000;
const WRITE: u64 = 8;

struct Experiment {
    name: &'static str,
    line: &'static str,
    /// The paper's shingled region, in sectors.
    zone: u64,
    /// How long to go on once cleaning has begun, in seconds.
    seconds: usize,
}

const EXPERIMENTS: [Experiment; 5] = [
    Experiment {
        name: "sets",
        line: "eregion 64k disk 4 sets 120 cache_size 1%",
        zone: 50_000,
        seconds: 8000,
    },
    Experiment {
        name: "small-sets",
        line: "eregion 64k disk 4 sets 600 cache_size 1%",
        zone: 10_000,
        seconds: 8000,
    },
    Experiment {
        name: "tail",
        line: "sblock 1m disk 2 destage tail",
        zone: 50_000,
        seconds: 8000,
    },
    Experiment {
        name: "most",
        line: "sblock 1m disk 2 destage most",
        zone: 50_000,
        seconds: 8000,
    },
    Experiment {
        name: "cache-tail",
        line: "sblock 1m disk 2 destage cache_tail",
        zone: 50_000,
        seconds: 8000,
    },
];

struct Rig {
    machine: Rc<Machine>,
    volume: Rc<Volume>,
}

impl Rig {
    fn start(zone: u64, config: Config) -> Result<Self, Halt> {
        let spec = Spec {
            used: false,
            cache: 0,
            ..Spec::new(zone, 0, (SECTORS / zone) as u32)
        };
        let machine = Machine::new(Drive::new(spec, 1), None, Schedule::Orderly, 1);
        let volume = Volume::load(&machine, config, true)?;
        let opened = volume.control(|e| e.open());
        while volume.is_controlled() {
            volume.step()?;
        }
        opened
            .take()
            .expect("an ended start")
            .map_err(Halt::Refused)?;
        volume.spawn();
        Ok(Self { machine, volume })
    }

    /// Returns how long it took.
    fn write(&self, start: u64, len: u64) -> Result<Duration, Halt> {
        let began = self.machine.now();
        self.volume.issue(BLANK, command(Op::Write, start, len));
        loop {
            match self.volume.completion() {
                Some(ended) if ended.result.is_ok() => return Ok(self.machine.now() - began),
                Some(_) => return Err(Halt::Broken("a write failed".into())),
                None => self.volume.step()?,
            }
        }
    }
}

fn run(experiment: &Experiment, config: Config) -> Result<(), Halt> {
    let rig = Rig::start(experiment.zone, config)?;
    let (engine, mut rng) = (rig.volume.engine(), fastrand::Rng::with_seed(1));
    let (capacity, home) = (engine.plan().capacity().0, engine.plan().home_size().0);
    for start in (0..capacity).step_by(home as usize) {
        rig.write(start, home)?;
    }
    let mut write = || rig.write(rng.u64(..capacity / WRITE) * WRITE, WRITE);

    let (began, mut absorbed) = (rig.machine.now(), 0u32);
    while engine.status().counters.cleaning_cycles.0 == 0 {
        for _ in 0..64 {
            write()?;
            absorbed += 1;
        }
    }
    let filled = rig.machine.now();
    let (mut served, mut latencies) = (vec![0u32; experiment.seconds], Vec::new());
    loop {
        let before = engine.status().counters;
        let took = write()?;
        let after = engine.status().counters;
        let rewritten = after.cleaning_cycles - before.cleaning_cycles;
        latencies.push((
            took,
            rewritten.0,
            (after.checkpoints - before.checkpoints).0,
            (after.defragged - before.defragged).bytes() >> 10,
        ));
        match served.get_mut((rig.machine.now() - filled).as_secs() as usize) {
            Some(count) => *count += 1,
            None => break,
        }
    }

    let seconds = (filled - began).as_secs_f64();
    let mean = |counts: &[u32]| f64::from(counts.iter().sum::<u32>()) / counts.len() as f64;
    let quarters = served
        .chunks(served.len() / 4)
        .map(|part| format!("{:.1}", mean(part)));
    let empty = served.iter().filter(|&&count| count == 0).count();
    latencies.sort_unstable();
    println!(
        "{}: {}, zones of {} sectors",
        experiment.name, experiment.line, experiment.zone
    );
    println!(
        "  until cleaning begins: {:.0} writes a second for {seconds:.0} s",
        f64::from(absorbed) / seconds
    );
    println!(
        "  writes a second in each quarter of the next {} s: {}",
        served.len(),
        quarters.collect::<Vec<_>>().join(", ")
    );
    println!("  seconds with no write served: {empty}");
    let (longest, rewritten, checkpoints, moved) = latencies[latencies.len() - 1];
    println!(
        "  latency: 99% within {:.1?}, all within {longest:.1?}",
        latencies[latencies.len() * 99 / 100].0
    );
    println!("  the longest waited for {rewritten} rewrites, {checkpoints} checkpoints and {moved} KiB of defrag");
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let names: Vec<_> = std::env::args().skip(1).collect();
    let known = EXPERIMENTS.map(|experiment| experiment.name);
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        return Err(format!("unknown experiment {name}: expected one of {known:?}").into());
    }
    for experiment in &EXPERIMENTS {
        if names.is_empty() || names.iter().any(|name| name == experiment.name) {
            let words: Vec<_> = experiment.line.split(' ').collect();
            let (config, _) = Config::parse(words.into_iter())?;
            run(experiment, config)?;
        }
    }
    Ok(())
}
