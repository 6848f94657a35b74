// SPDX-License-Identifier: GPL-2.0

//! Direct I/O on a block device, or plain I/O on a file that stands in for one.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::{error, fmt};

use anyhow::{Context, Result};
use rustix::fs::{fallocate, ioctl_blksszget, FallocateFlags, OFlags};

pub const SECTOR_BYTES: usize = 512;

/// A run of sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub start: u64,
    pub sectors: u64,
}

impl Extent {
    pub fn new(start: u64, sectors: u64) -> Self {
        Self { start, sectors }
    }

    pub fn end(self) -> u64 {
        self.start.saturating_add(self.sectors)
    }

    pub fn range(self) -> Range<u64> {
        self.start..self.end()
    }

    pub fn bytes(self) -> u64 {
        self.sectors * SECTOR_BYTES as u64
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end() && other.start < self.end()
    }

    pub fn clipped_to(self, end: u64) -> Self {
        Self::new(self.start, self.end().min(end) - self.start)
    }

    /// Splits it into lengths that suit one request.
    pub fn pieces(self) -> impl Iterator<Item = Self> {
        const SECTORS: u64 = 2048;

        let starts = self.range().step_by(SECTORS as usize);
        starts.map(move |start| Self::new(start, SECTORS).clipped_to(self.end()))
    }

    pub fn offset(self) -> u64 {
        self.start * SECTOR_BYTES as u64
    }
}

impl fmt::Display for Extent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sectors at sector {}", self.sectors, self.start)
    }
}

/// Memory that is aligned for direct I/O and grows as needed.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    const ALIGNMENT: usize = 4096;

    pub fn sized_for(&mut self, extent: Extent) -> &mut [u8] {
        let bytes = extent.bytes() as usize;
        if self.0.len() < bytes + Self::ALIGNMENT {
            self.0 = vec![0; bytes + Self::ALIGNMENT];
        }
        let skip = self.0.as_ptr().align_offset(Self::ALIGNMENT);
        &mut self.0[skip..skip + bytes]
    }
}

/// The device refused a request.
#[derive(Debug)]
pub struct DeviceError {
    request: String,
    cause: io::Error,
}

impl DeviceError {
    fn of(verb: &'static str, extent: Extent) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self {
            request: format!("{verb} {extent}"),
            cause,
        }
    }
}

impl fmt::Display for DeviceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot {}: {}", self.request, self.cause)
    }
}

impl error::Error for DeviceError {}

pub struct Device {
    file: File,
    /// The same device opened with `O_DSYNC`, whose direct writes carry FUA.
    synchronous: File,
    sectors: u64,
    block_sectors: u64,
}

impl Device {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_as(path, false).with_context(|| format!("cannot open {}", path.display()))
    }

    pub fn open_writable(path: &Path) -> Result<Self> {
        Self::open_as(path, true).with_context(|| format!("cannot write to {}", path.display()))
    }

    fn open_as(path: &Path, writable: bool) -> io::Result<Self> {
        let is_block = path.metadata()?.file_type().is_block_device();
        let open = |mut flags: OFlags| {
            flags.set(OFlags::DIRECT, is_block);
            OpenOptions::new()
                .read(true)
                .write(writable)
                .custom_flags(flags.bits() as i32)
                .open(path)
        };
        let mut file = open(OFlags::empty())?;
        let block_bytes = if is_block {
            u64::from(ioctl_blksszget(&file)?)
        } else {
            SECTOR_BYTES as u64
        };
        Ok(Self {
            sectors: file.seek(SeekFrom::End(0))? / SECTOR_BYTES as u64,
            block_sectors: block_bytes / SECTOR_BYTES as u64,
            synchronous: open(OFlags::DSYNC)?,
            file,
        })
    }

    pub fn sectors(&self) -> u64 {
        self.sectors
    }

    /// The logical block size, to which every request is aligned.
    pub fn block_sectors(&self) -> u64 {
        self.block_sectors
    }

    pub fn read<'a>(&self, extent: Extent, into: &'a mut Buffer) -> Result<&'a [u8], DeviceError> {
        let data = into.sized_for(extent);
        self.file
            .read_exact_at(data, extent.offset())
            .map_err(DeviceError::of("read", extent))?;
        Ok(data)
    }

    pub fn write(&self, extent: Extent, data: &[u8]) -> Result<(), DeviceError> {
        self.file
            .write_all_at(data, extent.offset())
            .map_err(DeviceError::of("write", extent))
    }

    pub fn write_durably(&self, extent: Extent, data: &[u8]) -> Result<(), DeviceError> {
        self.synchronous
            .write_all_at(data, extent.offset())
            .map_err(DeviceError::of("write durably", extent))
    }

    /// Sends write-zeroes, or writes of zeros if the device lacks it.
    pub fn zero(&self, extent: Extent) -> Result<(), DeviceError> {
        let (offset, bytes) = (extent.offset(), extent.bytes());
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(&self.file, punch, offset, bytes) {
            Err(rustix::io::Errno::OPNOTSUPP) => {
                fallocate(&self.file, FallocateFlags::ZERO_RANGE, offset, bytes)
            }
            outcome => outcome,
        }
        .map_err(|errno| DeviceError::of("zero", extent)(errno.into()))
    }

    pub fn flush(&self) -> Result<(), DeviceError> {
        self.file.sync_data().map_err(|cause| DeviceError {
            request: "flush".into(),
            cause,
        })
    }
}
