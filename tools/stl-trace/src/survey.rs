// SPDX-License-Identifier: GPL-2.0

//! What a first pass learns of a trace, and where that puts each device.

use crate::fields::text;
use crate::format::{Record, STAGES};
use crate::time::{Nanos, Times};
use crate::{Op, Request, TimeUnit, Totals, MAX_DEVICES, MAX_REQUEST_BYTES};
use anyhow::{ensure, Result};
use std::collections::BTreeMap;

/// Each device starts at a multiple of 1 GiB.
const ALIGNMENT: u64 = 1 << 21;
const MAX_SECTOR: u64 = 1 << 48;

/// Numbers sort as numbers do.
type Name = (usize, Vec<u8>);

fn name(record: &Record<'_>) -> Name {
    let name = match record.device {
        [name, []] | [[], name] => name.to_ascii_lowercase(),
        parts => parts.join(&b'_').to_ascii_lowercase(),
    };
    (name.len(), name)
}

/// Devices by name. Most records are of the same one as the last.
struct Devices<T> {
    names: BTreeMap<Name, usize>,
    entries: Vec<([Vec<u8>; 2], T)>,
    last: std::cell::Cell<usize>,
}

impl<T> Default for Devices<T> {
    fn default() -> Self {
        Self {
            names: BTreeMap::new(),
            entries: Vec::new(),
            last: 0.into(),
        }
    }
}

impl<T> Devices<T> {
    fn find(&self, record: &Record<'_>) -> Option<usize> {
        if self
            .entries
            .get(self.last.get())
            .is_none_or(|last| last.0 != record.device)
        {
            self.last.set(*self.names.get(&name(record))?);
        }
        Some(self.last.get())
    }
}

#[derive(Clone, Default)]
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

struct Device {
    /// Whether the user has not picked another.
    wanted: bool,
    tallies: [Tally; STAGES],
}

pub(crate) struct Survey<'a> {
    devices: Devices<Device>,
    only: Option<&'a str>,
    time_unit: TimeUnit,
    requests: u64,
    /// The latest time at each stage, on any device that is wanted.
    latest: [Nanos; STAGES],
}

impl<'a> Survey<'a> {
    pub(crate) fn new(only: Option<&'a str>, time_unit: TimeUnit) -> Self {
        Self {
            devices: Devices::default(),
            only,
            time_unit,
            requests: 0,
            latest: [Nanos::MIN; STAGES],
        }
    }

    pub(crate) fn add(&mut self, record: &Record<'_>) -> Result<()> {
        let devices = &mut self.devices;
        let index = devices.find(record).unwrap_or_else(|| {
            let name = name(record);
            let wanted = self
                .only
                .is_none_or(|only| name.1.eq_ignore_ascii_case(only.as_bytes()));
            let tallies = Default::default();
            devices.names.insert(name, devices.entries.len());
            devices.entries.push((
                record.device.map(<[u8]>::to_vec),
                Device { wanted, tallies },
            ));
            devices.entries.len() - 1
        });
        ensure!(
            index < MAX_DEVICES,
            "it names more than {MAX_DEVICES} devices"
        );
        let device = &mut devices.entries[index].1;
        let tally = &mut device.tallies[record.stage];
        let Some(request) = record.request() else {
            tally.skipped += 1;
            return Ok(());
        };
        ensure!(
            request.op == Op::Discard || request.sectors <= MAX_REQUEST_BYTES / 512,
            "the request is {} sectors long; the limit is 1 GiB",
            request.sectors
        );
        ensure!(
            request.end() <= MAX_SECTOR,
            "sector {} is beyond any disk",
            request.end()
        );
        if !device.wanted {
            return Ok(());
        }
        tally.totals.add(request);
        self.requests += 1;
        match record.time.nanos(self.time_unit) {
            Some(time) => {
                let latest = &mut self.latest[record.stage];
                *latest = time.max(*latest);
                tally
                    .times
                    .add(self.requests, record.line, time, *latest - time);
            }
            None => tally.times.add_unreadable(record.line, record.time),
        }
        if request.end() > tally.reach {
            (tally.reach, tally.furthest) = (request.end(), record.line);
        }
        Ok(())
    }

    /// Of the stages at which a device's requests are logged, it takes the first that has at least
    /// half as much data as any.
    pub(crate) fn place(self) -> Result<Placement> {
        let Devices {
            mut names,
            entries,
            last,
        } = self.devices;
        if let Some(only) = self.only {
            let known: Vec<_> = names
                .keys()
                .take(20)
                .map(|name| text(&name.1).into_owned())
                .collect();
            names.retain(|_, index| entries[*index].1.wanted);
            ensure!(!names.is_empty(), "it has no device {only}, but {known:?}");
        }
        let (mut placement, mut bases) = (Placement::default(), vec![None; entries.len()]);
        for &index in names.values() {
            let tallies = &entries[index].1.tallies;
            let most = tallies.iter().map(Tally::bytes).max().unwrap_or(0);
            let whole = |it: &Tally| it.totals.requests > 0 && it.bytes() >= most / 2;
            let stage = tallies.iter().position(whole).unwrap_or(0);
            let (tally, base) = (&tallies[stage], placement.reach.next_multiple_of(ALIGNMENT));
            bases[index] = (tally.totals.requests > 0).then_some((stage, base));
            placement.totals.merge(&tally.totals);
            placement.times.merge(&tally.times);
            placement.skipped += tally.skipped;
            if tally.reach > 0 {
                (placement.reach, placement.furthest) = (base + tally.reach, tally.furthest);
            }
        }
        let entries = entries
            .into_iter()
            .map(|entry| entry.0)
            .zip(bases)
            .collect();
        Ok(Placement {
            bases: Devices {
                names,
                entries,
                last,
            },
            ..placement
        })
    }
}

#[derive(Default)]
pub(crate) struct Placement {
    /// The stage that counts, and the first sector.
    bases: Devices<Option<(usize, u64)>>,
    pub(crate) totals: Totals,
    pub(crate) times: Times,
    pub(crate) skipped: u64,
    pub(crate) reach: u64,
    pub(crate) furthest: u64,
}

impl Placement {
    pub(crate) fn devices(&self) -> usize {
        self.bases
            .entries
            .iter()
            .filter(|entry| entry.1.is_some())
            .count()
    }

    pub(crate) fn place(&self, record: &Record<'_>) -> Option<Request> {
        let (stage, base) = self.bases.entries[self.bases.find(record)?].1?;
        let mut request = record.request().filter(|_| record.stage == stage)?;
        if request.op != Op::Flush {
            request.start = request.start.saturating_add(base);
        }
        Some(request)
    }
}
