// SPDX-License-Identifier: GPL-2.0

//! The part of `smradm repair` for a device that has lost both of its superblocks.

use crate::block::Block;
use crate::cli::Repair;
use crate::device::{Access, Aligned, Device};
use crate::machine::RealMachine;
use crate::member::Member;
use crate::text::{count, say, size, spinner};
use crate::{guard, line, name, offline, util_linux};
use anyhow::{bail, Result};
use stl::config::CACHE_DEV;
use stl::format::superblock::{CACHE_MAGIC, MAGIC};
use stl::format::{signature, BLOCK};
use stl::hosted::at_once;
use stl::platform::Condition;
use stl::rescue::{self, Candidate, Doubt, Hints, Outcome, Source};
use stl::units::{DiskSector, ZoneId};
use stl::{Config, Error, PartnerError};

/// How a rebuild ended.
#[derive(PartialEq, Eq)]
pub enum Rebuilt {
    /// The devices have their superblocks, or show no trace of a volume.
    Needless,
    /// Nothing was written, and the operator has been told why.
    No,
    Yes,
}

/// Whether no superblock of the device is good.
fn is_bare(path: &std::path::Path) -> Result<bool> {
    match Member::at(path) {
        Ok((block, member)) => Ok(member.is_none() && !block.is_file()),
        Err(error) => match error.downcast_ref() {
            Some(Error::Damaged(_) | Error::Io(_)) => Ok(true),
            _ => Err(error),
        },
    }
}

/// Whether the cache device has its superblocks, and something else behind the first.
fn is_scribbled_on(disk: &Block, cache: &Block) -> Result<bool> {
    let Some(member) = Member::on(disk)? else {
        return Ok(false);
    };
    let machine = RealMachine::open(disk, Some(cache), Access::Peek)?;
    let refusal = offline::plan(&machine, &member.superblock.config(), false).err();
    let refusal = refusal.as_ref().and_then(|error| error.downcast_ref());
    Ok(matches!(
        refusal,
        Some(Error::CacheDev(PartnerError::Overwritten(_)))
    ))
}

/// The table lines that have the options given, one for each layout that takes them.
fn lines(arguments: &Repair) -> Result<Vec<Config>> {
    let mut settings = [&arguments.options.0[..], &arguments.devices.options].concat();
    let cache = arguments.devices.cache_dev.as_ref();
    settings.extend(cache.map(|_| (CACHE_DEV.into(), "cache".into())));
    let layouts = match arguments.layout {
        Some(layout) => vec![layout],
        None => Vec::from_iter(rescue::default_lines(false).iter().map(|it| it.layout)),
    };
    let (mut lines, mut refusal) = (Vec::new(), None);
    for layout in layouts {
        let default = layout.default_unit().to_string();
        match line::parse(
            layout,
            arguments.unit.as_ref().unwrap_or(&default),
            &settings,
        ) {
            Ok(line) => lines.push(line),
            Err(error) => drop(refusal.get_or_insert(error)),
        }
    }
    refusal.filter(|_| lines.is_empty()).map_or(Ok(lines), Err)
}

fn describe(candidate: &Candidate) -> String {
    let (superblock, config) = (&candidate.superblock, &candidate.config);
    let mut words = format!("{}, unit {}", config.layout, size(config.unit.bytes()));
    for (option, value) in config.settings(&"").filter(|it| it.0 != CACHE_DEV) {
        words += &format!(", {option} {value}");
    }
    let capacity = superblock.plan.capacity();
    format!(
        "{words}; UUID {}; {} ({} sectors), of which {} is data; checkpoint {}, {}",
        superblock.uuid,
        size(capacity.bytes()),
        capacity.0,
        size(candidate.data.bytes()),
        candidate.generation,
        if candidate.findings.clean {
            "stopped cleanly"
        } else {
            "not stopped cleanly"
        }
    )
}

fn explain(doubt: Doubt) -> String {
    match doubt {
        Doubt::ShortZones(zones) => format!(
            "the disk has less data than the journal says in {}, so the journal may be of another time",
            count(zones.into(), "zone")
        ),
        Doubt::StrayZones(zones) => format!(
            "the journal knows nothing of {}, which a start would reset",
            count(zones.into(), "written zone")
        ),
        Doubt::OtherVolume(uuid) => format!(
            "the disk also has a journal of volume {uuid}, which may be the later of the two"
        ),
        Doubt::CacheSize => "a volume with another --cache-size would have the same journal, and \
                             no record in the log shows which this is"
            .into(),
        Doubt::Shingles => "a write-anywhere disk does not show the options that it was formatted \
                            with: give --layout, and every other flag that format was given"
            .into(),
    }
}

/// Other programs' marks that would be overwritten, each as a phrase, and whether they may be in
/// use.
fn strangers(device: &Device) -> Result<(Vec<String>, bool)> {
    let mut first = Aligned::new(BLOCK);
    let zones = device.geometry.zones().min(1) as usize;
    let zone = device.report(ZoneId(0), zones)?;
    // Nothing is read beyond a write pointer, and an unreadable block is nobody's.
    if zone.iter().any(|it| it.condition == Condition::Empty)
        || device.read(DiskSector(0), &mut first).is_err()
    {
        return Ok((Vec::new(), false));
    }
    let mut found = util_linux::signatures(&device.block)?;
    if found.is_empty() && !first.starts_with(MAGIC) && !first.starts_with(CACHE_MAGIC) {
        found.extend(signature::identify(&first).map(String::from));
    }
    // The kernel makes no partitions on a host-managed disk.
    let is_idle = |what: &String| device.block.is_zoned() && what.starts_with("a partition table");
    let matters = !found.iter().all(is_idle);
    Ok((found, matters))
}

/// The only candidate. Otherwise it says why there is none.
fn choose(disk: &Block, outcome: Outcome) -> Result<Option<Candidate>> {
    match &outcome.candidates[..] {
        [only] => return Ok(Some(only.clone())),
        [] => {
            for uuid in &outcome.journals {
                say!("{disk} has a journal of volume {uuid}.")?;
            }
            say!("No table line that was tried fits the disk.")?;
            if let Some(error) = outcome.refusal {
                say!("The first that came close was refused: {error}")?;
            }
            say!("Give the flags that `smradm format` was given, and try again.")?;
        }
        several => {
            say!("{disk} may hold any of these, and nothing on it says which:")?;
            for candidate in several {
                say!("  {}", describe(candidate))?;
            }
            say!("Say which with --layout, --unit or --uuid.")?;
        }
    }
    Ok(None)
}

/// Says what was found. Returns whether writing it needs --force.
fn tell(machine: &RealMachine, candidate: &Candidate) -> Result<bool> {
    match candidate.source {
        Source::Line => say!("The superblocks are gone, and the journal fits one volume:")?,
        Source::Copy(at) => {
            let (device, sector) = machine.locate(at);
            let (block, sector) = (&device.block, sector.0);
            say!("A superblock is left at sector {sector} of {block}, and the journal fits it:")?;
        }
    }
    say!("  {}", describe(candidate))?;
    if let Some(cache) = &machine.cache {
        let (disk, cache) = (&machine.disk.block, &cache.block);
        say!("  This pairs {disk} with {cache}. Be sure that neither is an old copy.")?;
    }
    if candidate.cache_exposed {
        say!("  The damage may reach into the cache: check the volume's file system afterwards.")?;
    }
    let mut needs_force = !candidate.doubts.is_empty();
    for &doubt in &candidate.doubts {
        say!("  In doubt: {}.", explain(doubt))?;
    }
    for device in machine.devices() {
        let (found, matters) = strangers(device)?;
        if !found.is_empty() {
            let (block, found) = (&device.block, found.join(", and "));
            say!("  {block} now holds {found}, which a repair destroys.")?;
        }
        needs_force |= matters;
    }
    say!("  Repair will write the superblocks, and clear the rest of the first MiB.")?;
    Ok(needs_force)
}

pub fn run(arguments: &Repair) -> Result<Rebuilt> {
    let (path, cache) = (&arguments.devices.device, &arguments.devices.cache_dev);
    let is_lost = is_bare(path)? || cache.as_deref().map_or(Ok(false), is_bare)?;
    let (Ok(disk), Ok(cache)) = (Block::at(path), cache.as_deref().map(Block::at).transpose())
    else {
        return Ok(Rebuilt::Needless);
    };
    let scribbled = cache.as_ref().filter(|_| arguments.force && !is_lost);
    if !is_lost && !scribbled.map_or(Ok(false), |cache| is_scribbled_on(&disk, cache))? {
        return Ok(Rebuilt::Needless);
    }
    if let Ok((image @ Block { image: Some(_), .. }, _)) = Member::at(path) {
        bail!(image.only_an_image());
    }
    guard::require_stopped(&disk)?;
    let access = if arguments.dry_run {
        Access::Read
    } else {
        Access::Write
    };
    let machine = RealMachine::open(&disk, cache.as_ref(), access)?;
    let hints = Hints {
        layout_known: arguments.layout.is_some(),
        unit_known: arguments.unit.is_some(),
        length: arguments.length.unwrap_or_default(),
        uuid: arguments.uuid,
    };
    let (lines, progress) = (lines(arguments)?, spinner("Looking for the journal"));
    let outcome = match at_once(rescue::search(&machine, &lines, hints)) {
        Err(Error::CacheDev(PartnerError::Missing(uuid))) => bail!(
            "{disk} is the disk of volume {uuid}, whose journal is on a cache device\n\
             Name that with --cache-dev."
        ),
        searched => searched.map_err(|error| machine.explain(error))?,
    };
    drop(progress);
    if outcome.candidates.is_empty() && outcome.journals.is_empty() && outcome.refusal.is_none() {
        return Ok(Rebuilt::Needless);
    }
    let Some(mut candidate) = choose(&disk, outcome)? else {
        say!("Nothing was written.")?;
        return Ok(Rebuilt::No);
    };
    if tell(&machine, &candidate)? && !arguments.force {
        say!("Nothing was written. To go ahead all the same, add --force.")?;
        return Ok(Rebuilt::No);
    }
    if arguments.dry_run {
        return Ok(Rebuilt::No);
    }
    let superblock = &mut candidate.superblock;
    if let Some(name) = &arguments.name {
        superblock.name = name::field(name);
    }
    let blocks = [&disk].into_iter().chain(&cache);
    let _turns = guard::for_writing_as(blocks, Some(superblock.uuid))?;
    let (name, is_unnamed) = (
        name::of_volume(&superblock.name, superblock.uuid),
        superblock.name[0] == 0,
    );
    at_once(rescue::restore(&machine, &candidate)).map_err(|error| machine.explain(error))?;
    for device in machine.devices() {
        if !device.block.partitions().is_empty() {
            util_linux::forget_partitions(&device.block)?;
        }
    }
    say!("Rebuilt the superblocks of {name}.")?;
    if is_unnamed {
        say!("`smradm relabel {disk} NAME` gives it a name.")?;
    }
    Ok(Rebuilt::Yes)
}
