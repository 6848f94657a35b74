// SPDX-License-Identifier: GPL-2.0

//! `smradm cache`: adds, replaces and removes the cache device of a stopped volume.

use super::format;
use crate::block::Block;
use crate::cli::Devices;
use crate::device::{Access, Device};
use crate::line::{self, Setting};
use crate::machine::RealMachine;
use crate::member::Member;
use crate::text::{count, say, size, spinner};
use crate::volume::{require_one_partner, Volume};
use crate::{guard, offline};
use anyhow::{bail, ensure, Context, Result};
use clap::{Args, Subcommand, ValueEnum};
use std::path::PathBuf;
use stl::config::CACHE_DEV;
use stl::format::superblock::Superblock;
use stl::hosted::at_once;
use stl::rescue::{self, Maps};
use stl::units::Extent;
use stl::Config;

/// So many runs are listed one by one, unless it is a dry run.
const SHOWN: usize = 20;
/// The operator must choose if the list would cover so many times what is lost.
const MOST_WIDENING: u64 = 4;

#[derive(Subcommand)]
pub enum Action {
    /// Give a stopped volume a cache device, or another one
    ///
    /// The old cache is drained first. It is safe to interrupt.
    Attach {
        #[command(flatten)]
        change: Change,
        /// The new cache device [default: the one that --cache-dev names]
        #[arg(value_name = "NEW")]
        new: Option<PathBuf>,
    },
    /// Take its cache device from a stopped volume
    ///
    /// The cache is drained first, and the conventional zones take its place. It is safe to
    /// interrupt.
    Detach {
        #[command(flatten)]
        change: Change,
    },
}

#[derive(Args)]
pub struct Change {
    #[command(flatten)]
    devices: Devices,
    /// Go on if the cache device is gone, and lose what only it held; destroy what NEW holds
    #[arg(long, short)]
    force: bool,
    /// What the sectors that were lost with the device read as [default: errors, unless they are
    /// too many to list closely]
    #[arg(long, requires = "force")]
    lost: Option<Lost>,
    /// Only say what would be done, and list all that would be lost
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// The size of the new cache [default: all that fits]
    #[arg(long, value_name = "SIZE|PERCENT%")]
    cache_size: Option<String>,
    /// The memory for the new extent map of adaptive
    #[arg(long, value_name = "SIZE")]
    map_size: Option<String>,
    /// Whether the new cache of adaptive seeks [default: what its device says]
    #[arg(long, value_name = "rotating|solid")]
    cache_media: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Lost {
    Errors,
    OldData,
}

impl Change {
    /// The table line that sizes the new cache.
    fn config(&self, volume: &Superblock, has_cache: bool) -> Result<Config> {
        let (cache_media, cache_dev) = (None, has_cache);
        let kept = Config {
            cache_media,
            cache_dev,
            ..volume.config()
        };
        let flags = [
            ("cache_size", &self.cache_size),
            ("map_size", &self.map_size),
            ("cache_media", &self.cache_media),
        ];
        let given = flags.map(|(name, value)| Some((name.into(), value.clone()?)));
        line::amend(
            &kept,
            &given.into_iter().flatten().collect::<Vec<Setting>>(),
        )
    }
}

pub fn run(action: Action) -> Result<()> {
    match action {
        Action::Detach { change } => switch(&change, None),
        Action::Attach { mut change, new } => {
            let new = new.or_else(|| change.devices.cache_dev.take());
            let new = new.context("name the new cache device: `smradm cache attach DEV NEW`")?;
            switch(&change, Some(Block::at(&new)?))
        }
    }
}

fn switch(change: &Change, new: Option<Block>) -> Result<()> {
    let mut volume = Volume::find(&change.devices)?;
    if let Some(cache) = volume.cache.as_ref().map(Member::on).transpose()?.flatten() {
        // A copy of the disk must not take the original's cache device unasked.
        if change.devices.cache_dev.is_none() {
            require_one_partner(&cache)?;
        }
        let is_new = new
            .as_ref()
            .is_some_and(|it| it.number == cache.block.number);
        let is_paired = stl::check_pair(&volume.superblock, &cache.superblock).is_ok();
        if is_new && !is_paired && is_half_attached(&cache.superblock, &volume.superblock) {
            volume.cache = None;
        }
    }
    let (old, name) = (&volume.superblock, volume.name());
    let (layout, had_cache) = (old.plan.params.layout, old.plan.shape.cache_dev.is_some());
    ensure!(
        layout.options().any(|option| option.name == CACHE_DEV),
        "the layout {layout} takes no cache device"
    );
    ensure!(had_cache || new.is_some(), "{name} has no cache device");
    if let Some(new) = &new {
        let is_own = |own: &Block| own.number == new.number;
        ensure!(
            !volume.devices().any(is_own),
            "{new} is part of {name} already"
        );
        ensure!(
            !new.is_zoned(),
            "{new} is zoned, and a cache device is an ordinary one"
        );
    }
    guard::require_stopped(&volume.disk)?;
    let _turns = guard::for_writing(volume.devices().chain(&new))?;

    // All that can be refused is refused before anything is written.
    let look = RealMachine::open(&volume.disk, new.as_ref(), Access::Read)?;
    let config = change.config(old, new.is_some())?;
    at_once(rescue::rehoused(&look, old, &config)).map_err(|error| look.explain(error))?;
    if let Some(device) = look.cache.as_ref().filter(|_| !change.force) {
        require_unused(&look, device, old)?;
    }
    drop(look);

    let Some((old, mut maps)) = take_maps(change, &volume)? else {
        return Ok(());
    };
    let machine = RealMachine::open(&volume.disk, new.as_ref(), Access::Write)?;
    let explain = |error| machine.explain(error);
    let superblock = at_once(rescue::rehoused(&machine, &old, &config)).map_err(explain)?;
    report_loss(&maps, change.dry_run)?;
    settle_loss(change, &mut maps, &superblock)?;
    if change.dry_run {
        return Ok(say!("Nothing was written.")?);
    }
    let progress = spinner("Moving the cache");
    machine.cache.iter().try_for_each(format::wipe)?;
    at_once(rescue::rehouse(&machine, &old.plan, &superblock, &maps)).map_err(explain)?;
    offline::start_and_stop(&machine, &superblock.config(), None)?;
    drop(progress);
    let cache = size(
        config
            .unit
            .times(superblock.plan.cache_units().into())
            .bytes(),
    );
    match &new {
        Some(new) => say!("{name} now has a cache of {cache} on {new}.")?,
        None => say!("{name} now has a cache of {cache} in its conventional zones.")?,
    }
    volume.cache.iter().try_for_each(release)
}

/// Whether an interrupted attach may have given a device this superblock. One that has gone on
/// beyond that serves a copy of the disk.
fn is_half_attached(found: &Superblock, volume: &Superblock) -> bool {
    found.is_of_same_volume(volume)
        && (volume.revision..=volume.revision + 2).contains(&found.revision)
}

/// Fails unless a new cache device is blank, or an interrupted attach has marked it.
fn require_unused(machine: &RealMachine, device: &Device, volume: &Superblock) -> Result<()> {
    let owner = Member::on(&device.block).ok().flatten();
    if owner.is_some_and(|it| is_half_attached(&it.superblock, volume)) {
        return Ok(());
    }
    let (block, found) = (&device.block, format::contents(machine, device)?);
    ensure!(
        found.is_empty(),
        "{block} holds {}\nTo destroy that, add --force.",
        found.join(", and ")
    );
    Ok(())
}

/// The volume's maps once it is drained, or else from its shadow, and its superblock as it then is.
/// `None` for a dry run that would lose nothing.
fn take_maps(change: &Change, volume: &Volume) -> Result<Option<(Superblock, Maps)>> {
    let name = volume.name();
    let is_gone = volume.config().cache_dev && volume.cache.is_none();
    if is_gone && !change.force {
        bail!(
            "the cache device of {name} is missing\n\
             Attach it. If it is dead, add --force, with --dry-run to see what that would lose."
        );
    }
    let access = if is_gone || change.dry_run {
        Access::Read
    } else {
        Access::Write
    };
    let machine = RealMachine::open(&volume.disk, volume.cache.as_ref(), access)?;
    let explain = |error| machine.explain(error);
    if is_gone {
        let maps = at_once(Maps::of_shadow(&machine, &volume.superblock)).map_err(explain)?;
        return Ok(Some((volume.superblock, maps)));
    }
    if change.dry_run {
        say!("{name} would be drained, and lose nothing. Nothing was written.")?;
        return Ok(None);
    }
    let progress = spinner("Draining");
    offline::drain(&machine, &volume.config()).with_context(|| {
        format!(
            "cannot drain {name}\nIf its cache device is failing, copy that to a sound one, \
             or unplug it and add --force"
        )
    })?;
    drop(progress);
    let maps = at_once(Maps::of_drained(&machine, &volume.config())).map_err(explain)?;
    let superblock = crate::member::on_disk(&machine)?.context("the superblock has gone")?;
    Ok(Some((superblock, maps)))
}

fn bytes(runs: &[Extent]) -> u64 {
    runs.iter().map(|run| run.len.bytes()).sum()
}

fn total(runs: &[Extent]) -> String {
    format!(
        "{} in {}",
        size(bytes(runs)),
        count(runs.len() as u64, "run")
    )
}

fn report_loss(maps: &Maps, in_full: bool) -> Result<()> {
    if !maps.cached.is_empty() {
        say!("Lost with the cache device: up to {}.", total(&maps.cached))?;
        let shown = if in_full { maps.cached.len() } else { SHOWN };
        for run in maps.cached.iter().take(shown) {
            say!("  sectors {} to {}", run.start.0, run.end().0 - 1)?;
        }
        if maps.cached.len() > shown {
            say!("  and {} more", maps.cached.len() - shown)?;
        }
    } else if maps.is_exact {
        say!("The cache is empty, so nothing is lost.")?;
    }
    if !maps.is_exact {
        say!(
            "The volume was not stopped, so the disk cannot know what its cache last held.\n\
             Any write since the last drain may be lost, and its sectors then read as they did \
             before.\nCheck the file system, or let md rebuild the volume."
        )?;
    }
    Ok(())
}

/// Says what the lost sectors will read as, and drops them from the maps if that is old data.
fn settle_loss(change: &Change, maps: &mut Maps, superblock: &Superblock) -> Result<()> {
    if maps.cached.is_empty() {
        return Ok(());
    }
    let (listed, cached) = (
        maps.to_be_lost(superblock),
        std::mem::take(&mut maps.cached),
    );
    if change.lost == Some(Lost::OldData) {
        return Ok(say!(
            "Those sectors will read as they did before their last writes."
        )?);
    }
    let exact = bytes(&cached) + bytes(&maps.to_be_lost(superblock));
    ensure!(
        change.lost.is_some() || bytes(&listed) <= MOST_WIDENING * exact,
        "those are too many runs to list: {} of the volume would have to read as errors\n\
         Choose with --lost errors or --lost old-data.",
        size(bytes(&listed))
    );
    maps.cached = cached;
    Ok(say!(
        "{} of the volume will read as errors until written.",
        total(&listed)
    )?)
}

/// Takes the volume's marks off a cache device that it has left.
fn release(block: &Block) -> Result<()> {
    let wiped = Device::open(block, Access::Write).and_then(|device| format::wipe(&device));
    wiped.with_context(|| format!("the old cache device {block} is free, but cannot be wiped"))?;
    Ok(say!("{block} is free.")?)
}
