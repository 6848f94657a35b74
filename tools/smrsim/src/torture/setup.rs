// SPDX-License-Identifier: GPL-2.0

//! Random drives and table lines, small enough that everything happens often.

use crate::drive::{Harm, Shingles, Spec};
use fastrand::Rng;
use stl::config::{
    Amount, Cleaning, Count, Destage, LayoutKind, Media, Promotion, StreamCount, TrackCount,
    WearLimit,
};
use stl::plan::{Plan, Shape};
use stl::units::Sectors;
use stl::Config;

const STREAMS: [Option<StreamCount>; 5] = [
    None,
    Some(StreamCount(0)),
    Some(StreamCount(1)),
    Some(StreamCount(2)),
    Some(StreamCount(3)),
];

/// A volume of so many gets streams in dozens of homes at once.
pub(super) const MANY_HOMES: u32 = 48;
/// A volume of so many is *wide*: the cleaner's lists and summaries hold only some of its homes.
pub(super) const WIDE: u32 = 200;

const MAP_SIZES: [Option<Sectors>; 4] =
    [None, Some(Sectors(8)), Some(Sectors(16)), Some(Sectors(64))];

/// One of some values.
pub(super) fn pick<T: Copy>(rng: &mut Rng, values: &[T]) -> T {
    values[rng.usize(..values.len())]
}

/// A number from 1 to `most`, as likely to have few digits as many.
pub(super) fn skewed(rng: &mut Rng, most: u64) -> u64 {
    let bits = rng.u32(..=most.ilog2() + 1);
    rng.u64(1..=most.min(1 << bits))
}

/// A drive and a table line that fits it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) spec: Spec,
    pub(super) cache: Option<Spec>,
    pub(super) config: Config,
    /// Where the metadata will lie.
    pub(super) plan: Plan,
    /// It is large, so its boots are fewer and longer.
    pub(super) large: bool,
}

impl Setup {
    pub(super) fn random(layout: LayoutKind, rng: &mut Rng) -> Self {
        match layout {
            LayoutKind::MuCache => Self::with_slots(rng),
            LayoutKind::Adaptive if rng.u8(..4) > 0 => Self::with_segments(rng),
            LayoutKind::VGuard => Self::with_tracks(rng),
            LayoutKind::Caveat | LayoutKind::StrictAppend => Self::with_blocks(layout, rng),
            LayoutKind::ERegion | LayoutKind::SBlock | LayoutKind::Adaptive => {
                Self::with_rings(layout, rng)
            }
        }
    }

    fn with_slots(rng: &mut Rng) -> Self {
        // The unit in KiB, the units in a zone, the sequential zones, and the units in the cache.
        let (large, (unit, units, zones, cached)) = match rng.u8(..100) {
            // A merge takes several chunks, and with bitmaps a transaction several blocks.
            0 => (true, (4096, 2, rng.u32(3..=5), rng.u64(1..=5))),
            1 => (true, (512, 16, rng.u32(3..=4), rng.u64(2..=32))),
            // A checkpoint takes several blocks, and a chain can reach its limit.
            2..=3 => (true, (16, 64, rng.u32(10..=14), rng.u64(250..=500))),
            // A block of the log has records in several sectors, so that it matters if it tears.
            4..=15 => (false, (16, 16, rng.u32(6..=10), rng.u64(40..=100))),
            // A stream is found well before the end of a zone.
            16..=31 => (false, (16, 16, rng.u32(3..=6), skewed(rng, 24))),
            32..=33 => (true, (16, 2, rng.u32(WIDE..=3 * WIDE), rng.u64(16..=200))),
            _ => {
                let (unit, units) = (pick(rng, &[16, 16, 16, 32, 64]), 1 << rng.u32(..=3));
                (false, (unit, units, rng.u32(3..=10), skewed(rng, 24)))
            }
        };
        let unit = Sectors::kib(unit);
        let streams = pick(rng, &STREAMS);
        let zones = zones + streams.map_or(0, |count| count.0);
        let draft = Draft::random(rng, unit.0 * units, unit.0, zones);
        let config = Config {
            promotion: pick(rng, &[None, Some(Promotion::Copy), Some(Promotion::Map)]),
            cleaning: pick(rng, &[None, Some(Cleaning::Benefit), Some(Cleaning::Lru)]),
            cache_size: Some(Amount::Size(unit.times(cached))),
            cache_dev: rng.u8(..3) == 0,
            streams,
            ..Config::new(LayoutKind::MuCache, unit)
        };
        Self::in_area(draft, config, large, rng)
    }

    fn with_segments(rng: &mut Rng) -> Self {
        // The unit in KiB, the units in a zone, the sequential zones, and the units in the cache.
        let (large, (unit, units, zones, cached)) = match rng.u8(..100) {
            // A merge takes several chunks.
            0 => (true, (1024, 8, 4, rng.u64(4..=8))),
            // A checkpoint takes several blocks, and the map fills before the segments do.
            1..=4 => (true, (16, 64, rng.u32(6..=10), rng.u64(100..=400))),
            5..=36 => (false, (16, 16, rng.u32(4..=8), rng.u64(8..=64))),
            // There are homes enough for more fronts than the journal was planned for.
            37..=39 => (true, (16, 8, rng.u32(MANY_HOMES..=64), rng.u64(16..=64))),
            40..=42 => (true, (16, 4, rng.u32(WIDE..=3 * WIDE), rng.u64(16..=200))),
            _ => (
                false,
                (
                    pick(rng, &[16, 16, 32]),
                    2 << rng.u32(..=2),
                    rng.u32(3..=10),
                    skewed(rng, 24),
                ),
            ),
        };
        let (unit, streams) = match zones {
            MANY_HOMES.. => (Sectors::kib(unit), Some(StreamCount(rng.u32(18..=40)))),
            _ => (Sectors::kib(unit), pick(rng, &STREAMS)),
        };
        let zones = zones + streams.map_or(0, |count| count.0);
        let draft = Draft::random(rng, unit.0 * units, 2 * unit.0, zones);
        let config = Config {
            cache_size: Some(Amount::Size(unit.times(cached))),
            map_size: pick(rng, &MAP_SIZES),
            cache_media: pick(rng, &[None, Some(Media::Rotating), Some(Media::Solid)]),
            idle_budget: pick(rng, &[None, None, None, Some(0), Some(5 * units)])
                .map(|count| unit.times(count)),
            cache_dev: rng.u8(..3) == 0,
            streams,
            ..Config::new(LayoutKind::Adaptive, unit)
        };
        Self::in_area(draft, config, large, rng)
    }

    /// Gives the cache conventional zones, or a device.
    fn in_area(mut draft: Draft, mut config: Config, large: bool, rng: &mut Rng) -> Self {
        draft.spec.max_active = pick(rng, &[0, 0, 0, 1, 2, 3]);
        draft.spec.max_open = match draft.spec.max_active {
            0 => pick(rng, &[0, 1, 2, 128]),
            active => rng.u32(..=active),
        };
        if config.cache_dev {
            // That many have room for a shadow.
            let many = 8192u64.div_ceil(draft.spec.zone_size) as u32;
            draft.spec.conventional = pick(rng, &[0, 0, 1, 2, many, many, many]);
            draft.cache = Some(Spec {
                block: pick(rng, &[1, 1, 8]),
                fua: rng.bool(),
                ..Spec::ordinary(2048 + 8 * rng.u64(..8))
            });
        }
        while draft
            .plan(&config)
            .is_none_or(|plan| plan.has_rings() && !plan.has_segments())
        {
            match &mut draft.cache {
                Some(cache) => {
                    cache.size += config.unit.0;
                    (cache.zone_size, cache.zone_capacity) = (cache.size, cache.size);
                }
                None => draft.spec.conventional += 1,
            }
        }
        let whole = Config {
            cache_size: None,
            ..config
        };
        if rng.bool() && draft.plan(&whole).is_some() {
            config = whole;
        }
        draft.finish(config, large)
    }

    fn with_tracks(rng: &mut Rng) -> Self {
        let outer = 8 * rng.u64(4..=8);
        let (inner, band) = (8 * rng.u64(2..=outer / 8), skewed(rng, 8));
        let wear = pick(rng, &[0, 0, 1, 2, 5]);
        let share = |rng: &mut Rng| {
            pick(rng, &[None, Some(0), Some(5000), Some(10_000)]).map(Amount::Share)
        };
        let config = Config {
            inner_track: Some(Sectors(inner)),
            band_tracks: Some(TrackCount(band as u32)),
            wear: Some(WearLimit(wear as u32)),
            scratch_size: Some(Sectors(outer * skewed(rng, 8))),
            cache_size: Some(Amount::Size(Sectors(outer * rng.u64(10..=24)))),
            alpha: share(rng),
            beta: share(rng),
            ..Config::new(LayoutKind::VGuard, Sectors(outer))
        };
        Self::write_anywhere(
            config,
            Harm::Tracks {
                outer,
                inner,
                band,
                wear,
            },
            rng,
        )
    }

    fn with_blocks(layout: LayoutKind, rng: &mut Rng) -> Self {
        let unit = Sectors::kib(pick(rng, &[16, 16, 32]));
        let mut config = Config {
            spare_size: Some(Amount::Size(unit.times(skewed(rng, 48)))),
            ..Config::new(layout, unit)
        };
        let (banded, units) = (layout == LayoutKind::StrictAppend, 1 << rng.u32(..=3));
        if banded && rng.bool() {
            let (mut draft, homes) = (
                Draft::random(rng, unit.0 * units, unit.0, 3),
                rng.u32(1..=12),
            );
            let spec = &mut draft.spec;
            let zoned_log = spec.write_granule <= 8 && rng.bool();
            spec.zone_capacity = spec.zone_capacity.next_multiple_of(8);
            spec.conventional = if zoned_log {
                0
            } else {
                5120u64.div_ceil(spec.zone_size) as u32
            };
            spec.max_active = pick(rng, &[0, 0, 1 + 2 * u32::from(zoned_log), 4]);
            while draft.plan(&config).is_none_or(|plan| plan.homes < homes) {
                draft.zones += 1;
            }
            return draft.finish(config, false);
        }
        let (did, dpid) = (skewed(rng, 3 * unit.0), skewed(rng, 3 * unit.0) - 1);
        (config.did, config.dpid) = (Some(Sectors(did)), Some(Sectors(dpid)));
        config.band = banded.then_some(unit.times(units));
        Self::write_anywhere(config, Harm::Distances { did, dpid }, rng)
    }

    fn write_anywhere(mut config: Config, harm: Harm, rng: &mut Rng) -> Self {
        let unshingled = 4608 + 8 * rng.u64(..8);
        config.unshingled = Some(Sectors(unshingled));
        let wanted = config.unit.times(skewed(rng, 96));
        let (like, mut size) = (
            Draft::random(rng, 32, 32, 0).spec,
            unshingled + 8 * rng.u64(1..8),
        );
        loop {
            size += config.unit.0;
            let spec = Spec { size, ..like }.write_anywhere(Shingles { unshingled, harm });
            let shape = Shape {
                size: Sectors(size),
                block: Sectors(spec.block),
                unshingled: Some(Sectors::ZERO),
                ..Shape::default()
            };
            match Plan::new(&config, &spec.geometry(), shape, 0) {
                Ok(plan) if plan.capacity() >= wanted => {
                    return Self {
                        spec,
                        cache: None,
                        config,
                        plan,
                        large: false,
                    }
                }
                other => assert!(size < 1 << 16, "no room for {config:?}: {other:?}"),
            }
        }
    }

    fn with_rings(layout: LayoutKind, rng: &mut Rng) -> Self {
        let (blocked, adaptive) = (layout == LayoutKind::SBlock, layout == LayoutKind::Adaptive);
        // The unit in KiB, the units in a zone, and the homes.
        let (large, (unit, units, homes)) = match rng.u8(..100) {
            // A merge takes several chunks.
            0 if !blocked => (true, (1024, 8, 2)),
            // A checkpoint takes several blocks, and the map fills before the rings do.
            1..=3 => (true, (16, 64, rng.u32(4..=8))),
            4..=27 => (false, (16, 16, rng.u32(2..=6))),
            28..=29 => (true, (16, 4, rng.u32(WIDE..=2 * WIDE))),
            _ => (
                false,
                (
                    pick(rng, &[16, 16, 16, 32]),
                    2 << rng.u32(..=2),
                    rng.u32(1..=8),
                ),
            ),
        };
        let unit = Sectors::kib(unit);
        let mut draft = Draft::random(rng, unit.0 * units, 2 * unit.0, homes);
        let spec = &mut draft.spec;
        let zoned_log = spec.write_granule <= 8 && rng.bool();
        if zoned_log {
            spec.zone_capacity = spec.zone_capacity.next_multiple_of(8);
        }
        spec.conventional = match zoned_log {
            true if spec.zone_size > 2048 => 0,
            true => pick(rng, &[0, 0, 1]),
            false => 5120u64.div_ceil(spec.zone_size) as u32,
        };
        let count = if adaptive {
            1
        } else {
            pick(rng, &[1, 1, 2, 3])
        };
        let zones = |each: u64| Amount::Size(Sectors(spec.zone_capacity * each * u64::from(count)));
        let cache_zones = pick(rng, &[(blocked || adaptive).into(), 1, 1, 1, 2, 2, 3, 5]);
        let config = Config {
            cache_size: Some(zones(cache_zones)),
            sets: (!blocked && !adaptive).then_some(Count(count)),
            sections: blocked.then_some(Count(count)),
            spare_size: blocked.then(|| zones(rng.u64(1..=2))),
            destage: blocked.then(|| pick(rng, Destage::ALL)),
            map_size: pick(rng, &MAP_SIZES),
            streams: pick(rng, &STREAMS).filter(|_| !blocked),
            ..Config::new(layout, unit)
        };
        let least = count * (1 + u32::from(blocked)) + 2 * u32::from(zoned_log) + 1;
        spec.max_active = pick(rng, &[0, 0, least, least, least + 1]);
        spec.max_open = match spec.max_active {
            0 => pick(rng, &[0, 1 + u32::from(zoned_log), 3, 128]),
            active => pick(rng, &[0, active, least]),
        };
        while draft.plan(&config).is_none_or(|plan| plan.homes < homes) {
            draft.zones += 1;
            assert!(
                draft.zones < 2000,
                "no room for {config:?} on {:?}",
                draft.spec
            );
        }
        draft.finish(config, large)
    }
}

/// Drives whose size is yet to be settled.
struct Draft {
    spec: Spec,
    cache: Option<Spec>,
    /// The sequential zones that are no superblock's, and what follows them.
    zones: u32,
    runt: u64,
}

impl Draft {
    fn random(rng: &mut Rng, zone_size: u64, least_capacity: u64, zones: u32) -> Self {
        let mut spec = Spec::new(zone_size, 1, zones);
        (spec.block, spec.write_granule) = pick(rng, &[(1, 1), (1, 8), (1, 8), (8, 8), (1, 32)]);
        if rng.u8(..4) == 0 {
            let capacity = rng.u64(least_capacity.max(zone_size / 2)..=zone_size);
            spec.zone_capacity = capacity.next_multiple_of(spec.write_granule);
        }
        spec.fua = rng.u8(..4) > 0;
        spec.used = rng.u8(..8) > 0;
        if rng.u8(..8) == 0 {
            spec.cache = skewed(rng, 4096);
        }
        let (cache, runt) = (None, pick(rng, &[0, 0, 8, zone_size / 2]));
        Self {
            spec,
            cache,
            zones,
            runt,
        }
    }

    /// Sizes the disk, and lays the volume out if it fits.
    fn plan(&mut self, config: &Config) -> Option<Plan> {
        let (spec, cache) = (&mut self.spec, self.cache);
        let mut shape = Shape {
            size: Sectors::ZERO,
            zone_size: Sectors(spec.zone_size),
            zone_capacity: Sectors(spec.zone_capacity),
            block: Sectors(spec.block.max(cache.map_or(0, |cache| cache.block))),
            conventional: spec.conventional,
            cache_dev: cache.map(|cache| Sectors(cache.size)),
            unshingled: None,
        };
        spec.size = spec.zone_start(shape.first_plain_zone().0 + self.zones) + self.runt;
        shape.size = Sectors(spec.size);
        Plan::new(config, &spec.geometry(), shape, self.zones).ok()
    }

    fn finish(mut self, config: Config, large: bool) -> Setup {
        Setup {
            plan: self.plan(&config).expect("a volume that fits"),
            spec: self.spec,
            cache: self.cache,
            config,
            large,
        }
    }
}
