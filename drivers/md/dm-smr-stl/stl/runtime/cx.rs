// SPDX-License-Identifier: GPL-2.0

//! A task's handles on its volume: [`Cx`] for the shared code, and [`LayoutCx`] for a layout.

use super::env::{Env, Transaction};
use super::layout::Layout;
use super::state::{Core, State};
use super::Runtime;
use crate::stl::base::{Event, Failure, IoError, IoResult};
use crate::stl::map::Thawed;
use crate::stl::plan::Plan;
use crate::stl::platform::{Lock, Platform, Task, TaskSet};
use core::future::{poll_fn, Future};
use core::ops::Deref;
use core::pin::pin;
use core::task::Poll;

/// How many entries of a table are visited in one hold of the lock.
const BATCH: usize = 1024;

/// Runs `f` under the lock, and then delivers the wake-ups that it asked for.
pub(crate) fn locked<P: Platform, L: Send, T>(
    platform: &P,
    lock: &P::Lock<State<P, L>>,
    f: impl FnOnce(&mut State<P, L>) -> T,
) -> T {
    let (result, woken) = lock.with(|state| (f(state), state.core.env.sleepers.take_woken()));
    deliver(platform, woken);
    result
}

/// Passes on the wake-ups of a hold of the lock, which has just been dropped.
pub(crate) fn deliver(platform: &impl Platform, woken: TaskSet) {
    if !woken.is_empty() {
        platform.wake(woken);
    }
}

/// The shared code's handle. It sees all of the [`Core`], and the layout only through its traits.
pub struct Cx<'a, R> {
    runtime: &'a R,
    task: Task,
}

impl<'a, R: Runtime> Cx<'a, R> {
    pub(crate) fn new(runtime: &'a R, task: Task) -> Self {
        Self { runtime, task }
    }

    pub(crate) fn runtime(&self) -> &'a R {
        self.runtime
    }

    pub(crate) fn task(&self) -> Task {
        self.task
    }

    pub(crate) fn platform(&self) -> &'a R::P {
        self.runtime.platform()
    }

    pub(crate) fn plan(&self) -> &'a Plan {
        self.runtime.plan()
    }

    /// Runs `f` under the lock.
    pub(crate) fn with<T>(
        &self,
        mut f: impl FnMut(&mut Core<R::P>, &mut dyn Layout<R::P>) -> T,
    ) -> T {
        self.runtime.with(&mut f)
    }

    /// Like [`Cx::with`], for moving `value` into the state.
    pub(crate) fn hand_over<T>(&self, value: T, mut put: impl FnMut(&mut Core<R::P>, T)) {
        let mut value = Some(value);
        self.with(|core, _| value.take().into_iter().for_each(|value| put(core, value)));
    }

    /// Calls `visit` for each number below `count`, dropping the lock now and then.
    pub(crate) fn for_each(&self, count: usize, mut visit: impl FnMut(&mut Core<R::P>, usize)) {
        let mut indices = 0..count;
        while self
            .with(|core, _| batch(|| indices.next().map(|index| visit(core, index)).is_some()))
        {
        }
    }

    /// Waits until `attempt` gives a value. It may change the state when it does.
    pub(crate) async fn wait<T>(
        &self,
        mut attempt: impl FnMut(&mut Core<R::P>, &mut dyn Layout<R::P>) -> Option<T>,
    ) -> T {
        poll_fn(|_| {
            self.with(|core, layout| {
                let outcome = attempt(core, layout);
                core.env.resolve(self.task, outcome)
            })
        })
        .await
    }

    /// Like [`Cx::wait`], but gives up once the volume has failed or is stopping.
    pub(crate) async fn try_wait<T>(
        &self,
        mut attempt: impl FnMut(&mut Core<R::P>, &mut dyn Layout<R::P>) -> Option<T>,
    ) -> IoResult<T> {
        self.wait(|core, layout| unless_halted(core.env.is_halted(), || attempt(core, layout)))
            .await
    }

    /// Runs `f`, which changes the maps, once no transaction is being encoded from them.
    pub(crate) async fn change<T>(
        &self,
        mut f: impl FnMut(&mut Core<R::P>, &mut dyn Layout<R::P>, Thawed) -> T,
    ) -> IoResult<T> {
        self.try_wait(|core, layout| {
            core.env
                .commits
                .thawed()
                .map(|thawed| f(core, layout, thawed))
        })
        .await
    }

    /// Lets the other tasks run.
    pub(crate) async fn pause(&self) {
        let mut paused = false;
        poll_fn(|_| {
            if core::mem::replace(&mut paused, true) {
                return Poll::Ready(());
            }
            self.platform().wake(TaskSet::of(self.task));
            Poll::Pending
        })
        .await;
    }

    /// Waits for `event`, but no longer than `ms`.
    pub(crate) async fn timeout(&self, ms: u64, event: impl Future) {
        let (platform, mut event) = (self.platform(), pin!(event));
        let deadline = platform.now_ms().saturating_add(ms);
        poll_fn(|context| match deadline.saturating_sub(platform.now_ms()) {
            0 => Poll::Ready(()),
            left => {
                platform.set_alarm(self.task, left);
                event.as_mut().poll(context).map(drop)
            }
        })
        .await;
    }

    /// Lets `ms` pass. Ends early if the volume halts.
    pub(crate) async fn sleep(&self, ms: u64) {
        self.timeout(ms, self.try_wait(|_, _| None::<()>)).await;
    }

    /// Waits until a transaction is durable.
    pub(crate) async fn await_commit(&self, transaction: u64) -> IoResult {
        self.try_wait(|core, _| core.env.commits.is_durable(transaction).then_some(()))
            .await
    }

    /// After a disk error, writes a transaction to tell a local fault from a dead disk. If the disk
    /// is dead, the volume fails, and so does this.
    pub(crate) async fn check_disk(&self) -> IoResult {
        let transaction = self.with(|core, _| {
            core.env.commits.require_commit();
            core.env.want_commit()
        });
        self.await_commit(transaction).await
    }

    /// Tells the operator of trouble that the volume survives.
    pub(crate) fn degrade(&self, event: Event) {
        self.with(|core, _| core.degrade());
        self.platform().notify(event);
    }

    /// Refuses writes from now on. Those already taken are committed, if the journal still works.
    pub(crate) fn fail(&self, failure: Failure) {
        if self.with(|core, _| core.env.fail(failure)) {
            self.platform().notify(Event::Failed(failure));
        }
    }
}

/// A layout's handle. It sees the layout `L` in its own type, and of the rest only the [`Env`].
///
/// It dereferences to a [`Cx`], so that it can be passed to the shared code. `make lint` keeps
/// layouts from the methods there that show the [`Core`].
pub struct LayoutCx<'a, R: Runtime, L: Send> {
    cx: &'a Cx<'a, R>,
    lock: &'a <R::P as Platform>::Lock<State<R::P, L>>,
}

impl<'a, R: Runtime, L: Send> Deref for LayoutCx<'a, R, L> {
    type Target = Cx<'a, R>;

    fn deref(&self) -> &Cx<'a, R> {
        self.cx
    }
}

impl<'a, R: Runtime, L: Send> LayoutCx<'a, R, L> {
    pub(crate) fn new(
        cx: &'a Cx<'a, R>,
        lock: &'a <R::P as Platform>::Lock<State<R::P, L>>,
    ) -> Self {
        Self { cx, lock }
    }

    /// Runs `f` under the lock.
    pub(crate) fn with<T>(&self, f: impl FnOnce(&mut L, &mut Env<R::P>) -> T) -> T {
        locked(self.platform(), self.lock, |state| {
            f(&mut state.layout, &mut state.core.env)
        })
    }

    /// Calls `step` until it returns false, dropping the lock now and then.
    pub(crate) fn repeat(&self, mut step: impl FnMut(&mut L, &mut Env<R::P>) -> bool) {
        while self.with(|layout, env| batch(|| step(layout, env))) {}
    }

    /// See [`Cx::for_each`].
    pub(crate) fn for_each(
        &self,
        count: usize,
        mut visit: impl FnMut(&mut L, &mut Env<R::P>, usize),
    ) {
        let mut indices = 0..count;
        self.repeat(|layout, env| {
            indices
                .next()
                .map(|index| visit(layout, env, index))
                .is_some()
        });
    }

    /// See [`Cx::wait`].
    pub(crate) async fn wait<T>(
        &self,
        mut attempt: impl FnMut(&mut L, &mut Env<R::P>) -> Option<T>,
    ) -> T {
        poll_fn(|_| {
            self.with(|layout, env| {
                let outcome = attempt(layout, env);
                env.resolve(self.task(), outcome)
            })
        })
        .await
    }

    /// See [`Cx::try_wait`].
    pub(crate) async fn try_wait<T>(
        &self,
        mut attempt: impl FnMut(&mut L, &mut Env<R::P>) -> Option<T>,
    ) -> IoResult<T> {
        self.wait(|layout, env| unless_halted(env.is_halted(), || attempt(layout, env)))
            .await
    }

    /// See [`Cx::change`].
    pub(crate) async fn change<T>(
        &self,
        mut f: impl FnMut(&mut L, &mut Transaction<'_, R::P>) -> T,
    ) -> IoResult<T> {
        self.try_wait(|layout, env| {
            env.commits
                .thawed()
                .map(|thawed| f(layout, &mut env.transaction(thawed)))
        })
        .await
    }
}

/// Takes up to [`BATCH`] steps. Returns whether there are more.
fn batch(mut step: impl FnMut() -> bool) -> bool {
    (0..BATCH).all(|_| step())
}

fn unless_halted<T>(halted: bool, attempt: impl FnOnce() -> Option<T>) -> Option<IoResult<T>> {
    if halted {
        return Some(Err(IoError));
    }
    attempt().map(Ok)
}
