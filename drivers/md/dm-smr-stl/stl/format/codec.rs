// SPDX-License-Identifier: GPL-2.0

//! Little-endian fields, and the magic number and checksum that frame every structure.

/// The magic number and the checksum.
pub const FRAME_BYTES: usize = 12;

/// Takes fields from the front of some bytes.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(len)?;
        self.0 = rest;
        Some(taken)
    }

    /// The next `N` bytes.
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    /// The next two bytes.
    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    /// The next four bytes.
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// The next eight bytes.
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }
}

/// Puts fields one after another. What does not fit is left out, so ask for [`Writer::room`].
#[derive(Debug)]
pub struct Writer<'a>(pub &'a mut [u8]);

impl<'a> Writer<'a> {
    /// Clears `bytes`, and writes what follows their frame.
    pub fn framed(bytes: &'a mut [u8]) -> Self {
        bytes.fill(0);
        Self(bytes.get_mut(FRAME_BYTES..).unwrap_or_default())
    }

    /// How many more bytes fit.
    pub fn room(&self) -> usize {
        self.0.len()
    }

    /// Puts bytes.
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        if let Some((field, rest)) = core::mem::take(&mut self.0).split_at_mut_checked(bytes.len())
        {
            field.copy_from_slice(bytes);
            self.0 = rest;
        }
        self
    }

    /// Puts two bytes.
    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    /// Puts four bytes.
    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }

    /// Puts eight bytes.
    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_le_bytes())
    }
}

/// Fills in the frame: the magic number, then the CRC-32C of all that follows the frame.
pub fn seal(bytes: &mut [u8], magic: &[u8; 8]) {
    if let Some((frame, body)) = bytes.split_at_mut_checked(FRAME_BYTES) {
        Writer(frame).bytes(magic).u32(crate::crc32c(body));
    }
}

/// What follows the frame, if that is sound.
pub fn unseal<'a>(bytes: &'a [u8], magic: &[u8; 8]) -> Option<Reader<'a>> {
    let mut reader = Reader(bytes);
    let sound = reader.array()? == *magic && reader.u32()? == crate::crc32c(reader.0);
    sound.then_some(reader)
}
