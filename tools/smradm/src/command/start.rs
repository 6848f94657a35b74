// SPDX-License-Identifier: GPL-2.0

//! `smradm start` and `smradm table`.

use crate::cli::{Devices, Start};
use crate::dm::{Mapper, TARGET};
use crate::guard::Turn;
use crate::text::{say, size, spinner};
use crate::volume::{Missing, Volume};
use crate::{node, report};
use anyhow::{bail, ensure, Context, Result};

pub fn print_table(devices: &Devices) -> Result<()> {
    let volume = Volume::find(devices)?.whole()?;
    let words = volume.words(ToString::to_string)?;
    Ok(say!("0 {} {TARGET} {words}", volume.capacity().0)?)
}

pub fn run(arguments: &Start) -> Result<()> {
    let volume = match Volume::find(&arguments.devices).and_then(Volume::whole) {
        Err(error) if arguments.auto => {
            let missing = error.downcast::<Missing>()?;
            return Ok(say!("{} waits for its {}.", missing.name, missing.what())?);
        }
        found => found?,
    };
    let (mapper, name, uuid) = (Mapper::open()?, volume.name(), volume.uuid());
    let _turn = Turn::take(&uuid)?;
    if let Some(running) = volume.running()? {
        let (name, state) = (&running.name, report::state(&running));
        if !arguments.auto && (running.suspended || running.read_only != arguments.read_only) {
            let mode = state.replace("running", "writable");
            bail!("{name} already runs, and is {mode}\nRun `smradm stop {name}` first.");
        }
        ensure!(
            arguments.devices.options.is_empty(),
            "{name} already runs: to change its options, run `smradm stop {name}` first"
        );
        node::make(name, running.number)?;
        let node = node::path(name);
        return Ok(say!("{name} already runs, as {}.", node.display())?);
    }
    for block in volume.devices() {
        if block.is_read_only() && !arguments.read_only {
            bail!("{block} is read-only\nStart its volume with --read-only.");
        }
        if !block.users().is_empty() {
            bail!(block.in_use());
        }
    }
    let table = (volume.capacity(), volume.words(|block| block.number)?);
    let progress = spinner("Starting");
    let started = mapper.start(&name, &uuid, table, arguments.read_only);
    drop(progress);
    for remark in started.with_context(|| format!("cannot start {name}"))? {
        eprintln!("smradm: {name}: {remark}");
    }
    let (node, capacity) = (node::path(&name), size(volume.capacity().bytes()));
    let mode = if arguments.read_only {
        ", read-only"
    } else {
        ""
    };
    Ok(say!("Started {} ({capacity}{mode}).", node.display())?)
}
