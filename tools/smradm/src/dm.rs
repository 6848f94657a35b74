// SPDX-License-Identifier: GPL-2.0

//! The volumes that run, through device-mapper.

use crate::block::{Block, Number};
use crate::kernel_log::KernelLog;
use crate::member::Member;
use crate::status_line::StatusLine;
use crate::{identity, node};
use anyhow::{anyhow, bail, Context, Result};
use devicemapper::errors::Error::Ioctl;
use devicemapper::{DevId, DeviceInfo, DmCookie, DmError, DmFlags, DmName, DmOptions, DmUuid, DM};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;
use stl::units::Sectors;
use stl::{Event, Failure};

pub const TARGET: &str = "smr-stl";
const UUID_PREFIX: &str = "SMR-STL-";
const CONTROL: &str = "/dev/mapper/control";
/// udev opens a volume for a moment whenever a writer has closed it.
const REMOVE_TRIES: u32 = 25;
const REMOVE_PAUSE: Duration = Duration::from_millis(100);

/// A mapped device whose table is a volume.
pub struct Running {
    pub name: String,
    /// The volume's UUID. A module before 1.4.0 gives it only if smradm started the volume.
    pub uuid: Option<String>,
    pub number: Number,
    pub length: Sectors,
    /// The table line, from the layout on.
    pub words: Vec<String>,
    pub read_only: bool,
    pub suspended: bool,
}

/// The unit of a table line that begins at the layout.
pub fn unit(words: &[String]) -> Sectors {
    let word = words.get(1).map_or("", String::as_str);
    stl::config::parse_size("unit", word).unwrap_or_default()
}

impl Running {
    /// The zoned disk, then the cache device if there is one.
    pub fn devices(&self) -> Vec<Number> {
        let words = self.words.iter();
        words.filter_map(|word| Number::parse(word)).collect()
    }

    pub fn uses_any(&self, blocks: &[Block]) -> bool {
        let devices = self.devices();
        blocks.iter().any(|block| devices.contains(&block.number))
    }

    /// Its UUID, from the disk if need be.
    pub fn uuid_or_read(&self) -> Option<String> {
        self.uuid.clone().or_else(|| {
            let disk = Block::numbered(*self.devices().first()?)?;
            Some(Member::on(&disk).ok()??.superblock.uuid.to_string())
        })
    }
}

pub struct Mapper(DM);

fn errno(error: &DmError) -> Option<Errno> {
    match error {
        DmError::Core(Ioctl(_, _, _, errno)) => Some(Errno::from_raw_os_error(**errno as i32)),
        _ => None,
    }
}

/// The crate's own text dumps the ioctl's headers.
fn plain(error: DmError) -> anyhow::Error {
    match errno(&error) {
        Some(Errno::ACCESS) => anyhow!("no permission to use device-mapper: run this as root"),
        Some(errno) => errno.into(),
        None => error.into(),
    }
}

fn by_name(name: &str) -> Result<DevId<'_>> {
    let checked = DmName::new(name).map_err(|_| anyhow!("'{name}' cannot be a volume's name"));
    checked.map(DevId::Name)
}

fn number(info: &DeviceInfo) -> Number {
    Number(info.device().into())
}

fn flags(flags: DmFlags) -> DmOptions {
    DmOptions::default().set_flags(flags)
}

/// Without this flag, udev's rules take an event for a stray one.
fn announced() -> DmOptions {
    DmOptions::default().set_cookie(DmCookie::DM_UDEV_PRIMARY_SOURCE_FLAG)
}

/// A failure, in the target's own words if it logged any.
fn explain(error: DmError, log: KernelLog, device: Number) -> anyhow::Error {
    match log.about(device).pop() {
        Some(cause) => anyhow!(cause),
        None => anyhow!("{}\n`dmesg` may have the cause.", plain(error)),
    }
}

impl Mapper {
    /// Opening the control node loads device-mapper.
    pub fn open() -> Result<Self> {
        match File::open(CONTROL) {
            Ok(_) => Ok(Self(DM::new().map_err(plain)?)),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("no permission to use device-mapper: run this as root")
            }
            Err(error) => bail!("cannot open {CONTROL}: {error}\nTry `modprobe dm-mod`."),
        }
    }

    /// Every volume that runs. It does not load device-mapper to find none.
    pub fn survey() -> Result<Vec<Running>> {
        if !Path::new("/sys/class/misc/device-mapper").exists() {
            return Ok(Vec::new());
        }
        Self::open()?.volumes()
    }

    /// Whether it is a mapped device of one linear piece.
    pub fn is_linear(block: &Block) -> bool {
        let table = || {
            let name = block.attribute("dm/name")?;
            let options = flags(DmFlags::DM_STATUS_TABLE | DmFlags::DM_NOFLUSH);
            let (mapper, id) = (Self::open().ok()?, by_name(&name).ok()?);
            Some(mapper.0.table_status(&id, options).ok()?.1)
        };
        matches!(table().as_deref(), Some([(_, _, target, _)]) if target == "linear")
    }

    pub fn volumes(&self) -> Result<Vec<Running>> {
        let mut volumes = Vec::new();
        for (name, ..) in self.0.list_devices().map_err(plain)? {
            volumes.extend(self.look_up(&name.to_string())?);
        }
        volumes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(volumes)
    }

    fn look_up(&self, name: &str) -> Result<Option<Running>> {
        let options = flags(DmFlags::DM_STATUS_TABLE | DmFlags::DM_NOFLUSH);
        let (info, table) = match self.0.table_status(&by_name(name)?, options) {
            Err(error) if errno(&error) == Some(Errno::NXIO) => return Ok(None),
            found => found.map_err(plain)?,
        };
        let uuid = info.uuid().map(ToString::to_string).unwrap_or_default();
        let line = table.into_iter().find(|line| line.2 == TARGET);
        let mut found = line.map(|(_, length, _, words)| Running {
            name: name.into(),
            uuid: uuid.strip_prefix(UUID_PREFIX).map(String::from),
            number: number(&info),
            length: Sectors(length),
            words: words.split_whitespace().map(String::from).collect(),
            read_only: info.flags().contains(DmFlags::DM_READONLY),
            suspended: info.flags().contains(DmFlags::DM_SUSPEND),
        });
        if let Some(volume) = found.as_mut().filter(|volume| volume.uuid.is_none()) {
            let status = self.status(volume).ok().filter(|it| it.has("uuid"));
            volume.uuid = status.map(|status| status.word("uuid").into());
        }
        Ok(found)
    }

    /// The volume with this name. The path of its node, or of one of its devices, does too.
    pub fn volume(&self, name: &str) -> Result<Running> {
        let block = name.contains('/').then(|| Block::at(name.as_ref()));
        let wanted = block
            .transpose()?
            .map(|it| (it.number, identity::paths(&it)));
        let found = self.volumes()?.into_iter().find(|volume| match &wanted {
            Some((number, paths)) => volume.number == *number || volume.uses_any(paths),
            None => volume.name == name,
        });
        found.with_context(|| {
            format!("{name} is not a running smr-stl volume\n`smradm list` shows the volumes.")
        })
    }

    pub fn status(&self, volume: &Running) -> Result<StatusLine> {
        let id = by_name(&volume.name)?;
        let table = match self.0.table_status(&id, flags(DmFlags::DM_NOFLUSH)) {
            Err(error) if errno(&error) == Some(Errno::NXIO) => Vec::new(),
            found => found.map_err(plain)?.1,
        };
        let line = table.iter().find(|line| line.2 == TARGET);
        let line = line.with_context(|| format!("{} has stopped", volume.name))?;
        let mut status = StatusLine::parse(&line.3);
        // The target cannot see that a disk is offline, or is gone from under another device.
        let devices = volume.devices().into_iter();
        let missing = devices.filter(|device| !device.is_reachable()).count() as u64;
        if missing > status.number("devices_missing") {
            status.set("devices_missing", missing);
            status.set("health", "failed");
        }
        Ok(status)
    }

    /// Starts a volume, and gives what the target said meanwhile. The caller holds its lock.
    pub fn start(
        &self,
        name: &str,
        uuid: &str,
        (length, words): (Sectors, String),
        read_only: bool,
    ) -> Result<Vec<String>> {
        let device = self.create(name, uuid)?;
        let (id, log) = (by_name(name)?, KernelLog::from_now());
        let table = [(0, length.0, TARGET.into(), words)];
        let mut mode = DmFlags::empty();
        mode.set(DmFlags::DM_READONLY, read_only);
        let loaded = self.0.table_load(&id, &table, flags(mode));
        if let Err(error) = loaded.and_then(|_| self.0.device_suspend(&id, announced())) {
            let _ = self.remove(name);
            self.require_target()?;
            return Err(explain(error, log, device));
        }
        node::make(name, device)?;
        Ok(log.about(device))
    }

    fn create(&self, name: &str, uuid: &str) -> Result<Number> {
        let uuid = format!("{UUID_PREFIX}{uuid}");
        let uuid = DmUuid::new(&uuid).map_err(plain)?;
        if let Ok(info) = self.0.device_info(&DevId::Uuid(uuid)) {
            let known = info.name().map(ToString::to_string).unwrap_or_default();
            if info.flags().contains(DmFlags::DM_ACTIVE_PRESENT) {
                bail!(
                    "{known} already runs with the same UUID, on another device\n\
                     One is a copy of the other, or the disk has come back under a new name. \
                     Run `smradm stop {known}` first."
                );
            }
            // A start was killed half way.
            self.remove(&known).map_err(plain)?;
        }
        let checked = DmName::new(name).map_err(plain)?;
        match self.0.device_create(checked, Some(uuid), <_>::default()) {
            Err(error) if errno(&error) == Some(Errno::BUSY) => bail!(
                "the name {name} is taken by another device in /dev/mapper\n\
                 Give this volume another with `smradm relabel`."
            ),
            created => Ok(number(&created.map_err(plain)?)),
        }
    }

    /// After a load, which has had the kernel look for the module.
    fn require_target(&self) -> Result<()> {
        let targets = self.0.list_versions().map_err(plain)?;
        if targets.iter().any(|target| target.0 == TARGET) {
            return Ok(());
        }
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        bail!(
            "the module dm-smr-stl is missing for kernel {}, or does not load\n\
             `modprobe dm-smr-stl` and `dkms status` say why. Build it for this kernel, or boot \
             the last one.\n`smradm export` reads a volume without the module.",
            release.trim()
        )
    }

    fn remove(&self, name: &str) -> Result<(), DmError> {
        let id = DevId::Name(DmName::new(name)?);
        let mut tries = 1;
        loop {
            match self.0.device_remove(&id, announced()) {
                Err(error) if errno(&error) == Some(Errno::BUSY) && tries < REMOVE_TRIES => {}
                Err(error) if errno(&error) == Some(Errno::NXIO) => return Ok(()),
                removed => return removed.map(drop),
            }
            tries += 1;
            sleep(REMOVE_PAUSE);
        }
    }

    pub fn stop(&self, volume: &Running) -> Result<()> {
        let name = &volume.name;
        let block = Block::numbered(volume.number);
        let busy = || {
            let what = block.as_ref().map(Block::in_use);
            let what = what.unwrap_or_else(|| format!("{name} is in use"));
            anyhow!("{what}\nUnmount it, or stop what uses it, and try again.")
        };
        if block.as_ref().is_some_and(|b| !b.users().is_empty()) {
            return Err(busy());
        }
        let log = KernelLog::from_now();
        match self.remove(name) {
            Ok(()) => node::remove(name, volume.number)?,
            Err(error) if errno(&error) == Some(Errno::BUSY) => return Err(busy()),
            Err(error) => return Err(plain(error).context(format!("cannot stop {name}"))),
        }
        // Device-mapper lets no target fail a removal.
        let said = log.about(volume.number);
        let mut failures = [Failure::Flush, Failure::Log].into_iter();
        if failures.any(|failure| said.contains(&Event::Failed(failure).to_string())) {
            eprintln!(
                "smradm: {name}: the disk failed the last commit\n\
             Writes that were not flushed may be lost. The next start recovers as from a crash."
            );
        }
        if said.contains(&Event::Failed(Failure::Unstored).to_string()) {
            eprintln!(
                "smradm: {name}: writes that were not flushed could not be stored, and are lost"
            );
        }
        Ok(())
    }

    /// Sends the target a message, and gives its answer.
    pub fn message(&self, volume: &Running, message: &str) -> Result<String> {
        let log = KernelLog::from_now();
        match self.0.target_msg(&by_name(&volume.name)?, None, message) {
            Ok((_, answer)) => Ok(answer.unwrap_or_default()),
            Err(error) => Err(explain(error, log, volume.number).context(volume.name.clone())),
        }
    }

    pub fn drain(&self, volume: &Running) -> Result<()> {
        self.message(volume, "drain").map(drop)
    }

    /// The runs of lost sectors of a volume with this `status`.
    pub fn lost(&self, volume: &Running, status: &StatusLine) -> Result<Vec<Range<u64>>> {
        let (mut runs, mut next) = (Vec::new(), (status.number("lost_runs") > 0).then_some(0));
        while let Some(from) = next.take() {
            for line in self.message(volume, &format!("lost {from}"))?.lines() {
                let strange = || format!("the target's list of lost sectors has the line '{line}'");
                let (first, second) = line.split_once(' ').with_context(strange)?;
                let second: u64 = second.parse().with_context(strange)?;
                if first == "next" {
                    next = Some(second);
                } else {
                    let first: u64 = first.parse().with_context(strange)?;
                    runs.push(first..first.saturating_add(second));
                }
            }
        }
        Ok(runs)
    }
}
