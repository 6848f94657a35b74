// SPDX-License-Identifier: GPL-2.0

//! The bios that device-mapper gives the target. Each is a value, so it ends exactly once.

use super::c;
use super::disk::{Device, SECTOR_SHIFT};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

/// What a bio asks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Read,
    Write,
    Flush,
    Discard,
    WriteZeroes,
    Other,
}

/// Who waits for a bio, as its flags tell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Direct I/O, a file system's metadata, or FUA.
    Direct,
    /// Writeback for an `fsync` or a `sync`.
    Sync,
    Writeback,
}

/// A bio that the target must end. Dropping it fails it.
///
/// # Invariants
///
/// The bio is one that device-mapper gave to `map`, has not ended, and is used by nobody else. Its
/// sector counts from the start of the target.
pub(crate) struct Bio(NonNull<c::bio>);

// SAFETY: a bio may be ended on any thread.
unsafe impl Send for Bio {}
// SAFETY: nothing is changed through a shared reference.
unsafe impl Sync for Bio {}

impl Bio {
    pub(super) fn as_ptr(&self) -> *mut c::bio {
        self.0.as_ptr()
    }

    fn into_raw(self) -> *mut c::bio {
        ManuallyDrop::new(self).as_ptr()
    }

    fn flags(&self) -> c::blk_opf_t {
        // SAFETY: the bio is valid by the invariant.
        unsafe { (*self.as_ptr()).bi_opf }
    }

    fn position(&self) -> c::bvec_iter {
        // SAFETY: the bio is valid by the invariant.
        unsafe { (*self.as_ptr()).bi_iter }
    }

    pub(crate) fn operation(&self) -> Operation {
        match self.flags() & c::STL_REQ_OP_MASK {
            // Device-mapper sends a flush on its own, ahead of any data that came with it.
            _ if self.flags() & c::STL_REQ_PREFLUSH != 0 => Operation::Flush,
            c::req_op_REQ_OP_READ => Operation::Read,
            c::req_op_REQ_OP_WRITE => Operation::Write,
            c::req_op_REQ_OP_DISCARD => Operation::Discard,
            c::req_op_REQ_OP_WRITE_ZEROES => Operation::WriteZeroes,
            _ => Operation::Other,
        }
    }

    pub(super) fn has_data(&self) -> bool {
        matches!(self.operation(), Operation::Read | Operation::Write)
    }

    pub(crate) fn is_fua(&self) -> bool {
        self.flags() & c::STL_REQ_FUA != 0
    }

    pub(crate) fn origin(&self) -> Origin {
        let flags = self.flags();
        let direct = flags & c::STL_REQ_UNTHROTTLED == c::STL_REQ_UNTHROTTLED;
        if direct || flags & c::STL_REQ_AWAITED != 0 {
            Origin::Direct
        } else if flags & c::STL_REQ_SYNC != 0 {
            Origin::Sync
        } else {
            Origin::Writeback
        }
    }

    pub(crate) fn sector(&self) -> u64 {
        self.position().bi_sector
    }

    pub(crate) fn sectors(&self) -> u64 {
        (self.position().bi_size >> SECTOR_SHIFT).into()
    }

    /// Shows `visit` each segment of at most `len` bytes from byte `skip` on, and how many came before.
    /// A segment lies in one page of the bio.
    fn each_segment(&self, skip: usize, len: usize, mut visit: impl FnMut(&mut c::bio_vec, usize)) {
        let (mut position, mut left) = (self.position(), len);
        if !self.has_data() || skip >= position.bi_size as usize {
            return;
        }
        // SAFETY: the bio has data, and more than `skip` bytes of it.
        unsafe { c::stl_bio_advance_iter(self.as_ptr(), &mut position, skip as u32) };
        while position.bi_size > 0 && left > 0 {
            // SAFETY: `position` is within the bio.
            let mut segment = unsafe { c::stl_bio_iter_iovec(self.as_ptr(), &position) };
            let part = left.min(segment.bv_len as usize);
            segment.bv_len = part as u32;
            visit(&mut segment, len.saturating_sub(left));
            // SAFETY: the bio has so many bytes left.
            unsafe { c::stl_bio_advance_iter(self.as_ptr(), &mut position, part as u32) };
            left = left.saturating_sub(part);
        }
    }

    /// Copies its data from byte `skip` on, as far as both it and `to` go.
    pub(crate) fn copy_to(&self, skip: usize, to: &mut [u8]) {
        self.each_segment(skip, to.len(), |segment, done| {
            // SAFETY: the segment lies in one page of the bio, and `to` has room for it after `done`.
            unsafe { c::stl_memcpy_from_bvec(to.as_mut_ptr().add(done).cast(), segment) };
        });
    }

    /// Gives a read its data from byte `skip` on, as far as both it and `from` go.
    pub(crate) fn fill(&mut self, skip: usize, from: &[u8]) {
        if self.operation() == Operation::Read {
            self.each_segment(skip, from.len(), |segment, done| {
                // SAFETY: the segment lies in one page of a read, which is there to be written, and
                // `from` has as much after `done`.
                unsafe { c::stl_memcpy_to_bvec(segment, from.as_ptr().add(done).cast()) };
            });
        }
    }

    /// Ends it with success.
    pub(crate) fn complete(self) {
        // SAFETY: the bio was ours, and is given up.
        unsafe { c::bio_endio(self.into_raw()) };
    }
}

impl Drop for Bio {
    fn drop(&mut self) {
        // SAFETY: the bio is ours, and is not used again.
        unsafe {
            (*self.as_ptr()).bi_status = c::STL_BLK_STS_IOERR;
            c::bio_endio(self.as_ptr());
        }
    }
}

/// Bios in order, linked through themselves.
///
/// # Invariants
///
/// Each bio on the list was a [`Bio`], and belongs to the list.
#[derive(Default)]
pub(crate) struct BioList(c::bio_list);

// SAFETY: it holds nothing but `Bio`s, which are `Send`.
unsafe impl Send for BioList {}

impl BioList {
    pub(crate) fn push(&mut self, bio: Bio) {
        // SAFETY: the list is valid, and the bio is ours, so it is on no other.
        unsafe { c::stl_bio_list_add(&mut self.0, bio.into_raw()) };
    }

    pub(crate) fn pop(&mut self) -> Option<Bio> {
        // SAFETY: the list is valid. What it gives up was a `Bio`, by the invariant.
        NonNull::new(unsafe { c::stl_bio_list_pop(&mut self.0) }).map(Bio)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.head.is_null()
    }
}

impl Drop for BioList {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// Proof that an [`Incoming`] was dealt with, and what to tell device-mapper.
#[must_use]
pub(crate) struct Mapped<'a>(pub(super) Outcome, PhantomData<&'a mut ()>);

pub(super) enum Outcome {
    Remapped,
    Taken,
    /// It is for the target's `receive`.
    Deferred(Bio),
}

/// A bio during the call to `map`, which is when it can be split and remapped. `T` is what `end_io`
/// gets back, if the bio was given one.
///
/// # Invariants
///
/// `map` has not returned. The bio's per-bio data has room for an `Option<T>`, and holds one.
pub(crate) struct Incoming<'a, T> {
    bio: Bio,
    call: PhantomData<&'a mut *mut T>,
}

impl<'a, T: Copy> Incoming<'a, T> {
    /// # Safety
    ///
    /// `bio` is the argument of a call to `map` that lasts for `'a`, of a target that starts at
    /// `begin` and whose `per_io_data_size` is [`Incoming::DATA_SIZE`].
    pub(super) unsafe fn new(bio: NonNull<c::bio>, begin: u64) -> Self {
        // SAFETY: by the caller's promise, the bio and its per-bio data are ours.
        unsafe {
            Self::token(bio.as_ptr()).write_unaligned(None);
            let position = &mut (*bio.as_ptr()).bi_iter;
            position.bi_sector = position.bi_sector.saturating_sub(begin);
        }
        Self {
            bio: Bio(bio),
            call: PhantomData,
        }
    }

    pub(super) const DATA_SIZE: usize = size_of::<Option<T>>();

    /// # Safety
    ///
    /// `bio` is one that device-mapper gave to such a target, and has not been freed.
    pub(super) unsafe fn token(bio: *mut c::bio) -> *mut Option<T> {
        // SAFETY: by the caller's promise.
        unsafe { c::dm_per_bio_data(bio, Self::DATA_SIZE) }.cast()
    }

    pub(crate) fn bio(&self) -> &Bio {
        &self.bio
    }

    /// Leaves all but the first sectors of a read or a write for device-mapper to offer again.
    fn keep_first(&mut self, sectors: u64) {
        if self.bio.has_data() && 0 < sectors && sectors < self.bio.sectors() {
            // SAFETY: `map` has not returned, and the bio is still aimed at the mapped device, which
            // `preresume` saw is not zoned. A read or a write is no duplicate, and none is atomic.
            unsafe { c::dm_accept_partial_bio(self.bio.as_ptr(), sectors as u32) };
        }
    }

    /// Sends its first sectors to a device.
    pub(crate) fn remap(mut self, to: &Device, sector: u64, sectors: u64, token: T) -> Mapped<'a> {
        self.keep_first(sectors);
        let bio = self.bio.into_raw();
        // SAFETY: the bio is ours until `map` returns, and the device is open.
        unsafe {
            Self::token(bio).write_unaligned(Some(token));
            c::stl_bio_set_dev(bio, to.bdev());
            (*bio).bi_iter.bi_sector = sector;
        }
        Mapped(Outcome::Remapped, PhantomData)
    }

    /// Answers the first sectors of a read with zeros.
    pub(crate) fn zero(self, sectors: u64) -> Mapped<'a> {
        self.take_first(sectors, |bio| {
            if bio.operation() == Operation::Read {
                // SAFETY: the bio is ours, and its pages are there to be written.
                unsafe { c::stl_zero_fill_bio(bio.as_ptr()) };
                bio.complete();
            }
        })
    }

    /// Hands its first sectors to `owner`.
    pub(crate) fn take_first(mut self, sectors: u64, owner: impl FnOnce(Bio)) -> Mapped<'a> {
        self.keep_first(sectors);
        self.take(owner)
    }

    /// Hands all of it to `owner`, to end it now or later.
    pub(crate) fn take(self, owner: impl FnOnce(Bio)) -> Mapped<'a> {
        owner(self.bio);
        Mapped(Outcome::Taken, PhantomData)
    }

    /// Has all of it given to the target's `receive`, once its submitter has no more to add.
    pub(crate) fn defer(self, token: Option<T>) -> Mapped<'a> {
        // SAFETY: the bio is ours, and has room for a token by the invariant.
        unsafe { Self::token(self.bio.as_ptr()).write_unaligned(token) };
        Mapped(Outcome::Deferred(self.bio), PhantomData)
    }
}
