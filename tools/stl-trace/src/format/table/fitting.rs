// SPDX-License-Identifier: GPL-2.0

//! Reads a sample as each kind of table, and says how well that went.

use super::kinds::{Kind, KINDS};
use super::{header, Row, Table};
use crate::fields::{is_numeric, number, Splitter, SPACE};
use crate::format::weighing::Fit;
use crate::format::{Format, Sample};
use crate::Options;
use anyhow::{bail, Result};
use std::cmp::Reverse;

const SEPARATORS: [u8; 5] = [b',', b';', b'\t', b'|', SPACE];
/// From 2001 to 2096.
const SECONDS_SINCE_1970: std::ops::Range<u64> = 1_000_000_000..4_000_000_000;

/// How much a row looks like one of a format.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    None,
    Possible,
    Typical,
}

/// A row that is wrong must not pass for a title.
fn is_spoilt_row(fields: &[&[u8]]) -> bool {
    let cells = || fields.iter().filter(|field| !field.is_empty());
    let numbers = cells()
        .filter(|it| is_numeric(it) || it.starts_with(b"#"))
        .count();
    let is_prose = cells().take(2).all(|it| it[0].is_ascii_alphabetic());
    numbers >= 3 && 2 * numbers >= cells().count() && !is_prose
}

/// How many empty columns stand before every row.
fn margin(sample: &Sample, separator: u8) -> usize {
    let mut splitter = Splitter::new(separator);
    let margins = sample.iter().filter_map(|(_, line)| {
        let fields = splitter.split(line);
        let fields = fields.as_slice();
        is_spoilt_row(fields).then(|| fields.iter().take_while(|it| it.is_empty()).count())
    });
    margins.min().unwrap_or(0)
}

impl Table {
    /// Each kind of table, with the separator that suits it best.
    pub(in crate::format) fn candidates<'a>(
        sample: &'a Sample,
        options: &'a Options,
    ) -> impl Iterator<Item = (Fit, Self)> + 'a {
        let layouts = SEPARATORS.map(|separator| (separator, margin(sample, separator)));
        let kinds = KINDS.into_iter().filter(|kind| options.allows(kind.format));
        kinds.filter_map(move |kind| {
            let fits = layouts
                .into_iter()
                .map(|layout| Self::fit(kind, layout, sample, options));
            fits.min_by_key(|(fit, _)| Reverse((fit.possible, fit.named)))
        })
    }

    fn fit(
        kind: Kind,
        (separator, margin): (u8, usize),
        sample: &Sample,
        options: &Options,
    ) -> (Fit, Self) {
        let mut table = Self {
            kind,
            separator,
            margin,
            named: false,
            contradicted: None,
            first: u64::MAX,
            headings: Vec::new(),
            headed_units: [None; 2],
            numbered: [false; 2],
            given_units: options.units,
        };
        let (mut splitter, mut possible, mut typical) = (table.splitter(), 0, 0);
        let mut numbered = [0; 2];
        for (line_number, line) in sample {
            let fields = splitter.split(line);
            let fields = fields.as_slice();
            let likeness = table.likeness(fields, options.format.is_some());
            possible += usize::from(likeness >= Likeness::Possible);
            typical += usize::from(likeness == Likeness::Typical);
            if let Some(Ok(row)) = (likeness > Likeness::None).then(|| table.row(fields)) {
                for (count, part) in numbered.iter_mut().zip(table.device(row)) {
                    *count += usize::from(number(part).is_some());
                }
            }
            if likeness > Likeness::None || is_spoilt_row(fields) {
                table.first = table.first.min(*line_number);
            } else if *line_number < table.first {
                table.take_heading(kind, *line_number, fields);
            }
        }
        table.numbered = numbered.map(|count| 2 * count > possible);
        let fit = Fit {
            format: kind.format,
            first: table.first,
            possible,
            typical,
            named: table.named,
        };
        (fit, table)
    }

    /// Takes in a title, or a header of the `usual` kind.
    fn take_heading(&mut self, usual: Kind, line: u64, fields: &[&[u8]]) {
        self.headings
            .push(fields.iter().map(|it| it.to_vec()).collect());
        if let Some(kind) = usual.placed(fields) {
            (self.kind, self.named, self.first, self.margin) = (kind, true, line + 1, 0);
            let [_, start, len] = kind.columns;
            self.headed_units = [start, len].map(|(at, _)| header::unit(fields[at]));
        } else if usual.is_contradicted(fields) {
            self.contradicted = Some(line);
        }
    }

    /// Refuses a table whose header disagrees with the places of its columns.
    pub(in crate::format) fn check_header(&self) -> Result<()> {
        if let Some(line) = self.contradicted.filter(|_| !self.named) {
            let names = self.kind.columns.map(|(_, names)| names[0]).join(", ");
            bail!(
                "line {line} has the columns of {} in another order; name all of {names}",
                self.format()
            );
        }
        Ok(())
    }

    /// Whether a row is of this format, though its numbers may be wrong. `chosen` says that the user
    /// named the format.
    fn likeness(&self, fields: &[&[u8]], chosen: bool) -> Likeness {
        match self.row(fields) {
            Ok(row) if self.has_request(row) => match self.shape(row) {
                _ if self.named || chosen => Likeness::Typical,
                (true, true) => Likeness::Typical,
                (true, false) => Likeness::Possible,
                (false, _) => Likeness::None,
            },
            _ => Likeness::None,
        }
    }

    /// Whether a row without a header is possible in this format, and whether it is typical. These
    /// tell apart the formats that have their operation in the same column.
    fn shape(&self, row: Row<'_, '_>) -> (bool, bool) {
        let [_, _, len] = self.kind.columns.map(|(at, _)| number(row.get(at)));
        let (first, in_bytes) = (row.get(0), len.unwrap_or(0) % 512 == 0);
        let is_fraction = is_numeric(first) && number(first).is_none();
        match self.format() {
            Format::CloudPhysics => (matches!(number(first), Some(1 | 2)) && in_bytes, true),
            Format::DiskSim => {
                let is_device = number(row.get(1)).is_some_and(|it| it < 256);
                let is_time = is_numeric(first) || first.is_empty() || first[0] == b'#';
                (
                    is_time && is_numeric(row.get(1)),
                    is_device && len != Some(0),
                )
            }
            Format::Tencent => {
                let is_date = number(first).is_some_and(|it| SECONDS_SINCE_1970.contains(&it));
                (is_numeric(first) && is_numeric(row.get(4)), is_date)
            }
            Format::Spc => (!is_fraction, in_bytes),
            Format::Blkreplay => {
                let cells = row.fields.iter().filter(|it| !it.is_empty()).count();
                let as_written = cells == 6 && self.separator == b';';
                let likely = is_fraction || as_written || cells == 6 && !in_bytes;
                (is_numeric(first) && likely, true)
            }
            Format::Msr => (true, len.is_some_and(|it| it > 0)),
            Format::Fiu => (
                row.shift >= -1 && [0, 1, 6, 7].iter().all(|&at| is_numeric(row.get(at))),
                true,
            ),
            Format::Biosnoop => (
                is_numeric(first) && is_numeric(row.get(2)) && !is_numeric(row.get(3)),
                true,
            ),
            _ => (true, true),
        }
    }
}
