// SPDX-License-Identifier: GPL-2.0

//! Reading C strings, and formatting into them.

use core::fmt;
use kernel::{ffi::c_char, prelude::*};

/// As `CStr::from_char_ptr`, whose check for overflow would be a way to panic.
///
/// # Safety
///
/// `start` points to a C string that does not change for `'a`.
pub(super) unsafe fn c_str<'a>(start: *const c_char) -> &'a CStr {
    // SAFETY: by the caller's promise, these are the string's bytes and its only NUL.
    unsafe {
        let len = super::c::strlen(start).wrapping_add(1);
        CStr::from_bytes_with_nul_unchecked(core::slice::from_raw_parts(start, len))
    }
}

/// Writes into a buffer, as `scnprintf()` does: what does not fit is cut off. Device-mapper takes a
/// full status buffer as the sign to try a larger one.
///
/// # Invariants
///
/// Unless `buffer` is empty, `buffer[len]` exists and is NUL.
pub(crate) struct Text<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Text<'a> {
    pub(super) fn new(buffer: &'a mut [u8]) -> Self {
        if let Some(first) = buffer.first_mut() {
            *first = 0;
        }
        Self { buffer, len: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The text so far, valid for as long as this is not written to.
    pub(super) fn as_char_ptr(&self) -> *const c_char {
        if self.buffer.is_empty() {
            c"".as_char_ptr()
        } else {
            self.buffer.as_ptr()
        }
    }
}

impl fmt::Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            let Some([place, end, ..]) = self.buffer.get_mut(self.len..) else {
                break;
            };
            (*place, *end) = (byte, 0);
            self.len = self.len.saturating_add(1);
        }
        Ok(())
    }
}
