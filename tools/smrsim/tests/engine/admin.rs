// SPDX-License-Identifier: GPL-2.0

//! What `smradm` asks of the engine.

use crate::common::{started, Story, Test, CONVENTIONAL, ZONE};
use smrsim::bench::Bench;
use smrsim::drive::Fault;
use smrsim::testbed::{Halt, Volume};
use stl::units::{Sectors, ZoneId};
use stl::{Findings, ZoneRole};

fn audit(bench: &Bench) -> Result<Findings, Halt> {
    let volume = Volume::load(&bench.machine, bench.config, false)?;
    let found = volume.control(|e| async move { e.clone().open().await.and(e.audit().await) });
    while volume.is_controlled() {
        volume.step()?;
    }
    found.take().expect("an ended audit").map_err(Halt::Refused)
}

#[test]
fn an_audit_finds_each_bad_copy_and_a_start_mends_it() -> Test {
    let mut bench = started("")?;
    for copy in 0..2 {
        bench.promote([copy as u64])?;
        bench.stop()?;
        let sound = audit(&bench)?;
        assert_eq!((sound.superblocks, sound.mirrors), ([true; 4], [true; 2]));
        let plan = bench.plan();
        let (superblock, mirror) = (plan.shape.superblocks()[copy].0, plan.mirrors[copy].0);
        bench.inject(Fault::Corrupt(superblock..superblock + 1));
        bench.inject(Fault::Corrupt(mirror..mirror + plan.mirror_size().0));
        let mut expected = sound;
        (expected.superblocks[copy], expected.mirrors[copy]) = (false, false);
        assert_eq!(audit(&bench)?, expected);
        bench.start(true)?;
        bench.stop()?;
        assert_eq!(audit(&bench)?, sound);
        bench.start(true)?;
    }
    Ok(())
}

#[test]
fn zones_have_their_roles() -> Test {
    let mut bench = started("")?;
    bench.write(0, ZONE / 2)?;
    let role = |zone| bench.volume().engine().zone_role(ZoneId(zone));
    assert_eq!(role(0), ZoneRole::Reserved);
    assert_eq!(role(CONVENTIONAL), ZoneRole::Data(Sectors(ZONE / 2)));
    assert_eq!(role(CONVENTIONAL + 1), ZoneRole::Free);
    Ok(())
}
