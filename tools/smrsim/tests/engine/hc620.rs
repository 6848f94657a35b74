// SPDX-License-Identifier: GPL-2.0

//! Space, memory and modelled time on a 14 TB drive.

use crate::common::*;
use smrsim::bench::{command, Bench};
use smrsim::drive::{Spec, Survival};
use smrsim::testbed::{Halt, Schedule};
use std::time::Duration;
use stl::plan::{Plan, Shape};
use stl::platform::Op;
use stl::units::Sectors;

fn timed_start(bench: &mut Bench) -> Result<Duration, Halt> {
    let before = bench.stats().busy;
    bench.start(true)?;
    Ok(bench.stats().busy - before)
}

fn blank_hc620(preset: &str, bucket: &str, promotion: &str) -> Bench {
    let spec = Spec {
        used: false,
        ..Spec::preset(preset).expect("a preset")
    };
    Bench::new(spec, table(bucket, promotion), Schedule::Orderly, 1)
}

#[test]
fn every_bucket_size_keeps_to_its_space_and_memory() -> Test {
    for preset in ["hc620", "hc620-4kn"] {
        for promotion in PROMOTIONS {
            for sectors in (5..=13).map(|shift| 1 << shift) {
                let mut bench = blank_hc620(preset, &sectors.to_string(), promotion);
                let formatting = timed_start(&mut bench)?;
                let (plan, memory) = (bench.plan(), bench.volume().memory());
                let usable = plan.capacity().0 as f64 / plan.shape.size.0 as f64;
                let case = format!("{preset} {sectors} {promotion}: {usable}, {memory} bytes");
                println!("{case}");
                assert!(usable >= 0.985 && memory <= 48 << 20, "{case}");
                assert!(formatting < Duration::from_secs(1), "{case}");
            }
        }
    }
    Ok(())
}

/// Fills the cache to where cleaning would begin, leaving the longest chain there can be.
fn fill_cache(bench: &mut Bench) -> Test {
    let plan = bench.plan();
    let (unit, total) = (plan.params.unit.0, u64::from(plan.cache_units()));
    let count = total - total / 10;
    let stride = plan.capacity().0 / unit / count * unit;
    for bucket in 0..count {
        if bucket == count - 256 {
            bench.wait()?;
            bench.flush()?;
        }
        bench.wait_for_depth(2)?;
        bench.issue(command(Op::Write, bucket * stride + 8, 1));
    }
    bench.wait()?;
    bench.flush()
}

fn recovery_is_bounded(bucket: &str, promotion: &str) -> Test {
    let mut bench = blank_hc620("hc620", bucket, promotion);
    bench.start(true)?;
    fill_cache(&mut bench)?;
    let cached = bench.status().cache_used;
    bench.power_cut_with(Survival::Nothing)?;
    let after_cut = timed_start(&mut bench)?;
    assert_eq!(bench.status().cache_used, cached);
    bench.must(Op::Read, 0, 64 * ZONE)?;
    bench.stop()?;
    let after_stop = timed_start(&mut bench)?;
    assert_eq!(bench.status().cache_used, cached);
    check_starts(&format!("mucache, {cached} buckets"), after_cut, after_stop);
    Ok(())
}

/// bench/starts reads what this prints.
fn check_starts(what: &str, after_cut: Duration, after_stop: Duration) {
    let (cut, clean) = (after_cut.as_secs_f64(), after_stop.as_secs_f64());
    println!("{what}: {cut:.3} s, clean {clean:.3} s");
    assert!(cut <= 10.0 && clean <= 2.0);
}

#[test]
fn recovery_of_a_full_cache_is_bounded() -> Test {
    recovery_is_bounded("256k", "promotion copy")
}

#[test]
fn recovery_is_bounded_with_the_largest_map() -> Test {
    recovery_is_bounded("256k", "promotion map")
}

#[test]
fn recovery_is_bounded_with_the_largest_buckets() -> Test {
    recovery_is_bounded("4m", "promotion copy")
}

/// The map is the limit with small writes, so it is filled to where the cleaner would begin.
fn recovery_with_rings_is_bounded(layout: &str, unit: &str) -> Test {
    let spec = Spec {
        used: false,
        ..Spec::preset("hc620").expect("a preset")
    };
    let mut bench = Bench::new(spec, line(layout, unit, ""), Schedule::Orderly, 1);
    bench.start(true)?;
    let count = u64::from(bench.plan().slots) / 100 * if layout == "adaptive" { 66 } else { 89 };
    let stride = bench.plan().capacity().0 / count;
    for write in 0..count {
        bench.wait_for_depth(32)?;
        bench.issue(command(Op::Write, write * stride + 1, 1));
    }
    bench.wait()?;
    bench.flush()?;
    bench.power_cut_with(Survival::Nothing)?;
    let after_cut = timed_start(&mut bench)?;
    bench.stop()?;
    let after_stop = timed_start(&mut bench)?;
    assert_eq!(
        bench.status().entries.map(|(used, _)| used.into()),
        Some(count)
    );
    check_starts(&format!("{layout}, {count} extents"), after_cut, after_stop);
    Ok(())
}

#[test]
fn recovery_of_a_full_extent_map_is_bounded_for_adaptive() -> Test {
    recovery_with_rings_is_bounded("adaptive", "256k")
}

#[test]
fn recovery_of_a_full_extent_map_is_bounded_for_eregion() -> Test {
    recovery_with_rings_is_bounded("eregion", "1m")
}

#[test]
fn recovery_of_a_full_extent_map_is_bounded_for_sblock() -> Test {
    recovery_with_rings_is_bounded("sblock", "1m")
}

#[test]
fn adaptive_keeps_to_its_memory_and_can_do_with_less() -> Test {
    for (options, most) in [("", 128 << 20), ("map_size 8m", 40 << 20)] {
        let mut bench = blank_hc620("hc620", "256k", "");
        bench.config = line("adaptive", "256k", options);
        bench.start(true)?;
        let (plan, memory) = (bench.plan(), bench.volume().memory());
        assert!(memory <= most, "{options}: {memory} bytes");
        assert!(plan.capacity().0 as f64 / plan.shape.size.0 as f64 >= 0.985);
    }
    Ok(())
}

#[test]
fn adaptive_fits_its_cache_to_a_device_of_any_size() -> Test {
    let mut bench = blank_hc620("hc620", "256k", "");
    bench.config = line("adaptive", "256k", "");
    bench.start(true)?;
    let (disk, spec) = (bench.plan().shape, *bench.machine.drive().spec());
    let config = line("adaptive", "256k", "cache_dev ssd");
    for size in (4..=8192).map(|quarters| Sectors::mib(256 * quarters)) {
        let geometry = spec.geometry_with(Some(&Spec::ordinary(size.0)));
        let cache_dev = Some(size);
        let plan = Plan::new(&config, &geometry, Shape { cache_dev, ..disk }, 51_632);
        assert!(plan.is_ok(), "{size}: {plan:?}");
    }
    Ok(())
}
