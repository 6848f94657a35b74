// SPDX-License-Identifier: GPL-2.0

//! A device-mapper target that makes an ordinary disk of a zoned one.

use super::bio::{Bio, Incoming, Mapped, Outcome};
use super::c;
use super::disk::Device;
use super::exclusive;
use super::plug;
use super::table::{Level, Table};
use super::text::{c_str, Text};
use core::marker::PhantomData;
use core::ptr::NonNull;
use kernel::error::to_result;
use kernel::ffi::{c_char, c_int, c_uint, c_void};
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::{page::PAGE_SIZE, prelude::*, types::Opaque};

/// The longest discard or write-zeroes: the largest power of two that a bio's size can hold.
const MAX_RANGE_SECTORS: u32 = 1 << 22;

static REGISTERED: Atomic<bool> = Atomic::new(false);

/// The words of a table line or a message.
#[derive(Clone, Copy)]
pub(crate) struct Words<'a>(&'a [*mut c_char]);

impl<'a> Words<'a> {
    /// # Safety
    ///
    /// Unless `count` is zero, `words` points to so many C strings, which live for `'a`.
    unsafe fn new(count: c_uint, words: *mut *mut c_char) -> Self {
        match count {
            0 => Self(&[]),
            // SAFETY: by the caller's promise.
            _ => Self(unsafe { core::slice::from_raw_parts(words, count as usize) }),
        }
    }

    pub(crate) fn iter(self) -> impl ExactSizeIterator<Item = &'a CStr> {
        // SAFETY: by the promise made to `new`.
        let word = |&word: &*mut c_char| unsafe { c_str(word) };
        self.0.iter().map(word)
    }
}

/// Why a table line is refused. Device-mapper logs the summary after the target's own message.
pub(crate) struct Refusal {
    pub(crate) error: Error,
    pub(crate) summary: &'static CStr,
}

/// Which line `dmsetup` asks for.
pub(crate) enum Report {
    Status,
    Table,
    /// For the integrity measurement architecture.
    Measurement,
}

/// One line of a table. Device-mapper never runs two of the suspend and resume methods at once.
pub(crate) trait Target: Sized + Send + Sync {
    const NAME: &'static CStr;
    const VERSION: [u32; 3];
    /// What a bio may carry to [`Target::end_io`].
    type Token: Copy + Send;
    /// A message, apart from its words: the answer overwrites those.
    type Message: 'static;

    /// Another table of the same device may be running meanwhile.
    fn new(table: Table, words: Words<'_>) -> Result<Self, Refusal>;
    fn disk(&self) -> &Device;
    /// One that is not zoned, if the target has that too.
    fn second_device(&self) -> Option<&Device>;
    /// It must not wait for I/O that it submits or remaps, which starts only after it returns.
    fn map<'a>(&self, bio: Incoming<'a, Self::Token>) -> Mapped<'a>;
    /// Takes a bio that `map` deferred. It must not sleep: it may be called by the scheduler.
    fn receive(&self, bio: Bio);
    /// It may run in an interrupt.
    fn end_io(&self, token: Self::Token, disk_failed: bool);
    /// A suspend has begun (`true`), or has been given up (`false`). Bios still come.
    fn suspending(&self, suspending: bool);
    /// No bio is in flight, and none comes before the next resume.
    fn suspended(&self);
    /// If another target of the table fails this, [`Target::resume`] does not follow.
    fn prepare_resume(&self) -> Result;
    fn resume(&self);
    fn report(&self, report: Report, out: &mut Text<'_>) -> core::fmt::Result;
    fn parse_message(&self, words: Words<'_>) -> Result<Self::Message>;
    /// What it writes to `out` is the answer.
    fn message(&self, message: Self::Message, out: &mut Text<'_>) -> Result;
}

/// Makes a target known to device-mapper, until it is dropped. A module has one.
///
/// # Invariants
///
/// The target type is registered.
pub(crate) struct Registration(Pin<KBox<Opaque<c::target_type>>>);

// SAFETY: a target type may be unregistered from any thread.
unsafe impl Send for Registration {}
// SAFETY: a shared reference allows nothing.
unsafe impl Sync for Registration {}

impl Registration {
    pub(crate) fn new<T: Target>(module: &'static ThisModule) -> Result<Self> {
        let target_type = c::target_type {
            features: c::DM_TARGET_MIXED_ZONED_MODEL.into(),
            name: T::NAME.as_char_ptr(),
            module: module.as_ptr(),
            version: T::VERSION,
            ctr: Some(Callbacks::<T>::ctr),
            dtr: Some(Callbacks::<T>::dtr),
            map: Some(Callbacks::<T>::map),
            end_io: Some(Callbacks::<T>::end_io),
            presuspend: Some(Callbacks::<T>::presuspend::<true>),
            presuspend_undo: Some(Callbacks::<T>::presuspend::<false>),
            postsuspend: Some(Callbacks::<T>::postsuspend),
            preresume: Some(Callbacks::<T>::preresume),
            resume: Some(Callbacks::<T>::resume),
            status: Some(c::stl_status),
            report_zones: Some(report_zones),
            message: Some(Callbacks::<T>::message),
            iterate_devices: Some(Callbacks::<T>::iterate_devices),
            io_hints: Some(Callbacks::<T>::io_hints),
            ..Default::default()
        };
        let target_type = KBox::pin(Opaque::new(target_type), GFP_KERNEL)?;
        if REGISTERED.xchg(true, Relaxed) {
            return Err(EBUSY);
        }
        // SAFETY: this runs once, and no table can exist before the registration below.
        unsafe {
            exclusive::init();
            c::stl_status_callback = Some(Callbacks::<T>::status);
        }
        // SAFETY: the type is filled in, is pinned, and lives until `drop` unregisters it.
        to_result(unsafe { c::dm_register_target(target_type.get()) })?;
        Ok(Self(target_type))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: it is registered, by the invariant. Each table holds the module, so none is left.
        unsafe { c::dm_unregister_target(self.0.get()) };
    }
}

/// Device-mapper calls each of these with valid arguments, and all but `ctr` only between a `ctr`
/// that succeeded and the `dtr`. That is *the contract* below.
struct Callbacks<T>(PhantomData<T>);

impl<T: Target> Callbacks<T> {
    /// # Safety
    ///
    /// The contract holds for `'a`.
    unsafe fn target<'a>(ti: *mut c::dm_target) -> &'a T {
        // SAFETY: `ctr` stored a `T` there, and only `dtr` frees it.
        unsafe { &*(*ti).private.cast() }
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn ctr(ti: *mut c::dm_target, argc: c_uint, argv: *mut *mut c_char) -> c_int {
        // SAFETY: by the contract. The table is kept only in the `T`, which `dtr` drops.
        let (table, words) = unsafe {
            (
                Table::new(NonNull::new_unchecked(ti)),
                Words::new(argc, argv),
            )
        };
        let made = T::new(table, words).and_then(|target| {
            KBox::new(target, GFP_KERNEL).map_err(|_| Refusal {
                error: ENOMEM,
                summary: c"Out of memory",
            })
        });
        // SAFETY: until `ctr` returns, the target is ours alone to fill in.
        let ti = unsafe { &mut *ti };
        match made {
            Ok(target) => {
                ti.private = KBox::into_raw(target).cast();
                ti.per_io_data_size = Incoming::<T::Token>::DATA_SIZE as c_uint;
                (ti.num_flush_bios, ti.num_discard_bios) = (1, 1);
                ti.num_write_zeroes_bios = 1;
                // The maps are a volatile cache, and take discards, whatever the disk does.
                ti.set_flush_supported(true);
                ti.set_discards_supported(true);
                // Swapping would otherwise queue more than reclaim can afford to wait for.
                ti.set_limit_swap_bios(true);
                0
            }
            Err(refusal) => {
                ti.error = refusal.summary.as_char_ptr().cast_mut();
                refusal.error.to_errno()
            }
        }
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn dtr(ti: *mut c::dm_target) {
        plug::wait_for_callbacks();
        // SAFETY: `ctr` made the pointer with `into_raw`, and nothing uses it after `dtr`.
        drop(unsafe { KBox::from_raw((*ti).private.cast::<T>()) });
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn map(ti: *mut c::dm_target, bio: *mut c::bio) -> c_int {
        // SAFETY: by the contract; `ctr` set `per_io_data_size`.
        let (target, bio) = unsafe {
            (
                Self::target(ti),
                Incoming::new(NonNull::new_unchecked(bio), (*ti).begin),
            )
        };
        match target.map(bio).0 {
            Outcome::Remapped => return c::DM_MAPIO_REMAPPED as c_int,
            Outcome::Taken => {}
            // SAFETY: `dtr` comes only after every bio has ended, and waits for the callbacks.
            Outcome::Deferred(bio) => unsafe { plug::hold(target, bio) },
        }
        c::DM_MAPIO_SUBMITTED as c_int
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn end_io(
        ti: *mut c::dm_target,
        bio: *mut c::bio,
        status: *mut c::blk_status_t,
    ) -> c_int {
        // SAFETY: by the contract; `map` wrote the per-bio data of every bio that gets here.
        unsafe {
            if let Some(token) = Incoming::token(bio).read_unaligned() {
                // Neither a readahead that was turned down nor a malformed bio is the disk's fault.
                let excused =
                    (*bio).bi_opf & c::STL_REQ_RAHEAD != 0 || *status == c::STL_BLK_STS_INVAL;
                Self::target(ti).end_io(token, *status != 0 && !excused);
            }
        }
        c::DM_ENDIO_DONE as c_int
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn presuspend<const SUSPENDING: bool>(ti: *mut c::dm_target) {
        // SAFETY: by the contract.
        unsafe { Self::target(ti) }.suspending(SUSPENDING);
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn postsuspend(ti: *mut c::dm_target) {
        // SAFETY: by the contract.
        unsafe { Self::target(ti) }.suspended();
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn preresume(ti: *mut c::dm_target) -> c_int {
        // SAFETY: by the contract.
        let (target, table) = unsafe { (Self::target(ti), Table::new(NonNull::new_unchecked(ti))) };
        // `Incoming` splits writes, which is a bug on a zoned device.
        if table.is_zoned() {
            table.log(Level::Error, &"cannot share a table with a zoned target");
            return EINVAL.to_errno();
        }
        errno(target.prepare_resume())
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn resume(ti: *mut c::dm_target) {
        // SAFETY: by the contract.
        unsafe { Self::target(ti) }.resume();
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn status(
        ti: *mut c::dm_target,
        kind: c::status_type_t,
        result: *mut c_char,
        len: c_uint,
    ) {
        // SAFETY: by the contract, `result` has `len` bytes.
        let (target, mut out) = unsafe { (Self::target(ti), result_text(result, len)) };
        let report = match kind {
            c::status_type_t_STATUSTYPE_INFO => Report::Status,
            c::status_type_t_STATUSTYPE_TABLE => Report::Table,
            _ => Report::Measurement,
        };
        // `Text` never fails.
        let _ = target.report(report, &mut out);
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn message(
        ti: *mut c::dm_target,
        argc: c_uint,
        argv: *mut *mut c_char,
        result: *mut c_char,
        len: c_uint,
    ) -> c_int {
        // SAFETY: by the contract. The words lie within `result`, so they are not kept.
        let (target, words) = unsafe { (Self::target(ti), Words::new(argc, argv)) };
        let answered = target.parse_message(words).and_then(|message| {
            // SAFETY: by the contract, `result` has `len` bytes. The message borrows none of them.
            let mut out = unsafe { result_text(result, len) };
            target.message(message, &mut out).map(|()| !out.is_empty())
        });
        // Device-mapper passes an answer on if this returns 1.
        answered.map_or_else(Error::to_errno, c_int::from)
    }

    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn iterate_devices(
        ti: *mut c::dm_target,
        callout: c::iterate_devices_callout_fn,
        data: *mut c_void,
    ) -> c_int {
        // A callout without data asks whether the disk lacks a feature that would be passed down to
        // it. None is, and there is no flag that says so for write-zeroes as there is for discard.
        let Some(callout) = callout.filter(|_| !data.is_null()) else {
            return 0;
        };
        // SAFETY: by the contract.
        let device = unsafe { Self::target(ti) }.disk();
        // Device-mapper wants whole zones, so a runt is left out.
        let limits = device.limits();
        let runt = limits.size.checked_rem(limits.zone_size).unwrap_or(0);
        let len = limits.size.saturating_sub(runt);
        // SAFETY: the callout and its data are device-mapper's, and the device is this target's.
        unsafe { callout(ti, device.as_ptr(), 0, len, data) }
    }

    /// Turns the disk's limits, which device-mapper has stacked, into the volume's.
    ///
    /// # Safety
    ///
    /// The contract holds.
    unsafe extern "C" fn io_hints(ti: *mut c::dm_target, limits: *mut c::queue_limits) {
        // SAFETY: by the contract, which makes the limits ours alone.
        let (target, limits) = unsafe { (Self::target(ti), &mut *limits) };
        // Had device-mapper stacked these, it would take a RAID's chunk size for the zone size.
        if let Some(device) = target.second_device() {
            // SAFETY: the limits are valid, the device is open, and the name is a C string.
            unsafe { c::queue_limits_stack_bdev(limits, device.bdev(), 0, T::NAME.as_char_ptr()) };
        }
        // A deferred bio ends by interrupt, and its data may be copied by the CPU.
        limits.features &=
            !(c::STL_BLK_FEAT_ZONED | c::STL_BLK_FEAT_POLL | c::STL_BLK_FEAT_PCI_P2PDMA);
        limits.chunk_sectors = 0;
        // With smaller segments, the disk might be unable to split a bio at a block's boundary.
        let segment = limits.logical_block_size.min(PAGE_SIZE as u32);
        limits.dma_alignment = limits.dma_alignment.max(segment.saturating_sub(1));
        limits.discard_alignment = 0;
        limits.discard_granularity = limits.logical_block_size;
        limits.max_hw_discard_sectors = MAX_RANGE_SECTORS;
        limits.max_write_zeroes_sectors = MAX_RANGE_SECTORS;
        limits.max_hw_wzeroes_unmap_sectors = 0;
    }
}

/// Device-mapper asks if another line of the table is zoned, and warns if there is nobody to ask.
extern "C" fn report_zones(
    _ti: *mut c::dm_target,
    _args: *mut c::dm_report_zones_args,
    _count: c_uint,
) -> c_int {
    EINVAL.to_errno()
}

/// # Safety
///
/// `result` points to `len` bytes, which nothing else uses for `'a`.
unsafe fn result_text<'a>(result: *mut c_char, len: c_uint) -> Text<'a> {
    // SAFETY: by the caller's promise, and the bytes are initialised here.
    Text::new(unsafe {
        result.write_bytes(0, len as usize);
        core::slice::from_raw_parts_mut(result, len as usize)
    })
}

fn errno(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}
