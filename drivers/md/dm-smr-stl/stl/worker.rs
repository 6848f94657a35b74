// SPDX-License-Identifier: GPL-2.0

//! The workers, which serve the requests that the fast path defers, one each at a time.
//!
//! Reads have a task of their own, since every worker may be waiting for room.

use super::layout::Layout;
use super::platform::{Command, Data, IoError, IoResult, Op, Platform, Queue, Request};
use super::runs::Stream;
use super::state::Core;
use super::task::{Cx, Task};
use super::units::{Extent, HostSector, Sectors};
use core::future::poll_fn;
use core::task::Poll;

impl<P: Platform> Core<P> {
    /// Takes the oldest request and stakes its claim, in one step, so that claims keep its order.
    fn take_request(
        &mut self,
        worker: Task,
        whole_units: bool,
    ) -> Poll<Option<(P::Request, Option<Stream>)>> {
        let Some((request, stream)) = self.intake.pop(&mut self.sleepers) else {
            if self.stopping() {
                return Poll::Ready(None);
            }
            self.sleepers.rest(worker);
            return Poll::Pending;
        };
        self.sleepers.rise(worker);
        let Command { op, extent, .. } = request.command();
        let (home, offset) = self.plan.home_of(extent.start);
        let appends =
            op == Op::Write && !offset.is_zero() && self.homes.at(home).may_grow_to(offset);
        let behind = match stream {
            Some(_) => Some(offset + Sectors(1)),
            None => appends.then_some(Sectors(1)),
        };
        let follows = behind.map_or(Extent::default(), |len| {
            Extent::between(HostSector((extent.start.offset() - len).0), extent.start)
        });
        let grain = if whole_units {
            self.plan.params.unit
        } else {
            self.plan.shape.block
        };
        self.claims.stake(worker, extent, grain, follows);
        Poll::Ready(Some((request, stream)))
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
        while let Some((request, stream)) =
            poll_fn(|_| self.with(|s| s.core.take_request(self.task, L::WHOLE_UNITS))).await
        {
            let result = self.serve(&request, stream).await;
            self.update(|s| s.core.claims.release(self.task));
            if result.is_ok() && request.command().fua {
                self.with(|s| s.core.queue_flush(request));
            } else {
                request.complete(result);
            }
        }
    }

    pub(super) async fn run_reader(self) {
        while let Some(mut request) = poll_fn(|_| self.with(|s| s.core.take_read())).await {
            let result = L::serve_read(self, &mut request).await;
            request.complete(result);
        }
    }

    async fn serve(self, request: &P::Request, stream: Option<Stream>) -> IoResult {
        let Command { op, extent, .. } = request.command();
        self.try_wait(|s| s.core.claims.granted(self.task).then_some(()))
            .await?;
        if op != Op::Discard {
            self.with(|s| s.core.discarded.remove(extent));
        }
        let mut hit = true;
        let mut rest = extent;
        while !rest.is_empty() {
            let part = rest.within(self.plan().home_size());
            match op {
                Op::Write => {
                    let data = Data::Request(request, part.start - extent.start);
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
            self.with(|s| {
                let counters = &mut s.core.counters;
                counters.writes += 1;
                counters.write_hits += u64::from(hit);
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
