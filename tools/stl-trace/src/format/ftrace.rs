// SPDX-License-Identifier: GPL-2.0

//! The block layer's tracepoints, as ftrace, `trace-cmd report` and `perf script` print them:
//! `dd-700 [000] ..... 10.000001: block_rq_issue: 8,0 WS 4096 () 2048 + 8 be,0,4 [dd]`.
//!
//! What precedes the event's name depends on the tool and its options, and what surrounds
//! `SECTOR + LENGTH` on the event and the kernel. Other events and stack traces may come between.
//! ftrace's `blk` tracer prints blkparse's events after the time, and is read too.

use super::blkparse::{self, has_extent, is_device};
use super::events::{device_name, Event, Events};
use super::rwbs::Rwbs;
use super::weighing::Fit;
use super::{Flow, Format, Record, Remarks, Sample, Says, Stage, GO_ON};
use crate::fields::{is_numeric, is_one_of, text, whole, words, Fields};
use crate::time::Stamp;
use crate::Options;
use anyhow::{bail, ensure, Context, Result};

const EVENTS: [(&str, Event); 5] = [
    ("block_rq_issue", Event::At(Stage::Issued)),
    ("block_bio_queue", Event::At(Stage::Queued)),
    ("block_rq_insert", Event::At(Stage::Inserted)),
    ("block_rq_complete", Event::At(Stage::Completed)),
    ("block_rq_requeue", Event::Requeued),
];
const REMAPS: [&str; 2] = ["block_bio_remap", "block_rq_remap"];

pub(crate) struct Ftrace {
    /// The lines before this one are titles.
    first: u64,
    /// Whether the user has said what a time without a fraction counts. It is of a clock that does
    /// not count seconds.
    knows_ticks: bool,
}

/// What a line is, by its words up to the event's name.
enum Line<'a> {
    Block(Event),
    Remap,
    /// An event of the `blk` tracer, on this device.
    Tracer(&'a [u8]),
    OtherEvent,
    Unknown,
}

/// Takes the words up to the event's name, and gives the time among them.
fn classify<'a>(words: &mut impl Iterator<Item = &'a [u8]>) -> (Line<'a>, Option<&'a [u8]>) {
    let (mut line, mut time, mut after_time) = (Line::Unknown, None, false);
    for word in words {
        if std::mem::take(&mut after_time) && is_device(word) {
            return (Line::Tracer(word), time);
        }
        let Some(label) = word.strip_suffix(b":") else {
            continue;
        };
        let name = label.rsplit(|&byte| byte == b':').next().unwrap_or(label);
        if let Some(&(_, event)) = EVENTS.iter().find(|it| is_one_of(name, &[it.0])) {
            return (Line::Block(event), time);
        } else if is_one_of(name, &REMAPS) {
            return (Line::Remap, time);
        } else if time.is_none() && is_numeric(label) {
            (time, after_time) = (Some(label), true);
        } else if time.is_some() || name.contains(&b'_') {
            line = Line::OtherEvent;
        }
    }
    (line, time)
}

/// Finds `SECTOR + LENGTH`. Something follows it, unless the line was cut short.
fn extent<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Result<(u64, u64)> {
    let start = words.by_ref().take_while(|&word| word != b"+").last();
    match (start, words.next(), words.next()) {
        (Some(start), Some(sectors), Some(_)) => {
            Ok((whole("sector", start)?, whole("length", sectors)?))
        }
        _ => bail!("expected SECTOR + LENGTH [PROCESS] after the flags"),
    }
}

/// The device, flags and extent of an event that is printed as `dev=0x800000 sector=2048 ...`, as
/// the tools do on request, and when they cannot parse the kernel's format.
fn raw_fields(line: &[u8]) -> Result<(String, Rwbs, (u64, u64))> {
    let field = |name: &str| {
        let value =
            words(line).find_map(|word| word.strip_prefix(name.as_bytes())?.strip_prefix(b"="));
        value.with_context(|| format!("it has no {name}="))
    };
    let number = |name: &str| {
        let value = field(name)?;
        let digits = value
            .strip_prefix(b"0x")
            .and_then(|it| std::str::from_utf8(it).ok());
        let hex = digits.and_then(|it| u64::from_str_radix(it, 16).ok());
        hex.map_or_else(|| whole(name, value), Ok)
    };
    let extent = (number("sector")?, number("nr_sector")?);
    Ok((
        device_name(number("dev")?),
        Rwbs::parse(field("rwbs")?)?,
        extent,
    ))
}

/// Whether it is a frame of a stack trace, from ftrace or from perf.
fn is_frame(line: &[u8]) -> bool {
    words(line)
        .next()
        .is_some_and(|word| word == b"=>" || word.iter().all(u8::is_ascii_hexdigit))
}

impl Ftrace {
    pub(super) fn detect(sample: &Sample, options: &Options) -> Option<(Fit, Self)> {
        let is_event = |line: &[u8]| match classify(&mut words(line)) {
            (Line::Unknown, _) => false,
            (Line::OtherEvent, time) => time.is_some_and(|it| it.contains(&b'.')),
            _ => true,
        };
        let mut events = sample.iter().filter(|(_, line)| is_event(line));
        let (first, knows_ticks) = (events.next()?.0, options.time_unit.is_some());
        let fit = Fit::plain(Format::Ftrace, first, 1 + events.count());
        Some((fit, Self { first, knows_ticks }))
    }

    pub(super) fn read(
        &self,
        line: u64,
        text_of_line: &[u8],
        remarks: &mut Remarks,
        events: &mut Events,
        mut take: impl FnMut(Record<'_>) -> Flow,
    ) -> Flow {
        let mut rest = words(text_of_line);
        let (kind, time) = classify(&mut rest);
        let time = match time {
            Some(time) if self.knows_ticks || time.iter().any(|it| b".,".contains(it)) => {
                Stamp::Text(time)
            }
            Some(ticks) => Stamp::Ticks(ticks),
            None => Stamp::Absent,
        };
        let record = |device| Record::new(line, [device, &[]], time);
        match kind {
            Line::Block(event) => {
                let device = rest.next().unwrap_or_default();
                if !is_device(device) {
                    let (device, rwbs, extent) = raw_fields(text_of_line).with_context(|| {
                        format!(
                            "the event begins with {:?}; expected MAJOR,MINOR, or its raw fields",
                            text(device)
                        )
                    })?;
                    let record = Record::new(line, [device.as_bytes(), &[]], time);
                    return events.give(event, record, rwbs, extent, take);
                }
                let rwbs = Rwbs::parse(rest.next().context("expected flags after the device")?)?;
                events.give(event, record(device), rwbs, extent(rest)?, take)
            }
            Line::Tracer(device) => match Fields::new(rest).as_slice() {
                [action, flags, rest @ ..] => {
                    blkparse::give(action, flags, rest, record(device), events, take)
                }
                _ => bail!("expected an action and flags after the device"),
            },
            Line::Remap => {
                let (to, from) = (rest.next(), rest.skip_while(|&word| word != b"<-").nth(1));
                match from {
                    Some([b'(', from @ .., b')']) if Some(from) != to => take(Record {
                        says: Says::Stacked,
                        ..record(from)
                    }),
                    _ => GO_ON,
                }
            }
            Line::OtherEvent => GO_ON,
            Line::Unknown => {
                ensure!(
                    !has_extent(text_of_line),
                    "it is {:?}; expected an event's name, such as block_rq_issue:",
                    text(text_of_line)
                );
                let losses = ["[lost", "lost", "dropped]", "perf_record_lost"];
                if words(text_of_line).any(|word| is_one_of(word, &losses)) {
                    remarks.losses += 1;
                } else if line > self.first && !is_frame(text_of_line) {
                    remarks.strays += 1;
                }
                GO_ON
            }
        }
    }
}
