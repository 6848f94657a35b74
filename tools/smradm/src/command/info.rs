// SPDX-License-Identifier: GPL-2.0

//! `smradm info`.

use super::check;
use crate::cli::Devices;
use crate::device::Access;
use crate::dm::Mapper;
use crate::offline;
use crate::report::{Report, STOPPED};
use crate::status_line::StatusLine;
use crate::text::{say, spinner};
use crate::volume::Volume;
use crate::zone_map::ZoneMap;
use anyhow::Result;

fn add_metadata(report: &mut Report, volume: &Volume) -> Result<()> {
    // Not exclusive, which would make a start fail meanwhile.
    let (machine, _) = volume.clone().whole()?.open(Access::Peek)?;
    let opened = offline::read_only(&machine, &volume.config())?;
    let problems = check::problems(&machine, volume, &opened.audit()?);
    report.notes = problems.into_iter().map(|problem| problem.what).collect();
    report.status = StatusLine::parse(&opened.status().to_string());
    report.zones = Some(ZoneMap {
        roles: opened.zone_roles(),
        capacity: volume.superblock.plan.home_size(),
    });
    Ok(())
}

fn of_stopped(volume: &Volume) -> Result<Report> {
    let _progress = spinner("Reading the metadata");
    let words = volume.words(|block| block.number)?;
    let mut report = Report {
        name: volume.name(),
        uuid: None,
        state: STOPPED,
        words: words.split(' ').map(String::from).collect(),
        length: volume.capacity(),
        disk: Some(volume.disk.clone()),
        cache: volume.cache.clone(),
        status: StatusLine::parse("- health=failed"),
        notes: Vec::new(),
        plan: Some(volume.superblock.plan),
        zones: None,
    };
    // A volume that would not start still has a superblock and zones to show.
    if let Err(error) = add_metadata(&mut report, volume) {
        report.notes = format!("{error:#}").lines().map(String::from).collect();
        report.add_zones();
    }
    let images = volume.devices().filter(|block| block.image.is_some());
    let images = images.map(|block| format!("{block} is an image, and can only be read"));
    report.notes.extend(images.chain(volume.shortfalls()));
    Ok(report)
}

pub fn run(devices: &Devices, json: bool) -> Result<()> {
    let volume = Volume::find_to_read(devices)?;
    let mut report = match volume.running()? {
        Some(running) => {
            let mut report = Report::of_running(&running, Mapper::open()?.status(&running)?);
            report.add_zones();
            report
        }
        None => of_stopped(&volume)?,
    };
    report.uuid = Some(volume.uuid());
    if json {
        say!("{:#}", report.json())?;
    } else {
        say!("{}", report.text())?;
    }
    Ok(())
}
