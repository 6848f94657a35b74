// SPDX-License-Identifier: GPL-2.0

//! Where the shadow lies, and how a volume is laid out anew around another area.
//!
//! Beside a cache device the conventional zones are unused, and the shadow's two copies lie in
//! their middle. A volume without that device has its journal at their ends. So either can be
//! written while the other still counts.

use super::sizes::{blocks_for, BASE_BYTES, LOST_PREFIX_BYTES, LOST_RUN_BYTES, PIECES_BYTES};
use super::{Plan, Rings, BLANK_AREA};
use crate::stl::base::{DiskSector, Error, PartnerError, Sectors, BLOCK};
use crate::stl::config::Config;
use crate::stl::platform::Geometry;

/// The most runs of cached sectors that a shadow lists, unless more homes than that have any.
const MAX_CACHED_RUNS: u64 = 1 << 16;

impl Plan {
    /// How many runs of cached sectors the homes share in a shadow.
    pub(crate) fn most_cached_runs(&self) -> u32 {
        self.capacity().count(BLOCK).min(MAX_CACHED_RUNS) as u32
    }

    /// The length of each copy of the shadow: twice the longest checkpoint.
    pub(crate) fn shadow_blocks(&self) -> u32 {
        let runs = self
            .most_cached_runs()
            .saturating_add(self.most_lost_runs())
            .saturating_add(self.homes);
        blocks_for(self.homes, BASE_BYTES + 2 * PIECES_BYTES + 8)
            .saturating_add(blocks_for(runs, LOST_PREFIX_BYTES + LOST_RUN_BYTES))
            .saturating_add(1)
            .saturating_mul(2)
    }

    /// Where the copies of the shadow start, if the volume has one.
    #[inline(never)]
    pub fn shadow(&self) -> Option<[DiskSector; 2]> {
        self.shape.cache_dev?;
        let (each, area) = (
            BLOCK.times(self.shadow_blocks().into()),
            self.shape.conventional_size(),
        );
        let middle = Sectors(area.0 / 2).round_down(BLOCK);
        (middle >= BLANK_AREA + each).then(|| [middle - each, middle].map(|it| DiskSector(it.0)))
    }

    /// Whether the shadow of `other` lies clear of this plan's journal.
    fn spares_shadow_of(&self, other: &Self) -> bool {
        let Some([first, second]) = other.shadow() else {
            return true;
        };
        let is_clear =
            |&at: &DiskSector| at + self.mirror_size() <= first || second + (second - first) <= at;
        self.mirrors.iter().all(is_clear)
    }

    /// The plan of the same homes, with their cache and journal on the cache device of `geometry`,
    /// or in the conventional zones if it has none.
    // Only the tools call it, and this keeps it out of the module.
    #[inline]
    pub fn rehoused(&self, config: &Config, geometry: &Geometry) -> Result<Self, Error> {
        let (mut plan, cache) = (*self, geometry.cache_dev);
        if geometry
            .block
            .max(cache.map(|it| it.block).unwrap_or_default())
            != self.shape.block
        {
            return Err(match cache {
                Some(_) => {
                    PartnerError::Unsuitable("it would change the volume's logical block size")
                        .into()
                }
                None => Error::Unsuitable(
                    "its logical blocks are smaller than the volume's: \
                     attach another cache device with blocks of that size",
                ),
            });
        }
        plan.shape.cache_dev = cache.map(|it| it.size.round_down(BLOCK));
        (plan.slots, plan.rings) = (0, Rings::default());
        let zones = (self.shape.whole_zones()).saturating_sub(self.shape.first_plain_zone().0);
        if self.has_rings() {
            plan.plan_rings(config, geometry, zones, 0)
        } else {
            plan.plan_slots(config)
        }?;
        if plan.has_rings() && !plan.has_segments() {
            return Err(Error::Unsuitable(
                "its conventional zones are too few for the cache, and the others are taken: \
                 give a smaller cache_size, or attach another cache device",
            ));
        }
        plan.homes = self.homes;
        if !(plan.spares_shadow_of(self) && self.spares_shadow_of(&plan)) {
            return Err(Error::Unsuitable(
                "its conventional zones are too few to hold the old metadata and the new",
            ));
        }
        plan.check(zones)?;
        plan.check_limits(geometry).map(|()| plan)
    }
}
