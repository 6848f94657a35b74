// SPDX-License-Identifier: GPL-2.0

//! A volume, found from either of its devices.

use crate::block::{Block, Number};
use crate::cli::Devices;
use crate::device::Access;
use crate::dm::{Mapper, Running};
use crate::guard::{self, running_on, Turn};
use crate::machine::RealMachine;
use crate::member::Member;
use crate::{identity, line, name, search};
use anyhow::{bail, ensure, Result};
use std::fmt::{self, Display};
use std::path::Path;
use stl::format::superblock::Superblock;
use stl::format::Uuid;
use stl::units::{Device as Role, Sectors};
use stl::Config;

#[derive(Clone)]
pub struct Volume {
    pub superblock: Superblock,
    config: Config,
    pub disk: Block,
    /// Also `None` if it is missing: see [`Volume::whole`].
    pub cache: Option<Block>,
    /// Why some devices could not be searched for it.
    unread: Vec<String>,
}

/// One of a volume's two devices is not on this machine.
#[derive(Debug)]
pub struct Missing {
    pub name: String,
    uuid: Uuid,
    role: Role,
    unread: Vec<String>,
}

impl Missing {
    pub fn what(&self) -> &'static str {
        match self.role {
            Role::Disk => "zoned disk",
            Role::Cache => "cache device",
        }
    }
}

impl Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { name, uuid, .. }, what) = (self, self.what());
        write!(
            f,
            "the {what} of {name} is missing: no other device has the UUID {uuid}\n\
             Attach it. The volume cannot be read without it."
        )?;
        if self.role == Role::Cache {
            f.write_str("\nIf it is dead, see `smradm cache detach --help`.")?;
        }
        let mut unread = self.unread.iter();
        unread.try_for_each(|why| write!(f, "\nNot searched: {why}"))
    }
}

impl std::error::Error for Missing {}

/// Also says which devices could not be read.
fn partner_of(member: &Member) -> Result<(Option<Member>, Vec<String>)> {
    let mut blocks = match running_on(&member.block)? {
        Some(running) => running
            .devices()
            .into_iter()
            .filter_map(Block::numbered)
            .collect(),
        None => Block::all(),
    };
    blocks.retain(|block| (block.is_zoned() || block.awaits_size()) != member.block.is_zoned());
    let search::Findings {
        members: mut found,
        unread,
    } = search::search(blocks, |other| other.is_partner_of(member));
    // The paths of a multipath device show what it does.
    let numbers: Vec<Number> = found.iter().map(|other| other.block.number).collect();
    let is_found = |holder: &Block| numbers.contains(&holder.number);
    found.retain(|other| !other.block.holders().iter().any(is_found));
    identity::keep_one_path(&mut found, |other| &other.block);
    // A cache device that was replaced while it was away still bears the UUID.
    let is_current = |other: &Member| match member.role {
        Role::Disk => stl::check_pair(&member.superblock, &other.superblock).is_ok(),
        Role::Cache => true,
    };
    if found.iter().any(is_current) {
        found.retain(is_current);
    }
    if let [first, second, ..] = &found[..] {
        bail!(
            "both {} and {} belong to {}, so one is a copy, and may be out of date\n\
             Detach it, or name the disk and give the cache device with --cache-dev.",
            first.block,
            second.block,
            member.name()
        );
    }
    Ok((found.pop(), unread))
}

/// Fails if two devices could be the other one of a member's volume.
pub fn require_one_partner(member: &Member) -> Result<()> {
    partner_of(member).map(drop)
}

fn given(disk: &Member, cache: &Path) -> Result<Member> {
    let (block, name) = (&disk.block, disk.name());
    ensure!(
        disk.role == Role::Disk,
        "{block} is the cache device of {name}: with --cache-dev, name the zoned disk"
    );
    ensure!(
        disk.superblock.config().cache_dev,
        "{name} was formatted without a cache device: leave out --cache-dev"
    );
    let (cache, found) = Member::at(cache)?;
    match found {
        Some(found) if found.is_partner_of(disk) => Ok(found),
        Some(found) if found.role == Role::Cache => bail!(
            "{cache} is the wrong cache device: it belongs to {} ({}), and {block} to {name} ({})",
            found.name(),
            found.superblock.uuid,
            disk.superblock.uuid
        ),
        _ => bail!(
            "{cache} is not the cache device of {name}, nor of any other volume\n\
             If it has only lost its superblocks, run `smradm repair {block} --cache-dev {cache}`."
        ),
    }
}

impl Volume {
    pub fn find(devices: &Devices) -> Result<Self> {
        let volume = Self::find_to_read(devices)?;
        if let Some(image) = volume.devices().find(|block| block.image.is_some()) {
            bail!(image.only_an_image());
        }
        Ok(volume)
    }

    /// Like [`Volume::find`], but either device may be an image.
    pub fn find_to_read(devices: &Devices) -> Result<Self> {
        let (block, member) = Member::at(&devices.device)?;
        let Some(member) = member else {
            ensure!(
                !block.is_file(),
                "{block} is not a block device, nor an image with an smr-stl superblock"
            );
            let mut volumes = Mapper::survey().unwrap_or_default().into_iter();
            if let Some(Running { name, .. }) = volumes.find(|v| v.number == block.number) {
                bail!("{block} is a volume, not its disk\n`smradm status {name}` shows the disk.");
            }
            const REPAIR: &str = "has lost its superblocks, `smradm repair` rebuilds them";
            if let Err(error) = block.require_zoned() {
                ensure!(block.has_size(), error);
                bail!("{error}\nIf it is a write-anywhere disk that {REPAIR}.");
            }
            bail!(
                "{block} holds no smr-stl volume\nIf it {REPAIR}. `smradm format` makes a new one."
            );
        };
        let (partner, unread) = match &devices.cache_dev {
            Some(path) => (Some(given(&member, path)?), Vec::new()),
            None if member.superblock.config().cache_dev => partner_of(&member)?,
            None => (None, Vec::new()),
        };
        let (disk, cache) = match (member.role, partner) {
            (Role::Disk, cache) => (member, cache),
            (Role::Cache, Some(disk)) if !disk.superblock.config().cache_dev => bail!(
                "{} has been detached from {}\nName the disk, {}.",
                member.block,
                disk.name(),
                disk.block
            ),
            (Role::Cache, Some(disk)) => (disk, Some(member)),
            (Role::Cache, None) => bail!(Missing {
                name: member.name(),
                uuid: member.superblock.uuid,
                role: Role::Disk,
                unread,
            }),
        };
        Ok(Self {
            superblock: disk.superblock,
            config: line::amend(&disk.superblock.config(), &devices.options)?,
            disk: disk.block,
            cache: cache.map(|cache| cache.block),
            unread,
        })
    }

    /// Fails if its cache device is missing.
    pub fn whole(self) -> Result<Self> {
        if self.config().cache_dev && self.cache.is_none() {
            bail!(Missing {
                name: self.name(),
                uuid: self.superblock.uuid,
                role: Role::Cache,
                unread: self.unread,
            });
        }
        Ok(self)
    }

    /// A warning for each of its images that is cut short.
    pub fn shortfalls(&self) -> impl Iterator<Item = String> + '_ {
        self.devices()
            .filter_map(|block| block.image?.shortfall(block))
    }

    pub fn name(&self) -> String {
        name::of_volume(&self.superblock.name, self.superblock.uuid)
    }

    pub fn uuid(&self) -> String {
        self.superblock.uuid.to_string()
    }

    pub fn capacity(&self) -> Sectors {
        self.superblock.plan.capacity()
    }

    pub fn config(&self) -> Config {
        self.config
    }

    /// The table line from the layout on, with each device as `show` gives it.
    pub fn words<D: Display>(&self, show: impl Fn(&Block) -> D) -> Result<String> {
        let cache = self.cache.as_ref().map(|cache| show(cache).to_string());
        let (mut words, disk, cache) = (String::new(), show(&self.disk), cache.unwrap_or_default());
        self.config().write_line(&mut words, &disk, &cache)?;
        Ok(words)
    }

    pub fn running(&self) -> Result<Option<Running>> {
        running_on(&self.disk)
    }

    pub fn devices(&self) -> impl Iterator<Item = &Block> {
        [&self.disk].into_iter().chain(&self.cache)
    }

    /// Opens its devices, which it must not be running on. To write, hold the turns.
    pub fn open(&self, access: Access) -> Result<(RealMachine, Vec<Turn>)> {
        guard::require_stopped(&self.disk)?;
        let turns = match access {
            Access::Write => guard::for_writing(self.devices())?,
            Access::Read | Access::Peek => Vec::new(),
        };
        Ok((
            RealMachine::open(&self.disk, self.cache.as_ref(), access)?,
            turns,
        ))
    }
}
