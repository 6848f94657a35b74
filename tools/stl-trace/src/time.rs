// SPDX-License-Identifier: GPL-2.0

//! When requests were made.
//!
//! A time is kept as it was written until somebody asks for it, since most replays do not, and one
//! that cannot be read must not stop them.

use crate::fields::text;
use anyhow::{bail, ensure, Context, Result};
use std::fmt;
use std::time::Duration;

/// Nanoseconds since a moment that the trace chose.
pub(crate) type Nanos = i128;

const SECOND: Nanos = 1_000_000_000;

/// What a trace counts its times in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum TimeUnit {
    Seconds,
    Milliseconds,
    Microseconds,
    /// The ticks of a Windows clock.
    HundredNanoseconds,
    Nanoseconds,
}

impl TimeUnit {
    /// Each one.
    pub const ALL: [Self; 5] = [
        Self::Seconds,
        Self::Milliseconds,
        Self::Microseconds,
        Self::HundredNanoseconds,
        Self::Nanoseconds,
    ];

    /// What a user calls it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Seconds => "s",
            Self::Milliseconds => "ms",
            Self::Microseconds => "us",
            Self::HundredNanoseconds => "100ns",
            Self::Nanoseconds => "ns",
        }
    }

    /// It is ten to this power of nanoseconds.
    fn power(self) -> i32 {
        match self {
            Self::Seconds => 9,
            Self::Milliseconds => 6,
            Self::Microseconds => 3,
            Self::HundredNanoseconds => 2,
            Self::Nanoseconds => 0,
        }
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.word())
    }
}

/// A time as a record has it.
#[derive(Clone, Copy)]
pub(crate) enum Stamp<'a> {
    Absent,
    Count(u64),
    Text(&'a [u8]),
    /// A count of a clock whose unit is not known.
    Ticks(&'a [u8]),
}

impl Stamp<'_> {
    pub(crate) fn nanos(self, unit: TimeUnit) -> Option<Nanos> {
        match self {
            Self::Absent | Self::Ticks(_) => None,
            Self::Count(count) => Some(Nanos::from(count) * 10i128.pow(unit.power() as u32)),
            Self::Text([b'-', field @ ..]) => decimal(field, unit.power()).map(|it| -it),
            Self::Text(field) => decimal(field.strip_prefix(b"+").unwrap_or(field), unit.power()),
        }
    }
}

/// `field` times ten to the `power`. It may have a point or a comma, and a negative exponent. A
/// positive one is a spreadsheet's, which has dropped the digits that tell requests apart.
fn decimal(field: &[u8], mut power: i32) -> Option<Nanos> {
    const MOST_DIGITS: i32 = 28;
    let (mut value, mut digits, mut in_fraction) = (0, 0, false);
    for (at, &byte) in field.iter().enumerate() {
        match byte {
            b'0'..=b'9' if digits < MOST_DIGITS => {
                (value, digits) = (value * 10 + Nanos::from(byte - b'0'), digits + 1);
                power -= i32::from(in_fraction);
            }
            b'0'..=b'9' if in_fraction => {}
            b'.' | b',' if !in_fraction => in_fraction = true,
            b'e' | b'E' => {
                let exponent: i8 = std::str::from_utf8(&field[at + 1..]).ok()?.parse().ok()?;
                power += i32::from(Some(exponent).filter(|&it| it <= 0)?);
                break;
            }
            _ => return None,
        }
    }
    match 10i128.checked_pow(power.unsigned_abs()) {
        _ if digits == 0 => None,
        Some(scale) if power >= 0 => Some(value * scale),
        Some(scale) => Some(value / scale),
        None => Some(0),
    }
}

/// What a first pass learns of the times of some requests.
#[derive(Clone, Default)]
pub(crate) struct Times {
    /// The first request's place among all records, and its time.
    first: Option<(u64, Nanos)>,
    latest: Option<Nanos>,
    /// The furthest that a time lies before an earlier one, and its line.
    setback: (Nanos, u64),
    /// The first line whose time cannot be read, and what is wrong with it, if it has one.
    unreadable: Option<(u64, Option<String>)>,
}

impl Times {
    /// Counts a `time` that lies `setback` before an earlier one.
    pub(crate) fn add(&mut self, place: u64, line: u64, time: Nanos, setback: Nanos) {
        self.first.get_or_insert((place, time));
        self.latest = self.latest.max(Some(time));
        if setback > self.setback.0 {
            self.setback = (setback, line);
        }
    }

    pub(crate) fn add_unreadable(&mut self, line: u64, stamp: Stamp<'_>) {
        self.unreadable.get_or_insert_with(|| match stamp {
            Stamp::Text(field) => (
                line,
                Some(format!(
                    "{:?}; expected a plain number, with all its digits",
                    text(field)
                )),
            ),
            Stamp::Ticks(field) => (
                line,
                Some(format!(
                    "{:?}, by a clock that does not count seconds; say its unit with --time-unit",
                    text(field)
                )),
            ),
            _ => (line, None),
        });
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.first = self.first.into_iter().chain(other.first).min();
        self.latest = self.latest.max(other.latest);
        self.setback = self.setback.max(other.setback);
        let unreadable = self.unreadable.take().into_iter();
        self.unreadable = unreadable.chain(other.unreadable.clone()).min();
    }

    /// The first request's time and how long after it the last comes, or why that is not known.
    pub(crate) fn span(&self, position: impl Fn(u64) -> String) -> Result<(Nanos, Duration)> {
        let ((_, origin), latest) = match (&self.unreadable, self.first.zip(self.latest)) {
            (None, Some(ends)) => ends,
            (Some((line, Some(found))), _) => bail!("the time of {} is {found}", position(*line)),
            (Some((line, None)), Some(_)) => bail!("{} has no time", position(*line)),
            (_, None) => bail!("it records no times"),
        };
        // Processors and queues reorder requests by less. Files that were joined, or sorted by
        // something else, would have most of their requests made at once.
        let (setback, line) = self.setback;
        ensure!(
            setback <= ((latest - origin) / 2).clamp(SECOND, 120 * SECOND),
            "the time goes back by {:.1} s at {}; sort the trace by time",
            setback as f64 / SECOND as f64,
            position(line)
        );
        ensure!(latest > origin, "all its times are equal");
        let nanos = u64::try_from(latest - origin)
            .ok()
            .context("its times span centuries; say their unit with --time-unit")?;
        Ok((origin, Duration::from_nanos(nanos)))
    }
}
