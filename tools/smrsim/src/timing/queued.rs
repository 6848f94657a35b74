// SPDX-License-Identifier: GPL-2.0

//! The model `queued`: which of its commands a drive as it is shipped serves next.
//!
//! It holds up to 32 commands. Writes and flushes pass its cache in the order sent, and a write
//! ends as soon as there is room for it. The platters do one thing at a time, and take whichever
//! of these they can reach soonest:
//!
//! - a read that the cache does not hold, or a zone command;
//! - the run of a write with FUA;
//! - a run that was in the cache when the flush began, if there is one;
//! - any run, if a write waits for room or nothing else is to be done.
//!
//! Whoever has waited longest goes first if that is more than [`PATIENCE`]. As in the block layer,
//! flushes that arrive during one are served together by the next.

use super::platter::{Platter, Spot};
use super::write_cache::WriteCache;
use super::{Access, SECOND};
use crate::drive::{Spec, ZONE_COMMAND};
use std::collections::VecDeque;
use std::ops::Range;

const DEPTH: usize = 32;
const PATIENCE: u64 = SECOND / 2;

/// A command in the drive.
struct Held<W, T> {
    what: W,
    since: u64,
    tag: T,
}

/// What needs the platters and not the cache.
enum Direct {
    Read(Spot, u64),
    Zone,
}

/// What the platters may do next, by its place among the [`Direct`] commands or the runs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Choice {
    Direct(usize),
    WriteOut(usize),
}

pub(super) struct Queued<T> {
    platter: Platter,
    cache: WriteCache,
    now: u64,
    /// The commands that the host holds back, and how many the drive has.
    outside: VecDeque<(Access, T)>,
    held: usize,
    direct: Vec<Held<Direct, T>>,
    /// Writes and flushes that have not reached the cache.
    line: VecDeque<Held<Access, T>>,
    /// Since when the cache has been too full, and the write that then ends unless it has FUA.
    overflow: Option<(u64, Option<T>)>,
    /// Writes with FUA, each with what is still only in the cache.
    forced: Vec<Held<Range<u64>, T>>,
    /// The flushes that are being served, and those that wait for them.
    flushing: Vec<Held<(), T>>,
    next_flushes: Vec<Held<(), T>>,
    /// Whether the platters are at work, which they are until `free_at`, and what then ends.
    working: bool,
    ending: Vec<T>,
    ended: VecDeque<T>,
    pub(super) free_at: u64,
    pub(super) busy: u64,
}

impl<T> Queued<T> {
    pub(super) fn new(spec: &Spec) -> Self {
        Self {
            platter: Platter::new(spec),
            cache: WriteCache::default(),
            now: 0,
            outside: VecDeque::new(),
            held: 0,
            direct: Vec::new(),
            line: VecDeque::new(),
            overflow: None,
            forced: Vec::new(),
            flushing: Vec::new(),
            next_flushes: Vec::new(),
            working: false,
            ending: Vec::new(),
            ended: VecDeque::new(),
            free_at: 0,
            busy: 0,
        }
    }

    pub(super) fn park(&mut self) {
        self.platter.place_head(0);
    }

    pub(super) fn send(&mut self, now: u64, access: Access, tag: T) {
        self.now = self.now.max(now);
        self.outside.push_back((access, tag));
    }

    pub(super) fn next(&mut self, until: u64) -> Option<(u64, T)> {
        loop {
            if self.ended.is_empty() {
                self.take_in();
                self.follow_flushes();
                self.fill_cache();
            }
            if let Some(tag) = self.ended.pop_front() {
                self.held -= 1;
                return Some((self.now, tag));
            }
            if !self.working {
                let (reach, choice) = (self.now < until).then(|| self.choose())??;
                self.start(reach, choice);
            }
            if self.free_at > until {
                return None;
            }
            (self.now, self.working) = (self.free_at, false);
            self.cache.end_piece();
            self.ended.extend(self.ending.drain(..));
        }
    }

    fn take_in(&mut self) {
        while self.held < DEPTH {
            let Some((access, tag)) = self.outside.pop_front() else {
                break;
            };
            self.held += 1;
            let since = self.now;
            let what = match access {
                Access::Read(it) | Access::Write(it) | Access::ForcedWrite(it) if it.is_empty() => {
                    None
                }
                Access::Read(it) if self.cache.holds(&it) => None,
                Access::Read(it) => Some(Direct::Read(self.platter.spot(it.start), it.end)),
                Access::Zone => Some(Direct::Zone),
                what => {
                    self.line.push_back(Held { what, since, tag });
                    continue;
                }
            };
            match what {
                Some(what) => self.direct.push(Held { what, since, tag }),
                None => self.ended.push_back(tag),
            }
        }
    }

    fn fill_cache(&mut self) {
        while !self.cache.is_overfull() {
            self.ended
                .extend(self.overflow.take().and_then(|(_, tag)| tag));
            let Some(Held { what, since, tag }) = self.line.pop_front() else {
                break;
            };
            let (Access::Write(sectors) | Access::ForcedWrite(sectors)) = &what else {
                let what = ();
                self.next_flushes.push(Held { what, since, tag });
                self.follow_flushes();
                continue;
            };
            let spot = self.platter.spot_to_write(sectors.start, self.now);
            self.cache.add(spot, sectors.end);
            let tag = match what {
                Access::ForcedWrite(what) => {
                    self.forced.push(Held { what, since, tag });
                    None
                }
                _ => Some(tag),
            };
            self.overflow = Some((since, tag));
        }
    }

    /// Ends the flushes that are owed nothing more, and begins the next.
    fn follow_flushes(&mut self) {
        loop {
            if !self.flushing.is_empty() && !self.cache.owes() {
                self.ended.extend(self.flushing.drain(..).map(|it| it.tag));
            }
            if !self.flushing.is_empty() || self.next_flushes.is_empty() {
                return;
            }
            self.flushing.append(&mut self.next_flushes);
            self.cache.owe_all();
        }
    }

    /// What the platters do next, and the time to reach it.
    fn choose(&self) -> Option<(u64, Choice)> {
        let view = self.platter.at(self.now);
        let nearest = |only_owed| {
            let (reach, place) = self.cache.nearest(&view, self.platter.head, only_owed)?;
            Some((reach, Choice::WriteOut(place)))
        };
        let direct = self.direct.iter().enumerate().map(|(place, it)| {
            let reach = match &it.what {
                Direct::Read(spot, _) => view.reach_to_read(spot),
                Direct::Zone => 0,
            };
            (it.since, (reach, Choice::Direct(place)))
        });
        let forced = self.forced.iter().map(|it| {
            let place = self.cache.place_of(it.what.start);
            let reach = self.cache.reach(&view, place);
            (it.since, (reach, Choice::WriteOut(place)))
        });
        let flush = self.flushing.first();
        let flush = flush.and_then(|it| Some((it.since, nearest(true)?)));
        let room = self.overflow.as_ref();
        let room = room.and_then(|&(since, _)| Some((since, nearest(false)?)));
        let rank = |&(since, choice): &(u64, (u64, Choice))| {
            let overdue = (self.now - since).saturating_sub(PATIENCE);
            (std::cmp::Reverse(overdue), choice)
        };
        let wanted = direct.chain(forced).chain(flush).chain(room);
        let best = wanted.min_by_key(rank).map(|(_, choice)| choice);
        best.or_else(|| nearest(false))
    }

    fn start(&mut self, reach: u64, choice: Choice) {
        let time = match choice {
            Choice::Direct(place) => {
                let Held { what, tag, .. } = self.direct.remove(place);
                self.ending.push(tag);
                match what {
                    Direct::Read(spot, end) => {
                        let end = self.platter.spot(end);
                        self.platter.transfer(spot, end, true)
                    }
                    Direct::Zone => ZONE_COMMAND.as_nanos() as u64,
                }
            }
            Choice::WriteOut(place) => {
                let [start, end] = self.cache.begin_piece(&self.platter, place);
                self.note_forced(&(start.sector..end.sector));
                self.platter.transfer(start, end, false)
            }
        };
        (self.free_at, self.working) = (self.now + reach + time, true);
        self.busy += reach + time;
    }

    /// The writes with FUA that this piece completes end with it.
    fn note_forced(&mut self, piece: &Range<u64>) {
        for place in (0..self.forced.len()).rev() {
            let rest = &mut self.forced[place].what;
            if piece.contains(&rest.start) {
                rest.start = piece.end;
            }
            if rest.is_empty() {
                self.ending.push(self.forced.remove(place).tag);
            }
        }
    }
}
