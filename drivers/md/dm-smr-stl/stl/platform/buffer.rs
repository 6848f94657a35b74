// SPDX-License-Identifier: GPL-2.0

//! Payload, which the engine moves by handle and never reads.

use super::Platform;
use crate::stl::base::Sectors;

/// Memory that the disk can read and write: a head for metadata, then a payload.
///
/// Offsets count from the start of the head. The engine never looks at the payload, so a
/// platform that only measures need not keep one.
pub trait Buffer<R>: Send {
    /// The head.
    fn head(&mut self) -> &mut [u8];
    /// Clears part of the payload.
    fn zero(&mut self, at: Sectors, len: Sectors);
    /// Fills part of the payload with a write's data, less its first `skip` sectors.
    fn copy(&mut self, at: Sectors, request: &R, skip: Sectors, len: Sectors);
    /// Fills part of the payload from another buffer's head or payload.
    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors);
    /// Gives part of the payload to a read, as what follows its first `skip` sectors.
    fn deliver(&self, at: Sectors, request: &mut R, skip: Sectors, len: Sectors);
    /// The CRC-32C of part of the payload.
    fn checksum(&self, at: Sectors, len: Sectors) -> u32;
    /// False only if that sector of the payload starts otherwise. It saves a search some reads.
    fn may_start_with(&self, _at: Sectors, _prefix: &[u8]) -> bool {
        true
    }
}

/// Where the data of a write to the disk comes from.
pub enum Data<'a, P: Platform> {
    /// A buffer, from this offset on.
    Buffer(&'a P::Buffer, Sectors),
    /// A host write, from this offset on.
    Request(&'a P::Request, Sectors),
    /// Zeros, written as data: a drive may refuse write-zeroes.
    Zeros,
}

impl<P: Platform> Clone for Data<'_, P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform> Copy for Data<'_, P> {}

impl<P: Platform> Data<'_, P> {
    /// The same data without its first `len` sectors.
    pub fn skip(self, len: Sectors) -> Self {
        match self {
            Self::Buffer(buffer, at) => Self::Buffer(buffer, at + len),
            Self::Request(request, at) => Self::Request(request, at + len),
            Self::Zeros => Self::Zeros,
        }
    }

    /// Puts the start of what the host has written into a buffer's payload.
    pub(crate) fn copy_to(self, buffer: &mut P::Buffer, at: Sectors, len: Sectors) {
        match self {
            Self::Request(request, skip) => buffer.copy(at, request, skip, len),
            Self::Buffer(other, from) => buffer.copy_from(at, other, from, len),
            Self::Zeros => buffer.zero(at, len),
        }
    }
}
