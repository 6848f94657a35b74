// SPDX-License-Identifier: GPL-2.0

//! The committer: the task that serves flushes, and decides when they need a transaction.

use super::commit::commit;
use crate::stl::base::IoError;
use crate::stl::format::block::Mark;
use crate::stl::io;
use crate::stl::platform::{Platform, Queue, Request};
use crate::stl::runtime::{Core, Cx, Layout, Runtime};

/// What the committer does next.
enum Duty {
    /// Fail the flushes, since nothing can be made durable any more.
    Refuse,
    Flush,
    Commit,
    Stop,
}

/// The next duty, and the requests that it completes.
fn next_duty<P: Platform>(
    core: &mut Core<P>,
    layout: &mut dyn Layout<P>,
) -> Option<(Duty, P::Queue)> {
    let (env, commits) = (&core.env, &core.env.commits);
    let duty = if commits.is_wanted() && env.can_commit() {
        Duty::Commit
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
        let (duty, mut requests) = cx.wait(next_duty).await;
        let result = match duty {
            Duty::Stop => break,
            _ if !writable => Ok(()),
            Duty::Refuse => Err(IoError),
            Duty::Flush => {
                (io::flush(cx).await).inspect(|()| cx.with(|_, layout| layout.flushed()))
            }
            Duty::Commit => commit(cx, buffer, false, Mark::Commit).await,
        };
        while let Some(request) = requests.pop() {
            request.complete(result);
        }
    }
    if writable && cx.with(|core, _| core.env.can_commit()) {
        // A failure has been reported, and the next start recovers as from a crash.
        let _ = commit(cx, buffer, false, Mark::Stop).await;
    }
    cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
}
