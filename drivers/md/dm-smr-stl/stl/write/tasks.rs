// SPDX-License-Identifier: GPL-2.0

//! The two small tasks beside the workers: the reader and the sorter.

use super::gather;
use crate::stl::platform::{Platform, Queue, Request};
use crate::stl::runtime::{Core, Cx, Runtime};
use core::future::poll_fn;
use core::task::Poll;

/// The sorter counts the wait of a parked write in ticks of this length.
const SORTER_TICK_MS: u64 = 5;

fn take_read<P: Platform>(core: &mut Core<P>) -> Poll<Option<P::Request>> {
    core.reader_runs = !core.env.is_stopping();
    match core.reads.pop() {
        None if core.reader_runs => Poll::Pending,
        next => Poll::Ready(next),
    }
}

/// Serves the reads that a layout defers. They have their own task, since every worker may be
/// waiting for room.
pub(crate) async fn run_reader<R: Runtime>(cx: &Cx<'_, R>) {
    while let Some(mut request) = poll_fn(|_| cx.with(|core, _| take_read(core))).await {
        let result = if cx.plan().rewrites_units() {
            gather::serve_read(cx, &mut request).await
        } else {
            R::serve_read(cx, &mut request).await
        };
        request.complete(result);
    }
}

/// Ready with true when a write is parked, and with false when the sorter is to end.
fn has_parked<P: Platform>(Core { intake, env, .. }: &mut Core<P>) -> Poll<bool> {
    match intake.has_parked() {
        false if env.is_stopping() => Poll::Ready(false),
        false => Poll::Pending,
        true if env.is_halted() => {
            intake.give_up(&mut env.sleepers);
            Poll::Pending
        }
        true => Poll::Ready(true),
    }
}

/// Ends the wait of writes that came ahead of their stream.
pub(crate) async fn run_sorter<R: Runtime>(cx: &Cx<'_, R>) {
    while poll_fn(|_| cx.with(|core, _| has_parked(core))).await {
        cx.sleep(SORTER_TICK_MS).await;
        cx.with(|core, _| core.intake.tick(&mut core.env.sleepers));
    }
}
