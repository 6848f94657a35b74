// SPDX-License-Identifier: GPL-2.0

//! fio's iolog: `FILE ACTION [OFFSET LENGTH]`, in bytes. Version 3 puts a time before that.

use super::{covering, Flow, Record, Sample};
use crate::fields::{is_one_of, text, whole, Fields};
use crate::time::Stamp;
use crate::{Op, Request};
use anyhow::{anyhow, bail, Result};
use std::ops::ControlFlow;

pub(crate) struct Fio {
    /// The line that names the version.
    header: u64,
    timed: bool,
}

fn version<'a>(words: &[&'a [u8]]) -> Option<&'a [u8]> {
    match *words {
        [fio, word, version, _] if is_one_of(fio, &["fio"]) && is_one_of(word, &["version"]) => {
            Some(version)
        }
        _ => None,
    }
}

impl Fio {
    pub(super) fn detect(sample: &Sample) -> Option<Result<Self>> {
        sample.iter().find_map(|&(header, ref line)| {
            Some(match version(Fields::words(line).as_slice())? {
                b"2" => Ok(Self {
                    header,
                    timed: false,
                }),
                b"3" => Ok(Self {
                    header,
                    timed: true,
                }),
                other => Err(anyhow!(
                    "line {header}: the iolog is of version {}; expected 2 or 3",
                    text(other)
                )),
            })
        })
    }

    pub(super) fn read(
        &self,
        line: u64,
        text_of_line: &[u8],
        waited: &mut Option<u64>,
        take: impl FnOnce(Record<'_>) -> Flow,
    ) -> Flow {
        let words = Fields::words(text_of_line);
        let words = words.as_slice();
        if line < self.header || version(words).is_some() {
            return Ok(ControlFlow::Continue(()));
        }
        let [file, action, rest @ ..] = words.get(self.timed.into()..).unwrap_or_default() else {
            bail!(
                "it is {:?}; expected a file and an action",
                text(text_of_line)
            );
        };
        if let (true, [delay, ..]) = (is_one_of(action, &["wait"]), rest) {
            *waited = Some(
                waited
                    .unwrap_or(0)
                    .saturating_add(whole("", delay).unwrap_or(0)),
            );
        }
        let time = if self.timed {
            Stamp::Text(words[0])
        } else {
            Stamp::Count(waited.unwrap_or(0))
        };
        let ops = [
            ("read", Op::Read),
            ("write", Op::Write),
            ("trim", Op::Discard),
        ];
        let request = match (ops.iter().find(|(word, _)| is_one_of(action, &[word])), rest) {
            (Some(&(_, op)), [offset, length]) => covering(op, whole("offset", offset)?, whole("length", length)?),
            (Some(_), _) => bail!("found {} fields after the action; expected an offset and a length", rest.len()),
            _ if is_one_of(action, &["sync", "datasync"]) => Request::FLUSH,
            _ if is_one_of(action, &["add", "open", "close", "wait", "sync_file_range"]) => return Ok(ControlFlow::Continue(())),
            _ => bail!("the action is {:?}; expected read, write, trim, sync, datasync, add, open, close or wait", text(action)),
        };
        take(Record::new(line, [file, &[]], time, Some(request)))
    }
}
