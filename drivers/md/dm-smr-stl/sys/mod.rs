// SPDX-License-Identifier: GPL-2.0

//! Safe types over the parts of the kernel that its `kernel` crate does not cover.
//!
//! All `unsafe` code of the module is here, and so is all that differs between kernel releases.
//!
//! Two rules are beyond what the types can enforce, and the rest of the module keeps to them:
//!
//! - A future of [`disk::Disk`] that has been polled is never leaked, since its borrow is what
//!   keeps the memory under the disk's DMA alive.
//! - A [`table::Table`] is kept only inside the target that it was given to.

#![allow(unsafe_code)]

pub(crate) mod bio;
pub(crate) mod disk;
pub(crate) mod dm;
pub(crate) mod exclusive;
pub(crate) mod executor;
pub(crate) mod lock;
pub(crate) mod memory;
mod plug;
mod submitter;
pub(crate) mod table;
pub(crate) mod text;
mod transfer;
pub(crate) mod window;

/// The kernel's bindings, and those generated from `helpers.h`.
#[allow(
    clippy::all,
    clippy::cast_lossless,
    clippy::indexing_slicing,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
mod c {
    pub use kernel::bindings::*;
    use kernel::ffi;

    include!(env!("DM_SMR_STL_BINDINGS"));
}

/// The CRC-32C of some bytes.
pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    // SAFETY: the pointer and the length are those of a slice.
    !unsafe { c::stl_crc32c(!0, bytes.as_ptr().cast(), bytes.len()) }
}

/// A number from the kernel's cryptographic generator.
pub(crate) fn random() -> u64 {
    // SAFETY: it has no preconditions.
    unsafe { c::get_random_u64() }
}

/// The monotonic clock.
pub(crate) fn now_ms() -> u64 {
    // SAFETY: it has no preconditions.
    unsafe { c::ktime_get() }.unsigned_abs() / 1_000_000
}
