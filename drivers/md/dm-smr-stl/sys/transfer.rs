// SPDX-License-Identifier: GPL-2.0

//! Has a chain of our own bios submitted, and waits for it as a future.

use super::c;
use super::executor::Executor;
use super::submitter::Submitter;
use core::cell::Cell;
use core::future::poll_fn;
use core::pin::pin;
use core::ptr::NonNull;
use core::task::Poll;
use kernel::{prelude::*, types::Opaque};

/// The bios of one operation.
///
/// # Invariants
///
/// They are allocated, have not been submitted, and belong to this. Each of `earlier` is chained to
/// the next, and the final one to `last`.
#[must_use]
pub(super) struct Chain {
    earlier: c::bio_list,
    last: NonNull<c::bio>,
}

// SAFETY: a bio is not tied to a thread.
unsafe impl Send for Chain {}

impl Chain {
    /// The bio is the volume's own, and many tasks may depend on it. So it is taken out of any
    /// control group, whose limits would hold them all back.
    ///
    /// # Safety
    ///
    /// `bio` is null, or is a new bio with a device, which the caller gives up.
    pub(super) unsafe fn new(bio: *mut c::bio) -> Result<Self> {
        let last = NonNull::new(bio).ok_or(ENOMEM)?;
        // SAFETY: by the caller's promise.
        unsafe { c::stl_bio_associate_root(bio) };
        let earlier = c::bio_list::default();
        Ok(Self { earlier, last })
    }

    pub(super) fn last(&self) -> *mut c::bio {
        self.last.as_ptr()
    }

    /// Adds a bio, which then ends only after these, and with any error of theirs.
    ///
    /// # Safety
    ///
    /// `next` has only the one bio.
    pub(super) unsafe fn extend(&mut self, next: Self) {
        // SAFETY: neither is submitted or on a list, by the invariant. The block layer frees a
        // chained bio.
        unsafe {
            c::bio_chain(self.last(), next.last());
            c::stl_bio_list_add(&mut self.earlier, self.last.as_ptr());
        }
        self.last = next.last;
    }

    /// Has the bios submitted, and `tasks` woken when all have ended.
    ///
    /// # Safety
    ///
    /// The future is polled at once, and the memory of the chain stays valid until it has ended or
    /// has been dropped.
    pub(super) async unsafe fn finish(
        mut self,
        submitter: &Submitter,
        executor: &Executor,
        tasks: u64,
    ) -> Result {
        let transfer = pin!(Transfer {
            submitter,
            executor,
            tasks,
            status: Cell::new(None),
            ended: Opaque::new(0),
        });
        let transfer = transfer.into_ref().get_ref();
        // SAFETY: the bios are ours until they are given up. `transfer` is pinned, and its `drop`
        // waits for `end_io`, which tells the submitter.
        unsafe {
            (*self.last()).bi_private = core::ptr::from_ref(transfer).cast_mut().cast();
            (*self.last()).bi_end_io = Some(end_io);
            c::stl_bio_list_add(&mut self.earlier, self.last.as_ptr());
            submitter.submit(self.earlier);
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
    submitter: &'a Submitter,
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
/// `bio` was submitted by [`Chain::finish`], and has ended.
unsafe extern "C" fn end_io(bio: *mut c::bio) {
    // SAFETY: the bio is ours again, and is not used after it is put.
    let (transfer, status) = unsafe {
        let fields = ((*bio).bi_private.cast::<Transfer<'_>>(), (*bio).bi_status);
        c::bio_put(bio);
        fields
    };
    // SAFETY: the transfer lives until its status is seen under the lock, which is taken below.
    let (executor, tasks) = unsafe {
        (*transfer).submitter.chain_ended();
        ((*transfer).executor, (*transfer).tasks)
    };
    // SAFETY: as above; the closure runs under that lock.
    executor.wake_after(tasks, || unsafe {
        (*transfer).status.set(Some(status));
        c::stl_store_and_wake((*transfer).ended.get(), 1);
    });
}
