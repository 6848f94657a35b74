// SPDX-License-Identifier: GPL-2.0

//! The committer: the task that serves flushes, and decides when they need a transaction. It
//! also mends a bad mirror, and scrubs the metadata.

use super::commit::{commit, commit_to_mend};
use super::{scrub, shadow};
use crate::stl::base::IoError;
use crate::stl::format::block::Mark;
use crate::stl::io;
use crate::stl::platform::{Platform, Queue, Request};
use crate::stl::runtime::{Core, Cx, Layout, Runtime, ScrubStage};

/// What the committer does next.
enum Duty {
    /// Fail the flushes, since nothing can be made durable any more.
    Refuse,
    Flush,
    Commit,
    /// Commit with a checkpoint, since a mirror is bad.
    Mend,
    /// Nothing but the next step of a scrub.
    Scrub,
    Stop,
}

/// The next duty, and the requests that it completes. A bad mirror is left alone unless it
/// `may_mend`.
fn next_duty<P: Platform>(
    core: &mut Core<P>,
    layout: &mut dyn Layout<P>,
    may_mend: bool,
) -> Option<(Duty, P::Queue)> {
    let (env, commits) = (&core.env, &core.env.commits);
    let duty = if may_mend && !env.is_halted() && core.findings.mirrors.contains(&false) {
        Duty::Mend
    } else if commits.is_wanted() && env.can_commit() {
        Duty::Commit
    } else if core.flushes.is_empty() && core.scrub_at(ScrubStage::Metadata).is_some() {
        Duty::Scrub
    } else if core.flushes.is_empty() {
        (env.is_stopping() && core.tasks_left() == 1).then_some(Duty::Stop)?
    } else if !env.can_commit() {
        Duty::Refuse
    } else if !commits.is_dirty() || (!commits.needs_commit() && layout.promise(env)) {
        Duty::Flush
    } else {
        Duty::Commit
    };
    Some((duty, core::mem::take(&mut core.flushes)))
}

/// Runs until every other task has ended, and then marks the stop as clean.
pub(crate) async fn run_committer<R: Runtime>(cx: &Cx<'_, R>, writable: bool) {
    let Some(mut scratch) = cx.with(|core, _| core.scratch.take()) else {
        return;
    };
    let buffer = &mut scratch.buffer;
    loop {
        // No alarm is set for this, so a mirror that stays bad keeps no disk from sleeping.
        let now_ms = cx.platform().now_ms();
        let may_mend = writable && cx.with(|core, _| core.redundancy.may_mend(now_ms));
        let duty = cx.wait(|core, layout| next_duty(core, layout, may_mend));
        let (duty, mut requests) = duty.await;
        let result = match duty {
            Duty::Stop => break,
            _ if !writable => Ok(()),
            Duty::Scrub => Ok(()),
            Duty::Mend => commit_to_mend(cx, buffer, Mark::Commit).await,
            Duty::Refuse => Err(IoError),
            Duty::Flush => {
                (io::flush(cx).await).inspect(|()| cx.with(|_, layout| layout.flushed()))
            }
            Duty::Commit => commit(cx, buffer, false, Mark::Commit).await,
        };
        if result.is_err() {
            shadow::save_after_failure(cx, buffer).await;
        }
        while let Some(request) = requests.pop() {
            request.complete(result);
        }
        scrub::step(cx, buffer, writable).await;
    }
    if writable && cx.with(|core, _| core.env.can_commit()) {
        // A failure has been reported, and the next start recovers as from a crash.
        let stopped = commit(cx, buffer, false, Mark::Stop).await;
        if stopped.is_ok() && cx.with(|core, _| core.findings.mirrors.contains(&false)) {
            let _ = commit_to_mend(cx, buffer, Mark::Stop).await;
        }
    }
    if writable {
        shadow::save_after_failure(cx, buffer).await;
    }
    cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
}
