// SPDX-License-Identifier: GPL-2.0

//! Tells when two block devices are paths to one medium, by asking sysfs and device-mapper.
//!
//! A dual-ported disk shows twice, and multipath does not take zoned disks. An exclusive open of
//! one path does not notice a user of the other.

use crate::block::{Block, Number};
use crate::dm::Mapper;

#[derive(PartialEq, Eq)]
enum Identity {
    /// The world-wide name of a SCSI disk or an NVMe namespace.
    Named(String),
    Unnamed(Number),
    /// The disk, and the first sector.
    Partition(Box<Identity>, Option<String>),
}

impl Identity {
    fn of(block: &Block) -> Self {
        if let Some(disk) = block.parent() {
            return Self::Partition(Box::new(Self::of(&disk)), block.attribute("start"));
        }
        if let [below] = &block.slaves()[..] {
            if below.attribute("size") == block.attribute("size") && Mapper::is_linear(block) {
                return Self::of(below);
            }
        }
        let mut names = ["wwid", "device/wwid"].into_iter();
        let name = names.find_map(|at| block.attribute(at).filter(|name| is_unique(name)));
        name.map_or(Self::Unnamed(block.number), Self::Named)
    }
}

/// A `t10.` name is made of a model and a serial number, which enclosures repeat for every bay.
fn is_unique(name: &str) -> bool {
    let digits = ["naa.", "eui.", "uuid."].map(|kind| name.strip_prefix(kind));
    let mut digits = digits.into_iter().flatten();
    digits.any(|digits| digits.contains(|digit| !"0-".contains(digit)))
}

/// The device, and every other that is known to be the same medium. A path that gives no
/// world-wide name passes for a copy.
pub fn paths(block: &Block) -> Vec<Block> {
    let own = Identity::of(block);
    let mut others = Block::all();
    others.retain(|other| other.number != block.number && Identity::of(other) == own);
    [vec![block.clone()], others].concat()
}

/// Keeps the first path to each medium.
pub fn keep_one_path<T>(items: &mut Vec<T>, block: impl Fn(&T) -> &Block) {
    let mut seen = Vec::new();
    items.retain(|item| {
        let identity = Identity::of(block(item));
        let is_new = !seen.contains(&identity);
        seen.push(identity);
        is_new
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_assigned_name_identifies_a_disk() {
        assert!(is_unique("naa.5000cca264c0f1a4"));
        assert!(is_unique("eui.0025385b71b07e2f"));
        for name in ["", "naa.0000000000000000", "t10.JMicron Generic 0123"] {
            assert!(!is_unique(name), "{name}");
        }
    }
}
