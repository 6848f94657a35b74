// SPDX-License-Identifier: GPL-2.0

//! What every host in user space has: one thread, the heap, and engines of any layout.

use crate::config::{Config, LayoutKind};
use crate::layout::{ERegion, Layout, MuCache, SBlock};
use crate::plan::Plan;
use crate::platform::{Command, IoResult, Lock, NoMemory, Queue};
use crate::{DrainError, Engine, Error, Pinned, Platform, Route, Status, Task};
use alloc::{boxed::Box, collections::VecDeque, rc::Rc, vec::Vec};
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

/// For [`Platform::array`].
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

/// An [`Engine`], whatever its layout.
#[allow(missing_docs)]
pub trait AnyEngine<'a, P: Platform> {
    fn plan(&self) -> &Plan;
    fn status(&self) -> Status;
    fn map(&self, command: Command) -> Route;
    fn end_io(&self, pinned: Pinned, result: IoResult);
    fn submit(&self, request: P::Request);
    fn open(self: Rc<Self>) -> Job<'a, Result<(), Error>>;
    fn run(self: Rc<Self>, task: Task) -> Job<'a>;
    fn drain(self: Rc<Self>) -> Job<'a, Result<(), DrainError>>;
    fn stop(self: Rc<Self>) -> Job<'a>;
}

/// [`Engine::new`], for the layout that `config` names.
pub fn engine<'a, P: Platform + 'a>(
    platform: P,
    config: Config,
    plan: Plan,
    writable: bool,
) -> Result<Rc<dyn AnyEngine<'a, P> + 'a>, Error> {
    Ok(match config.layout {
        LayoutKind::MuCache => Rc::new(Engine::<P, MuCache<P>>::new(
            platform, config, plan, writable,
        )?),
        LayoutKind::ERegion => Rc::new(Engine::<P, ERegion<P>>::new(
            platform, config, plan, writable,
        )?),
        LayoutKind::SBlock => Rc::new(Engine::<P, SBlock<P>>::new(
            platform, config, plan, writable,
        )?),
    })
}

impl<'a, P: Platform + 'a, L: Layout<P> + 'a> AnyEngine<'a, P> for Engine<P, L> {
    fn plan(&self) -> &Plan {
        Engine::plan(self)
    }

    fn status(&self) -> Status {
        Engine::status(self)
    }

    fn map(&self, command: Command) -> Route {
        Engine::map(self, command)
    }

    fn end_io(&self, pinned: Pinned, result: IoResult) {
        Engine::end_io(self, pinned, result);
    }

    fn submit(&self, request: P::Request) {
        Engine::submit(self, request);
    }

    fn open(self: Rc<Self>) -> Job<'a, Result<(), Error>> {
        Box::pin(async move { Engine::open(&self).await })
    }

    fn run(self: Rc<Self>, task: Task) -> Job<'a> {
        Box::pin(async move { Engine::run(&self, task).await })
    }

    fn drain(self: Rc<Self>) -> Job<'a, Result<(), DrainError>> {
        Box::pin(async move { Engine::drain(&self).await })
    }

    fn stop(self: Rc<Self>) -> Job<'a> {
        Box::pin(async move { Engine::stop(&self).await })
    }
}
