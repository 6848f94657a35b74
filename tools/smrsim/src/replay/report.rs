// SPDX-License-Identifier: GPL-2.0

//! One page of plots, which refers to no other file.

use super::figures::Figures;
use crate::plot::{escape, Lines, Scale, Series};
use crate::timing::SECOND;
use anyhow::Result;
use std::fmt::Write;
use stl::units::Sectors;

const STYLE: &str = "body { font: 15px/1.5 sans-serif; max-width: 84em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse } td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #ddd }
td:first-child, th:first-child { text-align: left }
figure { display: inline-block; vertical-align: top; width: 40em; max-width: 100%; margin: 1em 1em 0 0 }
figcaption { font-weight: bold } svg { width: 100%; height: auto }";
const GIB: f64 = (1u64 << 30) as f64;

fn label(run: &Figures, all: &[Figures]) -> String {
    let unit = Sectors::from_bytes(run.unit_bytes);
    let alike = all
        .iter()
        .filter(|it| (it.layout, it.unit_bytes) == (run.layout, run.unit_bytes));
    match alike.count() {
        1 => format!("{} {unit}", run.layout),
        _ => format!("{} {unit}, cache {}", run.layout, run.cache()),
    }
}

fn rate(run: &Figures) -> Vec<(f64, f64)> {
    let (width, intervals) = (
        run.timeline.width as f64 / SECOND as f64,
        &run.timeline.intervals,
    );
    let point = |(index, interval): (usize, &super::timeline::Interval)| {
        let start = index as f64 * width;
        (
            start,
            interval.requests as f64 / width.min(run.seconds - start).max(width / 2.0),
        )
    };
    intervals.iter().enumerate().map(point).collect()
}

fn cache_use(run: &Figures) -> Vec<(f64, f64)> {
    let width = run.timeline.width as f64 / SECOND as f64;
    let intervals = run.timeline.intervals.iter().enumerate();
    intervals
        .filter_map(|(index, it)| Some((index as f64 * width, 100.0 * it.cache_use?)))
        .collect()
}

/// The states of the disk's slots, each on top of those before it. Writable ones make up the rest.
fn space(run: &Figures) -> Vec<Series> {
    let width = run.timeline.width as f64 / SECOND as f64;
    let labels = ["readable", "and not writable", "and write-once"];
    let series = labels.iter().enumerate().map(|(last, label)| {
        let intervals = run.timeline.intervals.iter().enumerate();
        let points = intervals.filter_map(|(index, interval)| {
            let it = interval.space?;
            let states = [it.readable, it.not_writable, it.write_once, it.writable].map(f64::from);
            let share = states[..=last].iter().sum::<f64>() / states.iter().sum::<f64>();
            Some((index as f64 * width, 100.0 * share))
        });
        Series {
            label: format!("{}: {label}", run.layout),
            points: points.collect(),
        }
    });
    let mut series: Vec<_> = series.filter(|it| !it.points.is_empty()).collect();
    series.dedup_by(|one, other| one.points == other.points);
    series
}

fn latency_tail(run: &Figures) -> Vec<(f64, f64)> {
    let total = run.latencies.count() as f64;
    let steps = (0..)
        .map(|step| 0.97f64.powi(step))
        .take_while(|share| share * total >= 1.0);
    steps
        .map(|share| (run.latencies.quantile(1.0 - share), 100.0 * share))
        .collect()
}

fn figure(page: &mut String, caption: &str, lines: &Lines) -> Result<()> {
    Ok(write!(
        page,
        "<figure><figcaption>{caption}</figcaption>{}</figure>",
        lines.svg()?
    )?)
}

fn table(page: &mut String, runs: &[Figures]) -> Result<()> {
    write!(page, "<table>")?;
    for (index, run) in runs.iter().enumerate() {
        let (headings, cells): (Vec<_>, Vec<_>) = run.row().into_iter().unzip();
        if index == 0 {
            write!(page, "<tr><th>{}", headings.join("<th>"))?;
        }
        write!(page, "<tr><td>{}", cells.join("<td>"))?;
    }
    Ok(write!(page, "</table>")?)
}

/// Draws the `runs`, and each of the named `sweeps` of the bucket size.
pub fn report(title: &str, runs: &[Figures], sweeps: &[(String, Vec<Figures>)]) -> Result<String> {
    let (title, mut page) = (escape(title), String::new());
    write!(
        page,
        "<!DOCTYPE html><html lang=en><meta charset=utf-8><title>{title}</title><style>{STYLE}</style>\
         <h1>{title}</h1><p>All times are modelled. <em>Slowdown</em> is the time over that of a \
         conventional disk, and <em>drained</em> adds the time to empty the cache afterwards."
    )?;
    table(&mut page, runs)?;
    let each = |points: fn(&Figures) -> Vec<(f64, f64)>| {
        runs.iter()
            .map(|run| Series {
                label: label(run, runs),
                points: points(run),
            })
            .collect()
    };
    let time = ("modelled seconds", Scale::Linear);
    let (y, series) = (("requests a second", Scale::Log), each(rate));
    figure(&mut page, "Rate over time", &Lines { x: time, y, series })?;
    let (x, y) = (
        ("latency, ms", Scale::Log),
        ("% of requests at least as slow", Scale::Log),
    );
    figure(
        &mut page,
        "Latency distribution",
        &Lines {
            x,
            y,
            series: each(latency_tail),
        },
    )?;
    let (y, series) = (
        ("% of the cache or of its map", Scale::Linear),
        each(cache_use),
    );
    figure(&mut page, "Cache use", &Lines { x: time, y, series })?;
    let series: Vec<_> = runs.iter().flat_map(space).collect();
    if !series.is_empty() {
        let y = ("% of the slots for blocks", Scale::Linear);
        figure(
            &mut page,
            "Space in each state",
            &Lines { x: time, y, series },
        )?;
    }
    if sweeps.is_empty() {
        return Ok(page + "\n");
    }

    write!(page, "<h2>mucache against its bucket size</h2>")?;
    type Pick = fn(&Figures) -> Option<f64>;
    let plots: [(&str, &str, Pick); 4] = [
        ("Write footprint", "GiB", |run| {
            Some(run.footprint_bytes as f64 / GIB)
        }),
        ("Write hit ratio", "%", |run| {
            Some(100.0 * run.write_hit_ratio?)
        }),
        ("Cleaning", "zones rewritten", |run| {
            Some(run.cleaning_cycles as f64)
        }),
        ("Slowdown", "times a conventional disk's time", |run| {
            run.slowdown
        }),
    ];
    for (caption, unit, pick) in plots {
        let series = sweeps.iter().map(|(label, sweep)| Series {
            label: label.clone(),
            points: sweep
                .iter()
                .filter_map(|run| Some((run.unit_bytes as f64 / 1024.0, pick(run)?)))
                .collect(),
        });
        let (x, y) = (("bucket size, KiB", Scale::Doubling), (unit, Scale::Linear));
        figure(
            &mut page,
            caption,
            &Lines {
                x,
                y,
                series: series.collect(),
            },
        )?;
    }
    for (_, sweep) in sweeps {
        write!(page, "<p>")?;
        table(&mut page, sweep)?;
    }
    Ok(page + "\n")
}
