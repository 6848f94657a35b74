// SPDX-License-Identifier: GPL-2.0

//! The columns of each format that is a table.

use crate::fields::{hexadecimal, is_one_of, number};
use crate::format::rwbs::{Action, Rwbs};
use crate::format::{scsi_op, Format};
use crate::Op;

/// SCSI commands that only ask about the disk. Any other may be a read or a write in decimal.
const INQUIRIES: [u16; 9] = [0x00, 0x03, 0x12, 0x1a, 0x25, 0x4d, 0x5a, 0x9e, 0xa0];

/// A column's usual place, and its names in a header.
pub(super) type Column = (usize, &'static [&'static str]);

#[derive(Clone, Copy)]
pub(super) struct Kind {
    pub(super) format: Format,
    pub(super) width: usize,
    /// Whether further fields may follow, where no header says how many there are.
    pub(super) open_ended: bool,
    /// The operation, the address and the length.
    pub(super) columns: [Column; 3],
    pub(super) device: [Option<Column>; 2],
    pub(super) time: Option<Column>,
    /// The name of a process, which may be empty or have spaces.
    pub(super) process: Option<Column>,
    /// What an operation looks like.
    pub(super) expected: &'static str,
}

const TIME: &[&str] = &["timestamp", "time", "ts", "start", "arrival", "arrivaltime"];
const SIZE: &[&str] = &["size", "length"];

const SPC: Kind = Kind {
    format: Format::Spc,
    width: 5,
    open_ended: true,
    columns: [(3, &["opcode"]), (1, &["lba"]), (2, &["size"])],
    device: [Some((0, &["asu"])), None],
    time: Some((4, TIME)),
    process: None,
    expected: "R or W",
};

/// What the other kinds start from.
const CLOSED: Kind = Kind {
    open_ended: false,
    time: Some((0, TIME)),
    device: [None, None],
    ..SPC
};

pub(super) const KINDS: [Kind; 10] = [
    Kind {
        format: Format::Msr,
        width: 7,
        columns: [(3, &["type"]), (4, &["offset"]), (5, SIZE)],
        device: [
            Some((1, &["hostname", "host"])),
            Some((2, &["disknumber", "disk"])),
        ],
        expected: "Read or Write",
        ..CLOSED
    },
    Kind {
        format: Format::CloudPhysics,
        columns: [(2, &["op"]), (4, &["lbn"]), (3, &["size"])],
        time: Some((1, TIME)),
        expected: "a SCSI opcode in hex, such as 28 to read or 2a to write",
        ..CLOSED
    },
    SPC,
    Kind {
        format: Format::DiskSim,
        columns: [
            (4, &["flags", "flag"]),
            (2, &["sector", "blkno", "lba"]),
            (3, &["sectors", "bcount", "size", "length"]),
        ],
        device: [Some((1, &["device", "devno", "dev", "disk"])), None],
        expected: "flags in hex, such as 1 to read or 0 to write",
        ..CLOSED
    },
    Kind {
        format: Format::Biosnoop,
        width: 8,
        open_ended: true,
        columns: [(4, &["t"]), (5, &["sector"]), (6, &["bytes"])],
        device: [Some((3, &["disk"])), None],
        process: Some((1, &["comm"])),
        expected: "R, W or the kernel's flags, such as WS",
        ..CLOSED
    },
    Kind {
        format: Format::Blkreplay,
        width: 4,
        open_ended: true,
        columns: [(3, &["op"]), (1, &["sector"]), (2, &["length"])],
        expected: "R, W or the kernel's flags, such as RA",
        ..CLOSED
    },
    Kind {
        format: Format::Alibaba,
        columns: [(1, &["opcode"]), (2, &["offset"]), (3, &["length", "size"])],
        device: [Some((0, &["deviceid", "device"])), None],
        time: Some((4, TIME)),
        ..CLOSED
    },
    Kind {
        format: Format::Tencent,
        columns: [(3, &["iotype"]), (1, &["offset"]), (2, SIZE)],
        device: [Some((4, &["volumeid", "volume"])), None],
        expected: "0 to read or 1 to write",
        ..CLOSED
    },
    Kind {
        format: Format::Systor,
        width: 6,
        columns: [(2, &["iotype"]), (4, &["offset"]), (5, SIZE)],
        device: [Some((3, &["lun"])), None],
        ..CLOSED
    },
    Kind {
        format: Format::Fiu,
        width: 8,
        open_ended: true,
        columns: [
            (5, &["op", "operation", "type", "rw"]),
            (3, &["lba", "sector"]),
            (4, &["size", "sectors"]),
        ],
        device: [Some((6, &["major"])), Some((7, &["minor"]))],
        process: Some((2, &["process"])),
        ..CLOSED
    },
];

impl Kind {
    /// What the operation's `field` asks.
    pub(super) fn op(&self, field: &[u8]) -> Option<Rwbs> {
        let either = |is_read| if is_read { Op::Read } else { Op::Write };
        let op = match self.format {
            Format::CloudPhysics => scsi_op(hexadecimal(field)?)?,
            Format::DiskSim => either(hexadecimal(field).filter(|&flags| flags < 0x400)? & 1 == 1),
            Format::Tencent => either(number(field).filter(|&it| it < 2)? == 0),
            _ if is_one_of(field, &["write", "w"]) => Op::Write,
            _ if is_one_of(field, &["read", "r"]) => Op::Read,
            Format::Blkreplay | Format::Biosnoop => return Rwbs::recognise(field),
            _ => return None,
        };
        Some(Action::Do(op).into())
    }

    /// Whether a row is this format's way to log a command that moves none of the disk's data.
    pub(super) fn is_no_transfer(&self, [op, start, len]: [&[u8]; 3]) -> bool {
        match self.format {
            Format::CloudPhysics => hexadecimal(op).is_some_and(|it| INQUIRIES.contains(&it)),
            // The command was never answered.
            Format::Systor => op.is_empty(),
            // It was passed through to the drive.
            Format::Biosnoop => {
                let is_ragged = || number(len).is_some_and(|it| it % 512 != 0);
                len != b"0" && (is_nowhere(start) || start == b"0" && is_ragged())
            }
            _ => false,
        }
    }
}

/// Whether it is the kernel's address for a command that has none.
fn is_nowhere(sector: &[u8]) -> bool {
    matches!(sector, b"-1" | b"18446744073709551615")
}
