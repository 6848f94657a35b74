// SPDX-License-Identifier: GPL-2.0

//! Finds out what a disk is, and whether a table line fits it, without writing to it.

use super::config::{Config, MIN_BUCKET};
use super::disk;
use super::error::Error;
use super::format::superblock::{Decoded, Superblock};
use super::format::{signature, BLOCK};
use super::plan::{Plan, Shape, BLANK_AREA};
use super::platform::{Buffer, Condition, Geometry, NoMemory, Platform, ZoneReport};
use super::task::Task;
use super::units::{DiskSector, Sectors, ZoneId};

/// The size of [`Scratch::buffer`].
pub(super) const SCRATCH: Sectors = Sectors::kib(512);
const REPORT_ZONES: usize = 4096;

/// Memory for reading and writing metadata.
pub(super) struct Scratch<P: Platform> {
    pub(super) buffer: P::Buffer,
    reports: P::Array<ZoneReport>,
}

impl<P: Platform> Scratch<P> {
    pub(super) fn new(platform: &P) -> Result<Self, NoMemory> {
        let zones = platform.geometry().zones() as usize;
        Ok(Self {
            buffer: platform.buffer(SCRATCH, Sectors::ZERO)?,
            reports: platform.array(zones.clamp(1, REPORT_ZONES))?,
        })
    }

    /// Shows `visit` each zone of the disk, in order.
    pub(super) async fn each_zone(
        &mut self,
        platform: &P,
        mut visit: impl FnMut(ZoneId, ZoneReport),
    ) -> Result<(), Error> {
        let mut zones = 0..platform.geometry().zones();
        while !zones.is_empty() {
            let count = (zones.end.abs_diff(zones.start) as usize).min(self.reports.len());
            let reports = self.reports.get_mut(..count).unwrap_or_default();
            platform
                .report(Task::CONTROL, ZoneId(zones.start), reports)
                .await
                .map_err(|_| Error::Io("reporting zones"))?;
            for (report, zone) in reports.iter().zip(&mut zones) {
                visit(ZoneId(zone), *report);
            }
        }
        Ok(())
    }

    /// Reads the start of the buffer from the disk.
    async fn read(&mut self, platform: &P, from: DiskSector, len: Sectors) -> Option<&[u8]> {
        let buffer = &mut self.buffer;
        let read = disk::read(platform, Task::CONTROL, from, len, buffer, Sectors::ZERO);
        read.await.ok()?;
        self.buffer.head().get(..len.size())
    }
}

/// What a disk is.
pub(super) enum Found {
    /// Blank, and this is how it would be laid out.
    Blank(Plan),
    /// A volume, with which copies of its superblock are good.
    Volume(Superblock, [bool; 2]),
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
    check_geometry(platform.geometry())?;
    let mut scratch = Scratch::new(platform)?;
    let plan = match examine(platform, &mut scratch, config, writable).await? {
        Found::Blank(plan) => plan,
        Found::Volume(superblock, _) => superblock.plan,
    };
    let (wanted, capacity) = (length, plan.capacity());
    if wanted > capacity {
        return Err(Error::TooLong { wanted, capacity });
    }
    Ok(plan)
}

pub(super) async fn examine<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    config: &Config,
    writable: bool,
) -> Result<Found, Error> {
    let mut survey = Survey::take(platform, scratch).await?;
    if let Some((superblock, good)) = read_superblocks(platform, scratch, &survey.shape).await? {
        if survey.has_offline {
            // The zone that set the capacity may be one that no longer tells its own.
            let capacity = &mut survey.shape.zone_capacity;
            *capacity = superblock.plan.shape.zone_capacity.min(*capacity);
        }
        survey.shape.check(&superblock.plan.shape)?;
        superblock.plan.check(survey.sequential)?;
        superblock.plan.check_table(config)?;
        return Ok(Found::Volume(superblock, good));
    }
    check_zeros(platform, scratch, &survey.shape).await?;
    if let Some(zone) = survey.first_written {
        return Err(Error::HasWrittenZone(zone));
    }
    let plan = Plan::new(config, survey.shape, survey.empty)?;
    if !writable {
        return Err(Error::BlankReadOnly);
    }
    Ok(Found::Blank(plan))
}

fn check_geometry(geometry: &Geometry) -> Result<(), Error> {
    let divides = |part: Sectors, whole: Sectors| part.0.is_power_of_two() && part <= whole;
    let why = if geometry.zone_size.is_zero() {
        "it is not a host-managed zoned device"
    } else if !divides(geometry.block, BLOCK) {
        "its logical blocks are larger than 4 KiB"
    } else if !divides(geometry.write_granule, MIN_BUCKET) {
        "its zones are written in blocks larger than 16 KiB"
    } else if !geometry.zone_size.remainder(BLOCK).is_zero() {
        "its zone size is not a multiple of 4 KiB"
    } else if geometry.zone_size.0 > u32::MAX.into() || geometry.zones() == u32::MAX {
        "its zones are too large or too many"
    } else {
        return Ok(());
    };
    Err(Error::Unsuitable(why))
}

/// Whether a zone is one that homes can live in: sequential, and no runt.
pub(super) fn is_pool_zone(geometry: &Geometry, zone: ZoneId, report: &ZoneReport) -> bool {
    let end = geometry.zone_start(zone).offset() + geometry.zone_size;
    report.condition != Condition::Conventional && end <= geometry.size
}

/// What a report of all zones shows.
struct Survey {
    shape: Shape,
    /// Zones for which [`is_pool_zone`] holds.
    sequential: u32,
    /// Those of them that are empty.
    empty: u32,
    has_offline: bool,
    first_written: Option<ZoneId>,
}

impl Survey {
    async fn take<P: Platform>(platform: &P, scratch: &mut Scratch<P>) -> Result<Self, Error> {
        let geometry = platform.geometry();
        let mut survey = Self {
            shape: Shape {
                size: geometry.size,
                zone_size: geometry.zone_size,
                zone_capacity: geometry.zone_size,
                block: geometry.block,
                conventional: 0,
            },
            sequential: 0,
            empty: 0,
            has_offline: false,
            first_written: None,
        };
        let visit = |zone, report| survey.add(geometry, zone, &report);
        scratch.each_zone(platform, visit).await?;
        if survey.shape.conventional == 0 {
            return Err(Error::Unsuitable(
                "it does not begin with conventional zones, which mucache needs for its cache",
            ));
        }
        if survey.sequential == 0 {
            return Err(Error::Unsuitable("it has no sequential zones"));
        }
        Ok(survey)
    }

    fn add(&mut self, geometry: &Geometry, zone: ZoneId, report: &ZoneReport) {
        let shape = &mut self.shape;
        match report.condition {
            Condition::Conventional if zone.0 == shape.conventional => {
                shape.conventional = shape.conventional.saturating_add(1);
            }
            Condition::Conventional | Condition::Empty | Condition::Offline => {}
            Condition::Partial(_) | Condition::Full | Condition::ReadOnly => {
                self.first_written.get_or_insert(zone);
            }
        }
        if is_pool_zone(geometry, zone, report) {
            self.sequential = self.sequential.saturating_add(1);
            if report.condition == Condition::Empty {
                self.empty = self.empty.saturating_add(1);
            }
            if report.condition == Condition::Offline {
                self.has_offline = true;
            } else {
                shape.zone_capacity = shape.zone_capacity.min(report.capacity);
            }
        }
    }
}

/// The newer good superblock, and which copies equal it. `None` if there is no trace of either.
async fn read_superblocks<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    shape: &Shape,
) -> Result<Option<(Superblock, [bool; 2])>, Error> {
    let mut copies = [None; 2];
    let mut trouble = None;
    for (copy, at) in copies.iter_mut().zip(shape.superblocks()) {
        let Some(block) = scratch.read(platform, at, BLOCK).await else {
            trouble = Some(Error::Io("reading the superblock"));
            continue;
        };
        let decoded = Superblock::decode(block)?;
        if at == DiskSector(0) && decoded == Decoded::Absent {
            if let Some(what) = signature::identify(block) {
                return Err(Error::Foreign(what));
            }
        }
        match decoded {
            Decoded::Found(superblock) => *copy = Some(superblock),
            Decoded::Corrupt => {
                trouble.get_or_insert(Error::Damaged("no superblock has a valid checksum"));
            }
            Decoded::Absent => {}
        }
    }
    let best = match copies {
        [None, None] => return trouble.map_or(Ok(None), Err),
        [Some(a), Some(b)] if a.uuid != b.uuid => {
            return Err(Error::Damaged("the superblocks are of different volumes"));
        }
        [Some(a), Some(b)] if b.revision > a.revision => b,
        [Some(only), _] | [_, Some(only)] => only,
    };
    Ok(Some((best, copies.map(|copy| copy == Some(best)))))
}

async fn check_zeros<P: Platform>(
    platform: &P,
    scratch: &mut Scratch<P>,
    shape: &Shape,
) -> Result<(), Error> {
    let end = DiskSector(0) + BLANK_AREA.min(shape.conventional_size());
    let mut at = DiskSector(0);
    while at < end {
        let len = SCRATCH.min(end - at);
        let bytes = scratch.read(platform, at, len).await;
        let bytes = bytes.ok_or(Error::Io("reading the first MiB"))?;
        if let Some(position) = bytes.iter().position(|&byte| byte != 0) {
            return Err(Error::HasData(at + Sectors::from_bytes(position as u64)));
        }
        at += len;
    }
    Ok(())
}
