// SPDX-License-Identifier: GPL-2.0

//! Random drives and table lines, small enough that everything happens often.

use crate::drive::Spec;
use fastrand::Rng;
use stl::config::{Amount, Cleaning, LayoutKind, Promotion};
use stl::plan::{Plan, Shape};
use stl::units::Sectors;
use stl::Config;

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
        // The unit in KiB, the units in a zone, the sequential zones, and the units in the cache.
        let (large, (unit, units, zones, cached)) = match rng.u8(..100) {
            // A merge takes several chunks, and with bitmaps a transaction several blocks.
            0 => (true, (4096, 2, rng.u32(3..=5), rng.u64(1..=5))),
            1 => (true, (512, 16, rng.u32(3..=4), rng.u64(2..=32))),
            // A checkpoint takes several blocks, and a chain can reach its limit.
            2..=3 => (true, (16, 64, rng.u32(10..=14), rng.u64(250..=500))),
            // A block of the log has records in several sectors, so that it matters if it tears.
            4..=15 => (false, (16, 16, rng.u32(6..=10), rng.u64(40..=100))),
            _ => {
                let (unit, units) = (pick(rng, &[16, 16, 16, 32, 64]), 1 << rng.u32(..=3));
                (false, (unit, units, rng.u32(3..=10), skewed(rng, 24)))
            }
        };
        let unit = Sectors::kib(unit);
        let mut spec = Spec::new(unit.0 * units, 1, zones);
        (spec.block, spec.write_granule) = pick(rng, &[(1, 1), (1, 8), (1, 8), (8, 8), (1, 32)]);
        if rng.u8(..4) == 0 {
            let capacity = rng.u64(unit.0.max(spec.zone_size / 2)..=spec.zone_size);
            spec.zone_capacity = capacity.next_multiple_of(spec.write_granule);
        }
        spec.max_active = pick(rng, &[0, 0, 0, 1, 2, 3]);
        spec.max_open = match spec.max_active {
            0 => pick(rng, &[0, 1, 2, 128]),
            active => rng.u32(..=active),
        };
        spec.fua = rng.u8(..4) > 0;
        spec.used = rng.u8(..8) > 0;
        if rng.u8(..8) == 0 {
            spec.cache = skewed(rng, 4096);
        }
        let mut config = Config {
            promotion: pick(rng, &[None, Some(Promotion::Copy), Some(Promotion::Map)]),
            cleaning: pick(rng, &[None, Some(Cleaning::Benefit), Some(Cleaning::Lru)]),
            cache_size: Some(Amount::Size(unit.times(cached))),
            cache_dev: rng.u8(..3) == 0,
            ..Config::new(layout, unit)
        };
        let runt = pick(rng, &[0, 0, 8, spec.zone_size / 2]);
        let cache = config.cache_dev.then(|| {
            spec.conventional = pick(rng, &[0, 0, 1, 2]);
            Spec {
                block: pick(rng, &[1, 1, 8]),
                fua: rng.bool(),
                ..Spec::ordinary(2048 + 8 * rng.u64(..8))
            }
        });
        let mut setup = fit(spec, cache, config, zones, runt);
        if rng.bool() {
            config.cache_size = None;
            setup = fit(setup.spec, setup.cache, config, zones, runt);
        }
        Self { large, ..setup }
    }
}

/// Adds to the cache device, or else conventional zones, until the volume fits.
fn fit(mut spec: Spec, mut cache: Option<Spec>, config: Config, zones: u32, runt: u64) -> Setup {
    loop {
        let mut shape = Shape {
            size: Sectors::ZERO,
            zone_size: Sectors(spec.zone_size),
            zone_capacity: Sectors(spec.zone_capacity),
            block: Sectors(spec.block.max(cache.map_or(0, |cache| cache.block))),
            conventional: spec.conventional,
            cache_dev: cache.map(|cache| Sectors(cache.size)),
        };
        spec.size = spec.zone_start(shape.first_plain_zone().0 + zones) + runt;
        shape.size = Sectors(spec.size);
        match (Plan::new(&config, shape, zones), &mut cache) {
            (Ok(plan), _) => {
                return Setup {
                    spec,
                    cache,
                    config,
                    plan,
                    large: false,
                }
            }
            (Err(_), Some(cache)) => {
                cache.size += config.unit.0;
                (cache.zone_size, cache.zone_capacity) = (cache.size, cache.size);
            }
            (Err(_), None) => spec.conventional += 1,
        }
    }
}
