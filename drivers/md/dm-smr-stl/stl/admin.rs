// SPDX-License-Identifier: GPL-2.0

//! What an administrator's tool needs of a volume, beyond what the kernel does.
//!
//! Formatting, repair and renaming are all a writable [`Engine::open`].

use super::engine::Engine;
use super::error::Error;
use super::format::superblock::Name;
use super::layout::Layout;
use super::platform::Platform;
use super::probe::Copies;
use super::task::Task;
use super::units::{Sectors, ZoneId};

/// The state of a volume's metadata, as a start found it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// For each of [`super::plan::Plan::superblocks`], whether it is good. The rest are true.
    pub superblocks: [bool; 4],
    /// For each mirror of the log, whether it alone would start the volume.
    pub mirrors: [bool; 2],
    /// Whether the volume was stopped cleanly.
    pub clean: bool,
    /// How many zones hold less data than the log says. No repair brings that back.
    pub short_zones: u32,
}

impl Findings {
    pub(super) fn new(superblocks: Copies, clean: bool, short_zones: u32) -> Self {
        Self {
            superblocks,
            mirrors: [true; 2],
            clean,
            short_zones,
        }
    }
}

/// What a zone of the disk is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZoneRole {
    /// It lies ahead of the pool: it holds metadata or the cache, or is left idle by `cache_dev`.
    Reserved,
    /// A runt, or a conventional zone behind a sequential one.
    Unused,
    /// Empty, or about to be reset.
    Free,
    /// It holds data, and so much of it is written.
    Data(Sectors),
    /// It will not be written again.
    Failed,
}

impl<P: Platform, L: Layout<P>> Engine<P, L> {
    /// Has the next writable [`Engine::open`] give the volume this name.
    pub fn rename(&self, name: Name) {
        self.with(|s| s.core.new_name = Some(name));
    }

    /// Reads both mirrors of the log, after a read-only [`Engine::open`] and before any task runs.
    pub async fn audit(&self) -> Result<Findings, Error> {
        let (scratch, findings) = self.with(|s| (s.core.scratch.take(), s.core.findings));
        let mut scratch = scratch.ok_or(Error::NoMemory)?;
        let cx = self.cx(Task::CONTROL);
        let mirrors = cx.whole_mirrors(&mut scratch.buffer, findings.clean).await;
        self.with(|s| s.core.scratch = Some(scratch));
        Ok(Findings {
            mirrors,
            ..findings
        })
    }

    /// What a zone of an opened volume is used for.
    pub fn zone_role(&self, zone: ZoneId) -> ZoneRole {
        if zone < self.plan().first_pool_zone() {
            return ZoneRole::Reserved;
        }
        self.with(|s| s.core.zones.role(zone).unwrap_or(ZoneRole::Unused))
    }
}
