// SPDX-License-Identifier: GPL-2.0

//! The appends to homes that are in flight, and the streams that wait to begin one.

use crate::stl::base::{HomeId, Memory, NoMemory, Set};
use crate::stl::plan::Plan;
use crate::stl::platform::{Task, Wake};

pub(crate) struct Appends<M: Memory> {
    /// The homes with an append in flight. Each has one at most.
    homes: Set<M, HomeId>,
    /// How many of those appends open a front.
    opening: u32,
    /// The home whose front a stream has asked the cleaner to close.
    to_close: Option<HomeId>,
}

impl<M: Memory> Appends<M> {
    pub(crate) fn new(memory: &M, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            homes: Set::new(memory, plan.homes as usize)?,
            opening: 0,
            to_close: None,
        })
    }

    pub(crate) fn is_appending(&self, home: HomeId) -> bool {
        self.homes.contains(home)
    }

    /// How many fronts are being written for the first time, and so are not yet in the zone map.
    pub(crate) fn opening(&self) -> u32 {
        self.opening
    }

    /// A front that grows again is no longer one to close.
    pub(crate) fn begin(&mut self, home: HomeId, opens_front: bool) {
        self.to_close.take_if(|it| *it == home);
        self.homes.insert(home);
        self.opening = self.opening.saturating_add(opens_front.into());
    }

    pub(crate) fn end(&mut self, home: HomeId, opens_front: bool, wake: &mut impl Wake) {
        self.homes.remove(home);
        self.opening = self.opening.saturating_sub(opens_front.into());
        wake.wake_waiting();
    }

    /// Asks the cleaner to close a home's front, in place of any other that it has yet to begin on.
    pub(crate) fn ask_to_close(&mut self, home: HomeId, wake: &mut impl Wake) {
        self.to_close = Some(home);
        wake.wake(Task::CLEANER);
    }

    /// Whether a stream has asked for that since the cleaner last looked.
    pub(crate) fn is_front_wanted(&self) -> bool {
        self.to_close.is_some()
    }

    pub(crate) fn take_to_close(&mut self) -> Option<HomeId> {
        self.to_close.take()
    }
}
