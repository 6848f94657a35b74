// SPDX-License-Identifier: GPL-2.0

//! `smrsim replay`.

use super::geometry::{parse_size, Geometry};
use super::parallel::in_parallel;
use super::{one_of, trace};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::value_parser;
use smrsim::drive::Spec;
use smrsim::replay::{
    self, Figures, Passes, Pattern, Replay, Synthetic, Workload, LONGEST, MAX_DEPTH,
};
use smrsim::timing::Model;
use std::io::{self, IsTerminal, Write};
use std::num::NonZero;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use stl::config::LayoutKind;
use stl::Config;

const USUAL_REQUESTS: u64 = 100_000;
/// The depth of a replay at a trace's own times, which is that of a SATA drive's queue.
const TIMED_DEPTH: u8 = 32;
/// 1.1 PB, in zones of 256 MiB.
pub(super) const MOST_ZONES: u32 = 1 << 22;
/// The buckets of the μCache paper, and one smaller.
const SWEEP: [&str; 7] = ["64k", "128k", "256k", "512k", "1m", "2m", "4m"];

/// Replays a trace or a synthetic workload on the real engine, in modelled time.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// A block trace, plain or gzipped; - is standard input
    #[arg(required_unless_present = "workload")]
    trace: Option<PathBuf>,
    /// The layouts to compare
    #[arg(long, value_delimiter = ',', default_value = "mucache", ignore_case = true, value_parser = one_of(LayoutKind::ALL, LayoutKind::word))]
    layout: Vec<LayoutKind>,
    /// The units to try, such as 128k,256k [default: each layout's own]
    #[arg(long, value_delimiter = ',', value_name = "SIZE")]
    unit: Vec<String>,
    /// The caches to try, such as 16g,1% [default: each layout's own]
    #[arg(long, value_delimiter = ',', value_name = "SIZE")]
    cache_size: Vec<String>,
    /// An option of the table line, for the layouts that have it
    #[arg(short, long = "option", value_name = "NAME=VALUE")]
    options: Vec<String>,
    /// Put the cache on an SSD of this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_dev: Option<u64>,
    /// The model of the drive, and of the conventional one
    #[arg(
        long,
        value_name = "MODEL",
        default_value = "simple",
        ignore_case = true
    )]
    timing: Model,
    /// Send each request of the trace at its own time, and not as soon as can be
    #[arg(long, conflicts_with = "workload")]
    timestamps: bool,
    /// Hold each request until the zone that is being rewritten is done, as some drives do
    #[arg(long)]
    stop_to_clean: bool,
    /// Start from a volume that has just been formatted, and not from a full one
    #[arg(long)]
    empty: bool,
    /// Go on, repeating a trace at new offsets, until the cache has turned over several times
    #[arg(long)]
    steady_state: bool,
    /// How often [default: 10 under queued, 3 under simple]
    #[arg(long, value_name = "COUNT", requires = "steady_state", value_parser = value_parser!(u8).range(1..))]
    turnovers: Option<u8>,
    /// Stop after so many [default: 100000 of a synthetic workload, unless in steady state]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Afterwards, send nothing for so long, while the engine does what it would do
    #[arg(long, value_name = "SECONDS", allow_negative_numbers = true, value_parser = parse_rest)]
    idle: Option<Duration>,
    /// After that, time a sequential read of so much
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    read_back: Option<u64>,
    /// Save the time of cleaning everything at the end, and do without the figures "drained"
    #[arg(long)]
    no_drain: bool,
    /// How many requests are in flight, at most [default: 1, or 32 with --timestamps]
    #[arg(long, value_parser = value_parser!(u8).range(1..=MAX_DEPTH as i64))]
    depth: Option<u8>,
    /// Print one JSON object a line, in place of the table
    #[arg(long)]
    json: bool,
    /// Write a page of plots, with a sweep of mucache's bucket size
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// How many runs go on at once [default: one for each CPU]
    #[arg(long, value_name = "COUNT")]
    threads: Option<NonZero<usize>>,
    /// Say on standard error how fast the replay itself was
    #[arg(long)]
    speed: bool,
    #[command(flatten)]
    reading: trace::Flags,
    #[command(flatten)]
    synthetic: Synthetic,
    #[command(flatten)]
    geometry: Geometry,
}

fn parse_rest(word: &str) -> Result<Duration, &'static str> {
    let seconds = word.parse().ok();
    let time = seconds.and_then(|it| Duration::try_from_secs_f64(it).ok());
    time.filter(|&it| it <= LONGEST)
        .ok_or("expected a number of seconds, from 0 up to a hundred years")
}

/// Each value, or else the default alone.
fn or_default(values: &[String]) -> Vec<Option<&str>> {
    match values {
        [] => vec![None],
        _ => values.iter().map(|value| Some(value.as_str())).collect(),
    }
}

impl Args {
    fn config(
        &self,
        layout: LayoutKind,
        unit: Option<&str>,
        cache: Option<&str>,
    ) -> Result<Config> {
        let mut options = Vec::from_iter(cache.map(|size| ["cache_size", size]));
        options.extend(self.cache_dev.map(|_| ["cache_dev", "ssd"]));
        for option in &self.options {
            let (name, value) = option
                .split_once('=')
                .with_context(|| format!("-o {option}: expected NAME=VALUE"))?;
            let has = |layout: &LayoutKind| {
                layout
                    .options()
                    .any(|it| it.name.eq_ignore_ascii_case(name))
            };
            if has(&layout) || (self.layout.contains(&layout) && !self.layout.iter().any(has)) {
                options.push([name, value]);
            }
        }
        let (default, count) = (
            layout.default_unit().to_string(),
            (2 * options.len()).to_string(),
        );
        let words = [
            &[layout.word(), unit.unwrap_or(&default), "disk", &count],
            options.as_flattened(),
        ]
        .concat();
        let (config, _) = Config::parse(words.into_iter()).map_err(|error| anyhow!("{error}"))?;
        ensure!(!config.cache_dev || self.cache_dev.is_some(), "a replay has no model of a cache device by that name: give --cache-dev SIZE for an SSD");
        Ok(config)
    }

    fn workload(&self) -> Result<Workload> {
        let Some(path) = &self.trace else {
            return Ok(Workload::Synthetic(self.synthetic));
        };
        let trace = self.reading.open(path)?;
        Ok(Workload::Trace(Box::new(Passes::new(trace))))
    }

    fn measure(&self, replay: &Replay, config: Config) -> Result<Figures> {
        let (name, watched) = (
            format!("{} {}", config.layout, config.unit),
            io::stderr().is_terminal(),
        );
        let figures = replay.run(config, &|requests, turnovers| {
            if watched && requests % (1 << 14) == 0 {
                eprint!("\r\x1b[K{name}: {requests} requests, {turnovers:.2} turnovers");
            }
        });
        if watched {
            eprint!("\r\x1b[K");
        }
        let figures = figures.with_context(|| name.clone())?;
        if replay
            .steady
            .is_some_and(|it| figures.turnovers < it.into())
        {
            eprintln!(
                "smrsim: {name}: the cache turned over only {:.2} times",
                figures.turnovers
            );
        }
        if self.speed {
            let rate = figures.requests as f64 / figures.wall_seconds;
            eprintln!("smrsim: {name}: {rate:.0} requests a second of real time");
        }
        Ok(figures)
    }

    fn print(&self, figures: &Figures, first: bool) -> Result<()> {
        let mut out = io::stdout();
        if self.json {
            return Ok(writeln!(out, "{}", serde_json::to_string(figures)?)?);
        }
        let width = self
            .layout
            .iter()
            .map(|it| it.word().len())
            .fold(8, usize::max);
        let (headings, cells): (Vec<_>, Vec<_>) = figures.row().into_iter().unzip();
        let top = first.then(|| headings.iter().map(|&it| it.into()).collect());
        for row in top.into_iter().chain([cells]) {
            write!(out, "{:width$}", row[0])?;
            for (cell, heading) in row.iter().zip(&headings).skip(1) {
                write!(out, " {cell:>0$}", heading.len().max(6) + 1)?;
            }
            writeln!(out)?;
        }
        Ok(())
    }

    /// mucache at each bucket size, for each cache. What has been run is not run again.
    fn sweeps(
        &self,
        replay: &Replay,
        done: &[(Config, Figures)],
    ) -> Result<Vec<(String, Vec<Figures>)>> {
        let units = match self.unit.len() {
            0 | 1 => SWEEP.into(),
            _ => self.unit.iter().map(String::as_str).collect::<Vec<_>>(),
        };
        let mut sweeps = Vec::new();
        for cache in or_default(&self.cache_size) {
            let mut sweep = Vec::new();
            for unit in &units {
                let config = self.config(LayoutKind::MuCache, Some(unit), cache)?;
                let known = done.iter().find(|(other, _)| *other == config);
                match known.map_or_else(|| self.measure(replay, config), |(_, it)| Ok(it.clone())) {
                    Ok(figures) => sweep.push(figures),
                    Err(error) => eprintln!("smrsim: the sweep leaves out {error:#}"),
                }
            }
            sweep.sort_by_key(|figures| figures.unit_bytes);
            sweeps.push((format!("cache {}", cache.unwrap_or("as by default")), sweep));
        }
        Ok(sweeps)
    }

    fn replay(&self) -> Result<()> {
        let mut configs = Vec::new();
        for &layout in &self.layout {
            for unit in or_default(&self.unit) {
                for cache in or_default(&self.cache_size) {
                    configs.push(self.config(layout, unit, cache)?);
                }
            }
        }
        if let (Some(trace), Some(report)) = (&self.trace, &self.report) {
            if report
                .canonicalize()
                .is_ok_and(|it| Some(it) == trace.canonicalize().ok())
            {
                bail!("--report {} would overwrite the trace", report.display());
            }
        }
        if let Some(path) = &self.report {
            let directory = std::path::absolute(path)?
                .parent()
                .is_some_and(|it| it.is_dir());
            ensure!(
                directory && !path.is_dir(),
                "--report {}: no file can be there",
                path.display()
            );
        }
        let endless = self.trace.is_none() && !self.steady_state;
        let usual_depth = if self.timestamps { TIMED_DEPTH } else { 1 };
        let turnovers = self.turnovers.unwrap_or(match self.timing {
            Model::Simple => 3,
            Model::Queued => 10,
        });
        let replay = Replay {
            spec: self.geometry.spec("a replay's", MOST_ZONES)?,
            workload: self.workload()?,
            timing: self.timing,
            empty: self.empty,
            cache_dev: self.cache_dev.map(Spec::ordinary),
            depth: self.depth.unwrap_or(usual_depth).into(),
            timestamps: self.timestamps,
            stop_to_clean: self.stop_to_clean,
            idle: self.idle.map(|it| it.as_nanos() as u64),
            steady: self.steady_state.then_some(turnovers),
            limit: self.requests.or(endless.then_some(USUAL_REQUESTS)),
            drain: !self.no_drain,
            read_back: self.read_back.unwrap_or(0),
        };
        let mut done = Vec::new();
        let threads = self.threads.or(std::thread::available_parallelism().ok());
        let measure = |&config: &Config| Ok((config, self.measure(&replay, config)?));
        in_parallel(
            &configs,
            threads.map_or(1, NonZero::get),
            measure,
            |(config, figures)| {
                self.print(&figures, done.is_empty())?;
                done.push((config, figures));
                Ok(())
            },
        )?;
        let Some(path) = &self.report else {
            return Ok(());
        };
        let sweeps = match self.synthetic.workload {
            Some(Pattern::Ageing) => Vec::new(),
            _ => self.sweeps(&replay, &done)?,
        };
        let name = match (&self.trace, self.synthetic.workload) {
            (Some(trace), _) => trace
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            (_, pattern) => pattern
                .map(|it| format!("{it:?} requests"))
                .unwrap_or_default(),
        };
        let runs: Vec<_> = done.into_iter().map(|(_, figures)| figures).collect();
        let page = replay::report(
            &format!("{name} on {}", self.geometry.preset),
            &runs,
            &sweeps,
        )?;
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))
    }

    pub(crate) fn run(self) -> ExitCode {
        super::exit(self.replay())
    }
}
