// SPDX-License-Identifier: GPL-2.0

//! `smradm relabel`.

use crate::cli::Devices;
use crate::device::Access;
use crate::text::{say, spinner};
use crate::volume::Volume;
use crate::{name, offline, search};
use anyhow::Result;

pub fn run(devices: &Devices, name: &str) -> Result<()> {
    let volume = Volume::find(devices)?.whole()?;
    let (machine, _turns) = volume.open(Access::Write)?;
    let progress = spinner("Renaming");
    offline::start_and_stop(&machine, &volume.config(), Some(name::field(name)))?;
    drop(progress);
    search::warn_of_namesakes(&volume.disk, name);
    Ok(say!("Renamed {} to {name}.", volume.name())?)
}
