// SPDX-License-Identifier: GPL-2.0

//! Memory that bios can carry, and the scope in which allocating starts no I/O.

use super::c;
use core::ops::{Deref, DerefMut};
use kernel::alloc::{flags::__GFP_NOWARN, AllocError};
use kernel::{prelude::*, types::NotThreadSafe};

/// Zeroed bytes from `vmalloc()`, which start on a page.
pub(crate) struct Pages(VVec<u8>);

impl Pages {
    pub(crate) fn new(len: usize) -> Result<Self, AllocError> {
        array(len).map(Self)
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

/// So many default values. A failure is the caller's to report.
pub(crate) fn array<T: Default>(len: usize) -> Result<VVec<T>, AllocError> {
    let mut values = VVec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN)?;
    for _ in 0..len {
        values
            .push_within_capacity(T::default())
            .map_err(|_| AllocError)?;
    }
    Ok(values)
}

/// While this lives, no allocation by this thread waits for I/O, which might be I/O to the volume.
///
/// # Invariants
///
/// `saved` came from `memalloc_noio_save()` on this thread.
pub(crate) struct NoIo {
    saved: u32,
    _thread: NotThreadSafe,
}

impl NoIo {
    pub(crate) fn enter() -> Self {
        Self {
            // SAFETY: it only sets a flag of the current task.
            saved: unsafe { c::stl_memalloc_noio_save() },
            _thread: NotThreadSafe,
        }
    }
}

impl Drop for NoIo {
    fn drop(&mut self) {
        // SAFETY: `saved` is this thread's, by the invariant.
        unsafe { c::stl_memalloc_noio_restore(self.saved) };
    }
}
