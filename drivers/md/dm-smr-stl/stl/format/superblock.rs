// SPDX-License-Identifier: GPL-2.0

//! The superblock. It fits in one sector, so that a power cut cannot tear it.

use super::codec::{seal, unseal, Reader, Writer};
use super::Uuid;
use crate::stl::config::{LayoutKind, Promotion};
use crate::stl::error::Error;
use crate::stl::plan::{Params, Plan, Shape};
use crate::stl::units::{DiskSector, Sectors};

/// How a superblock begins.
pub const MAGIC: &[u8; 8] = b"SMR-STL\0";
/// The format that this release writes.
pub const VERSION: u32 = 1;
/// How much of its block the superblock takes. The rest is zeros.
pub const BYTES: usize = 512;

const LAYOUT_MUCACHE: u32 = 1;
const FLAG_PROMOTION_MAP: u32 = 1;

/// What a volume is, and where its parts lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Features that a release may ignore. They are kept when a copy is mended.
    pub compatible: u64,
    /// Raised whenever the superblock changes, so that the newer copy is known.
    pub revision: u64,
    /// The volume's identity.
    pub uuid: Uuid,
    /// The volume's name, padded with zeros.
    pub name: [u8; 64],
    /// Where its parts lie.
    pub plan: Plan,
}

/// What stands in a superblock's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    pub fn new(uuid: Uuid, plan: Plan) -> Self {
        Self {
            compatible: 0,
            revision: 1,
            uuid,
            name: [0; 64],
            plan,
        }
    }

    /// Fills a block.
    pub fn encode(&self, block: &mut [u8]) {
        block.fill(0);
        let sector = block.get_mut(..BYTES).unwrap_or_default();
        let Plan { params, shape, .. } = &self.plan;
        let [first_mirror, second_mirror] = self.plan.mirrors;
        Writer::framed(sector)
            .u32(VERSION)
            .u64(self.compatible)
            .u64(0)
            .u64(self.revision)
            .bytes(&self.uuid.0)
            .bytes(&self.name)
            .u32(match params.layout {
                LayoutKind::MuCache => LAYOUT_MUCACHE,
            })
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
            .u32(self.plan.slots);
        seal(sector, MAGIC);
    }

    /// Reads a block. Fails on a sound superblock that this release cannot use.
    pub fn decode(block: &[u8]) -> Result<Decoded, Error> {
        if !block.starts_with(MAGIC) {
            return Ok(Decoded::Absent);
        }
        block
            .get(..BYTES)
            .and_then(|sector| unseal(sector, MAGIC))
            .and_then(Self::decode_fields)
            .map_or(Ok(Decoded::Corrupt), |found| found.map(Decoded::Found))
    }

    fn decode_fields(mut fields: Reader<'_>) -> Option<Result<Self, Error>> {
        let unsupported = |what, found| Some(Err(Error::Unsupported { what, found }));
        let version = fields.u32()?;
        if version != VERSION {
            return unsupported("format version", version.into());
        }
        let (compatible, incompatible) = (fields.u64()?, fields.u64()?);
        if incompatible != 0 {
            return unsupported("incompatible features", incompatible);
        }
        let (revision, uuid, name) = (fields.u64()?, Uuid(fields.array()?), fields.array()?);
        let params = Params {
            layout: match fields.u32()? {
                LAYOUT_MUCACHE => LayoutKind::MuCache,
                other => return unsupported("layout", other.into()),
            },
            promotion: match fields.u32()? {
                0 => Promotion::Copy,
                FLAG_PROMOTION_MAP => Promotion::Map,
                other => return unsupported("layout flags", other.into()),
            },
            unit: Sectors(fields.u64()?),
        };
        let plan = Plan {
            params,
            shape: Shape {
                size: Sectors(fields.u64()?),
                zone_size: Sectors(fields.u64()?),
                zone_capacity: Sectors(fields.u64()?),
                block: Sectors(fields.u64()?),
                conventional: fields.u32()?,
            },
            homes: fields.u32()?,
            mirrors: [DiskSector(fields.u64()?), DiskSector(fields.u64()?)],
            cache_start: DiskSector(fields.u64()?),
            log_blocks: fields.u32()?,
            slots: fields.u32()?,
        };
        Some(Ok(Self {
            compatible,
            revision,
            uuid,
            name,
            plan,
        }))
    }
}
