// SPDX-License-Identifier: GPL-2.0

//! Whose a device is, by its superblock.

use crate::block::{Block, Number};
use crate::device::{Access, Aligned, Device};
use crate::machine::RealMachine;
use crate::{image, name, util_linux};
use anyhow::{Context, Result};
use std::path::Path;
use stl::format::superblock::{Superblock, UNFINISHED};
use stl::format::BLOCK;
use stl::hosted::at_once;
use stl::units::{Device as Role, DiskSector, Sectors};
use stl::Error;

/// One of a volume's devices.
pub struct Member {
    pub block: Block,
    pub role: Role,
    pub superblock: Superblock,
}

pub fn word(role: Role) -> &'static str {
    match role {
        Role::Disk => "disk",
        Role::Cache => "cache",
    }
}

pub fn on_disk(machine: &RealMachine) -> Result<Option<Superblock>> {
    match at_once(stl::identify(machine)) {
        Err(Error::Foreign(_) | Error::Unsuitable(_)) => Ok(None),
        found => found.map_err(|error| machine.explain(error)),
    }
}

pub fn on_cache(device: &Device) -> Result<Option<Superblock>> {
    let size = device.geometry.size.round_down(BLOCK);
    if size.is_zero() || device.geometry.block > BLOCK {
        return Ok(None);
    }
    let copies = [Sectors::ZERO, size - BLOCK].map(|at| {
        let mut block = Aligned::new(BLOCK);
        device.read(DiskSector(at.0), &mut block).map(|()| block)
    });
    // One unreadable copy is like a damaged one.
    let [first, last] = match copies {
        [Err(error), Err(_)] => return Err(error),
        copies => copies.map(|copy| copy.unwrap_or_else(|_| Aligned::new(BLOCK))),
    };
    let found = stl::identify_cache_dev(&first, &last).with_context(|| device.block.to_string())?;
    let Some(superblock) = found.filter(|found| found.revision != UNFINISHED) else {
        return Ok(None);
    };
    // It has grown, or it only contains the cache device, as a member of an md mirror does.
    let resized = superblock.plan.shape.cache_dev != Some(size);
    if resized && !util_linux::signatures(&device.block)?.is_empty() {
        return Ok(None);
    }
    Ok(Some(superblock))
}

/// The volume that one of a machine's devices belongs to, and as what.
pub fn on_device(machine: &RealMachine, device: &Device) -> Result<Option<(Role, Superblock)>> {
    let disk = || Ok(on_disk(machine)?.map(|superblock| (Role::Disk, superblock)));
    if device.block.is_zoned() {
        return disk();
    }
    match on_cache(device)? {
        Some(superblock) => Ok(Some((Role::Cache, superblock))),
        None if device.block.number != machine.disk.block.number => Ok(None),
        // An image of a zoned disk is no volume, nor is a device that only begins with one.
        None => Ok(disk()?.filter(|(_, found)| {
            found.plan.shape.unshingled.is_some() && found.plan.shape.size == device.geometry.size
        })),
    }
}

impl Member {
    pub fn on(block: &Block) -> Result<Option<Self>> {
        let machine = RealMachine::open(block, None, Access::Peek)?;
        Ok(
            on_device(&machine, &machine.disk)?.map(|(role, superblock)| Self {
                block: block.clone(),
                role,
                superblock,
            }),
        )
    }

    /// What the operator has named, and whose it is. It may be an image.
    pub fn at(path: &Path) -> Result<(Block, Option<Self>)> {
        let (block, mut found) = if path.is_file() {
            (Block::plain(path, Number::NONE), None)
        } else {
            let block = Block::at(path)?;
            let found = Self::on(&block);
            (block, Some(found))
        };
        if !block.is_zoned() && !matches!(found, Some(Ok(Some(_)))) {
            // As a device of its own it may have seemed damaged.
            match image::member(path, block.number) {
                Ok(Some(image)) => found = Some(Ok(Some(image))),
                Err(error) if block.is_file() => return Err(error),
                _ => {}
            }
        }
        let found = found.transpose()?.flatten();
        Ok((found.as_ref().map_or(block, |it| it.block.clone()), found))
    }

    pub fn name(&self) -> String {
        name::of_volume(&self.superblock.name, self.superblock.uuid)
    }

    pub fn is_partner_of(&self, other: &Self) -> bool {
        self.superblock.is_of_same_volume(&other.superblock) && self.role != other.role
    }
}
