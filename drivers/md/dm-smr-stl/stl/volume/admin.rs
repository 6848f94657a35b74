// SPDX-License-Identifier: GPL-2.0

//! What an administrator's tool needs of a volume, beyond what the kernel does.
//!
//! Formatting, repair and renaming are all a writable [`Engine::open`].

use super::engine::Engine;
use crate::stl::base::{Error, ZoneId};
use crate::stl::format::superblock::Name;
use crate::stl::platform::Platform;
use crate::stl::probe::Findings;
use crate::stl::zone::ZoneRole;
use crate::stl::{io, journal};

impl<P: Platform, L> Engine<P, L> {
    /// Has the next writable [`Engine::open`] give the volume this name.
    pub fn rename(&self, name: Name) {
        self.control().with(|core, _| core.new_name = Some(name));
    }

    /// Reads both mirrors of the journal, after a read-only [`Engine::open`] and before any task
    /// runs.
    pub async fn audit(&self) -> Result<Findings, Error> {
        let cx = &self.control();
        let (scratch, findings) = cx.with(|core, _| (core.scratch.take(), core.findings));
        let mut scratch = scratch.ok_or(Error::NoMemory)?;
        let mirrors = journal::whole_mirrors(cx, &mut scratch.buffer, findings.clean).await;
        cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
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
        io::with_zones(&self.control(), |zones| zones.role(zone)).unwrap_or(ZoneRole::Unused)
    }
}
