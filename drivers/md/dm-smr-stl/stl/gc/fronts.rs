// SPDX-License-Identifier: GPL-2.0

//! How many fronts there may be, and which one to close.

use crate::stl::base::{HomeId, Sectors};
use crate::stl::map::Front;
use crate::stl::plan::MIN_SPARE_ZONES;
use crate::stl::platform::Platform;
use crate::stl::runtime::Core;

/// A stream has left its front once the host has written this many homes' worth elsewhere.
const STALE_HOMES: u64 = 4;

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

pub(crate) fn may_open_front<P: Platform>(core: &Core<P>) -> bool {
    core.homes
        .fronts()
        .len()
        .saturating_add(core.env.appends.opening())
        < allowed_fronts(core)
}

fn prospect<P: Platform>(core: &Core<P>, front: &Front, reach: Sectors) -> Prospect {
    let (env, pieces, size) = (&core.env, &front.mapping.pieces, core.env.plan.home_size());
    let is_left = || {
        let end = pieces.iter().last().unwrap_or_default().end();
        pieces.hole_at(end, size).is_none()
            || env.counters.host_written - front.used_at >= size.times(STALE_HOMES)
    };
    if !env.appends.is_appending(front.home) && !core.can_grow(&front.mapping) {
        Prospect::Dead
    } else if (size - pieces.len()).times(2) <= reach && is_left() {
        Prospect::Left
    } else {
        Prospect::Live
    }
}

/// The home whose front is to be closed: because it cannot go on, because there are too many, or
/// for a stream that needs one and can pay for copying `reach` sectors.
pub(crate) fn front_to_close<P: Platform>(core: &Core<P>, reach: Sectors) -> Option<HomeId> {
    let fronts = core.homes.fronts();
    let readable = fronts
        .iter()
        .filter(|it| !core.env.cleaner.is_stuck(it.home));
    let (prospect, _, home) = readable
        .map(|it| (prospect(core, it, reach), it.used_at, it.home))
        .min()?;
    let due = match prospect {
        Prospect::Dead => true,
        Prospect::Left => !may_open_front(core),
        Prospect::Live => fronts.len() > allowed_fronts(core),
    };
    due.then_some(home)
}
