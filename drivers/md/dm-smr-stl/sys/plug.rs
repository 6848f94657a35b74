// SPDX-License-Identifier: GPL-2.0

//! Holds bios back while their submitter has a block plug, which is its word that more will follow.
//!
//! An ordinary disk gets short writes merged in that time. A stream's first write would otherwise be
//! on its way before the second has come, and a slow submitter's writes would never be joined.

use super::bio::{Bio, BioList};
use super::c;
use super::dm::Target;
use kernel::ffi::c_int;
use kernel::sync::rcu;

/// Once so many sectors are held they are let go, so that the disk has work while a long batch is submitted.
const MAX_HELD: u64 = 512;

/// All zeros are a new one. While it is on a plug it has a bio, which keeps the table, and so the
/// module, from going away.
#[repr(C)]
struct Held {
    callback: c::blk_plug_cb,
    bios: BioList,
    sectors: u64,
}

impl Held {
    fn release(&mut self, target: &impl Target) {
        self.sectors = 0;
        while let Some(bio) = self.bios.pop() {
            target.receive(bio);
        }
    }
}

/// Gives a bio to `target`, now or when this thread's plug is pulled.
///
/// # Safety
///
/// `target` stays where it is until the bio has ended and [`wait_for_callbacks`] has returned.
pub(super) unsafe fn hold<T: Target>(target: &T, bio: Bio) {
    let data = core::ptr::from_ref(target).cast_mut().cast();
    // SAFETY: it has no preconditions. It gives this thread's own `Held` for `target`, zeroed if new.
    let held = unsafe { c::blk_check_plugged(Some(unplug::<T>), data, size_of::<Held>() as c_int) };
    // SAFETY: only this thread uses it: here, and in `unplug` when it sleeps, which nothing here does.
    let Some(held) = (unsafe { held.cast::<Held>().as_mut() }) else {
        return target.receive(bio);
    };
    if held.sectors >= MAX_HELD {
        held.release(target);
    }
    held.sectors = held.sectors.saturating_add(bio.sectors());
    held.bios.push(bio);
}

/// # Safety
///
/// `callback` is the start of a [`Held`] that [`hold`] made for a `T`, and is off its plug.
unsafe extern "C" fn unplug<T: Target>(callback: *mut c::blk_plug_cb, _from_schedule: bool) {
    // The last bio may end, and its table be removed, before `receive` has returned.
    let _guard = rcu::read_lock();
    // SAFETY: by the caller's promise, it is ours to use and to free. It has a bio, so the target
    // lives until the guard is dropped, by the promise made to `hold`.
    unsafe {
        let held = &mut *callback.cast::<Held>();
        held.release(&*held.callback.data.cast::<T>());
        c::kfree(callback.cast());
    }
}

/// Returns once no plug is still giving a target bios that have all ended.
pub(super) fn wait_for_callbacks() {
    // SAFETY: it has no preconditions, but that the caller may sleep.
    unsafe { c::synchronize_rcu_expedited() };
}
