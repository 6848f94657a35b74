// SPDX-License-Identifier: GPL-2.0

//! Works out the superblock of a volume that has lost it, without writing.
//!
//! A plan follows from the disk and the table line, so this tries the lines that the volume may
//! have been formatted with, and any copy of the superblock that is left. A plan *fits* if:
//!
//! 1. Halves of the journal begin where it puts them. That fixes the journal's length, and with it
//!    the start of the cache.
//! 2. No later volume has begun a half there, nor has this one moved its journal to a cache device.
//! 3. The engine recovers the volume under it.
//! 4. No header in the cache contradicts it.
//!
//! Plans that fit and send every read to the same place count as one, unless nothing tells their
//! layouts apart. Of two that are left, neither is chosen.

use super::evidence::{Claims, Support};
use super::reader::DiskReader;
use super::shadow;
use crate::config::{Amount, LayoutKind, Promotion, StreamCount, MAX_UNIT, MIN_UNIT};
use crate::format::block::Label;
use crate::format::superblock::{Decoded, Superblock, UNFINISHED};
use crate::format::{Uuid, BLOCK};
use crate::hosted::Machine;
use crate::plan::{Plan, Shape, BLANK_AREA};
use crate::platform::{Command, Condition, Geometry, Op};
use crate::units::{Device, DiskSector, Extent, HostSector, Sectors, ZoneId};
use crate::{check_pair, measure, Config, Engine, Error, Findings, PartnerError, Route, ZoneRole};
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

/// What the operator knows of the volume.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hints {
    /// The lines are of the layout that it was formatted with, and have all of its options.
    pub layout_known: bool,
    /// They have its unit too, so no other is tried.
    pub unit_known: bool,
    /// The length of the table that formatted it, if that was beyond the usual capacity.
    pub length: Sectors,
    /// Its UUID.
    pub uuid: Option<Uuid>,
}

/// Where a candidate's superblock comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A copy is left at this address.
    Copy(DiskSector),
    /// It was worked out from a table line, and has no name.
    Line,
}

/// Why a candidate that fits may still be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    /// So many zones hold less than the journal says.
    ShortZones(u32),
    /// So many zones are written that the journal knows nothing of.
    StrayZones(u32),
    /// The journal's first block is this other volume's.
    OtherVolume(Uuid),
    /// A cache of another size would fit as well, and no header tells which it is.
    CacheSize,
    /// Nothing on a write-anywhere disk shows the options that place its data.
    Shingles,
}

/// A volume that the devices may hold.
#[derive(Clone, Debug)]
pub struct Candidate {
    /// What its superblock would be.
    pub superblock: Superblock,
    /// See [`Source`].
    pub source: Source,
    /// The table line that it was recovered with.
    pub config: Config,
    /// What that found.
    pub findings: Findings,
    /// The generation of its newest checkpoint.
    pub generation: u64,
    /// How much of the volume holds data.
    pub data: Sectors,
    /// Whether the end of a mirror that borders on the cache is gone, so that the cache may have
    /// been overwritten too.
    pub cache_exposed: bool,
    /// See [`Doubt`].
    pub doubts: Vec<Doubt>,
    /// A hash of where each sector is read from.
    routes: u64,
    support: Support,
    homes_in_place: usize,
}

/// What a search found.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Those that fit. Any two differ in their data, or in a layout that nothing decides.
    pub candidates: Vec<Candidate>,
    /// The volumes of which a journal was seen, whether or not a plan fits it.
    pub journals: Vec<Uuid>,
    /// Why the first of those that did not replay was refused.
    pub refusal: Option<Error>,
}

/// The line of each layout with nothing but its defaults, the most usual first.
pub fn default_lines(cache_dev: bool) -> Vec<Config> {
    let mut layouts = Vec::from(LayoutKind::ALL);
    layouts.sort_by_key(|&layout| layout != LayoutKind::Adaptive);
    layouts.retain(|it| !cache_dev || it.options().any(|o| o.name == crate::config::CACHE_DEV));
    let line = |layout: LayoutKind| Config {
        cache_dev,
        ..Config::new(layout, layout.default_unit())
    };
    layouts.into_iter().map(line).collect()
}

/// A line, and then those that differ from it in what the operator has not said.
fn variants(line: Config, hints: &Hints) -> Vec<Config> {
    let units = (MIN_UNIT.0.ilog2()..=MAX_UNIT.0.ilog2()).map(|bits| Sectors(1 << bits));
    let is_open = !hints.unit_known;
    let others = units.filter(move |&unit| is_open && unit != line.unit);
    let maps = line.layout == LayoutKind::MuCache && line.promotion.is_none();
    let promotions = [Some(line.promotion), maps.then_some(Some(Promotion::Map))];
    let mut variants = Vec::new();
    for unit in [line.unit].into_iter().chain(others) {
        variants.extend(promotions.into_iter().flatten().map(|promotion| Config {
            unit,
            promotion,
            ..line
        }));
    }
    variants
}

struct Search<'a, M: Machine> {
    reader: DiskReader<'a, M>,
    geometry: Geometry,
    shape: Shape,
    /// The zones that formatting may have counted: a zone that has failed may have done so since.
    zones: [u32; 2],
    hints: Hints,
    labels: BTreeMap<DiskSector, Option<Label>>,
    /// Volumes over whose journal another has been formatted.
    overwritten: Vec<Uuid>,
    outcome: Outcome,
}

/// Finds the volumes that the machine's devices may hold, if they were formatted with one of
/// `lines`.
pub async fn search<M: Machine>(
    machine: &M,
    lines: &[Config],
    hints: Hints,
) -> Result<Outcome, Error> {
    let (shape, zones) = measure(machine).await?;
    let mut search = Search {
        reader: DiskReader::new(machine).await?,
        geometry: *machine.geometry(),
        shape,
        zones,
        hints,
        labels: BTreeMap::new(),
        overwritten: Vec::new(),
        outcome: Outcome::default(),
    };
    let mut known = Vec::new();
    for (at, superblock, is_vouched_for) in search.copies().await? {
        known.extend([superblock.uuid].into_iter().chain(superblock.former_uuid));
        search
            .try_copy(at, superblock, lines, is_vouched_for)
            .await?;
    }
    let zoned = shape.unshingled.is_none();
    let suits = |line: &&Config| match zoned {
        true => line.layout.suits_zoned(),
        false => line.layout.suits_write_anywhere(),
    };
    let configs = lines.iter().filter(suits);
    let configs = Vec::from_iter(configs.flat_map(|&line| variants(line, &hints)));
    for config in &configs {
        search.try_line(config, &known).await?;
    }
    // A volume from before there were streams has the shorter journal of one without any.
    known.extend(
        search
            .outcome
            .candidates
            .iter()
            .map(|it| it.superblock.uuid),
    );
    for mut config in configs {
        if config.streams.is_none() && config.streams(1) > 0 {
            config.streams = Some(StreamCount(0));
            search.try_line(&config, &known).await?;
        }
    }
    Ok(search.finish())
}

impl<M: Machine> Search<'_, M> {
    /// The newest copy of each volume's superblock, and whether each device has one.
    async fn copies(&mut self) -> Result<Vec<(DiskSector, Superblock, bool)>, Error> {
        let shape = self.shape;
        // A copy on a disk with more conventional zones has its second where the original did.
        let seconds = (0..=shape.conventional).map(|conventional| {
            let [_, second] = Shape {
                conventional,
                ..shape
            }
            .superblocks();
            second
        });
        let on_cache = shape.cache_superblocks().into_iter().flatten();
        let mut found = Vec::new();
        for at in [DiskSector(0)].into_iter().chain(seconds).chain(on_cache) {
            let block = self.reader.block(at).await.unwrap_or_default();
            if let Decoded::Found(it) = Superblock::decode(at.locate().0, block)? {
                let belongs = it.revision != UNFINISHED && it.plan.superblocks().any(|p| p == at);
                found.extend(belongs.then_some((at, it)));
            }
        }
        found.sort_by_key(|(_, superblock)| core::cmp::Reverse(superblock.revision));
        let mut newest: Vec<(DiskSector, Superblock, bool)> = Vec::new();
        for &(at, it) in &found {
            let on = |device| {
                let mut own = found
                    .iter()
                    .filter(|(_, other)| other.is_of_same_volume(&it));
                own.find(|(at, _)| at.locate().0 == device)
            };
            let (disk, cache) = (on(Device::Disk), on(Device::Cache));
            if let Some(((_, disk), (_, cache))) = disk.zip(cache) {
                check_pair(disk, cache)?;
            }
            if !newest
                .iter()
                .any(|(_, other, _)| other.is_of_same_volume(&it))
            {
                let is_whole = disk.is_some() && cache.is_some() == it.config().cache_dev;
                newest.push((at, it, is_whole));
            }
        }
        // A superblock at the start of a device is no leftover: the device is that volume's.
        let owner = |at| found.iter().find(|it| it.0 == at).map(|(_, it)| it);
        let mut on_disk = found.iter().filter(|(at, _)| at.locate().0 == Device::Disk);
        let disk = owner(DiskSector(0)).or(on_disk.next().map(|(_, it)| it));
        match disk.zip(owner(DiskSector::CACHE_DEV)) {
            Some((disk, cache)) if !disk.is_of_same_volume(cache) => {
                let (found, expected) = (cache.uuid, Some(disk.uuid));
                Err(PartnerError::Wrong { found, expected }.into())
            }
            _ => Ok(newest),
        }
    }

    async fn try_copy(
        &mut self,
        at: DiskSector,
        superblock: Superblock,
        lines: &[Config],
        is_vouched_for: bool,
    ) -> Result<(), Error> {
        if self
            .hints
            .uuid
            .is_some_and(|wanted| wanted != superblock.uuid)
        {
            return Ok(());
        }
        let refusal = match (superblock.config().cache_dev, self.shape.cache_dev) {
            (true, None) => PartnerError::Missing(superblock.uuid),
            (false, Some(_)) => PartnerError::Unexpected,
            _ => {
                let config = Config {
                    recovery: lines.iter().find_map(|line| line.recovery),
                    ..superblock.config()
                };
                let source = Source::Copy(at);
                if let Some(mut found) = self.try_plan(superblock, config, source).await? {
                    let is_moot =
                        |it: &Doubt| matches!(it, Doubt::StrayZones(_) | Doubt::ShortZones(_));
                    found.doubts.retain(|it| !(is_vouched_for && is_moot(it)));
                    self.outcome.candidates.push(found);
                }
                return Ok(());
            }
        };
        Err(refusal.into())
    }

    /// The plans that a line gives, from the usual one to that with the fewest spares.
    fn plans(&self, config: &Config) -> Vec<Plan> {
        let mut plans = Vec::new();
        for zones in self.zones {
            let mut length = self.hints.length;
            while let Ok(plan) = Plan::for_length(config, &self.geometry, self.shape, zones, length)
            {
                if plan.capacity() < length {
                    break;
                }
                length = plan.capacity() + Sectors(1);
                plans.extend((!plans.contains(&plan)).then_some(plan));
            }
        }
        plans
    }

    /// Tries a line for each volume but the `known`.
    async fn try_line(&mut self, config: &Config, known: &[Uuid]) -> Result<(), Error> {
        let mut done = Vec::from(known);
        for plan in self.plans(config) {
            let [first, rest @ ..] = self.first_blocks(&plan).await;
            for uuid in [first].iter().chain(&rest).flatten().map(|it| it.uuid) {
                let journals = &mut self.outcome.journals;
                journals.extend((!journals.contains(&uuid)).then_some(uuid));
            }
            // Every plan has its first half at the same address, so that one shows nothing.
            let mut tried = Vec::new();
            for uuid in rest.iter().flatten().map(|label| label.uuid) {
                if done.contains(&uuid) || tried.contains(&uuid) {
                    continue;
                }
                tried.push(uuid);
                let superblock = Superblock::new(uuid, plan, config);
                if let Some(found) = self.try_plan(superblock, *config, Source::Line).await? {
                    self.outcome.candidates.push(found);
                    done.push(uuid);
                }
            }
        }
        Ok(())
    }

    /// The labels that begin half 0 and half 1 of the first mirror, and then of the second.
    async fn first_blocks(&mut self, plan: &Plan) -> [Option<Label>; 4] {
        let mut labels = [None; 4];
        for (place, label) in labels.iter_mut().enumerate() {
            let half = place as u64 % 2;
            let at = plan.mirrors[place / 2] + plan.log_offset(half, 0);
            let found = match self.labels.get(&at) {
                Some(&known) => known,
                None => self.reader.block(at).await.and_then(Label::decode),
            };
            self.labels.insert(at, found);
            *label = found.filter(|it| it.index == 0 && it.epoch.generation % 2 == half);
        }
        labels
    }

    /// The candidate, if it fits. Fails if the disk keeps that from being known.
    async fn try_plan(
        &mut self,
        superblock: Superblock,
        config: Config,
        source: Source,
    ) -> Result<Option<Candidate>, Error> {
        let (plan, uuid) = (superblock.plan, superblock.uuid);
        if self.hints.uuid.is_some_and(|wanted| wanted != uuid) {
            return Ok(None);
        }
        let (engine, findings) = match self.recover(&superblock, config).await {
            Ok(recovered) => recovered,
            Err(error @ (Error::Io(_) | Error::NoMemory)) => return Err(error),
            Err(error @ (Error::UnreadableLink(_) | Error::UnreadableRecords(_))) => {
                return Err(error);
            }
            Err(error) => {
                self.outcome.refusal.get_or_insert(error);
                return Ok(None);
            }
        };
        let (labels, generation) = (
            self.first_blocks(&plan).await,
            engine.replayed().0.generation,
        );
        if shadow::has_overtaken(&mut self.reader, &superblock, generation).await {
            self.outcome.refusal = Some(PartnerError::Missing(uuid).into());
            return Ok(None);
        }
        let is_foreign = |it: &Label| it.uuid != uuid && Some(it.uuid) != superblock.former_uuid;
        let mut doubts = Vec::new();
        if let Some(other) = labels.into_iter().flatten().find(is_foreign) {
            // From its second start on, a volume has begun all four itself.
            if generation > 1 && self.hints.uuid.is_none() {
                self.overwritten.push(uuid);
                return Ok(None);
            }
            let is_first = source == Source::Line && labels[0] == Some(other);
            doubts.extend(
                (is_first && self.hints.uuid.is_none()).then_some(Doubt::OtherVolume(other.uuid)),
            );
        }
        let claims = Claims::read(&mut self.reader, &plan, engine.replayed()).await?;
        let support = match source {
            Source::Copy(_) => Support::Confirmed,
            Source::Line => claims.weigh(&mut self.reader, &plan).await,
        };
        if support == Support::Contradicted {
            return Ok(None);
        }
        let reads = Reads::of(&engine);
        let uses_cache = reads.from_cache || (!findings.clean && claims.has_head());
        if support == Support::Silent && uses_cache && self.has_rival_cache(&plan, config, &claims)
        {
            doubts.push(Doubt::CacheSize);
        }
        if source == Source::Line && plan.shape.unshingled.is_some() && !self.hints.layout_known {
            doubts.push(Doubt::Shingles);
        }
        doubts
            .extend((findings.short_zones > 0).then_some(Doubt::ShortZones(findings.short_zones)));
        doubts.extend(self.stray_zones(&engine).map(Doubt::StrayZones));
        let [_, before_cache, behind_cache, _] = labels;
        Ok(Some(Candidate {
            superblock,
            source,
            config,
            findings,
            generation,
            data: reads.data,
            cache_exposed: reads.from_cache
                && (before_cache.is_none() || (generation > 1 && behind_cache.is_none())),
            doubts,
            routes: reads.hash,
            support,
            homes_in_place: claims.homes_in_place(&plan),
        }))
    }

    async fn recover(
        &self,
        superblock: &Superblock,
        config: Config,
    ) -> Result<(Engine<M>, Findings), Error> {
        let (machine, plan) = (self.reader.machine, superblock.plan);
        // The engine's tables are as large as the plan says.
        crate::check_plan(machine, &plan).await?;
        let engine = Engine::<M>::new(machine.clone(), config, plan, false)?;
        let findings = engine.open_as(superblock).await?;
        Ok((engine, findings))
    }

    /// Whether some `cache_size` gives the same journal, and puts the segments elsewhere.
    fn has_rival_cache(&self, plan: &Plan, config: Config, claims: &Claims) -> bool {
        let area = plan.mirrors[1] - plan.cache_start + BLANK_AREA;
        let cut = |plan: &Plan| (plan.segment_size(), plan.segment_count());
        // A cache has at most 64 segments, unless they are of the longest kind.
        let mut size = MIN_UNIT;
        while plan.has_segments() && size <= area {
            let line = Config {
                cache_size: Some(Amount::Size(size)),
                ..config
            };
            if self.plans(&line).iter().any(|rival| {
                rival.mirrors == plan.mirrors
                    && rival.has_segments()
                    && cut(rival) != cut(plan)
                    && claims.fit(rival)
            }) {
                return true;
            }
            size += Sectors(1 << (size.0 / 64).max(BLOCK.0).ilog2()).min(plan.segment_size());
        }
        false
    }

    /// The count of written zones that the volume does not use, if that is more than a crash leaves.
    fn stray_zones(&self, engine: &Engine<M>) -> Option<u32> {
        let (mut used, mut free, mut stray) = (0, 0u32, 0);
        for (zone, report) in (0..).zip(&self.reader.zones) {
            let is_written = matches!(report.condition, Condition::Partial(_) | Condition::Full);
            match engine.zone_role(ZoneId(zone)) {
                ZoneRole::Data(_) => used += 1,
                ZoneRole::Free => (free, stray) = (free + 1, stray + u32::from(is_written)),
                _ => {}
            }
        }
        let spare = (used + free).saturating_sub(engine.plan().homes);
        (stray > used.max(spare)).then_some(stray)
    }

    /// Keeps the likeliest of the candidates that hold the same data.
    fn finish(mut self) -> Outcome {
        let mut all = core::mem::take(&mut self.outcome.candidates);
        all.sort_by_key(|it| core::cmp::Reverse((it.support, it.homes_in_place)));
        for mut new in all {
            let is_settled = |it: &Doubt| matches!(it, Doubt::OtherVolume(other) if self.overwritten.contains(other));
            new.doubts.retain(|doubt| !is_settled(doubt));
            let yields_to = |old: &Candidate| {
                // Layouts differ in their capacity, even where they hold the same data.
                let is_likelier = [new.config.layout, LayoutKind::Adaptive]
                    .contains(&old.config.layout)
                    || old.homes_in_place > new.homes_in_place;
                old.superblock.uuid == new.superblock.uuid
                    && ((old.routes == new.routes && is_likelier) || old.support > new.support)
            };
            if !self.outcome.candidates.iter().any(yields_to) {
                self.outcome.candidates.push(new);
            }
        }
        self.outcome
    }
}

/// Where a volume's sectors are read from.
#[derive(Default)]
struct Reads {
    hash: u64,
    data: Sectors,
    /// Some lie between the mirrors of the journal.
    from_cache: bool,
}

impl Reads {
    fn of<M: Machine>(engine: &Engine<M>) -> Self {
        let (plan, mut reads, mut follows) = (engine.plan(), Self::default(), None);
        let mut left = Extent::between(HostSector(0), HostSector(plan.capacity().0));
        while !left.is_empty() {
            let (op, mut extent, fua) = (Op::Read, left.within(plan.home_size()), false);
            // A read fails whole if it touches a lost sector.
            match engine.lost_from(left.start) {
                Some(lost) if lost.start > left.start => {
                    extent = extent.first(lost.start - left.start)
                }
                Some(lost) => extent = extent.first(lost.end() - left.start),
                None => {}
            }
            let len = match engine.map(Command { op, extent, fua }) {
                Route::Remap { to, len, pinned } => {
                    engine.end_io(pinned, Ok(()));
                    // Where a run is cut depends on the unit.
                    if follows.replace((left.start + len, to + len)) != Some((left.start, to)) {
                        reads.mix([left.start.0, to.0, reads.data.0]);
                    }
                    reads.data += len;
                    reads.from_cache |=
                        !plan.is_log_zoned() && (plan.cache_start..plan.mirrors[1]).contains(&to);
                    len
                }
                Route::Zeros(len) => len,
                Route::Serve(_) | Route::Defer | Route::Fail => extent.len,
            };
            left = left.after(len);
        }
        reads.mix([0, 0, reads.data.0]);
        reads
    }

    fn mix(&mut self, words: [u64; 3]) {
        for word in words {
            let product = u128::from(self.hash ^ word ^ 1) * 0x9e37_79b9_7f4a_7c15;
            self.hash = (product >> 64) as u64 ^ product as u64;
        }
    }
}
