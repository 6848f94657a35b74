// SPDX-License-Identifier: GPL-2.0

//! The target `smr-stl`: table line, status and messages, and bios in and out of the engine.
//!
//! Loading a table only checks it and sets memory aside, since the table that it replaces may still
//! be writing. The volume is read from the disk at each resume, and left there at each suspend.

use crate::message::Message;
use crate::platform::{self, Kernel};
use crate::stl::config::DISK_WORD;
use crate::stl::plan::Plan;
use crate::stl::platform::IoError;
use crate::stl::units::{HostSector, Sectors};
use crate::stl::{self, Config, DrainError, Engine, Health, Pinned, Route, ScrubError, Task};
use crate::sys::bio::{Bio, Incoming, Mapped};
use crate::sys::disk::{Device, Disk};
use crate::sys::dm::{Refusal, Report, Target, Words};
use crate::sys::exclusive;
use crate::sys::executor::{self, Executor};
use crate::sys::memory::{Array, NoIo};
use crate::sys::table::{Level, Table};
use crate::sys::text::Text;
use crate::throttle::{Share, Throttle};
use core::fmt::{self, Display, Write};
use core::future::Future;
use kernel::prelude::*;
use kernel::sync::atomic::{Atomic, Relaxed};
use kernel::sync::Arc;

/// The most runs in one answer to `lost`. Under 3 KiB, that fits the usual buffer of 16.
const LOST_RUNS_PER_PAGE: usize = 64;

pub(crate) struct Volume {
    engine: Arc<Engine<Kernel>>,
    throttle: Throttle,
    /// Whether the background tasks run.
    running: Atomic<bool>,
    /// The last resume could not read the volume, so all I/O fails.
    lost: Atomic<bool>,
    /// The mapped device has been resumed before, so I/O may be waiting for the next resume.
    in_service: Atomic<bool>,
}

/// What a bio holds until it ends.
#[derive(Clone, Copy)]
pub(crate) enum Token {
    Remapped(Pinned),
    Deferred(Share),
}

fn text(word: &CStr) -> &str {
    word.to_str().unwrap_or("(not UTF-8)")
}

fn errno(error: &stl::Error) -> Error {
    match error {
        stl::Error::NoMemory => ENOMEM,
        stl::Error::Io(_) | stl::Error::UnreadableLink(_) | stl::Error::UnreadableRecords(_) => EIO,
        stl::Error::BlankReadOnly | stl::Error::WornLog(_) => EROFS,
        stl::Error::InUse(_) => EBUSY,
        _ => EINVAL,
    }
}

/// Logs the whole cause, which the summary has no way to hold.
fn refuse(table: Table, error: Error, summary: &'static CStr, cause: &dyn Display) -> Refusal {
    table.log(Level::Error, cause);
    Refusal { error, summary }
}

fn refuse_volume(table: Table, error: stl::Error) -> Refusal {
    refuse(table, errno(&error), c"Cannot use the disk", &error)
}

fn open_disk(table: Table, path: &CStr) -> Result<Disk, Refusal> {
    let refuse = |error, why| {
        let (summary, path) = (c"Cannot open the disk", text(path));
        refuse(table, error, summary, &format_args!("{path}: {why}"))
    };
    let device = Device::open(table, path).map_err(|error| match error {
        _ if error == EBUSY => refuse(error, "device is in use"),
        _ if error == ENOMEM => refuse(error, "not enough memory to open the device"),
        _ => refuse(error, "device lookup failed: no such block device"),
    })?;
    if device.is_gone() {
        let why = "device has no size: the kernel could not read its capacity or its zones";
        return Err(refuse(ENXIO, why));
    }
    if table.is_writable() && device.is_read_only() {
        return Err(refuse(EROFS, "device is read-only: load a read-only table"));
    }
    Disk::new(device).map_err(|error| match error {
        _ if error == EBUSY => refuse(
            error,
            "device is in use by another smr-stl volume, or is named twice",
        ),
        _ => refuse(error, "not enough memory for the device's bios and thread"),
    })
}

/// Runs a part of the start to its end.
fn block_on<T, F>(platform: &Kernel, make: impl FnOnce() -> F) -> Result<T, stl::Error>
where
    F: Future<Output = Result<T, stl::Error>>,
{
    let mut future = Pin::from(executor::boxed(make).map_err(|_| stl::Error::NoMemory)?);
    platform.executor.block_on(future.as_mut())
}

// Its frame must not be on the stack when the engine is made.
#[inline(never)]
fn probe(platform: &Kernel, config: &Config) -> Result<Plan, stl::Error> {
    let (length, writable) = (
        Sectors(platform.table.sectors()),
        platform.table.is_writable(),
    );
    block_on(platform, || stl::probe(platform, config, length, writable))
}

#[inline(never)]
fn allocate(
    platform: Kernel,
    config: Config,
    plan: Plan,
) -> Result<Arc<Engine<Kernel>>, stl::Error> {
    platform.forget_allocations();
    let writable = platform.table.is_writable();
    let engine = Engine::new(platform, config, plan, writable)?;
    Arc::new(engine, GFP_KERNEL).map_err(|_| stl::Error::NoMemory)
}

impl Volume {
    fn platform(&self) -> &Kernel {
        self.engine.platform()
    }

    fn executor(&self) -> &Executor {
        &self.platform().executor
    }

    fn background_tasks(&self) -> Result<Array<executor::Task>> {
        let _scope = NoIo::enter();
        let mut tasks = Array::new(Task::background().count())?;
        for (place, task) in tasks.iter_mut().zip(Task::background()) {
            let engine = self.engine.clone();
            *place = executor::task(|| async move { engine.run(task).await })?;
        }
        Ok(tasks)
    }

    /// Reads the volume from the disk, and makes its tasks.
    fn load(&self) -> Result<(), stl::Error> {
        let tasks = self.background_tasks().map_err(|_| stl::Error::NoMemory)?;
        self.executor().load(tasks);
        let load = || block_on(self.platform(), || self.engine.open());
        if self.platform().volume().is_some() {
            load()
        } else {
            exclusive::while_formatting(load)
        }
    }

    fn write_status(&self, out: &mut Text<'_>) -> fmt::Result {
        let mut status = self.engine.status();
        let (memory, missing) = (
            self.platform().allocated(),
            self.platform().missing_devices(),
        );
        if missing > 0 || self.lost.load(Relaxed) {
            (status.health, status.writable) = (Health::Failed, false);
        }
        write!(
            out,
            "{status} memory_bytes={memory} devices_missing={missing}"
        )?;
        let uuid = self.platform().volume();
        uuid.map_or(Ok(()), |uuid| write!(out, " uuid={uuid}"))
    }

    fn drain(&self) -> Result {
        let running = self.running.load(Relaxed);
        let drained = running.then(|| self.executor().block_on_interruptible(self.engine.drain()));
        let drained = drained.flatten().unwrap_or_else(|| {
            self.engine.cancel_drain();
            Err(DrainError::Interrupted)
        });
        drained.map_err(|error| {
            let table = self.platform().table;
            table.log(Level::Warning, &format_args!("cannot drain: {error}"));
            match error {
                DrainError::ReadOnly => EROFS,
                DrainError::Interrupted => EINTR,
                DrainError::Io => EIO,
            }
        })
    }

    fn scrub(&self, with_data: bool) -> Result {
        // A volume whose resume was given up is open, but has no tasks.
        let running = self.running.load(Relaxed).then_some(());
        let begun = running.ok_or(ScrubError::Stopped);
        begun
            .and_then(|()| self.engine.scrub(with_data))
            .map_err(|error| {
                let table = self.platform().table;
                table.log(Level::Warning, &format_args!("cannot scrub: {error}"));
                match error {
                    ScrubError::Busy => EBUSY,
                    ScrubError::Stopped => EAGAIN,
                    ScrubError::Failed => EIO,
                }
            })
    }

    /// Writes a page of the lost runs that end after `from`, and where any next page begins.
    fn write_lost(&self, mut from: HostSector, out: &mut Text<'_>) -> fmt::Result {
        for _ in 0..LOST_RUNS_PER_PAGE {
            let Some(run) = self.engine.lost_from(from) else {
                return Ok(());
            };
            writeln!(out, "{} {}", run.start.0, run.len.0)?;
            from = run.end();
        }
        let more = self.engine.lost_from(from);
        more.map_or(Ok(()), |_| writeln!(out, "next {}", from.0))
    }
}

impl Target for Volume {
    const NAME: &'static CStr = c"smr-stl";
    const VERSION: [u32; 3] = [1, 7, 0];
    type Token = Token;
    type Message = Message;

    fn new(table: Table, words: Words<'_>) -> Result<Self, Refusal> {
        let (config, _) = Config::parse(words.iter().map(text))
            .map_err(|error| refuse(table, EINVAL, c"Invalid table line", &error))?;
        stl::check_built(config.layout)
            .map_err(|error| refuse(table, EINVAL, c"Layout not built", &error))?;
        let open = |word| open_disk(table, words.iter().nth(word).unwrap_or_default());
        let disk = open(DISK_WORD)?;
        let cache_dev = Config::cache_dev_word(words.iter().map(text)).map(open);
        let platform = Kernel::new(table, disk, cache_dev.transpose()?)
            .map_err(|_| refuse_volume(table, stl::Error::NoMemory))?;
        let engine = probe(&platform, &config).and_then(|plan| allocate(platform, config, plan));
        Ok(Self {
            engine: engine.map_err(|error| refuse_volume(table, error))?,
            throttle: Throttle::new(),
            running: Atomic::new(false),
            lost: Atomic::new(false),
            in_service: Atomic::new(table.has_size()),
        })
    }

    fn disk(&self) -> &Device {
        self.platform().disk.device()
    }

    fn second_device(&self) -> Option<&Device> {
        self.platform().cache_dev.as_ref().map(Disk::device)
    }

    fn map<'a>(&self, bio: Incoming<'a, Token>) -> Mapped<'a> {
        let command = platform::command(bio.bio());
        let route = command.map(|command| self.engine.map(command));
        match route.unwrap_or(Route::Fail) {
            Route::Remap { to, len, pinned } => match self.platform().locate(to) {
                Ok((disk, sector)) => {
                    bio.remap(disk.device(), sector, len.0, Token::Remapped(pinned))
                }
                Err(_) => {
                    self.end_io(Token::Remapped(pinned), true);
                    bio.take(drop)
                }
            },
            Route::Zeros(len) => bio.zero(len.0),
            Route::Serve(len) => bio.take_first(len.0, |bio| self.receive(bio)),
            Route::Defer => {
                let share = self.throttle.admit(bio.bio());
                bio.defer(share.map(Token::Deferred))
            }
            Route::Fail => bio.take(drop),
        }
    }

    fn receive(&self, bio: Bio) {
        self.throttle.count(&bio);
        self.engine.submit(bio);
    }

    fn end_io(&self, token: Token, disk_failed: bool) {
        let result = if disk_failed { Err(IoError) } else { Ok(()) };
        match token {
            Token::Remapped(pinned) => self.engine.end_io(pinned, result),
            Token::Deferred(share) => self.throttle.release(share),
        }
    }

    /// A suspend waits for every message in progress, so it ends a drain.
    fn suspending(&self, suspending: bool) {
        self.engine.bar_drains(suspending);
    }

    fn suspended(&self) {
        if self.running.xchg(false, Relaxed) {
            self.executor().block_on(self.engine.stop());
        }
        // The futures hold the engine, which holds the executor.
        self.executor().load(Array::empty());
    }

    /// A resume that fails leaves the device suspended, and its I/O waiting for good. So only the
    /// first may fail. A later one succeeds, with a volume that fails all I/O.
    fn prepare_resume(&self) -> Result {
        let loaded = self.load();
        self.lost.store(loaded.is_err(), Relaxed);
        let (Err(error), table) = (loaded, self.platform().table) else {
            return Ok(());
        };
        table.log(Level::Error, &error);
        self.executor().load(Array::empty());
        if !self.in_service.load(Relaxed) {
            return Err(errno(&error));
        }
        let message = "cannot start the volume: all I/O fails until it is suspended and resumed";
        table.log(Level::Error, &message);
        Ok(())
    }

    fn resume(&self) {
        self.in_service.store(true, Relaxed);
        if self.lost.load(Relaxed) {
            return self.platform().table.raise_event();
        }
        self.running.store(true, Relaxed);
        self.executor().start();
    }

    fn report(&self, report: Report, out: &mut Text<'_>) -> fmt::Result {
        let config = self.engine.config();
        let disk = self.disk().name();
        let cache_dev = self.second_device().map_or("", Device::name);
        match report {
            Report::Status => self.write_status(out),
            Report::Table => config.write_line(out, &disk, &cache_dev),
            Report::Measurement => {
                let (name, [major, minor, patch]) = (text(Self::NAME), Self::VERSION);
                let (layout, unit) = (config.layout.word(), config.unit.0);
                write!(
                    out,
                    "target_name={name},target_version={major}.{minor}.{patch},\
                     layout={layout},unit={unit},device_name={disk}"
                )?;
                if config.cache_dev {
                    write!(out, ",cache_device_name={cache_dev}")?;
                }
                out.write_str(";")
            }
        }
    }

    fn parse_message(&self, words: Words<'_>) -> Result<Message> {
        Message::parse(words.iter().map(text)).map_err(|error| {
            self.platform().table.log(Level::Error, &error);
            EINVAL
        })
    }

    fn message(&self, message: Message, out: &mut Text<'_>) -> Result {
        match message {
            Message::Drain => self.drain()?,
            Message::Scrub { with_data } => self.scrub(with_data)?,
            Message::CancelScrub => self.engine.cancel_scrub(),
            Message::Lost(from) => self.write_lost(from, out).map_err(|_| EINVAL)?,
        }
        Ok(())
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.suspended();
    }
}
