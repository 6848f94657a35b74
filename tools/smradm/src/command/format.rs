// SPDX-License-Identifier: GPL-2.0

//! `smradm format`.

use crate::block::Block;
use crate::cli::Format;
use crate::device::{Access, Aligned, Device};
use crate::guard::{self, Turn};
use crate::machine::RealMachine;
use crate::text::{count, say, size, spinner};
use crate::{line, member, name, offline, search, util_linux};
use anyhow::{bail, ensure, Context, Result};
use stl::config::{LayoutKind, CACHE_DEV};
use stl::format::{signature, BLOCK};
use stl::hosted::at_once;
use stl::plan::{Plan, BLANK_AREA};
use stl::platform::Condition;
use stl::units::{Device as Role, DiskSector, Sectors};
use stl::Config;

fn layout(arguments: &Format) -> LayoutKind {
    let has_all = |layout: &LayoutKind| {
        let mut flags = arguments.options.0.iter();
        flags.all(|(name, _)| layout.options().any(|option| option.name == name))
    };
    let fitting = [LayoutKind::Adaptive, LayoutKind::MuCache]
        .into_iter()
        .find(has_all);
    arguments.layout.or(fitting).unwrap_or(LayoutKind::Adaptive)
}

fn config(arguments: &Format) -> Result<Config> {
    let default = layout(arguments).default_unit().to_string();
    let unit = arguments.unit.as_ref().unwrap_or(&default);
    line::parse(layout(arguments), unit, &arguments.options.0)
}

fn open(arguments: &Format) -> Result<(RealMachine, Vec<Turn>)> {
    let disk = Block::at(&arguments.device)?;
    if !layout(arguments).suits_write_anywhere() {
        disk.require_zoned()?;
    }
    let cache = arguments.options.0.iter().find(|flag| flag.0 == CACHE_DEV);
    let cache = cache.map(|flag| Block::at(flag.1.as_ref())).transpose()?;
    if let Some(cache) = cache.as_ref().filter(|cache| cache.is_zoned()) {
        bail!("{cache} is zoned, and a cache device is an ordinary one, such as an SSD");
    }
    let machine = RealMachine::open(&disk, cache.as_ref(), Access::Write)?;
    Ok((
        machine,
        guard::for_writing([&disk].into_iter().chain(&cache))?,
    ))
}

/// The volume that one of the machine's devices belongs to, as a phrase.
fn owner(machine: &RealMachine, device: &Device) -> Option<String> {
    let what = |role| match role {
        Role::Disk => "the smr-stl volume",
        Role::Cache => "the cache of the smr-stl volume",
    };
    match member::on_device(machine, device) {
        Ok(found) => {
            found.map(|(role, s)| format!("{} {}", what(role), name::of_volume(&s.name, s.uuid)))
        }
        Err(_) => Some("what may be a damaged or newer smr-stl volume".into()),
    }
}

/// How much of the device's start may be written anywhere.
fn random_area(device: &Device) -> Result<Sectors> {
    if !device.block.is_zoned() {
        return Ok(device.geometry.size);
    }
    let zones = device.zones()?.into_iter();
    let conventional = zones.take_while(|zone| zone.condition == Condition::Conventional);
    Ok(device.geometry.zone_size.times(conventional.count() as u64))
}

/// What formatting would destroy, each as a phrase.
pub fn contents(machine: &RealMachine, device: &Device) -> Result<Vec<String>> {
    let zones = device.zones()?.into_iter();
    let written = zones.filter(|z| matches!(z.condition, Condition::Partial(_) | Condition::Full));
    let written = written.count() as u64;
    let mut found = Vec::from_iter(owner(machine, device));
    if found.is_empty() {
        let mut start = Aligned::new(BLANK_AREA.min(random_area(device)?));
        device.read(DiskSector(0), &mut start)?;
        let has_data = start.iter().any(|&byte| byte != 0);
        // wipefs would read a blank disk beyond its write pointers.
        if has_data || written > 0 || !device.block.is_zoned() {
            found = util_linux::signatures(&device.block)?;
        }
        if has_data && found.is_empty() {
            let known = signature::identify(&start);
            found.push(known.unwrap_or("unknown data in its first MiB").into());
        }
    }
    found.extend((written > 0).then(|| count(written, "written zone")));
    Ok(found)
}

/// The superblocks go first, so that an interruption never leaves a volume without its data.
pub fn wipe(device: &Device) -> Result<()> {
    let area = random_area(device)?.round_down(BLOCK);
    let len = BLANK_AREA.min(area);
    // A write-anywhere disk has its second superblock behind the first MiB.
    let second = BLANK_AREA.min(area - len);
    for at in [area - len, second, Sectors::ZERO] {
        device.write(DiskSector(at.0), &Aligned::new(len))?;
    }
    device.flush()?;
    if device.block.is_zoned() {
        device.reset_all()?;
    } else {
        util_linux::erase_signatures(&device.block)?;
    }
    if !device.block.partitions().is_empty() {
        util_linux::forget_partitions(&device.block)?;
    }
    device.flush()
}

/// Where each half of the journal of the volume on a machine's disk begins, as far as that is on
/// devices that are to be wiped and can be overwritten.
fn old_journal(machine: &RealMachine) -> Vec<DiskSector> {
    let plan = member::on_disk(machine).ok().flatten().map(|old| old.plan);
    let is_here = |plan: &Plan| at_once(stl::check_plan(machine, plan)).is_ok();
    let has_devices = |plan: &Plan| plan.shape.cache_dev.is_none() || machine.cache.is_some();
    let plan = plan.filter(|plan| has_devices(plan) && is_here(plan) && !plan.is_log_zoned());
    let halves = |plan: Plan| {
        let starts = plan
            .mirrors
            .map(|at| [0, 1].map(|half| at + plan.log_offset(half, 0)));
        starts.as_flattened().to_vec()
    };
    plan.map(halves).unwrap_or_default()
}

/// Fails, with all that would be lost, unless the devices are blank.
fn require_blank(machine: &RealMachine) -> Result<()> {
    let mut reasons = Vec::new();
    for device in machine.devices() {
        match contents(machine, device).map(|found| found.join(", and ")) {
            Ok(found) if found.is_empty() => {}
            Ok(found) => reasons.push(format!("{} holds {found}", device.block)),
            Err(error) => reasons.push(format!("{} may hold data: {error:#}", device.block)),
        }
    }
    let reason = reasons.join("; ");
    ensure!(reason.is_empty(), "{reason}\nTo destroy that, add --force.");
    Ok(())
}

pub fn run(arguments: &Format) -> Result<()> {
    let (config, (machine, _turns)) = (config(arguments)?, open(arguments)?);
    let progress = spinner("Formatting");
    // Options that do not fit the disk are found out while it is whole.
    machine.as_if_wiped(|| offline::plan(&machine, &config, true))?;
    if arguments.force {
        let journal = old_journal(&machine);
        machine.devices().try_for_each(wipe)?;
        // A later repair would have two volumes to choose from.
        for (device, at) in journal.into_iter().map(|at| machine.locate(at)) {
            device.write(at, &Aligned::new(BLOCK))?;
        }
    } else {
        require_blank(&machine)?;
    }
    offline::start_and_stop(
        &machine,
        &config,
        arguments.name.as_deref().map(name::field),
    )?;
    let superblock = member::on_disk(&machine)?.context("the new superblock has gone")?;
    drop(progress);
    let (disk, layout, uuid) = (&machine.disk.block, config.layout, superblock.uuid);
    let name = name::of_volume(&superblock.name, uuid);
    let capacity = size(superblock.plan.capacity().bytes());
    say!("Formatted {disk} as {name}: {capacity}, {layout}, UUID {uuid}.")?;
    search::warn_of_namesakes(disk, &name);
    Ok(say!("Start it with `smradm start {disk}`.")?)
}
