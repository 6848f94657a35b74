// SPDX-License-Identifier: GPL-2.0

//! An engine behind a pointer, with futures that own a share of it.

use super::Job;
use crate::format::superblock::Name;
use crate::plan::Plan;
use crate::platform::{Command, IoResult};
use crate::units::{Extent, HostSector, ZoneId};
use crate::{
    Config, DrainError, Engine, Error, Findings, Pinned, Platform, Route, ScrubError, Status, Task,
    ZoneRole,
};
use alloc::{boxed::Box, rc::Rc};

/// An [`Engine`], whatever its layout.
#[allow(missing_docs)]
pub trait AnyEngine<'a, P: Platform> {
    fn plan(&self) -> &Plan;
    fn status(&self) -> Status;
    fn lost_from(&self, sector: HostSector) -> Option<Extent>;
    fn map(&self, command: Command) -> Route;
    fn end_io(&self, pinned: Pinned, result: IoResult);
    fn submit(&self, request: P::Request);
    fn cancel_drain(&self);
    fn bar_drains(&self, barred: bool);
    fn scrub(&self, with_data: bool) -> Result<(), ScrubError>;
    fn cancel_scrub(&self);
    fn rename(&self, name: Name);
    fn zone_role(&self, zone: ZoneId) -> ZoneRole;
    fn audit(self: Rc<Self>) -> Job<'a, Result<Findings, Error>>;
    fn open(self: Rc<Self>) -> Job<'a, Result<(), Error>>;
    fn run(self: Rc<Self>, task: Task) -> Job<'a>;
    fn drain(self: Rc<Self>) -> Job<'a, Result<(), DrainError>>;
    fn stop(self: Rc<Self>) -> Job<'a>;
}

/// [`Engine::new`], for the layout that `config` names.
pub fn engine<'a, P: Platform + 'a>(
    platform: P,
    config: Config,
    plan: Plan,
    writable: bool,
) -> Result<Rc<dyn AnyEngine<'a, P> + 'a>, Error> {
    Ok(Rc::new(Engine::<P>::new(platform, config, plan, writable)?))
}

impl<'a, P: Platform + 'a, L: 'a> AnyEngine<'a, P> for Engine<P, L> {
    fn plan(&self) -> &Plan {
        Engine::plan(self)
    }

    fn status(&self) -> Status {
        Engine::status(self)
    }

    fn lost_from(&self, sector: HostSector) -> Option<Extent> {
        Engine::lost_from(self, sector)
    }

    fn map(&self, command: Command) -> Route {
        Engine::map(self, command)
    }

    fn end_io(&self, pinned: Pinned, result: IoResult) {
        Engine::end_io(self, pinned, result);
    }

    fn submit(&self, request: P::Request) {
        Engine::submit(self, request);
    }

    fn cancel_drain(&self) {
        Engine::cancel_drain(self);
    }

    fn bar_drains(&self, barred: bool) {
        Engine::bar_drains(self, barred);
    }

    fn scrub(&self, with_data: bool) -> Result<(), ScrubError> {
        Engine::scrub(self, with_data)
    }

    fn cancel_scrub(&self) {
        Engine::cancel_scrub(self);
    }

    fn rename(&self, name: Name) {
        Engine::rename(self, name);
    }

    fn zone_role(&self, zone: ZoneId) -> ZoneRole {
        Engine::zone_role(self, zone)
    }

    fn audit(self: Rc<Self>) -> Job<'a, Result<Findings, Error>> {
        Box::pin(async move { Engine::audit(&self).await })
    }

    fn open(self: Rc<Self>) -> Job<'a, Result<(), Error>> {
        Box::pin(async move { Engine::open(&self).await })
    }

    fn run(self: Rc<Self>, task: Task) -> Job<'a> {
        Box::pin(async move { Engine::run(&self, task).await })
    }

    fn drain(self: Rc<Self>) -> Job<'a, Result<(), DrainError>> {
        Box::pin(async move { Engine::drain(&self).await })
    }

    fn stop(self: Rc<Self>) -> Job<'a> {
        Box::pin(async move { Engine::stop(&self).await })
    }
}
