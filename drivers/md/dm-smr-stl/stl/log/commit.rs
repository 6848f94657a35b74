// SPDX-License-Identifier: GPL-2.0

//! The committer: serves flushes, and writes transactions.
//!
//! A map changes only after the data that it points to has been written. So the order is: encode
//! the maps; flush, which makes that data durable; write the transaction's last block; flush again.
//! Only then is what the transaction freed released for reuse.
//!
//! The maps are frozen while they are encoded. A layout may write most of a checkpoint *ahead* of that.
//! What changes meanwhile is written again further on, where it replaces the earlier record.

use super::Position;
use crate::stl::format::block::{self, Epoch, Label, Mark};
use crate::stl::format::codec::Writer;
use crate::stl::format::BLOCK;
use crate::stl::layout::Layout;
use crate::stl::platform::{Buffer, Data, IoError, IoResult, Platform, Queue, Request};
use crate::stl::state::State;
use crate::stl::status::Failure;
use crate::stl::task::Cx;
use crate::stl::units::{HomeId, Id, Sectors};

enum Job {
    Nothing,
    Flush,
    Commit,
    Stop,
}

impl<P: Platform, L: Layout<P>> State<P, L> {
    /// The next thing to do, and the requests that it completes.
    fn next_commit_job(&mut self) -> Option<(Job, P::Queue)> {
        let core = &mut self.core;
        let ledger = &core.ledger;
        let wanted = !ledger.is_durable(ledger.wanted) && core.can_commit();
        let job = if wanted {
            Job::Commit
        } else if core.flushes.is_empty() {
            (core.stopping() && core.tasks_left == 1).then_some(Job::Stop)?
        } else if !core.can_commit() {
            Job::Nothing
        } else if !ledger.dirty || (!ledger.needs_commit && self.layout.promise(core)) {
            Job::Flush
        } else {
            Job::Commit
        };
        Some((job, core::mem::take(&mut core.flushes)))
    }

    /// Whether the next transaction would pass the end of the journal.
    fn is_log_full(&self) -> bool {
        let (core, plan) = (&self.core, &self.core.plan);
        let blocks = plan.transaction_blocks(core.homes.changed(), self.layout.changed_blocks());
        // The last block of a half is kept for the mark that supersedes it.
        core.ledger.position.index.saturating_add(blocks) >= plan.journal_end()
    }

    /// Freezes the maps. Returns whether the transaction must be a checkpoint.
    fn begin_commit(&mut self, forced: bool) -> bool {
        let checkpoint = forced || self.is_log_full();
        let core = &mut self.core;
        let ledger = &mut core.ledger;
        ledger.open = ledger.open.wrapping_add(1);
        (ledger.dirty, ledger.needs_commit, ledger.frozen) = (false, false, true);
        core.zones.begin_commit();
        core.segments.begin_commit();
        self.layout.begin_commit(checkpoint);
        checkpoint
    }
}

impl Position {
    fn label(&self, first: u32, mark: Mark) -> Label {
        Label {
            uuid: self.uuid,
            epoch: self.epoch,
            index: self.index,
            first,
            mark,
        }
    }
}

impl<P: Platform, L: Layout<P>> Cx<'_, P, L> {
    pub(crate) async fn run_committer(self, writable: bool) {
        let Some(mut scratch) = self.with(|s| s.core.scratch.take()) else {
            return;
        };
        let buffer = &mut scratch.buffer;
        loop {
            let (job, mut requests) = self.wait(State::next_commit_job).await;
            let result = match job {
                Job::Stop => break,
                _ if !writable => Ok(()),
                Job::Nothing => Err(IoError),
                Job::Flush => self.flush().await,
                Job::Commit => self.commit(buffer, false, Mark::Commit).await,
            };
            while let Some(request) = requests.pop() {
                request.complete(result);
            }
        }
        if writable && self.with(|s| s.core.can_commit()) {
            // A failure has been reported, and the next start recovers as from a crash.
            let _ = self.commit(buffer, false, Mark::Stop).await;
        }
        self.with(|s| s.core.scratch = Some(scratch));
    }

    /// Makes the maps durable as they are now. If that fails, so does the volume.
    pub(crate) async fn commit(
        self,
        buffer: &mut P::Buffer,
        checkpoint: bool,
        end: Mark,
    ) -> IoResult {
        let old = self.with(|s| s.core.ledger.position);
        let mut position = old;
        let ahead = !checkpoint && self.with(|s| s.is_log_full() && s.layout.begin_ahead());
        if ahead {
            position = self.begin_epoch(old).await?;
            self.write_ahead(buffer, &mut position).await?;
        }
        let checkpoint = self.with(|s| s.begin_commit(checkpoint || ahead));
        if checkpoint {
            self.for_each(self.plan().homes as usize, |s, home| {
                s.core.homes.include(HomeId::from_index(home));
            });
        }
        if checkpoint && !ahead {
            position = self.begin_epoch(old).await?;
        }
        let first = if checkpoint { 0 } else { old.index };
        self.write_transaction(buffer, &mut position, first, end)
            .await?;
        self.flush().await?;
        if checkpoint && old.epoch.generation > 0 {
            self.supersede(buffer, old).await?;
        }
        self.with(|s| {
            let core = &mut s.core;
            core.ledger.position = position;
            core.ledger.durable = core.ledger.open.wrapping_sub(1);
            core.counters.commits += 1;
            core.counters.checkpoints += u64::from(checkpoint);
            core.zones.committed();
            core.segments.committed();
        });
        L::committed(self);
        self.update(|_| ());
        Ok(())
    }

    async fn begin_epoch(self, old: Position) -> IoResult<Position> {
        let epoch = Epoch {
            generation: old.epoch.generation.saturating_add(1),
            nonce: self.platform().random(),
        };
        self.or_fail(self.begin_half(epoch.generation).await)?;
        Ok(Position {
            epoch,
            index: 0,
            ..old
        })
    }

    /// Fills the buffer with blocks of the transaction that starts at `first`. Returns whether `encode`
    /// has come to its end, in a block that is then marked so.
    fn fill(
        self,
        buffer: &mut P::Buffer,
        position: &mut Position,
        (first, end): (u32, Mark),
        mut encode: impl FnMut(&mut State<P, L>, &mut Writer<'_>) -> bool,
    ) -> bool {
        buffer.head().chunks_exact_mut(BLOCK.size()).any(|block| {
            let mut out = block::begin(block);
            let done = self.with(|s| encode(s, &mut out));
            let mark = if done { end } else { Mark::More };
            position.label(first, mark).seal(block);
            position.index = position.index.saturating_add(1);
            done
        })
    }

    async fn write_ahead(self, buffer: &mut P::Buffer, position: &mut Position) -> IoResult {
        let mut done = false;
        while !done {
            let start = *position;
            done = self.fill(buffer, position, (0, Mark::More), |s, out| {
                s.layout.encode_ahead(out)
            });
            self.write_blocks(buffer, start, position.index, false)
                .await?;
        }
        Ok(())
    }

    async fn write_transaction(
        self,
        buffer: &mut P::Buffer,
        position: &mut Position,
        first: u32,
        end: Mark,
    ) -> IoResult {
        let mut cursor = HomeId(0);
        let mut done = false;
        while !done {
            let start = *position;
            done = self.fill(buffer, position, (first, end), |s, out| {
                s.core.homes.encode(&mut cursor, out) && s.layout.encode(out)
            });
            if done {
                self.update(|s| s.core.ledger.frozen = false);
                self.flush().await?;
            }
            // Zones cannot be patched, so one mirror has a whole checkpoint before the other can.
            let in_turn = done && first == 0 && self.plan().is_log_zoned();
            self.write_blocks(buffer, start, position.index, in_turn)
                .await?;
        }
        Ok(())
    }

    /// Marks the old half, so that it cannot pass for the newest if the other is destroyed.
    async fn supersede(self, buffer: &mut P::Buffer, old: Position) -> IoResult {
        if self.plan().is_log_zoned() {
            for mirror in self.plan().mirrors {
                self.or_fail(self.empty_half(mirror, old.epoch.generation).await)?;
            }
            return Ok(());
        }
        let block = buffer.head().get_mut(..BLOCK.size()).unwrap_or_default();
        block.fill(0);
        old.label(old.index, Mark::Superseded).seal(block);
        self.write_blocks(buffer, old, old.index.saturating_add(1), false)
            .await
    }

    /// Writes the start of the buffer to both mirrors, as the blocks from `start` up to `end`.
    async fn write_blocks(
        self,
        buffer: &P::Buffer,
        start: Position,
        end: u32,
        in_turn: bool,
    ) -> IoResult {
        let ([first, second], data) = (self.plan().mirrors, Data::Buffer(buffer, Sectors::ZERO));
        self.or_fail(self.write_mirror(first, start, end, data).await)?;
        if in_turn {
            self.flush().await?;
        }
        self.or_fail(self.write_mirror(second, start, end, data).await)
    }

    fn or_fail(self, result: IoResult) -> IoResult {
        result.inspect_err(|_| self.fail(Failure::Log))
    }
}
