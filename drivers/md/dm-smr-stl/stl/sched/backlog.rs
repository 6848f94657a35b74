// SPDX-License-Identifier: GPL-2.0

//! The writes that wait behind a worker's own, each starting where the last ends.
//!
//! A zone takes one write at a time, so the writes of a stream gain nothing by a worker each. They
//! line up behind one, which leaves the others free while the stream waits. That worker copies
//! short ones into a buffer, and writes them as one.

use super::streams::Stream;
use crate::stl::base::{NoMemory, Sectors, Table};
use crate::stl::plan::Plan;
use crate::stl::platform::{Platform, Queue, Request, Task};

/// The longest write that is made of short ones, unless that is more than 1/8 of a home.
const JOINED: Sectors = Sectors::kib(128);
/// So many streams at once can have their writes joined.
const MAX_BUFFERS: u32 = 8;

struct Backlog<P: Platform> {
    first: Option<P::Request>,
    others: P::Queue,
    /// What was known of their stream when the last of them came.
    stream: Option<Stream>,
}

impl<P: Platform> Default for Backlog<P> {
    fn default() -> Self {
        Self {
            first: None,
            others: P::Queue::default(),
            stream: None,
        }
    }
}

pub(crate) struct Backlogs<P: Platform> {
    backlogs: Table<P, usize, Backlog<P>>,
    /// A worker that finds none writes its requests singly.
    buffers: P::Array<Option<P::Buffer>>,
    buffer_size: Sectors,
}

impl<P: Platform> Backlogs<P> {
    pub(crate) fn new(platform: &P, plan: &Plan, streams: u32) -> Result<Self, NoMemory> {
        let buffer_size = JOINED.min(Sectors(plan.home_size().0 / 8));
        let mut buffers = platform.array(streams.min(plan.homes).min(MAX_BUFFERS) as usize)?;
        for entry in buffers.iter_mut() {
            *entry = Some(platform.buffer(Sectors::ZERO, buffer_size)?);
        }
        Ok(Self {
            backlogs: Table::new(platform, Task::COUNT)?,
            buffers,
            buffer_size,
        })
    }

    pub(crate) fn push(&mut self, worker: Task, request: P::Request, stream: Option<Stream>) {
        self.backlogs.edit(worker.index(), |backlog| {
            backlog.stream = stream;
            match backlog.first {
                None => backlog.first = Some(request),
                Some(_) => backlog.others.push(request),
            }
        });
    }

    /// Takes a worker's next write, unless it is longer than `most`.
    fn pop_within(&mut self, worker: Task, most: Sectors) -> Option<P::Request> {
        let backlog = self.backlogs.get_mut(worker.index())?;
        let request = backlog
            .first
            .take_if(|it| it.command().extent.len <= most)?;
        backlog.first = backlog.others.pop();
        Some(request)
    }

    /// Takes a worker's next write, and tells of any stream that it is part of.
    pub(crate) fn pop(&mut self, worker: Task) -> Option<(P::Request, Option<Stream>)> {
        let request = self.pop_within(worker, Sectors(u64::MAX))?;
        Some((request, self.backlogs.get(worker.index())?.stream))
    }

    /// Lends a buffer to a worker whose write of `len` is short, and has a short one behind it.
    pub(crate) fn lend_buffer(&mut self, worker: Task, len: Sectors) -> Option<P::Buffer> {
        let next = self.backlogs.get(worker.index())?.first.as_ref()?;
        let longer = len.max(next.command().extent.len);
        (longer.times(2) < self.buffer_size).then_some(())?;
        self.buffers.iter_mut().find_map(Option::take)
    }

    /// Takes a worker's next write, if it fits a buffer of which `used` sectors are taken.
    pub(crate) fn pop_to_join(&mut self, worker: Task, used: Sectors) -> Option<P::Request> {
        self.pop_within(worker, self.buffer_size - used)
    }

    pub(crate) fn return_buffer(&mut self, buffer: P::Buffer) {
        if let Some(entry) = self.buffers.iter_mut().find(|entry| entry.is_none()) {
            *entry = Some(buffer);
        }
    }

    /// Stops treating a worker's writes as a stream, since copying for it has failed.
    pub(crate) fn discredit(&mut self, worker: Task) {
        self.backlogs.edit(worker.index(), |it| it.stream = None);
    }
}
