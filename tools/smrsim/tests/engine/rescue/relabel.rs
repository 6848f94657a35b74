// SPDX-License-Identifier: GPL-2.0

//! A new UUID for a copy.

use super::*;

#[test]
fn a_new_uuid_may_lose_power_at_any_point() -> Test {
    for (setup, seed) in ALONE.into_iter().chain(WITH_CACHE).zip(0..) {
        let (mut bench, mut rng) = (started(setup, seed)?, Rng::with_seed(seed));
        let (config, mut changed) = (bench.config, 0);
        for round in 0..3 * SEEDS {
            let old = superblock(&bench).uuid;
            use_and_leave(&mut bench, seed + round)?;
            let mut allowed = vec![old];
            for _ in 0..rng.u8(1..4) {
                let uuid = Uuid::from_random(rng.u64(..), rng.u64(..));
                let most = if config.cache_dev { 130 } else { 50 };
                let tool = Tool::new(&bench.machine, rng.u32(..most));
                if finishes(&mut bench, rescue::change_uuid(&tool, &config, uuid))? {
                    allowed.clear();
                }
                allowed.push(uuid);
                if rng.bool() {
                    cut_a_start(&mut bench, rng.u64(..80))?;
                }
            }
            bench.start(false)?;
            bench.verify()?;
            bench.stop()?;
            starts_whole(&mut bench)?;
            let now = superblock(&bench);
            assert!(allowed.contains(&now.uuid) && now.former_uuid.is_none());
            changed += u32::from(now.uuid != old);
        }
        assert!(changed > 5, "{setup:?} changed only {changed} times");
    }
    Ok(())
}

#[test]
fn a_copy_with_a_new_uuid_shares_nothing_with_the_original() -> Test {
    let mut bench = started(WITH_CACHE[0], 1)?;
    use_and_leave(&mut bench, 1)?;
    let (original, uuid, config) = (copies(&bench), Uuid([7; 16]), bench.config);
    let tool = Tool::new(&bench.machine, u32::MAX);
    assert!(finishes(
        &mut bench,
        rescue::change_uuid(&tool, &config, uuid)
    )?);
    for (device, drive) in [Device::Disk, Device::Cache].into_iter().zip(&original) {
        let error = refusal_with(&mut bench, device, drive);
        assert!(matches!(error, Error::CacheDev(PartnerError::Wrong { .. })));
    }
    let known = superblock(&bench);
    wipe(&bench, &known, Device::Disk);
    wipe(&bench, &known, Device::Cache);
    let found = rebuild(&mut bench, &[config], Hints::default(), 1)?;
    assert_eq!(found.superblock.uuid, uuid);
    starts_whole(&mut bench)
}
