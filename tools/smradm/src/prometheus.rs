// SPDX-License-Identifier: GPL-2.0

//! Status lines in Prometheus's text format.

use crate::status_line::StatusLine;
use std::collections::BTreeMap;

const COUNTERS: [(&str, &str); 19] = [
    ("cleaning_cycles", "Zones or S-blocks rewritten."),
    ("promotions", "Units brought into the cache."),
    ("appends", "Writes made straight at a write pointer."),
    ("reads", "Host reads."),
    ("read_hits", "Host reads served from the cache."),
    ("writes", "Host writes."),
    ("write_hits", "Host writes to what was already cached."),
    ("host_read_bytes", "What the host read."),
    ("host_written_bytes", "What the host wrote."),
    ("disk_read_bytes", "What was read from the disk."),
    ("disk_written_bytes", "What was written to the disk."),
    ("commits", "Metadata transactions."),
    ("checkpoints", "Transactions that held all of the maps."),
    ("log_records", "Records written for the host."),
    (
        "defrag_bytes",
        "What cleaning moved within the log or the ring.",
    ),
    ("catch_up_bytes", "What was copied for streams to go on."),
    ("idle_bytes", "What idle work read and wrote on the disk."),
    ("disk_errors", "Requests that the disk failed."),
    ("scrubs", "Scrubs begun."),
];

const GAUGES: [(&str, &str); 21] = [
    ("cache_used", "Units in the cache."),
    ("cache_total", "Units that the cache can hold."),
    ("cleaning", "1 while a zone is being rewritten."),
    ("zones_used", "Sequential zones that hold data."),
    ("zones_free", "Sequential zones that are empty."),
    ("zones_failed", "Zones that will not be written again."),
    ("fronts", "Homes that a stream has partly overwritten."),
    ("map_used", "Extents in the map."),
    ("map_total", "Extents that the map can hold."),
    ("idle_left_bytes", "What idle work may still move today."),
    ("idle_budget_bytes", "What idle work may move in a day."),
    ("memory_bytes", "Kernel memory for tables and buffers."),
    ("devices_missing", "Devices that are gone, or have no size."),
    (
        "bad_mirrors",
        "Mirrors of the journal that lack some of it.",
    ),
    ("bad_superblocks", "Copies of the superblock that are bad."),
    ("lost_sectors", "Sectors that read as errors until written."),
    ("lost_runs", "The runs that the lost sectors make."),
    ("scrub_done_bytes", "How far the latest scrub has come."),
    ("scrub_total_bytes", "How far its present stage goes."),
    ("scrub_bad_copies", "Bad blocks of metadata that it found."),
    ("scrub_unread_bytes", "Data that it could not read or list."),
];

/// Each run of lost sectors is a time series of its own, so only the first so many are given.
const LOST_RUNS: usize = 64;

/// The format wants all samples of one metric together.
#[derive(Default)]
pub struct Metrics(BTreeMap<String, String>);

fn quote(value: &str) -> String {
    let escaped = value.replace('\\', r"\\").replace('"', "\\\"");
    format!("\"{}\"", escaped.replace('\n', r"\n"))
}

impl Metrics {
    fn sample(&mut self, name: &str, (kind, help): (&str, &str), labels: &str, value: u64) {
        let name = format!("smr_stl_{name}");
        let header = format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        *self.0.entry(name.clone()).or_insert(header) += &format!("{name}{{{labels}}} {value}\n");
    }

    pub fn add(&mut self, name: &str, uuid: &str, status: &StatusLine) {
        let labels = format!("name={}", quote(name));
        let (uuid, layout) = (quote(uuid), quote(&status.layout));
        let identity = format!("{labels},uuid={uuid},layout={layout}");
        self.sample("info", ("gauge", "A volume that runs."), &identity, 1);
        for state in ["ok", "degraded", "failed"] {
            let labels = format!("{labels},state=\"{state}\"");
            let about = ("gauge", "1 for the state that the volume is in.");
            let value = status.word("health") == state;
            self.sample("health", about, &labels, value.into());
        }
        let about = ("gauge", "1 if the volume refuses writes.");
        let read_only = status.word("mode") == "ro";
        self.sample("read_only", about, &labels, read_only.into());
        if status.has("scrub") {
            for state in ["none", "metadata", "data", "done", "cancelled", "failed"] {
                let labels = format!("{labels},state=\"{state}\"");
                let about = ("gauge", "1 for the state that the latest scrub is in.");
                self.sample(
                    "scrub",
                    about,
                    &labels,
                    (status.word("scrub") == state).into(),
                );
            }
        }
        for run in status.lost.iter().take(LOST_RUNS) {
            let labels = format!("{labels},sector=\"{}\"", run.start);
            let about = ("gauge", "The length of a run of lost sectors.");
            self.sample("lost_run_sectors", about, &labels, run.end - run.start);
        }
        for (key, word) in &status.fields {
            if let Ok(value) = word.parse() {
                self.add_number(key, &labels, value);
            }
        }
    }

    fn add_number(&mut self, key: &str, labels: &str, value: u64) {
        let help = |table: &[(&str, &'static str)]| Some(table.iter().find(|row| row.0 == key)?.1);
        if let Some(help) = help(&COUNTERS) {
            self.sample(&format!("{key}_total"), ("counter", help), labels, value);
        } else if let Some(help) = help(&GAUGES) {
            // Only a counter's name may end in `_total`.
            let name = key.replace("_total", "_size");
            self.sample(&name, ("gauge", help), labels, value);
        } else if key == "capacity_sectors" {
            let about = ("gauge", "The volume's capacity.");
            self.sample("capacity_bytes", about, labels, value.saturating_mul(512));
        } else {
            self.sample(key, ("untyped", "From the status line."), labels, value);
        }
    }

    pub fn text(self) -> String {
        self.0.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_metric_has_one_header_and_then_all_of_its_samples() {
        let mut metrics = Metrics::default();
        let line = "mucache health=degraded mode=rw reads=7 capacity_sectors=2 novel=3";
        metrics.add("a", "1", &StatusLine::parse(line));
        metrics.add("b\"\\", "", &StatusLine::parse("x mode=ro reads=9"));
        let text = metrics.text();
        for expected in [
            "# TYPE smr_stl_reads_total counter\nsmr_stl_reads_total{name=\"a\"} 7\n\
             smr_stl_reads_total{name=\"b\\\"\\\\\"} 9\n",
            "smr_stl_health{name=\"a\",state=\"ok\"} 0\n\
             smr_stl_health{name=\"a\",state=\"degraded\"} 1\n",
            "smr_stl_info{name=\"a\",uuid=\"1\",layout=\"mucache\"} 1\n",
            "smr_stl_read_only{name=\"a\"} 0\n",
            "smr_stl_capacity_bytes{name=\"a\"} 1024\n",
            "# TYPE smr_stl_novel untyped\nsmr_stl_novel{name=\"a\"} 3\n",
        ] {
            assert_eq!(text.matches(expected).count(), 1, "{expected} in {text}");
        }
    }
}
