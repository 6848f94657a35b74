// SPDX-License-Identifier: GPL-2.0

//! Reads a block trace in the CSV form of the CloudPhysics corpus.
//!
//! A header names the columns. Those that matter are `op`, a SCSI opcode in hexadecimal; `size`,
//! in bytes; and `lbn`, in sectors of 512 bytes.

use std::fs;
use std::io::Read;
use std::path::Path;

use anyhow::{bail, ensure, Context, Result};
use csv::{ReaderBuilder, StringRecord, Trim};
use encoding_rs_io::DecodeReaderBytes;
use flate2::read::MultiGzDecoder;

use crate::device::{Extent, SECTOR_BYTES};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const MAX_REQUEST_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    pub line: usize,
    pub direction: Direction,
    pub extent: Extent,
}

pub fn load(path: &Path) -> Result<Vec<Request>> {
    let load = || parse(&decode(&fs::read(path)?)?);
    load().with_context(|| format!("cannot read the trace {}", path.display()))
}

/// Undoes gzip, and any encoding that a byte-order mark announces.
fn decode(file: &[u8]) -> Result<String> {
    let unpacked: Box<dyn Read> = if file.starts_with(&GZIP_MAGIC) {
        Box::new(MultiGzDecoder::new(file))
    } else {
        Box::new(file)
    };
    let mut text = Vec::new();
    DecodeReaderBytes::new(unpacked).read_to_end(&mut text)?;
    ensure!(
        !text.contains(&0),
        "it is binary, or UTF-16 without a byte-order mark; expected CSV in UTF-8"
    );
    // With one kind of line ending, a record's line can be found from its offset.
    let text = String::from_utf8_lossy(&text);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn parse(text: &str) -> Result<Vec<Request>> {
    let mut rows = rows(text);
    let (line, header) = rows.next().context("it is empty")??;
    let columns = Columns::find(&header).with_context(|| format!("line {line}"))?;

    let mut requests = Vec::new();
    for row in rows {
        let (line, record) = row?;
        let request = columns.request(line, &record);
        requests.push(request.with_context(|| format!("line {line}"))?);
    }
    ensure!(!requests.is_empty(), "it has a header but no requests");
    Ok(requests)
}

/// The records that hold something, each with the number of its line.
fn rows(text: &str) -> impl Iterator<Item = Result<(usize, StringRecord)>> + '_ {
    let delimiter = text.bytes().find(|byte| b",;\t|".contains(byte));
    ReaderBuilder::new()
        .delimiter(delimiter.unwrap_or(b','))
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text.as_bytes())
        .into_records()
        .filter(|record| !matches!(record, Ok(record) if record.iter().all(str::is_empty)))
        .map(|record| {
            let record = record?;
            let position = record.position().context("a record has no position")?;
            // The position is that of any blank lines before the record.
            let rest = text.as_bytes()[position.byte() as usize..].iter();
            let blank_lines = rest.take_while(|&&byte| byte == b'\n').count();
            Ok((position.line() as usize + blank_lines, record))
        })
}

struct Columns {
    count: usize,
    op: usize,
    size: usize,
    lbn: usize,
}

impl Columns {
    fn find(header: &StringRecord) -> Result<Self> {
        let column = |name: &str| {
            let position = header.iter().position(|f| f.eq_ignore_ascii_case(name));
            position.with_context(|| {
                format!(
                    "no column is named {name}; expected a header like version,time,op,size,lbn"
                )
            })
        };
        Ok(Self {
            count: header.len(),
            op: column("op")?,
            size: column("size")?,
            lbn: column("lbn")?,
        })
    }

    fn request(&self, line: usize, record: &StringRecord) -> Result<Request> {
        ensure!(
            record.len() >= self.count && record.iter().skip(self.count).all(str::is_empty),
            "found {} fields, but the header has {}",
            record.len(),
            self.count
        );
        let direction = direction(&record[self.op])?;
        let bytes = number("size", &record[self.size])?;
        ensure!(
            (1..=MAX_REQUEST_BYTES).contains(&bytes) && bytes % SECTOR_BYTES as u64 == 0,
            "size is {bytes}; expected a multiple of 512 bytes, from 512 to 1 GiB"
        );
        let start = number("lbn", &record[self.lbn])?;
        Ok(Request {
            line,
            direction,
            extent: Extent::new(start, bytes / SECTOR_BYTES as u64),
        })
    }
}

fn direction(op: &str) -> Result<Direction> {
    // READ and WRITE each come in lengths of 6, 10, 16 and 12 bytes.
    match u8::from_str_radix(op.strip_prefix("0x").unwrap_or(op), 16) {
        Ok(0x08 | 0x28 | 0x88 | 0xa8) => Ok(Direction::Read),
        Ok(0x0a | 0x2a | 0x8a | 0xaa) => Ok(Direction::Write),
        _ => bail!("op is {op:?}; expected a SCSI opcode in hex, 28 to read or 2a to write"),
    }
}

fn number(column: &str, field: &str) -> Result<u64> {
    let value = field.parse().ok();
    value.with_context(|| format!("{column} is {field:?}; expected a whole number, digits only"))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::GzEncoder;

    use super::*;

    const TRACE: &str = "version,time,op,size,lbn\n1,10,2a,1024,7\n1,11,28,512,8\n";

    fn read(file: impl AsRef<[u8]>) -> Result<Vec<Request>> {
        parse(&decode(file.as_ref())?)
    }

    fn gzip(text: &str) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let request = |line, direction, start, sectors| Request {
            line,
            direction,
            extent: Extent::new(start, sectors),
        };
        let expected = [
            request(2, Direction::Write, 7, 2),
            request(3, Direction::Read, 8, 1),
        ];
        let marked = format!("\u{feff}{TRACE}");
        for file in [
            TRACE.into(),
            gzip(TRACE),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.into(),
            TRACE.replace('\n', "\r\n").into(),
            TRACE.replace(',', " ; ").to_uppercase().into(),
            "lbn,op,size\n7,0x8a,1024\n8,88,512\n,,\n".into(),
        ] {
            assert_eq!(read(&file).unwrap(), expected, "{file:?}");
        }
    }

    #[test]
    fn a_bad_row_is_named_by_line_and_value() {
        for (row, message) in [
            ("1,12,35,512,0", "line 5: op is \"35\""),
            ("1,12,2a,500,0", "line 5: size is 500"),
            ("1,12,2a,0,0", "line 5: size is 0"),
            ("1,12,2a,512,-1", "line 5: lbn is \"-1\""),
            ("1,12,2a,512", "line 5: found 4 fields"),
            ("1,12,2a,512,1,024", "line 5: found 6 fields"),
        ] {
            let error = read(format!("{TRACE}\n{row}\n")).unwrap_err();
            assert!(format!("{error:#}").starts_with(message), "{error:#}");
        }
    }

    #[test]
    fn what_is_not_a_whole_trace_is_refused() {
        let packed = gzip(TRACE);
        for (file, message) in [
            (&b""[..], "it is empty"),
            (b"op,size,lbn\n", "no requests"),
            (b"1,10,2a,1024,7\n", "line 1: no column is named op"),
            (b"\x01\0\0\0", "it is binary"),
            (&packed[..packed.len() - 4], "end of file"),
        ] {
            let error = read(file).unwrap_err();
            assert!(format!("{error:#}").contains(message), "{error:#}");
        }
    }
}
