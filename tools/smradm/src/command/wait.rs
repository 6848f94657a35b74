// SPDX-License-Identifier: GPL-2.0

//! `smradm wait`.
//!
//! A SCSI disk whose zone report fails is left with no size. The kernel does not try again, and
//! sends no event when a rescan does succeed.

use crate::block::Block;
use crate::text::say;
use anyhow::{Context, Result};
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

const POLL: Duration = Duration::from_secs(1);
/// The polls between rescans double up to this, since each rescan that fails is logged.
const MOST_POLLS: u32 = 60;

pub fn run(device: &Path) -> Result<()> {
    let block = Block::at(device)?;
    let waits = !block.has_size();
    if waits {
        say!("{block} has no size: waiting for it.")?;
    }
    let (mut polls, mut between_rescans) = (0, 1);
    while !block.has_size() {
        if block.attribute("size").is_none() {
            return Ok(say!("{block} has gone.")?);
        }
        sleep(POLL);
        polls += 1;
        if polls == between_rescans {
            (polls, between_rescans) = (0, MOST_POLLS.min(2 * between_rescans));
            // Only a SCSI disk has this.
            let _ = block.set_attribute("device/rescan", "1");
        }
    }
    // udev starts a volume on "add", and on "change" only if it has seen the disk with no size.
    let announced = block.set_attribute("uevent", if waits { "add" } else { "change" });
    announced.with_context(|| format!("cannot tell udev of {block}: run this as root"))?;
    Ok(say!("{block} is ready.")?)
}
