// SPDX-License-Identifier: GPL-2.0

//! The workers, which serve the requests that the fast path defers.
//!
//! Each takes one from the intake, and then any writes that have lined up behind it: see
//! [`super::backlog`]. Reads have a task of their own, since every worker may be waiting for room.

use super::layout::Layout;
use super::platform::{Buffer, Command, Data, IoError, IoResult, Op, Platform, Queue, Request};
use super::runs::Stream;
use super::state::Core;
use super::task::{Cx, Task};
use super::units::{Extent, HostSector, Sectors};
use core::future::poll_fn;
use core::task::Poll;

/// So many requests are put in backlogs in one hold of the lock.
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

impl<P: Platform> Core<P> {
    /// What must be written before a request, if that is to go to a write pointer.
    fn predecessors(&self, Command { op, extent, .. }: Command, stream: Option<Stream>) -> Extent {
        let (home, offset) = self.plan.home_of(extent.start);
        let appends =
            op == Op::Write && !offset.is_zero() && self.homes.at(home).may_grow_to(offset);
        let behind = match stream {
            Some(_) => Some(offset + Sectors(1)),
            None => appends.then_some(Sectors(1)),
        };
        behind.map_or(Extent::default(), |len| {
            Extent::between(HostSector((extent.start.offset() - len).0), extent.start)
        })
    }

    /// Takes the next request and stakes its claim, in one step, so that claims keep its order.
    /// A write that would only wait for another worker's goes to that worker's backlog.
    fn take_request(&mut self, worker: Task, grain: Sectors) -> Poll<Option<Work<P>>> {
        for _ in 0..MAX_LINED_UP {
            let Some((request, stream)) = self.intake.pop(&mut self.sleepers) else {
                if self.stopping() {
                    return Poll::Ready(None);
                }
                self.sleepers.rest(worker);
                return Poll::Pending;
            };
            let command = request.command();
            let follows = self.predecessors(command, stream);
            let ahead = (!follows.is_empty()).then(|| self.claims.lengthen(command.extent, grain));
            if let Some(ahead) = ahead.flatten() {
                self.backlogs.push(ahead, request, stream);
                continue;
            }
            self.sleepers.rise(worker);
            self.claims.stake(worker, command, grain, follows);
            self.intake.queue.assign(worker, Some(request.urgency()));
            if self.intake.queue.has_buffered() {
                self.sleepers.wake_one_worker();
            }
            return Poll::Ready(Some((request, stream)));
        }
        self.sleepers.wake(worker);
        Poll::Pending
    }

    /// Ends a worker's claim on what it has served, and takes the next write of its backlog.
    fn take_follower(&mut self, worker: Task, grain: Sectors) -> Option<Work<P>> {
        let next = self.backlogs.pop(worker);
        match &next {
            Some((request, _)) => self.claims.advance(worker, request.command().extent, grain),
            None => self.claims.release(worker),
        }
        let urgency = next.as_ref().map(|(request, _)| request.urgency());
        self.intake.queue.assign(worker, urgency);
        if next.is_some() && self.intake.queue.has_buffered() {
            self.sleepers.wake_one_worker();
        }
        next
    }

    pub(super) fn queue_read(&mut self, request: P::Request) {
        self.reads.push(request);
        self.sleepers.wake(Task::READER);
    }

    fn take_read(&mut self) -> Poll<Option<P::Request>> {
        self.reader_runs = !self.stopping();
        match self.reads.pop() {
            None if self.reader_runs => Poll::Pending,
            next => Poll::Ready(next),
        }
    }

    /// Queues a request to be completed once all that has completed so far is durable.
    pub(super) fn queue_flush(&mut self, request: P::Request) {
        self.flushes.push(request);
        self.intake.runs.note_flush();
        self.sleepers.wake(Task::COMMITTER);
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(super) async fn run_worker(self) {
        let grain = if L::WHOLE_UNITS {
            self.plan().params.unit
        } else {
            self.plan().shape.block
        };
        loop {
            let mut next = poll_fn(|_| self.with(|s| s.core.take_request(self.task, grain))).await;
            if next.is_none() {
                return;
            }
            while let Some((request, stream)) = next {
                let mut joined = Joined {
                    requests: P::Queue::default(),
                    count: 0,
                    buffer: None,
                };
                let result = self.serve(&request, &mut joined, stream).await;
                next = self.update(|s| {
                    if let Some(buffer) = joined.buffer.take() {
                        s.core.backlogs.return_buffer(buffer);
                    }
                    s.core.take_follower(self.task, grain)
                });
                self.complete(request, result);
                while let Some(request) = joined.requests.pop() {
                    self.complete(request, result);
                }
                if next.is_some() {
                    // Whoever waits for this home's write pointer is polled in the next round,
                    // perhaps after this task.
                    self.pause().await;
                    self.pause().await;
                }
            }
        }
    }

    fn complete(self, request: P::Request, result: IoResult) {
        if result.is_ok() && request.command().fua {
            self.with(|s| s.core.queue_flush(request));
        } else {
            request.complete(result);
        }
    }

    pub(super) async fn run_reader(self) {
        while let Some(mut request) = poll_fn(|_| self.with(|s| s.core.take_read())).await {
            let result = L::serve_read(self, &mut request).await;
            request.complete(result);
        }
    }

    /// Takes from the backlog the short writes that follow a request. Returns the extent of all.
    #[inline(never)]
    fn join(self, request: &P::Request, joined: &mut Joined<P>) -> Extent {
        let mut extent = request.command().extent;
        joined.buffer = self.with(|s| s.core.backlogs.lend_buffer(self.task, extent.len));
        let Some(buffer) = &mut joined.buffer else {
            return extent;
        };
        buffer.copy(Sectors::ZERO, request, Sectors::ZERO, extent.len);
        while let Some(next) = self.with(|s| s.core.backlogs.pop_to_join(self.task, extent.len)) {
            let len = next.command().extent.len;
            buffer.copy(extent.len, &next, Sectors::ZERO, len);
            (extent.len, joined.count) = (extent.len + len, joined.count.saturating_add(1));
            joined.requests.push(next);
        }
        extent
    }

    /// Serves a request, along with any short writes from the backlog, which it puts in `joined`.
    async fn serve(
        self,
        request: &P::Request,
        joined: &mut Joined<P>,
        stream: Option<Stream>,
    ) -> IoResult {
        self.try_wait(|s| s.core.claims.granted(self.task).then_some(()))
            .await?;
        let (op, extent) = (request.command().op, self.join(request, joined));
        let data = match &joined.buffer {
            Some(buffer) => Data::Buffer(buffer, Sectors::ZERO),
            None => Data::Request(request, Sectors::ZERO),
        };
        if op != Op::Discard {
            self.with(|s| s.core.discarded.remove(extent));
        }
        let mut hit = true;
        let mut rest = extent;
        while !rest.is_empty() {
            let part = rest.within(self.plan().home_size());
            match op {
                Op::Write => {
                    let data = data.skip(part.start - extent.start);
                    hit &= self.write_part(part, data, stream).await?;
                }
                Op::Discard => self.discard(part).await?,
                Op::WriteZeroes => self.write_zeroes(part).await?,
                Op::Read | Op::Flush => return Err(IoError),
            }
            self.with(|s| s.core.note_replaced(part));
            rest = rest.after(part.len);
            if !rest.is_empty() {
                self.pause().await;
            }
        }
        if op == Op::Write {
            let count = joined.count.saturating_add(1);
            self.with(|s| {
                let counters = &mut s.core.counters;
                counters.writes += count;
                counters.write_hits += if hit { count } else { 0 };
                counters.host_written += extent.len;
            });
        }
        Ok(())
    }

    /// Writes an extent within one home. Returns whether it was all in the cache already.
    async fn write_part(
        self,
        mut extent: Extent,
        mut data: Data<'_, P>,
        mut stream: Option<Stream>,
    ) -> IoResult<bool> {
        let mut hit = true;
        while !extent.is_empty() {
            let mut len = L::bypass(self, extent, data, &mut stream).await?;
            if len.is_zero() {
                let stored = L::store(self, extent, data).await?;
                hit &= stored.cached;
                len = stored.len;
            } else {
                hit = false;
            }
            extent = extent.after(len);
            data = data.skip(len);
        }
        Ok(hit)
    }
}
