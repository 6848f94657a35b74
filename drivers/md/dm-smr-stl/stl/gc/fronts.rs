// SPDX-License-Identifier: GPL-2.0

//! How many fronts there may be, and which one to close.

use crate::stl::base::{HomeId, Sectors};
use crate::stl::map::Front;
use crate::stl::plan::MIN_SPARE_ZONES;
use crate::stl::platform::Platform;
use crate::stl::runtime::Core;

/// A stream has left its front once the host has written this many homes' worth elsewhere.
const STALE_HOMES: u32 = 4;
/// So many fronts may stay for good. More keep other homes from the spare zones that lie near them.
const FEW_FRONTS: u32 = 16;
/// Fronts are closed ahead of need, so that 1/`HEADROOM` of those allowed can be opened at once.
const HEADROOM: u32 = 8;
/// A front that has been silent for this many homes' worth of writes goes at half its price.
const HALF_PRICE_HOMES: u64 = 32;

#[inline(never)]
fn allowed_fronts<P: Platform>(core: &Core<P>) -> u32 {
    let (plan, zones) = (&core.env.plan, core.env.pool.zones());
    // If a front had to be finished for a ring's head or a merge, it could not go on.
    let others = plan.heads().saturating_add(1);
    let spare = zones.usable().saturating_sub(plan.promised_zones());
    spare
        .saturating_sub(MIN_SPARE_ZONES)
        .min(core.homes.fronts().most())
        .min(zones.max_active().saturating_sub(others))
}

fn taken_fronts<P: Platform>(core: &Core<P>) -> u32 {
    let opening = core.env.appends.opening();
    core.homes.fronts().len().saturating_add(opening)
}

pub(crate) fn may_open_front<P: Platform>(core: &Core<P>) -> bool {
    taken_fronts(core) < allowed_fronts(core)
}

/// How many homes' worth the host has written since a front last grew.
fn silence<P: Platform>(core: &Core<P>, front: &Front) -> u64 {
    (core.env.counters.host_written - front.used_at).count(core.env.plan.home_size())
}

/// Whether a front's stream has run to the end of a hole, or stopped a while ago.
fn is_left<P: Platform>(core: &Core<P>, front: &Front) -> bool {
    let pieces = &front.mapping.pieces;
    let end = pieces.iter().last().unwrap_or_default().end();
    // The more streams take turns, the longer each is silent.
    let homes = STALE_HOMES.max(core.homes.fronts().len() / 4);
    pieces.hole_at(end, core.env.plan.home_size()).is_none() || silence(core, front) >= homes.into()
}

/// Whether a front's zone can take no more.
fn is_dead<P: Platform>(core: &Core<P>, front: &Front) -> bool {
    !core.env.appends.is_appending(front.home) && !core.can_grow(&front.mapping)
}

/// What closing a front would copy.
fn rest<P: Platform>(core: &Core<P>, front: &Front) -> Sectors {
    core.env.plan.home_size() - front.mapping.pieces.len()
}

/// Ranks the fronts for closing. A stream that comes back to one costs a second copy, so the least
/// rest goes first. The price falls with silence, or a large rest would hold its zone for good.
fn price<P: Platform>(core: &Core<P>, front: &Front) -> u64 {
    let divisor = silence(core, front).saturating_add(HALF_PRICE_HOMES);
    let scaled = rest(core, front).times(HALF_PRICE_HOMES);
    scaled.0.checked_div(divisor).unwrap_or(0)
}

/// The fronts that the cleaner could close, and is not closing.
fn closable<P: Platform>(core: &Core<P>) -> impl Iterator<Item = &Front> {
    let (fronts, cleaner) = (core.homes.fronts().iter(), &core.env.cleaner);
    fronts.filter(|it| !cleaner.is_stuck(it.home) && !cleaner.is_marking(it.home))
}

/// The home whose front is being closed.
fn closing<P: Platform>(core: &Core<P>) -> Option<HomeId> {
    let mut homes = core.homes.fronts().iter().map(|it| it.home);
    homes.find(|&it| core.env.cleaner.is_marking(it))
}

/// The home whose front the cleaner is to close: because a stream has asked for that, because there
/// are too many, or because it cannot go on.
#[inline(never)]
pub(super) fn front_to_close<P: Platform>(core: &mut Core<P>) -> Option<HomeId> {
    let asked = core.env.appends.take_to_close();
    let (core, count) = (&*core, core.homes.fronts().len());
    if closable(core).any(|it| Some(it.home) == asked) {
        return asked;
    }
    let front = if count > allowed_fronts(core) {
        closable(core).min_by_key(|it| (!is_dead(core, it), it.used_at))
    } else {
        // The cleaner asks whenever it is woken. Many fronts are weighed only for a stream.
        (count <= FEW_FRONTS).then_some(())?;
        closable(core).find(|it| is_dead(core, it))
    };
    front.map(|it| it.home)
}

/// The front to close for a stream that can pay for copying `reach` sectors, if any is due.
#[inline(never)]
fn front_to_give_up<P: Platform>(core: &Core<P>, reach: Sectors) -> Option<HomeId> {
    if let Some(dead) = closable(core).find(|it| is_dead(core, it)) {
        return Some(dead.home);
    }
    let (count, allowed) = (core.homes.fronts().len(), allowed_fronts(core));
    let staying = taken_fronts(core).saturating_sub(closing(core).is_some().into());
    let crowded = staying.saturating_add(allowed / HEADROOM) >= allowed;
    let is_due = |front: &&Front| match crowded {
        true => is_left(core, front),
        false => count > FEW_FRONTS && silence(core, front) / 2 >= count.into(),
    };
    let affordable = closable(core).filter(|it| rest(core, it).times(2) <= reach);
    let due = affordable.filter(is_due);
    let front = due.min_by_key(|it| (price(core, it), it.used_at, it.home));
    front.map(|it| it.home)
}

/// Has the cleaner close a front for a stream of this `reach`, or hurry with the one that it is
/// closing. Returns false if there is none.
pub(crate) fn ask_to_close_front<P: Platform>(core: &mut Core<P>, reach: Sectors) -> bool {
    let home = front_to_give_up(core, reach).or_else(|| closing(core));
    home.inspect(|&home| core.env.appends.ask_to_close(home, &mut core.env.sleepers))
        .is_some()
}

/// Has one closed ahead of need, as such a stream opens its own. A volume with few does better to
/// wait, since any of their streams may come back.
pub(crate) fn keep_fronts_free<P: Platform>(core: &mut Core<P>, reach: Sectors) {
    let many = core.homes.fronts().len() > FEW_FRONTS;
    if let Some(home) = many.then(|| front_to_give_up(core, reach)).flatten() {
        core.env.appends.ask_to_close(home, &mut core.env.sleepers);
    }
}
