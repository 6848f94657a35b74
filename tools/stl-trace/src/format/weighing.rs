// SPDX-License-Identifier: GPL-2.0

//! Chooses among the formats that the first lines of a file fit.
//!
//! A few lines decide nothing, since any may be damaged: a format is out only if another has twice
//! its support.

use super::Format;
use anyhow::{bail, ensure, Result};

/// How well a sample fits one format.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    pub(super) format: Format,
    /// The first line of data.
    pub(super) first: u64,
    /// The lines that can be read as the format.
    pub(super) possible: usize,
    /// Those of them whose numbers are also what its real traces have.
    pub(super) typical: usize,
    /// Whether a header has its columns' names.
    pub(super) named: bool,
}

impl Fit {
    /// Of a format whose lines are unmistakable.
    pub(super) fn plain(format: Format, first: u64, lines: usize) -> Self {
        Self {
            format,
            first,
            possible: lines,
            typical: lines,
            named: false,
        }
    }
}

/// The one candidate that fits, if any does. `chosen` says that the user named the format.
pub(super) fn weigh<T>(mut candidates: Vec<(Fit, T)>, chosen: bool) -> Result<Option<T>> {
    candidates.retain(|(fit, _)| fit.possible > 0 || fit.named);
    if candidates.iter().all(|(fit, _)| fit.possible == 0) {
        // There is only a header. Reading on will say what is wrong with any rows.
        candidates.truncate(1);
    }
    let measures: [fn(&Fit) -> usize; 3] =
        [|it| it.possible, |it| it.named.into(), |it| it.typical];
    for measure in measures {
        let best = candidates.iter().map(|(fit, _)| measure(fit)).max();
        candidates.retain(|(fit, _)| Some(2 * measure(fit)) > best || best == Some(0));
    }
    match &candidates[..] {
        [] => {}
        // Any five columns of numbers, with 0 or 1 in the fourth, can be read as Tencent's.
        [(fit, _)] => ensure!(
            fit.format != Format::Tencent || fit.typical > 0 || fit.named || chosen,
            "line {} and the rest could be tencent, but their times are not seconds since 1970; \
             if that is their format, say --format tencent",
            fit.first
        ),
        [(fit, _), ..] => {
            let words: Vec<_> = candidates.iter().map(|it| it.0.format.word()).collect();
            let (line, words) = (fit.first, words.join(" or "));
            bail!("line {line} and the rest could be {words}; say which with --format");
        }
    }
    Ok(candidates.pop().map(|(_, reader)| reader))
}
