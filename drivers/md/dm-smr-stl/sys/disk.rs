// SPDX-License-Identifier: GPL-2.0

//! The disk under the target, and the I/O that the target itself sends to it.
//!
//! The futures here borrow the memory that the disk reads or writes. Dropping one waits for the
//! disk.

use super::bio::Bio;
use super::c;
use super::exclusive::{Exclusive, Subject};
use super::executor::Executor;
use super::memory::Pages;
use super::submitter::Submitter;
use super::table::Table;
use super::text::c_str;
use super::transfer::Chain;
use core::ops::Range;
use core::ptr::{self, NonNull};
use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint, c_void};
use kernel::{page::PAGE_SIZE, prelude::*, types::Opaque};

pub(super) const SECTOR_SHIFT: u32 = 9;

/// Bios kept for when memory is short. One thread allocates at a time, and it holds no more than
/// one chain that it has not given to the submitter.
const RESERVED_BIOS: u32 = 16;
/// The most bytes of one read or write, whose chain thus takes about half of the reserve.
pub(crate) const MAX_TRANSFER: usize = 8 * c::BIO_MAX_VECS as usize * PAGE_SIZE;
const _: () = assert!(MAX_TRANSFER / PAGE_SIZE < ((RESERVED_BIOS - 1) * c::BIO_MAX_VECS) as usize);

/// What the block layer knows of a disk, in sectors unless said otherwise.
pub(crate) struct Limits {
    pub(crate) size: u64,
    /// Zero if the disk is not zoned.
    pub(crate) zone_size: u64,
    pub(crate) logical_block_bytes: u32,
    pub(crate) zone_write_bytes: u32,
    pub(crate) max_open_zones: u32,
    pub(crate) max_active_zones: u32,
    pub(crate) rotates: bool,
}

/// One line of a zone report.
pub(crate) struct Zone {
    pub(crate) condition: Condition,
    pub(crate) capacity: u64,
}

pub(crate) enum Condition {
    Conventional,
    Empty,
    /// With so many sectors before the write pointer.
    Active(u64),
    Full,
    ReadOnly,
    Offline,
}

/// Whom the end of an operation wakes.
#[derive(Clone, Copy)]
pub(crate) struct Waiter<'a> {
    pub(crate) executor: &'a Executor,
    pub(crate) tasks: u64,
}

/// The memory of a read or a write.
#[derive(Clone, Copy)]
enum Memory {
    Vmalloc(*mut u8),
    Zeros,
}

/// # Invariants
///
/// `set` is zeroed or initialised.
#[pin_data(PinnedDrop)]
struct BioSet {
    #[pin]
    set: Opaque<c::bio_set>,
}

impl BioSet {
    fn new() -> Result<Pin<KBox<Self>>> {
        let this = KBox::pin_init(
            pin_init!(Self {
                set: Opaque::zeroed()
            }),
            GFP_KERNEL,
        )?;
        let flags = c::BIOSET_NEED_BVECS as c_int;
        // SAFETY: the set is zeroed and pinned.
        to_result(unsafe { c::bioset_init(this.set.get(), RESERVED_BIOS, 0, flags) })?;
        Ok(this)
    }
}

#[pinned_drop]
impl PinnedDrop for BioSet {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: it takes a set that is zeroed, initialised, or exited by a failed `bioset_init()`.
        unsafe { c::bioset_exit(self.set.get()) };
    }
}

/// A device of a table.
///
/// # Invariants
///
/// `dev` came from `dm_get_device()` for `table`, and has not been put.
pub(crate) struct Device {
    table: Table,
    dev: NonNull<c::dm_dev>,
}

impl Device {
    /// Opens a path or `major:minor`, in the table's mode.
    pub(crate) fn open(table: Table, path: &CStr) -> Result<Self> {
        let mut dev = ptr::null_mut();
        // SAFETY: the target is valid by `Table`'s invariant, and the path is a C string.
        to_result(unsafe {
            c::dm_get_device(table.as_ptr(), path.as_char_ptr(), table.mode(), &mut dev)
        })?;
        let dev = NonNull::new(dev).ok_or(ENODEV)?;
        Ok(Self { table, dev })
    }

    pub(super) fn as_ptr(&self) -> *mut c::dm_dev {
        self.dev.as_ptr()
    }

    pub(super) fn bdev(&self) -> *mut c::block_device {
        // SAFETY: `dev` is valid by the invariant, and this field does not change.
        unsafe { (*self.as_ptr()).bdev }
    }

    /// Its `major:minor`.
    pub(crate) fn name(&self) -> &str {
        // SAFETY: `dev` is valid by the invariant, and its name is a C string that does not change.
        let name = unsafe { c_str((&raw const (*self.as_ptr()).name).cast()) };
        name.to_str().unwrap_or_default()
    }

    /// Whether it has been pulled, or has lost its size. The device itself is not asked.
    pub(crate) fn is_gone(&self) -> bool {
        // SAFETY: the block device is open.
        unsafe { c::stl_bdev_is_gone(self.bdev()) }
    }

    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: the block device is open.
        unsafe { c::stl_bdev_read_only(self.bdev()) }
    }

    pub(crate) fn limits(&self) -> Limits {
        // SAFETY: the block device is open, and its queue with it.
        unsafe {
            let limits = c::stl_bdev_limits(self.bdev());
            Limits {
                size: c::stl_bdev_nr_sectors(self.bdev()),
                zone_size: c::stl_bdev_zone_sectors(self.bdev()),
                logical_block_bytes: (*limits).logical_block_size,
                zone_write_bytes: (*limits).zone_write_granularity,
                max_open_zones: (*limits).max_open_zones,
                max_active_zones: (*limits).max_active_zones,
                rotates: c::stl_bdev_rotates(self.bdev()),
            }
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: by the invariant. This is dropped with the target, while its table lives.
        unsafe { c::dm_put_device(self.table.as_ptr(), self.as_ptr()) };
    }
}

/// A device that no other volume uses, with the means to do I/O to it.
pub(crate) struct Disk {
    submitter: Submitter,
    bios: Pin<KBox<BioSet>>,
    _exclusive: Exclusive,
    device: Device,
    one_request_at_a_time: bool,
}

// SAFETY: an open block device and a bio set are not tied to a thread.
unsafe impl Send for Disk {}
// SAFETY: the block layer does its own locking for all that `&Disk` can do.
unsafe impl Sync for Disk {}

impl Disk {
    /// Fails with `EBUSY` if another volume, or another line of this table, has the device.
    pub(crate) fn new(device: Device) -> Result<Self> {
        // SAFETY: the block device is open, and its number does not change.
        let number = unsafe { (*device.bdev()).bd_dev };
        Ok(Self {
            _exclusive: Exclusive::new(Subject::Device(number), device.table)?,
            bios: BioSet::new()?,
            submitter: Submitter::new(device.table.device_name())?,
            device,
            one_request_at_a_time: false,
        })
    }

    /// Has each write take only as much as makes one request. The parts of a longer one would reach
    /// a disk without zones in any order.
    pub(crate) fn shorten_writes(&mut self) {
        self.one_request_at_a_time = true;
    }

    pub(crate) fn device(&self) -> &Device {
        &self.device
    }

    fn alloc(&self, opf: c::blk_opf_t, sector: u64, vectors: usize) -> Result<Chain> {
        let vectors = vectors.min(c::BIO_MAX_VECS as usize) as u16;
        let (bdev, set) = (self.device.bdev(), self.bios.set.get());
        // SAFETY: the device is open and the set is initialised. The new bio is ours.
        unsafe {
            let opf = opf | c::STL_REQ_UNTHROTTLED;
            let bio = Chain::new(c::bio_alloc_bioset(
                bdev,
                vectors,
                opf,
                c::STL_GFP_NOIO,
                set,
            ))?;
            (*bio.last()).bi_iter.bi_sector = sector;
            Ok(bio)
        }
    }

    /// Builds as many bios as `len` bytes take. A write that is to be shortened gets only the first.
    ///
    /// # Safety
    ///
    /// `memory` is valid for `len` bytes, for `op`, until the last bio has ended.
    unsafe fn build(
        &self,
        op: c::req_op,
        sector: u64,
        memory: Memory,
        len: usize,
    ) -> Result<Chain> {
        if len > MAX_TRANSFER {
            return Err(EINVAL);
        }
        let vectors = |done: usize| (len.saturating_sub(done) / PAGE_SIZE).saturating_add(2);
        let mut bio = self.alloc(op, sector, vectors(0))?;
        let mut done = 0;
        while done < len {
            let part = len.saturating_sub(done).min(PAGE_SIZE) as c_uint;
            // SAFETY: the bio is ours, and `done + part` is within the caller's memory.
            let added = unsafe {
                match memory {
                    Memory::Vmalloc(start) => {
                        c::bio_add_vmalloc_chunk(bio.last(), start.add(done).cast(), part)
                    }
                    Memory::Zeros => {
                        c::bio_add_page(bio.last(), c::stl_zero_page(), part, 0).unsigned_abs()
                    }
                }
            };
            done = done.saturating_add(added as usize);
            if added == 0 {
                if self.one_request_at_a_time && op == c::req_op_REQ_OP_WRITE {
                    break;
                }
                let sector = sector.saturating_add((done >> SECTOR_SHIFT) as u64);
                match self.alloc(op, sector, vectors(done)) {
                    // SAFETY: it has just been allocated.
                    Ok(next) => unsafe { bio.extend(next) },
                    // An allocation that may sleep does not fail. If it did, the chain must end.
                    Err(_) => {
                        // SAFETY: the bio is ours.
                        unsafe { (*bio.last()).bi_status = c::STL_BLK_STS_IOERR };
                        break;
                    }
                }
            }
        }
        Ok(bio)
    }

    /// Reads into a range of `pages`, in bytes.
    pub(crate) async fn read(
        &self,
        waiter: Waiter<'_>,
        sector: u64,
        pages: &mut Pages,
        range: Range<usize>,
    ) -> Result {
        let bytes = pages.get_mut(range).ok_or(EINVAL)?;
        // SAFETY: `bytes` is from `vmalloc()`, and is borrowed for as long as this future lives.
        unsafe {
            let (memory, len) = (bytes.as_mut_ptr(), bytes.len());
            let bio = self.build(c::req_op_REQ_OP_READ, sector, Memory::Vmalloc(memory), len)?;
            bio.finish(&self.submitter, waiter.executor, waiter.tasks)
        }
        .await?;
        let len = c_int::try_from(bytes.len())?;
        // SAFETY: the range is from `vmalloc()`.
        unsafe { c::stl_invalidate_kernel_vmap_range(bytes.as_mut_ptr().cast(), len) };
        Ok(())
    }

    /// Ends a write of so many sectors, and returns how many of them it took.
    ///
    /// # Safety
    ///
    /// As for [`Chain::finish`].
    async unsafe fn finish_write(&self, waiter: Waiter<'_>, bio: Chain, len: u64) -> Result<u64> {
        let taken = if self.one_request_at_a_time {
            // SAFETY: the bio is ours, has its device, and is not submitted.
            unsafe { c::stl_bio_trim_to_request(bio.last()) }.into()
        } else {
            len
        };
        // SAFETY: by the caller's promise.
        unsafe { bio.finish(&self.submitter, waiter.executor, waiter.tasks) }.await?;
        Ok(taken)
    }

    /// Writes a range of `pages`, in bytes. Like the other writes, it returns the sectors written,
    /// which are all of them but after [`Disk::shorten_writes`].
    pub(crate) async fn write(
        &self,
        waiter: Waiter<'_>,
        sector: u64,
        pages: &Pages,
        range: Range<usize>,
    ) -> Result<u64> {
        let bytes = pages.get(range).ok_or(EINVAL)?;
        // SAFETY: `bytes` is from `vmalloc()`, is only read, and is borrowed for as long as this
        // future lives.
        unsafe {
            let memory = Memory::Vmalloc(bytes.as_ptr().cast_mut());
            let bio = self.build(c::req_op_REQ_OP_WRITE, sector, memory, bytes.len())?;
            self.finish_write(waiter, bio, (bytes.len() >> SECTOR_SHIFT) as u64)
        }
        .await
    }

    /// Writes so many bytes of zeros, as data.
    pub(crate) async fn write_zeros(
        &self,
        waiter: Waiter<'_>,
        sector: u64,
        len: usize,
    ) -> Result<u64> {
        // SAFETY: the zero page lives for ever, and is only read.
        unsafe {
            let bio = self.build(c::req_op_REQ_OP_WRITE, sector, Memory::Zeros, len)?;
            self.finish_write(waiter, bio, (len >> SECTOR_SHIFT) as u64)
        }
        .await
    }

    /// Writes a range of a host write's sectors, without copying them, and without its FUA.
    pub(crate) async fn write_bio(
        &self,
        waiter: Waiter<'_>,
        sector: u64,
        source: &Bio,
        range: Range<u64>,
    ) -> Result<u64> {
        if range.is_empty() || range.end > source.sectors() || !source.has_data() {
            return Err(EINVAL);
        }
        let len = range.end.saturating_sub(range.start);
        // SAFETY: the clone is ours, and is trimmed within its size. It shares the pages and the
        // vectors of `source`, which is borrowed, and so cannot end, while this future lives.
        unsafe {
            let (bdev, set) = (self.device.bdev(), self.bios.set.get());
            let bio = Chain::new(c::bio_alloc_clone(
                bdev,
                source.as_ptr(),
                c::STL_GFP_NOIO,
                set,
            ))?;
            c::bio_trim(bio.last(), range.start, len);
            (*bio.last()).bi_iter.bi_sector = sector;
            (*bio.last()).bi_opf &= c::STL_REQ_URGENT;
            (*bio.last()).bi_opf |= c::req_op_REQ_OP_WRITE | c::STL_REQ_UNTHROTTLED;
            self.finish_write(waiter, bio, len)
        }
        .await
    }

    async fn command(&self, waiter: Waiter<'_>, opf: c::blk_opf_t, sector: u64) -> Result {
        let bio = self.alloc(opf, sector, 0)?;
        // SAFETY: the bio has no memory.
        unsafe { bio.finish(&self.submitter, waiter.executor, waiter.tasks) }.await
    }

    pub(crate) async fn flush(&self, waiter: Waiter<'_>) -> Result {
        let opf = c::req_op_REQ_OP_WRITE | c::STL_REQ_PREFLUSH;
        self.command(waiter, opf, 0).await
    }

    pub(crate) async fn reset_zone(&self, waiter: Waiter<'_>, start: u64) -> Result {
        self.command(waiter, c::req_op_REQ_OP_ZONE_RESET, start)
            .await
    }

    pub(crate) async fn finish_zone(&self, waiter: Waiter<'_>, start: u64) -> Result {
        self.command(waiter, c::req_op_REQ_OP_ZONE_FINISH, start)
            .await
    }

    /// Asks the drive about up to `count` zones from `sector` on, and sleeps until it answers.
    /// Returns how many it reported.
    pub(crate) fn report_zones(
        &self,
        sector: u64,
        count: u32,
        mut visit: &mut dyn FnMut(Zone),
    ) -> Result<u32> {
        let data = ptr::from_mut(&mut visit).cast();
        // SAFETY: the device is open, and `data` is what `reported` expects, for the whole call.
        let reported = unsafe {
            c::blkdev_report_zones(self.device.bdev(), sector, count, Some(reported), data)
        };
        to_result(reported).map(|()| reported.unsigned_abs())
    }
}

/// # Safety
///
/// `zone` is valid, and `data` points to a `&mut dyn FnMut(Zone)`.
unsafe extern "C" fn reported(zone: *mut c::blk_zone, _index: c_uint, data: *mut c_void) -> c_int {
    // SAFETY: by the caller's promise.
    let (zone, visit) = unsafe { (&*zone, &mut *data.cast::<&mut dyn FnMut(Zone)>()) };
    let conventional = u32::from(zone.type_) == c::blk_zone_type_BLK_ZONE_TYPE_CONVENTIONAL;
    let condition = match u32::from(zone.cond) {
        _ if conventional => Condition::Conventional,
        c::blk_zone_cond_BLK_ZONE_COND_EMPTY => Condition::Empty,
        c::blk_zone_cond_BLK_ZONE_COND_IMP_OPEN
        | c::blk_zone_cond_BLK_ZONE_COND_EXP_OPEN
        | c::blk_zone_cond_BLK_ZONE_COND_CLOSED => {
            Condition::Active(zone.wp.saturating_sub(zone.start))
        }
        c::blk_zone_cond_BLK_ZONE_COND_FULL => Condition::Full,
        c::blk_zone_cond_BLK_ZONE_COND_READONLY => Condition::ReadOnly,
        _ => Condition::Offline,
    };
    visit(Zone {
        condition,
        capacity: zone.capacity,
    });
    0
}
