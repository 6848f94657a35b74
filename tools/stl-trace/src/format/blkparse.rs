// SPDX-License-Identifier: GPL-2.0

//! blkparse's default output: `8,16 3 5 0.000026421 3645 D R 4938888 + 256 [java]`.
//!
//! A request is logged at several stages of its life, and a summary follows the last.

use super::events::{Event, Events};
use super::rwbs::Rwbs;
use super::weighing::Fit;
use super::{Flow, Format, Record, Sample, GO_ON};
use crate::fields::{is_numeric, is_one_of, text, whole, Fields};
use crate::time::Stamp;
use anyhow::{bail, ensure};

pub(crate) struct Blkparse {
    /// The lines before this one are titles.
    first: u64,
}

/// Whether it is `MAJOR,MINOR`.
pub(super) fn is_device(word: &[u8]) -> bool {
    let mut parts = word.split(|&byte| byte == b',');
    parts.clone().count() == 2
        && parts.all(|it| !it.is_empty() && it.iter().all(u8::is_ascii_digit))
}

/// Whether a line has `SECTOR + LENGTH`, and so is an event, however damaged.
pub(super) fn has_extent(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line);
    let words = Vec::from_iter(line.split_whitespace().map(str::as_bytes));
    words
        .windows(3)
        .any(|it| is_numeric(it[0]) && it[1] == b"+" && is_numeric(it[2]))
}

fn is_event(words: &[&[u8]]) -> bool {
    matches!(words, [device, numbers @ .., action, _] if words.len() == 7
        && is_device(device) && numbers.iter().all(|it| is_numeric(it)) && action[0].is_ascii_alphabetic())
}

/// blkparse counts from the first event that it sees. An earlier one from another processor is
/// printed as just short of 2^64 ns, with the seconds in 64 bits or in 32.
fn stamp(time: &[u8]) -> Stamp<'_> {
    match (
        time.split_at_checked(8),
        time.iter().position(|&byte| byte == b'.'),
    ) {
        (Some((b"12668748", _)), Some(10)) | (Some((b"18446744", _)), Some(11)) => Stamp::Wrapped,
        _ => Stamp::Text(time),
    }
}

/// Gives `take` what an event asks, by its `action`, its `flags` and the `rest` of its words.
pub(super) fn give(
    action: &[u8],
    flags: &[u8],
    rest: &[&[u8]],
    record: Record<'_>,
    events: &mut Events,
    take: impl FnMut(Record<'_>) -> Flow,
) -> Flow {
    let Some(event) = Event::of_letter(action) else {
        return GO_ON;
    };
    let rwbs = Rwbs::parse(flags)?;
    let extent = match rest {
        [start, b"+", sectors, _, ..] => (whole("sector", start)?, whole("length", sectors)?),
        // A flush, or a command that was passed through to the drive.
        [[b'[' | b'(', ..], ..] | [_, [b'[' | b'(', ..], ..] => (0, 0),
        _ if rwbs.op().is_none() => (0, 0),
        _ => bail!("expected SECTOR + LENGTH [PROCESS] after the flags"),
    };
    events.give(event, record, rwbs, extent, take)
}

impl Blkparse {
    pub(super) fn detect(sample: &Sample) -> Option<(Fit, Self)> {
        let begins = |line: &[u8], is: fn(&[&[u8]]) -> bool| {
            let words = Fields::words(line);
            is(&words.as_slice()[..words.as_slice().len().min(7)])
        };
        let events = sample
            .iter()
            .filter(|(_, line)| begins(line, is_event))
            .count();
        let first = sample
            .iter()
            .find(|(_, line)| begins(line, |words| words.first().is_some_and(|it| is_device(it))));
        first.map(|&(first, _)| (Fit::plain(Format::Blkparse, first, events), Self { first }))
    }

    pub(super) fn read(
        &self,
        line: u64,
        text_of_line: &[u8],
        in_summary: &mut bool,
        events: &mut Events,
        take: impl FnMut(Record<'_>) -> Flow,
    ) -> Flow {
        let words = Fields::words(text_of_line);
        let (event, rest) = words.as_slice().split_at(words.as_slice().len().min(7));
        // A message may bear the number of a control group.
        if matches!(event, [device, _, _, _, _, group, b"m" | b"M"] if is_device(device) && is_numeric(group))
        {
            return GO_ON;
        }
        if !is_event(event) {
            let is_process = matches!(event, [_, .., [b'(', b'0'..=b'9', .., b')']]);
            let first = event.first().copied().unwrap_or_default();
            *in_summary |= is_process
                || is_one_of(first, &["total", "throughput"])
                || first.get(..3).is_some_and(|it| is_one_of(it, &["cpu"]));
            let remark = line < self.first || *in_summary || is_one_of(first, &["input"]);
            ensure!(
                remark && !is_device(first) && !has_extent(text_of_line),
                "it is {:?}; expected an event, as blkparse prints it by default",
                text(text_of_line)
            );
            return GO_ON;
        }
        let record = Record::new(line, [event[0], &[]], stamp(event[3]));
        give(event[5], event[6], rest, record, events, take)
    }
}
