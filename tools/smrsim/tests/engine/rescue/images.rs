// SPDX-License-Identifier: GPL-2.0

//! A copy in a file.

use super::*;

#[test]
fn an_image_is_known_by_either_superblock_and_has_zones_as_far_as_it_goes() -> Test {
    let mut bench = started(ALONE[0], 1)?;
    assert_eq!(bench.run(command(Op::Write, 0, 8))?, Ok(()));
    bench.stop()?;
    let (known, len) = (superblock(&bench), Sectors(20 * ZONE + ZONE + 16));
    let identify = |bench: &Bench| {
        rescue::image::identify(Sectors(20 * ZONE), |at| {
            let mut block = vec![0; BLOCK.size()];
            Sector::join(&read(&mut bench.machine.drive(), at.0, 8), &mut block);
            Some(block)
        })
    };
    assert_eq!(identify(&bench), Ok(Some((Device::Disk, known))));
    let mut block = [0; BLOCK.size()];
    known.encode(Device::Disk, &mut block);
    block[100] ^= 1;
    assert_eq!(
        Superblock::decode(Device::Disk, &block),
        Ok(Decoded::Corrupt)
    );
    write(
        &mut bench.machine.drive(),
        0,
        Sector::split(&block).collect(),
    );
    assert_eq!(identify(&bench), Ok(Some((Device::Disk, known))));
    let zones =
        rescue::image::zones(&known.plan.shape, len).map(|it| format!("{:?}", it.condition));
    let expected = ["Conventional", "Full", "Partial(Sectors(16))", "Empty"];
    assert_eq!(Vec::from_iter(zones.skip(19).take(4)), expected);
    Ok(())
}
