// SPDX-License-Identifier: GPL-2.0

//! `struct blk_io_trace` and `blk_io_trace2` of `<linux/blktrace_api.h>`, in the byte order of the
//! machine that wrote them.

use crate::format::events::Event;
use crate::format::rwbs::{Action, Rwbs};
use crate::format::Stage;
use crate::time::Stamp;
use crate::Op;
use anyhow::{bail, ensure, Context, Result};
use std::io::{self, BufRead, Read};

/// The upper three bytes of a record's first word. The lowest is the version.
const MAGIC: u32 = 0x65_6174;
const CUT: &str = "it is cut short or damaged";

// The categories, which are the bits of `action` from the 16th up.
const WRITE: u64 = 1 << 1;
const FLUSH: u64 = 1 << 2;
const PASSED_THROUGH: u64 = 1 << 9;
const NOTIFY: u64 = 1 << 10;
const DISCARD: u64 = 1 << 13;
const FUA: u64 = 1 << 15;
const ZONE_APPEND: u64 = 1 << 16;
const ZONE_RESET: u64 = 1 << 17;
const ZONE_RESET_ALL: u64 = 1 << 18;
const ZONE_FINISH_OPEN_OR_CLOSE: u64 = 7 << 19;
const WRITE_ZEROES: u64 = 1 << 22;

/// Whether a record that starts with `bytes` is big-endian, and its version.
pub(super) fn magic(bytes: &[u8]) -> Option<(bool, u8)> {
    let word = *bytes.first_chunk()?;
    let orders = [
        (false, u32::from_le_bytes(word)),
        (true, u32::from_be_bytes(word)),
    ];
    // With a printable character for a version, it is the start of some text.
    let (big, word) = orders
        .into_iter()
        .find(|it| it.1 >> 8 == MAGIC && (it.1 as u8) < b' ')?;
    Some((big, word as u8))
}

pub(super) struct Entry {
    pub(super) nanos: u64,
    pub(super) sector: u64,
    pub(super) bytes: u64,
    /// The major number, and 20 bits of minor.
    pub(super) device: u64,
    action: u64,
}

impl Entry {
    /// Reads the next record, and passes over its payload.
    pub(super) fn read(file: &mut impl BufRead) -> Result<Option<Self>> {
        if file.fill_buf().context(CUT)?.is_empty() {
            return Ok(None);
        }
        let mut record = [0; 64];
        file.read_exact(&mut record[..4]).context(CUT)?;
        let (big, version) =
            magic(&record).context("it does not start as blktrace's records do")?;
        // The record's size, and where its action, device and payload's length lie.
        let (size, action, device, payload) = match version {
            7 => (48, 28..32, 36..40, 46..48),
            8 => (64, 32..40, 40..44, 50..52),
            _ => bail!("it is of version {version}; expected 7 or 8"),
        };
        file.read_exact(&mut record[4..size]).context(CUT)?;
        let number = |at: std::ops::Range<usize>| {
            let append = |value: u64, &byte: &u8| (value << 8) | u64::from(byte);
            match big {
                true => record[at].iter().fold(0, append),
                false => record[at].iter().rev().fold(0, append),
            }
        };
        let payload = number(payload);
        if payload > 0 {
            let passed = io::copy(&mut file.take(payload), &mut io::sink()).context(CUT)?;
            ensure!(passed == payload, CUT);
        }
        Ok(Some(Self {
            nanos: number(8..16),
            sector: number(16..24),
            bytes: number(24..28),
            device: number(device),
            action: number(action),
        }))
    }

    /// `blkparse -d` subtracts the time of the first event that it sees, which need not be the earliest.
    pub(super) fn stamp(&self) -> Stamp<'static> {
        match self.nanos >> 63 {
            0 => Stamp::Count(self.nanos),
            _ => Stamp::Wrapped,
        }
    }

    fn is(&self, categories: u64) -> bool {
        (self.action >> 16) & categories != 0
    }

    /// What happened to a request, unless that is of no interest or the record is a note.
    pub(super) fn event(&self) -> Option<Event> {
        // The bit above these says that the payload starts with a control group.
        match self.action & 0xff {
            _ if self.is(NOTIFY) => None,
            1 => Some(Event::At(Stage::Queued)),
            6 => Some(Event::Requeued),
            7 => Some(Event::At(Stage::Issued)),
            8 => Some(Event::At(Stage::Completed)),
            12 => Some(Event::At(Stage::Inserted)),
            _ => None,
        }
    }

    pub(super) fn rwbs(&self) -> Rwbs {
        // Every record is also marked as a read or a write, so those come last.
        let actions = [
            (PASSED_THROUGH | ZONE_FINISH_OPEN_OR_CLOSE, Action::Other),
            (DISCARD | WRITE_ZEROES, Action::Do(Op::Discard)),
            (ZONE_APPEND, Action::Append),
            (ZONE_RESET, Action::ResetZone),
            (ZONE_RESET_ALL, Action::ResetAllZones),
            (WRITE, Action::Do(Op::Write)),
        ];
        let found = actions.into_iter().find(|it| self.is(it.0));
        Rwbs {
            flush: self.is(FLUSH),
            action: found.map_or(Action::Do(Op::Read), |it| it.1),
            fua: self.is(FUA),
        }
    }
}
