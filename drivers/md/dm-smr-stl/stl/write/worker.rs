// SPDX-License-Identifier: GPL-2.0

//! The workers, which serve writes, discards and write-zeroes.
//!
//! Each takes a request from the intake, and then the writes that have lined up in its backlog.

use super::{append, discard, gather, heal};
use crate::stl::base::{await_in_place, Extent, HostSector, IoError, IoResult, Sectors};
use crate::stl::map::Run;
use crate::stl::platform::{Buffer, Command, Data, Op, Platform, Queue, Request, Task, Wake};
use crate::stl::runtime::{Core, Cx, RequestOf, Runtime};
use crate::stl::sched::Stream;
use core::future::poll_fn;
use core::task::Poll;

/// At most this many requests are put in backlogs in one hold of the lock.
const MAX_LINED_UP: usize = 64;

/// A request, and any stream that it is part of.
type Work<P> = (<P as Platform>::Request, Option<Stream>);

/// The short writes from a backlog that are served along with a request.
struct Joined<P: Platform> {
    requests: P::Queue,
    count: u64,
    /// Holds the request's data, and then theirs.
    buffer: Option<P::Buffer>,
}

/// The sectors that must be written before a request, if that is to go to a write pointer.
fn predecessors<P: Platform>(
    core: &Core<P>,
    Command { op, extent, .. }: Command,
    stream: Option<Stream>,
) -> Extent {
    let (home, offset) = core.env.plan.home_of(extent.start);
    let appends = op == Op::Write && !offset.is_zero() && core.homes.at(home).may_grow_to(offset);
    let behind = match stream {
        Some(_) => Some(offset + Sectors(1)),
        None => appends.then_some(Sectors(1)),
    };
    behind.map_or(Extent::default(), |len| {
        Extent::between(HostSector((extent.start.offset() - len).0), extent.start)
    })
}

/// Takes the next request and claims its multiples of `grain`, in one step, so that claims keep the
/// order of requests. A write that would only wait for another worker's goes to that worker's
/// backlog.
fn take_request<P: Platform>(
    core: &mut Core<P>,
    worker: Task,
    grain: Sectors,
) -> Poll<Option<Work<P>>> {
    for _ in 0..MAX_LINED_UP {
        let Some((request, stream)) = core.intake.pop(&mut core.env.sleepers) else {
            if core.env.is_stopping() {
                return Poll::Ready(None);
            }
            core.env.sleepers.set_idle(worker);
            return Poll::Pending;
        };
        let command = request.command();
        let follows = predecessors(core, command, stream);
        if command.op == Op::Write {
            core.env.flushes.note_write(command.extent.len);
        }
        let may_line_up = command.op == Op::Write && !follows.is_empty();
        let ahead = may_line_up.then(|| core.claims.lengthen(command.extent, grain));
        if let Some(ahead) = ahead.flatten() {
            core.backlogs.push(ahead, request, stream);
            continue;
        }
        core.env.sleepers.set_busy(worker);
        core.claims.stake(worker, command, grain, follows);
        core.intake
            .assign(worker, Some(request.urgency()), &mut core.env.sleepers);
        return Poll::Ready(Some((request, stream)));
    }
    core.env.sleepers.wake(worker);
    Poll::Pending
}

/// Ends a worker's claim on what it has served, and takes the next write of its backlog.
fn take_follower<P: Platform>(core: &mut Core<P>, worker: Task, grain: Sectors) -> Option<Work<P>> {
    let (next, sleepers) = (core.backlogs.pop(worker), &mut core.env.sleepers);
    match &next {
        Some((request, _)) => {
            core.claims
                .advance(worker, request.command().extent, grain, sleepers)
        }
        None => core.claims.release(worker, sleepers),
    }
    let urgency = next.as_ref().map(|(request, _)| request.urgency());
    core.intake.assign(worker, urgency, sleepers);
    next
}

pub(crate) async fn run_worker<R: Runtime>(cx: &Cx<'_, R>) {
    let (plan, task) = (cx.plan(), cx.task());
    let whole_units = cx.runtime().write_rules().whole_units;
    let grain = if whole_units {
        plan.params.unit
    } else {
        plan.shape.block
    };
    loop {
        let mut next = poll_fn(|_| cx.with(|core, _| take_request(core, task, grain))).await;
        if next.is_none() {
            return;
        }
        while let Some((request, stream)) = next {
            let mut joined = Joined::<R::P> {
                requests: Default::default(),
                count: 0,
                buffer: None,
            };
            let result = serve(cx, &request, &mut joined, stream).await;
            next = cx.with(|core, _| {
                if let Some(buffer) = joined.buffer.take() {
                    core.backlogs.return_buffer(buffer);
                }
                take_follower(core, task, grain)
            });
            complete(cx, request, result);
            while let Some(request) = joined.requests.pop() {
                complete(cx, request, result);
            }
            if next.is_some() {
                // Whoever waits for this home's write pointer is polled in the next round, perhaps
                // after this task. Two pauses let it go first.
                cx.pause().await;
                cx.pause().await;
            }
        }
    }
}

fn complete<R: Runtime>(cx: &Cx<'_, R>, request: RequestOf<R>, result: IoResult) {
    if result.is_ok() && request.command().fua {
        cx.hand_over(request, Core::queue_flush);
    } else {
        request.complete(result);
    }
}

/// Takes from the backlog the short writes that follow a request. Returns the extent of all.
#[inline(never)]
fn join<R: Runtime>(cx: &Cx<'_, R>, request: &RequestOf<R>, joined: &mut Joined<R::P>) -> Extent {
    let mut extent = request.command().extent;
    joined.buffer = cx.with(|core, _| core.backlogs.lend_buffer(cx.task(), extent.len));
    let Some(buffer) = &mut joined.buffer else {
        return extent;
    };
    buffer.copy(Sectors::ZERO, request, Sectors::ZERO, extent.len);
    while let Some(next) = cx.with(|core, _| core.backlogs.pop_to_join(cx.task(), extent.len)) {
        let len = next.command().extent.len;
        buffer.copy(extent.len, &next, Sectors::ZERO, len);
        (extent.len, joined.count) = (extent.len + len, joined.count.saturating_add(1));
        joined.requests.push(next);
    }
    extent
}

/// Serves a request, along with any short writes from the backlog, which it puts in `joined`.
async fn serve<R: Runtime>(
    cx: &Cx<'_, R>,
    request: &RequestOf<R>,
    joined: &mut Joined<R::P>,
    stream: Option<Stream>,
) -> IoResult {
    cx.try_wait(|core, _| core.claims.granted(cx.task()).then_some(()))
        .await?;
    let (op, extent) = (request.command().op, join(cx, request, joined));
    let data = match &joined.buffer {
        Some(buffer) => Data::Buffer(buffer, Sectors::ZERO),
        None => Data::Request(request, Sectors::ZERO),
    };
    if op != Op::Write && cx.plan().rewrites_units() {
        await_in_place!(gather::make_way(cx, extent))?;
    }
    let mut substitutions = cx.with(|core, _| {
        if op != Op::Discard {
            core.discarded.remove(extent);
        }
        core.env.lost.substitutions()
    });
    let mut hit = true;
    let mut rest = extent;
    while !rest.is_empty() {
        let part = rest.within(cx.plan().home_size());
        // What stands in for a lost sector may be anything, so a discard first writes zeros there.
        let zeroed = (op == Op::Discard).then(|| cx.with(|core, _| core.env.lost.first_in(part)));
        let (step, part) = match zeroed.flatten() {
            Some(lost) => (Op::WriteZeroes, lost),
            None => (op, part),
        };
        match step {
            Op::Write => {
                let data = data.skip(part.start - extent.start);
                hit &= write_part(cx, part, data, stream).await?;
            }
            Op::Discard => discard::discard(cx, part).await?,
            Op::WriteZeroes => discard::write_zeroes(cx, part, stream).await?,
            Op::Read | Op::Flush => return Err(IoError),
        }
        let ((home, _), now_ms) = (cx.plan().home_of(part.start), cx.platform().now_ms());
        let heals = cx.with(|core, _| {
            core.note_replaced(part);
            core.heat.note_write(home, now_ms);
            step != Op::Discard && core.env.lost.first_in(part).is_some()
        });
        if (heals && !heal::heal(cx, part, &mut substitutions).await?) || step != op {
            continue;
        }
        rest = rest.after(part.len);
        if !rest.is_empty() {
            cx.pause().await;
        }
    }
    if op == Op::Write {
        let count = joined.count.saturating_add(1);
        cx.with(|core, _| {
            let counters = &mut core.env.counters;
            counters.writes += count;
            counters.write_hits += if hit { count } else { 0 };
            counters.host_written += extent.len;
        });
    }
    Ok(())
}

/// Writes an extent within one home. Returns whether it was all in the cache already.
async fn write_part<R: Runtime>(
    cx: &Cx<'_, R>,
    mut extent: Extent,
    mut data: Data<'_, R::P>,
    mut stream: Option<Stream>,
) -> IoResult<bool> {
    let mut hit = true;
    while !extent.is_empty() {
        let mut run = Run::uncached(Sectors::ZERO);
        if cx.runtime().write_rules().appends {
            run.len = append::append(cx, extent, data, &mut stream).await?.len;
        }
        let part = extent.within(cx.plan().params.unit);
        if cx.plan().rewrites_units() && await_in_place!(gather::gather(cx, part, data))? {
            run.len = part.len;
        }
        if run.len.is_zero() {
            run = R::store(cx, &extent, &data).await?;
        }
        hit &= run.cached;
        extent = extent.after(run.len);
        data = data.skip(run.len);
    }
    Ok(hit)
}
