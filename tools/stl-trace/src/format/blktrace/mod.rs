// SPDX-License-Identifier: GPL-2.0

//! What blktrace itself writes: a file for each processor, which are merged here by time, or the
//! one file of `blkparse -d`.

mod files;
mod record;

use super::events::{device_name, Event, Events};
use super::{Flow, Record};
use crate::source::Source;
use anyhow::{ensure, Context, Result};
use record::Entry;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{BufReader, Read};
use std::path::Path;

/// A record's `line` is its number in its file, under the file's index.
const NUMBER_BITS: u32 = 48;

pub(crate) struct Blktrace {
    /// Each file's name, if it is one of a set, and the file, unless it is empty.
    files: Vec<(Option<String>, Option<Source>)>,
}

/// A file that is being read.
struct Cursor<'a> {
    bytes: BufReader<Box<dyn Read + 'a>>,
    line: u64,
    next: Option<(Event, Entry)>,
}

impl Cursor<'_> {
    /// Moves to the next event of a request, and gives its time.
    fn advance(&mut self) -> Result<Option<u64>> {
        loop {
            self.line += 1;
            let Some(entry) = Entry::read(&mut self.bytes)? else {
                return Ok(None);
            };
            if let Some(event) = entry.event() {
                return Ok(Some(self.next.insert((event, entry)).1.nanos));
            }
        }
    }
}

impl Blktrace {
    pub(super) fn owns(source: &Source) -> bool {
        record::magic(&source.head).is_some()
    }

    pub(super) fn of_file(source: Source) -> Self {
        let files = vec![(None, Some(source))];
        Self { files }
    }

    /// The set that `path` names or is one of, if any. `named` is what it holds, if it is a file.
    pub(super) fn of_set(path: &Path, named: Option<&Source>) -> Result<Option<Self>> {
        if named.is_some_and(|it| !it.head.is_empty() && !Self::owns(it)) {
            return Ok(None);
        }
        let mut files = Vec::new();
        for path in files::of_recording(path).context("cannot list the files beside it")? {
            let name = path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned();
            let source = Source::open(&path).with_context(|| name.clone())?;
            ensure!(
                source.head.is_empty() || Self::owns(&source),
                "{name} is named as one of blktrace's files, but does not hold its records"
            );
            files.push((Some(name), Some(source).filter(|it| !it.head.is_empty())));
        }
        Ok((!files.is_empty()).then_some(Self { files }))
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.files.iter().filter_map(|(name, _)| name.as_deref())
    }

    pub(super) fn position(&self, line: u64) -> String {
        let number = line % (1 << NUMBER_BITS);
        match &self.files[(line >> NUMBER_BITS) as usize].0 {
            Some(name) if self.files.len() > 1 => format!("record {number} in {name}"),
            _ => format!("record {number}"),
        }
    }

    pub(super) fn scan(&self, mut take: impl FnMut(Record<'_>) -> Flow) -> Result<()> {
        let advance = |cursor: &mut Cursor<'_>, index: usize| {
            let nanos = cursor
                .advance()
                .with_context(|| self.position(cursor.line))?;
            anyhow::Ok(nanos.map(|nanos| Reverse((nanos, index))))
        };
        let (mut cursors, mut earliest) = (Vec::new(), BinaryHeap::new());
        for (file, (_, source)) in (0..).zip(&self.files) {
            let Some(source) = source else { continue };
            let mut cursor = Cursor {
                bytes: BufReader::new(source.bytes()),
                line: file << NUMBER_BITS,
                next: None,
            };
            earliest.extend(advance(&mut cursor, cursors.len())?);
            cursors.push(cursor);
        }
        let (mut events, mut device) = (Events::default(), (None, String::new()));
        while let Some(Reverse((_, index))) = earliest.pop() {
            let cursor = &mut cursors[index];
            let (event, entry) = cursor
                .next
                .take()
                .expect("a file in the heap is at an event");
            if device.0.replace(entry.device) != Some(entry.device) {
                device.1 = device_name(entry.device);
            }
            let record = Record::new(cursor.line, [device.1.as_bytes(), &[]], entry.stamp());
            let extent = (entry.sector, entry.bytes.div_ceil(512));
            let flow = events.give(event, record, entry.rwbs(), extent, &mut take);
            if flow.with_context(|| self.position(cursor.line))?.is_break() {
                break;
            }
            earliest.extend(advance(cursor, index)?);
        }
        Ok(())
    }
}
