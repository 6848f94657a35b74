// SPDX-License-Identifier: GPL-2.0

//! What the kernel says of a block device, without opening it.

use crate::image::Image;
use anyhow::{bail, ensure, Context, Result};
use rustix::fs::{major, makedev, minor};
use std::fmt;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use stl::platform::Geometry;
use stl::units::Sectors;

/// A device's number. It prints as `major:minor`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number(pub u64);

impl Number {
    /// What a file has. No device has it, so sysfs knows nothing of it.
    pub const NONE: Self = Self(0);

    pub fn parse(word: &str) -> Option<Self> {
        let (major, minor) = word.split_once(':')?;
        Some(Self(makedev(major.parse().ok()?, minor.parse().ok()?)))
    }

    fn sysfs(self) -> PathBuf {
        format!("/sys/dev/block/{self}").into()
    }

    /// Whether the device is there and online. No disk is asked.
    pub fn is_reachable(self) -> bool {
        is_reachable(&self.sysfs())
    }
}

/// A device that is built on others needs one of them, since it may be a mirror.
fn is_reachable(directory: &Path) -> bool {
    let is_partition = directory.join("partition").exists();
    let disk = directory.join(if is_partition { ".." } else { "." });
    let state = read(&disk.join("device/state")).unwrap_or_default();
    let slaves = fs::read_dir(disk.join("slaves")).into_iter().flatten();
    let slaves: Vec<_> = slaves.flatten().map(|entry| entry.path()).collect();
    directory.exists()
        && !["offline", "transport-offline", "dead"].contains(&&*state)
        && (slaves.is_empty() || slaves.iter().any(|slave| is_reachable(slave)))
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", major(self.0), minor(self.0))
    }
}

/// A block device, or a file that stands in for one. It prints as its path.
#[derive(Clone, Debug)]
pub struct Block {
    pub path: PathBuf,
    pub number: Number,
    /// If it is read as an image, what of.
    pub image: Option<Image>,
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

fn read(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}

impl Block {
    pub fn at(path: &Path) -> Result<Self> {
        let shown = path.display();
        let metadata = fs::metadata(path).with_context(|| format!("cannot find {shown}"))?;
        if !metadata.file_type().is_block_device() {
            bail!("{shown} is not a block device: name a disk, such as /dev/sdb");
        }
        let number = Number(metadata.rdev());
        if !number.sysfs().exists() {
            bail!("{shown} is not in /sys/dev/block: the disk is gone, or /sys is not mounted");
        }
        Ok(Self::plain(path, number))
    }

    pub fn plain(path: &Path, number: Number) -> Self {
        Self {
            path: path.to_owned(),
            number,
            image: None,
        }
    }

    pub fn is_file(&self) -> bool {
        self.number == Number::NONE
    }

    /// The error for a command that cannot take an image.
    pub fn only_an_image(&self) -> String {
        format!(
            "{self} is an image of a volume's device, which only info, check and export take\n\
             To start or change the volume, copy the image to a device of the original's kind."
        )
    }

    /// The device with this number, by the name that an operator knows.
    pub fn numbered(number: Number) -> Option<Self> {
        let mapped = read(&number.sysfs().join("dm/name")).map(|name| format!("mapper/{name}"));
        let uevent = read(&number.sysfs().join("uevent"))?;
        let kernel = uevent.lines().find_map(|l| l.strip_prefix("DEVNAME="));
        let mut names = mapped.as_deref().into_iter().chain(kernel);
        names.find_map(|name| {
            let block = Self::at(&Path::new("/dev").join(name)).ok()?;
            (block.number == number).then_some(block)
        })
    }

    fn listed_in(directory: &Path) -> Vec<Self> {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        let mut blocks: Vec<_> = entries
            .filter_map(|entry| Self::numbered(Number::parse(&read(&entry.path().join("dev"))?)?))
            .collect();
        blocks.sort_by_key(|block| (block.path.as_os_str().len(), block.path.clone()));
        blocks
    }

    /// The machine's disks and partitions.
    pub fn all() -> Vec<Self> {
        Self::listed_in(Path::new("/sys/class/block"))
    }

    /// The devices that are built on this one.
    pub fn holders(&self) -> Vec<Self> {
        Self::listed_in(&self.number.sysfs().join("holders"))
    }

    pub fn partitions(&self) -> Vec<Self> {
        Self::listed_in(&self.number.sysfs())
    }

    /// The devices that this one is built on.
    pub fn slaves(&self) -> Vec<Self> {
        Self::listed_in(&self.number.sysfs().join("slaves"))
    }

    /// The disk that it is a partition of.
    pub fn parent(&self) -> Option<Self> {
        let number = self.attribute("../dev").filter(|_| self.is_partition())?;
        Self::numbered(Number::parse(&number)?)
    }

    /// One of its files in sysfs.
    pub fn attribute(&self, name: &str) -> Option<String> {
        read(&self.number.sysfs().join(name))
    }

    pub fn set_attribute(&self, name: &str, value: &str) -> std::io::Result<()> {
        fs::write(self.number.sysfs().join(name), value)
    }

    pub fn has_size(&self) -> bool {
        self.image.is_some() || self.attribute("size").is_some_and(|size| size != "0")
    }

    /// Whether it is a host-managed disk that has no size. 20 is SCSI's type for one.
    pub fn awaits_size(&self) -> bool {
        let is_managed = self.is_zoned() || self.attribute("device/type").as_deref() == Some("20");
        is_managed && !self.has_size()
    }

    pub fn require_size(&self) -> Result<()> {
        ensure!(
            self.has_size(),
            "{self} has no size: the kernel could not read its capacity or its zones\n\
             `dmesg` says why. `smradm wait {self}` tries again until the disk is ready."
        );
        Ok(())
    }

    fn limit(&self, name: &str) -> Option<String> {
        let disk = if self.is_partition() { ".." } else { "." };
        self.attribute(&format!("{disk}/queue/{name}"))
    }

    fn is_partition(&self) -> bool {
        self.attribute("partition").is_some()
    }

    /// An image of a zoned disk counts as one.
    pub fn is_zoned(&self) -> bool {
        if let Some(image) = &self.image {
            return image.geometry().zones() > 0;
        }
        !self.is_partition() && self.limit("zoned").is_some_and(|model| model != "none")
    }

    pub fn is_read_only(&self) -> bool {
        self.attribute("ro").as_deref() == Some("1")
    }

    /// Whether a read would wait until somebody resumes it.
    pub fn is_suspended(&self) -> bool {
        self.attribute("dm/suspended").as_deref() == Some("1")
    }

    /// Whether it is one copy of a mirror of LVM's, which begins as the mirror does.
    fn is_lvm_leg(&self) -> bool {
        let [uuid, name] = ["dm/uuid", "dm/name"].map(|at| self.attribute(at).unwrap_or_default());
        uuid.starts_with("LVM-") && (name.contains("_rimage_") || name.contains("_mimage_"))
    }

    /// Whether a search may read it: it is not empty, suspended, part of a mirror of LVM's, or a
    /// CD or floppy drive.
    pub fn is_searchable(&self) -> bool {
        const FLOPPY: u32 = 2;
        const CDROM: u32 = 11;
        self.has_size()
            && ![FLOPPY, CDROM].contains(&major(self.number.0))
            && !self.is_suspended()
            && !self.is_lvm_leg()
    }

    pub fn model(&self) -> Option<String> {
        self.attribute("device/model")
    }

    /// The zone size is 0 if it has no zones.
    pub fn geometry(&self) -> Result<Geometry> {
        if let Some(image) = &self.image {
            return Ok(image.geometry());
        }
        let number = |text: Option<String>| text?.parse::<u64>().ok();
        let limit = |name| number(self.limit(name)).unwrap_or(0);
        let size = number(self.attribute("size"));
        let block = Sectors::from_bytes(limit("logical_block_size"));
        let Some(size) = size.filter(|_| !block.is_zero()) else {
            bail!("cannot read the size of {self} from /sys: the disk may be gone");
        };
        let zone_size = self.is_zoned().then(|| limit("chunk_sectors"));
        Ok(Geometry {
            size: Sectors(size),
            zone_size: Sectors(zone_size.unwrap_or(0)),
            block,
            write_granule: Sectors::from_bytes(limit("zone_write_granularity")).max(block),
            max_open: limit("max_open_zones").try_into()?,
            max_active: limit("max_active_zones").try_into()?,
            rotates: limit("rotational") != 0,
            cache_dev: None,
        })
    }

    /// Fails, with advice, unless this is the whole of a zoned disk.
    pub fn require_zoned(&self) -> Result<()> {
        self.require_size()?;
        if self.is_partition() {
            let disk = self.parent();
            let of = disk.map_or(String::new(), |disk| format!(" of {disk}"));
            bail!(
                "{self} is a partition{of}, and a volume takes the whole of a host-managed disk\n\
                 Name such a disk, and put partitions on the volume."
            );
        }
        if !self.is_zoned() {
            bail!(
                "{self} is not a host-managed disk: the kernel sees no zones on it\n\
                 An ordinary or drive-managed SMR disk needs no smr-stl: use it directly.\n\
                 `lsblk -o NAME,MODEL,ZONED` shows which disks are host-managed."
            );
        }
        Ok(())
    }

    /// What keeps the device busy, as far as can be told.
    pub fn users(&self) -> Vec<String> {
        self.users_besides(&[])
    }

    pub fn users_besides(&self, holders: &[Self]) -> Vec<String> {
        let mut users = Vec::new();
        let mounts = read(Path::new("/proc/self/mounts")).unwrap_or_default();
        let swaps = read(Path::new("/proc/swaps")).unwrap_or_default();
        for part in [self.clone()].into_iter().chain(self.partitions()) {
            let is_part = |line: &&str| {
                let source = line
                    .split_whitespace()
                    .next()
                    .filter(|s| s.starts_with('/'));
                source.is_some_and(|s| Self::at(s.as_ref()).is_ok_and(|b| b.number == part.number))
            };
            let points = mounts.lines().filter(is_part);
            let points = points.filter_map(|line| line.split(' ').nth(1));
            users.extend(points.map(|point| format!("mounted on {point}")));
            users.extend(swaps.lines().find(is_part).map(|_| "used as swap".into()));
            let mut others = part.holders();
            others.retain(|by| holders.iter().all(|known| known.number != by.number));
            users.extend(others.iter().map(|by| format!("held by {by}")));
        }
        users
    }

    /// The start of an error message.
    pub fn in_use(&self) -> String {
        match self.users().join(", ") {
            users if users.is_empty() => format!("{self} is in use: another program has it open"),
            users => format!("{self} is in use: it is {users}"),
        }
    }
}
