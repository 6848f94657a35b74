// SPDX-License-Identifier: GPL-2.0

//! What was read, in a line by which a user can tell that it was read rightly.

use crate::{Format, Op, Request, TimeUnit, Units};
use std::fmt;
use std::time::Duration;

/// How much some requests ask.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Totals {
    pub requests: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub flushes: u64,
    pub fua_writes: u64,
    pub discards: u64,
}

impl Totals {
    pub(crate) fn add(&mut self, request: Request) {
        self.requests += 1;
        self.fua_writes += u64::from(request.fua);
        match request.op {
            Op::Read => self.read_bytes += request.sectors * 512,
            Op::Write => self.written_bytes += request.sectors * 512,
            Op::Flush => self.flushes += 1,
            Op::Discard => self.discards += 1,
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.requests += other.requests;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
        self.flushes += other.flushes;
        self.fua_writes += other.fua_writes;
        self.discards += other.discards;
    }
}

/// What a trace holds, and how it was read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Its format.
    pub format: Format,
    /// What its addresses and lengths were taken to count.
    pub units: Units,
    /// What its times were taken to count.
    pub time_unit: TimeUnit,
    /// What its requests ask.
    pub totals: Totals,
    /// The byte after the last that it touches.
    pub reach_bytes: u64,
    /// From its first request to its last, if it has usable times.
    pub duration: Option<Duration>,
}

/// A number of bytes: exact, and also rounded if it is long.
struct Bytes(u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0)?;
        let mut units = [(40, "TiB"), (30, "GiB"), (20, "MiB")].into_iter();
        match units.find(|(shift, _)| self.0 >> shift > 0) {
            Some((shift, unit)) => {
                write!(f, " ({:.1} {unit})", self.0 as f64 / (1u64 << shift) as f64)
            }
            None => Ok(()),
        }
    }
}

/// Such as "1 flush" or "2 flushes".
fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = &self.totals;
        write!(f, "{} requests, read as {} ", totals.requests, self.format)?;
        write!(f, "({}", self.units.in_words())?;
        if self.duration.is_some() {
            write!(f, ", times in {}", self.time_unit)?;
        }
        let (read, written) = (Bytes(totals.read_bytes), Bytes(totals.written_bytes));
        write!(f, "): {read} read, {written} written")?;
        for (count, one, many) in [
            (totals.flushes, "flush", "flushes"),
            (totals.fua_writes, "FUA write", "FUA writes"),
            (totals.discards, "discard", "discards"),
        ] {
            if count > 0 {
                write!(f, ", {}", counted(count, one, many))?;
            }
        }
        write!(f, "; spans {}", Bytes(self.reach_bytes))?;
        match self.duration.map(|it| it.as_secs_f64()) {
            None => write!(f, ", with no usable times"),
            Some(seconds @ 7200.0..) => {
                write!(f, " and {seconds:.0} s ({:.1} h)", seconds / 3600.0)
            }
            Some(seconds @ 1.0..) => write!(f, " and {seconds:.1} s"),
            Some(seconds @ 0.001..) => write!(f, " and {:.1} ms", seconds * 1e3),
            Some(seconds) => write!(f, " and {:.3} us", seconds * 1e6),
        }
    }
}
