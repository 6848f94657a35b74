// SPDX-License-Identifier: GPL-2.0

//! `smradm relabel`.

use crate::cli::Relabel;
use crate::device::Access;
use crate::guard::Turn;
use crate::text::{say, spinner};
use crate::volume::Volume;
use crate::{name, offline, search};
use anyhow::{ensure, Result};
use stl::format::Uuid;
use stl::hosted::{at_once, Machine};
use stl::rescue;

pub fn run(arguments: &Relabel) -> Result<()> {
    let volume = Volume::find(&arguments.devices)?.whole()?;
    // Found by its UUID, the other device might be the original's, which would then lose it.
    ensure!(
        !arguments.new_uuid || volume.cache.is_none() || arguments.devices.cache_dev.is_some(),
        "{} has a cache device, which gets the new UUID too\n\
         Name the copy of the disk, and give the copy of the cache device with --cache-dev.",
        volume.name()
    );
    let (machine, mut turns) = volume.open(Access::Write)?;
    let (config, progress) = (volume.config(), spinner("Relabelling"));
    let mut uuid = volume.superblock.uuid;
    if arguments.new_uuid {
        uuid = Uuid::from_random(machine.random(), machine.random());
        turns.push(Turn::take(&uuid.to_string())?);
        let changed = at_once(rescue::change_uuid(&machine, &config, uuid));
        changed.map_err(|error| machine.explain(error))?;
    }
    let field = arguments.name.as_deref().map(name::field);
    offline::start_and_stop(&machine, &config, field)?;
    drop(progress);
    let name = name::of_volume(&field.unwrap_or(volume.superblock.name), uuid);
    search::warn_of_namesakes(&volume.disk, &name);
    if arguments.name.is_some() {
        say!("Renamed {} to {name}.", volume.name())?;
    }
    if arguments.new_uuid {
        say!("{name} now has the UUID {uuid}.")?;
    }
    Ok(())
}
