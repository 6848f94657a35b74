// SPDX-License-Identifier: GPL-2.0

//! What a disk's geometry and a report of its zones show.

use super::Scratch;
use crate::stl::base::{Error, PartnerError, Sectors, ZoneId, BLOCK};
use crate::stl::config::{LayoutKind, MIN_UNIT};
use crate::stl::plan::{Plan, Shape, BLANK_AREA};
use crate::stl::platform::{Condition, Geometry, Platform, ZoneReport};

pub(super) fn check_geometry(geometry: &Geometry) -> Result<(), Error> {
    let divides = |part: Sectors, whole: Sectors| part.0.is_power_of_two() && part <= whole;
    match geometry.cache_dev {
        Some(cache) if cache.zoned => Err(PartnerError::Unsuitable("it is zoned")),
        Some(cache) if !divides(cache.block, BLOCK) => Err(PartnerError::Unsuitable(
            "its logical blocks are larger than 4 KiB",
        )),
        _ => Ok(()),
    }?;
    let why = if !divides(geometry.block, BLOCK) {
        "its logical blocks are larger than 4 KiB"
    } else if !divides(geometry.write_granule, MIN_UNIT) {
        "its zones are written in blocks larger than 16 KiB"
    } else if !geometry.zone_size.remainder(BLOCK).is_zero() {
        "its zone size is not a multiple of 4 KiB"
    } else if geometry.zone_size.0 > u32::MAX.into() || geometry.zones() == u32::MAX {
        "its zones are too large or too many"
    } else if geometry.zone_size.is_zero() && geometry.size < BLANK_AREA.times(2) {
        "it is smaller than 2 MiB"
    } else {
        return Ok(());
    };
    Err(Error::Unsuitable(why))
}

/// Fails unless the disk is of a kind that the layout is for.
pub(super) fn check_kind(geometry: &Geometry, layout: LayoutKind) -> Result<(), Error> {
    let why = match geometry.zone_size.is_zero() {
        true if !layout.suits_write_anywhere() => "it is not a host-managed zoned device",
        false if !layout.suits_zoned() => {
            "it is zoned, and this layout is for a write-anywhere disk"
        }
        _ => return Ok(()),
    };
    Err(Error::Unsuitable(why))
}

/// Whether a zone is one that homes can live in: sequential, and no runt.
fn is_pool_zone(geometry: &Geometry, zone: ZoneId, report: &ZoneReport) -> bool {
    let end = geometry.zone_start(zone).offset() + geometry.zone_size;
    report.condition != Condition::Conventional && end <= geometry.size
}

/// What a report of all zones shows.
pub(super) struct Survey {
    pub(super) shape: Shape,
    /// Zones for which [`is_pool_zone`] holds, and that are no superblock's.
    pub(super) sequential: u32,
    /// Those of them that can be written.
    pub(super) usable: u32,
    pub(super) first_written: Option<ZoneId>,
    pub(super) last_written: Option<ZoneId>,
}

impl Survey {
    pub(super) async fn take<P: Platform>(
        platform: &P,
        scratch: &mut Scratch<P>,
    ) -> Result<Self, Error> {
        let geometry = platform.geometry();
        let cache = geometry.cache_dev;
        let mut survey = Self {
            shape: Shape {
                size: geometry.size,
                zone_size: geometry.zone_size,
                zone_capacity: geometry.zone_size,
                block: geometry
                    .block
                    .max(cache.map(|c| c.block).unwrap_or_default()),
                conventional: 0,
                cache_dev: cache.map(|cache| cache.size.round_down(BLOCK)),
                unshingled: geometry.zone_size.is_zero().then_some(Sectors::ZERO),
            },
            sequential: 0,
            usable: 0,
            first_written: None,
            last_written: None,
        };
        let visit = |zone, report| survey.add(geometry, zone, &report);
        scratch.each_zone(platform, visit).await?;
        if survey.sequential == 0 && survey.shape.unshingled.is_none() {
            return Err(Error::Unsuitable("it has no sequential zones"));
        }
        Ok(survey)
    }

    /// Fails unless a volume with this plan can lie on the disk, which may be larger than the one
    /// that it was formatted on.
    #[inline(never)]
    pub(super) fn check(
        &self,
        plan: &Plan,
        geometry: &Geometry,
        writable: bool,
    ) -> Result<(), Error> {
        let (mut found, recorded) = (self.shape, &plan.shape);
        if found.unshingled.is_some() {
            (found.zone_size, found.zone_capacity) = (recorded.zone_size, recorded.zone_capacity);
        }
        found.check(recorded)?;
        let ZoneId(first) = recorded.first_plain_zone();
        let zones = recorded.whole_zones().saturating_sub(first);
        plan.check(if found.unshingled.is_some() { 0 } else { zones })?;
        plan.check_limits(geometry)?;
        let has_fixed_zones = plan.first_pool_zone().0 > recorded.conventional;
        let is_roomier = found.zone_capacity > recorded.zone_capacity;
        let why = if !writable {
            return Ok(());
        } else if has_fixed_zones && found.conventional > recorded.conventional {
            "it holds a copy whose metadata belongs in sequential zones, and those are \
             conventional here: the copy can only be started read-only, or exported"
        } else if is_roomier && plan.is_log_zoned() && geometry.max_active != 0 {
            "it holds a copy whose journal was laid out for smaller zones, and it limits its \
             active zones: the copy can only be started read-only, or exported"
        } else {
            return Ok(());
        };
        Err(Error::Unsuitable(why))
    }

    fn add(&mut self, geometry: &Geometry, zone: ZoneId, report: &ZoneReport) {
        let shape = &mut self.shape;
        match report.condition {
            Condition::Conventional if zone.0 == shape.conventional => {
                shape.conventional = shape.conventional.saturating_add(1);
            }
            // A failed zone cannot be reset, and formatting leaves it as it is.
            Condition::Conventional
            | Condition::Empty
            | Condition::ReadOnly
            | Condition::Offline => {}
            Condition::Partial(_) | Condition::Full => {
                self.first_written.get_or_insert(zone);
                self.last_written = Some(zone);
            }
        }
        if zone >= shape.first_plain_zone() && is_pool_zone(geometry, zone, report) {
            self.sequential = self.sequential.saturating_add(1);
            if !matches!(report.condition, Condition::ReadOnly | Condition::Offline) {
                self.usable = self.usable.saturating_add(1);
            }
            // One that is offline no longer tells its capacity.
            if report.condition != Condition::Offline {
                shape.zone_capacity = shape.zone_capacity.min(report.capacity);
            }
        }
    }
}
