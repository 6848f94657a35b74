// SPDX-License-Identifier: GPL-2.0

//! A buffer of plain bytes.

use crate::platform::Buffer;
use crate::units::Sectors;
use core::ops::DerefMut;

/// A request whose data is bytes. Offsets count from its start.
pub trait Payload {
    /// Copies a write's data.
    fn copy_to(&self, skip: Sectors, to: &mut [u8]);
    /// Gives a read its data.
    fn fill(&mut self, skip: Sectors, from: &[u8]);
}

/// A [`Buffer`] of plain bytes.
pub struct Bytes<B> {
    /// How many of them are the head.
    pub head: Sectors,
    /// The head and the payload.
    pub bytes: B,
}

impl<B: DerefMut<Target = [u8]>> Bytes<B> {
    /// Some of them.
    pub fn part(&self, at: Sectors, len: Sectors) -> &[u8] {
        &self.bytes[at.size()..][..len.size()]
    }

    /// The same, to be changed.
    pub fn part_mut(&mut self, at: Sectors, len: Sectors) -> &mut [u8] {
        &mut self.bytes[at.size()..][..len.size()]
    }
}

impl<R: Payload, B: DerefMut<Target = [u8]> + Send> Buffer<R> for Bytes<B> {
    fn head(&mut self) -> &mut [u8] {
        self.part_mut(Sectors::ZERO, self.head)
    }

    fn zero(&mut self, at: Sectors, len: Sectors) {
        self.part_mut(at, len).fill(0);
    }

    fn copy(&mut self, at: Sectors, request: &R, skip: Sectors, len: Sectors) {
        request.copy_to(skip, self.part_mut(at, len));
    }

    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors) {
        self.part_mut(at, len)
            .copy_from_slice(other.part(from, len));
    }

    fn deliver(&self, at: Sectors, request: &mut R, skip: Sectors, len: Sectors) {
        request.fill(skip, self.part(at, len));
    }

    fn checksum(&self, at: Sectors, len: Sectors) -> u32 {
        crate::crc32c(self.part(at, len))
    }

    fn may_start_with(&self, at: Sectors, prefix: &[u8]) -> bool {
        self.part(at, Sectors(1)).starts_with(prefix)
    }
}
