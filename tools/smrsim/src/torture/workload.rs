// SPDX-License-Identifier: GPL-2.0

//! Random requests, crowded together so that they collide with each other and with cleaning.

use super::setup::{pick, skewed, MANY_HOMES};
use crate::bench::command;
use fastrand::Rng;
use std::collections::VecDeque;
use stl::plan::Plan;
use stl::platform::{Command, Op};

#[derive(Clone, Copy)]
enum Move {
    Read,
    Write,
    Flush,
    Stream,
    Overwrite,
    Discard,
    Trim,
    Zero,
}

/// Each move, and the weight that it has if it is in the mix at all.
const MOVES: [(Move, u64); 8] = [
    (Move::Read, 24),
    (Move::Write, 64),
    (Move::Flush, 24),
    (Move::Stream, 16),
    (Move::Overwrite, 16),
    (Move::Discard, 8),
    (Move::Trim, 2),
    (Move::Zero, 8),
];

pub(super) struct Workload {
    rng: Rng,
    /// Lengths in sectors.
    capacity: u64,
    home: u64,
    unit: u64,
    block: u64,
    may_crowd: bool,
    mix: Vec<Move>,
    /// The chances in 256 of FUA, and of staying near the last request.
    fua: u8,
    locality: u8,
    last: u64,
    /// Where each stream goes on.
    streams: [u64; 3],
    /// What they have stepped over, and may come back to.
    gaps: Vec<(u64, u64)>,
    planned: VecDeque<Command>,
}

impl Workload {
    pub(super) fn new(plan: &Plan, rng: Rng) -> Self {
        Self {
            rng,
            capacity: plan.capacity().0,
            home: plan.home_size().0,
            unit: plan.params.unit.0,
            block: plan.shape.block.0,
            may_crowd: plan.in_pieces && plan.homes >= MANY_HOMES,
            mix: vec![Move::Write],
            fua: 0,
            locality: 0,
            last: 0,
            streams: [0; 3],
            gaps: Vec::new(),
            planned: VecDeque::new(),
        }
    }

    /// Draws a new mix. Leaving some moves out lets the others reach states that they would undo.
    pub(super) fn remix(&mut self) {
        let rng = &mut self.rng;
        self.mix = vec![Move::Write];
        for (kind, weight) in MOVES {
            if rng.u8(..3) > 0 {
                let count = rng.u64(1..=weight) as usize;
                self.mix.extend(std::iter::repeat_n(kind, count));
            }
        }
        self.fua = pick(rng, &[0, 0, 16, 128]);
        self.locality = pick(rng, &[0, 64, 128, 224]);
        if self.may_crowd && self.rng.bool() {
            self.plan_crowd();
        }
    }

    pub(super) fn next(&mut self) -> Command {
        loop {
            if let Some(command) = self.planned.pop_front() {
                return command;
            }
            match pick(&mut self.rng, &self.mix) {
                Move::Read => self.plan_one(Op::Read),
                Move::Write => self.plan_one(Op::Write),
                Move::Discard => self.plan_one(Op::Discard),
                Move::Zero => self.plan_one(Op::WriteZeroes),
                Move::Flush => self.planned.push_back(command(Op::Flush, 0, 0)),
                Move::Stream => self.plan_stream(),
                Move::Overwrite => self.plan_overwrite(),
                Move::Trim => self.plan_trim(),
            }
        }
    }

    /// Has a write that failed tried again, or its sectors zeroed, or neither.
    pub(super) fn retry(&mut self, failed: Command) {
        if failed.op == Op::Write && self.rng.u8(..4) > 0 {
            let (op, fua) = pick(
                &mut self.rng,
                &[(Op::Write, false), (Op::WriteZeroes, true)],
            );
            self.planned.push_front(Command { op, fua, ..failed });
        }
    }

    fn plan(&mut self, op: Op, start: u64, len: u64) {
        let mut command = command(op, start, len.min(self.capacity - start));
        command.fua = matches!(op, Op::Write | Op::WriteZeroes) && self.rng.u8(..) < self.fua;
        self.last = start;
        self.planned.push_back(command);
    }

    fn address(&mut self) -> u64 {
        let sector = if self.rng.u8(..) < self.locality {
            self.last + self.capacity - self.unit + self.rng.u64(..2 * self.unit)
        } else {
            self.rng.u64(..self.capacity)
        };
        sector % self.capacity / self.block * self.block
    }

    fn length(&mut self, most: u64) -> u64 {
        skewed(&mut self.rng, most / self.block) * self.block
    }

    fn plan_one(&mut self, op: Op) {
        let start = self.address();
        let (unit, home) = (self.unit, self.home);
        let shapes = if matches!(op, Op::Read | Op::Write) {
            0..32
        } else {
            0..8
        };
        let (start, len) = match self.rng.u8(shapes) {
            0 => (start - start % home, home),
            1 => (start, home - start % home),
            2 => (start, self.length(2 * home)),
            3..=5 => (start - start % unit, unit * skewed(&mut self.rng, 3)),
            _ => (start, self.length(2 * unit)),
        };
        self.plan(op, start, len);
    }

    /// Goes on with a stream, or starts it again in a home that has been emptied for it.
    fn plan_stream(&mut self) {
        let stream = self.rng.usize(..self.streams.len());
        let mut at = self.streams[stream];
        if at >= self.capacity || self.rng.u8(..4) == 0 {
            at = self.address() / self.home * self.home;
            self.plan(Op::Discard, at, self.home);
        }
        let grain = pick(&mut self.rng, &[self.block, 8, 8, 32]);
        for _ in 0..self.rng.u8(1..=4) {
            let len = self.length(self.unit).next_multiple_of(grain);
            if at < self.capacity {
                self.plan(Op::Write, at, len);
                at += len;
            }
        }
        self.streams[stream] = at;
    }

    /// Goes on with a stream over whatever is there, with gaps and zeros, out of order, and among
    /// other requests for what lies just behind it.
    fn plan_overwrite(&mut self) {
        let stream = self.rng.usize(..self.streams.len());
        let (mut at, grain) = (self.streams[stream], pick(&mut self.rng, &[8, 32, 32]));
        if at >= self.capacity || at % grain != 0 || self.rng.u8(..6) == 0 {
            let within = pick(&mut self.rng, &[self.home, self.unit, grain]);
            at = self.address() / within * within;
        }
        for _ in 0..self.rng.u8(1..=6) {
            if self.rng.u8(..5) == 0 {
                let gap = self.length(self.unit).next_multiple_of(grain);
                self.gaps.push((at, gap));
                at += gap;
            }
            let len = self.rng.u64(1..=3 * self.unit).next_multiple_of(grain);
            if at < self.capacity {
                let zeros = self.rng.u8(..12) == 0;
                self.plan(if zeros { Op::WriteZeroes } else { Op::Write }, at, len);
                at += len;
            }
            if let (last @ 1.., 0) = (self.planned.len().saturating_sub(1), self.rng.u8(..6)) {
                self.planned.swap(last - 1, last);
            }
        }
        self.streams[stream] = at;
        while let Some((start, len)) = self.rng.bool().then(|| self.gaps.pop()).flatten() {
            if start < self.capacity {
                self.plan(Op::Write, start, len);
            }
        }
        if self.rng.u8(..3) == 0 {
            let op = pick(&mut self.rng, &[Op::Write, Op::WriteZeroes, Op::Discard]);
            let unit = self.last.saturating_sub(self.rng.u64(..4 * self.unit)) / self.unit;
            self.plan(op, unit * self.unit, self.unit);
        }
    }

    /// Fills dozens of homes, and then begins to overwrite each.
    fn plan_crowd(&mut self) {
        let count = self.rng.u64(20..=40);
        let first = self.rng.u64(..self.capacity / self.home - count);
        let fua = std::mem::take(&mut self.fua);
        for len in [self.home, (self.home / 8 * 5).next_multiple_of(self.block)] {
            (first..first + count).for_each(|home| self.plan(Op::Write, home * self.home, len));
        }
        self.fua = fua;
    }

    /// Small adjacent discards, which add up to more than a unit, with a write among them.
    fn plan_trim(&mut self) {
        let start = self.address() / self.unit * self.unit;
        let piece = (self.unit / pick(&mut self.rng, &[2, 4])).next_multiple_of(self.block);
        let end = (start + piece * self.rng.u64(2..=16)).min(self.capacity);
        for at in (start..end).step_by(piece as usize) {
            self.plan(Op::Discard, at, piece);
            if self.rng.u8(..8) == 0 {
                let within = self.rng.u64(start..end) / self.block * self.block;
                self.plan(Op::Write, within, self.block);
            }
        }
    }
}
