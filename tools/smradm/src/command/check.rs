// SPDX-License-Identifier: GPL-2.0

//! `smradm check` and `smradm repair`.

use super::rebuild::{self, Rebuilt};
use crate::cli::{Devices, Repair};
use crate::device::Access;
use crate::machine::RealMachine;
use crate::offline::{self, Offline};
use crate::text::{bar, count, say, spinner};
use crate::volume::Volume;
use crate::walk;
use anyhow::Result;
use std::process::ExitCode;
use stl::{Error, Findings};

// As fsck has them.
const DAMAGED: u8 = 4;
pub const OPERATIONAL_ERROR: u8 = 8;
pub const USAGE_ERROR: u8 = 16;

pub struct Problem {
    pub what: String,
    /// What a repair does about it, if it can do anything.
    remedy: Option<&'static str>,
    is_damage: bool,
}

impl Problem {
    fn damage(what: String, remedy: Option<&'static str>) -> Self {
        Self {
            what,
            remedy,
            is_damage: true,
        }
    }
}

pub fn problems(machine: &RealMachine, volume: &Volume, findings: &Findings) -> Vec<Problem> {
    let (plan, mut problems) = (&volume.superblock.plan, Vec::new());
    let mut copy = |what, at, good: bool, remedy| {
        let (device, sector) = machine.locate(at);
        let what = format!(
            "the {what} at sector {} of {} is bad",
            sector.0, device.block
        );
        problems.extend((!good).then(|| Problem::damage(what, Some(remedy))));
    };
    for (at, good) in plan.superblocks().zip(findings.superblocks) {
        copy("superblock", at, good, "rewrite it from a good copy");
    }
    for (at, good) in plan.mirrors.into_iter().zip(findings.mirrors) {
        copy("log mirror", at, good, "write a new checkpoint to both");
    }
    if findings.short_zones > 0 {
        let zones = count(findings.short_zones.into(), "zone");
        let what = format!("data is lost from {zones}, offline or shorter than recorded");
        problems.push(Problem::damage(what, None));
    }
    if !findings.clean {
        problems.push(Problem {
            what: "it was not stopped cleanly, which loses no flushed write".into(),
            remedy: Some("record what was recovered, as a start would"),
            is_damage: false,
        });
    }
    problems
}

fn unreadable(opened: &Offline, volume: &Volume) -> Result<Vec<Problem>> {
    let progress = bar("Reading the data", volume.capacity().bytes());
    let (block, mut lost) = (volume.superblock.plan.shape.block, Vec::new());
    let take = |piece: walk::Piece| {
        progress.inc(piece.bytes());
        Ok(())
    };
    walk::walk(opened, block, take, |extent| {
        lost.push(Problem::damage(walk::describe(extent), None));
    })?;
    Ok(lost)
}

fn examine(machine: &RealMachine, volume: &Volume, data: bool) -> Result<Vec<Problem>> {
    let progress = spinner("Reading the metadata");
    let opened = offline::read_only(machine, &volume.config())?;
    let mut problems = problems(machine, volume, &opened.audit()?);
    drop(progress);
    if data {
        problems.extend(unreadable(&opened, volume)?);
    }
    Ok(problems)
}

/// Tells a volume that is too damaged to open from one that could not be looked at.
fn unless_ruined(outcome: Result<ExitCode>) -> Result<ExitCode> {
    outcome.or_else(|error| match error.downcast_ref() {
        None | Some(Error::Io(_) | Error::NoMemory | Error::Unsupported { .. }) => Err(error),
        Some(Error::Mismatch { .. } | Error::Unsuitable(_) | Error::Replaced) => Err(error),
        Some(Error::Damaged(what)) if what.contains("smradm repair") => {
            say!("{error:#}")?;
            Ok(DAMAGED.into())
        }
        Some(_) => {
            say!("{error:#}\nThe volume cannot start as it is, and smradm cannot repair it.")?;
            Ok(DAMAGED.into())
        }
    })
}

fn verdict(volume: &Volume, problems: &[Problem]) -> Result<ExitCode> {
    let damage = || problems.iter().filter(|problem| problem.is_damage);
    if damage().next().is_none() {
        say!("{} is sound.", volume.name())?;
        return Ok(ExitCode::SUCCESS);
    }
    say!("{} is damaged.", volume.name())?;
    let is_image = volume.devices().any(|block| block.image.is_some());
    if !is_image && damage().any(|problem| problem.remedy.is_some()) {
        let disk = &volume.disk;
        say!("`smradm repair {disk}` mends the metadata from its good copies.")?;
    }
    if damage().any(|problem| problem.remedy.is_none()) {
        say!("What is lost reads as errors until it is overwritten: restore it from a backup.")?;
    }
    Ok(DAMAGED.into())
}

fn tell(volume: &Volume, problems: &[Problem], remedies: bool) -> Result<()> {
    for problem in problems {
        say!("{}: {}", volume.name(), problem.what)?;
        if let Some(remedy) = problem.remedy.filter(|_| remedies) {
            say!("  Repair will {remedy}.")?;
        }
    }
    Ok(())
}

pub fn check(devices: &Devices, data: bool) -> Result<ExitCode> {
    unless_ruined(Volume::find_to_read(devices).and_then(|volume| {
        let volume = volume.whole()?;
        for warning in volume.shortfalls() {
            say!("{}: {warning}", volume.name())?;
        }
        let problems = examine(&volume.open(Access::Read)?.0, &volume, data)?;
        tell(&volume, &problems, false)?;
        verdict(&volume, &problems)
    }))
}

pub fn repair(arguments: &Repair) -> Result<ExitCode> {
    unless_ruined(rebuild::run(arguments).and_then(|rebuilt| match rebuilt {
        Rebuilt::No => Ok(DAMAGED.into()),
        Rebuilt::Yes | Rebuilt::Needless => mend(&arguments.devices, arguments.dry_run),
    }))
}

/// Repairs a volume that has a good copy of everything.
fn mend(devices: &Devices, dry_run: bool) -> Result<ExitCode> {
    let volume = Volume::find(devices)?.whole()?;
    let (machine, _turns) = volume.open(if dry_run { Access::Read } else { Access::Write })?;
    let mut problems = examine(&machine, &volume, false)?;
    tell(&volume, &problems, true)?;
    if !dry_run && problems.iter().any(|problem| problem.remedy.is_some()) {
        let progress = spinner("Repairing");
        offline::start_and_stop(&machine, &volume.config(), None)?;
        drop(progress);
        problems = examine(&machine, &volume, false)?;
        say!("Repaired, and checked again.")?;
        tell(&volume, &problems, false)?;
    }
    verdict(&volume, &problems)
}
