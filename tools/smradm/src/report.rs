// SPDX-License-Identifier: GPL-2.0

//! What `info` and `status` show of a volume, as text or as JSON.

use crate::block::Block;
use crate::device::Access;
use crate::dm::{self, Running};
use crate::machine::RealMachine;
use crate::member;
use crate::status_line::StatusLine;
use crate::text::{count, size, table};
use crate::zone_map::{self, ZoneMap};
use anyhow::{Context, Result};
use console::style;
use serde_json::{json, Value};
use std::ops::Range;
use stl::config::CACHE_DEV;
use stl::format::BLOCK;
use stl::plan::Plan;
use stl::platform::Geometry;
use stl::units::{DiskSector, Sectors};

pub const STOPPED: &str = "stopped";

/// The text shows no more runs of lost sectors than this.
const LOST_RUNS_SHOWN: usize = 8;

pub struct Report {
    pub name: String,
    pub uuid: Option<String>,
    pub state: &'static str,
    /// The table line, from the layout on.
    pub words: Vec<String>,
    pub length: Sectors,
    /// A device that has gone is `None`.
    pub disk: Option<Block>,
    pub cache: Option<Block>,
    pub status: StatusLine,
    pub notes: Vec<String>,
    pub plan: Option<Plan>,
    pub zones: Option<ZoneMap>,
}

pub fn state(running: &Running) -> &'static str {
    match running {
        _ if running.suspended => "suspended",
        _ if running.read_only => "read-only",
        _ => "running",
    }
}

pub fn health(word: &str) -> String {
    match word {
        "ok" => style(word).green(),
        "degraded" => style(word).yellow().bold(),
        _ => style(word).red().bold(),
    }
    .to_string()
}

/// The copies of the metadata that are bad, if any are.
pub fn bad_copies(status: &StatusLine) -> Option<String> {
    let kinds = [
        ("bad_mirrors", "bad journal mirror"),
        ("bad_superblocks", "bad superblock"),
    ];
    let bad = kinds.iter().filter(|(key, _)| status.number(key) > 0);
    let bad: Vec<_> = bad
        .map(|(key, noun)| count(status.number(key), noun))
        .collect();
    (!bad.is_empty()).then(|| bad.join(" and "))
}

/// How many sectors are lost, and the first of them, if any are.
pub fn lost(status: &StatusLine) -> Option<String> {
    let (sectors, runs) = (status.number("lost_sectors"), status.number("lost_runs"));
    let mut text = format!("{} in {}", count(sectors, "sector"), count(runs, "run"));
    let shown = status.lost.iter().take(LOST_RUNS_SHOWN);
    let shown: Vec<_> = shown
        .map(|run| format!("{}+{}", run.start, run.end - run.start))
        .collect();
    if !shown.is_empty() {
        text += &format!(": {}", shown.join(", "));
    }
    if status.lost.len() > shown.len() {
        text += ", and more: `smradm status --json` has all";
    }
    (sectors > 0).then_some(text)
}

/// What the latest scrub is doing or has found, if there has been one.
fn scrub(status: &StatusLine) -> Option<String> {
    let share = status.ratio(&["scrub_done_bytes"], &["scrub_total_bytes"]);
    let state = match status.word("scrub") {
        "" | "none" => return None,
        what @ ("metadata" | "data") => format!("reading the {what}, at {}", percent(share)),
        ended => ended.into(),
    };
    let found = count(status.number("scrub_bad_copies"), "bad block");
    Some(format!("{state}; {found} of metadata found"))
}

fn percent(ratio: Option<f64>) -> String {
    ratio.map_or("-".into(), |ratio| format!("{:.1}%", ratio * 100.0))
}

fn describe(block: &Block, geometry: &Geometry) -> String {
    let model = block.model().map_or(String::new(), |m| format!(" ({m})"));
    let (whole, unit) = (size(geometry.size.bytes()), geometry.block.bytes());
    format!("{block}{model}, {whole}, {unit}-byte sectors")
}

fn device_json(block: &Block) -> Value {
    let mut object = json!({"path": block.to_string(), "model": block.model()});
    if let Ok(geometry) = block.geometry() {
        object["size_bytes"] = geometry.size.bytes().into();
        object["block_bytes"] = geometry.block.bytes().into();
        if block.is_zoned() {
            object["zones"] = geometry.zones().into();
            object["zone_bytes"] = geometry.zone_size.bytes().into();
            object["max_open_zones"] = geometry.max_open.into();
            object["max_active_zones"] = geometry.max_active.into();
        }
    }
    object
}

fn metadata_json(plan: &Plan) -> Value {
    let place = |at: DiskSector, len: Sectors| {
        let (role, sector) = at.locate();
        json!({"device": member::word(role), "sector": sector, "sectors": len.0})
    };
    json!({
        "superblocks": plan.superblocks().map(|at| place(at, BLOCK)).collect::<Value>(),
        "log_mirrors": plan.mirrors.map(|at| place(at, plan.mirror_size())),
    })
}

impl Report {
    /// It asks nothing of the disk, which may be asleep or dead.
    pub fn of_running(running: &Running, status: StatusLine) -> Self {
        let mut devices = running.devices().into_iter().map(Block::numbered);
        Self {
            name: running.name.clone(),
            uuid: running.uuid.clone(),
            state: state(running),
            words: running.words.clone(),
            length: running.length,
            disk: devices.next().flatten(),
            cache: devices.next().flatten(),
            status,
            notes: Vec::new(),
            plan: None,
            zones: None,
        }
    }

    pub fn add_zones(&mut self) {
        if self.missing() > 0 {
            return;
        }
        let ask = |disk| -> Result<_> {
            let machine = RealMachine::open(disk, None, Access::Peek)?;
            let superblock = member::on_disk(&machine)?.context("the superblock has gone")?;
            Ok((superblock.plan, machine.disk.zones()?))
        };
        match self.disk.as_ref().map(ask) {
            Some(Ok((plan, zones))) => {
                self.zones = Some(ZoneMap::reported(&zones, &plan));
                self.plan = Some(plan);
            }
            Some(Err(error)) => self.notes.push(format!("no zone map: {error:#}")),
            None => {}
        }
    }

    fn missing(&self) -> u64 {
        self.status.number("devices_missing")
    }

    fn unit(&self) -> Sectors {
        dm::unit(&self.words)
    }

    fn options(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.words.get(4..).unwrap_or_default().chunks_exact(2);
        let pairs = pairs.map(|pair| (&pair[0][..], &pair[1][..]));
        pairs.filter(|pair| pair.0 != CACHE_DEV)
    }

    pub fn json(&self) -> Value {
        let mut status = self.status.json();
        if let (Some(fields), STOPPED) = (status.as_object_mut(), self.state) {
            // The rest tells of the reading that gave it, not of the volume.
            let kept = ["health", "cache_", "map_", "zones_", "capacity_", "lost_"];
            fields.retain(|key, _| kept.iter().any(|start| key.starts_with(start)));
        }
        let run = |run: &Range<u64>| json!({"sector": run.start, "sectors": run.end - run.start});
        json!({
            "name": self.name,
            "uuid": self.uuid,
            "state": self.state,
            "layout": self.words.first(),
            "unit_bytes": self.unit().bytes(),
            "options": self.options().collect::<Value>(),
            "size_bytes": self.length.bytes(),
            "disk": self.disk.as_ref().map(device_json),
            "cache_dev": self.cache.as_ref().map(device_json),
            "status": status,
            "lost": self.status.lost.iter().map(run).collect::<Value>(),
            "metadata": self.plan.as_ref().map(metadata_json),
            "notes": self.notes,
            "zones": self.zones.as_ref().map(ZoneMap::json),
        })
    }

    pub fn text(&self) -> String {
        let mut rows = Vec::new();
        let mut row = |label: &str, value| {
            rows.push([style(format!("{label:13}")).bold().to_string(), value]);
        };
        self.identity(&mut row);
        self.contents(&mut row);
        if self.state != STOPPED {
            self.traffic(&mut row);
        }
        for note in &self.notes {
            row("Note", note.clone());
        }
        let mut text = table(&rows);
        if let Some(zones) = self.zones.as_ref().filter(|zones| !zones.roles.is_empty()) {
            text += &format!("\n\n{}", zones.draw(zone_map::shades()));
        }
        text
    }

    fn identity(&self, row: &mut impl FnMut(&str, String)) {
        row("Volume", format!("{} ({})", self.name, self.state));
        if let Some(uuid) = &self.uuid {
            row("UUID", uuid.clone());
        }
        let word = self.status.word("health");
        let why = match (word, self.state) {
            ("ok", _) | (_, STOPPED) => String::new(),
            _ if self.missing() > 0 => {
                format!(": {} gone; see `dmesg`", count(self.missing(), "device"))
            }
            _ => {
                let errors = count(self.status.number("disk_errors"), "disk error");
                let zones = count(self.status.number("zones_failed"), "failed zone");
                format!(": {errors}, {zones}; see `dmesg`")
            }
        };
        row("Health", health(word) + &why);
        if self.state != STOPPED && self.status.has("bad_mirrors") {
            let bad = bad_copies(&self.status).map(|bad| format!("{bad}: run `smradm scrub`"));
            row("Metadata", bad.unwrap_or("no bad copy is known".into()));
        }
        if let Some(lost) = lost(&self.status) {
            row("Lost", lost);
        }
        let mut layout = self.words.first().cloned().unwrap_or_default();
        layout += &format!(", unit {}", size(self.unit().bytes()));
        for (option, value) in self.options() {
            layout += &format!(", {option} {value}");
        }
        row("Layout", layout);
        let shaped = |block: &Option<Block>| {
            let block = block.as_ref().filter(|block| block.has_size())?;
            let geometry = block.geometry().ok()?;
            Some((describe(block, &geometry), geometry))
        };
        let mut capacity = size(self.length.bytes());
        if let Some((disk, geometry)) = shaped(&self.disk) {
            row("Disk", disk);
            let zones = count(geometry.zones().into(), "zone");
            let mut shape = format!("{zones} of {}", size(geometry.zone_size.bytes()));
            for (most, kind) in [(geometry.max_open, "open"), (geometry.max_active, "active")] {
                if most > 0 {
                    shape += &format!(", at most {most} {kind}");
                }
            }
            if geometry.zones() == 0 {
                shape = "write-anywhere".into();
            }
            row("Geometry", shape);
            let share = percent(Some(self.length.0 as f64 / geometry.size.0 as f64));
            capacity += &format!(", {share} of the disk");
        } else {
            row("Disk", "gone".into());
        }
        if let Some((cache, _)) = shaped(&self.cache) {
            row("Cache device", cache);
        } else if self.state != STOPPED && self.words.iter().any(|word| word == CACHE_DEV) {
            row("Cache device", "gone".into());
        }
        row("Capacity", capacity);
    }

    fn contents(&self, row: &mut impl FnMut(&str, String)) {
        let status = &self.status;
        if status.cache_use().is_some() {
            let cached = |key| size(self.unit().times(status.number(key)).bytes());
            let (used, total) = (cached("cache_used"), cached("cache_total"));
            let share = percent(status.cache_use());
            row("Cache", format!("{used} of {total} used ({share})"));
        }
        if status.has("map_total") {
            let (used, total) = (status.number("map_used"), status.number("map_total"));
            row("Extent map", format!("{used} of {total} entries used"));
        }
        if status.has("readable") {
            let [data, free, once, not] = ["readable", "writable", "write_once", "not_writable"]
                .map(|key| size(self.unit().times(status.number(key)).bytes()));
            row(
                "Space",
                format!("{data} readable, {free} writable, {once} write-once, {not} not writable"),
            );
        }
        if self.disk.as_ref().is_some_and(|disk| !disk.is_zoned()) {
            return;
        }
        let counted = || {
            let [used, free, failed] =
                ["zones_used", "zones_free", "zones_failed"].map(|key| status.number(key));
            format!("{used} with data, {free} free, {failed} failed")
        };
        row(
            "Zones",
            self.zones.as_ref().map_or_else(counted, ZoneMap::summary),
        );
    }

    fn traffic(&self, row: &mut impl FnMut(&str, String)) {
        let status = &self.status;
        let requests = |noun, bytes, ratio: Option<f64>| {
            let requests = count(status.number(&format!("{noun}s")), noun);
            let hits = ratio.map_or(String::new(), |_| format!(", {} hits", percent(ratio)));
            format!("{} in {requests}{hits}", size(status.number(bytes)))
        };
        let (reads, writes) = (status.read_hit_ratio(), status.write_hit_ratio());
        // Most logs are never overwritten in place.
        let writes = writes.filter(|&ratio| ratio > 0.0 || !status.has("log_records"));
        row("Read", requests("read", "host_read_bytes", reads));
        row("Written", requests("write", "host_written_bytes", writes));
        let times = |ratio: Option<f64>| ratio.map_or("-".into(), |ratio| format!("{ratio:.2}"));
        let (written, all) = (status.write_amplification(), status.amplification());
        let (written, all) = (times(written), times(all));
        row(
            "Amplification",
            format!("{written} of writes, {all} in all"),
        );
        let now = ["idle", "busy"][usize::from(status.number("cleaning") > 0)];
        let cycles = count(status.number("cleaning_cycles"), "cycle");
        row("Cleaning", format!("{now}, {cycles} so far"));
        if status.has("idle_bytes") {
            let [moved, left, budget] = ["idle_bytes", "idle_left_bytes", "idle_budget_bytes"]
                .map(|key| size(status.number(key)));
            let work = format!("{moved} moved, {left} left of {budget} a day");
            row("Idle work", work);
        }
        if let Some(scrub) = scrub(status) {
            row("Scrub", scrub);
        }
        row("Memory", size(status.number("memory_bytes")));
    }
}
