// SPDX-License-Identifier: GPL-2.0

//! A thread for each device, which submits the target's own bios.
//!
//! `submit_bio()` sleeps while a device has no free request, is spinning up or has its queue frozen.
//! In a task of the executor, that would hold up all others, also those of the other device.
//!
//! The thread is also what stops the volume for a system suspend. A rotating zoned disk has its
//! writes issued by a freezable thread of the block layer. A write that comes after that one has
//! frozen stays queued, and the disk's suspend waits for it for ever. So once kernel threads are
//! being frozen, this one submits no more, and it freezes only when all that it has submitted has
//! ended. Should a write have slipped past, the freezer times out, and the suspend is given up.
//! Being frozen, it also writes nothing after the image of a hibernation has been taken.

use super::c;
use super::lock::IrqLock;
use super::memory::{in_place, NoIo};
use core::ptr::NonNull;
use kernel::error::from_err_ptr;
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};

/// How often the thread looks whether its bios have ended, while it is to freeze.
const DRAIN_POLL_MS: u32 = 2;

/// Whole chains of bios, each with its last bio at its end.
///
/// # Invariants
///
/// The bios are ready to be submitted, and belong to the list.
#[derive(Default)]
struct Chains(c::bio_list);

// SAFETY: a bio is not tied to a thread.
unsafe impl Send for Chains {}

/// What the thread shares with its [`Submitter`].
#[pin_data]
struct Shared {
    #[pin]
    waiting: IrqLock<Chains>,
    /// Not zero while `waiting` has any. It is written under that lock.
    has_work: Atomic<u32>,
    /// Chains that have been submitted, and have not ended.
    in_flight: Atomic<u32>,
}

impl Shared {
    /// Submits the first chain, if there is one. Its bios stay together, since only the end of the
    /// last is ever heard of.
    fn submit_chain(&self) {
        loop {
            let (bio, next) = self.waiting.with(|Chains(list)| {
                // SAFETY: the list is valid, and is locked.
                let bio = unsafe { c::stl_bio_list_pop(list) };
                self.has_work.store((!list.head.is_null()).into(), Relaxed);
                (bio, list.head)
            });
            if bio.is_null() {
                return;
            }
            // SAFETY: the bio was on the list, so it is ours and is ready. A chained bio has its
            // successor as its private data.
            let last = unsafe { (*bio).bi_private != next.cast() };
            self.in_flight.add(last.into(), Relaxed);
            // SAFETY: as above.
            unsafe { c::submit_bio(bio) };
            if last {
                return;
            }
        }
    }

    /// # Safety
    ///
    /// This is a new kernel thread, and `shared` is a `Shared` that lives until it is stopped.
    unsafe extern "C" fn run(shared: *mut c_void) -> c_int {
        // SAFETY: by the caller's promise.
        let this = unsafe { &*shared.cast::<Self>() };
        let _scope = NoIo::enter();
        // SAFETY: these need only a kernel thread that holds no lock, and a valid `has_work`.
        unsafe {
            c::stl_set_freezable();
            while !c::kthread_should_stop() {
                if !c::stl_freezing() {
                    this.submit_chain();
                    c::stl_kthread_idle(this.has_work.as_ptr());
                } else if this.in_flight.load(Acquire) > 0 {
                    c::stl_msleep(DRAIN_POLL_MS);
                } else {
                    c::stl_try_to_freeze();
                }
            }
        }
        0
    }
}

/// It must outlive the chains that it is given.
///
/// # Invariants
///
/// `thread` runs [`Shared::run`] on `shared`, and has not been stopped.
pub(super) struct Submitter {
    thread: NonNull<c::task_struct>,
    shared: Pin<KBox<Shared>>,
}

// SAFETY: any thread may wake or stop a kernel thread.
unsafe impl Send for Submitter {}
// SAFETY: what a shared reference can change is atomic, or under a lock.
unsafe impl Sync for Submitter {}

impl Submitter {
    pub(super) fn new(name: &CStr) -> Result<Self> {
        let shared = try_pin_init!(Shared {
            waiting <- IrqLock::new(in_place(|| Ok::<_, Error>(Chains::default()))),
            has_work: Atomic::new(0),
            in_flight: Atomic::new(0),
        });
        let shared = KBox::pin_init(shared, GFP_KERNEL)?;
        let data = core::ptr::from_ref::<Shared>(&shared).cast_mut().cast();
        // SAFETY: `shared` is pinned, and `drop` stops the thread before it is freed. The name is a
        // C string, and is copied.
        let thread = unsafe { c::stl_kthread_run(Some(Shared::run), data, name.as_char_ptr()) };
        let thread = NonNull::new(from_err_ptr(thread)?).ok_or(ENOMEM)?;
        Ok(Self { thread, shared })
    }

    /// Has a chain submitted, after those that came before it.
    ///
    /// # Safety
    ///
    /// The bios are ready to be submitted, and are given up. Each but the last is chained to the
    /// next, and the last calls [`Submitter::chain_ended`] when it ends. Its private data is
    /// neither null nor a bio.
    pub(super) unsafe fn submit(&self, mut chain: c::bio_list) {
        self.shared.waiting.with(|Chains(list)| {
            // SAFETY: both lists are valid, and the bios are ours to give.
            unsafe { c::stl_bio_list_merge(list, &mut chain) };
            self.shared.has_work.store(1, Relaxed);
        });
        // SAFETY: the thread lives, by the invariant.
        unsafe { c::wake_up_process(self.thread.as_ptr()) };
    }

    /// It may be called in an interrupt.
    pub(super) fn chain_ended(&self) {
        self.shared.in_flight.fetch_sub(1, Release);
    }
}

impl Drop for Submitter {
    fn drop(&mut self) {
        // SAFETY: the thread lives until it is stopped, which happens only here.
        unsafe { c::kthread_stop(self.thread.as_ptr()) };
    }
}
