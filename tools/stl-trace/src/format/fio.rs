// SPDX-License-Identifier: GPL-2.0

//! fio's iolog: `FILE ACTION [OFFSET LENGTH]`, in bytes. Version 3 puts a time before that.
//!
//! Version 2 has `FILE wait DELAY` instead, which counts from the last wait. Both are in microseconds.

use super::{Flow, Record, Sample, GO_ON};
use crate::fields::{is_one_of, number, text, whole, Fields};
use crate::time::Stamp;
use crate::{Op, Request, Units};
use anyhow::{anyhow, bail, Result};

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

    /// `waited` is the sum of the delays so far, unless one could not be read.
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
            return GO_ON;
        }
        let [file, action, rest @ ..] = words.get(self.timed.into()..).unwrap_or_default() else {
            bail!(
                "it is {:?}; expected a file and an action",
                text(text_of_line)
            );
        };
        if is_one_of(action, &["wait"]) {
            let delay = rest.first().and_then(|it| number(it));
            *waited = waited
                .zip(delay)
                .and_then(|(sum, delay)| sum.checked_add(delay));
        }
        let time = match self.timed {
            true => Stamp::Text(words[0]),
            false => waited.map_or(Stamp::Absent, Stamp::Count),
        };
        let ops = [
            ("read", Op::Read),
            ("write", Op::Write),
            ("trim", Op::Discard),
        ];
        let request = match (ops.iter().find(|(word, _)| is_one_of(action, &[word])), rest) {
            (Some(&(_, op)), [offset, length]) => Units::BYTES.request(op, whole("offset", offset)?, whole("length", length)?),
            (Some(_), _) => bail!("found {} fields after the action; expected an offset and a length", rest.len()),
            _ if is_one_of(action, &["sync", "datasync"]) => Request::FLUSH,
            _ if is_one_of(action, &["add", "open", "close", "wait", "sync_file_range"]) => return GO_ON,
            _ => bail!("the action is {:?}; expected read, write, trim, sync, datasync, add, open, close or wait", text(action)),
        };
        take(Record::new(line, [file, &[]], time).asking(Some(request)))
    }
}
