// SPDX-License-Identifier: GPL-2.0

//! Finds out what a disk is, and whether a table line fits it, without writing to it.
//!
//! A disk is taken for blank only if it has no superblock, no other program's signature and no
//! data where a volume would put any. A volume is claimed before anything else is checked.

mod findings;
mod marks;
mod pairing;
mod survey;

pub use findings::Findings;
pub use marks::{identify, identify_cache_dev};
pub use pairing::check_pair;
pub(crate) use pairing::Pairing;

use crate::stl::base::{
    await_in_place, DiskSector, Error, NoMemory, PartnerError, Sectors, Uuid, ZoneId, BLOCK,
};
use crate::stl::config::Config;
use crate::stl::format::superblock::{Superblock, UNFINISHED};
use crate::stl::plan::{Plan, Shape, BLANK_AREA};
use crate::stl::platform::Buffer;
use crate::stl::platform::{read_across_zones, Platform, Task, ZoneReport};
use core::ops::Range;
use survey::{check_geometry, check_kind, Survey};

/// The size of [`Scratch::buffer`]: the least, and the most.
const SCRATCH: Sectors = Sectors::kib(512);
const MAX_SCRATCH: Sectors = Sectors::mib(2);
const REPORT_ZONES: usize = 4096;

/// Memory for reading and writing metadata.
pub(crate) struct Scratch<P: Platform> {
    pub(crate) buffer: P::Buffer,
    reports: P::Array<ZoneReport>,
}

impl<P: Platform> Scratch<P> {
    /// A long journal gets a larger buffer, since each part of a checkpoint costs a seek to each
    /// mirror.
    pub(crate) fn for_journal(platform: &P, plan: &Plan) -> Result<Self, NoMemory> {
        let size = Sectors(BLOCK.times(plan.log_blocks.into()).0 / 32).round_down(SCRATCH);
        let most = if plan.has_rings() {
            MAX_SCRATCH
        } else {
            SCRATCH
        };
        Self::new(platform, size.max(SCRATCH).min(most))
    }

    fn new(platform: &P, size: Sectors) -> Result<Self, NoMemory> {
        let zones = platform.geometry().zones() as usize;
        Ok(Self {
            buffer: platform.buffer(size, Sectors::ZERO)?,
            reports: platform.array(zones.clamp(1, REPORT_ZONES))?,
        })
    }

    /// Shows `visit` each zone of the disk, in order.
    pub(crate) async fn each_zone(
        &mut self,
        platform: &P,
        mut visit: impl FnMut(ZoneId, ZoneReport),
    ) -> Result<(), Error> {
        let mut zones = 0..platform.geometry().zones();
        while !zones.is_empty() {
            let first = zones.start;
            for (report, zone) in self
                .report(platform, &mut zones)
                .await?
                .iter()
                .zip(first..u32::MAX)
            {
                visit(ZoneId(zone), *report);
            }
        }
        Ok(())
    }

    /// Reports the first of some zones, and takes those from the range.
    async fn report(
        &mut self,
        platform: &P,
        zones: &mut Range<u32>,
    ) -> Result<&[ZoneReport], Error> {
        let count = (zones.end.abs_diff(zones.start) as usize).min(self.reports.len());
        let reports = self.reports.get_mut(..count).unwrap_or_default();
        platform
            .report(Task::CONTROL, ZoneId(zones.start), reports)
            .await
            .map_err(|_| Error::Io("reporting zones"))?;
        zones.start = zones.start.saturating_add(count as u32);
        Ok(reports)
    }

    /// Reads the start of the buffer from the disk.
    async fn read(&mut self, platform: &P, from: DiskSector, len: Sectors) -> Option<&[u8]> {
        let buffer = &mut self.buffer;
        let read = read_across_zones(platform, Task::CONTROL, from, len, buffer, Sectors::ZERO);
        read.await.ok()?;
        self.buffer.head().get(..len.size())
    }
}

/// For each of [`Plan::superblocks`], whether it is the newest superblock.
pub(crate) type Copies = [bool; 4];

/// What a disk is.
#[allow(clippy::large_enum_variant)] // There is no heap to put it on.
pub(crate) enum Found {
    /// Blank: how it would be laid out, and the UUID that any unfinished format gave it.
    Blank(Plan, Option<Uuid>),
    /// A volume, with which copies of its superblock are good.
    Volume(Superblock, Copies, Pairing),
}

/// Gives the plan of the volume on a disk, or of the one that a blank disk would become.
///
/// Another table may be writing to the disk meanwhile: nothing that changes is relied on.
pub async fn probe<P: Platform>(
    platform: &P,
    config: &Config,
    length: Sectors,
    writable: bool,
) -> Result<Plan, Error> {
    check_kind(platform.geometry(), config.layout)?;
    check_geometry(platform.geometry())?;
    let mut scratch = Scratch::new(platform, SCRATCH)?;
    let plan = match examine(platform, &mut scratch, config, length, writable).await? {
        Found::Blank(plan, _) => plan,
        Found::Volume(superblock, ..) => superblock.plan,
    };
    let (wanted, capacity) = (length, plan.capacity());
    if wanted > capacity {
        return Err(Error::TooLong { wanted, capacity });
    }
    Ok(plan)
}

/// Fails unless a volume with this plan could be read from the platform's devices.
pub async fn check_plan<P: Platform>(platform: &P, plan: &Plan) -> Result<(), Error> {
    check_geometry(platform.geometry())?;
    let survey = Survey::take(platform, &mut Scratch::new(platform, SCRATCH)?).await?;
    survey.check(plan, platform.geometry(), false)
}

/// The shape that formatting would record, and how many zones it would find for the pool: all of
/// them, and those that have not failed.
pub async fn measure<P: Platform>(platform: &P) -> Result<(Shape, [u32; 2]), Error> {
    check_geometry(platform.geometry())?;
    let survey = Survey::take(platform, &mut Scratch::new(platform, SCRATCH)?).await?;
    Ok((survey.shape, [survey.sequential, survey.usable]))
}

pub(crate) async fn examine<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    config: &Config,
    length: Sectors,
    writable: bool,
) -> Result<Found, Error> {
    let survey = await_in_place!(Survey::take(platform, scratch))?;
    let found = await_in_place!(marks::read_disk(platform, scratch, &survey.shape))?;
    if let Some(&(ref superblock, [first, second])) =
        found.as_ref().filter(|(s, _)| s.revision != UNFINISHED)
    {
        platform.claim(superblock.uuid)?;
        let recorded = &superblock.plan.shape;
        let ([third, fourth], pairing) = match (recorded.cache_dev, survey.shape.cache_dev) {
            (None, None) => ([true; 2], Pairing::Settled),
            (None, Some(_)) => return Err(PartnerError::Unexpected.into()),
            (Some(_), None) => return Err(PartnerError::Missing(superblock.uuid).into()),
            (Some(_), Some(size)) => {
                await_in_place!(marks::match_cache(platform, scratch, superblock, size))?
            }
        };
        survey.check(&superblock.plan, platform.geometry(), writable)?;
        await_in_place!(marks::check_disk_unclaimed(platform, scratch))?;
        superblock.plan.check_table(config)?;
        let copies = [first, second, third, fourth];
        return Ok(Found::Volume(*superblock, copies, pairing));
    }
    if let Some((mark, _)) = &found {
        let beyond = |zone: &ZoneId| *zone >= mark.plan.first_pool_zone();
        if let Some(zone) = survey.last_written.filter(beyond) {
            return Err(Error::HasWrittenZone(zone));
        }
        await_in_place!(marks::check_disk_unclaimed(platform, scratch))?;
    } else {
        let len = survey
            .shape
            .unshingled
            .map_or(survey.shape.conventional_size(), |_| BLANK_AREA);
        if let Some(at) = await_in_place!(marks::find_data(platform, scratch, DiskSector(0), len))?
        {
            return Err(Error::HasData(at));
        }
        if let Some(zone) = survey.first_written {
            return Err(Error::HasWrittenZone(zone));
        }
    }
    let geometry = platform.geometry();
    let plan = Plan::for_length(config, geometry, survey.shape, survey.usable, length)?;
    if let Some(size) = survey.shape.cache_dev {
        await_in_place!(marks::check_cache_blank(platform, scratch, size))?;
    }
    if !writable {
        return Err(Error::BlankReadOnly);
    }
    Ok(Found::Blank(
        plan,
        found.as_ref().map(|(mark, _)| mark.uuid),
    ))
}
