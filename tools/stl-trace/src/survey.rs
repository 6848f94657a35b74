// SPDX-License-Identifier: GPL-2.0

//! What a first pass learns of a trace, and where that puts each device.

use crate::fields::text;
use crate::format::{Record, STAGES};
use crate::{Op, Request, MAX_DEVICES, MAX_REQUEST_BYTES};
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

#[derive(Clone, Copy, Default)]
struct Tally {
    requests: u64,
    /// Of its reads and writes.
    sectors: u64,
    skipped: u64,
    reach: u64,
    furthest: u64,
}

#[derive(Default)]
pub(crate) struct Survey(Devices<[Tally; STAGES]>);

impl Survey {
    pub(crate) fn add(&mut self, record: &Record<'_>) -> Result<()> {
        let devices = &mut self.0;
        let index = devices.find(record).unwrap_or_else(|| {
            devices.names.insert(name(record), devices.entries.len());
            devices
                .entries
                .push((record.device.map(<[u8]>::to_vec), Default::default()));
            devices.entries.len() - 1
        });
        ensure!(
            index < MAX_DEVICES,
            "it names more than {MAX_DEVICES} devices"
        );
        let tally = &mut devices.entries[index].1[record.stage];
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
        tally.requests += 1;
        tally.sectors += if request.op == Op::Discard {
            0
        } else {
            request.sectors
        };
        if request.end() > tally.reach {
            (tally.reach, tally.furthest) = (request.end(), record.line);
        }
        Ok(())
    }

    /// Of the stages at which a device's requests are logged, it takes the first that has at least
    /// half as much data as any.
    pub(crate) fn place(self, only: Option<&str>) -> Result<Placement> {
        let Devices {
            mut names,
            entries,
            last,
        } = self.0;
        if let Some(only) = only {
            let known: Vec<_> = names
                .keys()
                .take(20)
                .map(|name| text(&name.1).into_owned())
                .collect();
            names.retain(|name, _| name.1.eq_ignore_ascii_case(only.as_bytes()));
            ensure!(!names.is_empty(), "it has no device {only}, but {known:?}");
        }
        let (mut placement, mut bases) = (Placement::default(), vec![None; entries.len()]);
        for &index in names.values() {
            let tallies = entries[index].1;
            let most = tallies.iter().map(|it| it.sectors).max().unwrap_or(0);
            let whole = |it: &Tally| it.requests > 0 && it.sectors >= most / 2;
            let stage = tallies.iter().position(whole).unwrap_or(0);
            let (tally, base) = (tallies[stage], placement.reach.next_multiple_of(ALIGNMENT));
            bases[index] = (tally.requests > 0).then_some((stage, base));
            placement.requests += tally.requests;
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
    pub(crate) requests: u64,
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
