// SPDX-License-Identifier: GPL-2.0

//! Keeps large futures off the kernel's small stack.

use core::future::Future;
use core::pin::Pin;
use core::task::{Context, Poll};

/// Awaits a future that is made in a stack frame of its own.
///
/// The compiler often makes a future in its caller's frame and then moves it, which costs that
/// frame the future's size for good. Use this where `make lint` finds the stack too deep.
///
/// It has a single await. With two, the slot could not share its memory with the caller's others.
macro_rules! await_in_place {
    ($future:expr) => {{
        let mut slot = core::pin::pin!(None);
        $crate::stl::base::make_in(slot.as_mut(), || $future).await
    }};
}
pub(crate) use await_in_place;

/// A slot that [`make_in`] has filled.
pub(crate) struct Made<'a, F>(Pin<&'a mut Option<F>>);

impl<F: Future> Future for Made<'_, F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        match self.0.as_mut().as_pin_mut() {
            Some(future) => future.poll(context),
            None => Poll::Pending,
        }
    }
}

#[inline(never)]
pub(crate) fn make_in<F>(mut slot: Pin<&mut Option<F>>, make: impl FnOnce() -> F) -> Made<'_, F> {
    slot.set(Some(make()));
    Made(slot)
}
