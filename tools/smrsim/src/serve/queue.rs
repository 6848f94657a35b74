// SPDX-License-Identifier: GPL-2.0

//! Turns the kernel's requests into commands, and their outcomes into completions.

use super::bay::{Bay, Progress, SharedBay, Tag};
use super::disk::explain;
use super::report;
use crate::drive::{Command, Condition, Error, Outcome, Reply, Rule, Sector, Spec, SECTOR_BYTES};
use anyhow::{Context, Result};
use libublk::io::{BufDescList, UblkDev, UblkIOCtx, UblkQueue};
use libublk::{sys, BufDesc, UblkError, UblkIORes};
use rustix::io::Errno;
use rustix::process::{getpid, pidfd_getfd, pidfd_open, PidfdFlags, PidfdGetfdFlags};
use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::time::Instant;

struct Queue<'a> {
    ring: UblkQueue<'a>,
    /// The character device, in which each request's data has a place of its own.
    data: File,
    buffer: Vec<u8>,
    spec: Spec,
}

/// Serves requests until the device is stopped.
pub(super) fn serve(device: &UblkDev, bay: &SharedBay) -> Result<()> {
    let mut queue = Queue::new(device, *bay.lock().drive.spec())?;
    // Each request's time starts where the last one's ended, so late wake-ups do not add up.
    let mut busy_until = Instant::now();
    loop {
        let idle = bay.lock().is_idle();
        let Some(arrived) = queue.exchange(idle)? else {
            return Ok(());
        };
        let mut bay = bay.released();
        if idle {
            busy_until = Instant::now();
        }
        for tag in arrived {
            queue.accept(tag, &mut bay)?;
        }
        match bay.turn() {
            Progress::Idle => {}
            Progress::Completed(tag, outcome) => queue.complete(tag, outcome, 0)?,
            Progress::Worked(time) => {
                drop(bay);
                busy_until += time;
                std::thread::sleep(busy_until.saturating_duration_since(Instant::now()));
            }
        }
    }
}

/// The device opens only once, and the library lends nothing but the number of its descriptor.
fn duplicate_descriptor(device: &UblkDev) -> rustix::io::Result<File> {
    let process = pidfd_open(getpid(), PidfdFlags::empty())?;
    pidfd_getfd(process, device.tgt.fds[0], PidfdGetfdFlags::empty()).map(File::from)
}

fn place(tag: Tag) -> u64 {
    UblkIOCtx::ublk_user_copy_pos(0, tag, 0)
}

fn errno(error: Error) -> Errno {
    match error {
        Error::Illegal(Rule::TooManyOpen) => Errno::TOOMANYREFS,
        Error::Illegal(Rule::TooManyActive) => Errno::OVERFLOW,
        _ => Errno::IO,
    }
}

impl<'a> Queue<'a> {
    fn new(device: &'a UblkDev, spec: Spec) -> Result<Self> {
        let ring = UblkQueue::new(0, device)
            .and_then(|ring| ring.submit_fetch_commands_unified(BufDescList::Slices(None)));
        Ok(Self {
            ring: ring.map_err(explain).context("cannot set up its queue")?,
            data: duplicate_descriptor(device).context("cannot reach its data")?,
            buffer: vec![0; device.dev_info.max_io_buf_bytes as usize],
            spec,
        })
    }

    /// Hands completions to the kernel, and takes new requests. `None` once the device has stopped.
    fn exchange(&self, wait: bool) -> Result<Option<Vec<Tag>>> {
        let mut arrived = Vec::new();
        let exchanged = self.ring.flush_and_wake_io_tasks(
            |user_data, entry, _| {
                if entry.result() == sys::UBLK_IO_RES_OK as i32 {
                    arrived.push(UblkIOCtx::user_data_to_tag(user_data) as Tag);
                }
            },
            wait.into(),
        );
        match exchanged {
            Ok(_) => Ok(Some(arrived)),
            Err(UblkError::IOError(error)) if error.kind() == ErrorKind::Interrupted => {
                Ok(Some(arrived))
            }
            Err(UblkError::QueueIsDown) => Ok(None),
            Err(error) => Err(explain(error)),
        }
    }

    fn accept(&mut self, tag: Tag, bay: &mut Bay) -> Result<()> {
        let request = *self.ring.get_iod(tag);
        let (start, count) = (request.start_sector, request.nr_sectors);
        let zone = self.spec.zone_of(start);
        let command = match request.op_flags & 0xff {
            sys::UBLK_IO_OP_READ => Command::Read {
                start,
                len: count.into(),
            },
            sys::UBLK_IO_OP_WRITE => self.write(tag, start)?,
            sys::UBLK_IO_OP_FLUSH => Command::Flush,
            sys::UBLK_IO_OP_ZONE_OPEN => Command::Open(zone),
            sys::UBLK_IO_OP_ZONE_CLOSE => Command::Close(zone),
            sys::UBLK_IO_OP_ZONE_FINISH => Command::Finish(zone),
            sys::UBLK_IO_OP_ZONE_RESET => Command::Reset(zone),
            sys::UBLK_IO_OP_REPORT_ZONES => Command::Report { first: zone, count },
            // The drive has neither of these two, so they are made of what it has.
            sys::UBLK_IO_OP_ZONE_APPEND => {
                let pointer = start + bay.drive.zone(zone).written.unwrap_or(0);
                let outcome = bay.run(self.write(tag, pointer)?);
                return self.complete(tag, outcome, pointer);
            }
            sys::UBLK_IO_OP_ZONE_RESET_ALL => return self.complete(tag, reset_all(bay), 0),
            _ => return self.commit(tag, Err(Errno::OPNOTSUPP), 0),
        };
        match bay.submit(tag, command) {
            Some(outcome) => self.complete(tag, outcome, 0),
            None => Ok(()),
        }
    }

    fn write(&mut self, tag: Tag, start: u64) -> Result<Command> {
        let request = self.ring.get_iod(tag);
        let bytes = &mut self.buffer[..request.nr_sectors as usize * SECTOR_BYTES];
        let copied = self.data.read_exact_at(bytes, place(tag));
        copied.context("cannot take the data of a write")?;
        Ok(Command::Write {
            start,
            data: Sector::split(bytes).collect(),
            fua: request.op_flags & sys::UBLK_IO_F_FUA != 0,
        })
    }

    /// `appended_at` is where a zone append went, and 0 for any other request.
    fn complete(&mut self, tag: Tag, outcome: Outcome, appended_at: u64) -> Result<()> {
        let len = match outcome {
            Err(error) => return self.commit(tag, Err(errno(error)), 0),
            Ok(Reply::Done) => {
                let len = self.ring.get_iod(tag).nr_sectors as usize * SECTOR_BYTES;
                return self.commit(tag, Ok(len), appended_at);
            }
            Ok(Reply::Data(sectors)) => {
                Sector::join(&sectors, &mut self.buffer);
                sectors.len() * SECTOR_BYTES
            }
            Ok(Reply::Zones(zones)) => report::encode(&zones, &mut self.buffer),
        };
        let copied = self.data.write_all_at(&self.buffer[..len], place(tag));
        copied.context("cannot give the data of a read")?;
        self.commit(tag, Ok(len), 0)
    }

    fn commit(&self, tag: Tag, bytes: Result<usize, Errno>, appended_at: u64) -> Result<()> {
        let result = bytes.map_or_else(|errno| -errno.raw_os_error(), |bytes| bytes as i32);
        let sector = match self.spec.shingles {
            None => BufDesc::ZonedAppendLba(appended_at),
            Some(_) => BufDesc::Slice(&[]),
        };
        let result = UblkIORes::Result(result);
        let committed = self.ring.complete_io_cmd_unified(tag, sector, Ok(result));
        committed.map_err(explain)
    }
}

fn reset_all(bay: &mut Bay) -> Outcome {
    let spec = *bay.drive.spec();
    // Fails as any command would if the drive is dead or has no power.
    bay.run(Command::Report { first: 0, count: 0 })?;
    for zone in spec.conventional..spec.zones() {
        let condition = bay.drive.zone(zone).condition;
        if ![Condition::Empty, Condition::ReadOnly, Condition::Offline].contains(&condition) {
            bay.run(Command::Reset(zone))?;
        }
    }
    Ok(Reply::Done)
}
