// SPDX-License-Identifier: GPL-2.0

//! Keeps large futures off the kernel's small stack.

use core::pin::Pin;

/// Awaits a future that is made in a stack frame of its own.
///
/// The compiler often makes a future in its caller's frame and then moves it, which costs that
/// frame the future's size for good. Use this where `make lint` finds the stack too deep.
macro_rules! await_in_place {
    ($future:expr) => {{
        let mut slot = core::pin::pin!(None);
        $crate::stl::base::make_in(slot.as_mut(), || $future);
        match slot.as_pin_mut() {
            Some(future) => future.await,
            None => core::future::pending().await,
        }
    }};
}
pub(crate) use await_in_place;

#[inline(never)]
pub(crate) fn make_in<F>(mut slot: Pin<&mut Option<F>>, make: impl FnOnce() -> F) {
    slot.set(Some(make()));
}
