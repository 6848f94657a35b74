// SPDX-License-Identifier: GPL-2.0

//! Where a volume's parts lie on its disk.
//!
//! The *area* is the cache device or, without one, the leading conventional zones. It holds, in
//! order: a superblock alone in the first MiB, a mirror of the log, the cache, the log's other
//! mirror, and the other superblock. The sequential zones hold the homes and a few spares.

use super::config::{is_unit, Config, LayoutKind, Promotion};
use super::error::{Error, Value};
use super::format::block::blocks_for;
use super::format::{record, BLOCK};
use super::layout::{slot_cost, SlotCost};
use super::units::{Device, DiskSector, Extent, HomeId, HostSector, Sectors, ZoneId};

/// What must be zeros on a blank disk. Only the superblock is ever written here, and it is written
/// last, so a disk whose formatting was cut short is still blank.
pub const BLANK_AREA: Sectors = Sectors::mib(1);

/// One slot is always kept for the next link of the chain.
const MIN_SLOTS: u32 = 2;
/// One for cleaning to write to, and one so that it need not wait for a reset.
const MIN_SPARE_ZONES: u32 = 2;
/// One more spare, to stand in for a failed zone, for every so many.
const ZONES_PER_SPARE: u32 = 512;
/// The room for transactions after a checkpoint is as large as the checkpoint, within these.
const JOURNAL_BLOCKS: (u32, u32) = (64, 4096);
/// The cache's map may take this much memory by default, or 1/4096 of the cache if that is more.
const MAP_MEMORY: u64 = 32 << 20;

/// What formatting fixes of a table line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Params {
    /// The layout.
    pub layout: LayoutKind,
    /// Its unit.
    pub unit: Sectors,
    /// How buckets are promoted.
    pub promotion: Promotion,
}

/// What must not change about a disk once it is formatted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    /// The whole disk's size.
    pub size: Sectors,
    /// The distance between the starts of two zones.
    pub zone_size: Sectors,
    /// How much of a sequential zone can be written.
    pub zone_capacity: Sectors,
    /// The volume's logical block size: the larger of its devices'.
    pub block: Sectors,
    /// How many conventional zones the disk begins with.
    pub conventional: u32,
    /// How much of the cache device is the volume's, if it has one.
    pub cache_dev: Option<Sectors>,
}

impl Shape {
    /// The length of the leading conventional zones.
    pub fn conventional_size(&self) -> Sectors {
        self.zone_size.times(self.conventional.into())
    }

    /// Where the disk's two superblocks lie. Without conventional zones, each has a zone to itself.
    pub fn superblocks(&self) -> [DiskSector; 2] {
        let second = match self.conventional {
            0 => self.zone_size,
            _ => self.conventional_size() - BLOCK,
        };
        [DiskSector(0), DiskSector(second.0)]
    }

    /// Where the cache device's lie.
    pub fn cache_superblocks(&self) -> Option<[DiskSector; 2]> {
        self.cache_dev.map(|_| self.area())
    }

    /// The area's first block and its last.
    fn area(&self) -> [DiskSector; 2] {
        let start = self
            .cache_dev
            .map_or(DiskSector(0), |_| DiskSector::CACHE_DEV);
        [start, start + (self.area_size() - BLOCK)]
    }

    fn area_size(&self) -> Sectors {
        self.cache_dev.unwrap_or(self.conventional_size())
    }

    /// The first zone that is neither conventional nor a superblock's.
    pub fn first_plain_zone(&self) -> ZoneId {
        ZoneId(match self.conventional {
            0 => 2,
            count => count,
        })
    }

    /// Fails unless this is still the `recorded` shape.
    pub fn check(&self, recorded: &Self) -> Result<(), Error> {
        let fields = |shape: &Self| {
            [
                ("zone size", Value::Size(shape.zone_size)),
                ("size", Value::Size(shape.size)),
                ("zone capacity", Value::Size(shape.zone_capacity)),
                ("logical block size", Value::Number(shape.block.bytes())),
                (
                    "count of conventional zones",
                    Value::Number(shape.conventional.into()),
                ),
            ]
        };
        for ((what, found), (_, recorded)) in fields(self).into_iter().zip(fields(recorded)) {
            if found != recorded {
                return Err(Error::Reshaped {
                    what,
                    found,
                    recorded,
                });
            }
        }
        match (self.cache_dev, recorded.cache_dev) {
            (Some(found), Some(recorded)) if found < recorded => Err(Error::Reshaped {
                what: "cache device's size",
                found: Value::Size(found),
                recorded: Value::Size(recorded),
            }),
            _ => Ok(()),
        }
    }
}

/// Where a volume's parts lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// See [`Params`].
    pub params: Params,
    /// See [`Shape`].
    pub shape: Shape,
    /// How many homes the volume has.
    pub homes: u32,
    /// Where each mirror of the log starts. A mirror is two halves, one after the other.
    pub mirrors: [DiskSector; 2],
    /// The length of a half.
    pub log_blocks: u32,
    /// Where the first slot starts.
    pub cache_start: DiskSector,
    /// How many slots there are.
    pub slots: u32,
}

impl Plan {
    /// Lays out a new volume on a disk with `zones` usable sequential zones.
    pub fn new(config: &Config, shape: Shape, zones: u32) -> Result<Self, Error> {
        let too_small = |what, found, needed| Error::TooSmall {
            what,
            found,
            needed,
        };
        if shape.conventional == 0 && shape.cache_dev.is_none() {
            return Err(Error::Unsuitable(
                "it does not begin with conventional zones, which mucache needs for its cache \
                 unless the option cache_dev gives it a device",
            ));
        }
        let spare = MIN_SPARE_ZONES + zones / ZONES_PER_SPARE;
        if zones <= spare {
            let (found, needed) = (u64::from(zones), u64::from(spare) + 1);
            let what = "usable sequential zones";
            return Err(too_small(what, Value::Number(found), Value::Number(needed)));
        }
        if shape.zone_capacity < config.unit {
            let (found, needed) = (Value::Size(shape.zone_capacity), Value::Size(config.unit));
            return Err(too_small("zone capacity for one bucket", found, needed));
        }
        let empty = Self {
            params: Params {
                layout: config.layout,
                unit: config.unit,
                promotion: config.promotion.unwrap_or_default(),
            },
            shape,
            homes: zones - spare,
            mirrors: [DiskSector(0); 2],
            log_blocks: 0,
            cache_start: DiskSector(0),
            slots: 0,
        };
        let space = shape.area_size();
        let slots = match config.cache_size.map(|amount| amount.of(shape.size)) {
            None => empty.default_slots(),
            Some(size) if size.count(config.unit) == 0 => {
                let (found, needed) = (Value::Size(size), Value::Size(config.unit));
                return Err(too_small("cache_size", found, needed));
            }
            Some(size) => empty.slots_for(size),
        };
        let plan = empty.with_slots(slots);
        if plan.area_need() > space {
            let needed = Value::Size(plan.area_need());
            let what = match shape.cache_dev {
                None => "conventional zones for the cache and the metadata",
                Some(_) => "cache device for the cache and the metadata",
            };
            return Err(too_small(what, Value::Size(space), needed));
        }
        Ok(plan)
    }

    /// The slots of a cache that holds `size`.
    fn slots_for(&self, size: Sectors) -> u32 {
        let slots = size
            .count(self.params.unit)
            .saturating_add(self.cost().idle);
        u32::try_from(slots).unwrap_or(u32::MAX).max(MIN_SLOTS)
    }

    /// As many slots as the area and the memory budget allow.
    fn default_slots(&self) -> u32 {
        let space = self.shape.area_size();
        let budget = MAP_MEMORY.max(space.bytes() / 4096);
        let most = budget.checked_div(self.cost().memory as u64).unwrap_or(0);
        let (mut fits, mut limit) = (MIN_SLOTS, most.min(u32::MAX.into()) as u32);
        if self.shape.cache_dev.is_some() {
            limit = limit.min(self.slots_for(self.capacity()));
        }
        while fits < limit {
            let middle = limit.saturating_sub(limit.abs_diff(fits) / 2);
            if self.with_slots(middle).area_need() <= space {
                fits = middle;
            } else {
                limit = middle.saturating_sub(1);
            }
        }
        fits
    }

    fn with_slots(mut self, slots: u32) -> Self {
        self.slots = slots;
        let checkpoint = self.checkpoint_blocks();
        let journal = checkpoint.clamp(JOURNAL_BLOCKS.0, JOURNAL_BLOCKS.1);
        self.log_blocks = checkpoint.saturating_add(journal);
        let [start, end] = self.shape.area();
        let first = start + BLANK_AREA;
        self.mirrors = [first, start + (end - start - self.mirror_size())];
        self.cache_start = first + self.mirror_size();
        self
    }

    fn area_need(&self) -> Sectors {
        let [start, _] = self.shape.area();
        self.cache_end() - start + self.mirror_size() + BLOCK
    }

    /// Fails unless a plan read from a disk with `zones` sequential zones could have been made.
    pub fn check(&self, zones: u32) -> Result<(), Error> {
        let [first, second] = self.mirrors;
        let [start, superblock] = self.shape.area();
        let sound = is_unit(self.params.unit)
            && !self.home_size().is_zero()
            && (1..zones).contains(&self.homes)
            && (MIN_SLOTS..u32::MAX).contains(&self.slots)
            && self.log_blocks > self.checkpoint_blocks()
            && first >= start + BLANK_AREA
            && superblock.offset().remainder(BLOCK).is_zero()
            && first + self.mirror_size() <= self.cache_start
            && self.cache_end() <= second
            && second + self.mirror_size() <= superblock
            && [first, second, self.cache_start]
                .iter()
                .all(|start| start.offset().remainder(BLOCK).is_zero());
        if !sound {
            return Err(Error::Damaged(
                "the superblock's regions do not fit the disk",
            ));
        }
        Ok(())
    }

    /// Fails unless the table line describes this volume.
    pub fn check_table(&self, config: &Config) -> Result<(), Error> {
        let mismatch = |what, table, disk| Err(Error::Mismatch { what, table, disk });
        let params = &self.params;
        if config.layout != params.layout {
            let (table, disk) = (config.layout.word(), params.layout.word());
            return mismatch("layout", Value::Word(table), Value::Word(disk));
        }
        if config.unit != params.unit {
            let (table, disk) = (config.unit, params.unit);
            return mismatch(
                params.layout.unit_name(),
                Value::Size(table),
                Value::Size(disk),
            );
        }
        if let Some(promotion) = config.promotion.filter(|&p| p != params.promotion) {
            let (table, disk) = (promotion.word(), params.promotion.word());
            return mismatch("promotion", Value::Word(table), Value::Word(disk));
        }
        match config.cache_size.map(|amount| amount.of(self.shape.size)) {
            Some(size) if self.slots_for(size) != self.slots => {
                let disk = params.unit.times(self.cache_units().into());
                mismatch("cache_size", Value::Size(size), Value::Size(disk))
            }
            _ => Ok(()),
        }
    }

    /// The zones from this one on can hold data.
    pub fn first_pool_zone(&self) -> ZoneId {
        self.shape.first_plain_zone()
    }

    /// Where each copy of the superblock lies: the disk's two, then any cache device's.
    pub fn superblocks(&self) -> impl Iterator<Item = DiskSector> + Clone {
        let cache = self.shape.cache_superblocks().into_iter().flatten();
        self.shape.superblocks().into_iter().chain(cache)
    }

    /// Where formatting must leave its mark before it writes anything else, if anywhere.
    pub(super) fn mark(&self) -> Option<DiskSector> {
        let [start, _] = self.shape.area();
        (start.locate().0 == Device::Cache).then_some(start)
    }

    /// What one slot takes.
    pub fn cost(&self) -> SlotCost {
        slot_cost(&self.params, self.shape.block)
    }

    /// How many units the cache can hold.
    pub fn cache_units(&self) -> u32 {
        self.slots.saturating_sub(self.cost().idle as u32)
    }

    fn cache_end(&self) -> DiskSector {
        self.cache_start + self.cost().disk.times(self.slots.into())
    }

    /// The most blocks that a transaction takes which names so many homes and slots.
    pub fn transaction_blocks(&self, homes: u32, slots: u32) -> u32 {
        blocks_for(homes, record::BASE_BYTES)
            .saturating_add(blocks_for(slots, self.cost().record))
            .saturating_add(1)
    }

    fn checkpoint_blocks(&self) -> u32 {
        self.transaction_blocks(self.homes, self.slots)
    }

    /// The length of both halves of one mirror.
    pub fn mirror_size(&self) -> Sectors {
        BLOCK.times(self.log_blocks.into()).times(2)
    }

    /// How far into a mirror a block of the log lies. Generations take the halves in turn.
    pub fn log_offset(&self, generation: u64, index: u32) -> Sectors {
        let half = if generation % 2 == 0 {
            0
        } else {
            self.log_blocks
        };
        BLOCK.times(u64::from(half) + u64::from(index))
    }

    /// The length of a home: as many whole units as a zone holds.
    pub fn home_size(&self) -> Sectors {
        self.shape.zone_capacity.round_down(self.params.unit)
    }

    /// The longest table that this volume allows.
    pub fn capacity(&self) -> Sectors {
        self.home_size().times(self.homes.into())
    }

    /// The home that holds a sector, and how far into it the sector lies.
    pub fn home_of(&self, sector: HostSector) -> (HomeId, Sectors) {
        let (offset, size) = (sector.offset(), self.home_size());
        (HomeId(offset.count(size) as u32), offset.remainder(size))
    }

    /// The sectors of a home.
    pub fn home_extent(&self, home: HomeId) -> Extent {
        Extent {
            start: HostSector(0) + self.home_size().times(home.0.into()),
            len: self.home_size(),
        }
    }
}
