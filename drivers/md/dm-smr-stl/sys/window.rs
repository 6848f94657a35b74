// SPDX-License-Identifier: GPL-2.0

//! Bounds how much has entered and has not yet left. Who waits, waits only for what came before.

use super::c;
use kernel::sync::atomic::{Atomic, Full, Relaxed};

/// Two running sums of costs, which wrap.
pub(crate) struct Window {
    size: u32,
    arrived: Atomic<u32>,
    left: Atomic<u32>,
}

impl Window {
    pub(crate) fn new(size: u32) -> Self {
        Self {
            size,
            arrived: Atomic::new(0),
            left: Atomic::new(0),
        }
    }

    /// Sleeps until what is left of the arrivals so far costs less than the window's size.
    pub(crate) fn wait(&self) {
        let before = self.arrived.load(Relaxed);
        loop {
            let left = self.left.load(Relaxed);
            // Later arrivals may have left already, which makes this negative.
            if i64::from(before.wrapping_sub(left) as i32) < self.size.into() {
                return;
            }
            // SAFETY: the counter is valid, and the caller may sleep.
            unsafe { c::stl_wait_change(self.left.as_ptr(), left) };
        }
    }

    /// It does not sleep. [`Window::leave`] must follow, with the same cost.
    pub(crate) fn enter(&self, cost: u32) {
        self.arrived.add(cost, Relaxed);
    }

    /// It may be called in an interrupt.
    pub(crate) fn leave(&self, cost: u32) {
        self.left.fetch_add(cost, Full);
        // SAFETY: the address is only hashed. The addition was a full barrier, as this needs.
        unsafe { c::stl_wake_up_var(self.left.as_ptr()) };
    }
}
