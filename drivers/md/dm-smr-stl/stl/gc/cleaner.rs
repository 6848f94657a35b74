// SPDX-License-Identifier: GPL-2.0

//! The cleaner: the task that decides when to clean, and drains the cache on request.
//!
//! Its jobs, from the most urgent on, are to close a front, to go on with a drain, to make room,
//! and idle work. While room is short, closing fronts takes turns with making it.

use super::fronts::front_to_close;
use super::idle;
use crate::stl::base::{DrainError, HomeId, IoResult};
use crate::stl::platform::Platform;
use crate::stl::runtime::{BufferOf, Core, Cx, Env, Job, Layout, Runtime};
use crate::stl::sched::{BUSY_SHARE, IDLE_SHARE};

/// Whether cleaning would start if the volume were found idle.
pub(crate) fn awaits_idleness<P: Platform>(env: &Env<P>, layout: &dyn Layout<P>) -> bool {
    !env.is_idle() && !env.cleaner.is_resting() && layout.is_short(IDLE_SHARE)
}

/// What the cleaner does next.
enum Turn {
    Close(HomeId),
    Needed(Job),
    Idle,
    /// A drain has just ended.
    Nothing,
}

/// The cleaner's next turn. In its last, it may have `closed` a front.
fn next_turn<P: Platform>(
    core: &mut Core<P>,
    layout: &mut dyn Layout<P>,
    closed: bool,
) -> Option<Turn> {
    if !closed || core.env.cleaner.is_resting() || !layout.is_short(BUSY_SHARE) {
        if let Some(home) = front_to_close(core) {
            return Some(Turn::Close(home));
        }
    }
    let env = &mut core.env;
    if let Some(from) = env.cleaner.drain_cursor() {
        let found = [
            layout.next_cached_home(from),
            core.homes.fronts().next(from),
        ];
        let home = found.into_iter().flatten().min();
        env.cleaner.advance_drain(home, &mut env.sleepers);
        return Some(home.map_or(Turn::Nothing, |home| Turn::Needed(Job::Drain(home))));
    }
    let share = if env.is_idle() {
        IDLE_SHARE
    } else {
        BUSY_SHARE
    };
    // Room beyond what a busy volume needs comes out of the budget, unless a writer is held up.
    let held_up = env.sleepers.is_any_worker_busy() && env.idle.found_writers_busy();
    let budgeted = env.idle.budget().is_some() && !held_up;
    let needed = if budgeted { BUSY_SHARE } else { share };
    if !env.cleaner.is_resting() && layout.is_short(needed) {
        return Some(Turn::Needed(Job::MakeRoom { share }));
    }
    env.idle.is_due(env.requests()).then_some(Turn::Idle)
}

pub(crate) async fn run_cleaner<R: Runtime>(cx: &Cx<'_, R>) {
    let mut closed = false;
    while let Ok(turn) = cx
        .try_wait(|core, layout| next_turn(core, layout, closed))
        .await
    {
        closed = matches!(turn, Turn::Close(_));
        let job = match turn {
            Turn::Close(home) => Some(Job::Drain(home)),
            Turn::Needed(job) => Some(job),
            Turn::Idle => idle::begin(cx),
            Turn::Nothing => None,
        };
        let Some(job) = job else {
            continue;
        };
        if let Ok(mut buffer) = borrow_buffer(cx).await {
            R::clean(cx, job, &mut buffer).await;
            return_buffer(cx, buffer);
        }
        if matches!(turn, Turn::Idle) {
            idle::end(cx, job);
        }
    }
}

/// Waits for the cleaning buffer.
pub(crate) async fn borrow_buffer<R: Runtime>(cx: &Cx<'_, R>) -> IoResult<BufferOf<R>> {
    cx.try_wait(|core, _| core.cleaning_buffer.borrow()).await
}

pub(crate) fn return_buffer<R: Runtime>(cx: &Cx<'_, R>, buffer: BufferOf<R>) {
    cx.hand_over(buffer, |core, buffer| {
        core.cleaning_buffer
            .give_back(buffer, &mut core.env.sleepers)
    });
}

/// Has every home with cached data or a front cleaned once, and waits until that is durable.
pub(crate) async fn drain<R: Runtime>(cx: &Cx<'_, R>) -> Result<(), DrainError> {
    cx.with(|Core { env, .. }, _| env.cleaner.begin_drain(env.is_running(), &mut env.sleepers))?;
    let ended =
        cx.try_wait(|Core { env, .. }, _| Some((env.cleaner.drain_outcome()?, env.want_commit())));
    let (drained, transaction) = ended.await.map_err(|_| DrainError::Io)?;
    drained?;
    cx.await_commit(transaction)
        .await
        .map_err(|_| DrainError::Io)
}
