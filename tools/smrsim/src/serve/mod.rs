// SPDX-License-Identifier: GPL-2.0

//! Offers a [`Drive`] to the kernel as a zoned ublk disk, and takes [`Order`]s on a socket.
//!
//! One thread serves the disk's requests. The thread that made the [`Server`] obeys the orders,
//! one at a time. The two share a [`Bay`](bay::Bay).
//!
//! The block layer remembers write pointers, and a report of zones corrects only those of zones
//! where a write has failed. A power cut moves others too. So when the power comes back, the disk
//! is removed and added again, as a real one would be.

mod bay;
mod disk;
mod order;
mod queue;
mod report;
mod socket;

pub use bay::Manner;
pub use disk::MOST_ZONES;
pub use order::Order;
pub use socket::send;

use crate::drive::{Drive, Spec};
use anyhow::{ensure, Context, Result};
use bay::{Bay, SharedBay};
use disk::Disk;
use rustix::mm::{mlockall, MlockAllFlags};
use socket::{Call, Socket};
use std::path::Path;
use std::sync::Arc;

/// A drive on offer to the kernel.
pub struct Server {
    bay: Arc<SharedBay>,
    /// Missing only after a failure to add it again.
    disk: Option<Disk>,
    socket: Socket,
}

impl Server {
    /// Adds the disk, and listens at `socket`, which must not exist.
    ///
    /// The drive must have no more than [`MOST_ZONES`].
    pub fn start(spec: Spec, seed: u64, manner: Manner, socket: &Path) -> Result<Self> {
        disk::check_driver()?;
        // Paging this process in or out might need the disk that it serves.
        mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)
            .context("cannot lock the server in memory")?;
        // ublk has no way to describe a runt zone, or a write granularity above the logical block.
        let spec = Spec {
            size: spec.size - spec.size % spec.zone_size,
            write_granule: spec.block,
            ..spec
        };
        let socket = Socket::listen(socket)?;
        let bay = Bay::new(Drive::new(spec, seed), seed, manner);
        let bay = Arc::new(SharedBay::new(bay));
        let disk = Some(Disk::add(&bay, None)?);
        Ok(Self { bay, disk, socket })
    }

    /// The path of the block device.
    pub fn path(&self) -> Result<String> {
        Ok(self.disk.as_ref().context("the disk is gone")?.path())
    }

    /// Serves until [`Order::Quit`], SIGINT or SIGTERM. Fails if the host ever broke a rule.
    pub fn run(mut self) -> Result<()> {
        loop {
            let Call { order, caller } = self.socket.next_call();
            if order == Order::Quit {
                let verdict = self.quit();
                caller.answer(verdict.as_ref().map(|()| ""));
                return verdict;
            }
            caller.answer(self.obey(order).as_deref());
        }
    }

    fn obey(&mut self, order: Order) -> Result<String> {
        match order {
            Order::Stats => return Ok(self.bay.lock().stats()),
            Order::PowerOn => return self.power_on(),
            Order::Cut { keep } => self.bay.change(|bay| bay.cut(keep.map(Into::into))),
            Order::Hold => self.bay.change(|bay| bay.held = true),
            Order::Release => self.bay.change(|bay| bay.held = false),
            Order::IgnoreFlushes => self.bay.lock().ignores_flushes = true,
            Order::Heal => self.bay.lock().heal(),
            Order::Inject(injection) => {
                let drive = &mut self.bay.lock().drive;
                drive.inject(injection.fault(drive.spec())?);
            }
            Order::Quit => {}
        }
        Ok(String::new())
    }

    fn power_on(&mut self) -> Result<String> {
        ensure!(!self.bay.lock().powered, "the power is already on");
        if let Some(disk) = &self.disk {
            disk.check_unclaimed()?;
        }
        let number = self.disk.take().map(Disk::remove).transpose()?;
        self.bay.lock().powered = true;
        let disk = Disk::add(&self.bay, number).inspect_err(|_| self.bay.lock().powered = false)?;
        self.disk = Some(disk);
        self.path()
    }

    fn quit(self) -> Result<()> {
        drop(self.disk);
        let bay = self.bay.lock();
        bay.verdict()
    }
}
