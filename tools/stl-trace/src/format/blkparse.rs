// SPDX-License-Identifier: GPL-2.0

//! blkparse's default output: `8,16 3 5 0.000026421 3645 D R 4938888 + 256 [java]`.
//!
//! A request is logged at several stages of its life, and a summary follows the last.

use super::{Flow, Record, Sample, STAGES};
use crate::fields::{is_numeric, is_one_of, text, whole, Fields};
use crate::time::Stamp;
use crate::{Op, Request};
use anyhow::{bail, ensure, Result};
use std::ops::ControlFlow;

/// Queued, dispatched, completed and inserted, in the order of preference.
const ACTIONS: [&str; STAGES] = ["q", "d", "c", "i"];

pub(crate) struct Blkparse {
    /// The lines before this one are titles.
    first: u64,
}

fn is_device(word: &[u8]) -> bool {
    let mut parts = word.split(|&byte| byte == b',');
    parts.clone().count() == 2
        && parts.all(|it| !it.is_empty() && it.iter().all(u8::is_ascii_digit))
}

fn is_event(words: &[&[u8]]) -> bool {
    matches!(words, [device, numbers @ .., action, _] if words.len() == 7
        && is_device(device) && numbers.iter().all(|it| is_numeric(it)) && action[0].is_ascii_alphabetic())
}

/// The flush that precedes a request, and the request, by its flags.
fn requests(flags: &[u8], rest: &[&[u8]]) -> Result<[Option<Request>; 2]> {
    let has = |flags: &[u8], letter: u8| flags.iter().any(|it| it.eq_ignore_ascii_case(&letter));
    let preflush = has(&flags[..1], b'F');
    let (flush, flags) = (
        preflush.then_some(Request::FLUSH),
        &flags[preflush.into()..],
    );
    let op = match flags.first().map(u8::to_ascii_uppercase) {
        Some(b'R') => Op::Read,
        Some(b'W') => Op::Write,
        Some(b'D') => Op::Discard,
        Some(b'Z') if has(flags, b'A') => Op::Write,
        None | Some(b'N' | b'F' | b'Z') => return Ok([flush, None]),
        _ => bail!(
            "the flags are {:?}; expected them to begin with R, W, D, F, Z or N",
            text(flags)
        ),
    };
    let (start, sectors) = match rest {
        [start, b"+", sectors, _, ..] => (whole("sector", start)?, whole("length", sectors)?),
        // A flush, or a command that was passed through to the drive.
        [[b'[' | b'(', ..], ..] | [_, [b'[' | b'(', ..], ..] => return Ok([flush, None]),
        _ => bail!("expected SECTOR + LENGTH [PROCESS] after the flags"),
    };
    let fua = op == Op::Write && has(flags, b'F');
    Ok([
        flush,
        Some(Request {
            op,
            start,
            sectors,
            fua,
        }),
    ])
}

impl Blkparse {
    pub(super) fn detect(sample: &Sample) -> Option<Self> {
        let begins = |line: &[u8], is: fn(&[&[u8]]) -> bool| {
            let words = Fields::words(line);
            is(&words.as_slice()[..words.as_slice().len().min(7)])
        };
        sample.iter().find(|(_, line)| begins(line, is_event))?;
        let first = sample
            .iter()
            .find(|(_, line)| begins(line, |words| words.first().is_some_and(|it| is_device(it))));
        first.map(|&(first, _)| Self { first })
    }

    pub(super) fn read(
        &self,
        line: u64,
        text_of_line: &[u8],
        in_summary: &mut bool,
        mut take: impl FnMut(Record<'_>) -> Flow,
    ) -> Flow {
        let words = Fields::words(text_of_line);
        let (event, rest) = words.as_slice().split_at(words.as_slice().len().min(7));
        // A message may bear the number of a control group.
        if matches!(event, [device, _, _, _, _, group, b"m" | b"M"] if is_device(device) && is_numeric(group))
        {
            return Ok(ControlFlow::Continue(()));
        }
        if !is_event(event) {
            let is_process = matches!(event, [_, .., [b'(', b'0'..=b'9', .., b')']]);
            let first = event.first().copied().unwrap_or_default();
            *in_summary |= is_process
                || is_one_of(first, &["total", "throughput"])
                || first.get(..3).is_some_and(|it| is_one_of(it, &["cpu"]));
            let remark = line < self.first || *in_summary || is_one_of(first, &["input"]);
            ensure!(
                remark && !is_device(first),
                "it is {:?}; expected an event, as blkparse prints it by default",
                text(text_of_line)
            );
            return Ok(ControlFlow::Continue(()));
        }
        if let Some(stage) = ACTIONS
            .iter()
            .position(|action| is_one_of(event[5], &[action]))
        {
            for request in requests(event[6], rest)?.into_iter().flatten() {
                if take(Record {
                    stage,
                    ..Record::new(line, [event[0], &[]], Stamp::Text(event[3]), Some(request))
                })?
                .is_break()
                {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
