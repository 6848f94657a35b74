// SPDX-License-Identifier: GPL-2.0

//! A sparse file that holds what a device should. Under emulation, filling it from `/dev/urandom`
//! and comparing it with `cmp` would cost more than the I/O that is being tested.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::{error, fmt, io};

use anyhow::{Context, Result};

use crate::device::{Buffer, Device, Extent, SECTOR_BYTES};

/// The first sector at which a device is not as its image.
#[derive(Debug)]
pub struct Difference(u64);

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sector {} differs from the image", self.0)
    }
}

impl error::Error for Difference {}

/// Fills an extent with bytes that differ from run to run.
pub fn randomise(image: &Path, extent: Extent) -> Result<()> {
    let fill = || -> io::Result<()> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(image)?;
        let (mut rng, mut buffer) = (fastrand::Rng::new(), Buffer::default());
        extent.pieces().try_for_each(|piece| {
            let data = buffer.sized_for(piece);
            rng.fill(data);
            file.write_all_at(data, piece.offset())
        })
    };
    fill().with_context(|| format!("cannot write to {}", image.display()))
}

pub fn compare(device: &Device, image: &Path, extent: Extent) -> Result<()> {
    let (mut found, mut expected) = (Buffer::default(), Buffer::default());
    for piece in extent.pieces() {
        let expected = expected.sized_for(piece);
        read(image, piece, expected).with_context(|| format!("cannot read {}", image.display()))?;
        let found = device.read(piece, &mut found)?;
        if found != expected {
            let same = found.iter().zip(expected).take_while(|(a, b)| **a == **b);
            return Err(Difference(piece.start + (same.count() / SECTOR_BYTES) as u64).into());
        }
    }
    Ok(())
}

/// What was never written to the image is zeros, even if that is all of it.
fn read(image: &Path, extent: Extent, mut into: &mut [u8]) -> io::Result<()> {
    match File::open(image) {
        Ok(file) => {
            let stored = file.metadata()?.len().saturating_sub(extent.offset());
            let head;
            (head, into) = into.split_at_mut(stored.min(extent.bytes()) as usize);
            file.read_exact_at(head, extent.offset())?;
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(error),
    }
    into.fill(0);
    Ok(())
}
