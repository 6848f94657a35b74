// SPDX-License-Identifier: GPL-2.0

//! Submits a chain of our own bios, and waits for it as a future.

use super::c;
use super::executor::Executor;
use core::cell::Cell;
use core::future::poll_fn;
use core::pin::pin;
use core::ptr::NonNull;
use core::task::Poll;
use kernel::{prelude::*, types::Opaque};

/// The last bio of a chain whose earlier ones are submitted already.
///
/// # Invariants
///
/// The bio is allocated, has not been submitted, and belongs to this.
#[must_use]
pub(super) struct Last(NonNull<c::bio>);

// SAFETY: a bio is not tied to a thread.
unsafe impl Send for Last {}

impl Last {
    /// # Safety
    ///
    /// `bio` is null, or is a new bio that the caller gives up.
    pub(super) unsafe fn new(bio: *mut c::bio) -> Result<Self> {
        NonNull::new(bio).map(Self).ok_or(ENOMEM)
    }

    pub(super) fn as_ptr(&self) -> *mut c::bio {
        self.0.as_ptr()
    }

    /// Submits this bio, and has `next` end only after it, and with its error if it has one.
    ///
    /// # Safety
    ///
    /// The memory of this bio stays valid until `next` has ended.
    pub(super) unsafe fn chain(self, next: Self) -> Self {
        // SAFETY: neither is submitted yet, by the invariant. The block layer frees a chained bio.
        unsafe {
            c::bio_chain(self.as_ptr(), next.as_ptr());
            c::submit_bio(self.as_ptr());
        }
        next
    }

    /// Submits the bio, and has `tasks` woken when the whole chain has ended.
    ///
    /// # Safety
    ///
    /// The future is polled at once, and the memory of the chain stays valid until it has ended or
    /// has been dropped.
    pub(super) async unsafe fn finish(self, executor: &Executor, tasks: u64) -> Result {
        let transfer = pin!(Transfer {
            executor,
            tasks,
            status: Cell::new(None),
            ended: Opaque::new(0),
        });
        let transfer = transfer.into_ref().get_ref();
        // SAFETY: the bio is ours until it is submitted. `transfer` is pinned, and its `drop` waits
        // for `end_io`.
        unsafe {
            (*self.as_ptr()).bi_private = core::ptr::from_ref(transfer).cast_mut().cast();
            (*self.as_ptr()).bi_end_io = Some(end_io);
            c::submit_bio(self.as_ptr());
        }
        poll_fn(|_| match transfer.status() {
            None => Poll::Pending,
            Some(0) => Poll::Ready(Ok(())),
            Some(_) => Poll::Ready(Err(EIO)),
        })
        .await
    }
}

/// A chain in flight.
///
/// # Invariants
///
/// `status` and `ended` are written once, under the executor's lock, and `status` is read under it.
struct Transfer<'a> {
    executor: &'a Executor,
    tasks: u64,
    status: Cell<Option<c::blk_status_t>>,
    ended: Opaque<u32>,
}

// SAFETY: what changes is under the executor's lock, by the invariant.
unsafe impl Sync for Transfer<'_> {}

impl Transfer<'_> {
    fn status(&self) -> Option<c::blk_status_t> {
        self.executor.synchronised(|| self.status.get())
    }
}

impl Drop for Transfer<'_> {
    /// The module never drops a future that has I/O in flight. If it did, this would wait.
    fn drop(&mut self) {
        while self.status().is_none() {
            // SAFETY: `ended` is valid. Futures are dropped where they are polled, which may sleep.
            unsafe { c::stl_wait_change(self.ended.get(), 0) };
        }
    }
}

/// # Safety
///
/// `bio` was submitted by [`Last::finish`], and has ended.
unsafe extern "C" fn end_io(bio: *mut c::bio) {
    // SAFETY: the bio is ours again, and is not used after it is put.
    let (transfer, status) = unsafe {
        let fields = ((*bio).bi_private.cast::<Transfer<'_>>(), (*bio).bi_status);
        c::bio_put(bio);
        fields
    };
    // SAFETY: the transfer lives until its status is seen under the lock, which is taken below.
    let (executor, tasks) = unsafe { ((*transfer).executor, (*transfer).tasks) };
    // SAFETY: as above; the closure runs under that lock.
    executor.wake_after(tasks, || unsafe {
        (*transfer).status.set(Some(status));
        c::stl_store_and_wake((*transfer).ended.get(), 1);
    });
}
