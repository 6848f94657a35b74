// SPDX-License-Identifier: GPL-2.0

//! What every host in user space has: one thread, the heap, and engines of any layout.

use crate::config::{Config, LayoutKind};
use crate::format::superblock::Name;
use crate::layout::{Adaptive, Caveat, ERegion, Layout, MuCache, SBlock, StrictAppend, VGuard};
use crate::plan::Plan;
use crate::platform::{Buffer, Command, IoResult, Lock, NoMemory, Queue};
use crate::units::{Sectors, ZoneId};
use crate::{
    Core, DrainError, Engine, Error, Findings, Pinned, Platform, Route, State, Status, Task,
    ZoneRole,
};
use alloc::{boxed::Box, collections::VecDeque, rc::Rc, vec::Vec};
use core::cell::RefCell;
use core::future::Future;
use core::ops::DerefMut;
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

/// A request whose data is bytes. Offsets count from its start.
pub trait Payload {
    /// Copies a write's data.
    fn copy_to(&self, skip: Sectors, to: &mut [u8]);
    /// Gives a read its data.
    fn fill(&mut self, skip: Sectors, from: &[u8]);
}

/// A [`Buffer`] of plain bytes.
pub struct Bytes<B> {
    /// How many of them are the head.
    pub head: Sectors,
    /// The head and the payload.
    pub bytes: B,
}

impl<B: DerefMut<Target = [u8]>> Bytes<B> {
    /// Some of them.
    pub fn part(&self, at: Sectors, len: Sectors) -> &[u8] {
        &self.bytes[at.size()..][..len.size()]
    }

    /// The same, to be changed.
    pub fn part_mut(&mut self, at: Sectors, len: Sectors) -> &mut [u8] {
        &mut self.bytes[at.size()..][..len.size()]
    }
}

impl<R: Payload, B: DerefMut<Target = [u8]> + Send> Buffer<R> for Bytes<B> {
    fn head(&mut self) -> &mut [u8] {
        self.part_mut(Sectors::ZERO, self.head)
    }

    fn zero(&mut self, at: Sectors, len: Sectors) {
        self.part_mut(at, len).fill(0);
    }

    fn copy(&mut self, at: Sectors, request: &R, skip: Sectors, len: Sectors) {
        request.copy_to(skip, self.part_mut(at, len));
    }

    fn copy_from(&mut self, at: Sectors, other: &Self, from: Sectors, len: Sectors) {
        self.part_mut(at, len)
            .copy_from_slice(other.part(from, len));
    }

    fn deliver(&self, at: Sectors, request: &mut R, skip: Sectors, len: Sectors) {
        request.fill(skip, self.part(at, len));
    }

    fn checksum(&self, at: Sectors, len: Sectors) -> u32 {
        crate::crc32c(self.part(at, len))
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
    fn cancel_drain(&self);
    fn bar_drains(&self, barred: bool);
    fn rename(&self, name: Name);
    fn zone_role(&self, zone: ZoneId) -> ZoneRole;
    fn audit(self: Rc<Self>) -> Job<'a, Result<Findings, Error>>;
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
    let new = match config.layout {
        LayoutKind::MuCache => any::<P, MuCache<P>>,
        LayoutKind::ERegion => any::<P, ERegion<P>>,
        LayoutKind::SBlock => any::<P, SBlock<P>>,
        LayoutKind::Adaptive => any::<P, Adaptive<P>>,
        LayoutKind::VGuard => any::<P, VGuard<P>>,
        LayoutKind::Caveat => any::<P, Caveat<P>>,
        LayoutKind::StrictAppend => any::<P, StrictAppend<P>>,
    };
    new(platform, config, plan, writable)
}

fn any<'a, P: Platform + 'a, L: Layout<P> + 'a>(
    platform: P,
    config: Config,
    plan: Plan,
    writable: bool,
) -> Result<Rc<dyn AnyEngine<'a, P> + 'a>, Error> {
    Ok(Rc::new(Engine::<P, L>::new(
        platform, config, plan, writable,
    )?))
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

    fn cancel_drain(&self) {
        Engine::cancel_drain(self);
    }

    fn bar_drains(&self, barred: bool) {
        Engine::bar_drains(self, barred);
    }

    fn rename(&self, name: Name) {
        Engine::rename(self, name);
    }

    fn zone_role(&self, zone: ZoneId) -> ZoneRole {
        Engine::zone_role(self, zone)
    }

    fn audit(self: Rc<Self>) -> Job<'a, Result<Findings, Error>> {
        Box::pin(async move { Engine::audit(&self).await })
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

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// Makes both parts, for a host whose stack has room for them.
    pub fn new(platform: &P, plan: &Plan, config: &Config) -> Result<Self, NoMemory> {
        Ok(Self {
            core: Core::new(platform, plan, config)?,
            layout: L::new(platform, plan, config)?,
        })
    }
}
