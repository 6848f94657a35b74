// SPDX-License-Identifier: GPL-2.0

//! What a first pass learns of a trace, and where that puts each device.

use crate::devices::{Devices, Name};
use crate::format::{Record, Says, Stage, STAGES};
use crate::time::{Nanos, Times};
use crate::units::{Claim, Evidence};
use crate::{Format, Op, Request, TimeUnit, Totals, Unit, MAX_DEVICES, MAX_REQUEST_BYTES};
use anyhow::{bail, ensure, Result};

/// Each device starts at a multiple of 1 GiB.
const ALIGNMENT: u64 = 1 << 21;
const MAX_SECTOR: u64 = 1 << 48;

#[derive(Default)]
struct Tally {
    totals: Totals,
    times: Times,
    skipped: u64,
    reach: u64,
    furthest: u64,
}

impl Tally {
    fn bytes(&self) -> u64 {
        self.totals.read_bytes + self.totals.written_bytes
    }
}

#[derive(Default)]
struct Device {
    /// Whether the user has not picked another.
    wanted: bool,
    /// Whether it hands its requests to another.
    stacked: bool,
    tallies: [Tally; STAGES],
}

impl Device {
    fn at(&self, stage: Stage) -> &Tally {
        &self.tallies[stage as usize]
    }

    /// Whether a `stage` has requests, and at least half as much data as any.
    fn is_whole(&self, stage: Stage) -> bool {
        let most = self.tallies.iter().map(Tally::bytes).max().unwrap_or(0);
        self.at(stage).totals.requests > 0 && self.at(stage).bytes() >= most / 2
    }
}

pub(crate) struct Survey<'a> {
    format: Format,
    claim: Claim,
    time_unit: TimeUnit,
    only: Option<&'a str>,
    devices: Devices<Device>,
    evidence: Evidence,
    requests: u64,
    /// The latest time at each stage, on any device that is wanted.
    latest: [Option<Nanos>; STAGES],
}

impl<'a> Survey<'a> {
    pub(crate) fn new(
        format: Format,
        claim: Claim,
        time_unit: TimeUnit,
        only: Option<&'a str>,
    ) -> Self {
        Self {
            format,
            claim,
            time_unit,
            only,
            devices: Devices::default(),
            evidence: Evidence::default(),
            requests: 0,
            latest: [None; STAGES],
        }
    }

    /// The index of a record's device, unless it is one of too many that are not wanted.
    fn device(&mut self, record: &Record<'_>) -> Result<Option<usize>> {
        if let Some(index) = self.devices.find(record) {
            return Ok(Some(index));
        }
        let wanted = self.only.is_none_or(|only| Name::of(record).is(only));
        let has_room = self.devices.entries.len() < MAX_DEVICES;
        ensure!(
            has_room || self.only.is_some(),
            "it names more than {MAX_DEVICES} devices; --device picks one"
        );
        let device = Device {
            wanted,
            ..Device::default()
        };
        Ok((has_room || wanted).then(|| self.devices.add(record, device)))
    }

    fn check(&self, request: Request) -> Result<()> {
        let hint = |is_assumed, unit| match is_assumed && unit == Unit::Sectors {
            true => ". If the trace counts bytes, say --units bytes",
            false => "",
        };
        ensure!(
            request.op == Op::Discard || request.sectors <= MAX_REQUEST_BYTES / 512,
            "the request is {} sectors long; the limit is 1 GiB{}",
            request.sectors,
            hint(self.claim.length_is_assumed, self.claim.units.length)
        );
        ensure!(
            request.end() <= MAX_SECTOR,
            "sector {} is beyond any disk{}",
            request.end(),
            hint(self.claim.address_is_assumed, self.claim.units.address)
        );
        Ok(())
    }

    pub(crate) fn add(&mut self, record: &Record<'_>) -> Result<()> {
        if let Says::Request(request) = record.says {
            self.check(request)?;
            if let (Some((address, length)), Op::Read | Op::Write) = (record.written, request.op) {
                self.evidence.add(address, length);
            }
        }
        let index = self.device(record)?;
        let Some(device) = index
            .map(|it| &mut self.devices.entries[it])
            .filter(|it| it.wanted)
        else {
            return Ok(());
        };
        let tally = &mut device.tallies[record.stage as usize];
        match record.says {
            Says::Nothing => tally.skipped += 1,
            Says::Stacked => device.stacked = true,
            Says::Request(request) => {
                tally.totals.add(request);
                if request.end() > tally.reach {
                    (tally.reach, tally.furthest) = (request.end(), record.line);
                }
                self.requests += 1;
                let clock = &mut self.latest[record.stage as usize];
                tally.times.add(
                    (self.requests, record.line),
                    record.time,
                    self.time_unit,
                    clock,
                );
            }
        }
        Ok(())
    }

    /// For each device, the one stage whose records count, if any do.
    fn stages(&self) -> Vec<Option<Stage>> {
        use Stage::*;
        let devices = self.devices.entries.iter();
        if self.format != Format::Ftrace {
            let order = [Queued, Issued, Completed, Inserted];
            let stage = |device: &Device| order.into_iter().find(|&it| device.is_whole(it));
            return devices.map(|it| stage(it).or(Some(Queued))).collect();
        }
        // Tracepoints log every device of a machine, so a request to a volume comes again on the
        // disk beneath. Only disks are issued requests, and a remap names a volume.
        let is_used = |device: &Device| device.tallies.iter().any(|it| it.totals.requests > 0);
        let has_disk = devices.clone().any(|it| is_used(it) && !it.stacked);
        let counts = |device: &Device| !(device.stacked && has_disk);
        let stage = [Issued, Queued, Inserted, Completed]
            .into_iter()
            .find(|&stage| devices.clone().any(|it| counts(it) && it.is_whole(stage)));
        devices.map(|it| stage.filter(|_| counts(it))).collect()
    }

    pub(crate) fn place(self) -> Result<Placement> {
        let devices = &self.devices;
        if let Some(only) = self
            .only
            .filter(|_| !devices.entries.iter().any(|it| it.wanted))
        {
            let known = Vec::from_iter(devices.in_order().take(20).map(|(name, _)| name.text()));
            bail!("it has no device {only}, but {known:?}");
        }
        self.evidence.check(self.format, self.claim)?;
        let (stages, mut placement) = (self.stages(), Placement::default());
        let mut bases = vec![None; stages.len()];
        for (name, index) in devices.in_order() {
            let device = &devices.entries[index];
            placement.skipped += stages[index].map_or(0, |it| device.at(it).skipped);
            let Some(stage) = stages[index].filter(|&it| device.at(it).totals.requests > 0) else {
                if device.tallies.iter().any(|it| it.bytes() > 0) {
                    placement.left_out.push(name.text());
                }
                continue;
            };
            let (tally, base) = (
                device.at(stage),
                placement.reach.next_multiple_of(ALIGNMENT),
            );
            bases[index] = Some((stage, base));
            placement.totals.merge(&tally.totals);
            placement.times.merge(&tally.times);
            if tally.reach > 0 {
                (placement.reach, placement.furthest) = (base + tally.reach, tally.furthest);
            }
        }
        Ok(Placement {
            bases: self.devices.with(bases),
            ..placement
        })
    }
}

#[derive(Default)]
pub(crate) struct Placement {
    /// The stage that counts, and the first sector.
    bases: Devices<Option<(Stage, u64)>>,
    pub(crate) totals: Totals,
    pub(crate) times: Times,
    pub(crate) skipped: u64,
    /// The devices whose requests are taken to be those of others again.
    pub(crate) left_out: Vec<String>,
    pub(crate) reach: u64,
    pub(crate) furthest: u64,
}

impl Placement {
    pub(crate) fn devices(&self) -> usize {
        self.bases.entries.iter().flatten().count()
    }

    pub(crate) fn place(&self, record: &Record<'_>) -> Option<Request> {
        let Says::Request(mut request) = record.says else {
            return None;
        };
        let (stage, base) = self.bases.entries[self.bases.find(record)?]?;
        if request.op != Op::Flush {
            request.start = request.start.saturating_add(base);
        }
        (record.stage == stage).then_some(request)
    }
}
