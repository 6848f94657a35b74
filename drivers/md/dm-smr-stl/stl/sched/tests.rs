// SPDX-License-Identifier: GPL-2.0

//! Who goes next, and who is woken.

#![allow(clippy::unwrap_used, clippy::panic)]

use super::{Backlogs, Claims, Cleaner, Intake, Pacing, ReadPeriods, Sleepers, TicketLock};
use crate::stl::base::{DrainError, Extent, HomeId, Sectors};
use crate::stl::platform::{Pinned, Request, Task, TaskSet, Urgency, Wake};
use crate::testing::{extent, workers, Bare, Woken, Write};

const UNIT: Sectors = Sectors(32);

fn write(start: u64, len: u64) -> Write {
    Write(extent(start, len), Urgency::Direct)
}

fn intake() -> (Intake<Bare>, Sleepers) {
    let machine = Bare::new();
    (
        Intake::new(&machine, &machine.plan(), 1).unwrap(),
        Sleepers::default(),
    )
}

#[test]
fn a_waiting_task_is_woken_once() {
    let mut sleepers = Sleepers::default();
    sleepers.add_waiting(Task::CLEANER);
    for expected in [TaskSet::of(Task::CLEANER), TaskSet::default()] {
        sleepers.wake_waiting();
        assert_eq!(sleepers.take_woken(), expected);
    }
}

#[test]
fn a_lock_is_granted_in_the_order_of_asking() {
    let (mut lock, mut woken) = (TicketLock::default(), Woken::default());
    let (first, second) = (lock.ask(), lock.ask());
    assert!(lock.is_granted(first) && !lock.is_granted(second));
    lock.release(&mut woken);
    assert!(lock.is_granted(second) && woken.waiting);
    lock.release(&mut woken);
    assert!(!lock.is_taken());
}

#[test]
fn a_claim_waits_only_for_earlier_ones_on_its_units() {
    let (mut claims, mut woken) = (Claims::new(&Bare::new()).unwrap(), Woken::default());
    let tasks: Vec<_> = workers().take(3).collect();
    for (&task, start) in tasks.iter().zip([0, 16, 32]) {
        claims.stake(task, write(start, 8).command(), UNIT, Extent::default());
    }
    assert!(tasks
        .iter()
        .map(|&it| claims.granted(it))
        .eq([true, false, true]));
    claims.release(workers().next().unwrap(), &mut woken);
    assert!(woken.waiting && tasks.iter().all(|&it| claims.granted(it)));
}

#[test]
fn a_claim_does_not_grow_over_a_later_one() {
    let (mut claims, mut tasks) = (Claims::new(&Bare::new()).unwrap(), workers());
    let (first, second) = (tasks.next().unwrap(), tasks.next().unwrap());
    claims.stake(first, write(0, 32).command(), UNIT, Extent::default());
    claims.stake(second, write(72, 8).command(), UNIT, Extent::default());
    assert_eq!(claims.lengthen(extent(32, 32), UNIT), Some(first));
    assert_eq!(claims.lengthen(extent(64, 8), UNIT), None);
}

#[test]
fn writers_take_no_more_than_the_cleaner_has_earned_them() {
    let (mut pacing, mut woken, urgency) = (Pacing::default(), Woken::default(), Urgency::Direct);
    pacing.begin(10);
    let [first, second] = [(); 2].map(|()| pacing.ask(urgency));
    assert!(pacing.admits(urgency, first));
    pacing.charge(urgency, 5, &mut woken);
    pacing.advance(4, 10);
    assert!(!pacing.admits(urgency, second));
    pacing.advance(5, 10);
    assert!(pacing.admits(urgency, second));
}

#[test]
fn a_direct_write_passes_queued_writeback() {
    let (mut pacing, mut woken) = (Pacing::default(), Woken::default());
    let [first, second] = [(); 2].map(|()| pacing.ask(Urgency::Writeback));
    let direct = pacing.ask(Urgency::Direct);
    assert!(pacing.admits(Urgency::Writeback, first));
    pacing.charge(Urgency::Writeback, 1, &mut woken);
    assert!(pacing.admits(Urgency::Direct, direct) && !pacing.admits(Urgency::Writeback, second));
}

#[test]
fn writeback_leaves_half_of_the_workers() {
    let (mut intake, mut sleepers) = intake();
    for (worker, index) in workers().zip(0..) {
        intake.push(
            Write(extent(index * 4096, 8), Urgency::Writeback),
            &mut sleepers,
        );
        let taken = intake
            .pop(&mut sleepers)
            .map(|(request, _)| request.urgency());
        assert_eq!(taken.is_some(), index < Task::WORKERS as u64 / 2);
        intake.assign(worker, taken, &mut sleepers);
    }
    intake.push(write(8, 8), &mut sleepers);
    assert!(intake.pop(&mut sleepers).is_some());
}

#[test]
fn a_write_ahead_of_its_stream_waits_for_the_gap() {
    let (mut intake, mut sleepers) = intake();
    let mut offer = |start| {
        intake.push(write(start, 128), &mut sleepers);
        let taken = core::iter::from_fn(|| intake.pop(&mut sleepers));
        taken
            .map(|(it, stream)| (it.0.start.0, stream.is_some()))
            .collect::<Vec<_>>()
    };
    assert_eq!(offer(0), [(0, false)]);
    for start in (1..8).map(|index| index * 128) {
        assert_eq!(offer(start), [(start, true)]);
    }
    assert_eq!(offer(1152), []);
    assert_eq!(offer(1024), [(1024, true), (1152, true)]);
    assert!(sleepers.take_woken().contains(Task::SORTER));
}

#[test]
fn a_backlog_joins_short_writes_until_the_buffer_is_full() {
    let (machine, worker) = (Bare::new(), workers().next().unwrap());
    let mut backlogs = Backlogs::new(&machine, &machine.plan(), 1).unwrap();
    for start in [8, 16] {
        backlogs.push(worker, write(start, 8), None);
    }
    assert!(backlogs.lend_buffer(worker, Sectors::kib(64)).is_none());
    assert!(backlogs.lend_buffer(worker, Sectors(8)).is_some());
    assert!(backlogs.pop_to_join(worker, Sectors::kib(128)).is_none());
    assert_eq!(
        backlogs.pop_to_join(worker, Sectors(8)).unwrap().0,
        extent(8, 8)
    );
}

#[test]
fn a_writer_waits_for_earlier_reads_alone() {
    let (mut periods, mut woken) = (ReadPeriods::default(), Woken::default());
    let earlier = periods.pin();
    let period = periods.advance();
    assert_eq!(earlier, Pinned::Period(period));
    periods.pin();
    assert!(!periods.has_ended(period));
    periods.unpin(period, &mut woken);
    assert!(periods.has_ended(period) && woken.waiting);
}

#[test]
fn a_stall_fails_the_writers_that_waited_and_the_next_wakes_the_cleaner() {
    let (machine, mut woken) = (Bare::new(), Woken::default());
    let mut cleaner = Cleaner::new(&machine, &machine.plan()).unwrap();
    let before = cleaner.stalls();
    cleaner.stall(&mut woken);
    assert!(!cleaner.demand(before, &mut woken) && cleaner.is_resting());
    assert!(cleaner.demand(cleaner.stalls(), &mut woken));
    assert!(woken.tasks.contains(Task::CLEANER) && !cleaner.is_resting());
}

#[test]
fn an_unreadable_home_fails_a_drain_and_is_tried_again_once_rewritten() {
    let (machine, mut woken, home) = (Bare::new(), Woken::default(), HomeId(0));
    let plan = machine.plan();
    let mut cleaner = Cleaner::new(&machine, &plan).unwrap();
    cleaner.begin_drain(true, &mut woken).unwrap();
    cleaner.note_failed_read(home, extent(64, 8));
    assert!(cleaner.note_attempt(home, false, &mut woken));
    cleaner.advance_drain(None, &mut woken);
    assert_eq!(cleaner.drain_outcome(), Some(Err(DrainError::Io)));
    for (start, stuck) in [(0, true), (64, false)] {
        cleaner.note_replaced(&plan, extent(start, 8), &mut woken);
        assert_eq!(cleaner.is_stuck(home), stuck);
    }
}
