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

/// Whether a front will grow, from the least hope on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Prospect {
    /// Its zone can take no more.
    Dead,
    /// Its stream has run to the end of a hole or stopped long ago, and another can pay for the
    /// rest.
    Left,
    Live,
}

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

/// Whether the host has written so many homes' worth since a front last grew.
fn is_silent<P: Platform>(core: &Core<P>, front: &Front, homes: u32) -> bool {
    let env = &core.env;
    env.counters.host_written - front.used_at >= env.plan.home_size().times(homes.into())
}

/// Whether a front's stream has run to the end of a hole, or stopped a while ago.
fn is_left<P: Platform>(core: &Core<P>, front: &Front) -> bool {
    let pieces = &front.mapping.pieces;
    let end = pieces.iter().last().unwrap_or_default().end();
    // The more streams take turns, the longer each is silent.
    let homes = STALE_HOMES.max(core.homes.fronts().len() / 4);
    pieces.hole_at(end, core.env.plan.home_size()).is_none() || is_silent(core, front, homes)
}

fn prospect<P: Platform>(core: &Core<P>, front: &Front, reach: Sectors) -> Prospect {
    let rest = core.env.plan.home_size() - front.mapping.pieces.len();
    if !core.env.appends.is_appending(front.home) && !core.can_grow(&front.mapping) {
        Prospect::Dead
    } else if rest.times(2) <= reach && is_left(core, front) {
        Prospect::Left
    } else {
        Prospect::Live
    }
}

/// The home whose front is to be closed: because it cannot go on, because there are too many, or
/// for a stream that can pay for copying `reach` sectors.
#[inline(never)]
pub(super) fn front_to_close<P: Platform>(core: &Core<P>, reach: Sectors) -> Option<HomeId> {
    let (fronts, allowed) = (core.homes.fronts(), allowed_fronts(core));
    let many = fronts.len() > FEW_FRONTS;
    // The cleaner asks whenever it is woken. Many fronts are weighed only for a stream.
    (!many || !reach.is_zero() || fronts.len() > allowed).then_some(())?;
    let (prospect, front) = fronts
        .iter()
        .filter(|it| !core.env.cleaner.is_stuck(it.home))
        .map(|it| (prospect(core, it, reach), it))
        .min_by_key(|(prospect, it)| (*prospect, it.used_at, it.home))?;
    let due = match prospect {
        Prospect::Dead => true,
        Prospect::Left => {
            taken_fronts(core).saturating_add(allowed / HEADROOM) >= allowed
                || (many && is_silent(core, front, fronts.len().saturating_mul(2)))
        }
        Prospect::Live => fronts.len() > allowed,
    };
    due.then_some(front.home)
}

/// Has the cleaner close a front if one is due for a stream of this `reach`, and says if one is.
pub(crate) fn ask_to_close_front<P: Platform>(core: &mut Core<P>, reach: Sectors) -> bool {
    let due = front_to_close(core, reach).is_some();
    if due {
        core.env.appends.want_front(reach, &mut core.env.sleepers);
    }
    due
}

/// Has one closed ahead of need, as such a stream opens its own. A volume with few does better to
/// wait, since any of their streams may come back.
pub(crate) fn keep_fronts_free<P: Platform>(core: &mut Core<P>, reach: Sectors) {
    if core.homes.fronts().len() > FEW_FRONTS {
        ask_to_close_front(core, reach);
    }
}
