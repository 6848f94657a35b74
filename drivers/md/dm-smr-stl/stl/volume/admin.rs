// SPDX-License-Identifier: GPL-2.0

//! What an administrator's tool needs of a volume, beyond what the kernel does.
//!
//! Formatting, repair and renaming are all a writable [`Engine::open`]. The module calls nothing
//! here, so none of it is in the module's text.

use super::engine::Engine;
use super::open;
use crate::stl::base::{Error, ZoneId};
use crate::stl::format::block::Epoch;
use crate::stl::format::superblock::{Name, Superblock};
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

    /// A read-only [`Engine::open`] that takes this for the superblock, whatever the devices have.
    /// The plan has passed [`crate::stl::check_plan`].
    pub async fn open_as(&self, superblock: &Superblock) -> Result<Findings, Error> {
        let cx = &self.control();
        if self.writable || superblock.plan != *self.plan() {
            return Err(Error::Replaced);
        }
        let mut scratch = cx
            .with(|core, _| core.scratch.take())
            .ok_or(Error::NoMemory)?;
        let loaded = open::load(cx, &mut scratch, superblock, open::Origin::Rebuilt).await;
        cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
        let (clean, short) = loaded?;
        let findings = Findings::new([false; 4], clean, short);
        cx.with(|core, _| {
            core.findings = findings;
            core.env.commits.disown_changes();
            core.begin_running();
        });
        Ok(findings)
    }

    /// The epoch of the journal that was replayed, and how many of its blocks.
    pub fn replayed(&self) -> (Epoch, u32) {
        let position = self.control().with(|core, _| core.env.commits.position());
        (position.epoch, position.index)
    }

    /// Writes a later revision of a superblock to every copy in turn, and nothing else. The volume
    /// has been opened, in either mode, and no task runs.
    pub async fn write_superblocks(&self, superblock: &Superblock) -> Result<(), Error> {
        let cx = &self.control();
        let mut scratch = cx
            .with(|core, _| core.scratch.take())
            .ok_or(Error::NoMemory)?;
        let written = async {
            io::close_fixed_zones(cx).await?;
            open::restore(cx, &mut scratch.buffer, &mut { *superblock }).await
        };
        let written = written.await;
        cx.hand_over(scratch, |core, scratch| core.scratch = Some(scratch));
        written.map_err(|_| Error::Io("writing the metadata"))
    }

    /// What a zone of an opened volume is used for.
    pub fn zone_role(&self, zone: ZoneId) -> ZoneRole {
        if zone < self.plan().first_pool_zone() {
            return ZoneRole::Reserved;
        }
        io::with_zones(&self.control(), |zones| zones.role(zone)).unwrap_or(ZoneRole::Unused)
    }
}
