// SPDX-License-Identifier: GPL-2.0

//! `smrsim replay`.

use super::geometry::{parse_size, Geometry};
use super::{one_of, trace};
use anyhow::{anyhow, bail, ensure, Context, Result};
use clap::value_parser;
use smrsim::replay::{self, Figures, Pattern, Replay, Synthetic, Workload, MAX_DEPTH};
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use stl::config::LayoutKind;
use stl::Config;

const USUAL_REQUESTS: u64 = 100_000;
/// 1.1 PB, in zones of 256 MiB.
const MOST_ZONES: u32 = 1 << 22;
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
    /// Go on, repeating a trace at new offsets, until the cache has turned over three times
    #[arg(long)]
    steady_state: bool,
    /// How often, if not three times
    #[arg(long, value_name = "COUNT", default_value_t = 3, requires = "steady_state", value_parser = value_parser!(u8).range(1..))]
    turnovers: u8,
    /// Stop after so many [default: 100000 of a synthetic workload, unless in steady state]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Afterwards, time a sequential read of so much; the result is in the JSON
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    read_back: Option<u64>,
    /// How many requests are in flight
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=MAX_DEPTH as i64))]
    depth: u8,
    /// Print one JSON object a line, in place of the table
    #[arg(long)]
    json: bool,
    /// Write a page of plots, with a sweep of mucache's bucket size
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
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
        ensure!(!config.cache_dev, "a replay has no model of a cache device");
        Ok(config)
    }

    fn workload(&self) -> Result<Workload> {
        let Some(path) = &self.trace else {
            return Ok(Workload::Synthetic(self.synthetic));
        };
        Ok(Workload::Trace(Box::new(self.reading.open(path)?)))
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
        if self.steady_state && figures.turnovers < self.turnovers.into() {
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
        let headings = first.then(|| Figures::HEADINGS.map(String::from));
        for row in headings.into_iter().chain([figures.row()]) {
            write!(out, "{:width$}", row[0])?;
            for (cell, heading) in row.iter().zip(Figures::HEADINGS).skip(1) {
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
        let replay = Replay {
            spec: self.geometry.spec("a replay's", MOST_ZONES)?,
            workload: self.workload()?,
            depth: self.depth.into(),
            steady: self.steady_state.then_some(self.turnovers),
            limit: self.requests.or(endless.then_some(USUAL_REQUESTS)),
            read_back: self.read_back.unwrap_or(0),
        };
        let mut done = Vec::new();
        for config in configs {
            let figures = self.measure(&replay, config)?;
            self.print(&figures, done.is_empty())?;
            done.push((config, figures));
        }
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
