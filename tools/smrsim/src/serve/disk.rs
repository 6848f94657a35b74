// SPDX-License-Identifier: GPL-2.0

//! Adds and removes the ublk device.

use super::bay::SharedBay;
use super::{queue, report};
use crate::drive::{Spec, SECTOR_BYTES};
use anyhow::{anyhow, bail, ensure, Context, Result};
use libublk::ctrl::{UblkCtrl, UblkCtrlBuilder};
use libublk::io::UblkDev;
use libublk::{sys, UblkError, UblkFlags};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::Arc;
use std::thread::JoinHandle;

const CONTROL: &str = "/dev/ublk-control";
/// As deep as SATA's queue.
const QUEUE_DEPTH: u16 = 32;
/// The longest report of zones that the kernel can map.
const LONGEST_REQUEST_BYTES: u32 = 4 << 20;
/// The driver numbers the zones of each request from 0. With a report that takes several, the
/// block layer would mistake conventional zones for sequential ones, and the reverse.
pub const MOST_ZONES: u32 = LONGEST_REQUEST_BYTES / report::ENTRY_BYTES as u32;

/// Says what is missing, if this process cannot add a ublk device.
pub(super) fn check_driver() -> Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    ensure!(is_root, "adding a disk needs root: run this as root");
    match File::options().read(true).write(true).open(CONTROL) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{CONTROL} is missing: run `modprobe ublk_drv`")
        }
        opened => opened.map(drop).context(format!("cannot open {CONTROL}")),
    }
}

/// The library's own messages leave out the cause.
pub(super) fn explain(error: UblkError) -> anyhow::Error {
    match error {
        UblkError::IOError(error) => error.into(),
        UblkError::UringIOError(errno) | UblkError::OtherError(errno) => {
            io::Error::from_raw_os_error(-errno).into()
        }
        other => anyhow!("{other}"),
    }
}

fn describe(spec: &Spec, device: &mut UblkDev) {
    let block_shift = (spec.block * SECTOR_BYTES as u64).ilog2() as u8;
    let fua = if spec.fua { sys::UBLK_ATTR_FUA } else { 0 };
    let max_sectors = LONGEST_REQUEST_BYTES / SECTOR_BYTES as u32;
    device.tgt.dev_size = spec.size * SECTOR_BYTES as u64;
    device.tgt.params = sys::ublk_params {
        types: sys::UBLK_PARAM_TYPE_BASIC | spec.shingles.map_or(sys::UBLK_PARAM_TYPE_ZONED, |_| 0),
        basic: sys::ublk_param_basic {
            attrs: sys::UBLK_ATTR_VOLATILE_CACHE | sys::UBLK_ATTR_ROTATIONAL | fua,
            logical_bs_shift: block_shift,
            physical_bs_shift: block_shift,
            io_min_shift: block_shift,
            max_sectors,
            chunk_sectors: spec.geometry().zone_size.0 as u32,
            dev_sectors: spec.size,
            ..Default::default()
        },
        zoned: sys::ublk_param_zoned {
            max_open_zones: spec.max_open.min(spec.zones()),
            max_active_zones: spec.max_active.min(spec.zones()),
            max_zone_append_sectors: max_sectors,
            ..Default::default()
        },
        ..Default::default()
    };
}

/// A ublk device and the thread that serves it. Dropping it pulls the disk from under its users.
pub(super) struct Disk {
    control: UblkCtrl,
    bay: Arc<SharedBay>,
    thread: Option<JoinHandle<()>>,
}

impl Disk {
    /// Adds `/dev/ublkb<number>`, by default the first that is free.
    pub(super) fn add(bay: &Arc<SharedBay>, number: Option<u32>) -> Result<Self> {
        let added = Self::try_add(bay, number).map_err(explain);
        added.context("the kernel refused to add a zoned ublk disk")
    }

    fn try_add(bay: &Arc<SharedBay>, number: Option<u32>) -> Result<Self, UblkError> {
        let spec = *bay.lock().drive.spec();
        let zoned = spec.shingles.map_or(sys::UBLK_F_ZONED, |_| 0);
        let control = UblkCtrlBuilder::default()
            .name("smrsim")
            .id(number.map_or(-1, |number| number as i32))
            .depth(QUEUE_DEPTH)
            .io_buf_bytes(LONGEST_REQUEST_BYTES)
            .ctrl_flags((zoned | sys::UBLK_F_USER_COPY).into())
            .dev_flags(UblkFlags::UBLK_DEV_F_ADD_DEV)
            .build()?;
        let prepare = |device: &mut UblkDev| {
            describe(&spec, device);
            Ok(())
        };
        let device = Arc::new(UblkDev::new(control.get_name(), prepare, &control)?);
        let thread = std::thread::spawn({
            let (device, bay) = (device.clone(), bay.clone());
            move || serve_or_exit(&device, &bay)
        });
        let disk = Self {
            control,
            bay: bay.clone(),
            thread: Some(thread),
        };
        disk.control.start_dev(&device)?;
        Ok(disk)
    }

    pub(super) fn path(&self) -> String {
        self.control.get_bdev_path()
    }

    /// Fails if a file system or a device-mapper table has the disk.
    pub(super) fn check_unclaimed(&self) -> Result<()> {
        let path = self.path();
        let opened = rustix::fs::open(&path, OFlags::RDONLY | OFlags::EXCL, Mode::empty());
        let claimed = matches!(opened, Err(Errno::BUSY));
        ensure!(!claimed, "{path} is in use: remove what is on it first");
        Ok(())
    }

    /// Waits until nothing has the disk open, and gives its number, which is then free.
    pub(super) fn remove(mut self) -> Result<u32> {
        self.stop();
        let removed = self.control.del_dev().map_err(explain);
        removed.context("cannot remove the disk")?;
        Ok(self.control.dev_info().dev_id)
    }

    fn stop(&mut self) {
        if let Some(thread) = self.thread.take() {
            // The kernel waits for the requests in flight.
            self.bay.change(|bay| bay.held = false);
            if self.control.kill_dev().is_ok() {
                let _ = thread.join();
            }
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.thread.is_some() {
            self.stop();
            let _ = self.control.del_dev_async();
        }
    }
}

/// Requests would wait for ever on a thread that has failed, but fail once the process is gone.
fn serve_or_exit(device: &UblkDev, bay: &SharedBay) {
    // Sets PR_SET_IO_FLUSHER, so that allocating here never waits for this disk.
    UblkCtrl::init_queue_thread();
    match catch_unwind(AssertUnwindSafe(|| queue::serve(device, bay))) {
        Ok(Ok(())) => return,
        Ok(Err(error)) => eprintln!("smrsim: cannot serve the disk: {error:#}"),
        Err(_panic) => {}
    }
    std::process::exit(1);
}
