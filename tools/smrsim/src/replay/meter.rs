// SPDX-License-Identifier: GPL-2.0

//! Watches a replay, and works out its [`Figures`].

use super::afterwards::{self, Rest};
use super::conventional::Conventional;
use super::figures::Figures;
use super::latency::Latencies;
use super::profile::{Ledger, Share};
use super::rig::{Ended, Rig};
use super::timeline::Timeline;
use super::{bytes, ratio, seconds, Replay, GLANCE};
use crate::timing::SECOND;
use anyhow::Result;
use std::time::Instant;
use stl::platform::{Command, Op};
use stl::{Counters, Status};

fn cache_use(status: &Status) -> f64 {
    let entries = status
        .entries
        .and_then(|(used, total)| ratio(used.into(), total.into()));
    let units = ratio(status.cache_used.into(), status.cache_total.into());
    units.unwrap_or(0.0).max(entries.unwrap_or(0.0))
}

/// A moment of a replay: the two disks' clocks, and what had been done.
#[derive(Clone, Copy)]
struct Moment {
    time: u64,
    conventional: u64,
    requests: u64,
    /// The time for which the disk had worked.
    busy: u64,
    /// The sectors that the host had moved, and the disk.
    host: u64,
    disk: u64,
    ledger: Ledger,
}

impl Moment {
    fn of(rig: &Rig, conventional: &Conventional, requests: u64) -> Self {
        let mut devices = rig.machine.devices.borrow_mut();
        devices.ledger.settle(rig.status().counters);
        Self {
            time: rig.now(),
            conventional: conventional.time(),
            requests,
            busy: devices.disk.busy_time(rig.now()),
            host: conventional.traffic.sectors(),
            disk: devices.traffic.sectors(),
            ledger: devices.ledger,
        }
    }
}

pub(super) struct Meter {
    start: Moment,
    before: Counters,
    wall: Instant,
    /// It is given the same requests.
    conventional: Conventional,
    unit: u64,
    requests: u64,
    /// A bit for each unit that has been written.
    footprint: Vec<u64>,
    latencies: Latencies,
    cleaning_latencies: Latencies,
    timeline: Timeline,
    last_turnover: Option<Moment>,
    /// What the host had written when cleaning was first seen, and when a home was first rewritten.
    before_background: Option<u64>,
    before_cleaning: Option<u64>,
}

impl Meter {
    pub(super) fn new(replay: &Replay, rig: &Rig) -> Self {
        let plan = rig.plan();
        let conventional = Conventional::new(&replay.spec, replay.timing, replay.depth, rig.now());
        Self {
            start: Moment::of(rig, &conventional, 0),
            before: rig.status().counters,
            wall: Instant::now(),
            conventional,
            requests: 0,
            unit: plan.params.unit.0,
            footprint: vec![0; plan.capacity().count(plan.params.unit).div_ceil(64) as usize],
            latencies: Latencies::default(),
            cleaning_latencies: Latencies::default(),
            timeline: Timeline::new(),
            last_turnover: None,
            before_background: None,
            before_cleaning: None,
        }
    }

    /// Counts a request, and gives it to the conventional disk.
    pub(super) fn begin(&mut self, command: Command, due: Option<u64>) {
        self.conventional.give(command, due);
        let Command { op, extent, .. } = command;
        if op == Op::Write {
            for unit in extent.start.0 / self.unit..extent.end().0.div_ceil(self.unit) {
                self.footprint[unit as usize / 64] |= 1 << (unit % 64);
            }
        }
    }

    pub(super) fn end(&mut self, ended: &Ended, rig: &Rig) {
        let now = rig.now();
        self.requests += 1;
        if ended.moves_data {
            self.latencies.add(now - ended.began);
            if ended.fast && rig.machine.has_cleaned_since(ended.began) {
                self.cleaning_latencies.add(now - ended.began);
            }
        }
        self.timeline.add(now - self.start.time, || {
            (cache_use(&rig.status()), rig.status().space)
        });
        if self.before_cleaning.is_none() && self.requests % GLANCE == 0 {
            let written = self.conventional.traffic.written.sectors;
            if rig.machine.has_cleaned_since(self.start.time) {
                self.before_background.get_or_insert(written);
            }
            let cleaned = rig.status().counters.cleaning_cycles != self.before.cleaning_cycles;
            self.before_cleaning = cleaned.then_some(written);
        }
    }

    /// How many times over the cache has been filled, or its map if that is more.
    pub(super) fn turnovers(&self, rig: &Rig) -> f64 {
        let Status {
            counters,
            cache_total,
            entries,
            ..
        } = rig.status();
        let taken = (counters.cached - self.before.cached).0;
        let records = (counters.log_records - self.before.log_records).0;
        let map = entries.and_then(|(_, total)| ratio(records, total.into()));
        ratio(taken, u64::from(cache_total) * self.unit)
            .unwrap_or(0.0)
            .max(map.unwrap_or(0.0))
    }

    fn now(&self, rig: &Rig) -> Moment {
        Moment::of(rig, &self.conventional, self.requests)
    }

    pub(super) fn begin_last_turnover(&mut self, rig: &Rig) {
        self.last_turnover = self.last_turnover.or_else(|| Some(self.now(rig)));
    }

    /// Works out the figures. For the last of them it rests, reads back and drains the cache.
    pub(super) fn finish(mut self, replay: &Replay, rig: &mut Rig) -> Result<Figures> {
        rig.write_out()?;
        self.conventional.finish();
        let (wall_seconds, turnovers) = (self.wall.elapsed().as_secs_f64(), self.turnovers(rig));
        let (start, end, status) = (self.start, self.now(rig), rig.status());
        let (disk, background, cache_dev) = {
            let devices = rig.machine.devices.borrow();
            (devices.traffic, devices.background, devices.cache_traffic)
        };
        let idle = replay.idle.map(|time| Rest::take(rig, time)).transpose()?;
        let read_back_ratio = afterwards::read_back(replay, rig)?;
        let drain = replay.drain.then(|| afterwards::drain(rig)).transpose()?;
        let read_back_drained = drain.map(|_| afterwards::read_back(replay, rig));

        let slowdown =
            |from: Moment| ratio(end.time - from.time, end.conventional - from.conventional);
        let per_second =
            |count, from: Moment| ratio(count, end.time - from.time).map(|it| it * SECOND as f64);
        let rate = |from: Moment| per_second(end.requests - from.requests, from);
        let count = |of: fn(&Counters) -> std::num::Wrapping<u64>| {
            (of(&status.counters) - of(&self.before)).0
        };
        let profile = |from: Moment| {
            let conventional = Share {
                seconds: seconds(end.conventional - from.conventional),
                bytes: bytes(end.host - from.host),
            };
            end.ledger.since(&from.ledger, conventional)
        };
        let (host, steady) = (self.conventional.traffic, self.last_turnover);
        let (time, conventional) = (end.time - start.time, end.conventional - start.conventional);
        let overload =
            (disk.written.adjusted + disk.read.adjusted).saturating_sub(host.read.adjusted);
        let units = self.footprint.iter().map(|it| u64::from(it.count_ones()));
        Ok(Figures {
            layout: status.layout.word(),
            unit_bytes: bytes(self.unit),
            cache_bytes: bytes(u64::from(status.cache_total) * self.unit),
            timing: replay.timing.word(),
            depth: replay.depth,
            timestamps: replay.timestamps,
            requests: end.requests,
            slowdown: slowdown(start),
            slowdown_drained: drain.and_then(|(more, _)| ratio(time + more, conventional)),
            io_amplification: ratio(disk.sectors(), host.sectors()),
            io_amplification_drained: drain
                .and_then(|(_, more)| ratio(disk.sectors() + more, host.sectors())),
            write_overloading: ratio(overload, host.written.adjusted),
            cleaning_cycles: count(|it| it.cleaning_cycles),
            write_hit_ratio: ratio(count(|it| it.write_hits), count(|it| it.writes)),
            promotions: count(|it| it.promotions),
            footprint_bytes: bytes(units.sum::<u64>() * self.unit),
            host_read_bytes: bytes(host.read.sectors),
            host_written_bytes: bytes(host.written.sectors),
            disk_read_bytes: bytes(disk.read.sectors),
            disk_written_bytes: bytes(disk.written.sectors),
            background_read_bytes: bytes(background.read.sectors),
            background_written_bytes: bytes(background.written.sectors),
            cache_dev_read_bytes: bytes(cache_dev.read.sectors),
            cache_dev_written_bytes: bytes(cache_dev.written.sectors),
            seconds: seconds(time),
            conventional_seconds: seconds(conventional),
            busy: ratio(end.busy - start.busy, time),
            conventional_busy: ratio(self.conventional.busy_time(), conventional),
            requests_per_second: rate(start),
            empty_seconds: self.timeline.empty_seconds,
            latency_ms: self.latencies.percentiles(),
            conventional_latency_ms: self.conventional.latencies.percentiles(),
            cleaning_latency_ms: self.cleaning_latencies.percentiles(),
            turnovers,
            steady_slowdown: steady.and_then(slowdown),
            steady_requests_per_second: steady.and_then(rate),
            steady_io_amplification: steady
                .and_then(|from| ratio(end.disk - from.disk, end.host - from.host)),
            profile: profile(start),
            steady_profile: steady.map(profile),
            idle,
            read_back_ratio,
            read_back_ratio_drained: read_back_drained.transpose()?.flatten(),
            written_before_background_bytes: self.before_background.map(bytes),
            written_before_cleaning_bytes: self.before_cleaning.map(bytes),
            memory_bytes: rig.machine.memory.get(),
            wall_seconds,
            steady: replay.steady.is_some(),
            timeline: self.timeline,
            latencies: self.latencies,
        })
    }
}
