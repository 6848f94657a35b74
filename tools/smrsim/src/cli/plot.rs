// SPDX-License-Identifier: GPL-2.0

//! `smrsim plot`.

use anyhow::{bail, Context, Result};
use smrsim::plot::{Bars, Series};
use std::io::{self, Write};
use std::process::ExitCode;

/// Draws the lines GROUP<tab>SERIES<tab>VALUE of standard input as bars, in SVG.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// What the values mean
    title: String,
}

/// Where an item is in a list, to which it is added if it is new.
fn place<T>(list: &mut Vec<T>, is: impl Fn(&T) -> bool, new: T) -> usize {
    list.iter().position(is).unwrap_or_else(|| {
        list.push(new);
        list.len() - 1
    })
}

impl Args {
    fn plot(&self) -> Result<()> {
        let mut bars = Bars {
            title: &self.title,
            groups: Vec::new(),
            series: Vec::new(),
        };
        for (number, line) in (1..).zip(io::stdin().lines()) {
            let line = line?;
            let [group, label, value] = line.split('\t').collect::<Vec<_>>()[..] else {
                bail!("line {number} is {line:?}; expected three fields with tabs between");
            };
            let value = value
                .parse()
                .with_context(|| format!("line {number}: {value:?} is no number"))?;
            let group = place(&mut bars.groups, |it| it == group, group.into());
            let new = Series {
                label: label.into(),
                points: Vec::new(),
            };
            let series = place(&mut bars.series, |it| it.label == label, new);
            bars.series[series].points.push((group as f64, value));
        }
        Ok(io::stdout().write_all(bars.svg()?.as_bytes())?)
    }

    pub(crate) fn run(self) -> ExitCode {
        super::exit(self.plot())
    }
}
