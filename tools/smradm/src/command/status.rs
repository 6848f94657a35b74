// SPDX-License-Identifier: GPL-2.0

//! `smradm status`.

use crate::cli::Status;
use crate::dm::{Mapper, Running};
use crate::prometheus::Metrics;
use crate::report::Report;
use crate::status_line::StatusLine;
use crate::text::say;
use anyhow::Result;
use console::Term;
use serde_json::Value;
use std::io::{stdout, Write};
use std::thread::sleep;

fn sample(name: Option<&str>) -> Result<Vec<(Running, StatusLine)>> {
    let volumes = match name {
        Some(name) => vec![Mapper::open()?.volume(name)?],
        None => Mapper::survey()?,
    };
    let mut samples = Vec::new();
    for volume in volumes {
        let mapper = Mapper::open()?;
        let mut status = mapper.status(&volume)?;
        // The count is shown all the same.
        status.lost = mapper.lost(&volume, &status).unwrap_or_default();
        samples.push((volume, status));
    }
    Ok(samples)
}

fn render(arguments: &Status) -> Result<String> {
    let mut reports = Vec::new();
    for (volume, status) in sample(arguments.name.as_deref())? {
        let mut report = Report::of_running(&volume, status);
        if !arguments.no_zones {
            report.add_zones();
        }
        reports.push(report);
    }
    if !arguments.json {
        let texts: Vec<_> = reports.iter().map(Report::text).collect();
        let text = Some(texts.join("\n\n")).filter(|text| !text.is_empty());
        return Ok(text.unwrap_or("No smr-stl volume is running.".into()));
    }
    let mut json: Value = reports.iter().map(Report::json).collect();
    if arguments.name.is_some() {
        json = json[0].take();
    }
    Ok(match arguments.watch {
        Some(_) => json.to_string(),
        None => format!("{json:#}"),
    })
}

pub fn run(arguments: &Status) -> Result<()> {
    if arguments.prometheus {
        let mut metrics = Metrics::default();
        for (volume, status) in sample(arguments.name.as_deref())? {
            metrics.add(&volume.name, &volume.uuid.unwrap_or_default(), &status);
        }
        return Ok(stdout().write_all(metrics.text().as_bytes())?);
    }
    let Some(pause) = arguments.watch else {
        return Ok(say!("{}", render(arguments)?)?);
    };
    let terminal = Term::stdout();
    loop {
        let text = render(arguments)?;
        if arguments.json {
            say!("{text}")?;
        } else {
            if terminal.is_term() {
                terminal.clear_screen()?;
            }
            say!("{text}\n")?;
        }
        sleep(pause);
    }
}
