// SPDX-License-Identifier: GPL-2.0

//! Reads a volume from end to end, and gets all that can be had around a bad spot.

use crate::device::Aligned;
use crate::offline::{Offline, Run};
use anyhow::Result;
use stl::units::{Extent, HostSector, Sectors};

const BUFFER: Sectors = Sectors::mib(4);
/// Zeros come in runs of at most this.
const STRIDE: Sectors = Sectors::mib(1024);

pub enum Piece<'a> {
    Data(&'a [u8]),
    /// Also what stands in for an unreadable block.
    Zeros(Sectors),
}

impl Piece<'_> {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Data(data) => data.len() as u64,
            Self::Zeros(len) => len.bytes(),
        }
    }
}

/// Gives `take` the whole volume in order, and `lose` each extent that cannot be read, as soon as
/// its end is known. Fails if a device has gone, since nothing could then be read.
pub fn walk(
    volume: &Offline,
    block: Sectors,
    mut take: impl FnMut(Piece) -> Result<()>,
    mut lose: impl FnMut(Extent),
) -> Result<()> {
    let mut left = Extent::between(HostSector(0), HostSector(volume.status().capacity.0));
    let (mut buffer, mut lost) = (Aligned::new(BUFFER), None::<Extent>);
    // After an error, reads start again from one block and double.
    let mut stride = STRIDE;
    while !left.is_empty() {
        let piece = match volume.read(left.first(stride), &mut buffer) {
            Run::Unreadable if stride > block => {
                stride = block;
                continue;
            }
            Run::Unreadable => {
                let lost = lost.get_or_insert(left.first(Sectors::ZERO));
                if lost.len.remainder(BUFFER).is_zero() {
                    volume.require_devices()?;
                }
                lost.len += block;
                take(Piece::Zeros(block))?;
                left = left.after(block);
                continue;
            }
            Run::Data(len) => Piece::Data(&buffer[..len.size()]),
            Run::Zeros(len) => Piece::Zeros(len),
        };
        lost.take().into_iter().for_each(&mut lose);
        left = left.after(Sectors::from_bytes(piece.bytes()));
        stride = stride.times(2).min(STRIDE);
        take(piece)?;
    }
    lost.into_iter().for_each(lose);
    Ok(())
}

pub fn describe(lost: Extent) -> String {
    let (first, last) = (lost.start.0, lost.end().0 - 1);
    let size = crate::text::size(lost.len.bytes());
    format!("sectors {first} to {last} of the volume ({size}) cannot be read")
}
