// SPDX-License-Identifier: GPL-2.0

//! Discard and write-zeroes. Both work on the maps where they can: a home is cut short or given
//! up, and a whole unit leaves the cache.
//!
//! The home goes first. If a transaction fell between the two steps in the other order, a crash
//! could uncover what the home held before the cached data was written.
//!
//! A home that is being copied is left alone, since the new zone may already hold what would be
//! dropped. If all of it goes, a merge is cancelled instead.

use super::append::append;
use crate::stl::base::{await_in_place, Extent, HomeId, IoResult, Sectors};
use crate::stl::map::Thawed;
use crate::stl::platform::{Data, Platform};
use crate::stl::runtime::{Core, Cx, Layout, Runtime, Transaction, CHUNK};
use crate::stl::sched::Stream;

/// Cuts off the end of a home's data, if `gone` reaches it.
fn cut_home<P: Platform>(core: &mut Core<P>, home: HomeId, gone: Extent, thawed: Thawed) {
    let whole = core.env.plan.home_extent(home);
    if gone.covers(whole) {
        core.env.cleaner.cancel_merge(home);
    }
    let entry = core.homes.at(home);
    let keep = gone.start - whole.start;
    let reaches = keep < entry.end() && gone.end() >= whole.start + entry.end();
    if reaches && !core.env.cleaner.is_merging(home) {
        core.set_home(home, entry.cut(keep), thawed);
    }
}

/// Cuts an extent's home short by what `gone` returns, once no append to it is in flight.
async fn shorten_home<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    gone: fn(&Core<R::P>, Extent) -> Extent,
) -> IoResult {
    let (home, _) = cx.plan().home_of(extent.start);
    cx.try_wait(|core, _| {
        let thawed = core.env.commits.thawed()?;
        (!core.env.appends.is_appending(home))
            .then(|| cut_home(core, home, gone(core, extent), thawed))
    })
    .await
}

/// Drops the first unit that `extent` touches, if `gone` covers it.
fn drop_unit<P: Platform>(
    txn: &mut Transaction<'_, P>,
    layout: &mut dyn Layout<P>,
    extent: Extent,
    gone: Extent,
) {
    let unit = extent.first(Sectors(1)).widen(txn.plan.params.unit);
    let (home, _) = txn.plan.home_of(unit.start);
    let copying = txn.cleaner.is_merging(home) || txn.appends.is_appending(home);
    if gone.covers(unit) && !copying {
        layout.forget(txn, unit, gone);
    }
}

/// Discards an extent within one home.
///
/// The discarded run around it reaches beyond the worker's claim, where a write may come at any
/// moment, so it is looked up anew under each hold of the lock.
pub(super) async fn discard<R: Runtime>(cx: &Cx<'_, R>, extent: Extent) -> IoResult {
    cx.with(|core, _| core.discarded.add(extent));
    shorten_home(cx, extent, |core, extent| {
        core.discarded.run_at(extent.start)
    })
    .await?;
    let unit = cx.plan().params.unit;
    let mut rest = extent.widen(unit);
    while !rest.is_empty() {
        let step = cx.change(|core, layout, thawed| {
            let gone = core.discarded.run_at(rest.start);
            drop_unit(&mut core.env.transaction(thawed), layout, rest, gone);
            layout.lookup(rest).len.round_down(unit).max(unit)
        });
        rest = rest.after(step.await?);
    }
    Ok(())
}

/// Makes an extent within one home read as zeros. What the zone map cannot zero goes to the layout.
/// If that would have to write it, it goes past the cache if it is long or part of a `stream`.
pub(super) async fn write_zeroes<R: Runtime>(
    cx: &Cx<'_, R>,
    extent: Extent,
    stream: Option<Stream>,
) -> IoResult {
    shorten_home(cx, extent, |_, extent| extent).await?;
    let appends = cx.runtime().write_rules().appends && !cx.plan().maps_zeros();
    let mut stream = stream.filter(|_| appends);
    let mut rest = extent;
    while !rest.is_empty() {
        let (home, offset) = cx.plan().home_of(rest.start);
        let mut in_home = Sectors::ZERO;
        let already_zeros = cx.change(|core, layout, thawed| {
            in_home = core.homes.at(home).end() - offset;
            if !in_home.is_zero() {
                return None;
            }
            drop_unit(&mut core.env.transaction(thawed), layout, rest, extent);
            let run = layout.lookup(rest);
            (!run.cached).then_some(run.len)
        });
        let mut len = already_zeros.await?.unwrap_or_default();
        if stream.is_some() && !in_home.is_zero() {
            let (part, mut unspent) = (rest.first(in_home.min(CHUNK)), stream);
            let appended = await_in_place!(append(cx, part, Data::Zeros, &mut unspent))?;
            len = appended.len;
            // Each chunk may catch up as a write does, until that fails.
            stream = unspent.or(stream.filter(|_| appended.caught_up));
        }
        if len.is_zero() {
            len = await_in_place!(R::store(cx, &rest, &Data::Zeros))?.len;
        }
        rest = rest.after(len);
    }
    Ok(())
}
