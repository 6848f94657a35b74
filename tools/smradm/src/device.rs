// SPDX-License-Identifier: GPL-2.0

//! An open block device: direct I/O, and zones.

use crate::block::Block;
use crate::util_linux;
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::fs::{flock, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use std::cell::RefCell;
use std::fs::File;
use std::ops::{Deref, DerefMut, Range};
use std::os::unix::fs::FileExt;
use stl::platform::{Condition, Geometry, ZoneReport};
use stl::units::{DiskSector, Sectors, ZoneId};

/// Zeroed memory that suits direct I/O.
pub struct Aligned {
    bytes: Vec<u8>,
    range: Range<usize>,
}

impl Aligned {
    const ALIGNMENT: usize = 4096;

    pub fn new(len: Sectors) -> Self {
        let bytes = vec![0; len.size() + Self::ALIGNMENT];
        let start = bytes.as_ptr().addr().wrapping_neg() % Self::ALIGNMENT;
        let range = start..start + len.size();
        Self { bytes, range }
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.range.clone()]
    }
}

/// How a device is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Read-only, beside whoever else uses it.
    Peek,
    /// Read-only and exclusive.
    Read,
    /// Writable and exclusive.
    Write,
}

pub struct Device {
    pub block: Block,
    pub geometry: Geometry,
    file: File,
    access: Access,
    /// A report costs a process, so each zone's is kept until the zone is changed.
    zones: RefCell<Vec<Option<ZoneReport>>>,
}

/// Opens a device's node, or says what stands in the way.
pub fn open_node(block: &Block, flags: OFlags) -> Result<File> {
    if flags.intersects(OFlags::WRONLY | OFlags::RDWR) && block.is_read_only() {
        bail!(
            "{block} is read-only: if the hardware allows, `blockdev --setrw {block}` lifts that"
        );
    }
    match rustix::fs::open(&block.path, flags | OFlags::CLOEXEC, Mode::empty()) {
        Ok(file) => Ok(file.into()),
        Err(Errno::BUSY) => bail!("{}\nStop what uses it, and try again.", block.in_use()),
        Err(error @ (Errno::ACCESS | Errno::PERM)) => {
            Err(anyhow!(error).context(format!("no permission to open {block}: run this as root")))
        }
        Err(error) => Err(anyhow!(error).context(format!("cannot open {block}"))),
    }
}

impl Device {
    pub fn open(block: &Block, access: Access) -> Result<Self> {
        let flags = match access {
            Access::Peek => OFlags::RDONLY,
            Access::Read => OFlags::RDONLY | OFlags::EXCL,
            Access::Write => OFlags::RDWR | OFlags::EXCL,
        };
        ensure!(
            !block.is_suspended(),
            "{block} is suspended: resume it with `dmsetup resume`"
        );
        block.require_size()?;
        let flags = match block.image {
            None => flags | OFlags::DIRECT,
            Some(_) if access == Access::Write => bail!(block.only_an_image()),
            // The volume's sectors may be smaller than those of what holds its image.
            Some(_) if block.is_file() => OFlags::RDONLY,
            Some(_) => flags,
        };
        let file = open_node(block, flags)?;
        if access == Access::Write {
            // udev leaves a locked disk alone, and so does not act on one that is half written.
            flock(&file, FlockOperation::LockExclusive)
                .with_context(|| format!("cannot lock {block}"))?;
        }
        let geometry = block.geometry()?;
        let zones = match &block.image {
            Some(image) => image.zones().map(Some).collect(),
            None => vec![None; geometry.zones() as usize],
        };
        Ok(Self {
            block: block.clone(),
            geometry,
            file,
            access,
            zones: RefCell::new(zones),
        })
    }

    pub fn read(&self, from: DiskSector, into: &mut [u8]) -> Result<()> {
        let read = self.file.read_exact_at(into, from.offset().bytes());
        read.with_context(|| format!("cannot read {} at sector {}", self.block, from.0))
    }

    pub fn write(&self, to: DiskSector, bytes: &[u8]) -> Result<()> {
        let zone = to.offset().count(self.geometry.zone_size);
        self.forget(zone as usize);
        let written = self.file.write_all_at(bytes, to.offset().bytes());
        written.with_context(|| format!("cannot write {} at sector {}", self.block, to.0))
    }

    pub fn flush(&self) -> Result<()> {
        let flushed = self.file.sync_data();
        flushed.with_context(|| format!("cannot flush {}", self.block))
    }

    fn forget(&self, zone: usize) {
        if let Some(known) = self.zones.borrow_mut().get_mut(zone) {
            known.take_if(|report| report.condition != Condition::Conventional);
        }
    }

    pub fn report(&self, first: ZoneId, count: usize) -> Result<Vec<ZoneReport>> {
        let mut zones = self.zones.borrow_mut();
        let known = zones.get_mut(first.0 as usize..first.0 as usize + count);
        let known = known.with_context(|| format!("{} has no such zones", self.block))?;
        let stale = (
            known.iter().position(Option::is_none),
            known.iter().rposition(Option::is_none),
        );
        if let (Some(from), Some(to)) = stale {
            let (first, stale) = (ZoneId(first.0 + from as u32), &mut known[from..=to]);
            let fresh = util_linux::report(&self.block, &self.geometry, first, stale.len())?;
            for (place, report) in stale.iter_mut().zip(fresh) {
                *place = Some(report);
            }
        }
        Ok(known.iter().flatten().copied().collect())
    }

    /// Every zone. A device that is not zoned has none.
    pub fn zones(&self) -> Result<Vec<ZoneReport>> {
        let count = self.zones.borrow().len();
        self.report(ZoneId(0), count)
    }

    /// Zone commands go through a descriptor of their own, which the kernel would let write.
    fn require_writable(&self) -> Result<()> {
        ensure!(
            self.access == Access::Write,
            "{} is open read-only",
            self.block
        );
        Ok(())
    }

    pub fn reset(&self, zone: ZoneId) -> Result<()> {
        self.require_writable()?;
        self.forget(zone.0 as usize);
        util_linux::reset(&self.block, self.geometry.zone_start(zone))
    }

    pub fn reset_all(&self) -> Result<()> {
        self.require_writable()?;
        self.zones.borrow_mut().fill(None);
        util_linux::reset_all(&self.block)
    }

    pub fn finish(&self, zone: ZoneId) -> Result<()> {
        self.require_writable()?;
        self.forget(zone.0 as usize);
        util_linux::finish(&self.block, self.geometry.zone_start(zone))
    }
}
