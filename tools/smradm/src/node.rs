// SPDX-License-Identifier: GPL-2.0

//! A volume's node in /dev/mapper, which is udev's to make where udev runs, and ours otherwise.

use crate::block::{Block, Number};
use anyhow::{Context, Result};
use rustix::fs::{mknodat, FileType, Mode, CWD};
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(30);

pub fn path(name: &str) -> PathBuf {
    Path::new("/dev/mapper").join(name)
}

/// Gives udev its time, if it runs.
fn await_udev(done: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !done() && Path::new("/run/udev/control").exists() && Instant::now() < deadline {
        sleep(Duration::from_millis(10));
    }
}

pub fn make(name: &str, number: Number) -> Result<()> {
    let path = path(name);
    let is_there = || Block::at(&path).is_ok_and(|block| block.number == number);
    await_udev(is_there);
    if is_there() {
        return Ok(());
    }
    // Device-mapper has given us the name, so whatever bears it is stale.
    let _ = fs::remove_file(&path);
    let mode = Mode::RUSR | Mode::WUSR;
    mknodat(CWD, &path, FileType::BlockDevice, mode, number.0)
        .with_context(|| format!("the volume runs, but {} cannot be made", path.display()))
}

pub fn remove(name: &str, number: Number) -> Result<()> {
    let path = path(name);
    let ours = |node: fs::Metadata| node.file_type().is_block_device() && node.rdev() == number.0;
    if fs::symlink_metadata(&path).is_ok_and(ours) {
        fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    // A link that udev has yet to remove could be taken for that of the next start.
    await_udev(|| !path.is_symlink() || path.exists());
    Ok(())
}
