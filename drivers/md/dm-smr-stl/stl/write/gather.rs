// SPDX-License-Identifier: GPL-2.0

//! Puts a stream's short writes together, for the layouts that rewrite whole units.
//!
//! Such a write is copied into a gathering and completes, as if a drive had cached it. The one that
//! makes the unit whole stores it. The rules that keep the promises:
//!
//! - A read of what is gathered is served from there.
//! - Any other request for those sectors first has the gathering stored and closed.
//! - A flush, a drain and a stop first have every gathering stored as far as it goes, and none
//!   waits over a second for that. It stays open, so its unit is still stored whole in the end.
//! - What cannot be stored is kept, and fails each flush until its whole unit is replaced. If a
//!   stop drops it, the first flush after the next start fails.

use super::heal::heal;
use crate::stl::base::{await_in_place, Extent, Failure, IoError, IoResult, Sectors};
use crate::stl::io;
use crate::stl::platform::{Buffer, Data, Platform, Queue, Request, Task, Wake};
use crate::stl::runtime::{BufferOf, Core, Cx, RequestOf, Runtime};
use crate::stl::sched::{Borrowed, Choice};

/// A gathering is stored once it has been dirty for so long.
const PATIENCE_MS: u64 = 1000;

fn give_back<R: Runtime>(cx: &Cx<'_, R>, borrowed: Borrowed<R::P>) {
    cx.hand_over(borrowed, |core, borrowed| {
        core.gatherings.give_back(borrowed, &mut core.env.sleepers)
    });
}

/// Gathers a write within one unit. False if it is for the layout, and no gathering is in its way.
pub(super) async fn gather<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult<bool> {
    loop {
        let chosen = cx.try_wait(|core, _| {
            let all = &mut core.gatherings;
            // Only a write that the layout has taken can heal a lost sector.
            let choice = match core.env.lost.first_in(extent) {
                Some(_) => (all.first_in(extent)).map_or(Choice::Pass, |it| Choice::Close(it.1)),
                None => all.choose(extent),
            };
            let (Choice::Add(index) | Choice::Close(index) | Choice::Evict(index)) = choice else {
                return Some(None);
            };
            Some(Some((choice, all.borrow(index)?)))
        });
        let Some((choice, mut borrowed)) = chosen.await? else {
            return Ok(false);
        };
        let mut result = Ok(());
        if let Choice::Add(_) = choice {
            let unit = extent.widen(cx.plan().params.unit);
            data.copy_to(&mut borrowed.buffer, extent.start - unit.start, extent.len);
            borrowed.content.unit = unit;
            borrowed.content.add(extent, cx.platform().now_ms());
            cx.with(|core, _| core.gatherings.publish(&borrowed));
        }
        if borrowed.content.is_whole() || !matches!(choice, Choice::Add(_)) {
            result = await_in_place!(store(cx, &mut borrowed));
            borrowed.content.close();
        }
        if result.is_err() && matches!(choice, Choice::Close(_)) && extent == borrowed.content.unit
        {
            result = await_in_place!(supersede(cx, &mut borrowed, data));
            give_back(cx, borrowed);
            return result.map(|()| true);
        }
        give_back(cx, borrowed);
        match choice {
            Choice::Add(_) => return result.map(|()| true),
            Choice::Close(_) => result?,
            _ => {}
        }
    }
}

/// Stores and closes the gatherings that hold any of an extent, which is to be discarded or zeroed.
pub(super) async fn make_way<R: Runtime>(cx: &Cx<'_, R>, extent: Extent) -> IoResult {
    loop {
        let next = cx.try_wait(|core, _| match core.gatherings.first_in(extent) {
            Some((_, index)) => core.gatherings.borrow(index).map(Some),
            None => Some(None),
        });
        let Some(mut borrowed) = next.await? else {
            return Ok(());
        };
        let mut result = await_in_place!(store(cx, &mut borrowed));
        borrowed.content.close();
        if result.is_err() && extent.covers(borrowed.content.unit) {
            result = await_in_place!(supersede(cx, &mut borrowed, Data::Zeros));
        }
        give_back(cx, borrowed);
        result?;
    }
}

/// Writes all of the unit of a gathering that could not be stored, which needs no read.
async fn supersede<R: Runtime>(
    cx: &Cx<'_, R>,
    borrowed: &mut Borrowed<R::P>,
    data: Data<'_, R::P>,
) -> IoResult {
    store_extent(cx, borrowed.content.unit, data).await?;
    borrowed.content.supersede();
    Ok(())
}

/// Gives the layout what it lacks of a gathering.
async fn store<R: Runtime>(cx: &Cx<'_, R>, borrowed: &mut Borrowed<R::P>) -> IoResult {
    while let Some(extent) = borrowed.content.unstored() {
        let data = Data::Buffer(&borrowed.buffer, extent.start - borrowed.content.unit.start);
        let result = store_extent(cx, extent, data).await;
        borrowed.content.note_store(extent, result.is_ok());
        result?;
    }
    Ok(())
}

/// The old data may have been listed as lost since the extent was gathered.
async fn store_extent<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    data: Data<'_, R::P>,
) -> IoResult {
    let mut substitutions = cx.with(|core, _| core.env.lost.substitutions());
    loop {
        await_in_place!(R::store(cx, &extent, &data))?;
        let heals = cx.with(|core, _| {
            core.note_replaced(extent);
            core.env.lost.first_in(extent).is_some()
        });
        if !heals || heal(cx, extent, &mut substitutions).await? {
            return Ok(());
        }
    }
}

async fn store_one<R: Runtime>(cx: &Cx<'_, R>, index: usize) -> IoResult {
    let mut borrowed = cx.wait(|core, _| core.gatherings.borrow(index)).await;
    let result = await_in_place!(store(cx, &mut borrowed));
    if borrowed.content.is_whole() {
        borrowed.content.close();
    }
    give_back(cx, borrowed);
    result
}

/// Whether anybody waits for all gatherings to be stored.
fn is_awaited<P: Platform>(core: &Core<P>) -> bool {
    !core.gatherings.flushes.is_empty() || core.gatherings.served != core.gatherings.asked
}

/// Stores gatherings for those who wait, and those that have been left alone. The committer cannot,
/// since that may take room which only a commit frees.
pub(crate) async fn run_gatherer<R: Runtime>(cx: &Cx<'_, R>) {
    loop {
        let next = cx.wait(|core, _| match core.gatherings.oldest() {
            _ if is_awaited(core) || core.env.is_stopping() => Some(None),
            oldest => oldest.map(Some),
        });
        if let Some((dirtied_ms, index)) = next.await {
            match (dirtied_ms.saturating_add(PATIENCE_MS)).saturating_sub(cx.platform().now_ms()) {
                0 => drop(await_in_place!(store_one(cx, index))),
                left => {
                    let awaited = cx
                        .wait(|core, _| (is_awaited(core) || core.env.is_stopping()).then_some(()));
                    cx.timeout(left, awaited).await
                }
            }
        } else if cx.with(|core, _| is_awaited(core)) {
            await_in_place!(store_all(cx));
        } else {
            return;
        }
    }
}

async fn store_all<R: Runtime>(cx: &Cx<'_, R>) {
    let (mut flushes, asked, count, dropped) = cx.with(|Core { gatherings, .. }, _| {
        let flushes = core::mem::take(&mut gatherings.flushes);
        let dropped = !flushes.is_empty() && core::mem::take(&mut gatherings.has_dropped);
        (flushes, gatherings.asked, gatherings.len(), dropped)
    });
    let mut result = if dropped { Err(IoError) } else { Ok(()) };
    for index in 0..count {
        result = result.and(await_in_place!(store_one(cx, index)));
    }
    while let Some(request) = flushes.pop() {
        match result {
            Ok(()) => cx.hand_over(request, Core::queue_for_committer),
            Err(_) => request.complete(result),
        }
    }
    cx.with(|core, _| {
        core.gatherings.served = asked;
        core.env.sleepers.wake_waiting();
    });
}

/// Waits until what has been gathered so far is stored, as far as it can be.
pub(crate) async fn await_stored<R: Runtime>(cx: &Cx<'_, R>) {
    let asked = cx.with(
        |Core {
             gatherings, env, ..
         },
         _| {
            if gatherings.is_dirty() && env.is_running() {
                gatherings.asked = gatherings.asked.saturating_add(1);
                env.sleepers.wake(Task::SORTER);
            }
            gatherings.asked
        },
    );
    cx.wait(|core, _| (core.gatherings.served >= asked).then_some(()))
        .await
}

/// The same before a stop, which tells the operator if that loses anything.
pub(crate) async fn store_for_stop<R: Runtime>(cx: &Cx<'_, R>) {
    await_stored(cx).await;
    if cx.with(|core, _| core.gatherings.is_dirty()) {
        cx.fail(Failure::Unstored);
    }
}

/// Serves a read within one unit, which a gathering held when it was routed.
pub(super) async fn serve_read<R: Runtime>(cx: &Cx<'_, R>, request: &mut RequestOf<R>) -> IoResult {
    let whole = request.command().extent;
    let mut rest = whole;
    while !rest.is_empty() {
        let next = cx.wait(|core, _| match core.gatherings.first_in(rest) {
            Some((held, index)) if held.start == rest.start => {
                Some((held, Some(core.gatherings.borrow(index)?)))
            }
            Some((held, _)) => Some((Extent::between(rest.start, held.start), None)),
            None => Some((rest, None)),
        });
        let ((mut part, borrowed), skip) = (next.await, rest.start - whole.start);
        if let Some(borrowed) = borrowed {
            let at = part.start - borrowed.content.unit.start;
            borrowed.buffer.deliver(at, request, skip, part.len);
            give_back(cx, borrowed);
        } else {
            let buffer = cx.with(|core, _| core.gatherings.read_buffer.take());
            let mut buffer = buffer.ok_or(IoError)?;
            let read = read_layout(cx, part, &mut buffer).await;
            if let Ok(len) = read {
                buffer.deliver(Sectors::ZERO, request, skip, len);
            }
            cx.hand_over(buffer, |core, it| core.gatherings.read_buffer = Some(it));
            part.len = read?;
        }
        rest = rest.after(part.len);
    }
    Ok(())
}

/// Reads the start of an extent to that of a buffer, and returns its length.
async fn read_layout<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    buffer: &mut BufferOf<R>,
) -> IoResult<Sectors> {
    let found = cx.with(|core, layout| {
        let is_sound = core.env.lost.first_in(extent).is_none();
        is_sound.then(|| layout.read(&mut core.env, extent))
    });
    io::fetch(cx, found.ok_or(IoError)?, buffer, Sectors::ZERO).await
}
