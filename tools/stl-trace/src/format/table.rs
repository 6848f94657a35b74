// SPDX-License-Identifier: GPL-2.0

//! The formats that are a table with a request in each row. A header may put the columns in any order.

use super::{covering, scsi_op, Flow, Format, Record, Sample};
use crate::fields::{hexadecimal, is_numeric, is_one_of, text, whole, Fields, Splitter, SPACE};
use crate::time::Stamp;
use crate::{Op, Request};
use anyhow::{bail, ensure, Context, Result};
use std::ops::ControlFlow;

const SEPARATORS: [u8; 5] = [b',', b';', b'\t', b'|', SPACE];
/// SCSI commands that only ask about the disk. Any other may be a read or a write in decimal.
const INQUIRIES: [u16; 9] = [0x00, 0x03, 0x12, 0x1a, 0x25, 0x4d, 0x5a, 0x9e, 0xa0];

/// A column's usual place, and its names in a header.
type Column = (usize, &'static [&'static str]);

#[derive(Clone, Copy)]
struct Kind {
    format: Format,
    width: usize,
    /// The operation, the address and the length.
    columns: [Column; 3],
    device: [Option<Column>; 2],
    time: Option<Column>,
    /// What an operation looks like.
    expected: &'static str,
}

const KINDS: [Kind; 4] = [
    Kind {
        format: Format::Msr,
        width: 7,
        columns: [(3, &["type"]), (4, &["offset"]), (5, &["size", "length"])],
        device: [
            Some((1, &["hostname", "host"])),
            Some((2, &["disknumber", "disk"])),
        ],
        time: Some((0, &["timestamp", "time"])),
        expected: "Read or Write",
    },
    Kind {
        format: Format::CloudPhysics,
        width: 5,
        columns: [(2, &["op"]), (4, &["lbn"]), (3, &["size"])],
        device: [None, None],
        time: Some((1, &["time"])),
        expected: "a SCSI opcode in hex, such as 28 to read or 2a to write",
    },
    Kind {
        format: Format::Spc,
        width: 5,
        columns: [(3, &["opcode"]), (1, &["lba"]), (2, &["size"])],
        device: [Some((0, &["asu"])), None],
        time: Some((4, &["timestamp", "time"])),
        expected: "R or W",
    },
    Kind {
        format: Format::DiskSim,
        width: 5,
        columns: [
            (4, &["flags", "flag"]),
            (2, &["sector", "blkno", "lba"]),
            (3, &["sectors", "bcount", "size", "length"]),
        ],
        device: [Some((1, &["device", "devno", "dev", "disk"])), None],
        time: Some((0, &["time"])),
        expected: "flags in hex, such as 1 to read or 0 to write",
    },
];

#[derive(Clone)]
pub(crate) struct Table {
    kind: Kind,
    separator: u8,
    /// Whether a header has placed the columns.
    named: bool,
    /// The line of a header that disagrees with the usual places.
    contradicted: Option<u64>,
    /// The lines before this one are titles and headers.
    first: u64,
    /// These may come again, where files were joined.
    headings: Vec<Vec<Vec<u8>>>,
}

/// Where a header has a column. `Disk Number` and `Offset (bytes)` do for `disknumber` and `offset`.
fn find(header: &[&[u8]], (_, names): Column) -> Option<Column> {
    let position = header.iter().position(|heading| {
        let name = heading.iter().take_while(|byte| !b"([".contains(byte));
        is_one_of(
            &name
                .copied()
                .filter(u8::is_ascii_alphanumeric)
                .collect::<Vec<_>>(),
            names,
        )
    });
    Some((position?, names))
}

impl Kind {
    /// The same, with the columns where a header has them.
    fn placed(self, header: &[&[u8]]) -> Option<Self> {
        let [op, start, len] = self.columns.map(|column| find(header, column));
        let (columns, width) = (
            [op?, start?, len?],
            header.iter().rposition(|name| !name.is_empty())? + 1,
        );
        // If the others are in their usual places, so is a device by any name.
        let usual = columns == self.columns && width == self.width;
        Some(Self {
            width,
            columns,
            device: self
                .device
                .map(|column| find(header, column?).or(column.filter(|_| usual))),
            time: self
                .time
                .and_then(|column| find(header, column).or(usual.then_some(column))),
            ..self
        })
    }

    /// Whether a header that does not place all columns has one elsewhere than usual.
    fn is_contradicted(&self, mut header: &[&[u8]]) -> bool {
        while let [[], rest @ ..] = header {
            header = rest;
        }
        let moved =
            |&column: &Column| find(header, column).is_some_and(|found| found.0 != column.0);
        header.iter().filter(|name| !name.is_empty()).count() == self.width
            && self.columns.iter().any(moved)
    }

    fn op(&self, field: &[u8]) -> Option<Op> {
        match self.format {
            Format::CloudPhysics => scsi_op(hexadecimal(field)?),
            Format::DiskSim => {
                let flags = hexadecimal(field).filter(|&flags| flags < 0x400)?;
                Some(if flags & 1 == 1 { Op::Read } else { Op::Write })
            }
            _ if is_one_of(field, &["write", "w"]) => Some(Op::Write),
            _ => is_one_of(field, &["read", "r"]).then_some(Op::Read),
        }
    }

    /// These are written in whole sectors, so any other number has been changed.
    fn in_sectors(name: &str, bytes: u64) -> Result<u64> {
        ensure!(
            bytes % 512 == 0,
            "{name} is {bytes}; expected a multiple of 512 bytes. Has a spreadsheet rounded it?"
        );
        Ok(bytes / 512)
    }

    fn request(&self, row: &[&[u8]]) -> Result<Option<Request>> {
        let [(op_name, op), (start_name, start), (len_name, len)] =
            self.columns.map(|(at, names)| (names[0], row[at]));
        if self.format == Format::CloudPhysics
            && hexadecimal(op).is_some_and(|it| INQUIRIES.contains(&it))
        {
            return Ok(None);
        }
        let op = self
            .op(op)
            .with_context(|| format!("{op_name} is {:?}; expected {}", text(op), self.expected))?;
        let (start, len) = (whole(start_name, start)?, whole(len_name, len)?);
        Ok(Some(match self.format {
            Format::Msr => Request::new(
                op,
                Self::in_sectors(start_name, start)?,
                Self::in_sectors(len_name, len)?,
            ),
            Format::CloudPhysics => Request::new(op, start, Self::in_sectors(len_name, len)?),
            Format::Spc => Request {
                start,
                ..covering(op, 0, len)
            },
            _ => Request::new(op, start, len),
        }))
    }
}

impl Table {
    /// The table that the most lines resemble.
    pub(super) fn detect(sample: &Sample, may_be: impl Fn(Format) -> bool) -> Result<Option<Self>> {
        let mut found = Vec::new();
        for kind in KINDS.into_iter().filter(|kind| may_be(kind.format)) {
            found.extend(SEPARATORS.map(|separator| Self::fit(kind, separator, sample)));
        }
        found.retain(|&(score, _)| score > (0, false));
        found.sort_by_key(|&(score, _)| std::cmp::Reverse(score));
        let Some((best, table)) = found.first() else {
            return Ok(None);
        };
        let mut rivals = found.iter().filter(|(score, _)| score == best);
        if let Some((_, other)) = rivals.find(|(_, other)| other.format() != table.format()) {
            let (line, one, other) = (table.first, table.format(), other.format());
            bail!("line {line} and the rest could be {one} or {other}; say which with --format");
        }
        if let Some(line) = table.contradicted.filter(|_| !table.named) {
            let names = table.kind.columns.map(|(_, names)| names[0]).join(", ");
            bail!(
                "line {line} has the columns of {} in another order; name all of {names}",
                table.format()
            );
        }
        Ok(Some(table.clone()))
    }

    /// Reads the sample as one kind of table, and says how well that went.
    fn fit(kind: Kind, separator: u8, sample: &Sample) -> ((usize, bool), Self) {
        let mut table = Self {
            kind,
            separator,
            named: false,
            contradicted: None,
            first: u64::MAX,
            headings: Vec::new(),
        };
        let (mut splitter, mut rows) = (table.splitter(), 0);
        for (number, line) in sample {
            let fields = splitter.split(line);
            let fields = fields.as_slice();
            let resembles = table.resembles(fields);
            rows += usize::from(resembles);
            if resembles || table.is_spoilt_row(fields) {
                table.first = table.first.min(*number);
            } else if *number < table.first {
                table
                    .headings
                    .push(fields.iter().map(|it| it.to_vec()).collect());
                if let Some(kind) = kind.placed(fields) {
                    (table.kind, table.named, table.first) = (kind, true, number + 1);
                } else if kind.is_contradicted(fields) {
                    table.contradicted = Some(*number);
                }
            }
        }
        ((rows, table.named), table)
    }

    /// A row that is wrong must not pass for a title.
    fn is_spoilt_row(&self, fields: &[&[u8]]) -> bool {
        let cells = || fields.iter().filter(|field| !field.is_empty());
        let numbers = cells()
            .filter(|it| is_numeric(it) || it.starts_with(b"#"))
            .count();
        let is_prose = cells().take(2).all(|it| it[0].is_ascii_alphabetic());
        numbers >= 3 && 2 * numbers >= cells().count() && !is_prose
    }

    /// Whether a row is of this format, though its numbers may be wrong.
    fn resembles(&self, fields: &[&[u8]]) -> bool {
        self.row(fields).is_ok_and(|row| {
            let [op, start, len] = self.kind.columns.map(|(at, _)| row[at]);
            let fits = match self.format() {
                _ if self.named => true,
                Format::CloudPhysics => {
                    matches!(whole("", row[0]), Ok(1 | 2)) && whole("", len).unwrap_or(0) % 512 == 0
                }
                Format::DiskSim => is_numeric(row[0]) && is_numeric(row[1]),
                _ => true,
            };
            fits && self.kind.op(op).is_some() && is_numeric(start) && is_numeric(len)
        })
    }

    fn row<'a, 'b>(&self, mut fields: &'a [&'b [u8]]) -> Result<&'a [&'b [u8]]> {
        while let (false, [[], rest @ ..]) = (self.named, fields) {
            fields = rest;
        }
        let (found, width) = (fields.len(), self.kind.width);
        let open_ended = self.format() == Format::Spc && !self.named;
        ensure!(
            found >= width && (open_ended || fields[width..].iter().all(|it| it.is_empty())),
            "found {found} fields; expected {width}, as in the format {}",
            self.format()
        );
        Ok(fields)
    }

    pub(super) fn format(&self) -> Format {
        self.kind.format
    }

    pub(super) fn splitter(&self) -> Splitter {
        Splitter::new(self.separator)
    }

    pub(super) fn read(
        &self,
        line: u64,
        fields: &Fields<'_>,
        take: impl FnOnce(Record<'_>) -> Flow,
    ) -> Flow {
        let fields = fields.as_slice();
        let read = || {
            let row = self.row(fields)?;
            let device = self
                .kind
                .device
                .map(|column| column.map_or(&[][..], |(at, _)| row[at]));
            let time = self
                .kind
                .time
                .map_or(Stamp::Absent, |(at, _)| Stamp::Text(row[at]));
            anyhow::Ok(Record::new(line, device, time, self.kind.request(row)?))
        };
        match (line >= self.first).then(read) {
            Some(Ok(record)) => take(record),
            Some(Err(error)) if !self.headings.iter().any(|it| it == fields) => Err(error),
            _ => Ok(ControlFlow::Continue(())),
        }
    }
}
