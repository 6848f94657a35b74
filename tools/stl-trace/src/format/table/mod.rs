// SPDX-License-Identifier: GPL-2.0

//! The formats that are a table with a request in each row. A header may put the columns in any order.

mod fitting;
mod header;
mod kinds;

use super::rwbs::Rwbs;
use super::{Flow, Format, Record, Remarks, GO_ON};
use crate::fields::{is_numeric, is_one_of, text, whole, Fields, Splitter, SPACE};
use crate::time::Stamp;
use crate::units::Claim;
use crate::{Op, Unit, Units};
use anyhow::{ensure, Context, Result};
use kinds::Kind;

pub(crate) struct Table {
    kind: Kind,
    separator: u8,
    /// How many empty columns stand before the first.
    margin: usize,
    /// Whether a header has placed the columns.
    named: bool,
    /// The line of a header that disagrees with the usual places.
    contradicted: Option<u64>,
    /// The lines before this one are titles and headers.
    first: u64,
    /// These may come again, where files were joined.
    headings: Vec<Vec<Vec<u8>>>,
    /// What the header says that addresses and lengths count.
    headed_units: [Option<Unit>; 2],
    /// Whether each part of a device's name is a number in most rows, and so must be in all.
    numbered: [bool; 2],
    /// What the user says.
    given_units: Option<Units>,
}

/// A row's fields, by their columns.
#[derive(Clone, Copy)]
struct Row<'a, 'b> {
    fields: &'a [&'b [u8]],
    /// The columns after this one lie further right by `shift`.
    process: usize,
    shift: isize,
}

impl<'b> Row<'_, 'b> {
    fn get(self, column: usize) -> &'b [u8] {
        let shift = if column > self.process { self.shift } else { 0 };
        let at = column.checked_add_signed(shift);
        at.and_then(|at| self.fields.get(at).copied())
            .unwrap_or_default()
    }
}

impl Table {
    pub(super) fn format(&self) -> Format {
        self.kind.format
    }

    pub(super) fn splitter(&self) -> Splitter {
        Splitter::new(self.separator)
    }

    /// The user's word on the units counts first, then the header's, then the format's.
    pub(super) fn claim(&self) -> Claim {
        if let Some(units) = self.given_units {
            return Claim::certain(units);
        }
        let (usual, [address, length]) = (self.format().units(), self.headed_units);
        let units = Units::new(
            address.unwrap_or(usual.address),
            length.unwrap_or(usual.length),
        );
        match self.format() {
            Format::Biosnoop => Claim::certain(units),
            Format::Blkreplay if self.named && self.separator == b';' => Claim::certain(units),
            _ => Claim {
                units,
                address_is_assumed: address.is_none(),
                length_is_assumed: length.is_none(),
            },
        }
    }

    fn has_request(&self, row: Row<'_, '_>) -> bool {
        let [op, start, len] = self.kind.columns.map(|(at, _)| row.get(at));
        is_numeric(start) && is_numeric(len) && self.kind.op(op).is_some()
    }

    fn row<'a, 'b>(&self, fields: &'a [&'b [u8]]) -> Result<Row<'a, 'b>> {
        let margin = fields
            .iter()
            .take(self.margin)
            .take_while(|it| it.is_empty());
        let fields = &fields[margin.count()..];
        let mut row = Row {
            fields,
            process: usize::MAX,
            shift: 0,
        };
        // Between spaces, a process's name is any number of fields, and an unknown disk's is none.
        if let (Some((process, _)), SPACE) = (self.kind.process, self.separator) {
            let shifts = [0, 1, 2, 3, 4, 5, 6, 7, -1, -2].into_iter();
            let mut rows = shifts.map(|shift| Row {
                fields,
                process,
                shift,
            });
            row = rows.find(|&it| self.has_request(it)).unwrap_or(row);
        }
        let (found, width) = (
            fields.len().saturating_add_signed(-row.shift),
            self.kind.width,
        );
        ensure!(
            found >= width
                && (self.kind.open_ended || fields[width..].iter().all(|it| it.is_empty())),
            "found {found} fields; expected {width}, as in the format {}",
            self.format()
        );
        Ok(row)
    }

    /// Reads an address or a length. Disks count whole sectors, so any other number of bytes has
    /// been changed, unless the format or the user allows it.
    fn amount(&self, name: &str, field: &[u8], unit: Unit) -> Result<u64> {
        let amount = whole(name, field)?;
        let may_be_ragged = self.given_units.is_some() || self.format() == Format::Spc;
        ensure!(
            unit == Unit::Sectors || amount % 512 == 0 || may_be_ragged,
            "{name} is {amount}; expected a multiple of 512 bytes. Has a spreadsheet rounded it? \
             If not, say what the trace counts with --units sectors or --units {}",
            self.claim().units
        );
        Ok(amount)
    }

    /// What a row asks, and its address and length as they are written.
    fn request(&self, row: Row<'_, '_>, units: Units) -> Result<Option<(Rwbs, (u64, u64))>> {
        let cells @ [op, start, len] = self.kind.columns.map(|(at, _)| row.get(at));
        let [op_name, start_name, len_name] = self.kind.columns.map(|(_, names)| names[0]);
        if self.kind.is_no_transfer(cells) {
            return Ok(None);
        }
        let mut rwbs = self.kind.op(op).with_context(|| {
            format!(
                "{op_name} is {:?}; expected {}",
                text(op),
                self.kind.expected
            )
        })?;
        if self.format() == Format::Biosnoop && len == b"0" && is_numeric(start) {
            // bcc has only R and W, and a write of nothing is a flush.
            rwbs.flush |= is_one_of(op, &["w"]);
            return Ok(Some((rwbs, (0, 0))));
        }
        let start = self.amount(start_name, start, units.address)?;
        Ok(Some((
            rwbs,
            (start, self.amount(len_name, len, units.length)?),
        )))
    }

    fn device<'b>(&self, row: Row<'_, 'b>) -> [&'b [u8]; 2] {
        let device = self
            .kind
            .device
            .map(|column| column.map_or(&[][..], |(at, _)| row.get(at)));
        match self.format() {
            // The disk is blank, and this is the process.
            Format::Biosnoop if is_numeric(device[0]) => [b"?", &[]],
            _ => device,
        }
    }

    pub(super) fn read(
        &self,
        line: u64,
        fields: &Fields<'_>,
        remarks: &mut Remarks,
        mut take: impl FnMut(Record<'_>) -> Flow,
    ) -> Flow {
        if line < self.first {
            return GO_ON;
        }
        let (fields, units) = (fields.as_slice(), self.claim().units);
        let read = self
            .row(fields)
            .and_then(|row| Ok((row, self.request(row, units)?)));
        let (row, request) = match (read, self.format(), fields) {
            (Ok(read), ..) => read,
            _ if self.headings.iter().any(|it| it == fields) => return GO_ON,
            (_, Format::Biosnoop, [b"^C"]) => return GO_ON,
            (_, Format::Biosnoop, [b"lost", ..] | [b"Possibly", b"lost", ..]) => {
                remarks.losses += 1;
                return GO_ON;
            }
            (Err(error), ..) => return Err(error),
        };
        let time = self
            .kind
            .time
            .map_or(Stamp::Absent, |(at, _)| Stamp::Text(row.get(at)));
        let device = self.device(row);
        for (part, _) in device.iter().zip(self.numbered).filter(|it| it.1) {
            whole("the device", part)?;
        }
        let record = Record::new(line, device, time);
        let Some((rwbs, (start, len))) = request else {
            return take(record);
        };
        let (written, extent) = (Some((start, len)), units.request(Op::Read, start, len));
        rwbs.give(
            Record { written, ..record },
            (extent.start, extent.sectors),
            take,
        )
    }
}
