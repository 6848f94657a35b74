// SPDX-License-Identifier: GPL-2.0

//! The appends to homes that are in flight, and the streams that wait to begin one.

use crate::stl::base::{HomeId, Memory, NoMemory, Sectors, Set};
use crate::stl::plan::Plan;
use crate::stl::platform::{Task, Wake};

pub(crate) struct Appends<M: Memory> {
    /// The homes with an append in flight. Each has one at most.
    homes: Set<M, HomeId>,
    /// How many of those appends open a front.
    opening: u32,
    /// The longest reach of the streams that wait for the cleaner to close a front.
    wanted: Sectors,
}

impl<M: Memory> Appends<M> {
    pub(crate) fn new(memory: &M, plan: &Plan) -> Result<Self, NoMemory> {
        Ok(Self {
            homes: Set::new(memory, plan.homes as usize)?,
            opening: 0,
            wanted: Sectors::ZERO,
        })
    }

    pub(crate) fn is_appending(&self, home: HomeId) -> bool {
        self.homes.contains(home)
    }

    /// How many fronts are being written for the first time, and so are not yet in the zone map.
    pub(crate) fn opening(&self) -> u32 {
        self.opening
    }

    pub(crate) fn begin(&mut self, home: HomeId, opens_front: bool) {
        self.homes.insert(home);
        self.opening = self.opening.saturating_add(opens_front.into());
    }

    pub(crate) fn end(&mut self, home: HomeId, opens_front: bool, wake: &mut impl Wake) {
        self.homes.remove(home);
        self.opening = self.opening.saturating_sub(opens_front.into());
        wake.wake_waiting();
    }

    /// Asks the cleaner to close a front, for a stream that can pay for copying `reach` sectors.
    pub(crate) fn want_front(&mut self, reach: Sectors, wake: &mut impl Wake) {
        self.wanted = self.wanted.max(reach);
        wake.wake(Task::CLEANER);
    }

    pub(crate) fn is_front_wanted(&self) -> bool {
        !self.wanted.is_zero()
    }

    /// The longest reach that has been offered since the last call.
    pub(crate) fn take_wanted(&mut self) -> Sectors {
        core::mem::take(&mut self.wanted)
    }
}
