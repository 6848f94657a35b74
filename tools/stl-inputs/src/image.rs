// SPDX-License-Identifier: GPL-2.0

//! A disk in a file, with what its volume must read as.
//!
//! The file is gzipped. It starts with lines of a name and its values, in sectors, up to an empty
//! line. Then come the bytes of each conventional zone, of each sequential zone up to its write
//! pointer, of any cache device, and of the volume.

use crate::machine::ExactMachine;
use flate2::{read::GzDecoder, write::GzEncoder, Compression};
use smrsim::drive::{Command, Drive, Harm, Reply, Sector, Shingles, Spec, SECTOR_BYTES};
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use stl::format::BLOCK;

/// See the [module](self).
#[derive(Clone)]
pub struct Image {
    /// The table line, from the layout on.
    pub table: String,
    /// The disk.
    pub drive: Drive,
    /// The cache device, if there is one.
    pub cache: Option<Drive>,
    /// Every sector of the volume.
    pub content: Vec<Sector>,
}

fn bytes_of(sectors: &[Sector]) -> Vec<u8> {
    let mut bytes = vec![0; sectors.len() * SECTOR_BYTES];
    Sector::join(sectors, &mut bytes);
    bytes
}

fn peek(drive: &mut Drive, start: u64, len: u64) -> Vec<u8> {
    match drive.run(Command::Read { start, len }) {
        Ok(Reply::Data(data)) => bytes_of(&data),
        other => panic!("reading {len} sectors at {start} gave {other:?}"),
    }
}

fn poke(drive: &mut Drive, start: u64, bytes: &[u8]) {
    let (data, fua) = (Sector::split(bytes).collect(), true);
    let written = drive.run(Command::Write { start, data, fua });
    written.expect("a write that the drive allows");
}

impl Image {
    /// A machine with a copy of its drives.
    pub fn machine(&self) -> ExactMachine {
        ExactMachine::new(self.drive.clone(), self.cache.clone(), 1)
    }

    /// Reads from the disk, within one zone.
    pub fn peek(&mut self, start: u64, len: u64) -> Vec<u8> {
        peek(&mut self.drive, start, len)
    }

    /// Writes to the disk, within one zone.
    pub fn poke(&mut self, start: u64, bytes: &[u8]) {
        poke(&mut self.drive, start, bytes);
    }

    /// Where the blocks of the conventional zones start that begin with `magic`.
    pub fn find(&mut self, magic: &[u8]) -> Vec<u64> {
        let spec = *self.drive.spec();
        (0..spec.zone_start(spec.conventional))
            .step_by(BLOCK.0 as usize)
            .filter(|&start| self.peek(start, BLOCK.0).starts_with(magic))
            .collect()
    }

    /// Writes a new file. Fails if there is one already.
    pub fn save(&mut self, path: &Path) -> io::Result<()> {
        let spec = *self.drive.spec();
        let readable = |zone| {
            self.drive
                .zone(zone)
                .written
                .unwrap_or(spec.capacity_of(zone))
        };
        let lengths: Vec<_> = (0..spec.zones()).map(readable).collect();
        let mut out = GzEncoder::new(File::create_new(path)?, Compression::best());
        writeln!(out, "table {}", self.table)?;
        writeln!(out, "zone_size {}", spec.zone_size)?;
        writeln!(out, "zone_capacity {}", spec.zone_capacity)?;
        writeln!(out, "block {}", spec.block)?;
        writeln!(out, "write_granule {}", spec.write_granule)?;
        writeln!(out, "conventional {}", spec.conventional)?;
        if let Some(cache) = &self.cache {
            writeln!(out, "cache_dev {}", cache.spec().size)?;
        }
        write!(out, "pointers")?;
        for pointer in &lengths[spec.conventional as usize..] {
            write!(out, " {pointer}")?;
        }
        out.write_all(b"\n\n")?;
        for (zone, len) in (0..).zip(lengths).filter(|&(_, len)| len > 0) {
            out.write_all(&self.peek(spec.zone_start(zone), len))?;
        }
        if let Some(cache) = &mut self.cache {
            out.write_all(&peek(cache, 0, cache.spec().size))?;
        }
        out.write_all(&bytes_of(&self.content))?;
        out.finish().map(drop)
    }

    /// Reads a file that [`Image::save`] wrote.
    pub fn load(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        GzDecoder::new(File::open(path)?).read_to_end(&mut bytes)?;
        let end = bytes.windows(2).position(|pair| pair == b"\n\n");
        let (text, mut rest) = bytes.split_at(end.expect("an empty line") + 2);
        let text = String::from_utf8_lossy(text);
        let fields: HashMap<_, _> = text.lines().filter_map(|l| l.split_once(' ')).collect();
        let parse = |word: &str| word.parse::<u64>().expect("a number");
        let number = |name| parse(fields[name]);

        let pointers = fields
            .get("pointers")
            .into_iter()
            .flat_map(|words| words.split(' '));
        let pointers: Vec<_> = pointers.map(parse).collect();
        let (zone_size, conventional) = (number("zone_size"), number("conventional") as u32);
        let spec = Spec {
            zone_capacity: number("zone_capacity"),
            block: number("block"),
            write_granule: number("write_granule"),
            ..Spec::new(zone_size, conventional, pointers.len() as u32)
        };
        let spec = if pointers.is_empty() {
            harmless(spec)
        } else {
            spec
        };
        let mut image = Self {
            table: fields["table"].to_owned(),
            drive: Drive::new(spec, 1),
            cache: None,
            content: Vec::new(),
        };
        let lengths = (0..conventional).map(|_| zone_size).chain(pointers);
        for (zone, len) in (0..).zip(lengths).filter(|&(_, len)| len > 0) {
            let data;
            (data, rest) = rest.split_at(len as usize * SECTOR_BYTES);
            image.poke(spec.zone_start(zone), data);
        }
        if let Some(size) = fields.get("cache_dev").copied().map(parse) {
            let data;
            (data, rest) = rest.split_at(size as usize * SECTOR_BYTES);
            poke(
                image.cache.insert(Drive::new(Spec::ordinary(size), 1)),
                0,
                data,
            );
        }
        image.content = Sector::split(rest).collect();
        Ok(image)
    }
}

/// A write-anywhere drive on which no write destroys anything. An image without pointers is of one.
pub(crate) fn harmless(spec: Spec) -> Spec {
    let harm = Harm::Distances { did: 0, dpid: 0 };
    spec.write_anywhere(Shingles {
        unshingled: spec.size,
        harm,
    })
}
