// SPDX-License-Identifier: GPL-2.0

//! Memory for tables and buffers, and the scope in which allocating starts no I/O.

use super::c;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};
use kernel::alloc::AllocError;
use kernel::prelude::{Error, Init, ENOMEM};
use kernel::{page::PAGE_SIZE, types::NotThreadSafe};

/// Values in memory from `vmalloc()`, which starts on a page, so that bios can carry it.
///
/// A `VVec` cannot be asked to fail rather than call the OOM killer, and a table line that wants
/// too much must only be refused.
///
/// # Invariants
///
/// The slice is initialised and owned. It is from `vmalloc()` unless its size is zero.
pub(crate) struct Array<T>(NonNull<[T]>);

// SAFETY: it owns its values, as a box does.
unsafe impl<T: Send> Send for Array<T> {}
// SAFETY: a shared reference gives only shared references to the values.
unsafe impl<T: Sync> Sync for Array<T> {}

/// A larger allocation is tried only if it seems to fit. One that fails has first taken every free
/// page, and whoever else needs one just then calls the OOM killer.
const ALWAYS_TRIED: usize = 16 << 20;

fn available_pages() -> usize {
    // SAFETY: it has no preconditions.
    usize::try_from(unsafe { c::si_mem_available() }).unwrap_or(0)
}

/// Zeroed room for `len` values.
fn allocate<T>(len: usize) -> Result<NonNull<[T]>, AllocError> {
    const { assert!(align_of::<T>() <= PAGE_SIZE) };
    let start = match len.checked_mul(size_of::<T>()).ok_or(AllocError)? {
        0 => NonNull::dangling(),
        size if size > ALWAYS_TRIED && size / PAGE_SIZE > available_pages() => {
            return Err(AllocError)
        }
        // SAFETY: it has no preconditions, but that the caller may sleep.
        size => NonNull::new(unsafe { c::stl_vzalloc(size) }.cast()).ok_or(AllocError)?,
    };
    Ok(NonNull::slice_from_raw_parts(start, len))
}

impl<T> Array<T> {
    pub(crate) fn empty() -> Self {
        Self(NonNull::slice_from_raw_parts(NonNull::dangling(), 0))
    }

    /// So many default values.
    pub(crate) fn new(len: usize) -> Result<Self, AllocError>
    where
        T: Default,
    {
        let values = allocate::<T>(len)?;
        for index in 0..len {
            // SAFETY: there is room for `len` values.
            unsafe { values.cast::<T>().add(index).write(T::default()) };
        }
        Ok(Self(values))
    }
}

/// The memory of a buffer.
pub(crate) type Pages = Array<u8>;

impl Pages {
    pub(crate) fn zeroed(len: usize) -> Result<Self, AllocError> {
        allocate(len).map(Self)
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: by the invariant.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: by the invariant.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for Array<T> {
    // Each way out of a constructor drops all that it has made so far.
    #[inline(never)]
    fn drop(&mut self) {
        let allocated = size_of_val::<[T]>(self) > 0;
        // SAFETY: the values and their memory are owned, and are not used again.
        unsafe {
            ptr::drop_in_place(self.0.as_ptr());
            if allocated {
                c::vfree(self.0.as_ptr().cast());
            }
        }
    }
}

/// Initialises with what `make` gives, which fails only for lack of memory.
///
/// Rust builds a value on the stack, often several times over, before it moves it. This gives each
/// part of a large one a frame of its own, which is gone before the next part is made.
pub(crate) fn in_place<T, E>(make: impl FnOnce() -> Result<T, E>) -> impl Init<T, Error> {
    #[inline(never)]
    fn fill<T, E>(
        place: &mut MaybeUninit<T>,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<(), Error> {
        let Ok(value) = make() else {
            return Err(ENOMEM);
        };
        place.write(value);
        Ok(())
    }
    // SAFETY: `place` is valid for writing, and nothing else refers to it. `fill` initialises it if
    // it succeeds, and otherwise leaves it alone. Nothing relies on its being pinned.
    unsafe { pin_init::init_from_closure(|place: *mut T| fill(&mut *place.cast(), make)) }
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
