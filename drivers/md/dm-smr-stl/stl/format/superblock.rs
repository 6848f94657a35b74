// SPDX-License-Identifier: GPL-2.0

//! The superblock. It fits in one sector, so that a power cut cannot tear it.

use super::codec::{seal, unseal, Reader, Writer, FRAME_BYTES};
use crate::stl::base::{Device, DiskSector, Error, Sectors, Uuid};
use crate::stl::config::{
    Amount, Cleaning, Config, Destage, LayoutKind, Media, Promotion, StreamCount, MAX_STREAMS,
};
use crate::stl::plan::{Params, Plan, Rings, Shape, Shingles};

/// How a superblock begins.
pub const MAGIC: &[u8; 8] = b"SMR-STL\0";
/// How one begins on a cache device.
pub const CACHE_MAGIC: &[u8; 8] = b"STL-CDV\0";
/// The format that this release writes.
pub const VERSION: u32 = 1;
/// How much of its block the superblock takes. The rest is zeros.
pub const BYTES: usize = 512;

/// The revision of the mark that formatting leaves before it writes where a blank device is empty.
/// A volume that has no later one has never held data.
pub const UNFINISHED: u64 = 0;
/// The revision of a new volume.
pub const FIRST: u64 = 1;

const FEATURE_CACHE_DEV: u64 = 1;
const FEATURE_PIECES: u64 = 2;
const FEATURE_BAD_SECTORS: u64 = 4;
const FEATURE_FORMER_UUID: u64 = 8;
const FEATURE_ZEROS: u64 = 16;
const COMPATIBLE_MOMENT: u64 = 1;
const FLAG_PROMOTION_MAP: u32 = 1;

/// Where the moment and the former UUID lie.
const LINEAGE_OFFSET: usize = 480;

/// A volume's name, padded with zeros.
pub type Name = [u8; 64];

fn magic(device: Device) -> &'static [u8; 8] {
    match device {
        Device::Disk => MAGIC,
        Device::Cache => CACHE_MAGIC,
    }
}

/// Numbers a word of the table line from 1, leaving 0 for none.
fn number<T: PartialEq>(all: &[T], value: Option<T>) -> u32 {
    let position = all.iter().position(|other| Some(other) == value.as_ref());
    position.map_or(0, |position| (position as u32).saturating_add(1))
}

fn numbered<T: Copy>(all: &[T], number: u32) -> Option<T> {
    all.get(number.checked_sub(1)? as usize).copied()
}

/// The two lowest bits say whether it is none, a size or a share.
fn pack_amount(amount: Option<Amount>) -> u64 {
    match amount {
        None => 0,
        Some(Amount::Size(size)) => (size.0.min(u64::MAX >> 2) << 2) | 1,
        Some(Amount::Share(share)) => (u64::from(share) << 2) | 2,
    }
}

fn unpack_amount(word: u64) -> Option<Amount> {
    match (word & 3, word >> 2) {
        (1, size) => Some(Amount::Size(Sectors(size))),
        (2, share) if share <= Amount::WHOLE.into() => Some(Amount::Share(share as u16)),
        _ => None,
    }
}

/// A point in the life of a volume with a cache device, which both of its devices must be at.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// Random, or 0 if the release that wrote the superblock knew no moments.
    pub token: u64,
    /// The token that the disk may still have, or 0 once it is known to have this one.
    pub previous: u64,
}

impl Moment {
    /// What stands in [`Moment::previous`] for a disk that has no token.
    pub const NO_TOKEN: u64 = 1;

    /// The moment after this one, which the disk has yet to reach.
    pub fn next(self, random: u64) -> Self {
        Self {
            token: random | (1 << 63),
            previous: self.token.max(Self::NO_TOKEN),
        }
    }

    /// The same moment, once the disk has reached it.
    pub fn settled(self) -> Self {
        Self {
            previous: 0,
            ..self
        }
    }
}

/// What a volume is, and where its parts lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Features that a release may ignore. They are kept when a copy is mended.
    pub compatible: u64,
    /// Raised whenever the superblock changes, so that the newer copy is known. With a cache device
    /// each start raises it, which tells the older of two devices that are at different moments.
    pub revision: u64,
    /// Whether the journal may list lost sectors, and the log hold manifests. The first writable
    /// start sets it.
    pub bears_bad_sectors: bool,
    /// Whether the extent map may have entries of zeros. That start sets it too, for `adaptive`.
    pub maps_zeros: bool,
    /// The volume's identity.
    pub uuid: Uuid,
    /// Its last identity, while the journal or another copy may still bear that.
    pub former_uuid: Option<Uuid>,
    /// See [`Moment`].
    pub moment: Moment,
    /// The volume's name.
    pub name: Name,
    /// The policy that it was formatted with. Only [`Superblock::config`] heeds it.
    pub cleaning: Option<Cleaning>,
    /// Likewise.
    pub destage: Option<Destage>,
    /// Likewise.
    pub streams: Option<StreamCount>,
    /// Likewise.
    pub cache_media: Option<Media>,
    /// Likewise.
    pub idle_budget: Option<Sectors>,
    /// Likewise.
    pub alpha: Option<Amount>,
    /// Likewise.
    pub beta: Option<Amount>,
    /// Where its parts lie.
    pub plan: Plan,
}

/// What stands in a superblock's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant)] // There is no heap to put it on.
pub enum Decoded {
    /// Something else.
    Absent,
    /// A superblock whose checksum is wrong.
    Corrupt,
    /// A superblock, which has yet to be checked against its disk.
    Found(Superblock),
}

impl Superblock {
    /// The superblock of a new volume, which has no name.
    pub fn new(uuid: Uuid, plan: Plan, config: &Config) -> Self {
        Self {
            compatible: 0,
            revision: FIRST,
            bears_bad_sectors: true,
            maps_zeros: plan.maps_zeros(),
            uuid,
            former_uuid: None,
            moment: Moment::default(),
            name: [0; 64],
            cleaning: config.cleaning,
            destage: config.destage,
            streams: config.streams,
            cache_media: config.cache_media,
            idle_budget: config.idle_budget,
            alpha: config.alpha,
            beta: config.beta,
            plan,
        }
    }

    /// Sets the features that a writable start needs. Returns whether it lacked any.
    pub(crate) fn upgrade(&mut self) -> bool {
        let needed = (true, self.plan.maps_zeros());
        let had = (self.bears_bad_sectors, self.maps_zeros);
        (self.bears_bad_sectors, self.maps_zeros) = needed;
        had != needed
    }

    /// Whether both are of one volume, whose UUID may be changing.
    pub fn is_of_same_volume(&self, other: &Self) -> bool {
        self.uuid == other.uuid
            || self.former_uuid == Some(other.uuid)
            || other.former_uuid == Some(self.uuid)
    }

    /// A table line that starts the volume as it was formatted.
    pub fn config(&self) -> Config {
        let Plan { params, shape, .. } = &self.plan;
        Config {
            promotion: Some(params.promotion).filter(|&p| p != Promotion::default()),
            cleaning: self.cleaning,
            destage: self.destage,
            streams: self.streams,
            cache_media: self.cache_media,
            idle_budget: self.idle_budget,
            alpha: self.alpha,
            beta: self.beta,
            cache_dev: shape.cache_dev.is_some(),
            ..Config::new(params.layout, params.unit)
        }
    }

    /// Fills a block of a device.
    pub fn encode(&self, device: Device, block: &mut [u8]) {
        block.fill(0);
        let sector = block.get_mut(..BYTES).unwrap_or_default();
        let Plan {
            params,
            shape,
            rings,
            shingles,
            ..
        } = &self.plan;
        let [first_mirror, second_mirror] = self.plan.mirrors;
        let bit = |bit: u64, is_set: bool| if is_set { bit } else { 0 };
        let incompatible = bit(FEATURE_CACHE_DEV, shape.cache_dev.is_some())
            | bit(FEATURE_PIECES, self.plan.in_pieces)
            | bit(FEATURE_BAD_SECTORS, self.bears_bad_sectors)
            | bit(FEATURE_FORMER_UUID, self.former_uuid.is_some())
            | bit(FEATURE_ZEROS, self.maps_zeros);
        Writer::framed(sector)
            .u32(VERSION)
            .u64(self.compatible | bit(COMPATIBLE_MOMENT, self.moment.token != 0))
            .u64(incompatible)
            .u64(self.revision)
            .bytes(&self.uuid.0)
            .bytes(&self.name)
            .u32(number(LayoutKind::ALL, Some(params.layout)))
            .u32(match params.promotion {
                Promotion::Copy => 0,
                Promotion::Map => FLAG_PROMOTION_MAP,
            })
            .u64(params.unit.0)
            .u64(shape.size.0)
            .u64(shape.zone_size.0)
            .u64(shape.zone_capacity.0)
            .u64(shape.block.0)
            .u32(shape.conventional)
            .u32(self.plan.homes)
            .u64(first_mirror.0)
            .u64(second_mirror.0)
            .u64(self.plan.cache_start.0)
            .u32(self.plan.log_blocks)
            .u32(self.plan.slots)
            .u64(shape.cache_dev.unwrap_or_default().0)
            .u32(number(Cleaning::ALL, self.cleaning))
            .u32(number(Destage::ALL, self.destage))
            .u32(rings.count)
            .u32(rings.cache_zones)
            .u32(rings.spare_zones)
            .u32(rings.header.0 as u32)
            .u64(rings.total.0)
            .u32(self.streams.map_or(0, |count| count.0.saturating_add(1)))
            .u32(rings.segment.0 as u32)
            .u32(number(Media::ALL, self.cache_media))
            .u32(shingles.band_tracks)
            .u64(shape.unshingled.unwrap_or_default().0)
            .u64(shingles.did.0)
            .u64(shingles.dpid.0)
            .u64(shingles.inner_track.0)
            .u64(shingles.scratch.0)
            .u64(shingles.reserve.0)
            .u64(pack_amount(self.alpha))
            .u64(pack_amount(self.beta))
            .u32(shingles.wear)
            .u64(self.idle_budget.map_or(0, |size| size.0.saturating_add(1)));
        Writer(sector.get_mut(LINEAGE_OFFSET..).unwrap_or_default())
            .u64(self.moment.token)
            .u64(self.moment.previous)
            .bytes(&self.former_uuid.unwrap_or_default().0);
        seal(sector, magic(device));
    }

    /// Reads a block of a device. Fails on a sound superblock that this release cannot use.
    pub fn decode(device: Device, block: &[u8]) -> Result<Decoded, Error> {
        if !block.starts_with(magic(device)) {
            return Ok(Decoded::Absent);
        }
        block
            .get(..BYTES)
            .and_then(|sector| unseal(sector, magic(device)))
            .and_then(Self::decode_fields)
            .map_or(Ok(Decoded::Corrupt), |found| found.map(Decoded::Found))
    }

    fn decode_fields(mut fields: Reader<'_>) -> Option<Result<Self, Error>> {
        let unsupported = |what, found| Some(Err(Error::Unsupported { what, found }));
        let mut lineage = Reader(fields.0.get(LINEAGE_OFFSET - FRAME_BYTES..)?);
        let version = fields.u32()?;
        if version != VERSION {
            return unsupported("format version", version.into());
        }
        let (compatible, incompatible) = (fields.u64()?, fields.u64()?);
        let known = FEATURE_CACHE_DEV
            | FEATURE_PIECES
            | FEATURE_BAD_SECTORS
            | FEATURE_FORMER_UUID
            | FEATURE_ZEROS;
        if incompatible & !known != 0 {
            return unsupported("incompatible features", incompatible);
        }
        let (revision, uuid, name) = (fields.u64()?, Uuid(fields.array()?), fields.array()?);
        let layout = fields.u32()?;
        let params = Params {
            layout: match numbered(LayoutKind::ALL, layout) {
                Some(layout) => layout,
                None => return unsupported("layout", layout.into()),
            },
            promotion: match fields.u32()? {
                0 => Promotion::Copy,
                FLAG_PROMOTION_MAP => Promotion::Map,
                other => return unsupported("layout flags", other.into()),
            },
            unit: Sectors(fields.u64()?),
        };
        let mut plan = Plan {
            params,
            shape: Shape {
                size: Sectors(fields.u64()?),
                zone_size: Sectors(fields.u64()?),
                zone_capacity: Sectors(fields.u64()?),
                block: Sectors(fields.u64()?),
                conventional: fields.u32()?,
                cache_dev: None,
                unshingled: None,
            },
            homes: fields.u32()?,
            in_pieces: incompatible & FEATURE_PIECES != 0,
            mirrors: [DiskSector(fields.u64()?), DiskSector(fields.u64()?)],
            cache_start: DiskSector(fields.u64()?),
            log_blocks: fields.u32()?,
            slots: fields.u32()?,
            rings: Rings::default(),
            shingles: Shingles::default(),
        };
        let has_cache = incompatible & FEATURE_CACHE_DEV != 0;
        plan.shape.cache_dev = has_cache.then_some(Sectors(fields.u64()?));
        let cleaning = numbered(Cleaning::ALL, fields.u32()?);
        let destage = numbered(Destage::ALL, fields.u32()?);
        plan.rings = Rings {
            count: fields.u32()?,
            cache_zones: fields.u32()?,
            spare_zones: fields.u32()?,
            header: Sectors(fields.u32()?.into()),
            total: Sectors(fields.u64()?),
            segment: Sectors::ZERO,
        };
        let streams = fields
            .u32()?
            .checked_sub(1)
            .filter(|&count| count <= MAX_STREAMS);
        plan.rings.segment = Sectors(fields.u32()?.into());
        let cache_media = numbered(Media::ALL, fields.u32()?);
        plan.shingles.band_tracks = fields.u32()?;
        plan.shape.unshingled = Some(Sectors(fields.u64()?)).filter(|len| !len.is_zero());
        let Shingles {
            did,
            dpid,
            inner_track,
            scratch,
            reserve,
            ..
        } = &mut plan.shingles;
        for size in [did, dpid, inner_track, scratch, reserve] {
            *size = Sectors(fields.u64()?);
        }
        let (alpha, beta) = (unpack_amount(fields.u64()?), unpack_amount(fields.u64()?));
        plan.shingles.wear = fields.u32()?;
        let idle_budget = fields.u64()?.checked_sub(1).map(Sectors);
        let (token, previous) = (lineage.u64()?, lineage.u64()?);
        // A release that knows no moments keeps the bit, and clears the fields.
        let has_moment = compatible & COMPATIBLE_MOMENT != 0 && token != 0;
        let moment = has_moment.then_some(Moment { token, previous });
        let has_former = incompatible & FEATURE_FORMER_UUID != 0;
        Some(Ok(Self {
            former_uuid: has_former.then_some(Uuid(lineage.array()?)),
            moment: moment.unwrap_or_default(),
            cache_media,
            idle_budget,
            alpha,
            beta,
            compatible: compatible & !COMPATIBLE_MOMENT,
            revision,
            bears_bad_sectors: incompatible & FEATURE_BAD_SECTORS != 0,
            maps_zeros: incompatible & FEATURE_ZEROS != 0,
            uuid,
            name,
            cleaning,
            destage,
            streams: streams.map(StreamCount),
            plan,
        }))
    }
}
