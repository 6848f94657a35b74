// SPDX-License-Identifier: GPL-2.0

//! The binary records of VMware's vscsiStats, which are little-endian.

use super::{scsi_op, Flow, Record};
use crate::source::Source;
use crate::time::Stamp;
use crate::{Request, Units};
use anyhow::{ensure, Context, Result};
use std::io::{BufRead, BufReader, Read};

/// The size of a record, and where its fields lie.
#[derive(Clone, Copy)]
pub(crate) struct Version {
    number: u8,
    size: usize,
    /// The opcode in two bytes, a byte, and the version's number.
    command: usize,
    bytes: usize,
}

const VERSIONS: [Version; 2] = [
    Version {
        number: 1,
        size: 32,
        command: 12,
        bytes: 4,
    },
    Version {
        number: 2,
        size: 40,
        command: 0,
        bytes: 8,
    },
];
const SECTOR: usize = 16;
const TIME: usize = 24;

fn field<const N: usize>(record: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| record[at + index])
}

impl Version {
    pub(super) fn detect(head: &[u8]) -> Option<Self> {
        VERSIONS.into_iter().find(|version| {
            let mut records = head.chunks_exact(version.size).take(4);
            records.len() > 0 && records.all(|record| version.owns(record))
        })
    }

    fn owns(&self, record: &[u8]) -> bool {
        matches!(field(record, self.command), [_, 0, _, number] if number == self.number)
    }

    pub(super) fn scan(
        &self,
        source: &Source,
        mut take: impl FnMut(Record<'_>) -> Flow,
    ) -> Result<()> {
        let (mut file, mut record) = (BufReader::new(source.bytes()), vec![0; self.size]);
        for number in 1.. {
            let mut read = || {
                if file
                    .fill_buf()
                    .context("it is cut short or damaged")?
                    .is_empty()
                {
                    return Ok(std::ops::ControlFlow::Break(()));
                }
                file.read_exact(&mut record)
                    .context("it is cut short or damaged")?;
                ensure!(
                    self.owns(&record),
                    "it is not of version {}, as the first is",
                    self.number
                );
                let time = Stamp::Count(u64::from_le_bytes(field(&record, TIME)));
                take(Record::new(number, [&[], &[]], time).asking(self.request(&record)))
            };
            if read()
                .with_context(|| format!("record {number}"))?
                .is_break()
            {
                break;
            }
        }
        Ok(())
    }

    fn request(&self, record: &[u8]) -> Option<Request> {
        let op = scsi_op(u16::from_le_bytes(field(record, self.command)))?;
        let bytes = u32::from_le_bytes(field(record, self.bytes));
        let start = u64::from_le_bytes(field(record, SECTOR));
        Some(Units::MIXED.request(op, start, bytes.into()))
    }
}
