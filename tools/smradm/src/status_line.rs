// SPDX-License-Identifier: GPL-2.0

//! The target's status line. A newer module may add keys, and they are passed on.

use serde_json::{Map, Value};
use std::ops::Range;

pub struct StatusLine {
    pub layout: String,
    pub fields: Vec<(String, String)>,
    /// The runs behind `lost_runs`, in the volume's sectors, if they have been asked for.
    pub lost: Vec<Range<u64>>,
}

impl StatusLine {
    pub fn parse(line: &str) -> Self {
        let mut words = line.split_whitespace();
        let layout = words.next().unwrap_or_default().into();
        let pairs = words.filter_map(|word| word.split_once('='));
        let fields = pairs.map(|(k, v)| (k.into(), v.into())).collect();
        Self {
            layout,
            fields,
            lost: Vec::new(),
        }
    }

    pub fn word(&self, key: &str) -> &str {
        let field = self.fields.iter().find(|field| field.0 == key);
        field.map_or("", |field| &field.1)
    }

    pub fn set(&mut self, key: &str, value: impl ToString) {
        self.fields.retain(|field| field.0 != key);
        self.fields.push((key.into(), value.to_string()));
    }

    pub fn has(&self, key: &str) -> bool {
        !self.word(key).is_empty()
    }

    pub fn number(&self, key: &str) -> u64 {
        self.word(key).parse().unwrap_or(0)
    }

    /// `None` while there is nothing to divide by.
    pub fn ratio(&self, parts: &[&str], wholes: &[&str]) -> Option<f64> {
        let sum = |keys: &[&str]| keys.iter().map(|key| self.number(key) as f64).sum::<f64>();
        (sum(wholes) > 0.0).then(|| sum(parts) / sum(wholes))
    }

    pub fn cache_use(&self) -> Option<f64> {
        self.ratio(&["cache_used"], &["cache_total"])
    }

    pub fn read_hit_ratio(&self) -> Option<f64> {
        self.ratio(&["read_hits"], &["reads"])
    }

    pub fn write_hit_ratio(&self) -> Option<f64> {
        self.ratio(&["write_hits"], &["writes"])
    }

    pub fn write_amplification(&self) -> Option<f64> {
        self.ratio(&["disk_written_bytes"], &["host_written_bytes"])
    }

    /// Bytes that the disk moved, either way, for each of the host's.
    pub fn amplification(&self) -> Option<f64> {
        self.ratio(
            &["disk_read_bytes", "disk_written_bytes"],
            &["host_read_bytes", "host_written_bytes"],
        )
    }

    pub fn json(&self) -> Value {
        let mut object = Map::new();
        for (key, word) in &self.fields {
            let number = word.parse::<u64>().map(Value::from);
            object.insert(key.clone(), number.unwrap_or_else(|_| word[..].into()));
        }
        for (key, ratio) in [
            ("cache_use", self.cache_use()),
            ("read_hit_ratio", self.read_hit_ratio()),
            ("write_hit_ratio", self.write_hit_ratio()),
            ("write_amplification", self.write_amplification()),
            ("amplification", self.amplification()),
        ] {
            object.insert(key.into(), ratio.into());
        }
        object.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_has_numbers_words_ratios_and_keys_yet_unknown() {
        let json = StatusLine::parse(
            "mucache health=ok writes=8 write_hits=6 reads=0 read_hits=0 novel=3 \
             host_read_bytes=100 host_written_bytes=100 disk_read_bytes=50 disk_written_bytes=250",
        )
        .json();
        assert_eq!(json["health"], "ok");
        assert_eq!(json["novel"], 3);
        assert_eq!(json["write_hit_ratio"], 0.75);
        assert_eq!(json["read_hit_ratio"], Value::Null);
        assert_eq!(json["write_amplification"], 2.5);
        assert_eq!(json["amplification"], 1.5);
    }
}
