// SPDX-License-Identifier: GPL-2.0

//! What a header says of a table's columns.

use super::kinds::{Column, Kind};
use crate::fields::is_one_of;
use crate::{Format, Unit};

/// Where a header has a column. `Disk Number` and `Offset (bytes)` do for `disknumber` and `offset`.
fn find(header: &[&[u8]], (_, names): Column) -> Option<Column> {
    let position = header.iter().position(|heading| {
        let name = heading.iter().take_while(|byte| !b"([".contains(byte));
        let name = Vec::from_iter(name.copied().filter(u8::is_ascii_alphanumeric));
        is_one_of(&name, names)
    });
    Some((position?, names))
}

/// The unit that a heading names, as `Size (bytes)` and `LBA` do.
pub(super) fn unit(heading: &[u8]) -> Option<Unit> {
    let heading = String::from_utf8_lossy(heading).to_lowercase();
    let has = |words: &[&str]| words.iter().any(|word| heading.contains(word));
    if has(&["byte"]) && !has(&["512"]) {
        return Some(Unit::Bytes);
    }
    has(&["sector", "512", "lba", "lbn", "blkno", "bcount"]).then_some(Unit::Sectors)
}

impl Kind {
    /// The same, with the columns where a header has them.
    pub(super) fn placed(self, header: &[&[u8]]) -> Option<Self> {
        let [op, start, len] = self.columns;
        let columns = [find(header, op)?, find(header, start)?, find(header, len)?];
        let width = header.iter().rposition(|name| !name.is_empty())? + 1;
        // If the others are in their usual places, so is a device or a time by any name.
        let usual = columns == self.columns && width == self.width;
        let place = |column: Option<Column>| find(header, column?).or(column.filter(|_| usual));
        let placed = Self {
            width,
            open_ended: self.process.is_some(),
            columns,
            device: self.device.map(place),
            time: place(self.time),
            process: place(self.process),
            ..self
        };
        // Without their devices, these have the names that any table might have.
        let is_vague =
            matches!(self.format, Format::Tencent | Format::Fiu) && placed.device[0].is_none();
        (!is_vague).then_some(placed)
    }

    /// Whether a header that does not place all columns has one elsewhere than usual.
    pub(super) fn is_contradicted(&self, mut header: &[&[u8]]) -> bool {
        while let [[], rest @ ..] = header {
            header = rest;
        }
        let moved =
            |&column: &Column| find(header, column).is_some_and(|found| found.0 != column.0);
        let names = header.iter().filter(|name| !name.is_empty()).count();
        let further = if self.open_ended { 2 } else { 0 };
        (self.width..=self.width + further).contains(&names) && self.columns.iter().any(moved)
    }
}
