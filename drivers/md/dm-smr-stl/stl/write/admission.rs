// SPDX-License-Identifier: GPL-2.0

//! Has a writer wait for room in the cache, and for its share of it.

use crate::stl::base::{IoError, IoResult};
use crate::stl::platform::{Platform, Urgency};
use crate::stl::runtime::{Cx, Env, Layout, LayoutCx, Runtime, Usage};
use crate::stl::sched::Ticket;

/// Waits until pacing admits this task, and then until `take` gets room and says what that costs.
///
/// Fails rather than waits if the cache is full of data that cannot be cleaned.
pub(crate) async fn admit<R: Runtime, L: Layout<R::P>, T>(
    cx: &LayoutCx<'_, R, L>,
    mut take: impl FnMut(&mut L, &mut Env<R::P>) -> Option<(T, u64)>,
) -> IoResult<T> {
    let (urgency, ticket, stalls) = join_queue(cx);
    let admitted = cx.try_wait(|layout, env| {
        env.pacing.admits(urgency, ticket).then_some(())?;
        let taken = take(layout, env);
        if taken.is_none() && seek_room(env, layout.usage(), stalls) {
            return None;
        }
        let cost = taken.as_ref().map_or(0, |&(_, cost)| cost);
        env.pacing.charge(urgency, cost, &mut env.sleepers);
        Some(taken.map(|(taken, _)| taken).ok_or(IoError))
    });
    admitted.await?
}

/// Returns the task's urgency, its ticket, and how often the cleaner has stalled so far.
fn join_queue<R: Runtime>(cx: &Cx<'_, R>) -> (Urgency, Ticket, u64) {
    cx.with(|core, _| {
        let urgency = core.intake.urgency_of(cx.task());
        (
            urgency,
            core.env.pacing.ask(urgency),
            core.env.cleaner.stalls(),
        )
    })
}

/// Sets going whatever will free a slot. False if the cleaner has given up since `stalls`.
fn seek_room<P: Platform>(env: &mut Env<P>, usage: Usage, stalls: u64) -> bool {
    if usage.free == 0 && usage.releasing > 0 {
        env.want_commit();
    }
    usage.room() > 0 || env.demand_cleaning(stalls)
}

/// Waits until the layout `has_room`, without pacing. Fails if the cleaner gives up first.
pub(crate) async fn await_room<R: Runtime, L: Send>(
    cx: &LayoutCx<'_, R, L>,
    mut has_room: impl FnMut(&mut L) -> bool,
) -> IoResult {
    let stalls = cx.with(|_, env| env.cleaner.stalls());
    let outcome = cx.try_wait(|layout, env| match has_room(layout) {
        true => Some(Ok(())),
        false => (!env.demand_cleaning(stalls)).then_some(Err(IoError)),
    });
    outcome.await?
}
