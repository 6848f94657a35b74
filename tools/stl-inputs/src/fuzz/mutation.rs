// SPDX-License-Identifier: GPL-2.0

//! Changes to a disk's metadata that keep its checksums valid, spelt out by any bytes.

use crate::image::Image;
use crate::volume::Volume;
use smrsim::drive::Fault;
use std::ops::Range;
use stl::format::block::{self, Label, Mark};
use stl::format::codec::Writer;
use stl::format::codec::{seal, FRAME_BYTES};
use stl::format::entries;
use stl::format::header::{self, Header};
use stl::format::record::{Bucket, Record, BASE_BYTES, PAGE_BLOCKS};
use stl::format::{superblock, BLOCK};
use stl::plan::Plan;
use stl::units::{EntryId, Extent, HomeId, HostSector, RingId, Sectors, SlotId, ZoneId};

/// A log that has come this far starts, and is refused a few checkpoints later. No disk gets there.
const LAST_GENERATIONS: Range<u64> = u64::MAX / 2 - 100..u64::MAX / 2;

/// The bytes of a superblock that say where things lie.
const PLAN: Range<usize> = 120..336;

type Places = [u8; 4 * PAGE_BLOCKS];

/// The fuzzer's bytes, then zeros.
pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl Input<'_> {
    pub(super) fn byte(&mut self) -> u8 {
        let (&byte, rest) = self.0.split_first().unwrap_or((&0, &[]));
        self.0 = rest;
        byte
    }

    pub(super) fn below(&mut self, limit: u64) -> u64 {
        u64::from(self.byte()) % limit
    }

    pub(super) fn pick<'a, T>(&mut self, all: &'a [T]) -> &'a T {
        &all[self.below(all.len() as u64) as usize]
    }

    /// A number that is near `old`, small, at a limit or anything.
    fn change(&mut self, old: u64) -> u64 {
        let (how, by) = (self.below(8), u64::from(self.byte()));
        match how {
            0 => old.wrapping_add(by % 8 + 1),
            1 => old.wrapping_sub(by % 8 + 1),
            2 => old.wrapping_add_signed(i64::from(by as i8) * 8),
            3 => by % 32,
            4 => old ^ (1 << (by % 64)),
            5 => (u64::MAX >> (by % 64)).wrapping_sub(by / 64),
            6 => (old << 1) >> (by % 4),
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// Changes a field that starts among these bytes of a structure, and seals it again.
    fn edit(&mut self, structure: &mut [u8], fields: Range<usize>, magic: &[u8; 8]) {
        let width = *self.pick(&[4, 4, 8, 2]);
        let align = width.min(4);
        let at = fields.start + align * self.below((fields.len() / align) as u64) as usize;
        let place = structure.len().min(at + width);
        let field = &mut structure[at..place];
        let mut word = [0; 8];
        word[..field.len()].copy_from_slice(field);
        word = self.change(u64::from_le_bytes(word)).to_le_bytes();
        field.copy_from_slice(&word[..field.len()]);
        seal(structure, magic);
    }
}

/// A sound disk, and where its metadata lies.
#[derive(Clone)]
pub(super) struct Subject {
    pub(super) image: Image,
    plan: Plan,
    /// The blocks of the first mirror, oldest first.
    log: Vec<(u64, Label)>,
    headers: Vec<u64>,
}

impl Subject {
    pub(super) fn new(mut image: Image) -> Self {
        let machine = image.machine();
        let volume = Volume::start(&machine, &image.table, false);
        let plan = volume.expect("a sound disk").plan();
        let mut log = Vec::new();
        for at in image.find(block::MAGIC) {
            let label = Label::decode(&image.peek(at, BLOCK.0));
            log.extend(label.filter(|_| at < plan.cache_start.0).map(|l| (at, l)));
        }
        log.sort_by_key(|(_, label)| (label.epoch.generation, label.index));
        Self {
            headers: image.find(header::MAGIC),
            image,
            plan,
            log,
        }
    }

    /// Makes one change.
    pub(super) fn mutate(&mut self, input: &mut Input<'_>) {
        match input.below(12) {
            0 | 1 => self.edit_superblock(input),
            2..=4 => self.edit_log(input),
            5..=7 => self.add_transaction(input),
            8 | 9 => self.edit_header(input),
            10 => self.move_block(input),
            _ if self.plan.has_shingles() => self.add_transaction(input),
            _ => self.change_zone(input),
        }
    }

    /// Writes both copies of a block, or one.
    fn put(&mut self, input: &mut Input<'_>, copies: [u64; 2], block: &[u8]) {
        for &at in *input.pick(&[&copies[..], &copies[..], &copies[..1], &copies[1..]]) {
            self.image.poke(at, block);
        }
    }

    fn mirrored(&self, at: u64) -> [u64; 2] {
        let [first, second] = self.plan.mirrors;
        [at, at + (second - first).0]
    }

    fn edit_superblock(&mut self, input: &mut Input<'_>) {
        let copies = self.plan.shape.superblocks().map(|at| at.0);
        let mut block = self.image.peek(copies[0], BLOCK.0);
        let fields = input.pick(&[FRAME_BYTES..344, PLAN, PLAN]).clone();
        input.edit(&mut block[..superblock::BYTES], fields, superblock::MAGIC);
        self.put(input, copies, &block);
    }

    /// Half the time, one of the last few, since those count.
    fn pick_log_block(&self, input: &mut Input<'_>) -> u64 {
        let recent = &self.log[self.log.len().saturating_sub(4)..];
        let among = *input.pick(&[recent, &self.log]);
        input.pick(among).0
    }

    fn edit_log(&mut self, input: &mut Input<'_>) {
        let at = self.pick_log_block(input);
        let mut block = self.image.peek(at, BLOCK.0);
        let used = block.iter().rposition(|&byte| byte != 0).unwrap_or(0);
        let fields = FRAME_BYTES..used + block::LABEL_BYTES;
        input.edit(&mut block, fields, block::MAGIC);
        let label = Label::decode(&block);
        if !label.is_some_and(|label| LAST_GENERATIONS.contains(&label.epoch.generation)) {
            self.put(input, self.mirrored(at), &block);
        }
    }

    /// Adds blocks of well-formed records, with numbers up to just beyond their limits, to the
    /// newest epoch or as the next.
    fn add_transaction(&mut self, input: &mut Input<'_>) {
        let mut block = vec![0; BLOCK.size()];
        let mut out = block::begin(&mut block);
        for _ in 0..=input.below(4) {
            let bitmap = vec![input.byte(); self.plan.cost().record - BASE_BYTES];
            self.record(input, &bitmap, &mut [0; 4 * PAGE_BLOCKS])
                .encode(&mut out);
        }
        let mark = *input.pick(&[Mark::Commit, Mark::Commit, Mark::Stop, Mark::More]);
        let Label {
            mut epoch, index, ..
        } = self.last();
        let mut start = index + 1;
        if input.below(5) == 0 {
            (epoch.generation, start) = (epoch.generation + 1, 0);
        }
        let room = self.plan.log_blocks - start;
        let count = room.min(*input.pick(&[1, 1, 1, 2, room.saturating_sub(1), room]));
        for index in start..start + count {
            let last = self.last();
            let goes_on = index > 0 && last.mark == Mark::More;
            let label = Label {
                epoch,
                index,
                first: if goes_on { last.first } else { index },
                mark,
                ..last
            };
            label.seal(&mut block);
            let at = (self.plan.mirrors[0] + self.plan.log_offset(epoch.generation, index)).0;
            for at in self.mirrored(at) {
                self.image.poke(at, &block);
            }
            self.log.push((at, label));
        }
    }

    fn last(&self) -> Label {
        self.log.last().expect("a checkpoint").1
    }

    /// The end of a home's record: its pieces, and perhaps a front.
    fn layers<'a>(&self, input: &mut Input<'_>, bytes: &'a mut Places) -> &'a [u8] {
        let (size, zones) = (self.plan.home_size().0, self.image.drive.spec().zones());
        let mut words = Vec::new();
        for layer in 0..=input.below(2) {
            if layer > 0 {
                words.extend([
                    u64::from(zones) - input.below(12),
                    size / 8 * input.below(9),
                ]);
            }
            let count = input.below(4);
            words.push(count);
            for _ in 0..count {
                words.extend([
                    size / 8 * input.below(8),
                    size / 8 * input.below(3) + input.below(8) / 7,
                ]);
            }
        }
        for (place, word) in bytes.chunks_exact_mut(4).zip(&words) {
            place.copy_from_slice(&(*word as u32).to_le_bytes());
        }
        &bytes[..4 * words.len()]
    }

    fn slot(&self, input: &mut Input<'_>) -> SlotId {
        SlotId(input.below(u64::from(self.plan.slots) + 1) as u32)
    }

    fn bucket(&self, input: &mut Input<'_>) -> Bucket {
        Bucket(input.below(self.plan.capacity().count(self.plan.params.unit) + 1))
    }

    fn record<'a>(
        &self,
        input: &mut Input<'_>,
        bitmap: &'a [u8],
        places: &'a mut Places,
    ) -> Record<'a> {
        let spec = self.image.drive.spec();
        if self.plan.has_shingles() {
            return Self::page(input, places);
        }
        if self.plan.has_segments() && input.below(2) > 0 {
            return self.entries(input, places);
        }
        if self.plan.has_rings() && input.below(4) > 0 {
            return self.ring_record(input, places);
        }
        let home = HomeId(input.below(u64::from(self.plan.homes) + 1) as u32);
        match input.below(6) {
            0 | 1 => {
                let zone = spec.zones() - input.below(12) as u32;
                let valid = self.plan.home_size() + Sectors(1) - Sectors(input.byte().into());
                let (zone, valid) = (Some(ZoneId(zone)), valid.round_down(Sectors(spec.block)));
                let more = match input.below(3) {
                    1 => self.layers(input, places),
                    _ => &[],
                };
                Record::Home {
                    home,
                    zone,
                    valid,
                    more,
                }
            }
            2 => Record::Home {
                home,
                zone: None,
                valid: Sectors::ZERO,
                more: &[],
            },
            3 => Record::Slot {
                slot: self.slot(input),
                bucket: Some(self.bucket(input)),
                bitmap,
            },
            4 => Record::Slot {
                slot: self.slot(input),
                bucket: None,
                bitmap: &[],
            },
            _ => Record::Chain {
                first: self.slot(input),
                id: input.below(2),
            },
        }
    }

    fn page<'a>(input: &mut Input<'_>, places: &'a mut Places) -> Record<'a> {
        for _ in 0..input.below(4) {
            places[4 * input.below(PAGE_BLOCKS as u64) as usize] = input.byte();
        }
        let number = input.below(8) as u32 / 3;
        Record::Page { number, places }
    }

    fn entries<'a>(&self, input: &mut Input<'_>, bytes: &'a mut Places) -> Record<'a> {
        let (block, count) = (self.plan.shape.block, 1 + input.below(2) as usize);
        let mut out = Writer(&mut bytes[..]);
        for _ in 0..count {
            let extent = Extent {
                start: HostSector(self.bucket(input).0 * self.plan.params.unit.0)
                    + block.times(input.below(4)),
                len: block.times(input.below(4)),
            };
            entries::encode(&mut out, extent, block.times(input.byte().into()));
        }
        Record::Entries {
            first: EntryId(input.below(u64::from(self.plan.slots) + 1) as u32),
            packed: &bytes[..count * entries::BYTES],
        }
    }

    fn ring_record<'a>(&self, input: &mut Input<'_>, places: &'a mut Places) -> Record<'a> {
        let (spec, plan) = (self.image.drive.spec(), &self.plan);
        let zone =
            ZoneId(spec.zones() - input.below((spec.zones() - spec.conventional).into()) as u32);
        let blocks = |input: &mut Input<'_>, limit: u64| {
            Sectors(input.below(limit / spec.block + 2) * spec.block)
        };
        match input.below(4) {
            0 => Record::Segment {
                zone,
                ring: input
                    .below(6)
                    .checked_sub(1)
                    .map(|ring| RingId(ring as u32)),
                born: input.below(32) as u32,
                length: plan.shape.zone_capacity - blocks(input, spec.zone_capacity),
                head: input.below(2) == 0,
            },
            1 => {
                let per_zone = plan.home_size().count(plan.params.unit) as u32;
                for _ in 0..input.below(3) {
                    let place = zone.0 * per_zone + input.below(per_zone.into()) as u32;
                    let at = 4 * input.below(PAGE_BLOCKS as u64) as usize;
                    places[at..at + 4].copy_from_slice(&place.to_le_bytes());
                }
                let number = input.below(8) as u32 / 7;
                Record::Page { number, places }
            }
            _ => Record::Extent {
                entry: EntryId(input.below(u64::from(plan.slots) + 1) as u32),
                extent: Extent {
                    start: HostSector(self.bucket(input).0 * plan.params.unit.0)
                        + blocks(input, 24),
                    len: blocks(input, 8),
                },
                zone,
                offset: blocks(input, 32),
            },
        }
    }

    /// Changes a field of a header, or carries its chain on into a slot of the input's choosing.
    fn edit_header(&mut self, input: &mut Input<'_>) {
        if self.headers.is_empty() || self.plan.has_shingles() {
            return;
        }
        let mut at = *input.pick(&self.headers);
        let mut block = self.image.peek(at, BLOCK.0);
        match Header::decode(&block) {
            Some(last) if last.next.0 < self.plan.slots && input.below(2) == 0 => {
                at = self.plan.cache_start.0 + self.plan.cost().disk.0 * u64::from(last.next.0);
                let bucket: Vec<_> = (1..=self.plan.params.unit.count(BLOCK))
                    .flat_map(|index| self.image.peek(at + index * BLOCK.0, BLOCK.0))
                    .collect();
                let link = Header {
                    sequence: last.sequence.wrapping_add(1),
                    slot: last.next,
                    next: self.slot(input),
                    bucket: self.bucket(input),
                    checksum: stl::crc32c(&bucket),
                    ..last
                };
                link.encode(&mut block);
            }
            _ => {
                let fields = FRAME_BYTES..header::BYTES;
                input.edit(&mut block[..header::BYTES], fields, header::MAGIC);
            }
        }
        self.image.poke(at, &block);
    }

    /// Overwrites a block of the log with another, or with zeros.
    fn move_block(&mut self, input: &mut Input<'_>) {
        let (from, to) = (self.pick_log_block(input), self.pick_log_block(input));
        let mut block = self.image.peek(from, BLOCK.0);
        if input.below(2) == 0 {
            block.fill(0);
        }
        self.put(input, self.mirrored(to), &block);
    }

    fn change_zone(&mut self, input: &mut Input<'_>) {
        let spec = *self.image.drive.spec();
        let zone =
            spec.conventional + input.below((spec.zones() - spec.conventional).into()) as u32;
        self.image.drive.inject(match input.byte() {
            u8::MAX => Fault::Offline(zone),
            granules => Fault::Pointer(zone, u64::from(granules) * spec.write_granule),
        });
    }
}
