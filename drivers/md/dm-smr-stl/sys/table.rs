// SPDX-License-Identifier: GPL-2.0

//! A target's line of its table: its length and mode, its messages and its events.

use super::c;
use super::text::{c_str, Text};
use core::fmt::{self, Write};
use core::ptr::NonNull;
use kernel::ffi::c_char;
use kernel::prelude::*;

const MESSAGE_BYTES: usize = 256;

/// How grave a message is.
pub(crate) enum Level {
    Error,
    /// Limited in rate, since a failing disk may cause many.
    Warning,
    Info,
}

/// A `struct dm_target`. It must be kept only inside the value that the target's constructor
/// returns, which is dropped before the table is.
///
/// # Invariants
///
/// The pointer is to a target whose constructor has begun and whose destructor has not ended.
#[derive(Clone, Copy)]
pub(crate) struct Table(NonNull<c::dm_target>);

// SAFETY: a target is not tied to a thread.
unsafe impl Send for Table {}
// SAFETY: the fields that are read here do not change, and the functions do their own locking.
unsafe impl Sync for Table {}

impl Table {
    /// # Safety
    ///
    /// The invariant holds for as long as the value or a copy is used.
    pub(super) unsafe fn new(target: NonNull<c::dm_target>) -> Self {
        Self(target)
    }

    pub(super) fn as_ptr(self) -> *mut c::dm_target {
        self.0.as_ptr()
    }

    fn table(self) -> *mut c::dm_table {
        // SAFETY: the target is valid by the invariant.
        unsafe { (*self.as_ptr()).table }
    }

    /// The addresses of the mapped device and of the table.
    pub(super) fn identity(self) -> (usize, usize) {
        // SAFETY: a target's table is valid for as long as it is.
        let mapped_device = unsafe { c::dm_table_get_md(self.table()) };
        (mapped_device.addr(), self.table().addr())
    }

    pub(super) fn mode(self) -> c::blk_mode_t {
        // SAFETY: a target's table is valid for as long as it is.
        unsafe { c::dm_table_get_mode(self.table()) }
    }

    pub(crate) fn is_writable(self) -> bool {
        self.mode() & c::STL_BLK_OPEN_WRITE != 0
    }

    /// Whether the mapped device is zoned, as another line of the table can make it.
    pub(super) fn is_zoned(self) -> bool {
        // SAFETY: a target's table is valid for as long as it is.
        unsafe { c::stl_table_is_zoned(self.table()) }
    }

    /// Whether the mapped device has had a table resumed, or tried to. It may then have users.
    pub(crate) fn has_size(self) -> bool {
        // SAFETY: a target's table is valid for as long as it is.
        unsafe { c::stl_table_has_size(self.table()) }
    }

    /// The line's length.
    pub(crate) fn sectors(self) -> u64 {
        // SAFETY: the target is valid by the invariant.
        unsafe { (*self.as_ptr()).len }
    }

    /// The mapped device's `major:minor`.
    pub(crate) fn device_name(&self) -> &CStr {
        // SAFETY: the name is a C string in the mapped device, which outlives its tables.
        unsafe { c_str(c::dm_table_device_name(self.table())) }
    }

    /// Wakes whoever waits for an event of the device. It may sleep.
    pub(crate) fn raise_event(self) {
        // SAFETY: a target's table is valid for as long as it is.
        unsafe { c::dm_table_event(self.table()) };
    }

    /// Writes a line to the kernel's log.
    #[inline(never)]
    pub(crate) fn log(self, level: Level, message: &dyn fmt::Display) {
        let mut buffer = [0; MESSAGE_BYTES];
        let mut text = Text::new(&mut buffer);
        let _ = write!(text, "{message}");
        let print: unsafe extern "C" fn(*const c_char, *const c_char) = match level {
            Level::Error => c::stl_error,
            Level::Warning => c::stl_warn,
            Level::Info => c::stl_info,
        };
        // SAFETY: both are C strings.
        unsafe { print(self.device_name().as_char_ptr(), text.as_char_ptr()) };
    }
}
