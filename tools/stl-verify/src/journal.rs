// SPDX-License-Identifier: GPL-2.0

//! Every write that was sent, in order, and whether the device promised to keep it.

use std::fmt;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};

use crate::device::Extent;

/// A write's place in the journal, counted from 1.
pub type WriteId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Payload {
    Data,
    Zeros,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Entry {
    pub payload: Payload,
    start: u64,
    sectors: u64,
    /// It carried FUA, or a flush that began after it had completed succeeded.
    pub durable: bool,
}

impl Entry {
    pub fn extent(&self) -> Extent {
        Extent::new(self.start, self.sectors)
    }
}

/// Writes that overlap are never in flight together, so the later entry is the later write.
#[derive(Default)]
pub struct Journal(Vec<Entry>);

impl Journal {
    /// Loads the journal of a device that is `device_sectors` long.
    pub fn load(path: &Path, device_sectors: u64) -> Result<Self> {
        let load = || -> Result<Self> {
            let mut reader = csv::Reader::from_path(path)?;
            let journal = Self(reader.deserialize().collect::<Result<_, _>>()?);
            for (id, entry) in journal.entries() {
                ensure!(
                    entry.extent().end() <= device_sectors,
                    "write {id}, {}, lies beyond the device's {device_sectors} sectors",
                    entry.extent()
                );
            }
            Ok(journal)
        };
        load().with_context(|| format!("cannot load the journal {}", path.display()))
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let save = || -> Result<()> {
            let mut writer = csv::Writer::from_path(path)?;
            for entry in &self.0 {
                writer.serialize(entry)?;
            }
            Ok(writer.flush()?)
        };
        save().with_context(|| format!("cannot save the journal {}", path.display()))
    }

    /// Records a write that is about to be sent.
    pub fn begin(&mut self, payload: Payload, extent: Extent) -> WriteId {
        self.0.push(Entry {
            payload,
            start: extent.start,
            sectors: extent.sectors,
            durable: false,
        });
        WriteId::try_from(self.0.len()).expect("fewer than 2^32 writes")
    }

    pub fn mark_durable(&mut self, write: WriteId) {
        self.0[write as usize - 1].durable = true;
    }

    pub fn entries(&self) -> impl Iterator<Item = (WriteId, &Entry)> {
        (1..).zip(&self.0)
    }
}

impl fmt::Display for Journal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let durable = self.0.iter().filter(|entry| entry.durable).count();
        write!(f, "writes={} durable={durable}", self.0.len())
    }
}
