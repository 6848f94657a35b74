// SPDX-License-Identifier: GPL-2.0

//! Keeps smradm off a volume that runs, by whichever path it is reached.

use crate::block::Block;
use crate::dm::{Mapper, Running};
use crate::identity;
use crate::member::Member;
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{flock, FlockOperation};
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use stl::format::Uuid;

const LOCKS: &str = "/run/smradm";

/// The lock of one volume, by its UUID. Whoever starts it or writes to it holds that.
pub struct Turn {
    _lock: File,
}

impl Turn {
    /// A lock on the disk itself would hold up udev, and would cover only one path.
    pub fn take(uuid: &str) -> Result<Self> {
        let path = format!("{LOCKS}/{uuid}.lock");
        let lock = || -> std::io::Result<Self> {
            let mut directory = DirBuilder::new();
            directory.recursive(true).mode(0o700).create(LOCKS)?;
            let file = File::create(&path)?;
            flock(&file, FlockOperation::LockExclusive)?;
            Ok(Self { _lock: file })
        };
        lock().with_context(|| format!("cannot lock {path}"))
    }
}

/// The volume that runs on this device, or on what is known to be another path to it.
pub fn running_on(block: &Block) -> Result<Option<Running>> {
    let mut paths = identity::paths(block);
    paths.retain(|path| !path.holders().is_empty());
    if paths.is_empty() {
        return Ok(None);
    }
    let mut volumes = Mapper::survey()?.into_iter();
    Ok(volumes.find(|volume| volume.uses_any(&paths)))
}

/// Fails if [`running_on`] finds a volume.
pub fn require_stopped(block: &Block) -> Result<()> {
    if let Some(Running { name, .. }) = running_on(block)? {
        bail!("{block} is in use: its volume runs as {name}\nRun `smradm stop {name}` first.");
    }
    Ok(())
}

/// Fails if anything uses another path to the device, or a partition of one.
fn require_other_paths_unused(block: &Block) -> Result<()> {
    let paths = identity::paths(block);
    for other in paths.iter().filter(|path| path.number != block.number) {
        let users = other.users_besides(&paths).join(", ");
        ensure!(
            users.is_empty(),
            "{block} is in use: it is a second path to {other}, which is {users}"
        );
    }
    Ok(())
}

/// Fails if one of the devices may be part of a volume that runs. Otherwise no `smradm start` of
/// their volumes goes ahead until the result is dropped.
///
/// A device with the UUID of a running volume is refused even if it seems to be a copy.
pub fn for_writing<'a>(blocks: impl IntoIterator<Item = &'a Block>) -> Result<Vec<Turn>> {
    for_writing_as(blocks, None)
}

/// The same, for devices that belong to the volume `owner` whether or not they show it.
pub fn for_writing_as<'a>(
    blocks: impl IntoIterator<Item = &'a Block>,
    owner: Option<Uuid>,
) -> Result<Vec<Turn>> {
    let blocks = Vec::from_iter(blocks);
    let members = blocks.iter().filter_map(|block| Member::on(block).ok()?);
    let mut owners: Vec<_> = members
        .map(|member| (member.superblock.uuid.to_string(), member.block))
        .collect();
    let first = blocks.first().map(|&block| block.clone());
    owners.extend(owner.map(|uuid| uuid.to_string()).zip(first));
    // One order for all who take two locks.
    owners.sort_by(|a, b| a.0.cmp(&b.0));
    owners.dedup_by(|a, b| a.0 == b.0);
    let turns = owners.iter().map(|(uuid, _)| Turn::take(uuid));
    let turns = turns.collect::<Result<_>>()?;
    blocks.iter().copied().try_for_each(require_stopped)?;
    if !owners.is_empty() {
        require_none_runs(&owners)?;
    }
    for block in blocks {
        require_other_paths_unused(block)?;
    }
    Ok(turns)
}

/// Fails if a volume runs that has one of these UUIDs, each of which was found on a device.
fn require_none_runs(owners: &[(String, Block)]) -> Result<()> {
    for running in Mapper::survey()? {
        let (name, uuid) = (&running.name, running.uuid_or_read());
        if let Some((_, block)) = owners.iter().find(|(own, _)| Some(own) == uuid.as_ref()) {
            bail!(
                "{block} is in use: its volume runs as {name}, on another device\n\
                 This one is a second path to that, or a copy. Run `smradm stop {name}` first."
            );
        }
    }
    Ok(())
}
