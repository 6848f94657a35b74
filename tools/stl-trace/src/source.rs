// SPDX-License-Identifier: GPL-2.0

//! A file's bytes and lines, without its compression and its encoding.

use crate::MAX_LINE_BYTES;
use anyhow::{ensure, Context, Result};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

const HEAD_BYTES: u64 = 4096;
const BUFFER_BYTES: usize = 8 * MAX_LINE_BYTES;
const GZIP: &[u8] = b"\x1f\x8b";
const OTHER_WRAPPERS: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a zip archive or a spreadsheet"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet"),
    (b"BZh9", "compressed with bzip2"),
    (b"\xfd7zXZ\0", "compressed with xz"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd"),
    (
        b"PERFILE2",
        "perf's binary output, which perf script turns into text",
    ),
    (
        b"\x17\x08\x44tracing",
        "trace-cmd's binary output, which trace-cmd report turns into text",
    ),
];

pub(crate) struct Source {
    file: File,
    gzipped: bool,
    /// The first bytes, unpacked.
    pub(crate) head: Vec<u8>,
}

/// One reading of a file. It keeps its own place, so several may go on at once.
struct Pass<'a> {
    file: &'a File,
    at: u64,
}

impl Read for Pass<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_at(into, self.at)?;
        self.at += len as u64;
        Ok(len)
    }
}

impl Source {
    /// A pipe is copied to a temporary file, since it is read more than once.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(if path == Path::new("-") {
            Path::new("/dev/stdin")
        } else {
            path
        })?;
        let kind = file.metadata()?.file_type();
        ensure!(
            !kind.is_block_device() && !kind.is_char_device(),
            "it is a device; expected a file or a pipe"
        );
        if !kind.is_file() {
            let mut copy = tempfile::tempfile().context("cannot make a temporary file")?;
            io::copy(&mut file, &mut copy)?;
            file = copy;
        }
        let (gzipped, head) = (false, Vec::new());
        let mut source = Self {
            file,
            gzipped,
            head,
        };
        source.gzipped = source.read_head()?.starts_with(GZIP);
        source.head = source
            .read_head()
            .context("it is cut short or damaged, at its start")?;
        Ok(source)
    }

    fn read_head(&self) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        self.bytes().take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(head)
    }

    pub(crate) fn bytes(&self) -> Box<dyn Read + '_> {
        let bytes = Pass {
            file: &self.file,
            at: 0,
        };
        match self.gzipped {
            true => Box::new(MultiGzDecoder::new(bytes)),
            false => Box::new(bytes),
        }
    }

    /// What it is instead of a trace, if that can be told.
    pub(crate) fn wrapper(&self) -> Option<&'static str> {
        let found = OTHER_WRAPPERS.iter().find(|it| self.head.starts_with(it.0));
        let tar = self
            .head
            .get(257..)
            .is_some_and(|rest| rest.starts_with(b"ustar"));
        found.map(|it| it.1).or(tar.then_some("a tar archive"))
    }

    /// Text is UTF-8 unless it has a byte-order mark, or the zeros of UTF-16.
    pub(crate) fn lines(&self) -> io::Result<Lines<'_>> {
        let encoding = match self.head[..] {
            [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
            _ => None,
        };
        let mut builder = DecodeReaderBytesBuilder::new();
        builder
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true);
        Ok(Lines {
            text: Box::new(builder.build(self.bytes())),
            buffer: Vec::with_capacity(BUFFER_BYTES + MAX_LINE_BYTES),
            at: 0,
            number: 0,
            after_return: false,
        })
    }
}

/// Whether a line is blank or a comment. A spreadsheet's errors begin as comments do.
fn is_void(line: &[u8]) -> bool {
    const ERRORS: [&[u8]; 7] = [
        b"#N/A", b"#VALUE!", b"#REF!", b"#NUM!", b"#NAME?", b"#DIV/0!", b"#NULL!",
    ];
    let start = line.iter().position(|byte| !b" \t,;|\"\x1a".contains(byte));
    start.map(|start| &line[start..]).is_none_or(|text| {
        let too_wide = text.starts_with(b"#####") && text.iter().any(u8::is_ascii_digit);
        text[0] == b'#' && !too_wide && !ERRORS.iter().any(|error| text.starts_with(error))
    })
}

/// Lines that end in LF, CR or both.
pub(crate) struct Lines<'a> {
    text: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    at: usize,
    number: u64,
    after_return: bool,
}

impl Lines<'_> {
    /// Gives the length of the next line, and the byte that ends it.
    fn measure(&mut self) -> Result<(usize, Option<u8>)> {
        loop {
            let rest = &self.buffer[self.at..];
            let end = memchr::memchr2(b'\n', b'\r', rest);
            let (len, line) = (end.unwrap_or(rest.len()), self.number + 1);
            ensure!(
                len <= MAX_LINE_BYTES,
                "line {line} is longer than the limit of {MAX_LINE_BYTES} bytes"
            );
            if end.is_some() {
                return Ok((len, Some(rest[len])));
            }
            self.buffer.drain(..std::mem::take(&mut self.at));
            let more = self
                .text
                .by_ref()
                .take(BUFFER_BYTES as u64)
                .read_to_end(&mut self.buffer);
            if more.with_context(|| {
                format!("it is cut short or damaged, after line {}", self.number)
            })? == 0
            {
                return Ok((len, None));
            }
        }
    }

    /// The next line that is neither blank nor a comment, and its number.
    pub(crate) fn next(&mut self) -> Result<Option<(u64, &[u8])>> {
        loop {
            let (len, ending) = self.measure()?;
            if len == 0 && ending.is_none() {
                return Ok(None);
            }
            let start = self.at;
            self.at += len + usize::from(ending.is_some());
            let after_return = std::mem::replace(&mut self.after_return, ending == Some(b'\r'));
            self.number += u64::from(!(len == 0 && after_return && ending == Some(b'\n')));
            // Files that were joined have a mark at the start of each; DOS ends one with ^Z.
            let marked = self.buffer[start..start + len].starts_with("\u{feff}".as_bytes());
            let line = start + 3 * usize::from(marked)..start + len;
            if !is_void(&self.buffer[line.clone()]) {
                return Ok(Some((self.number, &self.buffer[line])));
            }
        }
    }
}
