// SPDX-License-Identifier: GPL-2.0

//! The table line, from its words to the superblock that it would have written.

use stl::format::superblock::{Decoded, Superblock};
use stl::format::{Uuid, BLOCK};
use stl::plan::{Plan, Shape};
use stl::platform::Geometry;
use stl::units::{Device, Sectors};
use stl::{Config, TableError};

/// Zone size, logical block size, conventional zones and sequential zones.
const DISKS: [(Sectors, Sectors, u32, u32); 4] = [
    (Sectors::mib(2), Sectors(1), 4, 18),
    (Sectors::mib(128), Sectors(8), 0, 191_774),
    (Sectors::mib(256), Sectors(1), 524, 51_632),
    (Sectors::mib(256), Sectors(8), 1_006, 99_578),
];

fn parse(line: &str) -> Result<(Config, &str), TableError<'_>> {
    let words: Vec<_> = line.split_ascii_whitespace().collect();
    Config::parse(words.into_iter())
}

/// A line is refused with a reason, or prints as one that means the same. A volume that it formats
/// is one that it starts again.
pub fn table_line(input: &[u8]) -> bool {
    let line = String::from_utf8_lossy(input);
    let (config, disk) = match parse(&line) {
        Ok(parsed) => parsed,
        Err(error) => {
            assert!(!error.to_string().is_empty());
            return false;
        }
    };
    assert!(config.layout.allows_unit(config.unit));
    let mut printed = String::new();
    config
        .write_line(&mut printed, &disk, &"ssd")
        .expect("room");
    assert_eq!(parse(&printed), Ok((config, disk)));

    for (zone_size, block, conventional, sequential) in DISKS {
        let mut shape = Shape {
            size: zone_size.times((conventional.max(2) + sequential).into()),
            zone_size,
            zone_capacity: zone_size,
            block,
            conventional,
            cache_dev: config.cache_dev.then_some(zone_size.times(8)),
            unshingled: None,
        };
        let mut sequential = sequential;
        if !config.layout.suits_zoned()
            || (config.layout.suits_write_anywhere() && block == Sectors(1))
        {
            (shape.unshingled, shape.conventional, sequential) = (Some(Sectors::ZERO), 0, 0);
        }
        match Plan::new(&config, &Geometry::default(), shape, sequential) {
            Ok(plan) => check_restart(&config, plan, sequential),
            Err(error) => assert!(!error.to_string().is_empty()),
        }
    }
    true
}

fn check_restart(config: &Config, plan: Plan, zones: u32) {
    let superblock = Superblock::new(Uuid::default(), plan, config);
    let mut block = [0; BLOCK.size()];
    superblock.encode(Device::Disk, &mut block);
    assert_eq!(
        Superblock::decode(Device::Disk, &block),
        Ok(Decoded::Found(superblock))
    );
    assert_eq!(plan.check(zones), Ok(()));
    assert_eq!(plan.check_table(config), Ok(()));
}
