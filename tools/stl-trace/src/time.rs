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
const YEAR: Nanos = 365 * 86_400 * SECOND;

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
    /// Before the moment that the trace counts from, so that it wrapped around. The request takes
    /// the time of the one before it.
    Wrapped,
    Count(u64),
    Text(&'a [u8]),
    /// A count of a clock whose unit is not known.
    Ticks(&'a [u8]),
}

impl Stamp<'_> {
    pub(crate) fn nanos(self, unit: TimeUnit) -> Option<Nanos> {
        match self {
            Self::Absent | Self::Wrapped | Self::Ticks(_) => None,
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
    /// The longest pause, and the line after it.
    leap: (Nanos, u64),
    /// The first line whose time cannot be read, and what is wrong with it, if it has one.
    unreadable: Option<(u64, Option<String>)>,
}

impl Times {
    /// Counts the request at `place` among all, on `line`. `clock` is the latest time so far, of these
    /// requests and those of other devices.
    pub(crate) fn add(
        &mut self,
        (place, line): (u64, u64),
        stamp: Stamp<'_>,
        unit: TimeUnit,
        clock: &mut Option<Nanos>,
    ) {
        let mut spoil = |field: Option<&[u8]>, why: &str| {
            let describe = |field| format!("{:?}{why}", text(field));
            self.unreadable
                .get_or_insert_with(|| (line, field.map(describe)));
        };
        let time = match (stamp.nanos(unit), stamp) {
            (Some(time), _) => time,
            (_, Stamp::Wrapped) => return,
            (_, Stamp::Text(field)) => {
                return spoil(
                    Some(field),
                    "; expected a plain number, with all its digits",
                )
            }
            (_, Stamp::Ticks(field)) => {
                return spoil(
                    Some(field),
                    ", by a clock that does not count seconds; say its unit with --time-unit",
                )
            }
            _ => return spoil(None, ""),
        };
        let before = clock.unwrap_or(time);
        *clock = Some(before.max(time));
        self.first.get_or_insert((place, time));
        self.latest = self.latest.max(Some(time));
        if before - time > self.setback.0 {
            self.setback = (before - time, line);
        }
        if time - before > self.leap.0 {
            self.leap = (time - before, line);
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.first = self.first.into_iter().chain(other.first).min();
        self.latest = self.latest.max(other.latest);
        self.setback = self.setback.max(other.setback);
        self.leap = self.leap.max(other.leap);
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
        ensure!(
            self.leap.0 < YEAR,
            "the time leaps by years at {}; if its unit is wrong, say --time-unit",
            position(self.leap.1)
        );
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
