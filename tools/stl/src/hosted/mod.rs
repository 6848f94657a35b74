// SPDX-License-Identifier: GPL-2.0

//! The engine in user space: one thread, the heap, and one [`Platform`](crate::Platform) for any
//! [`Machine`].

mod bytes;
mod engine;
mod machine;
mod scheduler;

pub use bytes::{Bytes, Payload};
pub use engine::{engine, AnyEngine};
pub use machine::{Io, Machine, MachineLock};
pub use scheduler::{Scheduler, Simple};

use crate::platform::{Lock, NoMemory, Queue};
use alloc::{boxed::Box, collections::VecDeque, vec::Vec};
use core::cell::RefCell;
use core::future::Future;
use core::pin::Pin;
use core::task::{Context, Poll, Waker};

impl<T> Lock<T> for RefCell<T> {
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        f(&mut self.borrow_mut())
    }
}

impl<R: Send> Queue<R> for VecDeque<R> {
    fn push(&mut self, request: R) {
        self.push_back(request);
    }

    fn pop(&mut self) -> Option<R> {
        self.pop_front()
    }

    fn is_empty(&self) -> bool {
        VecDeque::is_empty(self)
    }
}

/// An array of `len` default values, unless there is no memory for it.
pub fn array<T: Default>(len: usize) -> Result<Vec<T>, NoMemory> {
    let mut array = Vec::new();
    array.try_reserve_exact(len).map_err(|_| NoMemory)?;
    array.resize_with(len, T::default);
    Ok(array)
}

/// A future of any type.
pub type Job<'a, T = ()> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Polls a future of the engine's, which needs no waker.
pub fn poll<F: Future + ?Sized>(future: Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

/// The result of something that waits for nothing but a disk which answers at once.
pub fn at_once<T>(future: impl Future<Output = T>) -> T {
    poll(core::pin::pin!(future)).expect("no wait for a task before any runs")
}
