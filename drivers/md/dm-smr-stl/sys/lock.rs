// SPDX-License-Identifier: GPL-2.0

//! A spinlock that may be taken in any context. Linux 7.2's `kernel` crate has none.

use super::c;
use core::cell::UnsafeCell;
use kernel::{prelude::*, types::Opaque};
use pin_init::Wrapper;

/// A value behind `spin_lock_irqsave()`. All are of one lock class, so none nests in another.
///
/// # Invariants
///
/// `lock` is initialised, and `value` is used only while it is held.
// With the fields in this order, the code that takes the lock is the same for every `T`.
#[repr(C)]
#[pin_data]
pub(crate) struct IrqLock<T> {
    #[pin]
    lock: Opaque<c::spinlock_t>,
    #[pin]
    value: UnsafeCell<T>,
}

// SAFETY: a spinlock is not tied to a thread while it is not held.
unsafe impl<T: Send> Send for IrqLock<T> {}
// SAFETY: the lock gives the value to one thread at a time.
unsafe impl<T: Send> Sync for IrqLock<T> {}

impl<T> IrqLock<T> {
    pub(crate) fn new(value: impl Init<T, Error>) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            // SAFETY: `place` is valid for writing, and pinned.
            lock <- Opaque::ffi_init(|place| unsafe { c::stl_spin_lock_init(place) }),
            value <- UnsafeCell::pin_init(value),
        })
    }

    /// Runs `f`, which must not sleep, with the lock held.
    pub(crate) fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        let mut flags = 0;
        // SAFETY: the lock is initialised, by the invariant.
        unsafe { c::stl_spin_lock_irqsave(self.lock.get(), &mut flags) };
        // SAFETY: the lock is held until `f` returns, and the reference cannot outlive `f`.
        let result = f(unsafe { &mut *self.value.get() });
        // SAFETY: this thread took the lock above, with these flags.
        unsafe { c::stl_spin_unlock_irqrestore(self.lock.get(), flags) };
        result
    }
}
